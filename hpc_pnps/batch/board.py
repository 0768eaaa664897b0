"""One shared file says which task is whose: a byte for each task, and a POSIX lock on it.

The kernel, or the file server, drops a process's locks when it dies, so a dead job never blocks
a restart. Nothing here is precious: a job that finds no other alive builds the board anew from
the stored results. No rank serves the others, so none waits for another's solve.
"""

from __future__ import annotations

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpc_pnps.errors import InputError
from hpc_pnps.store.files import writing

TO_DO, RUNNING, DONE, FAILED = b".", b"r", b"d", b"f"

_HEADER = 128  # bytes that say whose board this is
_CHUNK = 4096
# Locked bytes, beyond the end of the file.
_SETUP, _EDIT, _TASKS, _PRESENT = 1 << 28, (1 << 28) + 2, 1 << 29, 1 << 30
_PRESENT_BYTES = 1 << 29


class Board:
    """A process must open it once only: closing any descriptor drops all its locks."""

    def __init__(self, run: Path, read_only: bool = False) -> None:
        self._path, self._cursor = run / ".board", 0
        if read_only:
            self._file = os.open(self._path, os.O_RDONLY)
        else:
            with writing(self._path):
                self._file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)

    def close(self) -> None:
        os.close(self._file)

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """One job at a time may look at the directory as a whole."""
        with self._locked(_SETUP):
            yield

    def announce(self) -> None:
        """From now until it closes the board or dies, this process counts as alive."""
        while not self._lock(_PRESENT + secrets.randbelow(_PRESENT_BYTES), os.F_TLOCK):
            pass

    def others_alive(self) -> bool:
        return not self._lock(_PRESENT, os.F_TEST, _PRESENT_BYTES)

    def owner(self) -> str:
        return os.pread(self._file, _HEADER, 0).decode(errors="replace").strip()

    def reset(self, owner: str, states: bytes) -> None:
        with self._locked(_EDIT), writing(self._path):
            data = owner.encode().ljust(_HEADER)[:_HEADER] + states
            if os.pwrite(self._file, data, 0) < len(data):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            os.ftruncate(self._file, len(data))

    def rewind(self) -> None:
        self._cursor = 0

    def states(self) -> bytes:
        return os.pread(self._file, os.fstat(self._file).st_size, _HEADER)

    def claim(self) -> int | None:
        """The first task that is still to do."""
        with self._locked(_EDIT):
            while chunk := os.pread(self._file, _CHUNK, _HEADER + self._cursor):
                found = chunk.find(TO_DO)
                self._cursor += len(chunk) if found < 0 else found + 1
                if found >= 0 and self._lock(_TASKS + self._cursor - 1, os.F_TLOCK):
                    self._mark(self._cursor - 1, RUNNING)
                    return self._cursor - 1
        return None

    def adopt(self) -> int | None:
        """A task that another job began, and then died or stopped on."""
        with self._locked(_EDIT):
            return next((i for i in self.begun() if self._lock(_TASKS + i, os.F_TLOCK)), None)

    def begun(self) -> Iterator[int]:
        states, index = self.states(), -1
        while (index := states.find(RUNNING, index + 1)) >= 0:
            yield index

    def is_held(self, index: int) -> bool:
        """By another process."""
        return not self._lock(_TASKS + index, os.F_TEST)

    def release(self, index: int, state: bytes) -> None:
        with self._locked(_EDIT):
            self._mark(index, state)
            self._lock(_TASKS + index, os.F_ULOCK)

    def _mark(self, index: int, state: bytes) -> None:
        with writing(self._path):
            os.pwrite(self._file, state, _HEADER + index)

    @contextmanager
    def _locked(self, offset: int) -> Iterator[None]:
        self._lock(offset, os.F_LOCK)
        try:
            yield
        finally:
            self._lock(offset, os.F_ULOCK)

    def _lock(self, offset: int, command: int, length: int = 1) -> bool:
        os.lseek(self._file, offset, os.SEEK_SET)
        try:
            os.lockf(self._file, command, length)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                return False
            raise no_locks(self._path.parent) from error
        return True


def no_locks(run: Path) -> InputError:
    return InputError(
        f"{run}: file locks do not work here, or not between nodes. Choose a directory on a "
        "shared file system with POSIX locks (on Lustre, one mounted with -o flock)."
    )


def running_tasks(run: Path) -> tuple[bool, int]:
    """Whether a job is alive, and how many tasks are being solved. Disturbs nothing."""
    if not hasattr(os, "lockf") or not (run / ".board").exists():
        return False, 0
    board = Board(run, read_only=True)
    try:
        return board.others_alive(), sum(map(board.is_held, board.begun()))
    except InputError:
        return False, 0
    finally:
        board.close()

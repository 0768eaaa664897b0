"""Hand tasks to groups of ranks until all are finished or the job must stop."""

from __future__ import annotations

import hashlib
import secrets
import shutil
import time
import traceback
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

from mpi4py import MPI

from hpc_pnps._collective import all_or_none, from_root, on_root, rest_until_all_arrive
from hpc_pnps._timing import phase
from hpc_pnps.batch import launch, progress
from hpc_pnps.batch.board import DONE, FAILED, RUNNING, TO_DO, Board, no_locks
from hpc_pnps.batch.crashes import Ledger, Note
from hpc_pnps.batch.progress import log
from hpc_pnps.batch.signals import StopRequest
from hpc_pnps.errors import InputError, PnpsError, SolveError, Stopped
from hpc_pnps.store.files import set_aside, writing
from hpc_pnps.store.records import Record, RecordWriter, merge_small_files, read_records

# How long a rank that met an error waits for the rest of its group to meet it too.
PATIENCE_S = 30.0
MOST_SPEAKERS = 32  # groups; a thousand would flood the log


@dataclass(frozen=True)
class Assignment:
    """One task, as the ranks of its group see it."""

    key: str
    comm: MPI.Comm
    should_stop: Callable[[], bool]  # collective
    is_signalled: Callable[[], bool]  # on this rank
    note_stage: Callable[[str], None]
    secure: Callable[[Record], None]  # collective: store a result before going on to extras
    speaks: bool  # this rank tells the log what a long task is doing


Perform = Callable[[Assignment], Record]


class Farm:
    """A job's hold on a run directory. Every method is collective over the world."""

    def __init__(
        self, world: MPI.Comm, run: Path, stop: StopRequest, ranks_per_task: int = 1
    ) -> None:
        self.world, self.run, self._stop = world, run, stop
        self.group = launch.split_into_groups(world, ranks_per_task)
        # Tasks talk on their own, so that the group can still meet if they fall out of step.
        self._tasks_comm = self.group.Dup()
        self.stopped_by = ""
        self._job = world.bcast(secrets.token_hex(6))
        self._stop_file = run / ".notes" / f"{self._job}.stop"
        self._writer = RecordWriter(run)
        self._board: Board | None = None
        self._keys: list[str] = []
        self._again: set[str] = set()
        self._posted: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._board is not None:
            self._board.close()

    @property
    def board(self) -> Board:
        if self._board is None:
            self._board = Board(self.run)
        return self._board

    @contextmanager
    def alone_in_the_directory(self) -> Iterator[None]:
        """On rank 0: keeps the other jobs of an array from writing the same tables meanwhile."""
        with self.board.setting_up():
            yield

    def prepare(
        self,
        keys: Sequence[str],
        admit: Callable[[], None] = lambda: None,
        retry_failed: bool = False,
        again: Collection[str] = (),
        shareable: bool = True,
    ) -> list[str]:
        """Post the tasks, dearest first, and return those that are still to do.

        `admit` runs on rank 0 once the directory is known to be free. Tasks in `again` are done
        again even if they succeeded.
        """

        def post() -> tuple[list[str], bytes]:
            with writing(self.run):
                self.run.mkdir(parents=True, exist_ok=True)
            first_round = self._board is None
            with self.board.setting_up():
                digest = hashlib.sha256(" ".join(keys).encode()).hexdigest()[:32]
                owner = f"{launch.array_id() if shareable else ''} {digest}"
                if first_round and self.board.others_alive():
                    self._join(owner)
                    self._set_aside_crashers(keys)
                else:
                    admit()
                    self._post(keys, owner, retry_failed, again)
                self.board.announce()
            return list(keys), self.board.states()

        self._keys, states = from_root(self.world, post)
        self._again = set(again)
        all_or_none(self.world, self._check_locks)
        waiting = (TO_DO[0], RUNNING[0])
        return [key for key, state in zip(self._keys, states, strict=True) if state in waiting]

    def work(self, perform: Perform) -> None:
        """Raises on every rank if the directory cannot be written."""
        failure: PnpsError | None = None
        with progress.showing(self._counts) if self.world.rank == 0 else nullcontext():
            try:
                self._work_in_group(perform)
            except Stopped:
                pass
            except PnpsError as error:
                failure = error
                self._ask_all_to_stop("an error")
            self._wait_for_other_groups()
        reasons = self.world.allgather((self.stopped_by, failure))
        if self.world.rank == 0:
            self._stop_file.unlink(missing_ok=True)
        for _, error_somewhere in reasons:
            if error_somewhere is not None:
                raise error_somewhere
        self.stopped_by = next((reason for reason, _ in reasons if reason), "")

    def _join(self, owner: str) -> None:
        if owner.startswith(" ") or self.board.owner() != owner:
            raise InputError(
                f"{self.run} is in use by a live run. Wait for it, stop it, or choose another "
                "directory with -o. Only the jobs of one SLURM array with one case can share it."
            )

    def _post(
        self, keys: Sequence[str], owner: str, retry_failed: bool, again: Collection[str]
    ) -> None:
        merge_small_files(self.run)
        records, damaged = read_records(self.run)
        for path in damaged:
            log(set_aside(path, self.run))
        ledger = Ledger(self.run)
        verdicts = self._judge(ledger, {k: r for k, r in records.items() if k not in again})
        records = verdicts | {
            k: r for k, r in records.items() if r["status"] == "ok" or k not in verdicts
        }
        # A map posts its tasks round after round, but a job tries each only once.
        fresh = set(keys) - self._posted - set(verdicts)
        self._posted.update(keys)

        def state(key: str) -> bytes:
            if key not in records or (
                (retry_failed or key in again) and key in fresh and ledger.is_suspect(key)
            ):
                # A task that was under way at a death waits until the rest are handed out.
                return RUNNING if ledger.is_suspect(key) else TO_DO
            if records[key]["status"] == "ok":
                return TO_DO if key in again and key in fresh else DONE
            return TO_DO if retry_failed and key in fresh else FAILED

        self.board.reset(owner, b"".join(map(state, keys)))

    def _judge(self, ledger: Ledger, records: dict[str, Record]) -> dict[str, Record]:
        """Record as failed the tasks that keep killing their process."""
        verdicts = {}
        succeeded = (key for key, record in records.items() if record["status"] == "ok")
        for key, reason in ledger.take_stock(forgiven=succeeded).items():
            verdicts[key] = {"status": "failed", "message": reason}
            self._writer.add(key, verdicts[key])
            log(f"task {key} {reason}")
        return verdicts

    def _set_aside_crashers(self, keys: Sequence[str]) -> None:
        """The same for a job that joins others, where the board stays."""
        verdicts = self._judge(Ledger(self.run), {})
        for index in list(self.board.begun()):
            if keys[index] in verdicts and not self.board.is_held(index):
                self.board.release(index, FAILED)

    def _check_locks(self) -> None:
        """Ranks on other nodes must see rank 0's lock, or they would solve the same tasks."""
        if self.group.rank == 0 and self.world.rank != 0 and not self.board.others_alive():
            raise no_locks(self.run)

    def _work_in_group(self, perform: Perform) -> None:
        note = all_or_none(self.group, lambda: Note(self.run, self._job))
        if self.group.rank == 0:
            self.board.rewind()
        try:
            while not self._should_stop():
                index = from_root(self.group, self._next_task)
                if index is None:
                    break
                key = self._keys[index]
                note.write(key, "start")
                task = Assignment(
                    key,
                    self._tasks_comm,
                    self._should_stop,
                    self._stop.is_signalled,
                    partial(note.write, key),
                    partial(self._secure, key),
                    self.group.rank == 0 and self.world.rank < MOST_SPEAKERS * self.group.size,
                )
                try:
                    record = self._perform(perform, task)
                except Stopped:
                    self._should_stop()  # a task that was cut short has not yet asked why
                    on_root(self.group, partial(self._give_back, index))
                    raise
                note.write()
                on_root(self.group, partial(self._finish, index, record))
        finally:
            note.close()

    def _next_task(self) -> int | None:
        if (index := self.board.claim()) is not None:
            return index
        while (index := self.board.adopt()) is not None:
            # Its last owner may have died between saving the result and marking the board.
            key = self._keys[index]
            record = read_records(self.run)[0].get(key, {})
            if record.get("status") != "ok" or key in self._again:
                break
            self.board.release(index, DONE)
        return index

    def _perform(self, perform: Perform, task: Assignment) -> Record:
        """An error ends the task on every rank of its group, and the sweep goes on."""
        surprise = False
        try:
            record, failure = perform(task), None
        except SolveError as error:
            record, failure = {"status": "failed", "message": str(error)}, None
        except PnpsError as error:
            record, failure = {"status": "failed", "message": str(error)}, error
        except Exception as error:
            surprise = True
            message = " ".join(f"{type(error).__name__}: {error}".split())[:500]
            record, failure = {"status": "failed", "message": message}, None
            log(f"task {task.key}, rank {self.world.rank}:\n{traceback.format_exc()}")
        if self.group.size > 1:
            went_well = record["status"] == "ok"
            if not rest_until_all_arrive(self.group, float("inf") if went_well else PATIENCE_S):
                self._abort(task.key, record, failure)
            for theirs, their_failure in self.group.allgather(
                (None if went_well else record, failure)
            ):
                record, failure = theirs or record, failure or their_failure
            if any(self.group.allgather(surprise)):  # its messages may still be under way
                self._tasks_comm = self.group.Dup()
        if failure is not None:
            raise failure
        return record

    def _abort(self, key: str, record: Record, failure: PnpsError | None) -> None:
        """The rest of the group waits in a collective call that this rank will never make."""
        if failure is None:
            with suppress(PnpsError):
                self._writer.add(key, record)
        log(
            f"task {key} failed on rank {self.world.rank} alone: {record['message']}\n"
            "Ending the job to free the other ranks. Run the same command again to go on."
        )
        time.sleep(0.5)  # lets the launcher pass the message on
        self.world.Abort(1 if failure else 75)

    def _secure(self, key: str, record: Record) -> None:
        on_root(self._tasks_comm, partial(self._writer.add, key, record))

    def _give_back(self, index: int) -> None:
        self.board.release(index, RUNNING)

    def _finish(self, index: int, record: Record) -> None:
        with phase("I/O"):
            key = self._keys[index]
            self._writer.add(key, record)
            self.board.release(index, DONE if record["status"] == "ok" else FAILED)
            shutil.rmtree(self.run / "checkpoints" / key, ignore_errors=True)

    def _should_stop(self) -> bool:
        """A signal to any one rank stops the whole job."""
        reason = self._stop.reason()
        if reason and not self.stopped_by:
            self._ask_all_to_stop(reason)
        if not reason and self.group.rank == 0 and self._stop_file.exists():
            reason = "a request to another rank"
            with suppress(OSError):
                reason = self._stop_file.read_text() or reason
        self.stopped_by = max(self._tasks_comm.allgather(reason))
        return bool(self.stopped_by)

    def _ask_all_to_stop(self, reason: str) -> None:
        with suppress(OSError):
            self._stop_file.write_text(reason)

    def _wait_for_other_groups(self) -> None:
        def pass_on_signals() -> None:
            if (reason := self._stop.reason()) and not self._stop_file.exists():
                self._ask_all_to_stop(reason)

        rest_until_all_arrive(self.world, meanwhile=pass_on_signals)

    def _counts(self) -> progress.Counts:
        states = self.board.states()
        return states.count(DONE) + states.count(FAILED), states.count(RUNNING), len(states)

"""A sign of life that needs no lock, to catch locks that do not reach from node to node."""

from __future__ import annotations

import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hpc_pnps.batch.progress import beside
from hpc_pnps.store.files import read_whole

_BEAT_S = 0.5
_LISTEN_S = 2.5  # several beats, and the second for which a client may trust its cache


@contextmanager
def beating(path: Path) -> Iterator[None]:
    place = _place(path.parent)

    def beat(finished: threading.Event) -> None:
        while True:
            with suppress(OSError), path.open("r+" if path.exists() else "w") as file:
                file.write(f"{place}{time.time():20.3f}")
            if finished.wait(_BEAT_S):
                return

    try:
        with beside(beat):
            yield
    finally:
        with suppress(OSError):
            path.unlink()


def beats_elsewhere(folder: Path) -> bool:
    """Whether a job on another node is alive. Takes a moment if one was killed there."""

    def listen() -> set[bytes]:
        heard = set()
        for path in folder.glob("*.pulse"):
            with suppress(OSError):
                heard.add(read_whole(path))
        return {beat for beat in heard if not beat.startswith(_place(folder).encode())}

    if not (before := listen()):
        return False
    time.sleep(_LISTEN_S / 2)
    before |= listen()  # a cache may have held back the last beat of a dead job
    time.sleep(_LISTEN_S / 2)
    return bool(listen() - before)


def _place(folder: Path) -> str:
    return f"{socket.gethostname()} {os.stat(folder).st_dev} "

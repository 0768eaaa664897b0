"""Lets a signal end a long step, deep in the mesher or a linear solver."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from hpc_pnps.errors import Stopped

if TYPE_CHECKING:
    from mpi4py import MPI


class Interrupted(Stopped):
    """Raised on every rank of a task. The fields are in mid-step, and nothing is saved yet."""


_watchers: list[Callable[[], bool]] = []


@contextmanager
def watching(signalled: Callable[[], bool]) -> Iterator[None]:
    _watchers.append(signalled)
    try:
        yield
    finally:
        _watchers.pop()


def is_wanted(comm: MPI.Comm | None = None) -> bool:
    """On any rank of `comm`, or else on this one."""
    if not _watchers:
        return False
    wanted = _watchers[-1]()
    if comm is None:
        return wanted
    comm.Allreduce(np.array(int(wanted)), count := np.array(0))
    return bool(count)


def check(comm: MPI.Comm | None = None) -> None:
    if is_wanted(comm):
        raise Interrupted

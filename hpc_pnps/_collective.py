"""Small MPI patterns that keep the ranks of a communicator in step."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from hpc_pnps import _timing
from hpc_pnps.errors import PnpsError, SolveError

if TYPE_CHECKING:
    from mpi4py import MPI


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """Run `work` on rank 0, which alone gets its value. If it raises, every rank raises."""
    value, failure = None, None
    if comm.rank == 0:
        try:
            with _timing.serial():
                value = work()
        except PnpsError as error:
            failure = error
        except Exception as error:
            failure = SolveError(f"{type(error).__name__}: {error}")
            failure.__cause__ = error
    shared = comm.bcast(failure)
    if shared is not None:
        raise failure or shared
    return value


def from_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Like `on_root`, but every rank gets the value."""
    value: T = comm.bcast(on_root(comm, work))
    return value


def all_or_none[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work`, which does not communicate, on every rank. If it raises on one, all raise."""
    failure = None
    try:
        value = work()
    except PnpsError as error:
        failure = error
    rest_until_all_arrive(comm)
    for error_somewhere in filter(None, comm.allgather(failure)):
        raise error_somewhere
    return value


def largest(comm: MPI.Comm, values: np.ndarray) -> float:
    """The largest magnitude on any rank; infinite if any entry is not a number."""
    from mpi4py import MPI

    local = float(np.abs(values).max(initial=0.0))
    comm.Allreduce(
        MPI.IN_PLACE, found := np.array(local if np.isfinite(local) else np.inf), MPI.MAX
    )
    return float(found)


def total(comm: MPI.Comm, values: np.ndarray) -> float:
    """The sum over all ranks."""
    comm.Allreduce(np.array(np.sum(values), float), found := np.zeros(()))
    return float(found)


def rest_until_all_arrive(
    comm: MPI.Comm, timeout_s: float = np.inf, meanwhile: Callable[[], None] = lambda: None
) -> bool:
    """A barrier that leaves the core idle. False if the others did not come in time."""
    request, start = comm.Ibarrier(), time.monotonic()
    while not request.Test():
        waited = time.monotonic() - start
        if waited > timeout_s:
            return False
        meanwhile()
        time.sleep(min(0.01, waited / 10))
    return True


class Route:
    """Sends the rows of arrays to the ranks given for them, with no pickling. All is collective."""

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray) -> None:
        self._comm, self._order = comm, np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows that come to this rank, in the order of their senders."""
        return self._exchanged(rows[self._order], self._sent, self._received)

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """Take an answer for each row that came, and return those for the rows that were sent."""
        back = self._exchanged(answers, self._received, self._sent)
        in_order = np.empty_like(back)
        in_order[self._order] = back
        return in_order

    def _exchanged(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        width, found = (
            math.prod(rows.shape[1:]),
            np.empty((received.sum(), *rows.shape[1:]), rows.dtype),
        )
        self._comm.Alltoallv([np.ascontiguousarray(rows), width * sent], [found, width * received])
        return found


def route_to_overlaps(
    comm: MPI.Comm, items: np.ndarray, points: np.ndarray, reach: float
) -> tuple[np.ndarray, Route]:
    """For sending each item to the ranks whose `points` it may come within `reach` of.

    `items` is (items, their own points, dimension). Returns the items to send, some several times,
    and their route.
    """
    box = np.array([points.min(0, initial=np.inf) - reach, points.max(0, initial=-np.inf) + reach])
    comm.Allgather(box, boxes := np.empty((comm.size, *box.shape)))
    low, high = items.min(axis=1), items.max(axis=1)
    chosen = [np.flatnonzero(((high >= a) & (low <= b)).all(axis=1)) for a, b in boxes]
    ranks = np.repeat(np.arange(comm.size), [len(each) for each in chosen])
    return np.concatenate(chosen), Route(comm, ranks)


def fetch_rows(comm: MPI.Comm, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Rows, by global index, of an array whose consecutive pieces lie on consecutive ranks."""
    if comm.size == 1:
        return rows[wanted]
    starts = np.cumsum([0, *comm.allgather(len(rows))])
    route = Route(comm, np.searchsorted(starts, wanted, side="right") - 1)
    return route.reply(rows[route.send(wanted) - starts[comm.rank]])

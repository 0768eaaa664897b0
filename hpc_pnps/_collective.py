"""Small MPI patterns that keep the ranks of a communicator in step."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from hpc_pnps.errors import PnpsError, SolveError

if TYPE_CHECKING:
    from mpi4py import MPI


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """Run `work` on rank 0, which alone gets its value. If it raises, every rank raises."""
    value, failure = None, None
    if comm.rank == 0:
        try:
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
    local = float(np.abs(values).max(initial=0.0))
    return max(comm.allgather(local if np.isfinite(local) else np.inf))


def total(comm: MPI.Comm, values: np.ndarray) -> float:
    """The sum over all ranks."""
    return float(comm.allreduce(float(np.sum(values))))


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


def fetch_rows(comm: MPI.Comm, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Rows, by global index, of an array whose consecutive pieces lie on consecutive ranks."""
    if comm.size == 1:
        return rows[wanted]
    starts = np.cumsum([0, *comm.allgather(len(rows))])
    holder = np.searchsorted(starts, wanted, side="right") - 1
    order = np.argsort(holder, kind="stable")
    cuts = np.cumsum(np.bincount(holder, minlength=comm.size))[:-1]
    asked = comm.alltoall(np.split(wanted[order], cuts))
    answers = comm.alltoall([rows[indices - starts[comm.rank]] for indices in asked])
    fetched = np.empty((len(wanted), *rows.shape[1:]), rows.dtype)
    fetched[order] = np.concatenate(answers)
    return fetched

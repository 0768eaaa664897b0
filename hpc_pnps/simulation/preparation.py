"""Compile the forms of a run before its first task, shared out over the ranks."""

from __future__ import annotations

from collections.abc import Iterable

from mpi4py import MPI

from hpc_pnps._collective import all_or_none
from hpc_pnps.case.schema import Solver
from hpc_pnps.physics.kernels import ALWAYS_NEEDED, compiled_group
from hpc_pnps.simulation.problem import elements_for


def compile_ahead(comm: MPI.Comm, settings: Solver, dimensions: Iterable[int]) -> None:
    """Ranks that all wanted the same form at once would only wait for each other."""
    wanted = []
    for dimension in sorted(dimensions, reverse=True):
        elements = elements_for(settings, dimension)
        for each in (elements, elements.richer())[: 1 + settings.estimate_error]:
            wanted += [(each, group) for group in ALWAYS_NEEDED]
    all_or_none(comm, lambda: [compiled_group(*each) for each in wanted[comm.rank :: comm.size]])

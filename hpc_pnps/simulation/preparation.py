"""Compile the forms of a run before its first task, shared out over the ranks."""

from __future__ import annotations

from collections.abc import Iterable

from mpi4py import MPI

from hpc_pnps._collective import all_or_none
from hpc_pnps.case.electrolyte import electrolyte_of
from hpc_pnps.case.schema import Case
from hpc_pnps.physics.kernels import compiled_group, groups
from hpc_pnps.physics.model import Model
from hpc_pnps.simulation.problem import elements_for


def compile_ahead(comm: MPI.Comm, case: Case, dimensions: Iterable[int]) -> None:
    """Ranks that all wanted the same form at once would only wait for each other."""
    wanted = []
    for dimension in sorted(dimensions, reverse=True):
        elements = elements_for(case.solver, dimension)
        for each in (elements, elements.richer())[: 1 + case.solver.estimate_error]:
            model = Model(
                electrolyte_of(case.electrolyte),
                each,
                case.pore.slip_length_nm > 0,
                bool(case.chemistry),
            )
            wanted += [(model.symbols, group) for group in groups(model)[0]]
    all_or_none(comm, lambda: [compiled_group(*each) for each in wanted[comm.rank :: comm.size]])

"""The mesh that a task starts on."""

from __future__ import annotations

from dataclasses import replace

from mpi4py import MPI

from hpc_pnps.errors import AccuracyError
from hpc_pnps.geometry.cells import Cells
from hpc_pnps.geometry.domain import Domain
from hpc_pnps.geometry.meshing import mesh_layout, too_many_cells
from hpc_pnps.geometry.sizes import Grading
from hpc_pnps.simulation.problem import Problem


def first_mesh(
    comm: MPI.Comm, problem: Problem, cells: Cells | None = None, scale: float = 1.0
) -> Domain:
    """From `cells` if the case brings its own. Otherwise `scale` multiplies the usual sizes."""
    settings, layout, dimension = problem.settings, problem.layout, problem.dimension
    cap = settings.max_cells * comm.size
    if cells is not None:
        domain = Domain.distribute(comm, cells, layout, half=False)
    else:
        grading = grading_of(problem)
        # The error at an edge falls slowly with the size of its cells.
        grading = replace(grading.coarsened(scale), edge=grading.edge * scale**2)
        solution, half, aim = problem.conditions.solution, settings.half_domain, float(cap)
        for _ in range(3):  # the count can only be guessed beforehand
            domain = mesh_layout(comm, layout, solution, grading, dimension, half, aim)
            if domain.total_cells <= cap:
                break
            aim *= 0.8 * cap / domain.total_cells
    if domain.total_cells > cap:
        raise AccuracyError(too_many_cells(domain.total_cells, cap))
    return domain


def grading_of(problem: Problem) -> Grading:
    settings, conditions = problem.settings, problem.conditions
    # The paper's kinds of refinement start from a coarse mesh.
    accuracy = settings.accuracy if settings.refinement == "estimate" else 1.0
    bias = conditions.bias_mV / conditions.solution.thermal_voltage_mV
    return Grading.for_accuracy(accuracy, problem.dimension, problem.elements.order).under_bias(
        problem.layout, bias
    )

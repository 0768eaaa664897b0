"""Compare the default method with the paper's, by error against CPU time on the paper's case.

Both get the same snapping to curved surfaces, nonlinear scheme and tolerance, compiled forms, and
one process. The paper's method, the baseline, refines its mesh on a cheaper surrogate problem. It
is charged only for its meshes and one solve, as if it knew where to stop, whereas the default is
also charged for its error estimate.
"""

from __future__ import annotations

import time
from functools import partial

import numpy as np
from mpi4py import MPI

from hpc_pnps.meshing.pipeline import mesh_layout
from hpc_pnps.report import style
from hpc_pnps.report.terminal import aligned
from hpc_pnps.simulation.adaptive import refine_without_estimate
from hpc_pnps.simulation.first_mesh import first_mesh
from hpc_pnps.simulation.level import Level
from hpc_pnps.simulation.problem import Problem
from hpc_pnps.simulation.task import Simulator
from hpc_pnps.store.records import Record
from hpc_pnps.studies.experiments import Experiment, Laboratory, case_with
from hpc_pnps.studies.paper_numerics import GRADED, QUASI_UNIFORM, paper_error
from hpc_pnps.verification.dna_pore import REFERENCES, error_between

TARGET = {2: 0.002, 3: 0.01}  # the error to reach in each dimension, as `paper_error` measures it
_CASE = REFERENCES[0].keys() | {"molecule.mobility": False}
_METHODS = {
    "ours": "default",
    "goal": "the paper's method",
    # The surrogate is blind to the pore's mouths, so this can serve the paper's elements better.
    "uniform": "its elements, halving a graded mesh",
}
_BASELINE = {
    "solver.discretisation": "paper",
    "solver.linear_solver": "direct",
    "solver.half_domain": False,
}


def study(laboratory: Laboratory) -> bool:
    """Run the benchmark, and tell on rank 0 whether its claims hold."""
    experiments: dict[str, Experiment] = {}
    for dimension in (3, 2):
        cells = ({2: 45_000, 3: 110_000} if laboratory.full else {2: 4_000, 3: 15_000})[dimension]
        for method in ("goal", "uniform"):
            experiments[f"{method} {dimension}"] = partial(_baseline, dimension, method, cells)
        experiments[f"ours {dimension}"] = partial(_ours, dimension)
    results = laboratory.run(experiments)
    if results is None:
        return True
    page, panels = style.figure(1, 2, 4.8)
    lines, claims = [], {}
    for dimension, axes in zip((2, 3), panels, strict=True):
        seconds = {}
        for method, name in _METHODS.items():
            steps = results[f"{method} {dimension}"]["steps"]
            table = {column: [step[column] for step in steps] for column in steps[0]}
            lines += [f"{dimension}D, {name}", aligned(table), ""]
            axes.loglog(table["seconds"], table["error"], "o-", label=name)
            seconds[method], how = _seconds_to_reach(steps, dimension, method == "ours")
            lines += [f"It reaches {TARGET[dimension]:.1%} in {seconds[method]:.3g} s ({how}).", ""]
        for method in ("goal", "uniform"):
            ratio = seconds[method] / seconds["ours"]
            lines += [
                f"{dimension}D: the default is {ratio:.1f} times as fast as {_METHODS[method]}.",
                "",
            ]
        kept = all(step["true"] <= step["asked"] for step in results[f"ours {dimension}"]["steps"])
        claims[f"in {dimension}D the default is as accurate as asked"] = kept
        ours, theirs = (
            min(step["error"] * step["unknowns"] ** (2 / dimension) for step in found["steps"])
            for found in (results[f"ours {dimension}"], results[f"goal {dimension}"])
        )
        claims[f"in {dimension}D it needs fewer unknowns than the paper's method"] = ours < theirs
        axes.axhline(TARGET[dimension], color="0.6", linewidth=0.7)
        axes.set(xlabel="CPU time (s)", ylabel="error of the force", title=f"{dimension}D")
        axes.set_xlim(left=min(axes.get_xlim()[0], 0.1))  # so that two decades have labels
        axes.tick_params("x", which="minor", labelbottom=False)
        axes.legend(fontsize=8)
    style.save(page, laboratory.folder / "benchmark.png")
    return laboratory.conclude("benchmark", lines, claims)


def _ours(dimension: int, comm: MPI.Comm) -> Record:
    """Return the default method's error and CPU time at each of three requested accuracies."""
    steps: list[Record] = []
    for accuracy in (0.03, 0.01, 0.003) if dimension == 3 else (0.01, 0.002, 0.0005):
        case = case_with(_CASE | {"solver.accuracy": accuracy, "solver.dimension": dimension})
        if not steps:
            Simulator(comm).solve(case)  # loads the forms
        start = time.process_time()
        record = Simulator(comm).solve(case).record
        error = paper_error(np.array([record["F_electric_z_pN"], record["F_drag_z_pN"]]))
        step = {"asked": accuracy, "unknowns": record["unknowns"], "error": error}
        step["true"] = error_between(record, REFERENCES[0].record())
        steps.append(step | {"seconds": time.process_time() - start})
    return {"steps": steps}


def _baseline(dimension: int, method: str, most_cells: int, comm: MPI.Comm) -> Record:
    """Return the error and CPU time of the paper's elements on ever finer meshes."""
    problem = Problem.of(
        case_with(_CASE | _BASELINE | {"solver.dimension": dimension, "solver.refinement": method})
    )
    grading = QUASI_UNIFORM[dimension] if method == "goal" else GRADED
    coarse = first_mesh(comm, problem)  # compiles the forms
    coarse, _ = refine_without_estimate(problem, coarse, {}, coarse.total_cells + 1, most_cells)
    Level(problem, coarse).solve()
    steps, start = [], time.process_time()
    domain = mesh_layout(
        comm, problem.layout, problem.conditions.electrolyte, grading, dimension, half=False
    )
    meshing = time.process_time() - start
    while True:
        start, level = time.process_time(), Level(problem, domain)
        error = paper_error(level.solve().forces_pN[:2, 2])
        seconds = meshing + time.process_time() - start
        steps.append({"unknowns": level.equations.size, "error": error, "seconds": seconds})
        start = time.process_time()
        finer, _ = refine_without_estimate(
            problem, domain, {}, int(1.7 * domain.total_cells), most_cells
        )
        if finer is domain:
            return {"steps": steps}
        domain, meshing = finer, meshing + time.process_time() - start


def _seconds_to_reach(steps: list[Record], dimension: int, ours: bool) -> tuple[float, str]:
    """Return the CPU time that a method needs to reach `TARGET`, and how that time was found.

    For the default, it is that of the first run that was asked for the target and met it. For the
    baseline, it is read off the curve of error against time.
    """
    target = TARGET[dimension]
    if ours:
        met = (s["seconds"] for s in steps if s["asked"] <= target >= s["error"])
        return next(met, np.nan), "measured"
    errors, seconds = (np.log([step[name] for step in steps]) for name in ("error", "seconds"))
    missed = np.flatnonzero(errors > np.log(target))
    if len(missed) and missed[-1] < len(steps) - 1:
        pair = [missed[-1] + 1, missed[-1]]
        return float(np.exp(np.interp(np.log(target), errors[pair], seconds[pair]))), "interpolated"
    # The baseline's coarse meshes are too erratic to fit, so extrapolate at the paper's rate.
    sizes = np.log([step["unknowns"] for step in steps])
    cost = (
        max(1.0, (seconds[-1] - seconds[-2]) / (sizes[-1] - sizes[-2])) if len(steps) > 1 else 1.0
    )
    growth = (errors[-1] - np.log(target)) * dimension / 2
    how = f"extrapolated, with error as N^-2/{dimension} and time as N^{cost:.1f}"
    return float(np.exp(seconds[-1] + cost * growth)), how

"""Solve, estimate and refine until the accuracy is met."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hpc_pnps.adaptivity.estimate import Estimate
from hpc_pnps.adaptivity.marking import doerfler
from hpc_pnps.adaptivity.surrogate import goal_indicators
from hpc_pnps.geometry.domain import Domain
from hpc_pnps.geometry.refinement import refine
from hpc_pnps.physics.equations import Fields
from hpc_pnps.physics.observables import Observables
from hpc_pnps.simulation.level import Level
from hpc_pnps.simulation.problem import Problem
from hpc_pnps.solvers.nonlinear import Progress
from hpc_pnps.solvers.workspace import Workspace

MOST_REFINEMENTS = 25
FAR_MISS = {2: 2.5, 3: 4}  # of the accuracy, by dimension
GOAL_SHARE = 0.5  # Dörfler's θ for the surrogate's indicators


@dataclass
class State:
    """How far a task has come."""

    progress: Progress = field(default_factory=Progress)
    refinements: int = 0  # of the mesh or of the order
    order: int = 0  # once it has been raised
    earlier_iterations: int = 0  # on coarser meshes
    failed_iterations: int = 0  # of an attempt before this one
    stokes_iterations: int = 0
    seconds: float = 0.0  # in earlier processes

    @property
    def iterations(self) -> int:
        return self.earlier_iterations + self.progress.iterations


@dataclass(frozen=True)
class Outcome:
    level: Level
    found: Observables
    estimate: Estimate | None
    shortfall: str = ""  # why the accuracy was not reached


# Called wherever the task could stop and go on later: with the level, and what just ended.
Pause = Callable[[Level, str], None]


def solve_to_accuracy(level: Level, state: State, pause: Pause) -> Outcome:
    problem, settings = level.problem, level.problem.settings
    cap = settings.max_cells * level.domain.comm.size
    if not settings.estimate_error and settings.refinement != "estimate" and not state.iterations:
        # The paper's procedure: refine up to a work load, then solve once.
        domain, _ = refine_blindly(problem, level.domain, {}, goal=cap, cap=cap)
        level, state.progress = Level(problem, domain), Progress()
    before, blind = np.inf, False
    while True:
        try:
            found = level.solve(state.progress, partial(pause, level, "iteration"))
        finally:
            state.stokes_iterations = max(state.stokes_iterations, level.stokes_iterations)
        pause(level, "solve")
        if not settings.estimate_error:
            return Outcome(level, found, None)
        with level.estimator(found, partial(pause, level, "estimate")) as estimator:
            estimate = estimator.estimate
            if estimate.worst <= settings.accuracy:
                return Outcome(level, found, estimate)
            remedy = _remedy(level, estimate, cap)
            # The surrogate cannot see every error. Once it stops helping, follow the real one.
            blind, before = blind or estimate.worst > 0.75 * before, estimate.worst
            if blind and remedy in ("goal", "goal-cheap"):
                remedy = "estimate"
            indicators = estimator.indicators() if remedy == "estimate" else None
        del estimator
        domain, fields = level.domain, estimate.fields
        if remedy == "order":
            state.order, problem = 3, problem.at_order(3)
        else:
            domain, fields = _refined(level, estimate, indicators, cap // _weight(problem))
        stuck = domain is level.domain and remedy != "order"
        if stuck or state.refinements == MOST_REFINEMENTS:
            return Outcome(level, found, estimate, _shortfall(level, estimate, cap if stuck else 0))
        state.earlier_iterations, state.progress = state.iterations, state.progress.as_guess()
        state.refinements += 1
        level = Level(problem, domain, fields)
        pause(level, "refinement")


def _shortfall(level: Level, estimate: Estimate, cap: int) -> str:
    limit = f"{MOST_REFINEMENTS} refinements did not lower it enough"
    if cap:
        limit = f"the cap of {cap:,} cells stopped the refinement. Raise solver.max_cells"
        limit += " or --ranks-per-task"
    return (
        f"accuracy not reached: the error is about {estimate.worst:.2g}, against "
        f"solver.accuracy = {level.problem.settings.accuracy:g}, and {limit}"
    )


def _weight(problem: Problem) -> int:
    """A cubic cell takes the memory of three quadratic ones."""
    return 3 if problem.elements.order > 2 else 1


def _remedy(level: Level, estimate: Estimate, cap: int) -> str:
    """`order`, or the `solver.refinement` that picks cells to split."""
    settings, domain = level.problem.settings, level.domain
    usual = settings.refinement == "estimate" and settings.discretisation == "default"
    if not usual or 4 * domain.total_cells * _weight(level.problem) > cap:
        return settings.refinement
    # Cubic elements on the same mesh gain up to tenfold, and are already solved for.
    far = estimate.worst > FAR_MISS[domain.dimension] * settings.accuracy
    return "order" if far and settings.order == "auto" else "estimate"


def _refined(
    level: Level, estimate: Estimate, indicators: np.ndarray | None, cap: int
) -> tuple[Domain, Fields]:
    """A finer mesh within the cap, or the same one if there is none."""
    domain, fields, problem = level.domain, level.equations.export(), level.problem
    if indicators is None:
        return refine_blindly(problem, domain, fields, goal=2 * domain.total_cells, cap=cap)
    # Refining a cell removes most of its error, so mark about the share that must go.
    share = float(np.clip(1 - 0.7 * problem.settings.accuracy / estimate.worst, 0.3, 0.85))
    while share > 0.1 and domain.total_cells < cap:
        finer = refine(
            domain, doerfler(domain.comm, indicators.sum(axis=1), share), fields, indicators
        )
        if finer[0].total_cells <= cap:
            return finer
        share *= 0.6
    return domain, fields


def refine_blindly(
    problem: Problem, domain: Domain, fields: Fields, goal: int, cap: int
) -> tuple[Domain, Fields]:
    """Refine uniformly or on the surrogate, until there are `goal` cells, but not past `cap`."""
    method = problem.settings.refinement
    while domain.total_cells < goal:
        marked = np.ones(domain.own_cells, dtype=bool)
        if method == "uniform" and domain.total_cells * 2**domain.dimension > cap:
            break
        if method != "uniform":
            with Workspace(domain.comm, False, dict(problem.settings.petsc)) as workspace:
                indicators = goal_indicators(
                    workspace, domain, problem.conditions, method == "goal"
                )
            marked = doerfler(domain.comm, indicators, GOAL_SHARE)
        finer = refine(domain, marked, fields)
        if finer[0].total_cells > cap:
            break
        domain, fields = finer
    return domain, fields

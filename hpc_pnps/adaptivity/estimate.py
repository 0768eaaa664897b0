"""The error of the real force and current, from a correction of one degree more.

Starting at the solution, two or three hybrid iterations in the richer space give the change
in every output at once. A dual-weighted residual would need an adjoint solve in that same
space for each component of each force, and one for the current.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from hpc_pnps._collective import largest
from hpc_pnps.adaptivity.blame import Blame
from hpc_pnps.case.schema import Solver
from hpc_pnps.errors import SolveError
from hpc_pnps.physics.equations import VELOCITY
from hpc_pnps.physics.observables import Observables, measure
from hpc_pnps.solvers import convergence
from hpc_pnps.solvers.mobility import Mobility, mobility
from hpc_pnps.solvers.steps import Steps
from hpc_pnps.solvers.systems import Systems

# The richer solution has an error too. Where the fields are smooth it is a tenth of the
# difference; at an edge that juts into the water it is about half.
SAFETY = 1.3
EDGE_SHARE = 0.5


@dataclass(frozen=True)
class Estimate:
    force: float
    current: float
    mobility: float
    indicators: np.ndarray  # for each of this rank's cells, its share of the blame
    richer: Observables

    @property
    def error(self) -> float:
        return max(self.force, self.current)

    @property
    def worst(self) -> float:
        return max(self.error, self.mobility)


def estimate_error(
    systems: Systems,
    settings: Solver,
    found: Observables,
    moving: Mobility | None,
    shroud: fem.Function | None,
    monitor: Callable[[], None],
) -> Estimate:
    """`systems` are those of the richer equations, loaded with the solution that gave `found`."""
    richer = systems.equations
    richer.set_drive(1.0)
    before = richer.export()
    better = _correct(systems, settings, found, shroud, monitor)
    force, current = found.errors_against(better)
    blame = Blame(richer, before)
    # Errors of both signs meet in the current and can cancel in the difference. The dissipation
    # of the correction cannot.
    uncancelled = blame.dissipation_share * _gross_share(better)
    force, current = SAFETY * force, SAFETY * current + EDGE_SHARE * uncancelled
    indicators, sliding = blame.indicators(force, current), 0.0
    if moving is not None:
        exact = mobility(systems)
        sliding = SAFETY * moving.error_against(exact)
        indicators += sliding * blame.of_flows(moving.flows, exact.flows)
    return Estimate(force, current, sliding, indicators, better)


def _gross_share(found: Observables) -> float:
    """The ions' currents by magnitude, over the current that errors are relative to."""
    return float(np.abs(found.ion_currents_pA).sum()) / found.current_scale_pA


def _correct(
    systems: Systems,
    settings: Solver,
    found: Observables,
    shroud: fem.Function | None,
    monitor: Callable[[], None],
) -> Observables:
    """Iterate in the richer space until the difference from `found` is known to a tenth."""
    equations = systems.equations
    settings = settings.model_copy(update={"damping": True, "acceleration": True})
    steps = Steps(systems, settings, stale=1.0)
    # At zero bias there is still a flow if the double layer reaches the stress-free barrel.
    still = largest(equations.comm, equations.fields[VELOCITY].x.array) < 1e-6
    if equations.conditions.is_equilibrium and still:
        steps.poisson_boltzmann()
        return measure(equations, shroud)

    anderson, last = convergence.Anderson(equations), found
    for _ in range(30):
        monitor()
        before = convergence.snapshot(equations)
        steps.hybrid(with_flow=True)
        better = measure(equations, shroud)
        moved, apart = max(last.errors_against(better)), max(found.errors_against(better))
        settled = moved < max(apart / 10, settings.accuracy / 50) or apart > 20 * settings.accuracy
        if settled and last is not found and not steps.damped:
            return better
        if steps.damped or steps.relinearised:
            anderson.restart()
        anderson.mix(before)
        last = better
    raise SolveError("the error estimate did not converge")

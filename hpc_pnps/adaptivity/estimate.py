"""The error of the real force and current, from a correction of one degree more.

Starting at the solution, two or three hybrid iterations in the richer space give the change
in every output at once. A dual-weighted residual would need an adjoint solve in that same
space for each component of each force, and one for the current. One adjoint, for all of them
together, is solved only when cells must be marked.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from hpc_pnps._collective import largest
from hpc_pnps.adaptivity.dual import dual_solution
from hpc_pnps.adaptivity.indicators import Energies
from hpc_pnps.adaptivity.relief import relief_error
from hpc_pnps.case.schema import Solver
from hpc_pnps.errors import SolveError
from hpc_pnps.physics.equations import Fields
from hpc_pnps.physics.observables import Observables, measure
from hpc_pnps.physics.symbols import POTENTIAL, VELOCITY
from hpc_pnps.shapes.layout import slip_singularity
from hpc_pnps.solvers import convergence
from hpc_pnps.solvers.mobility import Mobility, mobility
from hpc_pnps.solvers.self_force import false_loads
from hpc_pnps.solvers.steps import Steps
from hpc_pnps.solvers.systems import Systems

# The richer solution has an error too. Where the fields are smooth it is a tenth of the
# difference; at an edge that juts into the water it is about half.
SAFETY = 1.5
EDGE_SHARE = 0.5
# The flow is more singular there than any other field, and its error falls only as 1 / degree².
DRAG_SAFETY = {2: SAFETY, 3: 2.0, 4: 2.3}  # by the richer degree
# Where the water slips round a right angle, its error falls only as 1 / degree^(4/3).
SLIP_SAFETY = 1.7
# That error can also hide behind one of the other sign. The drag's is at least this much of a
# bound on what the cells at the rims add.
RIM_SHARE = 0.1
# Both degrees share the cells' shapes, so that error is added. Flow in a tube goes as R⁴.
SHAPE_GAIN = 4.0


@dataclass(frozen=True)
class Estimate:
    force: float
    current: float
    mobility: float
    richer: Observables
    fields: Fields  # of the richer solution
    correction: Fields  # from the solution to those
    energies: Energies
    blockade: float = 0.0
    box: float = 0.0  # where it stands for endless baths
    flow: float = 0.0
    wall_charge: float = 0.0
    torque: float = 0.0
    shape: float = 0.0  # the part of a force's that is the walls'

    @property
    def error(self) -> float:
        return max(self.force, self.torque, self.current, self.flow, self.wall_charge) + self.box

    @property
    def worst(self) -> float:
        return max(self.error, self.mobility, self.blockade)


class Estimator:
    """`systems` are those of the richer equations, loaded with the solution that gave `found`."""

    def __init__(
        self,
        systems: Systems,
        settings: Solver,
        found: Observables,
        moving: Mobility | None,
        window: fem.Function | None,
        monitor: Callable[[], None],
        converged_fast: bool,
        wake: np.ndarray | None,
        settled_within: float = 0.0,
    ) -> None:
        """`converged_fast`: the solve converged quickly, so a small step means that little is left.

        `wake` is the cell-wise flow round the molecule as it moves along the axis at unit speed.
        `settled_within` asks for the richer current itself to be converged so far, relatively.
        """
        self._converged_fast, self._settling = converged_fast, convergence.Settling(settled_within)
        self._systems, self._found, self._window = systems, found, window
        richer = systems.equations
        richer.set_drive(1.0)
        # At zero bias there is still a flow if the double layer reaches the stress-free barrel.
        still = largest(richer.comm, richer.fields[VELOCITY].x.array) < 1e-6
        self._at_rest = richer.conditions.is_equilibrium and still
        before = convergence.snapshot(richer)
        better, left = self._correct(settings, monitor)
        after, correction = richer.export(), _moved_since(before, richer)
        energies = Energies(richer, after)

        slip = SLIP_SAFETY * float(slip_singularity(richer.domain.layout.gentlest_corner[0]))
        slip = slip if richer.model.slips else 1.0
        of_flow = slip * DRAG_SAFETY[richer.elements.order]
        flows = richer.model.slips or richer.conditions.pressure_kPa
        current = found.errors_against(better)[1] * (of_flow if flows else SAFETY)
        electric, drag, dielectric = np.linalg.norm(found.forces_pN - better.forces_pN, axis=1)
        drag *= of_flow
        if wake is not None:
            domain, kT = richer.domain, richer.electrolyte.kT_pN_nm
            at_rims = energies.flow_at_rims(correction, wake, domain.at_rims())
            drag = np.maximum(drag, RIM_SHARE * domain.copies * kT * at_rims)
        force = float(SAFETY * (electric + dielectric) + drag) / better.force_scale_pN
        twists = np.linalg.norm(found.torques_pN_nm - better.torques_pN_nm, axis=1)
        # Errors of both signs can cancel in the difference. The dissipation of the correction
        # cannot; it measures the error of the current, and of the field in the pore.
        gross = float(np.abs(better.conducted_pA).sum()) / better.current_scale_pA
        wasted = energies.dissipation_share(correction)
        twisting = float(twists @ [SAFETY, of_flow, SAFETY]) / better.torque_scale_pN_nm
        self._dual, self._on_relief = None, np.zeros((richer.domain.own_cells, 1))
        if richer.domain.layout.relief is None:
            shape = SHAPE_GAIN * richer.domain.shape_error()
            of_current = shape / 2 * min(gross, 1)
        else:
            self._dual = self._dual_for((force, twisting, current), better)
            shape, self._on_relief = relief_error(richer, energies, wake)
            of_current = shape
        body = richer.domain.molecule_volume_error()
        of_loads = EDGE_SHARE * wasted + shape + body + left
        torque = of_loads * np.linalg.norm(better.torques_pN_nm, axis=1).sum()
        flow, charge, _ = found.other_errors_against(better)
        self._flows, sliding = None, 0.0
        if moving is not None:
            exact = mobility(systems, moving, rtol=0.1)
            self._flows = moving.flows, exact.flows
            sliding = slip * SAFETY * moving.error_against(exact) + shape + body
        self.estimate = Estimate(
            force + of_loads * (window is not None),
            current + left + EDGE_SHARE * wasted * gross + of_current,
            sliding,
            better,
            after,
            correction,
            energies,
            flow=flow * of_flow + (shape + left) * bool(flow),
            wall_charge=SAFETY * charge + left * bool(charge),
            torque=twisting + float(torque) / better.torque_scale_pN_nm,
            shape=shape,
        )

    def indicators(self) -> np.ndarray:
        """(own cells, edges of a cell): shares of the error."""
        estimate = self.estimate
        goal = estimate.force, estimate.torque, estimate.current
        # A pressure's flow is its own dual. An electro-osmotic one has eddies that do not count.
        pressed = estimate.flow * bool(self._systems.equations.conditions.pressure_kPa)
        dual = self._dual or self._dual_for(goal, estimate.richer, estimate.flow - pressed)
        rest = (
            max(*goal, estimate.flow - pressed) + estimate.box - estimate.shape * bool(self._dual)
        )
        shares = rest * estimate.energies.weighted(estimate.correction, dual)
        shares += self._on_relief / shares.shape[1]
        for name, error in ((VELOCITY, pressed), (POTENTIAL, estimate.wall_charge)):
            if error:
                shares += error * estimate.energies.of_correction(name, estimate.correction)
        if self._flows is not None:
            shares += estimate.mobility * estimate.energies.of_flows(*self._flows)
        return shares

    def _dual_for(
        self, goal: tuple[float, float, float], better: Observables, flow: float = 0.0
    ) -> Fields:
        return dual_solution(
            self._systems, self._found, better, goal, self._window, self._at_rest, flow
        )

    def _correct(self, settings: Solver, monitor: Callable[[], None]) -> tuple[Observables, float]:
        """Iterate in the richer space until the difference is known well enough. Also gives a
        bound on what more iterations would change, where that is not negligible."""
        equations, found = self._systems.equations, self._found
        settings = settings.model_copy(update={"damping": True, "acceleration": True})
        steps = Steps(self._systems, settings, warm=True)
        if self._at_rest:
            steps.poisson_boltzmann(tolerance=1e-4)
            false = false_loads(self._systems, self._window, settings)
            return measure(equations, self._window, false), 0.0

        false = false_loads(self._systems, self._window, settings)
        anderson, last = convergence.Anderson(equations), found
        for _ in range(60):
            monitor()
            before = convergence.snapshot(equations)
            steps.hybrid(with_flow=True, rtols=(0.03, 0.03) if last is found else (0.1, 0.1))
            better = measure(equations, self._window, false)
            moved, apart = (
                max(*each.errors_against(better), *each.other_errors_against(better))
                for each in (last, found)
            )
            settled = moved < max(
                apart / (4 if self._converged_fast else 30), settings.accuracy / 50
            )
            # A sharp estimate is not worth another iteration, if a blunt one passes.
            ample = self._converged_fast and 2 * apart + moved < 0.7 * settings.accuracy
            steady = self._settling.has_settled(better.ion_currents_pA)
            if (settled or ample) and steady and last is not found and not steps.damped:
                return better, moved / 3 * (not settled)
            if steps.damped or steps.relinearised:
                anderson.restart()
            anderson.mix(before)
            last = better
        raise SolveError("the error estimate did not converge")


def _moved_since(before: convergence.Iterate, equations: Equations) -> Fields:
    moved = {}
    for name, field in equations.fields.items():
        change = fem.Function(field.function_space)
        change.x.array[:] = field.x.array - before[name]
        moved[name] = equations.meshes.cellwise(change)
    return moved

"""The adjoint solution: how much a local error in each equation moves the forces and current."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from hpc_pnps.physics import integrals
from hpc_pnps.physics.binding import assemble
from hpc_pnps.physics.equations import Equations, Fields
from hpc_pnps.physics.observables import Observables
from hpc_pnps.physics.scales import PA_PER_CHARGE_PER_NS
from hpc_pnps.physics.symbols import VELOCITY
from hpc_pnps.solvers.mobility import moving
from hpc_pnps.solvers.systems import Systems

_RTOL = 3e-3  # it only ranks cells


def dual_solution(
    systems: Systems,
    found: Observables,
    better: Observables,
    estimates: tuple[float, float],
    window: fem.Function | None,
    at_rest: bool,
) -> Fields:
    """For the goal "the relative errors of `found`, summed", by one sweep over the blocks.

    The force and the current count by their `estimates`, and each force along
    the direction in which it errs. `at_rest` leaves out ions and flow.
    """
    equations = systems.equations
    errors = found.forces_pN - better.forces_pN
    sizes = np.maximum(np.linalg.norm(errors, axis=1, keepdims=True), 1e-300)
    force_error, current_error = estimates
    share = force_error / max(force_error + current_error, 1e-300)
    weights = share * errors / sizes * equations.electrolyte.kT_pN_nm / better.force_scale_pN
    electric, drag, dielectric = weights[:, 3 - equations.domain.dimension :]

    equations.catch_up(slopes=True)
    forms, s, domain = equations.forms, equations.model.symbols, equations.domain
    with moving(systems, -drag, _RTOL if drag.any() and not at_rest else None) as wake:
        forms[s.dual_velocity].x.array[:] = wake.x.array
    symbols = [*(ion.dual for ion in s.ions), s.dual_potential, s.dual_velocity]
    duals = dict(zip((*equations.pnp, VELOCITY), (forms[each] for each in symbols), strict=True))
    per_flux = (1 - share) * PA_PER_CHARGE_PER_NS / better.current_scale_pA * (not at_rest)
    across = per_flux * equations.unknowns.valence * _across_the_pore(equations)
    for name, values in zip(equations.pnp, (*across, 0.0), strict=True):
        duals[name].x.array[:] = values

    def load(name: str) -> np.ndarray:
        """The adjoint equation of a field: every term tested with its dual, and the goal."""
        rows = equations.ions if name == VELOCITY else duals
        bound = [forms.bind(*k) for row in rows for k in forms.of_row(row, name, dual=True)]
        for goal, charged, e in goals * (window is not None):
            charge = equations.meshes.per_cell(False, equations.charges.density * charged)
            given = {"fixed_charge": charge, "window": window, "direction": equations.constant(e)}
            bound += [forms.bind(*k, **given) for k in forms.of_terms([goal], name)]
        return -assemble(*bound)

    goals = [
        (integrals.maxwell_stress, domain.is_water, dielectric),
        (integrals.electric_force, domain.in_molecule, electric - dielectric),
    ]
    # The diagonal blocks are nearly symmetric, so they stand in for their transposes.
    blocks = [systems.poisson] if at_rest else [systems.poisson, *systems.nernst_planck]
    for system in blocks:
        system.linearise(assemble=False)
    for system in blocks if at_rest else [*blocks, systems.poisson, systems.stokes]:
        name = system.names[0]
        duals[name].x.array[:] += system.solve({name: load(name)}, _RTOL)[name]
    return {name: equations.meshes.cellwise(dual) for name, dual in duals.items()}


def _across_the_pore(equations: Equations) -> np.ndarray:
    """For each ion, from 0 on the top to 1 on the bottom."""
    ramp = equations.meshes.below(equations.space("ion")).x.array
    pairs = zip(equations.ion_values, equations.chemical_drops, strict=True)
    return np.array([g / drop if abs(drop) > 1e-3 else ramp for g, drop in pairs])

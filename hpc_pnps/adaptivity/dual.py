"""The adjoint solution: how much a local error in each equation moves the forces and current."""

from __future__ import annotations

from itertools import product

import numpy as np
from dolfinx import fem

from hpc_pnps.case.layout import Boundary
from hpc_pnps.physics.equations import POTENTIAL, VELOCITY, Equations, Fields
from hpc_pnps.physics.observables import Observables
from hpc_pnps.physics.scales import PA_PER_CHARGE_PER_NS
from hpc_pnps.solvers import convergence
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
    weights = (
        share * errors / sizes * equations.conditions.electrolyte.kT_pN_nm / better.force_scale_pN
    )
    electric, drag, dielectric = weights[:, 3 - equations.domain.dimension :]

    duals = {name: fem.Function(equations.fields[name].function_space) for name in equations.pnp}
    duals[VELOCITY] = flow = moving_molecule(systems, -drag, at_rest)
    for name in equations.fields:
        equations.catch_up(name)
    for name, species in equations.species.items():
        per_flux = (1 - share) * species.valence * PA_PER_CHARGE_PER_NS / better.current_scale_pA
        duals[name].x.array[:] = 0.0 if at_rest else per_flux * _across_the_pore(equations, name)

    # The adjoint equation of each field: every term tested with its dual, and the goal.
    shared = {"dual_potential": duals[POTENTIAL], "dual_velocity": flow}
    terms = ["ion_charge@", "ion_transport@", "ion_push@"]
    adjoint: dict[str, list[fem.Form]] = {name: [] for name in equations.ions}
    adjoint[POTENTIAL] = [equations.bind("electric_field@/potential", **shared)]
    if window is not None:
        shared |= {"profile": window, "direction": equations.constant(dielectric)}
        terms.append("ion_pull")
        domain = equations.domain
        density = equations.charge_densities[domain.material] * domain.in_molecule
        adjoint[POTENTIAL] += [
            equations.bind("maxwell_stress/potential", **shared),
            equations.bind(
                "electric_force/potential",
                fixed_charge=equations.meshes.per_cell(False, density),
                direction=equations.constant(electric - dielectric),
            ),
        ]
    for ion, term in product(equations.ions, terms):
        for name, field in ((POTENTIAL, POTENTIAL), (ion, "ion")):
            form = equations.bind(f"{term}/{field}", ion, dual_ion=duals[ion], **shared)
            adjoint[name].append(form)
    # The diagonal blocks are nearly symmetric, so they stand in for their transposes.
    blocks = [systems.poisson] if at_rest else [systems.poisson, *systems.nernst_planck]
    for system in blocks:
        system.linearise(assemble=False)
    for system in blocks if at_rest else [*blocks, systems.poisson]:
        (name,) = system.names
        load = {name: -equations.assemble(*adjoint[name]).array}
        duals[name].x.array[:] += system.solve(load, _RTOL)[name]
    if not at_rest:
        carried = [
            equations.bind("ion_transport@/velocity", ion, dual_ion=duals[ion])
            for ion in equations.ions
        ]
        load = {VELOCITY: -equations.assemble(*carried).array}
        flow.x.array[:] += systems.stokes.solve(load, _RTOL)[VELOCITY]
    return {name: equations.meshes.cellwise(dual) for name, dual in duals.items()}


def moving_molecule(
    systems: Systems, velocity: np.ndarray, at_rest: bool = False, rtol: float = _RTOL
) -> fem.Function:
    """The Stokes equations are their own adjoint."""
    equations = systems.equations
    state, field = convergence.snapshot(equations), equations.fields[VELOCITY]
    equations.reset()
    equations.set_drive(0.0)
    surface = equations.meshes.nodes_on(field.function_space, Boundary.MOLECULE)
    field.x.array.reshape(-1, len(velocity))[surface] = velocity
    if velocity.any() and not at_rest:
        field.x.array[:] += systems.stokes.step(rtol)[VELOCITY]
    flow = field.copy()
    convergence.restore(equations, state)
    equations.set_drive(1.0)
    return flow


def _across_the_pore(equations: Equations, ion: str) -> np.ndarray:
    """From 0 on the top to 1 on the bottom."""
    drop = equations.chemical_drop(ion)
    if abs(drop) > 1e-3:
        return np.asarray(equations.fields[ion].x.array / drop)
    return equations.below(equations.space("ion"))

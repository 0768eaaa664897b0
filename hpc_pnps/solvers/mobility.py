"""The molecule's mobility, from Stokes solves in which it moves through still water."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from hpc_pnps._collective import total
from hpc_pnps._timing import phase
from hpc_pnps.case.layout import Boundary
from hpc_pnps.physics import scales
from hpc_pnps.physics.equations import Equations
from hpc_pnps.physics.spaces import owned
from hpc_pnps.physics.symbols import FLOW, VELOCITY
from hpc_pnps.solvers.systems import Systems

# Rigid motions: 0 to 2 along x, y and z; 3 to 5 about them. A mirror at y = 0 parts them.
_EVEN, _ODD = (0, 2, 4), (1, 3, 5)


@dataclass(frozen=True)
class Mobility:
    """Velocity over force for a sphere that is free to rotate, in units of 1 / 6πηa."""

    tensor: np.ndarray  # (3, 3) in (r, θ, z); in 2D only the axial entry is a number
    flows: list[np.ndarray]  # the cell-wise velocity of each translation

    def error_against(self, exact: Mobility) -> float:
        return float(np.nanmax(np.abs(np.diag(self.tensor) / np.diag(exact.tensor) - 1)))


def mobility(systems: Systems) -> Mobility:
    """Leaves the fields as they were."""
    equations, domain = systems.equations, systems.equations.domain
    assert domain.layout.molecule is not None
    tensor = np.full((3, 3), np.nan)
    with phase("Stokes"):
        if domain.dimension == 2:
            flows = _solve(systems, (2,), tensor)
        elif not domain.half:
            flows = _solve(systems, _EVEN + _ODD, tensor)
        else:
            flows = _solve(systems, _EVEN, tensor)
            if domain.layout.molecule.r_nm == 0:
                tensor[1, 1] = tensor[0, 0]
            else:
                conditions = replace(equations.conditions, odd_flow=True)
                odd = Equations(equations.meshes, equations.elements, conditions)
                odd.load(equations.export())  # the viscosity follows the ions
                with systems.workspace.nested() as workspace:
                    flows += _solve(Systems(workspace, odd, systems.permeability), _ODD, tensor)
    return Mobility(tensor, flows)


@contextmanager
def moving(systems: Systems, speed: np.ndarray, rtol: float | None) -> Iterator[fem.Function]:
    """Within this, the flow is that round the molecule as its surface moves so through still
    water. Without `rtol` it is left unsolved."""
    equations = systems.equations
    velocity, pressure = (equations.fields[name] for name in FLOW)
    surface = equations.meshes.nodes_on(velocity.function_space, Boundary.MOLECULE)
    with equations.undriven():
        velocity.x.array[:] = pressure.x.array[:] = 0.0
        velocity.x.array.reshape(-1, equations.domain.dimension)[surface] = speed
        for name, change in systems.stokes_within(3 * rtol**0.5).step(rtol).items() if rtol else ():
            equations.fields[name].x.array[:] += change
        yield velocity


def _solve(systems: Systems, motions: tuple[int, ...], tensor: np.ndarray) -> list[np.ndarray]:
    """Fill in the entries of the tensor that these motions give."""
    equations, meshes = systems.equations, systems.equations.meshes
    domain, velocity = equations.domain, equations.fields[VELOCITY]
    sphere = domain.layout.molecule
    assert sphere is not None
    surface = meshes.nodes_on(velocity.function_space, Boundary.MOLECULE)
    arms = meshes.node_positions(velocity.function_space)[surface] - [sphere.r_nm, 0, sphere.z_nm]
    solutions, reactions, flows = [], [], []
    for motion in motions:
        axis = np.eye(3)[motion % 3]
        rigid = np.cross(axis, arms) if motion > 2 else axis[3 - domain.dimension :]
        with moving(systems, rigid, 1e-5):
            parts = {name: owned(equations.fields[name]) for name in FLOW}
            solutions.append(np.concatenate([*parts.values()]))
            reactions.append(np.concatenate([equations.residual(n)[: len(parts[n])] for n in FLOW]))
            flows += [meshes.cellwise(velocity)] * (motion < 3)
    # Tested with the solutions themselves, the resistance is exact to second order.
    resistance = domain.copies * np.array(
        [[total(domain.comm, solution * r) for r in reactions] for solution in solutions]
    )
    stokes = 6 * math.pi * scales.viscosity(equations.electrolyte) * sphere.radius_nm
    inverse = stokes * np.linalg.inv((resistance + resistance.T) / 2)
    slots = [slot for slot, motion in enumerate(motions) if motion < 3]
    axes = [motions[slot] for slot in slots]
    tensor[np.ix_(axes, axes)] = inverse[np.ix_(slots, slots)]
    return flows

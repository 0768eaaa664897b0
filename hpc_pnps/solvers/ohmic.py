"""The part of the PNP preconditioner that a changing bias needs.

Over distances that ions cannot diffuse in the time 1/s, they do not screen the potential, and the
water is an Ohmic conductor. There the soft modes change φ and leave the concentrations as they are,
so that each g changes by z δφ. A sweep over single fields misses these modes, and its iterations
grow with the box. So they get a correction of their own, in that subspace.

The operator there is -∇·(ε + σ/s)∇, with σ the conductivity. Its equation is Poisson's plus z/s
times each ion's, which is the conservation of the total current.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from hpc_pnps.physics import terms
from hpc_pnps.physics.equations import Equations
from hpc_pnps.physics.kernels import Kernel
from hpc_pnps.physics.spaces import owned, owned_size
from hpc_pnps.physics.symbols import POTENTIAL
from hpc_pnps.solvers.additive import AdditiveCycle, Hierarchy
from hpc_pnps.solvers.workspace import Workspace


class OhmicCorrection:
    """One cycle for the total current's equation. Collective. Arrays hold a rank's own entries."""

    def __init__(self, workspace: Workspace, equations: Equations) -> None:
        space, ions = equations.space("potential"), equations.electrolyte.ions
        hierarchy = Hierarchy(workspace, equations.meshes, space, equations.fixed[POTENTIAL])
        self._equations, self._cycle = equations, AdditiveCycle(hierarchy)
        self._valences = {n: ion.valence for n, ion in zip(equations.ions, ions, strict=True)}
        self._load, self._change = fem.Function(space), fem.Function(space)
        self._b, self._x = (
            workspace.own(PETSc.Vec().createMPI((owned_size(space), None), comm=workspace.comm))
            for _ in range(2)
        )
        self._wet = equations.meshes.nodes_among(equations.space("ion"), space)
        self.rate_per_ns = 0.0

    def set_up(self) -> None:
        """Prepare for the equations' present fields and rate. At a rate of 0 it is not needed."""
        equations, fields = self._equations, self._equations.model.fields
        self.rate_per_ns = equations.rate_per_ns
        if not self.rate_per_ns:
            return
        factors = {name: z**2 / self.rate_per_ns for name, z in self._valences.items()}
        parts = np.array([fields[name].energy_weights(equations) for name in (POTENTIAL, *factors)])
        weights = np.array([1.0, *factors.values()]) @ parts
        both = equations.meshes.per_cell(False, weights)
        stiffness = Kernel((terms.electric_field,), POTENTIAL)
        self._cycle.set_up([equations.bind(stiffness, permittivity=both)])

    def apply(self, residuals: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the change of each field, given the residual of each."""
        equations, load, change = self._equations, self._load.x, self._change.x
        load.array[:] = 0.0
        owned(self._load)[:] = residuals[POTENTIAL]
        for name, valence in self._valences.items():
            nodes = self._wet[: len(residuals[name])]
            load.array[nodes] += valence / self.rate_per_ns * residuals[name]
        load.scatter_reverse(la.InsertMode.add)
        load.array[equations.fixed[POTENTIAL]] = 0.0
        self._b.setArray(owned(self._load))
        self._cycle.apply(self._b, self._x)
        owned(self._change)[:] = self._x.array_r
        change.array[equations.fixed[POTENTIAL]] = 0.0
        change.scatter_forward()
        found = {POTENTIAL: owned(self._change).copy()}
        for name, valence in self._valences.items():
            values = valence * equations.in_water(change.array)
            values[equations.fixed[name]] = 0.0
            found[name] = values[: len(residuals[name])]
        return found

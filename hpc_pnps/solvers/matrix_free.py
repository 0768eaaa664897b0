"""The block systems of the error estimate, solved without assembling their matrices.

A cubic matrix has six times the entries of the quadratic one, and the estimate would use it only
a few dozen times. Instead, each product is a pass over the cells, at the present fields.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from hpc_pnps.assembly.integrals import Integral
from hpc_pnps.physics import integrals
from hpc_pnps.physics.binding import assemble
from hpc_pnps.physics.equations import Equations
from hpc_pnps.physics.spaces import OPEN, owned
from hpc_pnps.physics.symbols import POTENTIAL, PRESSURE, VELOCITY
from hpc_pnps.solvers import presets
from hpc_pnps.solvers.additive import AdditiveCycle, Diagonal, Hierarchy
from hpc_pnps.solvers.blocks import LinearSystem
from hpc_pnps.solvers.krylov import LinearSolver
from hpc_pnps.solvers.ohmic import OhmicCorrection
from hpc_pnps.solvers.systems import Systems
from hpc_pnps.solvers.workspace import Workspace

_MASS_WEIGHT = 0.5  # of a Jacobi step with the pressure's mass matrix


class MatrixFreeSystems(Systems):
    """Systems that assemble no Jacobian, for the default discretisation of degree 3 or more."""

    IS_MATRIX_FREE = True

    def __init__(
        self, workspace: Workspace, equations: Equations, permeability: fem.Function | None = None
    ) -> None:
        super().__init__(workspace, equations, permeability)
        self._hierarchies: dict[str, Hierarchy] = {}
        self._inverses: dict[str, _BlockInverse] = {}

    @cached_property
    def poisson(self) -> LinearSystem:
        return self._swept("poisson_", [POTENTIAL])

    @cached_property
    def nernst_planck(self) -> list[LinearSystem]:
        return [self._swept("ion_", [name]) for name in self.equations.ions]

    @cached_property
    def stokes(self) -> LinearSystem:
        return self._swept("stokes_", [PRESSURE, VELOCITY])

    def _of_group(self, group: str) -> LinearSystem:
        return self._swept(f"{group}_", self.equations.model.groups[group], self._ohmic(group))

    def _swept(
        self, prefix: str, names: Sequence[str], ohmic: OhmicCorrection | None = None
    ) -> LinearSystem:
        inverses = {name: self._inverse(name) for name in names}
        return _SweptSystem(self.workspace, self.equations, prefix, inverses, ohmic)

    def _inverse(self, name: str) -> _BlockInverse:
        """Return a field's preconditioner. The systems share it, and the ions share a hierarchy."""
        equations, meshes = self.equations, self.equations.meshes
        kind, space = equations.model.fields[name].kind, equations.fields[name].function_space
        if kind not in self._hierarchies:
            fixed = meshes.nodes_on(space, *OPEN) if name == PRESSURE else equations.fixed[name]
            self._hierarchies[kind] = Hierarchy(self.workspace, meshes, space, fixed)
        if name not in self._inverses:
            self._inverses[name] = (
                _SchurInverse(equations, self._hierarchies[kind], self._permeability())
                if name == PRESSURE
                else _BlockInverse(equations, name, self._hierarchies[kind])
            )
        return self._inverses[name]


def _roughly(equations: Equations, forms: Sequence[Integral]) -> list[Integral]:
    return [form.roughly() if equations.meshes.allows_single_precision else form for form in forms]


class _BlockInverse:
    """One cycle for a field's diagonal block of the Jacobian."""

    def __init__(self, equations: Equations, name: str, hierarchy: Hierarchy) -> None:
        self._equations, self._name, self._cycle = equations, name, AdditiveCycle(hierarchy)
        self._b, self._x = (
            hierarchy.workspace.own(hierarchy.prolongations[0].createVecLeft()) for _ in range(2)
        )

    def set_up(self, renew: bool) -> None:
        equations, name = self._equations, self._name
        if self._cycle.matrix is None or (renew and not equations.is_constant(name, name)):
            self._cycle.set_up(_roughly(equations, equations.jacobian(name, name)))

    def apply(self, load: np.ndarray) -> np.ndarray:
        self._b.setArray(load)
        self._cycle.apply(self._b, self._x)
        return np.array(self._x.array_r)


class _SchurInverse(_BlockInverse):
    """The approximate inverse of `systems.SchurInverse`, without its matrices."""

    def __init__(
        self, equations: Equations, hierarchy: Hierarchy, permeability: fem.Function
    ) -> None:
        super().__init__(equations, PRESSURE, hierarchy)
        equations.catch_up()
        darcy = equations.bind(integrals.pressure_darcy, permeability=permeability)
        self._cycle.set_up(_roughly(equations, [darcy]))
        mass = equations.bind(integrals.pressure_mass)
        self.mass = Diagonal.of([mass], equations.fixed[PRESSURE]).values
        self._outlets = hierarchy.fixed[0][hierarchy.fixed[0] < len(self.mass)]

    def set_up(self, renew: bool) -> None:
        """Do nothing: this preconditioner is set up once, and never renewed."""

    def apply(self, load: np.ndarray) -> np.ndarray:
        darcy = super().apply(load)
        darcy[self._outlets] = 0.0
        return np.asarray(-darcy - _MASS_WEIGHT * load / self.mass)


class _SweptSystem(LinearSystem):
    """GMRES, preconditioned on the left by a block Gauss-Seidel sweep over the fields.

    Each field's equation is applied to the vector less what the earlier fields have already taken
    off it. So the product and the sweep together pass over each equation only once.

    Under a changing bias, the fields' steps and the `OhmicCorrection` are summed instead. An
    additive cycle overshoots on a mass term, and a sweep would multiply those excesses.
    """

    def __init__(
        self,
        workspace: Workspace,
        equations: Equations,
        prefix: str,
        inverses: Mapping[str, _BlockInverse],
        ohmic: OhmicCorrection | None,
    ) -> None:
        solver = LinearSolver(workspace, prefix, presets.MATRIX_FREE)
        super().__init__(workspace, equations, list(inverses), solver)
        self._inverses, self._ohmic, fixed = inverses, ohmic, equations.fixed
        self._changes = {name: equations.change_of(name) for name in inverses}
        self._own_fixed = {n: fixed[n][fixed[n] < len(owned(f))] for n, f in self._changes.items()}
        self._rows = {n: _roughly(equations, equations.linearised(n, self.names)) for n in inverses}
        self._units: dict[str, np.ndarray | float] = dict.fromkeys(inverses, 1.0)
        if isinstance(schur := inverses.get(PRESSURE), _SchurInverse):
            # GMRES measures a pressure by the speed that it drives across one cell.
            viscosity = float(equations.forms[equations.model.symbols.viscosity].value)
            self._units[PRESSURE] = 0.5 * np.cbrt(viscosity * schur.mass) / viscosity

    def linearise(self, assemble: bool = True) -> None:
        self._responses = []
        for inverse in self._inverses.values():
            inverse.set_up(assemble)
        if self._ohmic and assemble:
            self._ohmic.set_up()
        if self.matrix is None:
            sizes = [self.b.getSizes()] * 2
            matrix = PETSc.Mat().createPython(sizes, self, self._workspace.comm)
            self.matrix = self._workspace.own(matrix)
            self.matrix.assemble()

    def mult(self, _mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with x.getBuffer(readonly=True) as given, y as result:
            self._sweep(given, None, result)

    def _solve(self, rtol: float) -> None:
        with self.b as load:
            self._sweep(np.zeros(len(load)), load, load)
        self.solver.set_matrix(self.matrix)
        self.solver.solve(self.b, self.x, rtol)
        self.solver.ksp.reset()  # its vectors would be most of the estimate's memory
        with self.x as found:
            for name, part in self.parts.items():
                found[part] /= self._units[name]

    def _sweep(self, given: np.ndarray, load: np.ndarray | None, result: np.ndarray) -> None:
        """Set `result` to the preconditioner times (the Jacobian times `given`, plus `load`)."""
        for name, part in self.parts.items():
            np.divide(given[part], self._units[name], out=owned(self._changes[name]))
            self._changes[name].x.scatter_forward()
        if self._ohmic and self._ohmic.rate_per_ns:
            residuals = {name: self._residual(name, load) for name in self.names}
            for name, step in self._ohmic.apply(residuals).items():
                result[self.parts[name]] = step + self._step(name, residuals[name])
            return
        for name, part in self.parts.items():
            step = self._step(name, self._residual(name, load))
            np.multiply(step, self._units[name], out=result[part])
            if name != self.names[-1]:
                owned(self._changes[name])[:] -= step
                self._changes[name].x.scatter_forward()

    def _residual(self, name: str, load: np.ndarray | None) -> np.ndarray:
        """Return a field's row of the Jacobian times the changes, plus its part of `load`."""
        part = self.parts[name]
        residual = assemble(*self._rows[name])[: part.stop - part.start]
        if load is not None:
            residual += load[part]
        residual[self._own_fixed[name]] = 0.0
        return residual

    def _step(self, name: str, residual: np.ndarray) -> np.ndarray:
        step = self._inverses[name].apply(residual)
        step[self._own_fixed[name]] = 0.0
        return step

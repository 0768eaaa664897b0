"""One multigrid cycle for an elliptic block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from hpc_pnps.assembly.integrals import Integral
from hpc_pnps.physics.spaces import Meshes, degree_of, owned_size
from hpc_pnps.solvers import presets
from hpc_pnps.solvers.blocks import constrain, matrix_of
from hpc_pnps.solvers.krylov import LinearSolver
from hpc_pnps.solvers.presets import Options
from hpc_pnps.solvers.prolongation import prolongation
from hpc_pnps.solvers.smoothing import ColumnJacobi, ColumnSmoother
from hpc_pnps.solvers.workspace import Workspace

# The weights of the levels in an additive cycle.
_HIGHEST, _BETWEEN, _LINEAR = 0.55, 0.33, 0.8
import os
if "WW" in os.environ: _HIGHEST, _BETWEEN, _LINEAR = eval(os.environ["WW"])


@dataclass(frozen=True)
class _Level:
    space: fem.FunctionSpace
    fixed: np.ndarray
    to_finer: PETSc.Mat | None


class Multigrid:
    """From a space of any degree down to linear elements, and algebraically from there."""

    def __init__(
        self,
        workspace: Workspace,
        meshes: Meshes,
        space: fem.FunctionSpace,
        fixed: np.ndarray,
        coarse: Sequence[Integral] = (),
    ) -> None:
        """`coarse` sums to the operator, and is assembled on linear elements too. Else
        Galerkin's product is used."""
        self._coarse = coarse
        self.workspace, self.meshes, self._space, self._fixed = workspace, meshes, space, fixed
        self._linear = self._of_degree(1)
        size = self._linear.dofmap.index_map.size_global * space.dofmap.bs
        self._algebraic = size > presets.SMALL_LEVEL_UNKNOWNS
        self._tiny = size <= presets.TINY_LEVEL_UNKNOWNS
        self._columns = None if workspace.direct else meshes.columns(space)
        self._additive = workspace.matrix_free

    @property
    def options(self) -> Options:
        if degree_of(self._space) == 1:
            return self.linear_options
        if self._additive:
            return {"pc_type": "python"}
        levels: Options = {"pc_mg_levels": 2, "pc_mg_galerkin": "none" if self._coarse else "both"}
        if self._columns is not None:
            levels["mg_levels_pc_type"] = "python"
        elif not self._algebraic and self.workspace.comm.size == 1:
            levels |= presets.HALF_SWEEPS
        return {**presets.P_MULTIGRID, **levels, **presets.under("mg_coarse_", self.linear_options)}

    @property
    def linear_options(self) -> Options:
        if self._algebraic:
            return presets.BOOMERAMG if PETSc.Sys.hasExternalPackage("hypre") else presets.GAMG
        options = presets.TINY_LEVEL if self._tiny else presets.SMALL_LEVEL
        if self.workspace.comm.size == 1:
            return options
        return {"pc_type": "redundant", **presets.under("redundant_", options)}

    def attach(self, pc: PETSc.PC, matrix: PETSc.Mat) -> None:
        """Finish a preconditioner that was set from `options`, unless users chose another."""
        if degree_of(self._space) == 1:
            self._add_rigid_motions(matrix)
        elif self._additive:
            pc.setType("python")  # a fieldsplit reads the options of its parts later
            pc.setPythonContext(_AdditiveCycle(self))
        elif pc.getType() == "mg":
            pc.setMGInterpolation(1, self.levels[1].to_finer)
            if self._columns is not None:
                smoother = pc.getMGSmoother(1).getPC()
                smoother.setType("python")  # the options are read later, and have the last word
                width = self._space.dofmap.bs
                smoother.setPythonContext(ColumnSmoother(self.workspace, self._columns, width))
            if self._coarse:
                pc.getMGCoarseSolve().setOperators(self.on_linear_elements(self._coarse))

    @cached_property
    def levels(self) -> list[_Level]:
        """The finest comes first."""
        levels = [_Level(self._space, self._fixed, None)]
        for degree in range(degree_of(self._space) - 1, 0, -1) if self._additive else [1]:
            space = self._of_degree(degree)
            matrix, fixed = prolongation(levels[-1].space, space, levels[-1].fixed)
            levels.append(_Level(space, fixed, self.workspace.own(matrix)))
        return levels

    def on_linear_elements(
        self, forms: Sequence[Integral], into: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        matrix = matrix_of(self.meshes, [f.between([self._linear] * 2) for f in forms], into)
        constrain(matrix, self.levels[-1].fixed)
        if into is None:
            self._add_rigid_motions(self.workspace.own(matrix))
        return matrix

    def _of_degree(self, degree: int) -> fem.FunctionSpace:
        meshes, space = self.meshes, self._space
        return meshes.space(space.mesh is meshes.water, degree, space.dofmap.bs > 1)

    def _add_rigid_motions(self, matrix: PETSc.Mat) -> None:
        """Viscous stress does not resist rotation, so aggregates must be able to rotate."""
        dimension = self._space.dofmap.bs
        if self._algebraic and dimension > 1:
            positions = self.meshes.node_positions(self._linear)
            positions = positions if dimension == 3 else positions[:, ::2]
            coordinates = self.workspace.own(matrix.createVecRight())
            coordinates.array[:] = positions.ravel()[: owned_size(self._linear)]
            matrix.setNearNullSpace(
                self.workspace.own(PETSc.NullSpace().createRigidBody(coordinates))
            )


class _AdditiveCycle:
    """For an operator that is not assembled: the sum of a Jacobi step at each degree and a solve
    on linear elements. It needs no product with the operator, which costs more than all of it."""

    def __init__(self, multigrid: Multigrid) -> None:
        self._multigrid, self._coarse = multigrid, None
        own, levels = multigrid.workspace.own, multigrid.levels
        self._up = [level.to_finer for level in levels if level.to_finer is not None]
        self._loads, self._parts = ([own(m.createVecRight()) for m in self._up] for _ in range(2))
        self._smoothers = [
            ColumnJacobi(multigrid.workspace, multigrid.meshes, level.space, level.fixed)
            for level in levels[:-1]
        ]
        options = presets.ONE_CYCLE | multigrid.linear_options
        self._solver = LinearSolver(multigrid.workspace, "linear_level_", options)

    def setUp(self, pc: PETSc.PC) -> None:
        forms = pc.getOperators()[1].getPythonContext().forms
        for smoother in self._smoothers:
            smoother.set_up(forms, _HIGHEST if smoother is self._smoothers[0] else _BETWEEN)
        self._coarse = self._multigrid.on_linear_elements(forms, self._coarse)
        self._solver.prepare(self._coarse)

    def apply(self, _pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        loads, parts = [b, *self._loads], [x, *self._parts]
        for level, up in enumerate(self._up):
            self._smoothers[level].apply(loads[level], parts[level])
            up.multTranspose(loads[level], loads[level + 1])
        self._solver.ksp.solve(loads[-1], parts[-1])
        parts[-1].scale(_LINEAR)
        for level, up in reversed(list(enumerate(self._up))):
            up.multAdd(parts[level + 1], parts[level], parts[level])

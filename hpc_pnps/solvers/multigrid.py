"""One multigrid cycle for an elliptic block."""

from __future__ import annotations

from functools import cached_property

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from hpc_pnps.physics.spaces import Meshes, degree_of, owned_size
from hpc_pnps.solvers import presets
from hpc_pnps.solvers.blocks import assemble_into
from hpc_pnps.solvers.presets import Options
from hpc_pnps.solvers.workspace import Workspace


class Multigrid:
    """From a space of any degree down to linear elements, and algebraically from there."""

    def __init__(
        self,
        workspace: Workspace,
        meshes: Meshes,
        space: fem.FunctionSpace,
        fixed: np.ndarray,
        coarse: fem.Form | None = None,
    ) -> None:
        """`coarse` is the operator on linear elements. Without it, Galerkin's product is used."""
        self._coarse = coarse
        self._workspace, self._meshes, self._space, self._fixed = workspace, meshes, space, fixed
        self._linear = meshes.space(space.mesh is meshes.water, 1, space.dofmap.bs > 1)
        size = self._linear.dofmap.index_map.size_global * space.dofmap.bs
        self._algebraic = size > presets.SMALL_LEVEL_UNKNOWNS
        self._tiny = size <= presets.TINY_LEVEL_UNKNOWNS
        self._prolongation: PETSc.Mat | None = None

    @property
    def options(self) -> Options:
        if self._algebraic:
            lowest = presets.BOOMERAMG if PETSc.Sys.hasExternalPackage("hypre") else presets.GAMG
        else:
            lowest = presets.TINY_LEVEL if self._tiny else presets.SMALL_LEVEL
            if self._workspace.comm.size > 1:
                lowest = {"pc_type": "redundant", **presets.under("redundant_", lowest)}
        if degree_of(self._space) == 1:
            return lowest
        levels: Options = {"pc_mg_levels": 2, "pc_mg_galerkin": "none" if self._coarse else "both"}
        if not self._algebraic and self._workspace.comm.size == 1:
            levels |= presets.HALF_SWEEPS
        return {**presets.P_MULTIGRID, **levels, **presets.under("mg_coarse_", lowest)}

    def attach(self, pc: PETSc.PC, matrix: PETSc.Mat) -> None:
        """Finish a preconditioner that was set from `options`, unless users chose another."""
        if degree_of(self._space) == 1:
            self._add_rigid_motions(matrix)
        elif pc.getType() == "mg":
            if self._prolongation is None:
                self._prolongation = self._workspace.own(self._make_prolongation())
            pc.setMGInterpolation(1, self._prolongation)
            if self._coarse is not None:
                coarse = self._workspace.own(dolfinx.fem.petsc.create_matrix(self._coarse))
                assemble_into(coarse, [self._coarse], np.flatnonzero(self._fixed_on_linear))
                self._add_rigid_motions(coarse)
                pc.getMGCoarseSolve().setOperators(coarse)

    @cached_property
    def _fixed_on_linear(self) -> np.ndarray:
        fine, coarse = fem.Function(self._space), fem.Function(self._linear)
        fine.x.array[self._fixed] = 1
        self._meshes.assign(coarse, self._meshes.cellwise(fine))
        return np.asarray(coarse.x.array > 0.5)

    def _make_prolongation(self) -> PETSc.Mat:
        """Interpolation that keeps fixed and free entries apart on both levels."""
        full = dolfinx.fem.petsc.interpolation_matrix(self._linear, self._space)
        full.assemble()
        coarse_fixed = self._fixed_on_linear
        starts, columns, weights = full.getValuesCSR()
        sizes, block_size = full.getSizes(), self._space.dofmap.bs
        full.destroy()

        index_map = self._linear.dofmap.index_map
        known = index_map.local_to_global(np.arange(len(coarse_fixed) // block_size, dtype="i4"))
        known = (known[:, None] * block_size + np.arange(block_size)).ravel()
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        column_fixed = np.isin(columns, known[coarse_fixed])
        keep = (np.abs(weights) > 1e-12) & (column_fixed == np.isin(rows, self._fixed))
        starts = np.cumsum([0, *np.bincount(rows[keep], minlength=len(starts) - 1)])
        return PETSc.Mat().createAIJ(
            sizes,
            bsize=block_size,
            csr=(starts.astype(PETSc.IntType), columns[keep], weights[keep]),
            comm=self._workspace.comm,
        )

    def _add_rigid_motions(self, matrix: PETSc.Mat) -> None:
        """Viscous stress does not resist rotation, so aggregates must be able to rotate."""
        dimension = self._space.dofmap.bs
        if self._algebraic and dimension > 1:
            positions = self._meshes.node_positions(self._linear)
            positions = positions if dimension == 3 else positions[:, ::2]
            coordinates = self._workspace.own(matrix.createVecRight())
            coordinates.array[:] = positions.ravel()[: owned_size(self._linear)]
            matrix.setNearNullSpace(
                self._workspace.own(PETSc.NullSpace().createRigidBody(coordinates))
            )

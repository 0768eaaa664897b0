"""One multigrid cycle for an elliptic block."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from hpc_pnps.assembly.integrals import Integral
from hpc_pnps.assembly.interface import global_numbers
from hpc_pnps.geometry.cells import lagrange, shape_functions
from hpc_pnps.physics.spaces import Meshes, degree_of, owned_size
from hpc_pnps.solvers import presets
from hpc_pnps.solvers.blocks import constrain, matrix_of
from hpc_pnps.solvers.presets import Options
from hpc_pnps.solvers.smoothing import ColumnSmoother
from hpc_pnps.solvers.workspace import Workspace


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
        self._workspace, self._meshes, self._space, self._fixed = workspace, meshes, space, fixed
        self._linear = meshes.space(space.mesh is meshes.water, 1, space.dofmap.bs > 1)
        size = self._linear.dofmap.index_map.size_global * space.dofmap.bs
        self._algebraic = size > presets.SMALL_LEVEL_UNKNOWNS
        self._tiny = size <= presets.TINY_LEVEL_UNKNOWNS
        self._prolongation: PETSc.Mat | None = None
        self._columns = None if workspace.direct else meshes.columns(space)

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
        if self._columns is not None:
            levels["mg_levels_pc_type"] = "python"
        elif not self._algebraic and self._workspace.comm.size == 1:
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
            if self._columns is not None:
                smoother = pc.getMGSmoother(1).getPC()
                smoother.setType("python")  # the options are read later, and have the last word
                width = self._space.dofmap.bs
                smoother.setPythonContext(ColumnSmoother(self._workspace, self._columns, width))
            if self._coarse:
                forms = [form.between([self._linear] * 2) for form in self._coarse]
                coarse = self._workspace.own(matrix_of(self._meshes, forms))
                constrain(coarse, np.flatnonzero(self._fixed_on_linear))
                self._add_rigid_motions(coarse)
                pc.getMGCoarseSolve().setOperators(coarse)

    @cached_property
    def _fixed_on_linear(self) -> np.ndarray:
        fixed, width = fem.Function(self._space).x.array.copy(), self._space.dofmap.bs
        fixed[self._fixed] = 1
        vertices = self._meshes.nodes_among(self._linear, self._space)
        return np.asarray(fixed.reshape(-1, width)[vertices].ravel() > 0)

    def _make_prolongation(self) -> PETSc.Mat:
        """Interpolation that keeps fixed and free entries apart on both levels."""
        fine, coarse, width = self._space.dofmap, self._linear.dofmap, self._space.dofmap.bs
        own, dimension = fine.index_map.size_local, self._meshes.domain.dimension
        slot = np.empty(own + fine.index_map.num_ghosts, np.int64)
        slot[fine.list.ravel()] = np.arange(fine.list.size)
        cell, node = np.divmod(slot[:own], fine.list.shape[1])  # one for each node
        points = np.asarray(lagrange(dimension, degree_of(self._space)).points)
        table = shape_functions(dimension, 1, points)
        row, corner = np.nonzero((table > 1e-12)[node])
        vertex, weights = coarse.list[cell[row], corner], table[node[row], corner].repeat(width)
        numbers = global_numbers(coarse.index_map)
        rows, local, columns = (
            (width * nodes[:, None] + np.arange(width)).ravel()
            for nodes in (row, vertex, numbers[vertex])
        )
        fixed = np.zeros(len(slot) * width, bool)
        fixed[self._fixed] = True
        (keep,) = np.nonzero(fixed[rows] == self._fixed_on_linear[local])
        keep = keep[np.argsort(rows[keep], kind="stable")]
        starts = np.append(0, np.cumsum(np.bincount(rows[keep], minlength=own * width)))
        return PETSc.Mat().createAIJ(
            ((own * width, None), (owned_size(self._linear), None)),
            bsize=width,
            csr=(starts.astype(PETSc.IntType), columns[keep].astype(PETSc.IntType), weights[keep]),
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

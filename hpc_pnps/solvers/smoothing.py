"""Smoothing for thin cells.

Across a thin cell the nodes are tied far more tightly than along it, so no single one can move.
Each column of them is solved as a block.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from petsc4py import PETSc

from hpc_pnps.solvers.workspace import Workspace

_DAMPING = 0.8  # the blocks move all at once


class ColumnSmoother:
    """A PETSc preconditioner: a damped solve of every column, then a sweep over the nodes."""

    def __init__(self, workspace: Workspace, columns: list[np.ndarray], width: int) -> None:
        """`columns` are those of `Meshes.columns`, and `width` the unknowns of a node."""
        self._workspace = workspace
        self._blocks = [
            (width * nodes[..., None] + np.arange(width)).reshape(len(nodes), -1)
            for nodes in columns
        ]
        self._inverse: PETSc.Mat | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        self._matrix = matrix = pc.getOperators()[1]
        with self._workspace.nested() as workspace:
            source, places = matrix, self._blocks
            if workspace.comm.size > 1:  # a column can reach into other ranks
                rows = np.sort(_joined(self._blocks))
                wanted = workspace.own(PETSc.IS().createGeneral(rows, PETSc.COMM_SELF))
                source = workspace.own(matrix.createSubMatrices(wanted)[0])
                places = [np.searchsorted(rows, blocks) for blocks in self._blocks]
            inverses = [
                np.linalg.inv([source.getValues(b, b) for b in blocks.astype(PETSc.IntType)])
                for blocks in places
            ]
        if self._inverse is None:
            self._inverse = self._workspace.own(PETSc.Mat().create(self._workspace.comm))
            self._inverse.setSizes(matrix.getSizes())
            self._inverse.setType("aij")
            self._inverse.setPreallocationCOO(
                _joined(blocks.repeat(blocks.shape[1]) for blocks in self._blocks),
                _joined(np.tile(blocks, blocks.shape[1]) for blocks in self._blocks),
            )
        self._inverse.setValuesCOO(_DAMPING * _joined(inverses, float))

    def apply(self, _pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        assert self._inverse is not None
        self._inverse.mult(b, x)
        self._matrix.SOR(b, x, sortype=PETSc.Mat.SORType.LOCAL_FORWARD_SWEEP)


def _joined(arrays: Iterable[np.ndarray], kind: type = PETSc.IntType) -> np.ndarray:
    return np.concatenate([np.empty(0, kind), *(a.ravel().astype(kind) for a in arrays)])

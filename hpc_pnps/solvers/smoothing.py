"""Smoothing for thin cells.

Across a thin cell the nodes are tied far more tightly than along it, so no single one can move.
Each column of them is solved as a block.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from petsc4py import PETSc

from hpc_pnps._collective import largest
from hpc_pnps.physics.columns import Columns
from hpc_pnps.solvers.workspace import Workspace

_DAMPING = 0.8  # the blocks move all at once


class ColumnSmoother:
    """A PETSc preconditioner: a damped solve of every column, then a sweep over the nodes."""

    def __init__(self, workspace: Workspace, columns: Columns, width: int) -> None:
        """`width` is the number of unknowns at a node."""
        self._workspace = workspace
        self._blocks = [
            (width * nodes[..., None] + np.arange(width)).reshape(len(nodes), -1)
            for nodes in columns.straight
        ]
        self._inverse: PETSc.Mat | None = None
        # A tube round a rim is cheap to factorise. The flow is pinned there, and does without.
        self._tubes: PETSc.PC | None = None
        if width == 1 and largest(workspace.comm, columns.tangled + 1):
            rows = PETSc.IS().createGeneral(_joined([columns.tangled]), PETSc.COMM_SELF)
            self._tubes = workspace.own(PETSc.PC().create(workspace.comm))
            self._tubes.setType("asm")
            self._tubes.setASMOverlap(0)
            self._tubes.setASMLocalSubdomains(1, [workspace.own(rows)])

    def setUp(self, pc: PETSc.PC) -> None:
        self._matrix = matrix = pc.getOperators()[1]
        with self._workspace.nested() as workspace:
            source, places = matrix, self._blocks
            if workspace.comm.size > 1:  # a column can reach into other ranks
                rows = np.sort(_joined(self._blocks))
                wanted = workspace.own(PETSc.IS().createGeneral(rows, PETSc.COMM_SELF))
                source = workspace.own(matrix.createSubMatrices(wanted)[0])
                places = [np.searchsorted(rows, blocks) for blocks in self._blocks]
            inverses = [np.linalg.inv(_submatrices(source, blocks)) for blocks in places]
        if self._tubes is not None:
            self._tubes.setOperators(matrix)
            self._tubes.setUp()
            self._tubes.getASMSubKSP()[0].getPC().setType("lu")
        if self._inverse is None:
            self._rest, self._change = map(self._workspace.own, matrix.createVecs())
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
        if self._tubes is not None:
            self._matrix.mult(x, self._rest)
            self._rest.aypx(-1.0, b)
            self._tubes.apply(self._rest, self._change)
            x.axpy(1.0, self._change)


def _submatrices(matrix: PETSc.Mat, unknowns: np.ndarray) -> np.ndarray:
    if matrix.getType() == "python":
        return np.asarray(matrix.getPythonContext().blocks(unknowns))
    return np.array([matrix.getValues(each, each) for each in unknowns.astype(PETSc.IntType)])


def _joined(arrays: Iterable[np.ndarray], kind: type = PETSc.IntType) -> np.ndarray:
    return np.concatenate([np.empty(0, kind), *(a.ravel().astype(kind) for a in arrays)])

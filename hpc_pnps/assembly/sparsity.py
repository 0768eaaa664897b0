"""Which nodes a matrix ties together, worked out once for each pair of elements."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from hpc_pnps._compilation import compiled, pointer


def loops() -> ctypes.CDLL:
    return compiled("assembly/lanes.h", "assembly/loops.c")


class Pattern:
    """The rows of this rank's cells in `mesh`, ghosts included. A vector's components share it."""

    def __init__(
        self, mesh: Any, spaces: list[fem.FunctionSpace], nodes: list[np.ndarray], lower: bool
    ) -> None:
        """`nodes` are those of the test and the trial space in each own cell. With `lower`, it is
        only that triangle."""
        self.lower = lower
        self.mesh, self._maps = mesh, [space.dofmap.index_map for space in spaces]
        tests, trials = (np.ascontiguousarray(each) for each in nodes)
        rows, columns = (m.size_local + m.num_ghosts for m in self._maps)
        room = 1 + trials.shape[1] * np.bincount(tests.ravel(), minlength=rows)
        self.starts = np.append(0, np.cumsum(room))
        self.columns = np.empty(self.starts[-1], np.int32)
        self.places = np.empty((*tests.shape, trials.shape[1]), np.uint16)
        scratch = np.empty(columns, np.int32), np.empty_like(trials), np.empty(rows, np.int64)
        arrays = tests, trials, self.starts, self.columns, self.places, *scratch
        loops().find_columns(rows, columns, *self.places.shape, lower, *map(pointer, arrays))
        self.columns = self.columns[: self.starts[-1]].copy()

    def matrix(
        self,
        fill: Callable[[np.ndarray], None],
        widths: list[int],
        old: PETSc.Mat | None,
        blocked: bool,
    ) -> PETSc.Mat:
        """A new one, or the `old` one, with the entries that `fill` adds up. `widths` are the
        unknowns at a row's and at a column's node. Collective."""
        entries = None if old is None else old.getAttr("entries")
        if entries is None:
            entries = np.zeros(len(self.columns) * math.prod(widths))
        else:
            entries[:] = 0
        fill(entries)
        if self.mesh.comm.size > 1 or widths[0] > 1:
            matrix = old or self._empty(widths, blocked)
            matrix.zeroEntries()
            self._add(entries, matrix)
        elif (matrix := old) is None:  # PETSc can use the arrays as they are
            width, (rows, columns) = widths[1], (m.size_local for m in self._maps)
            indices = self.columns
            if width > 1:
                indices = (width * indices[:, None] + np.arange(width, dtype=np.int32)).ravel()
            csr = (a.astype(PETSc.IntType, copy=False) for a in (width * self.starts, indices))
            matrix = PETSc.Mat().createAIJWithArrays(
                (rows, width * columns), (*csr, entries), widths, self.mesh.comm
            )
            matrix.setAttr("entries", entries)
        matrix.assemble()
        return matrix

    def _empty(self, widths: list[int], blocked: bool) -> PETSc.Mat:
        (rows, columns), lengths = self._maps, np.diff(self.starts)
        matrix = PETSc.Mat().create(self.mesh.comm)
        matrix.setSizes([(m.size_local * w, None) for m, w in zip(self._maps, widths, strict=True)])
        matrix.setBlockSizes(*widths)
        matrix.setType("baij" if blocked else "aij")
        # Bounds on each row's columns on its own rank and on others.
        counts = dolfinx.la.vector(rows, 2)
        table, own = counts.array.reshape(-1, 2), rows.size_local
        table[:] = lengths[:, None]
        ghosts = np.flatnonzero(self.columns[: self.starts[own]] >= columns.size_local)
        table[:own, 1] = np.bincount(np.searchsorted(self.starts, ghosts, "right") - 1, None, own)
        counts.scatter_reverse(dolfinx.la.InsertMode.add)
        here = columns.size_local
        most = np.minimum(table[:own], [here, columns.size_global - here])
        most = most if blocked else (most * widths[1]).repeat(widths[0], axis=0)
        matrix.setPreallocationNNZ(tuple(most.T.astype(PETSc.IntType)))
        # A rank without rows would not set this, and then wait for the others in vain.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        return matrix

    def _add(self, entries: np.ndarray, matrix: PETSc.Mat) -> None:
        rows, columns = (np.append(np.arange(*m.local_range), m.ghosts) for m in self._maps)
        if error := loops().add_rows(
            ctypes.CDLL(PETSc.__file__).MatSetValuesBlocked,  # petsc4py's goes block by block
            np.dtype(PETSc.IntType).itemsize,
            PETSc.InsertMode.ADD_VALUES,
            ctypes.c_void_p(matrix.handle),
            len(rows),
            math.prod(matrix.getBlockSizes()),
            *map(pointer, (rows, columns, self.starts, self.columns, entries)),
        ):
            raise PETSc.Error(error)

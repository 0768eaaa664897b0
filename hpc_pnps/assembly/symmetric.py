"""A symmetric matrix on one rank, in a half or a quarter of the memory that PETSc's takes.

Smoothing is bound by the speed of memory, and so is faster by as much.
"""

from __future__ import annotations

import ctypes
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from hpc_pnps._compilation import compiled, pointer
from hpc_pnps.assembly.integrals import Integral
from hpc_pnps.assembly.sparsity import Pattern

_PADDING = 4


class SymmetricMatrix:
    """The context of a PETSc matrix of type `python`. A node has `width` unknowns, 2 or 3.

    `rounded` keeps single precision. That suffices for a correction, unless cells are very thin.
    """

    def __init__(self, pattern: Pattern, width: int, rounded: bool) -> None:
        self._pattern, self._width, self._nodes = pattern, width, len(pattern.starts) - 1
        real = np.float32 if rounded else np.float64
        head = f"typedef {'float' if rounded else 'double'} Real;\n#define WIDTH {width}\n"
        self._code = compiled("assembly/symmetric.c", head=head)
        self._values = np.zeros(len(pattern.columns) * width**2 + _PADDING, real)
        self._inverses = np.empty((self._nodes, width, width), real)
        self._scratch = np.empty((2, self._nodes, 4), real)
        arrays = pattern.starts, pattern.columns, self._values, self._inverses, *self._scratch
        self._matrix = (ctypes.c_void_p * len(arrays))(*map(pointer, arrays))

    def fill(self, forms: Sequence[Integral], fixed: np.ndarray) -> None:
        """With the sum of some bilinear forms, and the identity for the fixed unknowns."""
        self._values[:] = 0
        for form in forms:
            form.add_entries(self._values, self._pattern)
        mask = np.zeros(self._nodes * self._width, bool)
        mask[fixed] = True
        self._code.constrain(self._matrix, self._nodes, pointer(mask))
        self._inverses[:] = np.linalg.inv(
            self.blocks(np.arange(len(mask)).reshape(self._nodes, -1))
        )

    def blocks(self, unknowns: np.ndarray) -> np.ndarray:
        """The submatrix for each row of `unknowns`."""
        unknowns = np.ascontiguousarray(unknowns, np.int64)
        blocks = np.zeros((*unknowns.shape, unknowns.shape[1]))
        self._code.extract(self._matrix, *unknowns.shape, pointer(unknowns), pointer(blocks))
        return blocks

    def mult(self, _mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with x.getBuffer(readonly=True) as given, y as product:
            self._code.multiply(self._matrix, self._nodes, pointer(given), pointer(product))

    def SOR(
        self,
        _mat: PETSc.Mat,
        b: PETSc.Vec,
        _omega: float,
        kind: int,
        _shift: float,
        sweeps: int,
        local_sweeps: int,
        x: PETSc.Vec,
    ) -> None:
        kinds = PETSc.Mat.SORType
        forward = kind & (kinds.FORWARD_SWEEP | kinds.LOCAL_FORWARD_SWEEP)
        backward = kind & (kinds.BACKWARD_SWEEP | kinds.LOCAL_BACKWARD_SWEEP)
        with b.getBuffer(readonly=True) as load, x as values:
            for done in range(sweeps * local_sweeps):
                ways = 0 if done else kind & kinds.ZERO_INITIAL_GUESS, forward, backward
                self._code.sweep(self._matrix, self._nodes, pointer(load), pointer(values), *ways)

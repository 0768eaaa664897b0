"""A block of a Jacobian that is never assembled: each product is a pass over the cells."""

from __future__ import annotations

from collections.abc import Sequence

import dolfinx
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from hpc_pnps.assembly.integrals import Integral
from hpc_pnps.assembly.links import Links
from hpc_pnps.physics.spaces import Meshes, owned_size


def unassembled(
    meshes: Meshes, forms: Sequence[Integral], rows: np.ndarray, columns: np.ndarray | None = None
) -> PETSc.Mat:
    """Return the sum of bilinear forms, with the same constraints as `blocks.constrain` makes.

    It is always linearised about the present fields.
    """
    if meshes.bears_rounding and not __import__('os').environ.get('EXACT'):
        forms = [form.roughly() for form in forms]
    sizes = [(owned_size(space), None) for space in forms[0].spaces]
    matrix = PETSc.Mat().createPython(sizes, Action(forms, rows, columns), meshes.domain.comm)
    matrix.assemble()
    return matrix


class Action:
    """The context of a PETSc matrix of type `python`."""

    def __init__(
        self, forms: Sequence[Integral], rows: np.ndarray, columns: np.ndarray | None
    ) -> None:
        self.forms, self._is_square = forms, columns is None
        self._rows, self._columns = (
            fixed[fixed < owned_size(space)]
            for fixed, space in zip(
                (rows, rows if columns is None else columns), forms[0].spaces, strict=True
            )
        )

    def mult(self, _mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        product, given = map(_ghosted, self.forms[0].spaces)
        with x.getBuffer(readonly=True) as values, y as result:
            given.array[: len(values)] = values
            given.array[self._columns] = 0.0
            given.scatter_forward()
            if given.array.any():  # a fieldsplit also multiplies the fields that are yet to come
                for form in self.forms:
                    form.add_to(product.array, given.array)
            product.scatter_reverse(dolfinx.la.InsertMode.add)
            result[:] = product.array[: len(result)]
            result[self._rows] = values[self._rows] if self._is_square else 0.0

    def multAdd(self, mat: PETSc.Mat, x: PETSc.Vec, added: PETSc.Vec, y: PETSc.Vec) -> None:
        before = added.array_r.copy()
        self.mult(mat, x, y)
        with y as result:
            result += before

    def getDiagonal(self, _mat: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.setArray(diagonal_of(self.forms, self._rows, None)[0])


def diagonal_of(
    forms: Sequence[Integral], fixed: np.ndarray, groups: np.ndarray | None
) -> tuple[np.ndarray, list[Links]]:
    """Return this rank's own entries, with ones for the fixed unknowns, and the links within
    these groups of nodes. Collective."""
    space = forms[0].spaces[0]
    diagonal = _ghosted(space)
    links = [each for form in forms for each in form.add_diagonal(diagonal.array, groups)]
    diagonal.scatter_reverse(dolfinx.la.InsertMode.add)
    diagonal.array[fixed] = 1.0
    return np.array(diagonal.array[: owned_size(space)]), links


def _ghosted(space: fem.FunctionSpace) -> dolfinx.la.Vector:
    return dolfinx.la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)

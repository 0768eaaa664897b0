"""A model's terms, their derivatives and their adjoints."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import ufl

from hpc_pnps.physics.model import Model, Term
from hpc_pnps.physics.symbols import FLOW, ION, Symbols
from hpc_pnps.physics.unknowns import slope


class Kernel(NamedTuple):
    terms: tuple[Term, ...]  # summed, and so integrated in one pass
    by: str | None = None  # its derivative with respect to this field
    dual: str | None = None  # after it is tested with the dual solution of this one
    along: tuple[str, ...] = ()  # or its derivative along the `changes` of these fields


@cache
def form_of(s: Symbols, kernel: Kernel) -> ufl.Form:
    if kernel.along:
        form = form_of(s, Kernel(kernel.terms))
        return sum(_derivative(s, form, name, s.changes[name]) for name in kernel.along)
    if kernel.by is None:
        return ufl.algorithms.expand_derivatives(sum(term(s) for term in kernel.terms))
    form, field = form_of(s, Kernel(kernel.terms)), s.fields[kernel.by]
    if kernel.dual:
        form = ufl.action(form, s.duals[kernel.dual])
    direction = ufl.Argument(field.ufl_function_space(), len(form.arguments()))
    return _derivative(s, form, kernel.by, direction)


def _derivative(s: Symbols, form: ufl.Form, by: str, direction: ufl.core.expr.Expr) -> ufl.Form:
    slopes = {each: slope(s, each, by) for each in form.coefficients() if each in s.slopes}
    slopes = {} if by in FLOW else slopes
    # Expanding drops the integrals that do not depend on the field.
    return ufl.algorithms.expand_derivatives(ufl.derivative(form, s.fields[by], direction, slopes))


@cache
def fields_in(s: Symbols, kernel: Kernel) -> tuple[str, ...]:
    """Those that it depends on."""
    present = set(form_of(s, kernel).coefficients())
    local = not present.isdisjoint(s.slopes)
    return tuple(
        n for n, field in s.fields.items() if field in present or (local and n not in FLOW)
    )


class Kernels:
    """Those of a model's equations."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._ions = list(model.symbols.fields)[: len(model.symbols.ions)]

    def of_row(
        self, row: str, by: str | None = None, dual: bool = False
    ) -> list[tuple[Kernel, int]]:
        """The kernel of a field's equation, or of its derivative if any, with its `turn`."""
        kind = ION if row in self._ions else row
        return self.of_terms(self.model.terms[kind], by, kind if dual else None, row)

    def along(self, row: str, names: Sequence[str]) -> tuple[Kernel, int]:
        """The kernel of a field's equation, linearised along the changes of some fields."""
        ions, s = self._ions, self.model.symbols
        turn = ions.index(row) if row in ions else 0
        turned = {ions[ions.index(name) - turn] if name in ions else name for name in names}
        whole = Kernel(tuple(self.model.terms[ION if row in ions else row]))
        return whole._replace(along=tuple(n for n in fields_in(s, whole) if n in turned)), turn

    def of_terms(
        self, terms: list[Term], by: str | None, dual: str | None = None, row: str = ""
    ) -> list[tuple[Kernel, int]]:
        ions = self._ions
        turn = next((ions.index(name) for name in (row, by) if name in ions), 0)
        by = ions[ions.index(by) - turn] if by in ions else by
        s = self.model.symbols
        present = tuple(t for t in terms if by is None or by in fields_in(s, Kernel((t,))))
        return [(Kernel(present, by, dual), turn)] if present else []

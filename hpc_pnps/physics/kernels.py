"""A model's terms, their derivatives and their adjoints, compiled in groups on first use."""

from __future__ import annotations

from functools import cache, lru_cache
from itertools import chain
from typing import NamedTuple

import ufl
from dolfinx.fem.forms import CompiledForm

from hpc_pnps._timing import phase
from hpc_pnps.physics import integrals
from hpc_pnps.physics.compilation import compile_forms
from hpc_pnps.physics.model import Model, Term
from hpc_pnps.physics.symbols import FLOW, ION, POTENTIAL, Symbols
from hpc_pnps.physics.terms import screening
from hpc_pnps.physics.unknowns import slope


class Kernel(NamedTuple):
    term: Term
    by: str | None = None  # its derivative with respect to this field
    dual: str | None = None  # after it is tested with the dual solution of this one


Group = tuple[Kernel, ...]


@cache
def form_of(s: Symbols, kernel: Kernel) -> ufl.Form:
    if kernel.by is None:
        return kernel.term(s)
    form, field = form_of(s, Kernel(kernel.term)), s.fields[kernel.by]
    if kernel.dual:
        form = ufl.action(form, s.duals[kernel.dual])
    direction = ufl.Argument(field.ufl_function_space(), len(form.arguments()))
    slopes = {each: slope(s, each, kernel.by) for each in form.coefficients() if each in s.slopes}
    slopes = {} if kernel.by in FLOW else slopes
    # Expanding drops the integrals that do not depend on the field.
    return ufl.algorithms.expand_derivatives(ufl.derivative(form, field, direction, slopes))


@cache
def fields_in(s: Symbols, kernel: Kernel) -> tuple[str, ...]:
    """Those that it depends on."""
    present = set(form_of(s, kernel).coefficients())
    local = not present.isdisjoint(s.slopes)
    return tuple(
        n for n, field in s.fields.items() if field in present or (local and n not in FLOW)
    )


@lru_cache(16)
def groups(model: Model) -> tuple[list[Group], list[Group]]:
    """Those that every task needs, and the rest: the coupling of ions and flow, and adjoints.

    A group is cached by its forms, so models share the terms that they have in common.
    """
    s, coupling, adjoint = model.symbols, [], []
    lists = [integrals.OF_WATER, integrals.FORCES]
    lists += [integrals.OF_WALLS] * model.reactive + [integrals.OF_SLIP] * model.slips
    usual = [tuple(map(Kernel, each)) for each in lists]
    for row, terms in model.terms.items():
        for term in terms:
            columns = fields_in(s, Kernel(term))
            columns = tuple(c for c in columns if row == ION or c == ION or not c.startswith("ion"))
            near = [Kernel(term, c) for c in columns if (c in FLOW) == (row in FLOW)]
            usual.append((Kernel(term), *near))
            coupling += [Kernel(term, c) for c in columns if (c in FLOW) != (row in FLOW)]
            if row in s.duals:
                adjoint += [Kernel(term, c, row) for c in columns if not {row, c} <= {*FLOW}]
    adjoint += [Kernel(integrals.maxwell_stress, by) for by in (POTENTIAL, ION)]
    singles = Kernel(integrals.electric_force, POTENTIAL), Kernel(screening)
    return usual, [tuple(coupling), tuple(adjoint), singles]


def compiled(model: Model, kernel: Kernel) -> CompiledForm:
    group = next((g for g in chain(*groups(model)) if kernel in g), (kernel,))
    return compiled_group(model.symbols, group)[kernel]


def compile_all(model: Model) -> None:
    """Ahead of a timing."""
    for group in chain(*groups(model)):
        compiled_group(model.symbols, group)


@cache
def compiled_group(s: Symbols, group: Group) -> dict[Kernel, CompiledForm]:
    with phase("start-up"):
        return compile_forms({kernel: form_of(s, kernel) for kernel in group})

"""Which forms a discretisation needs, in groups that are compiled together."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import ufl
from dolfinx.fem.forms import CompiledForm

from hpc_pnps._timing import phase
from hpc_pnps.physics import terms
from hpc_pnps.physics.compilation import compile_forms
from hpc_pnps.physics.symbols import Elements, Symbols, symbols_for

Term = Callable[[Symbols], ufl.Form]

# A name is a term, or "term/field" for its derivative with respect to that field.
# "term@" is the term tested with the dual solution.
GROUPS = {
    "pnp": (
        "electric_field",
        "electric_field/potential",
        "volume_charge",
        "surface_charge",
        "ion_charge",
        "screening",
        "ion_charge/ion",
        "ion_transport",
        "ion_transport/ion",
        "ion_transport/potential",
    ),
    "flow": (
        "viscous_stress",
        "viscous_stress/velocity",
        "viscous_stress/pressure",
        "ion_push",
        "incompressibility",
        "incompressibility/velocity",
    ),
    "outputs": (
        "laplacian",
        "unit_source",
        "coarse_viscous_stress",
        "pressure_mass",
        "pressure_darcy",
        "electric_force",
        "maxwell_stress",
        "ion_pull",
        "charge_pull",
        "osmotic_energy",
        "water_flow",
    ),
    "dual": (
        *("electric_field@/potential", "ion_charge@/potential", "ion_charge@/ion"),
        *("ion_transport@/potential", "ion_transport@/ion", "ion_transport@/velocity"),
        *("ion_push@/potential", "ion_push@/ion", "ion_pull/potential", "ion_pull/ion"),
        "maxwell_stress/potential",
    ),
    "goal": ("electric_force/potential",),
    "newton": ("ion_transport/velocity", "ion_push/potential", "ion_push/ion"),
    "stabilised": (
        "stabilised_push",
        "incompressibility/pressure",
        "stabilised_push/potential",
        "stabilised_push/ion",
    ),
}
ALWAYS_NEEDED = ("pnp", "flow", "outputs")
_GROUP_OF = {name: group for group, names in GROUPS.items() for name in names}


def kernel(elements: Elements, name: str) -> CompiledForm:
    return compiled_group(elements, _GROUP_OF[name])[name]


@cache
def compiled_group(elements: Elements, group: str) -> dict[str, CompiledForm]:
    with phase("start-up"):
        symbols = symbols_for(elements)
        return compile_forms({name: _form(symbols, name) for name in GROUPS[group]})


def _form(symbols: Symbols, name: str) -> ufl.Form:
    term_name, _, field = name.partition("/")
    term: Term = getattr(terms, term_name.removesuffix("@"))
    form = term(symbols)
    if term_name.endswith("@"):
        tested = form.arguments()[0].ufl_function_space()
        duals = (symbols.dual_potential, symbols.dual_ion, symbols.dual_velocity)
        form = ufl.action(form, next(d for d in duals if d.ufl_function_space() == tested))
    if not field:
        return form
    unknown = getattr(symbols, field)
    direction = ufl.Argument(unknown.ufl_function_space(), len(form.arguments()))
    # Expanding drops the integrals that do not depend on the field.
    return ufl.algorithms.expand_derivatives(ufl.derivative(form, unknown, direction))

"""A model's compiled forms, bound to the functions and constants of one mesh."""

from __future__ import annotations

from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem

from hpc_pnps.physics.kernels import Kernel, compiled, fields_in
from hpc_pnps.physics.model import Model, Term
from hpc_pnps.physics.spaces import Meshes
from hpc_pnps.physics.symbols import CHOSEN, ION


class Forms:
    """`values` holds a function or constant for each symbol, at first zero."""

    def __init__(self, meshes: Meshes, model: Model, facets: dict[int, np.ndarray]) -> None:
        self.meshes, self.model, self._facets = meshes, model, facets
        self._names = {space: name for name, space in model.symbols.space.items()}
        self._ions = list(model.symbols.fields)[: len(model.symbols.ions)]
        self._bound: dict[tuple[Kernel, int], fem.Form] = {}
        self.values: dict[Any, Any] = {}

    def __getitem__(self, symbol: Any) -> Any:
        if symbol not in self.values:
            if hasattr(symbol, "ufl_function_space"):
                self.values[symbol] = fem.Function(self._space_of(symbol))
            else:
                self.values[symbol] = fem.Constant(self.meshes.water, np.zeros(symbol.ufl_shape))
        return self.values[symbol]

    def bind(
        self, term: Term | Kernel, turn: int = 0, facets: np.ndarray | None = None, **given: Any
    ) -> fem.Form:
        """The ion number `turn` is the first. `given` stand in for the `values` of symbols."""
        kernel, s = term if isinstance(term, Kernel) else Kernel(term), self.model.symbols
        standard = facets is None and not given
        if standard and (kernel, turn) in self._bound:
            return self._bound[kernel, turn]
        code = compiled(self.model, kernel)
        form, turned = code.ufl_form, s.ions[turn:] + s.ions[:turn]
        partner = {
            a: b for pair in zip(s.ions, turned, strict=True) for a, b in zip(*pair, strict=True)
        }
        for a in s.slopes.keys() & partner.keys():
            partner |= dict(zip(s.slopes[a], s.slopes[partner[a]], strict=True))
        bound = {x: self[partner.get(x, x)] for x in (*form.coefficients(), *form.constants())}
        bound.update({getattr(s, name): value for name, value in given.items()})
        chosen = self._facets if facets is None else {CHOSEN: facets}
        ids = sorted({i.subdomain_id() for i in form.integrals_by_type("exterior_facet")})
        surfaces = {fem.IntegralType.exterior_facet: [(i, chosen[i]) for i in ids]} if ids else {}
        mesh = (
            self.meshes.water if form.integrals()[0].ufl_domain() is s.water else self.meshes.whole
        )
        spaces = [self._space_of(argument) for argument in form.arguments()]
        result = fem.create_form(
            code, spaces, mesh, surfaces, bound, bound, [self.meshes.water_map]
        )
        if standard:
            self._bound[kernel, turn] = result
        return result

    def of_row(
        self, row: str, by: str | None = None, dual: bool = False
    ) -> list[tuple[Kernel, int]]:
        """The kernels of a field's equation, or of its derivative, each with its `turn`."""
        kind = ION if row in self._ions else row
        return self.of_terms(self.model.terms[kind], by, kind if dual else None, row)

    def of_terms(
        self, terms: list[Term], by: str | None, dual: str | None = None, row: str = ""
    ) -> list[tuple[Kernel, int]]:
        ions = self._ions
        turn = next((ions.index(name) for name in (row, by) if name in ions), 0)
        by = ions[ions.index(by) - turn] if by in ions else by
        present = [t for t in terms if by is None or by in fields_in(self.model.symbols, Kernel(t))]
        return [(Kernel(term, by, dual), turn) for term in present]

    def _space_of(self, symbol: Any) -> fem.FunctionSpace:
        return self.meshes.named(self.model.elements, self._names[symbol.ufl_function_space()])


def assemble(*forms: fem.Form) -> np.ndarray:
    """The sum of linear forms. Only the entries that this rank owns are complete."""
    dofmap = forms[0].function_spaces[0].dofmaps[0]
    vector = dolfinx.la.vector(dofmap.index_map, dofmap.index_map_bs)
    for form in forms:
        fem.assemble_vector(vector.array, form)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return np.array(vector.array)

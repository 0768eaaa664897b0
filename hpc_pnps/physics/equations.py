"""The discrete equations on one domain: unknowns, boundary values, residuals and Jacobians."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from hpc_pnps._collective import total
from hpc_pnps._timing import phase
from hpc_pnps.case.electrolyte import PER_NM3_PER_MM
from hpc_pnps.case.layout import Boundary
from hpc_pnps.physics import scales
from hpc_pnps.physics.conditions import Conditions
from hpc_pnps.physics.kernels import kernel
from hpc_pnps.physics.spaces import CONTACTS, OPEN, SOLID, Meshes, owned_size
from hpc_pnps.physics.symbols import CHOSEN, TUBE_ENDS, Elements, Space, symbols_for

POTENTIAL, VELOCITY, PRESSURE = "potential", "velocity", "pressure"
FLOW = (VELOCITY, PRESSURE)

Fields = dict[str, np.ndarray]  # `Meshes.cellwise` values of φ, each g, u and p̃

# The terms of each equation: those that stand once, and those that stand once for each ion.
_TERMS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    POTENTIAL: (("electric_field",), ("ion_charge",)),
    "ion": ((), ("ion_transport",)),
    VELOCITY: (("viscous_stress",), ("ion_push",)),
    PRESSURE: (("incompressibility",), ("stabilised_push",)),
}
_DEPENDS_ON = {
    "electric_field": (POTENTIAL,),
    "ion_charge": (POTENTIAL, "ion"),
    "ion_transport": (POTENTIAL, "ion", VELOCITY),
    "viscous_stress": FLOW,
    "ion_push": (POTENTIAL, "ion"),
    "incompressibility": FLOW,
    "stabilised_push": (POTENTIAL, "ion"),
}


class Equations:
    """Fields are named `potential`, `ion0`, `ion1`, ..., `velocity` and `pressure`."""

    def __init__(self, meshes: Meshes, elements: Elements, conditions: Conditions) -> None:
        self.meshes, self.elements, self.conditions = meshes, elements, conditions
        self.domain, self.comm = meshes.domain, meshes.domain.comm
        self.species = {f"ion{i}": ion for i, ion in enumerate(conditions.electrolyte.ions)}
        self.ions = tuple(self.species)
        self.pnp = (*self.ions, POTENTIAL)
        self.background = 0.0  # b / c0 in `terms.ion_transport`; takes effect at `set_drive`
        self._symbols = symbols_for(elements)
        self._bound: dict[tuple[str, str | None], fem.Form] = {}
        with phase("set-up"):
            self.fields = {
                name: fem.Function(self.space(_kind(name)), name=name) for name in self.pnp + FLOW
            }
            self._values = self._shared_values()
            self._ion_values = {name: self._values_of_ion(name) for name in self.ions}
            self._facets = self._surface_facets()
            self.contact_values = {name: fem.Function(self.space(_kind(name))) for name in self.pnp}
            self.fixed = self._fixed_entries()
            self.set_drive(0.0)
            self.reset()

    def space(self, name: Space) -> fem.FunctionSpace:
        return self.meshes.named(self.elements, name)

    @property
    def unknowns(self) -> int:
        maps = [field.function_space.dofmap for field in self.fields.values()]
        return sum(m.index_map.size_global * m.index_map_bs for m in maps)

    def reset(self) -> None:
        """No potential, bulk concentrations, still water."""
        for name, field in self.fields.items():
            is_concentration = name in self.species and not self.elements.logarithmic
            field.x.array[:] = self.top_concentration(name) if is_concentration else 0.0

    def set_drive(self, share: float) -> None:
        """Apply this share of the bias, and of the difference in chemical potential."""
        electrolyte = self.conditions.electrolyte
        bias = share * self.conditions.bias_mV / electrolyte.thermal_voltage_mV
        bottom, layer = self._contact_profiles["potential"]
        self.contact_values[POTENTIAL].x.array[:] = bias * bottom + layer
        bottom, layer = self._contact_profiles["ion"]
        for name, ion in self.species.items():
            if self.elements.logarithmic:
                value = share * self.chemical_drop(name) * bottom
            else:
                excess = share * math.log(self.salt_ratio(name)) * bottom
                value = self.top_concentration(name) * np.exp(excess - ion.valence * layer)
            self.contact_values[name].x.array[:] = value
            top, s, values = self.top_concentration(name), self._symbols, self._ion_values[name]
            values[s.top_concentration].value = top
            step = (self.salt_ratio(name) ** share - 1) * self._values[s.below].x.array
            values[s.rough_concentration].x.array[:] = top * (
                1 + step
            )  # stays, if c is the unknown
            values[s.background].value = top * self.background / (1 + self.background)

    def add_background(self, share: float) -> None:
        """Change the unknowns from no background to this one. The concentrations stay."""
        for name, ion in self.species.items():
            relative = (self.concentration(name) / self.top_concentration(name) + share) / (
                1 + share
            )
            self.fields[name].x.array[:] = (
                np.log(relative) + ion.valence * self.potential_in_water()
            )
        self.background = share

    def salt_ratio(self, name: str) -> float:
        """Of the bottom to the top."""
        ion = self.species[name]
        return (ion.bottom_mM / ion.top_mM + self.background) / (1 + self.background)

    def chemical_drop(self, name: str) -> float:
        """An ion's g on the bottom under the full drive, in kT. On the top it is 0."""
        ion, conditions = self.species[name], self.conditions
        bias = conditions.bias_mV / conditions.electrolyte.thermal_voltage_mV
        return math.log(self.salt_ratio(name)) + ion.valence * bias

    @property
    def drive_kT(self) -> float:
        return max(abs(self.chemical_drop(name)) for name in self.ions)

    def residual(self, row: str) -> dolfinx.la.Vector:
        """The equation of a field, tested with every basis function, fixed ones included."""
        with phase("assembly"):
            self.catch_up(row)
            vector = self.assemble(*(self.bind(term, ion) for term, ion in self._terms(row)))
            if row == POTENTIAL:
                vector.array[:] -= self.fixed_charge_load
            return vector

    def jacobian(self, row: str, column: str, boltzmann: bool = False) -> list[fem.Form]:
        """Forms whose sum is one block of the Jacobian.

        With `boltzmann`, the ions follow the potential by their Boltzmann factors even where
        the unknown is c. That is the paper's corrected Poisson equation.
        """
        self.catch_up(row)
        forms = []
        for term, ion in self._terms(row):
            kind = _kind(column)
            if kind not in _DEPENDS_ON[term] or (kind == "ion" and ion != column):
                continue
            if (term, kind) == ("ion_charge", POTENTIAL):
                if boltzmann or self.elements.logarithmic:
                    forms.append(self.bind("screening", ion))
            elif (term, kind) != ("incompressibility", PRESSURE) or self.elements.stabilised:
                forms.append(self.bind(f"{term}/{kind}", ion))
        return forms

    def bind(
        self, name: str, ion: str | None = None, facets: np.ndarray | None = None, **values: Any
    ) -> fem.Form:
        """A compiled form on this mesh. `values` give symbols that the equations do not hold."""
        standard = facets is None and not values
        if standard and (name, ion) in self._bound:
            return self._bound[name, ion]
        symbols, compiled = self._symbols, kernel(self.elements, name)
        bound = {**self._values, **(self._ion_values[ion] if ion else {})}
        bound.update({getattr(symbols, symbol): value for symbol, value in values.items()})
        form = compiled.ufl_form
        names = {space: name for name, space in symbols.space.items()}
        spaces = [self.space(names[v.ufl_function_space()]) for v in form.arguments()]
        chosen = self._facets if facets is None else {CHOSEN: facets}
        ids = sorted({i.subdomain_id() for i in form.integrals_by_type("exterior_facet")})
        surfaces = {fem.IntegralType.exterior_facet: [(i, chosen[i]) for i in ids]} if ids else {}
        wet = form.integrals()[0].ufl_domain() is symbols.water
        mesh = self.meshes.water if wet else self.meshes.whole
        result = fem.create_form(
            compiled, spaces, mesh, surfaces, bound, bound, [self.meshes.water_map]
        )
        if standard:
            self._bound[name, ion] = result
        return result

    def assemble(self, *forms: fem.Form) -> dolfinx.la.Vector:
        """The sum of linear forms. Only the entries that this rank owns are complete."""
        dofmap = forms[0].function_spaces[0].dofmaps[0]
        vector = dolfinx.la.vector(dofmap.index_map, dofmap.index_map_bs)
        for form in forms:
            fem.assemble_vector(vector.array, form)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return vector

    def integral(self, *forms: fem.Form) -> float:
        """The sum of functionals over the whole domain, mirror image included."""
        return self.domain.copies * total(self.comm, np.array([*map(fem.assemble_scalar, forms)]))

    def constant(self, value: Any) -> fem.Constant:
        return fem.Constant(self.meshes.water, np.asarray(value, dtype=float))

    def export(self) -> Fields:
        """The state in a form that any discretisation of the same domain can `load`."""
        fields = {name: self.meshes.cellwise(field) for name, field in self.fields.items()}
        if not self.elements.logarithmic:
            for name, ion in self.species.items():
                ratio = np.maximum(fields[name] / self.top_concentration(name), 1e-6)
                fields[name] = np.log(ratio) + ion.valence * fields[POTENTIAL]
        return fields

    def load(self, fields: Fields) -> None:
        for name, field in self.fields.items():
            self.meshes.assign(field, fields[name])
        if not self.elements.logarithmic:
            for name, ion in self.species.items():
                values = self.fields[name].x.array
                exponent = values - ion.valence * self.potential_in_water()
                values[:] = self.top_concentration(name) * np.exp(exponent)

    def potential_in_water(self, potential: np.ndarray | None = None) -> np.ndarray:
        """The potential, or an array laid out like it, at the nodes of the ions."""
        values = self.fields[POTENTIAL].x.array if potential is None else potential
        return np.asarray(values[self._ion_nodes_in_whole])

    def below(self, space: fem.FunctionSpace) -> np.ndarray:
        """At the nodes of a space: 0 above the membrane, 1 below it, and linear between."""
        heights = self.meshes.node_positions(self.space("linear"))[:, 2]
        ramp, values = fem.Function(self.space("linear")), fem.Function(space)
        ramp.x.array[:] = np.interp(heights, self.domain.layout.membrane_z_nm, [1, 0])
        self.meshes.assign(values, self.meshes.cellwise(ramp))
        return np.array(values.x.array)

    def concentration(self, name: str) -> np.ndarray:
        """At the nodes of the ions, in 1/nm³, with the background."""
        values = self.fields[name].x.array
        if not self.elements.logarithmic:
            return np.array(values)
        exponent = values - self.species[name].valence * self.potential_in_water()
        factor = 1 + exponent if self.elements.linearised else np.exp(exponent)
        return np.asarray(self.top_concentration(name) * factor)

    def catch_up(self, row: str) -> None:
        """Update what a field's equation holds besides the fields: φₙ or c̄."""
        if row == VELOCITY:
            self.neutralise()
        elif row in self.species and self.elements.logarithmic:
            rough = self._ion_values[row][self._symbols.rough_concentration]
            cloud = -self.species[row].valence * self.layer_potential()
            lesser = self.concentration(row) * np.exp(-np.maximum(cloud, 0))
            rough.x.array[:] = lesser[self._vertices_among_ion_nodes]

    def neutralise(self) -> np.ndarray:
        """Bring φₙ up to date with the ions, and return Σ cₙ at their nodes. See `terms`.

        The equations hold for any φₙ, and do not change with it where Σ z cₙ = 0.
        """
        if not self.elements.logarithmic:
            return np.zeros(0)
        valence = np.array([[ion.valence] for ion in self.species.values()])
        bulk = np.array([[self.top_concentration(name)] for name in self.ions])
        g = np.array([self.fields[name].x.array for name in self.ions])
        potential = self._values[self._symbols.neutral_potential].x.array
        potential[:] = (valence * bulk * g).sum(axis=0) / (valence**2 * bulk).sum()
        for _ in range(0 if len(self.ions) == 2 else 20):  # that is exact for a single salt
            c = bulk * np.exp(g - valence * potential)
            potential += (valence * c).sum(axis=0) / (valence**2 * c).sum(axis=0)
        return np.asarray((bulk * np.exp(g - valence * potential)).sum(axis=0))

    def layer_potential(self) -> np.ndarray:
        """φ - φₙ at the nodes of the ions: the double layers' own part of the potential."""
        self.neutralise()
        neutral = self._values[self._symbols.neutral_potential].x.array
        return np.asarray(self.potential_in_water() - neutral)

    @cached_property
    def charge_densities(self) -> np.ndarray:
        """Of each material, in q/nm³, scaled so that its total is that of the exact shape."""
        densities = []
        for tag, material in enumerate(self.domain.layout.materials):
            density, volume = material.charge_e_per_nm3, material.volume_nm3
            if charge := material.charge_e or density * (volume or 0.0):
                inside = self.meshes.per_cell(False, self.domain.material == tag)
                density = charge / self._sum(self.bind("volume_charge", fixed_charge=inside))[1]
            densities.append(density * (material.is_molecule or not self.conditions.molecule_alone))
        return np.array(densities)

    @cached_property
    def fixed_charge_load(self) -> np.ndarray:
        """∫ ρ ψ + ∮ σ ψ, with each total charge that of the exact shape."""
        density = self.meshes.per_cell(False, self.charge_densities[self.domain.material])
        load = self.assemble(self.bind("volume_charge", fixed_charge=density)).array.copy()
        if not self.conditions.molecule_alone:
            densities = self.domain.surface_charges(self.meshes.curved)
            for facet, density in enumerate(densities.T):  # a cell can have several on walls
                chosen = self.meshes.facets(
                    (densities != 0) & (np.arange(len(densities.T)) == facet)
                )
                charge = self.meshes.per_cell(False, density)
                load += self.assemble(
                    self.bind("surface_charge", None, chosen, fixed_charge=charge)
                ).array
        return np.asarray(load)

    def _sum(self, form: fem.Form) -> tuple[np.ndarray, float]:
        """A load on the potential, and its total."""
        load = self.assemble(form).array.copy()
        own = load[: owned_size(self.space("potential"))]
        return load, self.domain.copies * total(self.comm, own)

    def _terms(self, row: str) -> list[tuple[str, str | None]]:
        once, each = _TERMS[_kind(row)]
        if row == PRESSURE and not self.elements.stabilised:
            each = ()
        ions = (row,) if row in self.species else self.ions
        return [*((term, None) for term in once), *((term, ion) for term in each for ion in ions)]

    def top_concentration(self, name: str) -> float:
        """c0 of an ion, in 1/nm³, with the background."""
        return self.species[name].top_mM * PER_NM3_PER_MM * (1 + self.background)

    def _shared_values(self) -> dict[ufl.core.expr.Expr, Any]:
        s, meshes, layout = self._symbols, self.meshes, self.domain.layout
        electrolyte = self.conditions.electrolyte
        vacuum = electrolyte.vacuum_permittivity_per_nm
        permittivity = vacuum * np.array([material.permittivity for material in layout.materials])
        below = fem.Function(self.space("linear"))
        below.x.array[:] = self.below(below.function_space)
        values = {
            s.potential: self.fields[POTENTIAL],
            s.velocity: self.fields[VELOCITY],
            s.pressure: self.fields[PRESSURE],
            s.permittivity: meshes.per_cell(False, permittivity[self.domain.material]),
            s.diffusivity_factor: meshes.per_cell(True, self.domain.diffusivity_factor),
            s.below: below,
            s.neutral_potential: fem.Function(self.space("ion")),
            s.viscosity: self.constant(scales.viscosity(electrolyte)),
            s.water_permittivity: self.constant(vacuum * electrolyte.permittivity),
        }
        if self.elements.stabilised:
            values[s.cell_size] = meshes.per_cell(True, meshes.cell_sizes)
        return values

    def _values_of_ion(self, name: str) -> dict[ufl.core.expr.Expr, Any]:
        s, ion = self._symbols, self.species[name]
        return {
            s.ion: self.fields[name],
            s.valence: self.constant(ion.valence),
            s.diffusivity: self.constant(ion.diffusivity_nm2_per_ns),
            s.top_concentration: self.constant(0.0),
            s.rough_concentration: fem.Function(self.space("linear")),
            s.background: self.constant(0.0),
        }

    def _surface_facets(self) -> dict[int, np.ndarray]:
        ends = CONTACTS if self.conditions.tube_potential else ()
        return {
            CHOSEN: self.meshes.facets(self.domain.on(*OPEN, Boundary.MOLECULE)),
            TUBE_ENDS: self.meshes.facets(self.domain.on(*ends)),
        }

    def _fixed_entries(self) -> dict[str, np.ndarray]:
        """For each field, the entries of its array that boundary conditions prescribe."""
        meshes, dimension, velocity = self.meshes, self.domain.dimension, self.space("velocity")
        fixed = dict.fromkeys(self.ions, meshes.nodes_on(self.space("ion"), *CONTACTS))
        fixed[POTENTIAL] = meshes.nodes_on(self.space("potential"), *CONTACTS)
        still = np.zeros((self.fields[VELOCITY].x.array.size // dimension, dimension), dtype=bool)
        still[meshes.nodes_on(velocity, *SOLID)] = True
        normal = np.arange(dimension) == dimension - 2  # u_r or u_y
        still[meshes.nodes_on(velocity, Boundary.SYMMETRY)] |= normal != self.conditions.odd_flow
        if self.conditions.tube_potential:
            still[meshes.nodes_on(velocity, *CONTACTS), :-1] = True
        fixed[VELOCITY] = np.flatnonzero(still).astype(np.int32)
        fixed[PRESSURE] = np.empty(0, np.int32)
        return fixed

    @cached_property
    def _contact_profiles(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For the potential's and the ions' nodes: 1 on the bottom, and the tube's potential."""
        profiles = {}
        for name in ("potential", "ion"):
            space = self.space(name)
            bottom, layer = np.zeros((2, fem.Function(space).x.array.size))
            bottom[self.meshes.nodes_on(space, Boundary.BOTTOM)] = 1
            if self.conditions.tube_potential:
                x, y, _ = self.meshes.node_positions(space).T
                layer = self.conditions.tube_potential(np.hypot(x, y))
            profiles[str(name)] = bottom, layer
        return profiles

    @cached_property
    def _ion_nodes_in_whole(self) -> np.ndarray:
        index = np.zeros(self.fields[self.ions[0]].x.array.size, np.int32)
        index[self.space("ion").dofmap.list] = self.space("potential").dofmap.list[
            self.meshes.parent
        ]
        return index

    @cached_property
    def _vertices_among_ion_nodes(self) -> np.ndarray:
        vertices = self.space("linear").dofmap.list
        index = np.zeros(self._values[self._symbols.below].x.array.size, np.int32)
        index[vertices] = self.space("ion").dofmap.list[:, : vertices.shape[1]]
        return index


def _kind(field: str) -> Space:
    return field.rstrip("0123456789")  # type: ignore[return-value]

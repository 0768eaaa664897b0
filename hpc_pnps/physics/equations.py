"""The discrete equations on one domain: their fields, residuals and Jacobians."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from dolfinx import fem

from hpc_pnps._collective import total
from hpc_pnps._timing import phase
from hpc_pnps.assembly.integrals import Integral
from hpc_pnps.physics import boundaries, scales, terms
from hpc_pnps.physics.binding import Forms, assemble
from hpc_pnps.physics.charges import FixedCharges
from hpc_pnps.physics.conditions import Conditions
from hpc_pnps.physics.kernels import fields_in
from hpc_pnps.physics.local import LocalProperties
from hpc_pnps.physics.model import Model
from hpc_pnps.physics.spaces import Meshes
from hpc_pnps.physics.symbols import FLOW, POTENTIAL, Elements, Space
from hpc_pnps.physics.unknowns import Unknowns

Fields = dict[str, np.ndarray]  # `Meshes.cellwise` values of φ, each g, u and p̃


class Equations:
    """Fields are named `ion0`, `ion1`, ..., `potential`, `velocity` and `pressure`."""

    def __init__(self, meshes: Meshes, elements: Elements, conditions: Conditions) -> None:
        self.meshes, self.elements, self.conditions = meshes, elements, conditions
        self.domain, self.comm = meshes.domain, meshes.domain.comm
        self.electrolyte = conditions.electrolyte
        layout, alone = self.domain.layout, conditions.molecule_alone
        reactive = layout.titration is not None and not alone
        self.model = Model(self.electrolyte, elements, layout.slip_length_nm > 0, reactive)
        self.unknowns = Unknowns(self.electrolyte, elements)
        self.ions, self.pnp = self.unknowns.names, (*self.unknowns.names, POTENTIAL)
        with phase("set-up"):
            self.forms = Forms(meshes, self.model, boundaries.facet_lists(meshes, conditions))
            self.bind, self.charges = (
                self.forms.bind,
                FixedCharges(self.forms, conditions.molecule_alone),
            )
            self.fields = {n: self.forms[symbol] for n, symbol in self.model.symbols.fields.items()}
            self.fixed: dict[str, np.ndarray] = {}
            for name, field in self.fields.items():
                field.name = name
                self.fixed[name] = boundaries.fixed_entries(meshes, conditions, field)
            self._contacts = boundaries.contact_profiles(meshes, conditions, self.fields[POTENTIAL])
            self._wet = meshes.nodes_among(self.space("ion"), self.space("potential"))
            self._vertices = meshes.nodes_among(self.space("linear"), self.space("ion"))
            self.local = LocalProperties(self.forms, self.unknowns, alone)
            self._caught_up, self._with_slopes = np.zeros(0), False
            self._set_materials()
            self.set_drive(0.0)
            self.reset()

    def space(self, name: Space) -> fem.FunctionSpace:
        return self.meshes.named(self.elements, name)

    @property
    def size(self) -> int:
        maps = [field.function_space.dofmap for field in self.fields.values()]
        return sum(m.index_map.size_global * m.index_map_bs for m in maps)

    @property
    def chemical_drops(self) -> np.ndarray:
        """Each ion's g on the bottom under the full drive, in kT."""
        return self.unknowns.chemical_drop(self.conditions.bias_kT).ravel()

    @property
    def ion_values(self) -> np.ndarray:
        return np.array([self.fields[name].x.array for name in self.ions])

    @ion_values.setter
    def ion_values(self, values: np.ndarray) -> None:
        for name, row in zip(self.ions, values, strict=True):
            self.fields[name].x.array[:] = row

    def potential_in_water(self, potential: np.ndarray | None = None) -> np.ndarray:
        """The potential, or an array laid out like it, at the nodes of the ions."""
        values = self.fields[POTENTIAL].x.array if potential is None else potential
        return np.asarray(values[self._wet])

    def concentrations(self) -> np.ndarray:
        return self.unknowns.concentrations(self.ion_values, self.potential_in_water())

    def layer_potential(self) -> np.ndarray:
        """φ - φₙ at the nodes of the ions: the double layers' own part of the potential."""
        return self.potential_in_water() - self.unknowns.neutral_potential(self.ion_values)

    def cellwise(self, values: np.ndarray) -> np.ndarray:
        """See `Meshes.cellwise`; for values at the nodes of the ions."""
        function = fem.Function(self.space("ion"))
        function.x.array[:] = values
        return self.meshes.cellwise(function)

    def reset(self) -> None:
        """No potential, bulk concentrations, still water."""
        for field in self.fields.values():
            field.x.array[:] = 0.0
        self.ion_values = self.unknowns.from_g(self.ion_values, self.potential_in_water())

    def set_drive(self, share: float) -> None:
        """Apply this share of the bias, the pressure, and the difference in chemical potential."""
        s, unknowns, (bottom, layer) = self.model.symbols, self.unknowns, self._contacts
        potential = share * self.conditions.bias_kT * bottom + layer
        g = share * self.chemical_drops[:, None] * bottom[self._wet]
        ions = unknowns.from_g(g, potential[self._wet])
        self.contact_values = dict(zip(self.pnp, (*ions, potential), strict=True))
        to_kPa = self.electrolyte.kT_pN_nm * scales.KPA_PER_PN_PER_NM2
        self.forms[s.pressure_drop].value = share * self.conditions.pressure_kPa / to_kPa
        steps = (unknowns.salt_ratio**share - 1) * self.forms[s.below].x.array
        for ion, (top,), step in zip(s.ions, unknowns.top, steps, strict=True):
            self.forms[ion.top_concentration].value = top
            self.forms[ion.background].value = top * unknowns.background / (1 + unknowns.background)
            if not self.elements.logarithmic:
                self.forms[ion.rough_concentration].x.array[:] = top * (1 + step)

    def add_background(self, share: float) -> None:
        """Change the unknowns from no background to this one. The concentrations stay."""
        raised = self.concentrations() + share * self.unknowns.top
        self.unknowns.background = share
        self.ion_values = self.unknowns.g_of(raised, self.potential_in_water())

    @contextmanager
    def undriven(self) -> Iterator[None]:
        """Nothing pushes the water, though the ions stay. Afterwards the flow is as before."""
        push, flow = self.forms[self.model.symbols.push], [self.fields[n].x.array for n in FLOW]
        before, push.value = [values.copy() for values in flow], 0.0
        try:
            yield
        finally:
            push.value, flow[0][:], flow[1][:] = 1.0, *before

    def residual(self, row: str) -> np.ndarray:
        """The equation of a field, tested with every basis function, fixed ones included."""
        with phase("assembly"):
            self.catch_up()
            vector = assemble(*(self.bind(*each) for each in self.forms.of_row(row)))
            return vector - self.charges.load if row == POTENTIAL else vector

    def jacobian(self, row: str, column: str, boltzmann: bool = False) -> list[Integral]:
        """Forms whose sum is one block of the Jacobian.

        With `boltzmann`, the ions follow the potential by their Boltzmann factors even where
        the unknown is c. That is the paper's corrected Poisson equation.
        """
        self.catch_up(slopes=column not in FLOW)
        forms = [self.bind(*each) for each in self.forms.of_row(row, column)]
        corrected = boltzmann and not self.elements.logarithmic
        return [*forms, self.bind(terms.screening)] if corrected else forms

    def linearised(self, row: str, names: Sequence[str]) -> list[Integral]:
        """Forms whose sum is a row of the Jacobian times the `change_of` each of some fields."""
        return [self.bind(*self.forms.along(row, names))]

    def change_of(self, name: str) -> fem.Function:
        return self.forms[self.model.symbols.changes[name]]

    def is_constant(self, row: str, column: str) -> bool:
        """Whether that block depends on no field."""
        return not any(fields_in(self.model.symbols, k) for k, _ in self.forms.of_row(row, column))

    def integral(self, form: Integral) -> float:
        """Over the whole domain, mirror image included."""
        return self.domain.copies * total(self.comm, np.array([form.scalar()]))

    def constant(self, value: np.ndarray) -> fem.Constant:
        return fem.Constant(self.meshes.water, np.asarray(value, dtype=float))

    def export(self) -> Fields:
        """The state in a form that any discretisation of the same domain can `load`."""
        fields = {name: self.meshes.cellwise(field) for name, field in self.fields.items()}
        if not self.elements.logarithmic:
            g = self.unknowns.g_of(self.ion_values, self.potential_in_water())
            fields |= dict(zip(self.ions, map(self.cellwise, g), strict=True))
        return fields

    def load(self, fields: Fields) -> None:
        for name, field in self.fields.items():
            self.meshes.assign(field, fields[name])
        self.ion_values = self.unknowns.from_g(self.ion_values, self.potential_in_water())

    def catch_up(self, slopes: bool = False) -> None:
        """Update what the terms hold besides the fields: φₙ, c̄ and the local properties."""
        if not self.elements.logarithmic:
            return
        s, g = self.model.symbols, self.ion_values
        state = np.vstack([g + self.unknowns.background, self.potential_in_water()])
        moved = not np.array_equal(state, self._caught_up)
        slopes &= moved or not self._with_slopes
        if not (moved or slopes):
            return
        self._caught_up, self._with_slopes = state, slopes
        neutral = self.forms[s.neutral_potential].x.array
        neutral[:] = self.unknowns.neutral_potential(g)
        self.local.update(g, state[-1] - neutral, moved, slopes)
        g, potentials = g[:, self._vertices], (self.potential_in_water(), neutral)
        lesser = np.minimum(
            *(self.unknowns.concentrations(g, p[self._vertices]) for p in potentials)
        )
        for ion, values in zip(s.ions, lesser, strict=True):
            self.forms[ion.rough_concentration].x.array[:] = values

    def _set_materials(self) -> None:
        s, meshes, forms, electrolyte = (
            self.model.symbols,
            self.meshes,
            self.forms,
            self.electrolyte,
        )
        vacuum = electrolyte.vacuum_permittivity_per_nm
        permittivity = vacuum * np.array([m.permittivity for m in self.domain.layout.materials])
        forms.values |= {
            s.permittivity: meshes.per_cell(False, permittivity[self.domain.material]),
            s.diffusivity_factor: meshes.per_cell(True, self.domain.diffusivity_factor),
            s.cell_size: meshes.per_cell(True, meshes.cell_sizes),
            s.below: meshes.below(self.space("linear")),
        }
        forms[s.viscosity].value, forms[s.push].value = (
            electrolyte.water_viscosity_mPa_s / electrolyte.kT_pN_nm,
            1.0,
        )
        forms[s.water_permittivity].value = vacuum * electrolyte.water_permittivity
        forms[s.slip_length].value = self.domain.layout.slip_length_nm
        for symbols, ion in zip(s.ions, electrolyte.ions, strict=True):
            forms[symbols.valence].value = ion.valence
            forms[symbols.diffusivity].value = ion.diffusivity_nm2_per_ns

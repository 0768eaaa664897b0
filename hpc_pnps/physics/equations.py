"""The discrete equations on one domain: their fields, residuals and Jacobians."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np
from dolfinx import fem

from hpc_pnps._collective import total
from hpc_pnps._timing import phase
from hpc_pnps.assembly.integrals import Integral
from hpc_pnps.physics import scales
from hpc_pnps.physics.binding import Forms, assemble, facet_lists
from hpc_pnps.physics.charges import FixedCharges
from hpc_pnps.physics.conditions import Conditions
from hpc_pnps.physics.conductors import Conductors
from hpc_pnps.physics.elements import Elements, Space
from hpc_pnps.physics.kernels import fields_in
from hpc_pnps.physics.local import LocalProperties
from hpc_pnps.physics.model import Model
from hpc_pnps.physics.spaces import Meshes
from hpc_pnps.physics.symbols import FLOW, PNP, POTENTIAL
from hpc_pnps.shapes.layout import Boundary

FieldValues = dict[str, np.ndarray]  # `Meshes.cellwise` values by name, with g for each ion


class Equations:
    """The fields of a model on one domain, with their residuals and Jacobians.

    `fields` holds a function for each of `Model.fields`, and `fixed` its prescribed entries.
    """

    def __init__(self, meshes: Meshes, elements: Elements, conditions: Conditions) -> None:
        self.meshes, self.elements, self.conditions = meshes, elements, conditions
        self.domain, self.comm = meshes.domain, meshes.domain.comm
        self.electrolyte = conditions.electrolyte
        layout, alone = self.domain.layout, conditions.molecule_alone
        reactive = layout.titration is not None and not alone
        self.model = model = Model(conditions, elements, layout.slips, reactive)
        self.formulation = model.formulation(self.electrolyte)
        self.ions, self.pnp = model.ions, model.groups[PNP]
        with phase("set-up"):
            self.forms = Forms(meshes, model, facet_lists(meshes, conditions))
            self.bind, self.charges = self.forms.bind, FixedCharges(self.forms, alone)
            self.conductors = Conductors(self.forms, self.charges)
            self.fields = {n: self.forms[symbol] for n, symbol in model.symbols.fields.items()}
            self.fixed: dict[str, np.ndarray] = {}
            for name, field in model.fields.items():
                self.fields[name].name, self.fixed[name] = name, field.fixed_entries(self)
                field.set_parameters(self)
            self._wet = meshes.nodes_among(self.space("ion"), self.space("potential"))
            self.local = LocalProperties(self.forms, self.formulation, alone)
            self._history: Mapping[str, np.ndarray] = {}
            self._drive: tuple[float, float] | None = None
            self.set_drive(0.0)
            self.reset()

    def space(self, name: Space) -> fem.FunctionSpace:
        """Return the function space of this name on this mesh."""
        return self.meshes.named(self.elements, name)

    @property
    def size(self) -> int:
        """The number of unknowns on all ranks."""
        maps = [field.function_space.dofmap for field in self.fields.values()]
        return sum(m.index_map.size_global * m.index_map_bs for m in maps)

    @property
    def chemical_drops(self) -> np.ndarray:
        """Each ion's g in the bottom bath under the full drive, in kT."""
        return self.formulation.chemical_drop(self.conditions.bias_kT).ravel()

    @cached_property
    def on_bottom(self) -> np.ndarray:
        """For each node of the potential, 1 on the bottom electrode and 0 elsewhere."""
        values = np.zeros_like(self.fields[POTENTIAL].x.array)
        values[self.meshes.nodes_on(self.space("potential"), Boundary.BOTTOM)] = 1
        return np.asarray(values)

    @property
    def ion_values(self) -> np.ndarray:
        """A copy of the ions' unknowns, as (ions, nodes)."""
        return np.array([self.fields[name].x.array for name in self.ions])

    @ion_values.setter
    def ion_values(self, values: np.ndarray) -> None:
        for name, row in zip(self.ions, values, strict=True):
            self.fields[name].x.array[:] = row

    def in_water(self, values: np.ndarray | None = None) -> np.ndarray:
        """Return the potential, or an array laid out like it, at the nodes of the ions."""
        return np.asarray((self.fields[POTENTIAL].x.array if values is None else values)[self._wet])

    def set_in_water(self, potential: np.ndarray) -> None:
        """Set the potential at the nodes of the ions, and in the solids to a ramp of the bias."""
        field = self.fields[POTENTIAL]
        field.x.array[:] = self.conditions.bias_kT * self.meshes.below(field.function_space).x.array
        field.x.array[self._wet] = potential
        field.x.scatter_forward()

    def concentrations(self) -> np.ndarray:
        """Return c in 1/nm³, as (ions, nodes)."""
        return self.formulation.concentrations(self.ion_values, self.in_water())

    def layer_potential(self) -> np.ndarray:
        """Return ψ = φ - φₙ, the double layers' part of the potential, at the nodes of the ions."""
        potential = self.in_water()
        g = self.formulation.to_g(self.ion_values, potential)
        return potential - self.formulation.neutral_potential(g)

    def relative_viscosity(self) -> np.ndarray:
        """Return the viscosity over that of pure water, at the nodes of the ions."""
        self.catch_up()
        viscosity = self.local.relative_viscosity()
        for field in self.model.fields.values():
            viscosity *= field.relative_viscosity(self)
        return viscosity

    def cellwise(self, values: np.ndarray) -> np.ndarray:
        """Return `Meshes.cellwise` values from those at the nodes of the ions."""
        function = fem.Function(self.space("ion"))
        function.x.array[:] = values
        return self.meshes.cellwise(function)

    def reset(self) -> None:
        """Set every field to zero, but the ions to the top bath's concentrations."""
        for field in self.fields.values():
            field.x.array[:] = 0.0
        self.ion_values = self.formulation.from_g(self.ion_values, self.in_water())

    def set_drive(self, share: float) -> None:
        """Apply this share of the bias, the pressure, and the difference in chemical potential."""
        s, forms, formulation = self.model.symbols, self.forms, self.formulation
        background = formulation.background
        if (share, background) == self._drive:
            return
        self._drive = share, background
        self.boundary_values = {
            name: field.boundary_values(self, share) for name, field in self.model.fields.items()
        }
        to_kPa = self.electrolyte.kT_pN_nm * scales.KPA_PER_PN_PER_NM2
        forms[s.pressure_drop].value = share * self.conditions.pressure_kPa / to_kPa
        for ion, (top,) in zip(s.ions, formulation.top, strict=True):
            forms[ion.top_concentration].value = top
            forms[ion.background].value = top * background / (1 + background)
        self.local.set_drive(share)

    def set_bias(self, bias_mV: float) -> None:
        """Change the bias, and apply the full drive."""
        self.conditions, self._drive = replace(self.conditions, bias_mV=bias_mV), None
        self.set_drive(1.0)

    def set_rate(self, rate_per_ns: float, history: Mapping[str, np.ndarray] = {}) -> None:
        """Take each field's d(content)/dt to be this rate times its `content`, less its `history`.

        That is the form of any implicit step. It needs `Conditions.is_dynamic`.
        """
        self.forms[self.model.symbols.rate].value, self._history = rate_per_ns, history

    @property
    def rate_per_ns(self) -> float:
        """The rate of `set_rate`; 0 in a steady state."""
        return float(self.forms[self.model.symbols.rate].value)

    def add_background(self, share: float) -> None:
        """Change the unknowns from no background to `share` of the top bath's concentrations.

        The real concentrations stay as they are. See `terms.ion_transport`.
        """
        raised = self.concentrations() + share * self.formulation.top
        self.formulation.background = share
        self.ion_values = self.formulation.g_of(raised, self.in_water())

    @contextmanager
    def undriven(self, motion: Mapping[str, fem.Constant]) -> Iterator[None]:
        """Switch off every force on the water in this context, and then restore the flow.

        Meanwhile a slipping molecule has the `motion` that `loads.as_symbols` gives.
        """
        forcing = self.forms[self.model.symbols.forcing]
        own = {name: self.forms[getattr(self.model.symbols, name)] for name in motion}
        for name, constant in own.items():
            constant.value = motion[name].value
        before = {name: self.fields[name].x.array.copy() for name in FLOW}
        forcing.value = 0.0
        try:
            yield
        finally:
            forcing.value = 1.0
            for constant in own.values():
                constant.value = 0.0
            for name, values in before.items():
                self.fields[name].x.array[:] = values

    def residual(self, row: str) -> np.ndarray:
        """Return a field's equation, tested with every basis function, fixed ones included."""
        with phase("assembly"):
            self.catch_up()
            vector = assemble(*(self.bind(*each) for each in self.forms.of_row(row)))
            return vector - (self.charges.load if row == POTENTIAL else self._history.get(row, 0.0))

    def content(self, row: str) -> np.ndarray | None:
        """Return a field's mass term, tested with every basis function; None if it has none."""
        self.catch_up()
        forms = [self.bind(*each) for each in self.forms.of_mass(row)]
        return assemble(*forms) if forms else None

    def jacobian(self, row: str, column: str, boltzmann: bool = False) -> list[Integral]:
        """Return forms whose sum is one block of the Jacobian.

        With `boltzmann`, the ions follow the potential by their Boltzmann factors, whatever their
        unknowns are.
        """
        self.catch_up(slopes=column in self.pnp)
        forms = [self.bind(*each) for each in self.forms.of_row(row, column)]
        return [*forms, *map(self.bind, self.formulation.SCREENING_TERMS if boltzmann else ())]

    def linearised(self, row: str, names: Sequence[str]) -> list[Integral]:
        """Return forms whose sum is a row of the Jacobian times the `change_of` these fields."""
        return [self.bind(*self.forms.along(row, names))]

    def change_of(self, name: str) -> fem.Function:
        """Return the function that holds a field's part of the vector in `linearised`."""
        return self.forms[self.model.symbols.changes[name]]

    def is_constant(self, row: str, column: str) -> bool:
        """Tell whether a block of the Jacobian depends on no field, and not on `set_rate`."""
        if self.conditions.is_dynamic and self.forms.of_mass(row):
            return False
        return not any(fields_in(self.model.symbols, k) for k, _ in self.forms.of_row(row, column))

    def integral(self, form: Integral) -> float:
        """Return a form's value over the whole domain, mirror image included."""
        return self.domain.copies * total(self.comm, np.array([form.scalar()]))

    def constant(self, value: np.ndarray) -> fem.Constant:
        return fem.Constant(self.meshes.water, np.asarray(value, dtype=float))

    def export(self) -> FieldValues:
        """Return the state in a form that any discretisation of the same domain can `load`."""
        g = self.formulation.to_g(self.ion_values, self.in_water())
        ions = dict(zip(self.ions, g, strict=True))
        return {
            name: self.cellwise(ions[name]) if name in ions else self.meshes.cellwise(field)
            for name, field in self.fields.items()
        }

    def load(self, fields: FieldValues) -> None:
        """Set the fields from what `export` gave, on any discretisation of the same domain."""
        for name, field in self.fields.items():
            self.meshes.assign(field, fields[name])
        self.ion_values = self.formulation.from_g(self.ion_values, self.in_water())

    def catch_up(self, slopes: bool = False) -> None:
        """Update the coefficients that follow from the fields; see `LocalProperties.update`."""
        self.local.update(self.ion_values, self.in_water(), slopes)

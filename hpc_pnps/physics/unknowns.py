"""What the ions' unknowns stand for, in weak forms and at nodes. No other file knows.

Each is g, with c = c0 exp(g - zφ), so that the flux through still water is -D c ∇g.

The pressure's is p̃ = p - π, with π = Σ (c - cₙ). Here cₙ = c0 exp(g - zφₙ) is the concentration in
neutral water that has the same g, and φₙ that water's potential. What then drives the flow vanishes
at equilibrium, and wherever the water is neutral, however its salt varies.

The paper's discretisation has c itself, and π = 0.

With material laws, g = ν + zφₙ as well. But ν is now the activity of the neutral water, less the
top bath's. `equilibrium` gives the ions and π from it and from ψ = φ - φₙ. The flux is then
-(D c ∂A/∂ν) ∇ν - z (μ c) ∇φₙ, whose two factors are called diffusion and migration, and the force
-Σ z c ∇φₙ - (∂π/∂ν) ∇ν, whose last is osmosis. So here too nothing moves at rest, on any mesh.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from ufl import grad
from ufl.core.expr import Expr

from hpc_pnps.case.electrolyte import PER_NM3_PER_MM, Electrolyte
from hpc_pnps.case.laws import Place, Property, factor
from hpc_pnps.physics.equilibrium import MOST_POTENTIAL, double_layers
from hpc_pnps.physics.symbols import Elements, Ion, Symbols


def concentration(s: Symbols, ion: Ion) -> Expr:
    if s.has_laws:
        return ion.concentration
    if not s.elements.logarithmic:
        return ion.unknown
    exponent = ion.unknown - ion.valence * s.potential
    return ion.top_concentration * (1 + exponent if s.elements.linearised else ufl.exp(exponent))


def charge(s: Symbols) -> Expr:
    return sum(ion.valence * concentration(s, ion) for ion in s.ions)


def driving_force(s: Symbols, ion: Ion) -> Expr:
    """The flux through still water, over the D of pure water: ideally -(∇c + z c ∇φ)."""
    if s.has_laws:
        salt, neutral = _salt_and_neutral(s)
        return -ion.diffusion * grad(salt) - ion.valence * ion.migration * grad(neutral)
    if s.elements.logarithmic:
        return -concentration(s, ion) * grad(ion.unknown)
    return -grad(ion.unknown) - ion.valence * ion.unknown * grad(s.potential)


def split_pressure(s: Symbols) -> Expr:
    """π."""
    if s.has_laws:
        return s.wall_pressure
    if s.elements.linearised:
        return sum(ion.top_concentration * (ion.valence * s.potential) ** 2 / 2 for ion in s.ions)
    return sum(concentration(s, ion) - _neutral(s, ion) for ion in s.ions)


def body_force(s: Symbols) -> Expr:
    """-Σ z c ∇φ - ∇π."""
    if s.has_laws:
        salt, neutral = _salt_and_neutral(s)
        return -charge(s) * grad(neutral) - s.osmosis * grad(salt)
    if not s.elements.logarithmic:
        return -charge(s) * grad(s.potential)
    return sum(
        driving_force(s, ion)
        + _neutral(s, ion) * (grad(ion.unknown) - ion.valence * grad(s.neutral_potential))
        for ion in s.ions
    )


def viscosity(s: Symbols) -> Expr:
    return s.viscosity * s.local_viscosity if s.has_laws else s.viscosity


def slope(s: Symbols, local: ufl.Coefficient, field: str) -> Expr:
    """Of a coefficient of `local`, by the potential or an ion's unknown. For a mixture of salts,
    it takes the ions in the proportions of the top bath."""
    by_salt, by_layer = s.slopes[local]
    for ion in s.ions:
        if ion.unknown is s.fields[field]:
            strength = sum(each.valence**2 * each.top_concentration for each in s.ions)
            return by_salt / 2 - by_layer * ion.valence * ion.top_concentration / strength
    return by_layer


def gradient(s: Symbols, local: ufl.Coefficient) -> Expr:
    (salt, neutral), (by_salt, by_layer) = _salt_and_neutral(s), s.slopes[local]
    return by_salt * grad(salt) + by_layer * (grad(s.potential) - grad(neutral))


def _salt_and_neutral(s: Symbols) -> tuple[Expr, Expr]:
    """ν and φₙ of a 1:1 salt."""
    return sum(i.unknown for i in s.ions) / 2, sum(i.valence * i.unknown for i in s.ions) / 2


def _neutral(s: Symbols, ion: Ion) -> Expr:
    return ion.top_concentration * ufl.exp(ion.unknown - ion.valence * s.neutral_potential)


_PER_M = 1000 * PER_NM3_PER_MM


@dataclass
class Unknowns:
    """Arrays are (ions, nodes), and concentrations are in 1/nm³, with the background."""

    electrolyte: Electrolyte
    elements: Elements
    background: float = 0.0  # b / c0 in `terms.ion_transport`; takes effect at `set_drive`

    def __post_init__(self) -> None:
        ions = self.electrolyte.ions
        self.names = tuple(f"ion{i}" for i in range(len(ions)))
        self.valence = np.array([[ion.valence] for ion in ions])
        self._top, self._bottom = np.array([[[i.top_mM, i.bottom_mM]] for i in ions]).T.mT
        self._layers = None
        if self.electrolyte.laws:
            self._layers = double_layers(self.electrolyte.salt, self.electrolyte.laws)
            baths = np.array([ions[0].top_mM, ions[0].bottom_mM]) / 1000
            self._activity, self._bottom_activity = self._layers.activity(baths)

    @property
    def top(self) -> np.ndarray:
        """c0."""
        return np.asarray(self._top * PER_NM3_PER_MM * (1 + self.background))

    @property
    def salt_ratio(self) -> np.ndarray:
        """Of the bottom to the top."""
        return np.asarray((self._bottom / self._top + self.background) / (1 + self.background))

    def chemical_drop(self, bias_kT: float) -> np.ndarray:
        """g on the bottom. On the top it is 0."""
        if self._layers:
            return np.asarray(self._bottom_activity - self._activity + self.valence * bias_kT)
        return np.asarray(np.log(self.salt_ratio) + self.valence * bias_kT)

    def concentrations(self, values: np.ndarray, potential: np.ndarray) -> np.ndarray:
        if self._layers:
            return self._table(values.mean(axis=0), potential - self.neutral_potential(values))[0]
        if not self.elements.logarithmic:
            return values
        exponent = values - self.valence * potential
        return self.top * (1 + exponent if self.elements.linearised else np.exp(exponent))

    def log_change(self, change: np.ndarray, potential: np.ndarray, now: np.ndarray) -> np.ndarray:
        """Of the concentrations, to first order, as φ and the unknowns change from `now`."""
        if self.elements.logarithmic:
            return np.asarray(change - self.valence * potential)
        return np.asarray(change / (np.abs(now) + self.top * self.salt_ratio.clip(1)))

    def g_of(self, concentrations: np.ndarray, potential: np.ndarray) -> np.ndarray:
        return np.asarray(np.log((concentrations / self.top).clip(1e-6)) + self.valence * potential)

    def from_g(self, g: np.ndarray, potential: np.ndarray) -> np.ndarray:
        return g if self.elements.logarithmic else self.top * np.exp(g - self.valence * potential)

    def neutral_potential(self, g: np.ndarray) -> np.ndarray:
        """φₙ. The equations hold for any, and do not change with it where Σ z cₙ = 0."""
        z = self.valence
        potential = (z * self.top * g).sum(axis=0) / (z**2 * self.top).sum()
        for _ in range(0 if len(g) == 2 else 20):  # that is exact for a single salt
            c = self.top * np.exp(g - z * potential)
            potential += (z * c).sum(axis=0) / (z**2 * c).sum(axis=0)
        return np.asarray(potential)

    def split_pressure(self, g: np.ndarray, potential: np.ndarray) -> np.ndarray:
        if self._layers:
            return self._table(g.mean(axis=0), potential - self.neutral_potential(g))[2]
        neutral = self.top * np.exp(g - self.valence * self.neutral_potential(g))
        return np.asarray((self.concentrations(g, potential) - neutral).sum(axis=0))

    def in_cells(self, wall_nm: np.ndarray, salt: np.ndarray, layer: np.ndarray) -> np.ndarray:
        """`Symbols.at_points`, from ν and ψ."""
        c, gain, _, osmosis = self._table(salt, layer)
        law = self.laws_at(c, wall_nm)
        ions = c, law("diffusivity") * c * gain, law("mobility") * c
        return np.vstack([*ions, osmosis, law("permittivity"), law("viscosity")])

    def on_walls(self, wall_nm: np.ndarray, salt: np.ndarray, layer: np.ndarray) -> np.ndarray:
        """`Symbols.at_nodes`."""
        c, _, pressure, _ = self._table(salt, layer)
        return np.array([pressure, self.laws_at(c, wall_nm)("viscosity")])

    def laws_at(self, c: np.ndarray, wall_nm: np.ndarray) -> Callable[[Property], np.ndarray]:
        place = Place(self.electrolyte.salt, c / _PER_M, wall_nm)
        return partial(factor, self.electrolyte.laws, at=place)

    def is_off_the_table(self, g: np.ndarray, layer: np.ndarray) -> np.ndarray:
        if self._layers is None:
            return np.zeros(0)
        too_salty = g.mean(axis=0) + self._activity > self._layers.most_activity
        return np.asarray(too_salty | (np.abs(layer) > MOST_POTENTIAL))

    def _table(self, salt: np.ndarray, layer: np.ndarray) -> list[np.ndarray]:
        assert self._layers is not None
        c, gain, pressure, osmosis = self._layers(salt + self._activity, layer)
        return [c * _PER_M, gain, pressure * _PER_M, osmosis * _PER_M]

"""What the ions' unknowns stand for, in weak forms and at nodes. No other file knows.

Each is g, with c = c0 exp(g - zφ), so that the flux through still water is -D c ∇g.

The pressure's is p̃ = p - π, with π = Σ (c - cₙ). Here cₙ = c0 exp(g - zφₙ) is the concentration in
neutral water that has the same g, and φₙ that water's potential. What then drives the flow vanishes
at equilibrium, and wherever the water is neutral, however its salt varies.

The paper's discretisation has c itself, and π = 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import ufl
from ufl import grad
from ufl.core.expr import Expr

from hpc_pnps.case.electrolyte import PER_NM3_PER_MM, Electrolyte
from hpc_pnps.physics.symbols import Elements, Ion, Symbols


def concentration(s: Symbols, ion: Ion) -> Expr:
    if not s.elements.logarithmic:
        return ion.unknown
    exponent = ion.unknown - ion.valence * s.potential
    return ion.top_concentration * (1 + exponent if s.elements.linearised else ufl.exp(exponent))


def charge(s: Symbols) -> Expr:
    return sum(ion.valence * concentration(s, ion) for ion in s.ions)


def driving_force(s: Symbols, ion: Ion) -> Expr:
    """-(∇c + z c ∇φ): the flux through still water, over D."""
    if s.elements.logarithmic:
        return -concentration(s, ion) * grad(ion.unknown)
    return -grad(ion.unknown) - ion.valence * ion.unknown * grad(s.potential)


def split_pressure(s: Symbols) -> Expr:
    """π."""
    if s.elements.linearised:
        return sum(ion.top_concentration * (ion.valence * s.potential) ** 2 / 2 for ion in s.ions)
    return sum(concentration(s, ion) - _neutral(s, ion) for ion in s.ions)


def body_force(s: Symbols) -> Expr:
    """-Σ z c ∇φ - ∇π."""
    if not s.elements.logarithmic:
        return -charge(s) * grad(s.potential)
    return sum(
        driving_force(s, ion)
        + _neutral(s, ion) * (grad(ion.unknown) - ion.valence * grad(s.neutral_potential))
        for ion in s.ions
    )


def _neutral(s: Symbols, ion: Ion) -> Expr:
    return ion.top_concentration * ufl.exp(ion.unknown - ion.valence * s.neutral_potential)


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
        return np.asarray(np.log(self.salt_ratio) + self.valence * bias_kT)

    def concentrations(self, values: np.ndarray, potential: np.ndarray) -> np.ndarray:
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
        neutral = self.top * np.exp(g - self.valence * self.neutral_potential(g))
        return np.asarray((self.concentrations(g, potential) - neutral).sum(axis=0))

"""Which terms make up each equation. All else that the solvers need is derived from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import ufl

from hpc_pnps.case.electrolyte import Electrolyte
from hpc_pnps.physics import terms
from hpc_pnps.physics.symbols import (
    ION,
    POTENTIAL,
    PRESSURE,
    VELOCITY,
    Elements,
    Symbols,
    symbols_for,
)

Term = Callable[[Symbols], ufl.Form]


@dataclass(frozen=True)
class Model:
    electrolyte: Electrolyte
    elements: Elements

    @cached_property
    def terms(self) -> dict[str, list[Term]]:
        """By the field whose equation they sum to. The first term covers the cells of the rest."""
        return {
            POTENTIAL: [terms.electric_field, terms.ion_charge],
            ION: [terms.ion_transport],
            VELOCITY: [terms.viscous_stress, terms.ion_push],
            PRESSURE: [terms.incompressibility] + [terms.stabilisation] * self.elements.stabilised,
        }

    @property
    def symbols(self) -> Symbols:
        return symbols_for(self.elements, len(self.electrolyte.ions))

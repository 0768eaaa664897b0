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
    slips: bool = False
    reactive: bool = False  # some walls take their charge from the pH

    @cached_property
    def terms(self) -> dict[str, list[Term]]:
        """By the field whose equation they sum to."""
        poisson: list[Term] = [terms.electric_field, terms.ion_charge]
        poisson += [terms.polarisation] * bool(self.electrolyte.laws)
        continuity: list[Term] = [terms.incompressibility, *[terms.sealing] * self.slips]
        return {
            POTENTIAL: poisson + [terms.reactive_charge] * self.reactive,
            ION: [terms.ion_transport],
            VELOCITY: [terms.viscous_stress, terms.push, *[terms.slip] * self.slips],
            PRESSURE: continuity + [terms.stabilisation] * self.elements.stabilised,
        }

    @property
    def takes_background(self) -> bool:
        """See `terms.ion_transport`. Laws and walls would mistake it for salt."""
        return self.elements.logarithmic and not (self.electrolyte.laws or self.reactive)

    @property
    def symbols(self) -> Symbols:
        return symbols_for(self.elements, len(self.electrolyte.ions), bool(self.electrolyte.laws))

"""The fields and parameters that weak forms speak of, before there is any mesh.

Forms are written once in these symbols, compiled once, and then bound to each task's mesh.
The ions are alike in them, so a form for the first serves for each when they are bound in turn.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from itertools import count
from typing import Literal, NamedTuple

import basix.ufl
import ufl

from hpc_pnps.geometry.domain import element
from hpc_pnps.physics.coordinates import Axisymmetric, Cartesian

Space = Literal[
    "potential",
    "ion",
    "velocity",
    "pressure",
    "quadratic",
    "cell",
    "water_cell",
    "linear",
    "points",  # of the quadrature, in the water
]

POTENTIAL, ION, VELOCITY, PRESSURE = "potential", "ion0", "velocity", "pressure"
FLOW = (VELOCITY, PRESSURE)
CHOSEN, TUBE_ENDS, MOLECULE, SLIPPING, REACTIVE = range(1, 6)  # lists of facets


@dataclass(frozen=True)
class Elements:
    """A discretisation."""

    dimension: int
    order: int = 2  # of the potential and the ions
    logarithmic: bool = True  # unknowns g with c = c0 exp(g - zφ), or else c itself
    stabilised: bool = False  # P1-P1 flow, or else Taylor-Hood
    curved: bool = True
    linearised: bool = False  # c = c0 (1 - zφ): the linear Poisson-Boltzmann model

    @property
    def velocity_order(self) -> int:
        return 1 if self.stabilised else max(self.order, 2)

    @property
    def pressure_order(self) -> int:
        return max(self.velocity_order - 1, 1)

    @property
    def quadrature_degree(self) -> int:
        return 2 * self.velocity_order + (self.dimension == 2)

    def quadrature(self) -> basix.ufl._ElementBase:
        cell = element(self.dimension, 1).cell_type
        return basix.ufl.quadrature_element(cell, degree=self.quadrature_degree)

    def richer(self) -> Elements:
        """A discretisation that beats this one in every field."""
        order = max(self.order, self.velocity_order) + 1
        return Elements(self.dimension, order, linearised=self.linearised)

    def at_equilibrium(self) -> Elements:
        """The same spaces, with unknowns that make the Boltzmann distribution exact."""
        return replace(self, logarithmic=True)

    def spaces(self) -> dict[Space, tuple[bool, int, bool]]:
        """For each space: whether it covers only the water, its degree, whether it is a vector."""
        return {
            "potential": (False, self.order, False),
            "ion": (True, self.order, False),
            "velocity": (True, self.velocity_order, True),
            "pressure": (True, self.pressure_order, False),
            "quadratic": (True, 2, False),
            "linear": (True, 1, False),
            "cell": (False, 0, False),
            "water_cell": (True, 0, False),
        }


class Ion(NamedTuple):
    unknown: ufl.Coefficient
    dual: ufl.Coefficient
    change: ufl.Coefficient  # that a Jacobian is applied to
    rough_concentration: ufl.Coefficient  # c̄ in `terms.ion_transport`
    valence: ufl.Constant
    diffusivity: ufl.Constant
    top_concentration: ufl.Constant  # c0
    background: ufl.Constant  # b in `terms.ion_transport`
    # With material laws; see `unknowns`.
    concentration: ufl.Coefficient
    diffusion: ufl.Coefficient
    migration: ufl.Coefficient


class Symbols:
    def __init__(self, elements: Elements, ions: int, has_laws: bool) -> None:
        dimension = elements.dimension
        self.elements, self.has_laws = elements, has_laws
        self.coordinates = Axisymmetric() if dimension == 2 else Cartesian()
        geometry = element(dimension, 2 if elements.curved else 1, vector=True)
        # UFL orders operands by these numbers. Fixed ones give a form the same signature, and
        # so the same compiled code, in every process.
        numbers = count(10**8)
        self.whole, self.water = (ufl.Mesh(geometry, next(numbers)) for _ in range(2))
        self.space = {
            name: ufl.FunctionSpace(
                self.water if wet else self.whole, element(dimension, degree, vector)
            )
            for name, (wet, degree, vector) in elements.spaces().items()
        }

        self.space["points"] = ufl.FunctionSpace(self.water, elements.quadrature())
        self.slopes: dict[ufl.Coefficient, tuple[ufl.Coefficient, ufl.Coefficient]] = {}

        def local(space: Space = "points") -> ufl.Coefficient:
            """See `local`."""
            self.slopes[value := field(space)] = field(space), field(space)
            return value

        def field(space: Space) -> ufl.Coefficient:
            return ufl.Coefficient(self.space[space], next(numbers))

        def number(*shape: int) -> ufl.Constant:
            return ufl.Constant(self.water, shape, next(numbers))

        self.potential, self.dual_potential = field("potential"), field("potential")
        self.velocity, self.dual_velocity = field("velocity"), field("velocity")
        self.pressure = field("pressure")
        self.permittivity, self.fixed_charge = field("cell"), field("cell")
        self.diffusivity_factor, self.cell_size = field("water_cell"), field("water_cell")
        self.below = field("linear")  # 0 above the membrane, 1 below it
        self.window, self.permeability = field("quadratic"), field("quadratic")  # see `auxiliary`
        self.neutral_potential = field("ion")  # φₙ in `unknowns`
        self.viscosity, self.water_permittivity = number(), number()
        self.push = number()  # 1, or 0 to leave the water undriven
        self.pressure_drop, self.slip_length = number(), number()
        self.direction, self.spin = number(dimension), number(3)  # a rigid motion
        self.ions = [
            Ion(
                *(field("ion"), field("ion"), field("ion"), field("linear")),
                *(number(), number(), number(), number()),
                *(local(), local(), local()),
            )
            for _ in range(ions)
        ]
        # The last two of these, and the viscosity on walls, are over those of pure water.
        self.osmosis, self.local_permittivity, self.local_viscosity = local(), local(), local()
        self.at_points = [ion[kind] for kind in (-3, -2, -1) for ion in self.ions]
        self.at_points += [self.osmosis, self.local_permittivity, self.local_viscosity]
        self.at_nodes = self.wall_pressure, self.wall_viscosity = local("ion"), local("ion")
        self.wall_charge = local("ion")
        self.wall_shift, self.solid_permittivity = field("ion"), number()  # see `moved_wall`
        self.fields = {f"ion{i}": ion.unknown for i, ion in enumerate(self.ions)}
        self.fields |= {POTENTIAL: self.potential, VELOCITY: self.velocity, PRESSURE: self.pressure}
        self.duals = {POTENTIAL: self.dual_potential, VELOCITY: self.dual_velocity}
        self.duals[ION] = self.ions[0].dual
        self.changes = {f"ion{i}": ion.change for i, ion in enumerate(self.ions)}
        self.changes |= {POTENTIAL: field("potential"), VELOCITY: field("velocity")}
        self.changes[PRESSURE] = field("pressure")

        self._quadrature = {"quadrature_degree": elements.quadrature_degree}

    def test(self, space: Space) -> ufl.Argument:
        return ufl.TestFunction(self.space[space])

    def trial(self, space: Space) -> ufl.Argument:
        return ufl.TrialFunction(self.space[space])

    def everywhere(self, integrand: ufl.core.expr.Expr) -> ufl.Form:
        measure = ufl.dx(domain=self.whole, metadata=self._quadrature)
        return integrand * self.coordinates.weight(self.whole) * measure

    def in_water(self, integrand: ufl.core.expr.Expr) -> ufl.Form:
        measure = ufl.dx(domain=self.water, metadata=self._quadrature)
        return integrand * self.coordinates.weight(self.water) * measure

    def on_surface(self, integrand: ufl.core.expr.Expr, facets: int = CHOSEN) -> ufl.Form:
        """Seen from the water."""
        measure = ufl.ds(facets, domain=self.water, metadata=self._quadrature)
        return integrand * self.coordinates.weight(self.water) * measure

    @property
    def normal(self) -> ufl.FacetNormal:
        """Out of the water."""
        return ufl.FacetNormal(self.water)


symbols_for = cache(Symbols)

"""The weak form of the Poisson-Nernst-Planck-Stokes equations, one term a function.

Sign convention: an equation is the sum of its terms set to zero, with the diffusive term
positive. Normals point out of the water. For one ion of valence z and diffusivity D:

    c = c0 exp(g - zφ),   j = -D c ∇g + c u.

The pressure unknown is p̃ = p - Σ π, with π = c - cₙ. Here cₙ = c0 exp(g - zφₙ) is the
concentration in neutral water that has the same g, and φₙ that water's potential. What then drives
the flow vanishes at equilibrium, and wherever the water is neutral, however its salt varies.
The paper's discretisation has c as its unknown and π = 0.
"""

from __future__ import annotations

import ufl
from ufl import dot, grad
from ufl.core.expr import Expr

from hpc_pnps.physics.symbols import TUBE_ENDS, Symbols

HUGHES_FRANCA = 1 / 48  # δ in δ h² / η, with h the longest edge; larger values leak mass


def concentration(s: Symbols) -> Expr:
    if not s.elements.logarithmic:
        return s.ion
    if s.elements.linearised:
        return s.top_concentration * (1 + s.ion - s.valence * s.potential)
    return s.top_concentration * ufl.exp(s.ion - s.valence * s.potential)


def neutral_concentration(s: Symbols) -> Expr:
    return s.top_concentration * ufl.exp(s.ion - s.valence * s.neutral_potential)


def diffusivity(s: Symbols) -> Expr:
    return s.diffusivity * s.diffusivity_factor


def driving_force(s: Symbols) -> Expr:
    """-(∇c + z c ∇φ), which is -c ∇g: the ion's flux through still water, over D."""
    if s.elements.logarithmic:
        return -concentration(s) * grad(s.ion)
    return -grad(s.ion) - s.valence * s.ion * grad(s.potential)


def split_pressure(s: Symbols) -> Expr:
    """π."""
    if not s.elements.logarithmic:
        return ufl.zero()
    if s.elements.linearised:
        return s.top_concentration * (s.valence * s.potential) ** 2 / 2
    return concentration(s) - neutral_concentration(s)


def body_force(s: Symbols) -> Expr:
    """-z c ∇φ - ∇π."""
    if not s.elements.logarithmic:
        return -s.valence * s.ion * grad(s.potential)
    slope = grad(s.ion) - s.valence * grad(s.neutral_potential)
    return driving_force(s) + neutral_concentration(s) * slope


def electric_field(s: Symbols) -> ufl.Form:
    """∫ ε ∇φ·∇ψ, over water and solids."""
    return s.everywhere(s.permittivity * dot(grad(s.potential), grad(s.test("potential"))))


def volume_charge(s: Symbols) -> ufl.Form:
    """∫ ρ ψ, for the fixed charge."""
    return s.everywhere(s.fixed_charge * s.test("potential"))


def surface_charge(s: Symbols) -> ufl.Form:
    """∮ σ ψ, for the fixed charge."""
    return s.on_surface(s.fixed_charge * s.test("potential"))


def ion_charge(s: Symbols) -> ufl.Form:
    """-∫ z c ψ."""
    return s.in_water(-s.valence * concentration(s) * s.test("potential"))


def screening(s: Symbols) -> ufl.Form:
    """∫ z² c δφ ψ: how the ion's charge answers the potential, as the Boltzmann factor has it."""
    c = s.top_concentration if s.elements.linearised else concentration(s)
    return s.in_water(s.valence**2 * c * s.trial("potential") * s.test("potential"))


def ion_transport(s: Symbols) -> ufl.Form:
    """-∫ j·∇v, so that no ions cross a boundary where c is free.

    A discrete flow is not exactly solenoidal, and would be a source of salt. So the convection of
    c̄, a piecewise linear likeness of c, is integrated by parts with div u = 0. The pressure's
    space holds c̄, and so the ions are still conserved exactly. Where an ion crowds, c̄ follows cₙ
    instead, as the body force does: if the two differ, a long cell can pump itself.

    Where an ion is flushed out, a coarse mesh balances its fluxes only with c slightly negative,
    and g runs away. Then c stands for the concentration plus a neutral background b, whose flux is
    taken out here. The equations stay exact, but equilibrium is no longer, so b is 0 unless needed.
    """
    v, u, rough = s.test("ion"), s.velocity, s.rough_concentration
    force = driving_force(s) + s.valence * s.background * grad(s.potential)
    flux = diffusivity(s) * force + (concentration(s) - rough) * u
    inside = s.in_water(-dot(flux, grad(v)) + v * dot(u, grad(rough)))
    return inside - s.on_surface((rough - s.background) * dot(u, s.normal) * v)


def viscous_stress(s: Symbols) -> ufl.Form:
    """∫ 2η ε(u) : ε(v) - p̃ div v."""
    v, space = s.test("velocity"), s.coordinates
    strain = space.strain_product(s.velocity, v, s.water)
    return s.in_water(2 * s.viscosity * strain - s.pressure * space.divergence(v, s.water))


def ion_push(s: Symbols) -> ufl.Form:
    """-∫ f·v - ∮ π n·v, with f the body force.

    The surface is the stress-free boundary and the molecule. The ends of a piece cut from an
    endless tube bear the osmotic pressure c - c0 instead of no stress.
    """
    v = s.test("velocity")
    outward = dot(s.normal, v)
    form = s.in_water(-dot(body_force(s), v))
    form += s.on_surface((concentration(s) - s.top_concentration) * outward, TUBE_ENDS)
    if s.elements.logarithmic:
        form -= s.on_surface(split_pressure(s) * outward)
    return form


def incompressibility(s: Symbols) -> ufl.Form:
    """-∫ q div u, and for P1-P1 also -∫ (δ h² / η) ∇p·∇q (Hughes and Franca, 1987)."""
    q = s.test("pressure")
    integrand = -q * s.coordinates.divergence(s.velocity, s.water)
    if s.elements.stabilised:
        integrand -= _stabilisation(s) * dot(grad(s.pressure), grad(q))
    return s.in_water(integrand)


def stabilised_push(s: Symbols) -> ufl.Form:
    """∫ (δ h² / η) f·∇q, which keeps the stabilisation consistent."""
    return s.in_water(_stabilisation(s) * dot(body_force(s), grad(s.test("pressure"))))


def _stabilisation(s: Symbols) -> Expr:
    return HUGHES_FRANCA * s.cell_size**2 / s.viscosity


def laplacian(s: Symbols) -> ufl.Form:
    """∫ ∇w·∇v, for auxiliary fields in the water."""
    return s.in_water(dot(grad(s.trial("quadratic")), grad(s.test("quadratic"))))


def unit_source(s: Symbols) -> ufl.Form:
    """∫ v."""
    return s.in_water(s.test("quadratic"))


def coarse_viscous_stress(s: Symbols) -> ufl.Form:
    """∫ 2η ε(u) : ε(v) for linear elements: the coarse level of the velocity's multigrid."""
    u, v = s.trial("linear_velocity"), s.test("linear_velocity")
    return s.in_water(2 * s.viscosity * s.coordinates.strain_product(u, v, s.water))


def pressure_mass(s: Symbols) -> ufl.Form:
    """∫ p q / 2η: the Schur complement of open water."""
    return s.in_water(s.trial("pressure") * s.test("pressure") / (2 * s.viscosity))


def pressure_darcy(s: Symbols) -> ufl.Form:
    """∫ (k / η) ∇p·∇q: the Schur complement of a long pore. The profile is k, its permeability."""
    slopes = dot(grad(s.trial("pressure")), grad(s.test("pressure")))
    return s.in_water(abs(s.profile) / s.viscosity * slopes)


def electric_force(s: Symbols) -> ufl.Form:
    """-∫ ρ e·∇φ, with ρ the molecule's charge density and e the direction."""
    return s.everywhere(-s.fixed_charge * dot(s.direction, grad(s.potential)))


def maxwell_stress(s: Symbols) -> ufl.Form:
    """-∫ e·T ∇χ, with T = ε (∇φ ∇φ - |∇φ|² I / 2).

    With the two pulls below, this is the Maxwell stress over the water side of the
    molecule. χ is 1 there and 0 on the rest of the boundary.
    """
    field, slope = grad(s.potential), grad(_window(s))
    stress = dot(s.direction, field) * dot(field, slope)
    stress -= dot(field, field) * dot(s.direction, slope) / 2
    return s.in_water(-s.water_permittivity * stress)


def ion_pull(s: Symbols) -> ufl.Form:
    """∫ χ z c e·∇φ: takes out the force on the ions under χ."""
    charge = s.valence * concentration(s)
    return s.in_water(_window(s) * charge * dot(s.direction, grad(s.potential)))


def charge_pull(s: Symbols) -> ufl.Form:
    """∫ χ ρ e·∇φ: takes out the force on fixed charge in the water."""
    return s.in_water(_window(s) * s.fixed_charge * dot(s.direction, grad(s.potential)))


def _window(s: Symbols) -> Expr:
    # The profile is harmonic. Its square keeps clear of the singular fields at the pore's edges.
    return s.profile**2


def osmotic_energy(s: Symbols) -> ufl.Form:
    """∫ Π at equilibrium, where the split pressure is c - c0."""
    if not s.elements.logarithmic:
        return s.in_water(s.ion - s.top_concentration)
    return s.in_water(split_pressure(s))


def water_flow(s: Symbols) -> ufl.Form:
    """The volume that enters from below the membrane in unit time."""
    return s.on_surface(-s.below * dot(s.velocity, s.normal))

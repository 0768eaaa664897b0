"""Forms that are not terms of the equations: loads, outputs and preconditioners."""

from __future__ import annotations

import ufl
from ufl import dot, grad

from hpc_pnps.physics.symbols import SLIDING, SLIPPING, Symbols
from hpc_pnps.physics.terms import diffusive_flux, molecule_slip, viscosity


def volume_charge(s: Symbols) -> ufl.Form:
    """∫ ρ ψ, for the fixed charge."""
    return s.everywhere(s.fixed_charge * s.test("potential"))


def uneven_charge(s: Symbols) -> ufl.Form:
    """∫ ρ ψ, for the uneven part of the molecule's charge."""
    return s.everywhere(s.uneven_charge * s.test("potential"))


def surface_charge(s: Symbols) -> ufl.Form:
    """∮ σ ψ, for the fixed charge."""
    return s.on_surface(s.fixed_charge * s.test("potential"))


def laplacian(s: Symbols) -> ufl.Form:
    """∫ ∇w·∇v, for auxiliary fields in the water."""
    return s.in_water(dot(grad(s.trial("quadratic")), grad(s.test("quadratic"))))


def unit_source(s: Symbols) -> ufl.Form:
    """∫ v: the source in the equation of the permeability."""
    return s.in_water(s.test("quadratic"))


def wall_friction(s: Symbols) -> ufl.Form:
    """∮ w v / b: with it the `laplacian` gives the permeability between slipping walls."""
    return s.on_surface(s.trial("quadratic") * s.test("quadratic") / s.slip_length, SLIPPING)


def pressure_mass(s: Symbols) -> ufl.Form:
    """∫ p q / 2η: the Schur complement of open water."""
    return s.in_water(s.trial("pressure") * s.test("pressure") / (2 * viscosity(s)))


def pressure_darcy(s: Symbols) -> ufl.Form:
    """∫ (k / η) ∇p·∇q: the Schur complement of a long pore. k is its permeability."""
    slopes = dot(grad(s.trial("pressure")), grad(s.test("pressure")))
    return s.in_water(abs(s.permeability) / viscosity(s) * slopes)


def electric_force(s: Symbols) -> ufl.Form:
    """-∫ ρ e·∇φ, with ρ the molecule's charge density and e a rigid motion."""
    return s.everywhere(-s.fixed_charge * dot(s.rigid_motion(s.whole), grad(s.potential)))


def uneven_force(s: Symbols) -> ufl.Form:
    """The `electric_force` on the uneven part of the molecule's charge."""
    return s.everywhere(-s.uneven_charge * dot(s.rigid_motion(s.whole), grad(s.potential)))


def maxwell_stress(s: Symbols) -> ufl.Form:
    """∮ e·T n over the water side of the molecule, with T = ε (∇φ ∇φ - |∇φ|² I / 2).

    That is -∫ e·T ∇χ - ∫ χ e·div T, for any χ that is 1 there and 0 on the rest of the boundary.
    χ is the square of the harmonic cut-off, to keep clear of singular fields at the pore's edges.
    """
    field, e, chi = grad(s.potential), s.rigid_motion(s.water), s.cutoff**2
    stress = dot(e, field) * dot(field, grad(chi)) - dot(field, field) * dot(e, grad(chi)) / 2
    pull = (s.fixed_charge + s.formulation.charge(s)) * dot(e, field)
    permittivity, its_gradient = s.formulation.relative_permittivity(s)
    # Where the permittivity varies, div T also holds -|∇φ|² ∇ε / 2.
    stress = permittivity * stress - chi * dot(field, field) * dot(e, its_gradient) / 2
    return s.in_water(chi * pull - s.water_permittivity * stress)


def sliding_traction(s: Symbols) -> ufl.Form:
    """∮ v·t, with t the water's traction on a molecule on which it slips."""
    split = s.formulation.split_pressure(s) + s.pressure_drop * s.below
    normal = s.forcing * split * dot(s.normal, s.test("velocity"))
    return molecule_slip(s) + s.on_surface(normal, SLIDING)


def osmotic_energy(s: Symbols) -> ufl.Form:
    """∫ Π, with Π the osmotic pressure less that of the top bath."""
    return s.in_water(s.formulation.osmotic_pressure(s))


def water_flow(s: Symbols) -> ufl.Form:
    """The volume of water that enters from below the membrane in unit time, in nm³/ns."""
    return s.on_surface(-s.below * dot(s.velocity, s.normal))


def current_density(s: Symbols) -> ufl.Form:
    """∫ J·v, with J = Σ z j."""
    conducted = sum(ion.valence * diffusive_flux(s, ion) for ion in s.ions)
    return s.in_water(dot(conducted + s.formulation.charge(s) * s.velocity, s.test("velocity")))


def vector_mass(s: Symbols) -> ufl.Form:
    """∫ u·v."""
    return s.in_water(dot(s.trial("velocity"), s.test("velocity")))


def gross_flow(s: Symbols) -> ufl.Form:
    """The mean over the membrane's thickness of what flows up plus what flows down."""
    return s.in_water(abs(dot(s.velocity, grad(s.below))))


def moved_wall(s: Symbols) -> ufl.Form:
    """The first-order change in Poisson's equation, tested with its dual, on each cell.

    The change is that the water gains a layer of the solid, `wall_shift` thick. `wall_charge`
    stands here for the ions' charge density.
    """
    field, dual, n = grad(s.potential), grad(s.dual_potential), s.normal
    across, water, solid = dot(field, n) * dot(dual, n), s.water_permittivity, s.solid_permittivity
    polarised = (water - solid) * (dot(field, dual) + (water / solid - 1) * across)
    screened = polarised - s.wall_charge * s.dual_potential
    return s.on_surface(s.wall_shift * screened * s.test("water_cell"))


def wall_area(s: Symbols) -> ufl.Form:
    return s.on_surface(ufl.as_ufl(1.0))


def wall_charge(s: Symbols) -> ufl.Form:
    return s.on_surface(s.wall_charge)

"""The response of a steady state to a small signal in the bias, with real matrices alone.

The complex amplitudes x solve (J + iωM) x = 0, with 1 kT/q on the bottom electrode. Here J is the
derivative of the steady equations, and M that of their mass terms. The assembled Jacobian leaves
out some weak couplings, so products with J and M are finite differences.

GMRES runs in NumPy, on complex vectors. Its preconditioner is the real J + ωM, which is that of an
implicit step in time. For diffusion, the eigenvalues then lie on the line from 1 to i, so a few
iterations serve at any frequency, and neighbouring frequencies can share a factorisation.
"""

from __future__ import annotations

import math

import numpy as np

from hpc_pnps._collective import largest
from hpc_pnps.errors import SolveError
from hpc_pnps.physics.binding import assemble
from hpc_pnps.physics.scales import PA_PER_CHARGE_PER_NS
from hpc_pnps.physics.spaces import owned_size
from hpc_pnps.physics.symbols import POTENTIAL, PRESSURE, VELOCITY
from hpc_pnps.solvers.blocks import Update
from hpc_pnps.solvers.systems import Systems

_NUDGE = 1e-5  # kT/q, of a finite difference
_SHARED_WITHIN = 2.0  # the factor between a frequency and the preconditioner's
_INNER_RTOL = 1e-3
_CYCLES, _ITERATIONS = 5, 25  # of GMRES


class SmallSignal:
    """Solves for the amplitudes about the present fields of the equations. Collective.

    A vector holds every field's entries in turn, ghosts included.
    """

    def __init__(self, systems: Systems) -> None:
        self._systems, self.equations = systems, systems.equations
        fields = self.equations.fields
        ends = np.cumsum([0, *(len(field.x.array) for field in fields.values())])
        self._parts = {name: slice(*ends[k : k + 2]) for k, name in enumerate(fields)}
        self._steady = self.joined({name: field.x.array for name, field in fields.items()})
        self._is_own = np.zeros(len(self._steady), bool)
        for name, field in fields.items():
            self._is_own[self._parts[name]][: owned_size(field.function_space)] = True
        self._at_steady = self._residual_and_content()
        self._rate = math.nan  # of the preconditioner, in 1/ns
        self._weights = np.zeros(0)  # of each entry in the norm

    def joined(self, fields: Update) -> np.ndarray:
        return np.concatenate([fields[name] for name in self._parts])

    def split(self, vector: np.ndarray) -> Update:
        return {name: vector[part] for name, part in self._parts.items()}

    def solve(
        self, frequency_Hz: float, tolerance: float, guess: np.ndarray | None
    ) -> tuple[complex, np.ndarray]:
        """Return the admittance in nS, to about this relative tolerance, and the amplitudes."""
        s = 2j * math.pi * frequency_Hz * 1e-9
        self._prepare(abs(s))
        x = self._driven() + 0j if guess is None else guess
        if not len(self._weights):
            self._weights = self._norm_weights(x)
        for _ in range(_CYCLES):
            admittance, x, is_converged = self._cycle(x, s, tolerance)
            if is_converged:
                return admittance, x
        raise SolveError(f"the small signal at {frequency_Hz:g} Hz did not converge")

    def _cycle(
        self, x: np.ndarray, s: complex, tolerance: float
    ) -> tuple[complex, np.ndarray, bool]:
        """Run GMRES from `x`. Return the admittance, the amplitudes and whether they converged."""
        product = self._product(x, s)
        residual = -self._preconditioned(product, s)
        admittance = self._admittance(x, product, s)
        earlier: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        for _ in range(_ITERATIONS):  # in the form of generalised conjugate residuals
            direction, its_product = residual, self._product(residual, s)
            image = self._preconditioned(its_product, s)
            for old in earlier:
                overlap = self._dot(old[2], image)
                direction, its_product, image = (
                    new - overlap * each
                    for new, each in zip((direction, its_product, image), old, strict=True)
                )
            size = math.sqrt(self._dot(image, image).real) or 1.0
            earlier.append((direction / size, its_product / size, image / size))
            step = self._dot(image, residual) / size**2
            x, product = x + step * direction, product + step * its_product
            residual = residual - step * image
            last, admittance = admittance, self._admittance(x, product, s)
            left = largest(self.equations.comm, np.abs(residual) * self._weights)
            if not math.isfinite(left):
                break
            if abs(admittance - last) < tolerance * abs(admittance) and left < 3 * tolerance:
                return admittance, x, True
        return admittance, x, False

    def _dot(self, one: np.ndarray, other: np.ndarray) -> complex:
        comm = self.equations.comm  # Rank 0's sum goes to all, so that they take the same steps.
        return complex(comm.bcast(comm.reduce(np.vdot(one, self._weights**2 * other))))

    def _norm_weights(self, x: np.ndarray) -> np.ndarray:
        """Return 1 for the potentials, and for other fields one over the size of their response."""
        weights = self._is_own.astype(float)
        for name, part in self._parts.items():
            if name == PRESSURE:
                weights[part] = 0.0
            elif name not in self.equations.pnp:
                scale = self.equations.model.fields[name].scale(self.equations) or 1.0
                weights[part] /= 10 * max(largest(self.equations.comm, np.abs(x[part])), 10 * scale)
        return weights

    def _admittance(self, x: np.ndarray, product: np.ndarray, s: complex) -> complex:
        """Return the current of the bottom electrode over its potential, displacement included.

        The equations are tested with the amplitudes themselves. At rest, that squares their error.
        """
        equations, terms = self.equations, x * product * self._is_own
        own = sum(terms[self._parts[name]].sum() for name in equations.ions)
        own += s * terms[self._parts[POTENTIAL]].sum()
        whole = complex(equations.comm.bcast(equations.comm.reduce(own))) * equations.domain.copies
        return whole * PA_PER_CHARGE_PER_NS / equations.electrolyte.thermal_voltage_mV

    def _residual_and_content(self) -> np.ndarray:
        equations, found = self.equations, np.zeros((2, len(self._steady)))
        for name, part in self._parts.items():
            found[0, part], content = equations.residual(name), equations.content(name)
            found[1, part] = 0.0 if content is None else content
        return found

    def _product(self, x: np.ndarray, s: complex) -> np.ndarray:
        """Return (J + sM) x."""
        product = np.zeros(len(x), complex)
        self.equations.set_rate(0.0)
        try:
            for unit, part in (1, x.real), (1j, x.imag):
                if size := largest(self.equations.comm, part * self._weights):
                    self._set(self._steady + _NUDGE / size * part)
                    steady, stored = (
                        (self._residual_and_content() - self._at_steady) * size / _NUDGE
                    )
                    product += unit * (steady + s * stored)
        finally:
            self._set(self._steady)
        return product

    def _set(self, vector: np.ndarray) -> None:
        for name, field in self.equations.fields.items():
            field.x.array[:] = vector[self._parts[name]]

    def _prepare(self, rate: float) -> None:
        """Renew the preconditioner, unless it was made for a rate near enough."""
        if not self._rate / _SHARED_WITHIN <= rate <= self._rate * _SHARED_WITHIN:
            self._rate = 0.9 * _SHARED_WITHIN * rate  # The next frequencies are higher.
            self.equations.set_rate(self._rate)
            for system in self._systems.pnp, *self._systems.optional:
                system.linearise()
            self.equations.set_rate(0.0)

    def _driven(self) -> np.ndarray:
        """Return the preconditioner's own response to 1 kT/q on the bottom electrode."""
        equations = self.equations
        on_bottom = equations.in_water(equations.on_bottom)
        jumps = dict(zip(equations.ions, equations.formulation.valence * on_bottom, strict=True))
        return self._swept({}, jumps | {POTENTIAL: equations.on_bottom})

    def _preconditioned(self, product: np.ndarray, s: complex) -> np.ndarray:
        # Poisson's equation is scaled like the mass terms, so that the charge cancels between them.
        # Otherwise a trace of charge in a wide bath would come back as a large potential.
        product = product.copy()
        product[self._parts[POTENTIAL]] *= s / self._rate if s else 1.0
        real, imaginary = (
            self._swept(self.split(part), {}) for part in (product.real, product.imag)
        )
        return real + 1j * imaginary

    def _swept(self, loads: Update, jumps: Update) -> np.ndarray:
        """Solve for the ions and the potential, then for the flow, then for any other fields."""
        equations, systems = self.equations, self._systems
        equations.set_rate(self._rate)

        def own(names: tuple[str, ...]) -> Update:
            return {name: loads[name] for name in names if name in loads}

        found = systems.pnp.lifted(own(equations.pnp), jumps, _INNER_RTOL)
        systems.pnp.discharge(found, _INNER_RTOL, of_the_change=True)
        for name in equations.pnp:
            equations.change_of(name).x.array[:] = found[name]
        equations.catch_up(slopes=True)
        forces = assemble(*equations.linearised(VELOCITY, equations.pnp))
        on_water = own(systems.stokes.names) | {VELOCITY: loads.get(VELOCITY, 0) - forces}
        found |= systems.stokes.solve(on_water, 10 * _INNER_RTOL)
        for system in systems.optional:
            found |= system.solve(own(system.names), _INNER_RTOL)
        equations.set_rate(0.0)
        return self.joined(found)

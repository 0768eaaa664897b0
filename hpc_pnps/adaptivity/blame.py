"""Which cells cause the error that the estimate found."""

from __future__ import annotations

import numpy as np
import shapely

from hpc_pnps._collective import total
from hpc_pnps.geometry.cells import change_degree, degree_with
from hpc_pnps.geometry.domain import Domain
from hpc_pnps.physics.equations import POTENTIAL, VELOCITY, Equations, Fields
from hpc_pnps.physics.norms import CellNorms


class Blame:
    """Where the correction is large, measured by the energy of each equation."""

    def __init__(self, richer: Equations, before: Fields) -> None:
        domain, after, norms = richer.domain, richer.export(), CellNorms(richer.domain)
        own, self._comm, self._norms = domain.own_cells, domain.comm, norms
        permittivity = np.array([m.permittivity for m in domain.layout.materials])
        slowing = 1 + (domain.layout.diffusivity_factor - 1) * domain.share_in_channel[:own]

        def energies(name: str, weight: np.ndarray | float = 1.0) -> np.ndarray:
            """Two rows: of the correction, and of the field."""
            fields = (after[name] - before[name], after[name])
            return weight * np.array([norms.gradient(values) for values in fields])

        self._potential = energies(POTENTIAL, permittivity[domain.material[:own]])
        self._flow = energies(VELOCITY)
        self._ions = np.zeros((2, own))
        for name, ion in richer.species.items():
            exponent = (after[name] - ion.valence * after[POTENTIAL])[:own, :, 0]
            wet = domain.is_water[:own, None]
            conductivity = np.exp(np.where(wet, exponent, 0)).mean(axis=1) * slowing
            self._ions += energies(name, conductivity * ion.top_mM * ion.diffusivity_nm2_per_ns)

        layout, centres = domain.layout, domain.centres()[:own]
        self._nearness = None
        if layout.has_molecule:
            self._nearness = _nearness(domain, centres)
        self._in_pore = np.ones(own)
        if layout.channel is not None:
            x, y, z = centres.T
            away = shapely.distance(layout.channel, shapely.points(np.hypot(x, y), z))
            self._in_pore = 1 / (1 + away / layout.walls.bounds[0]) ** 2
        self.dissipation_share = total(self._comm, self._relative(self._ions))

    def indicators(self, force: float, current: float) -> np.ndarray:
        """Shared between the outputs by their errors."""
        everywhere = self._relative(self._ions) + self._relative(self._potential, self._in_pore)
        flow = self._relative(self._flow, self._in_pore)
        shares = current * self._normalised(everywhere + 0.1 * flow)
        if self._nearness is not None:
            parts = (self._potential, self._ions, self._flow)
            near = sum(self._relative(part, self._nearness) for part in parts)
            shares += force * self._normalised(near + 0.3 * (everywhere + flow))
        return shares

    def of_flows(self, coarse: list[np.ndarray], rich: list[np.ndarray]) -> np.ndarray:
        """Shares of the error in the mobility, which is the dissipation of that in the flows."""
        dimension, shares = self._norms.dimension, 0.0
        for old, new in zip(coarse, rich, strict=True):
            lifted = change_degree(old, degree_with(dimension, new.shape[1]), dimension)
            shares += self._relative(np.array([*map(self._norms.gradient, (new - lifted, new))]))
        return self._normalised(np.asarray(shares))

    def _relative(self, energies: np.ndarray, weight: np.ndarray | float = 1.0) -> np.ndarray:
        correction, field = weight * energies
        return np.asarray(correction / max(total(self._comm, field), 1e-20))

    def _normalised(self, indicators: np.ndarray) -> np.ndarray:
        return indicators / max(total(self._comm, indicators), 1e-300)


def _nearness(domain: Domain, centres: np.ndarray) -> np.ndarray:
    """1 on the molecule, and falling off like the field that a force on it would make."""
    inside = centres[domain.in_molecule[: len(centres)]]
    ends = domain.comm.allgather((inside.min(0, initial=np.inf), inside.max(0, initial=-np.inf)))
    low, high = np.min([end[0] for end in ends], axis=0), np.max([end[1] for end in ends], axis=0)
    centre, radius = (low + high) / 2, float(np.max(high - low)) / 2 + 1e-9
    if domain.dimension == 2 or domain.half:
        centre[domain.dimension - 2] = 0
    distance = np.linalg.norm(centres - centre, axis=1)
    return np.asarray((radius / np.maximum(distance, radius)) ** 3)

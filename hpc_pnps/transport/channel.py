"""The room that a pore leaves to a molecule."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from hpc_pnps.case.electrolyte import Electrolyte
from hpc_pnps.case.layout import Layout, Segment
from hpc_pnps.errors import InputError


@dataclass(frozen=True)
class Channel:
    """A molecule in a pore, seen along the axis."""

    layout: Layout
    electrolyte: Electrolyte
    radius_nm: float  # of the molecule

    @property
    def mouths_nm(self) -> tuple[float, float]:
        assert self.layout.channel is not None
        return self.layout.channel.bounds[1], self.layout.channel.bounds[3]

    @property
    def narrowest_nm(self) -> float:
        return float(self.layout.walls.bounds[0])

    @property
    def bulk_diffusivity_nm2_per_ns(self) -> float:
        """Stokes and Einstein's."""
        friction = 6 * math.pi * self.electrolyte.viscosity_mPa_s * self.radius_nm
        return self.electrolyte.kT_pN_nm / friction

    @cached_property
    def mouth_radii_nm(self) -> tuple[float, float]:
        low, high = self._room_nm(0.0)[1][[0, -1]].tolist()
        return low, high

    def clearance_nm(self, z_nm: np.ndarray) -> np.ndarray:
        """How far the molecule's centre can leave the axis. Beyond a mouth, as at that mouth."""
        return np.asarray(np.interp(z_nm, *self._clearances))

    @cached_property
    def _clearances(self) -> tuple[np.ndarray, np.ndarray]:
        return self._room_nm(self.radius_nm)

    def _room_nm(self, radius_nm: float) -> tuple[np.ndarray, np.ndarray]:
        heights = self.layout.channel_heights_nm(801)
        return heights, self.layout.open_radii_nm(heights, radius_nm)

    def landmarks_nm(self) -> list[float]:
        """Where the channel's wall bends or changes its charge, the mouths included."""
        assert self.layout.channel is not None
        segments = [s.shape for s in self.layout.surfaces if isinstance(s.shape, Segment)]
        ends = np.array([point for each in segments for point in (each.start, each.end)])
        lining = shapely.dwithin(self.layout.channel, shapely.points(ends), 1e-5)
        return sorted(set(ends[lining, 1].tolist()))

    def require_room(self) -> None:
        if self.narrowest_nm <= self.radius_nm:
            raise InputError(
                f"the molecule (radius {self.radius_nm:g} nm) does not fit through the pore "
                f"(radius {self.narrowest_nm:g} nm), so nothing passes. Make it smaller."
            )

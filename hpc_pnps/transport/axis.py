"""From forces along the pore's axis to an energy landscape, rates and times."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline, PchipInterpolator

from hpc_pnps.case.electrolyte import PER_NM3_PER_MM, Solution
from hpc_pnps.case.layout import Layout, Segment
from hpc_pnps.errors import InputError
from hpc_pnps.transport import flux, passage
from hpc_pnps.transport.passage import Landscape

GRID_POINTS = 4001
LARGEST_DOUBT_KT = 0.1  # in the potential, from any one interval: a tenth in a rate
LARGEST_TAIL_KT = 0.3


@dataclass(frozen=True)
class Channel:
    """A molecule in a pore, seen along the axis."""

    layout: Layout
    solution: Solution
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
        friction = 6 * math.pi * self.solution.viscosity_mPa_s * self.radius_nm
        return self.solution.kT_pN_nm / friction

    def clearance_nm(self, z_nm: np.ndarray) -> np.ndarray:
        """How far the molecule's centre can leave the axis. Beyond a mouth, as at that mouth."""
        assert self.layout.channel is not None
        low, high = self.mouths_nm
        heights, reach = np.linspace(low + 1e-5, high - 1e-5, 801), self.layout.box[0]
        blocked = self.layout.solid.buffer(self.radius_nm)
        spokes = shapely.linestrings([[(0, z), (reach, z)] for z in heights])
        return np.asarray(np.interp(z_nm, heights, shapely.bounds(spokes & blocked)[:, 0]))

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


def require_enough(channel: Channel, z_nm: np.ndarray, force_pN: np.ndarray) -> None:
    """Refuse a sweep that cannot give the potential, and say what it lacks."""
    channel.require_room()
    (low, high), solution = channel.mouths_nm, channel.solution
    reach = channel.radius_nm + min(2 * solution.debye_length_nm, 3 * channel.narrowest_nm)
    span = f"{{ from = {low - 2 * reach:.3g}, to = {high + 2 * reach:.3g}, points = 33 }}"
    if len(z_nm) < 7 or z_nm[0] > low - reach or z_nm[-1] < high + reach:
        raise InputError(
            f"the sweep is too short: it needs at least 7 solved positions on the axis, from "
            f"z ≤ {low - reach:.3g} to z ≥ {high + reach:.3g} nm, and has {len(z_nm)}"
            + (f" from {z_nm[0]:g} to {z_nm[-1]:g} nm" if len(z_nm) else "")
            + f". Run it again with z_nm = {span}; what is done is kept."
        )
    # Between two samples, the chord and the spline through their neighbours should agree.
    spline = CubicSpline(z_nm, force_pN).antiderivative()
    chords = np.diff(z_nm) * (force_pN[1:] + force_pN[:-1]) / 2
    doubt = np.abs(np.diff(spline(z_nm)) - chords) / solution.kT_pN_nm
    middles = (z_nm[1:] + z_nm[:-1]) / 2
    # A barrier at a mouth, a neck or a change of charge could hide between far samples.
    width = channel.radius_nm + min(solution.debye_length_nm, channel.narrowest_nm)
    at_mouth = [(z_nm[:-1] <= mouth) & (mouth <= z_nm[1:]) for mouth in channel.landmarks_nm()]
    coarse = (doubt > LARGEST_DOUBT_KT) | (np.any(at_mouth, axis=0) & (np.diff(z_nm) > width))
    if coarse.any():
        missing = ", ".join(f"{z:.4g}" for z in middles[coarse])
        raise InputError(
            f"the sweep is too coarse to integrate the force. Add z_nm = [{missing}] to it and "
            "run it again; what is done is kept."
        )
    for end, mouth in ((0, low), (-1, high)):
        # Far from a mouth the force falls as 1/s², so this much work is still to come.
        tail = abs(force_pN[end] * (z_nm[end] - mouth)) / solution.kT_pN_nm
        if tail > LARGEST_TAIL_KT:
            further = mouth + (z_nm[end] - mouth) * tail / LARGEST_TAIL_KT * 1.2
            raise InputError(
                f"the sweep is too short: at z = {z_nm[end]:g} nm the force is still "
                f"{force_pN[end]:.2g} pN. Extend z_nm to about {further:.3g}, in a larger "
                "reservoir if need be."
            )


class AxialMotion:
    """A molecule that comes from one reservoir, given force and mobility on a fine grid."""

    def __init__(
        self,
        channel: Channel,
        z_nm: np.ndarray,
        force_pN: np.ndarray,
        mobility: np.ndarray,
        from_top: bool,
    ) -> None:
        self._channel, self._z = channel, z_nm
        self._sign = -1 if from_top else 1
        work = cumulative_trapezoid(force_pN, z_nm, initial=0) / channel.solution.kT_pN_nm
        # The potential of mean force, zero in the reservoir that the molecule comes from.
        self.potential_kT = work[-1 if from_top else 0] - work
        self._diffusivity = mobility * channel.bulk_diffusivity_nm2_per_ns
        self._entry, self._exit = sorted(self._sign * z for z in channel.mouths_nm)

    def flux_per_s(self, concentration_mM: float, times_ns: np.ndarray) -> np.ndarray:
        """The paper's model: the flux density of a 1D problem times the pore's cross-section."""
        path = self._path(self.potential_kT)
        density = flux.flux_density(path, (self._entry, self._exit), times_ns)
        area = math.pi * self._channel.narrowest_nm**2
        return density * area * concentration_mM * PER_NM3_PER_MM * 1e9

    @cached_property
    def inside(self) -> Landscape:
        """From mouth to mouth."""
        return self._with_entropy.between(self._entry, self._exit)

    def figures(self, concentration_mM: float) -> dict[str, float]:
        """Rates are steady ones, with the far reservoir empty."""
        path, s = self._with_entropy, self._with_entropy.s_nm
        before = np.logaddexp(path.between(s[0], self._entry).log_resistance(), self._bath(0))
        after = np.logaddexp(path.between(self._entry, s[-1]).log_resistance(), self._bath(-1))
        whole, supply = np.logaddexp(before, after), concentration_mM * PER_NM3_PER_MM * 1e9
        potential = self.potential_kT[:: self._sign]
        return {
            "barrier_kT": float((potential - np.minimum.accumulate(potential)).max()),
            "capture_rate_per_s": float(supply * np.exp(-before)),
            "translocation_probability": float(np.exp(before - whole)),
            "translocation_rate_per_s": float(supply * np.exp(-whole)),
            "mean_first_passage_time_ns": passage.mean_first_passage_time_ns(self.inside),
            "transit_time_ns": passage.transit_time_ns(self.inside),
        }

    @cached_property
    def _with_entropy(self) -> Landscape:
        """Fick and Jacobs's reduction. Outside, the area A = π(R² + 4s²) grows so that the bath's
        resistance is the 1/4RD of a disc."""
        low, high = self._channel.mouths_nm
        outside = np.maximum(low - self._z, 0) + np.maximum(self._z - high, 0)
        area = math.pi * (self._channel.clearance_nm(self._z) ** 2 + 4 * outside**2)
        return self._path(self.potential_kT - np.log(area))

    def _bath(self, end: int) -> float:
        """log ∫ e^U / DA from an end of the sweep to infinity."""
        index, channel = (end if self._sign > 0 else -1 - end), self._channel
        distance = min(abs(self._z[index] - mouth) for mouth in channel.mouths_nm)
        radius = float(channel.clearance_nm(self._z[index]))
        integral = math.atan2(radius, 2 * distance) / (2 * math.pi * radius)
        return float(
            self.potential_kT[index] + np.log(integral / channel.bulk_diffusivity_nm2_per_ns)
        )

    def _path(self, energy_kT: np.ndarray) -> Landscape:
        sign = self._sign
        return Landscape(sign * self._z[::sign], energy_kT[::sign], self._diffusivity[::sign])


def on_fine_grid(z_nm: np.ndarray, force_pN: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    grid = np.linspace(z_nm[0], z_nm[-1], GRID_POINTS)
    return grid, CubicSpline(z_nm, force_pN)(grid)


def mobility_on(grid_nm: np.ndarray, z_nm: np.ndarray, mobility: np.ndarray) -> np.ndarray:
    """Without overshoot, and so positive."""
    return np.asarray(PchipInterpolator(z_nm, mobility)(grid_nm))

"""Force, current and mobility over (r, z), interpolated, and where to sample them next."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from itertools import chain

import numpy as np
import shapely

from hpc_pnps.case.layout import Layout
from hpc_pnps.case.schema import Map
from hpc_pnps.errors import InputError
from hpc_pnps.transport.spline import Spline

_LOGARITHMIC = ("mobility_zz", "mobility_rr", "mobility_tt")  # so that they stay positive
_EVEN = ("F_z_pN", "current_pA", "blockade", "F_drag_z_pN", *_LOGARITHMIC)
_ODD = ("F_x_pN", "mobility_rz")
_STRETCHES = (1.0, 2.0, 4.0, 8.0)
_SAFETY = 1.3  # the nearest samples can miss the roughest spot
FIRST_POINTS = 12


class Region:
    """Where the molecule's centre can be, within the map's range."""

    def __init__(self, layout: Layout, radius_nm: float, extent: Map) -> None:
        self.extent, self.layout = extent, layout
        self.keep_off_nm = radius_nm + extent.wall_gap_nm
        low, high = sorted(extent.z_nm)
        blocked = layout.solid.buffer(self.keep_off_nm * 1.002, quad_segs=16)
        whole = shapely.box(0, low, extent.r_nm, high)
        self.shape = (whole if extent.r_nm else shapely.LineString([(0, low), (0, high)])) - blocked
        if low == high or self.shape.is_empty:
            raise InputError("map.z_nm: the molecule fits nowhere in this range. Widen it.")

    def contains(self, r_nm: np.ndarray, z_nm: np.ndarray) -> np.ndarray:
        low, high = sorted(self.extent.z_nm)
        free = shapely.distance(self.layout.solid, shapely.points(r_nm, z_nm))
        inside = (r_nm <= self.extent.r_nm + 1e-9) & (low <= z_nm) & (z_nm <= high)
        return np.asarray(inside & (free >= self.keep_off_nm - 1e-9))

    @cached_property
    def candidates(self) -> np.ndarray:
        """(r, z) of every place that may be sampled: a grid, and points along the edge."""
        _, low, reach, high = self.shape.bounds
        if reach == 0:
            points = np.column_stack([np.zeros(1025), np.linspace(low, high, 1025)])
        else:
            r, z = np.meshgrid(reach * np.linspace(0, 1, 25) ** 1.3, np.linspace(low, high, 193))
            edge = self.shape.boundary
            along = shapely.line_interpolate_point(edge, np.linspace(0, edge.length, 600))
            points = np.vstack(
                [np.column_stack([r.ravel(), z.ravel()]), shapely.get_coordinates(along)]
            )
        points = np.unique(points.round(4), axis=0)
        return np.asarray(points[self.contains(*points.T)])

    def first_points(self) -> np.ndarray:
        """Some on the axis, and then each as far as can be from the others."""
        points = self.candidates / np.maximum(np.ptp(self.candidates, axis=0) / [1, 3], 1e-9)
        on_axis = np.flatnonzero(self.candidates[:, 0] == self.candidates[:, 0].min())
        chosen = list(np.unique(on_axis[np.linspace(0, len(on_axis) - 1, 5).round().astype(int)]))
        while len(chosen) < min(FIRST_POINTS, self.extent.max_points, len(points)):
            apart = np.linalg.norm(points[:, None] - points[chosen], axis=2).min(axis=1)
            chosen.append(apart.argmax())
        return np.asarray(self.candidates[chosen])


class Interpolant:
    """The splines through a map's rows, and the error that is expected of them."""

    def __init__(self, region: Region, table: Mapping[str, np.ndarray], accuracy: float) -> None:
        self.region = region
        good = table["status"] == "ok"
        self._tried = np.column_stack([table["x_nm"], table["z_nm"]])
        self.samples = self._tried[good]
        off_axis = int((self.samples[:, 0] > 0).sum())
        if good.sum() < 5 or (region.extent.r_nm > 0 and off_axis < 3):
            raise InputError(f"the map has only {good.sum()} solved positions. Run it further.")
        # Each row's current has its own mesh's error, and its blockade hardly any.
        self.empty_pA = np.nan
        if "blockade" in table and np.isfinite(table["blockade"][good]).all():
            self.empty_pA = float(np.median(table["empty_pore_current_pA"][good]))
        table = {**table, "current_pA" if self.has_blockade else "blockade": np.nan * good}
        self._names, self._ranges, self._splines = [], [], []
        for odd, names in ((False, _EVEN), (True, _ODD))[: 1 + bool(off_axis)]:
            present = [name for name in names if np.isfinite(table[name][good]).all()]
            columns = [table[name][good] for name in present]
            values = np.column_stack(
                [
                    np.log(v) if n in _LOGARITHMIC else v
                    for n, v in zip(present, columns, strict=True)
                ]
            )
            # The solver's own error is noise that no number of samples would remove.
            size = [
                1 if "mobility" in n else max(np.abs(v).max(), 1e-4 if n == "blockade" else 0.1)
                for n, v in zip(present, columns, strict=True)
            ]
            spread = 2 * np.abs(values).max(axis=0) if odd else np.ptp(values, axis=0)
            ranges = np.maximum(spread, np.array(size) * accuracy / region.extent.tolerance)
            splines = [Spline(self.samples, values, odd, s) for s in _STRETCHES]
            self._splines.append(
                min(splines, key=lambda s: np.mean((s.left_out_errors / ranges) ** 2))
            )
            self._names.append(present)
            self._ranges.append(ranges)

    @cached_property
    def error_estimate(self) -> float:
        return float(self._expected_errors().max())

    @property
    def has_blockade(self) -> bool:
        return not np.isnan(self.empty_pA)

    def error_of(self, name: str) -> float:
        """The largest expected, in the quantity's own unit."""
        ranges = dict(zip(chain(*self._names), chain(*self._ranges), strict=True))
        return self.error_estimate * float(ranges.get(name, np.nan))

    def at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """By column name, at (r, z) rows, with no regard for the region."""
        results = {name: np.full(len(points), np.nan) for name in _EVEN + _ODD}
        if self.region.extent.r_nm == 0:
            results |= {name: np.zeros(len(points)) for name in _ODD}
        for names, spline in zip(self._names, self._splines, strict=True):
            for name, values in zip(names, spline(points).T, strict=True):
                results[name] = np.exp(values) if name in _LOGARITHMIC else values
        if self.has_blockade:
            results["current_pA"] = self.empty_pA * (1 - results["blockade"])
        return results

    def next_points(self, count: int) -> np.ndarray:
        """Where the expected error is worst. Each choice lowers that of the places near it."""
        candidates, tolerance = self.region.candidates, self.region.extent.tolerance
        errors = self._expected_errors()
        errors[(candidates[:, None] == self._tried).all(axis=2).any(axis=1)] = 0
        metric = candidates / self._splines[0].scale
        spacing = np.linalg.norm(
            metric[:, None] - self.samples / self._splines[0].scale, axis=2
        ).min(axis=1)
        chosen: list[int] = []
        while len(chosen) < count and errors.max() > 0.8 * tolerance:
            chosen.append(int(errors.argmax()))
            apart = np.linalg.norm(metric - metric[chosen[-1]], axis=1)
            # The power function of this kernel goes as the distance to a sample, to the 3/2.
            errors *= np.minimum(apart / np.maximum(1.5 * spacing, 1e-12), 1) ** 1.5
            spacing = np.minimum(spacing, apart)
        return np.asarray(candidates[chosen])

    def _expected_errors(self) -> np.ndarray:
        candidates = self.region.candidates
        return _SAFETY * np.max(
            [
                np.sqrt(spline.variance(candidates))
                * (spline.roughness(candidates) / ranges).max(axis=1)
                for spline, ranges in zip(self._splines, self._ranges, strict=True)
            ],
            axis=0,
        )


class ForceMap:
    """Call it with (x, y, z) in nm, or an array of such rows. `error_estimate` is the largest
    error of interpolation expected anywhere, as a share of each quantity's range."""

    def __init__(self, interpolant: Interpolant) -> None:
        self._map, self.error_estimate = interpolant, interpolant.error_estimate

    def __call__(self, position_nm: np.ndarray) -> dict[str, np.ndarray]:
        """`F_pN` (..., 3), `current_pA`, `blockade` and `mobility` (..., 3, 3), in 1/6πηa.

        NaN outside the map, and for what was not computed.
        """
        position = np.asarray(position_nm, dtype=float)
        x, y, z = position.reshape(-1, 3).T
        r, angle = np.hypot(x, y), np.arctan2(y, x)
        at = self._map.at(np.column_stack([r, z]))
        cos, sin, zero = np.cos(angle), np.sin(angle), np.zeros_like(r)
        outward = np.column_stack([cos, sin, zero])
        around = np.column_stack([-sin, cos, zero])
        mobility = np.zeros((len(r), 3, 3))
        for name, a in (("rr", outward), ("tt", around)):
            mobility[:, :2, :2] += (
                at[f"mobility_{name}"][:, None, None] * a[:, :2, None] * a[:, None, :2]
            )
        mobility[:, 2] = mobility[:, :, 2] = at["mobility_rz"][:, None] * outward
        mobility[:, 2, 2] = at["mobility_zz"]
        force = at["F_x_pN"][:, None] * outward
        force[:, 2] = at["F_z_pN"]
        results = {"F_pN": force, "mobility": mobility}
        results |= {name: at[name] for name in ("current_pA", "blockade")}
        outside = ~self._map.region.contains(r, z)
        for values in results.values():
            values[outside] = np.nan
        return {n: v.reshape(position.shape[:-1] + v.shape[1:]) for n, v in results.items()}

"""A cubic polyharmonic spline over (r, z) that is even or odd in r, and knows its own error.

SciPy's RBFInterpolator gives neither the leave-one-out errors nor the power function.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

_NEIGHBOURS = 4


class Spline:
    """`values` is (samples, quantities). Distances along z count 1/`stretch` times."""

    def __init__(self, points: np.ndarray, values: np.ndarray, odd: bool, stretch: float) -> None:
        self._odd = odd
        self._origin = np.array([0, points[:, 1].mean()])
        self.scale = np.array([1, stretch]) * max(
            np.ptp(points[:, 1]) / stretch, np.ptp(points[:, 0])
        )
        keep = points[:, 0] > 0 if odd else slice(None)
        self._points, values = self._scaled(points[keep]), values[keep]
        count, rows = len(self._points), self._basis(self._points)
        trend = rows[:, count:]
        matrix = np.vstack([rows, np.hstack([trend.T, np.zeros((trend.shape[1],) * 2)])])
        self._inverse = np.linalg.inv(matrix)
        self._weights = self._inverse[:, :count] @ values
        diagonal = np.abs(np.diag(self._inverse)[:count, None])
        # Rippa's formula: what the spline would miss at each sample, were it left out.
        self.left_out_errors = self._weights[:count] / diagonal
        self._roughness = np.abs(self._weights[:count]) / np.sqrt(diagonal)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        chunks = np.array_split(self._scaled(points), len(points) // 2000 + 1)
        return np.vstack([self._basis(chunk) @ self._weights for chunk in chunks])

    def roughness(self, points: np.ndarray) -> np.ndarray:
        """(points, quantities): error over power function, from the nearest samples."""
        count = min(_NEIGHBOURS, len(self._points))
        _, nearest = KDTree(self._points).query(self._scaled(points), range(1, count + 1))
        return np.asarray(np.sqrt((self._roughness[nearest] ** 2).mean(axis=1)))

    def variance(self, points: np.ndarray) -> np.ndarray:
        """The power function squared: zero at the samples, and growing away from them."""
        scaled = self._scaled(points)
        rows, own = self._basis(scaled), (2 * scaled[:, 0]) ** 3 * (-1 if self._odd else 1)
        return np.asarray(np.maximum(own - ((rows @ self._inverse) * rows).sum(axis=1), 0))

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((points - self._origin) / self.scale)

    def _basis(self, scaled: np.ndarray) -> np.ndarray:
        direct, mirrored = (cdist(scaled * [side, 1], self._points) for side in (1, -1))
        direct, mirrored = direct * direct * direct, mirrored * mirrored * mirrored
        if self._odd:
            return np.hstack([direct - mirrored, scaled[:, :1]])
        return np.hstack([direct + mirrored, np.ones((len(scaled), 1)), scaled[:, 1:]])

"""Find points in curved cells.

DOLFINx tests a point against the hull of a cell's nodes. A thin cell on a curved wall fills
little of its hull, so that would name the wrong cell.
"""

from __future__ import annotations

import numpy as np

from hpc_pnps.geometry.cells import degree_with, lagrange

_OUTSIDE = 1e-6  # in the reference cell; so far counts as on its boundary


def locate(nodes: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points that lie in these cells, one such cell for each, and the place in it."""
    from scipy.spatial import KDTree  # slow to load

    dimension = nodes.shape[2]
    element = lagrange(dimension, degree_with(dimension, nodes.shape[1]))
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    centre, reach = (low + high) / 2, (high - low) / 2
    reach += 0.2 * reach.max(axis=1, keepdims=True)  # a curved cell bulges past its nodes
    hits = KDTree(points).query_ball_point(centre, reach.max(axis=1), p=np.inf)
    cell = np.repeat(np.arange(len(nodes)), [len(each) for each in hits])
    row = np.concatenate([[], *hits]).astype(int)
    near = (np.abs(points[row] - centre[cell]) <= reach[cell]).all(axis=1)
    cell, row = cell[near], row[near]

    place = np.full((len(cell), dimension), 1 / (dimension + 1))
    step = np.zeros_like(place)
    for _ in range(12 if len(cell) else 0):  # Newton's method, kept where the map is one to one
        table = np.asarray(element.tabulate(1, place))[..., 0].transpose(1, 0, 2) @ nodes[cell]
        miss = points[row] - table[:, 0]
        step = np.linalg.solve(table[:, 1:].transpose(0, 2, 1), miss[..., None])[..., 0]
        weights = np.column_stack([1 - (place + step).sum(axis=1), place + step]).clip(-0.02)
        place = np.ascontiguousarray(weights[:, 1:] / weights.sum(axis=1, keepdims=True))
    depth = np.minimum(place.min(axis=1), 1 - place.sum(axis=1))
    inside = np.flatnonzero((depth > -_OUTSIDE) & (np.abs(step).max(axis=1) < _OUTSIDE))
    inside = inside[np.argsort(-depth[inside])]
    best = inside[np.unique(row[inside], return_index=True)[1]]
    return row[best], cell[best], place[best]

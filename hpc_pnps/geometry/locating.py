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
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    middle, reach = (low + high) / 2, (high - low) / 2
    reach += 0.2 * reach.max(axis=1, keepdims=True)  # a curved cell bulges past its nodes
    hits = KDTree(points).query_ball_point(middle, reach.max(axis=1), p=np.inf)
    cell = np.repeat(np.arange(len(nodes)), [len(each) for each in hits])
    row = np.concatenate([[], *hits]).astype(int)
    near = (np.abs(points[row] - middle[cell]) <= reach[cell]).all(axis=1)
    cell, row = cell[near], row[near]

    # From a poor start in a thin, curved cell, Newton's method finds a root outside it.
    place, depth = np.zeros(points[row].shape), np.full(len(row), -np.inf)
    centre = np.full(dimension, 1 / (dimension + 1))
    for start in (centre, *(centre + 4 * np.asarray(lagrange(dimension, 4).points)) / 5):
        (lost,) = np.nonzero(~np.isin(row, row[depth > -_OUTSIDE]))
        if len(lost) == 0:
            break
        place[lost], depth[lost] = _inverted(nodes[cell[lost]], points[row[lost]], start)
    inside = np.flatnonzero(depth > -_OUTSIDE)
    inside = inside[np.argsort(-depth[inside])]
    best = inside[np.unique(row[inside], return_index=True)[1]]
    return row[best], cell[best], place[best]


def _inverted(
    nodes: np.ndarray, points: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By Newton's method: each point's place in its cell, and how deep inside that is."""
    dimension = nodes.shape[2]
    element = lagrange(dimension, degree_with(dimension, nodes.shape[1]))
    place = np.tile(start, (len(points), 1))
    busy = np.arange(len(points))
    for _ in range(12):
        if len(busy) == 0:
            break
        table = np.asarray(element.tabulate(1, place[busy]))[..., 0].transpose(1, 0, 2)
        table = table @ nodes[busy]
        miss = points[busy] - table[:, 0]
        step = np.linalg.solve(table[:, 1:].transpose(0, 2, 1), miss[..., None])[..., 0]
        place[busy] += step
        busy = busy[(np.abs(step).max(axis=1) > _OUTSIDE) & (np.abs(place[busy]).max(axis=1) < 1e3)]
    depth = np.minimum(place.min(axis=1), 1 - place.sum(axis=1))
    depth[busy] = -np.inf
    return place, depth

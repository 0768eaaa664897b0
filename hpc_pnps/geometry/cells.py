"""Quadratic simplices as plain arrays, in DOLFINx's node order."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import basix
import numpy as np

NO_SURFACE = -1


@dataclass(frozen=True)
class Cells:
    """One rank's piece of a mesh that is not yet distributed."""

    points: np.ndarray  # (nodes, dimension), nm; in 2D the columns are r and z
    nodes: np.ndarray  # (cells, nodes of a cell), global node numbers
    material: np.ndarray  # (cells,)
    surface: np.ndarray  # (cells, facets of a cell); facet i lies opposite vertex i

    @classmethod
    def none(cls, dimension: int) -> Cells:
        return cls(
            np.empty((0, dimension)),
            np.empty((0, lagrange(dimension, 2).dim), np.int64),
            np.empty(0, np.int32),
            np.empty((0, dimension + 1), np.int32),
        )


@cache
def lagrange(dimension: int, degree: int) -> basix.finite_element.FiniteElement:
    cell = basix.CellType.triangle if dimension == 2 else basix.CellType.tetrahedron
    return basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.gll_warped
    )


def degree_with(dimension: int, nodes_of_a_cell: int) -> int:
    return next(p for p in range(1, 6) if lagrange(dimension, p).dim == nodes_of_a_cell)


def shape_functions(dimension: int, degree: int, points: np.ndarray) -> np.ndarray:
    """Values (..., nodes) of the Lagrange basis at reference points (..., dimension)."""
    element = lagrange(dimension, degree)
    flat = np.ascontiguousarray(points.reshape(-1, dimension))
    values = np.asarray(element.tabulate(0, flat))[0, :, :, 0]
    return values.reshape(*points.shape[:-1], element.dim)


def change_degree(values: np.ndarray, degree: int, dimension: int) -> np.ndarray:
    """Interpolate (cells, nodes of a cell, components) to the nodes of another degree."""
    nodes = np.asarray(lagrange(dimension, degree).points)
    weights = shape_functions(dimension, degree_with(dimension, values.shape[1]), nodes)
    return np.asarray(weights @ values)


def facet_nodes(dimension: int, degree: int) -> np.ndarray:
    """(facets, nodes of a facet): the cell's nodes that lie on each of its facets."""
    return np.array(lagrange(dimension, degree).entity_closure_dofs[dimension - 1])


def straight_jacobians(corners: np.ndarray) -> np.ndarray:
    """(cells, dimension, dimension): edge vectors from the first vertex, one a row."""
    dimension = corners.shape[2]
    return np.asarray(corners[:, 1 : dimension + 1] - corners[:, :1])


def distortion(nodes: np.ndarray) -> np.ndarray:
    """Smallest Jacobian in each curved cell over that of the straight one; ≤ 0 if inverted.

    `nodes` is (cells, nodes of a cell, dimension). The determinant, of degree 3 at most, is
    sampled on the nodes of degree 4.
    """
    dimension = nodes.shape[2]
    samples = np.asarray(lagrange(dimension, 4).points)
    slopes = np.asarray(lagrange(dimension, 2).tabulate(1, samples))[1:, :, :, 0]
    straight = np.linalg.det(straight_jacobians(nodes))
    worst = np.full(len(nodes), np.inf)
    for sample in range(len(samples)):
        j = np.tensordot(slopes[:, sample], nodes, axes=(1, 1))
        if dimension == 2:
            determinant = j[0, :, 0] * j[1, :, 1] - j[0, :, 1] * j[1, :, 0]
        else:
            determinant = np.einsum("ci,ci->c", j[0], np.cross(j[1], j[2]))
        worst = np.minimum(worst, determinant / straight)
    return worst


def in_space(points: np.ndarray) -> np.ndarray:
    """(x, y, z) rows from mesh coordinates."""
    return points if points.shape[1] == 3 else np.insert(points, 1, 0.0, axis=1)


def mirrored(half: Cells, mirror_tags: list[int]) -> Cells:
    """The full domain from its half y ≥ 0."""
    on_plane = np.abs(half.points[:, 1]) < 1e-9
    twin = np.where(on_plane, np.arange(len(on_plane)), len(on_plane) + np.cumsum(~on_plane) - 1)
    surface = np.where(np.isin(half.surface, mirror_tags), NO_SURFACE, half.surface)
    return replace(
        half,
        points=np.vstack([half.points, half.points[~on_plane] * [1, -1, 1]]),
        nodes=np.vstack([half.nodes, twin[half.nodes]]),
        material=np.tile(half.material, 2),
        surface=np.vstack([surface, surface]),
    )


def cut_at_y0(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangles on the plane y = 0: the cell of each, and its corners' barycentric coordinates."""
    if vertices.shape[2] == 2:
        return np.arange(len(vertices)), np.broadcast_to(np.eye(3), (len(vertices), 3, 3))
    heights = vertices[:, :4, 1] - 1e-7  # just inside a half domain
    order, below = np.argsort(heights, axis=1), (heights < 0).sum(axis=1)
    # By the number of vertices below: the edges that each triangle's corners lie on.
    triangles = [
        (1, [(0, 1), (0, 2), (0, 3)]),
        (2, [(0, 2), (0, 3), (1, 3)]),
        (2, [(0, 2), (1, 3), (1, 2)]),
        (3, [(0, 3), (1, 3), (2, 3)]),
    ]
    cells, corners = [], []
    for count, edges in triangles:
        cut = np.flatnonzero(below == count)
        low, high = (order[cut][:, end] for end in np.array(edges).T)
        depth, rise = (np.take_along_axis(heights[cut], end, axis=1) for end in (low, high))
        share = (depth / (depth - rise))[..., None]
        cells.append(cut)
        corners.append((1 - share) * np.eye(4)[low] + share * np.eye(4)[high])
    return np.concatenate(cells), np.concatenate(corners)

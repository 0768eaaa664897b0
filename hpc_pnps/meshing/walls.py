"""The facets where water meets a solid: their charge, their ridges, and the way layers rise.

A ridge is a side of a facet: an edge in 3D, and a vertex in 2D. A guide is any other surface that
meets a wall, such as the mirror plane or a mouth. A column of layers that starts in a guide must
stay in it.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from hpc_pnps.meshing import cells as simplices
from hpc_pnps.meshing.cells import NO_SURFACE, Cells
from hpc_pnps.shapes.layout import Boundary, Layout

_LEAST_RISE = 0.3  # the sine of the flattest angle at which a layer may leave a wall
_STRONGLY_INDUCED_E_PER_NM2 = 0.1  # Where a gate induces more, its ends count as jumps.


class Walls:
    """The wall facets of a mesh that is not yet distributed, including the molecule's.

    Arrays "by node" run over all the points of the mesh.
    """

    def __init__(self, cells: Cells, layout: Layout) -> None:
        self._cells, self._layout, dimension = cells, layout, cells.dimension
        self.is_water = np.array([m.water for m in layout.materials])[cells.material]
        tags = layout.tags(Boundary.WALL, Boundary.MOLECULE)
        self._is_wall = np.isin(cells.surface, tags) & self.is_water[:, None]
        self.cell, self.facet = np.nonzero(self._is_wall)
        local = simplices.facet_nodes(dimension, 2)[self.facet]
        self.nodes = cells.nodes[self.cell[:, None], local]
        self.vertices = self.nodes[:, :dimension]
        self.tags = cells.surface[self.cell, self.facet]
        self.normals = simplices.normals(cells.points[cells.nodes[self.cell]], self.facet)

    @cached_property
    def charge_e_per_nm2(self) -> np.ndarray:
        """The largest magnitude of the charge density on each node's facets, by node.

        A solid's volume charge counts as spread over its walls.
        """
        cells, layout, dimension = self._cells, self._layout, self._cells.dimension
        density = np.array([surface.screened_e_per_nm2 for surface in layout.surfaces])[self.tags]
        for tag, material in enumerate(layout.materials):
            if material.water or not (material.charge_e or material.charge_e_per_nm3):
                continue
            inside = cells.vertices[cells.material == tag]
            wetted = np.isin(self.vertices, inside).all(axis=1)
            area, volume = (_measure(cells.points[v]) for v in (self.vertices[wetted], inside))
            charge = material.charge_e or material.charge_e_per_nm3 * volume
            density = density + wetted * abs(charge) / max(area, 1e-300)
        return self._by_node(np.maximum, np.repeat(density[:, None], dimension, axis=1), 0.0)

    @cached_property
    def directions(self) -> np.ndarray:
        """The vector along which the layers rise from the wall, by node.

        It rises by at least 1 from each of the node's facets, and stays in the guides that meet
        there. It is zero where there is no such vector.
        """
        numbers, at = np.unique(self.vertices, return_inverse=True)
        at, dimension = at.reshape(self.vertices.shape), self._cells.dimension
        free, weights = self._freedom(numbers), np.ones(at.shape)
        for _ in range(12):  # lean towards the facets that the step rises least from
            step = np.zeros((len(numbers), dimension))
            np.add.at(step, at, weights[..., None] * self.normals)
            step = np.einsum("vij,vj->vi", free, step)
            step /= np.maximum(np.linalg.norm(step, axis=1, keepdims=True), 1e-300)
            rise = np.einsum("fvd,fvd->fv", step[at], self.normals)
            weights *= np.exp(-rise)
        least = self._by_node(np.minimum, rise, 1.0)[numbers]
        # A curved facet must not overhang the step anywhere.
        anywhere = np.einsum("fvd,fwd->fvw", step[at], self.normals).min(axis=2)
        clear = self._by_node(np.minimum, anywhere, 1.0)[numbers] > _LEAST_RISE / 2
        good = clear & (least > _LEAST_RISE)
        directions = np.zeros_like(self._cells.points)
        directions[numbers[good]] = step[good] / least[good, None]
        return directions

    def ridges(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return three arrays over the ridges where two wall facets meet.

        They hold the ridge's vertices, the angle in radians by which the wall turns away from the
        water there, and whether the charge jumps.
        """
        dimension, points = self._cells.dimension, self._cells.points
        local = _ridges_of_facet(dimension)
        ridges = np.sort(self.vertices[:, local]).reshape(-1, dimension - 1)
        order = np.argsort(keys := _keys(ridges), kind="stable")
        pairs = np.flatnonzero(np.diff(keys[order]) == 0)
        one, other = order[pairs], order[pairs + 1]
        normals = self.normals[:, local].sum(axis=2).reshape(-1, dimension)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        turn = np.arccos(np.clip((normals[one] * normals[other]).sum(axis=1), -1, 1))
        far = points[self.vertices.ravel()] - points[ridges].mean(axis=1)
        far /= np.linalg.norm(far, axis=1, keepdims=True)
        juts = ((normals[one] - normals[other]) * (far[one] - far[other])).sum(axis=1) > 0
        charge = np.array([surface.charge_e_per_nm2 for surface in self._layout.surfaces])
        jumps = charge[self.tags[one // dimension]] != charge[self.tags[other // dimension]]
        induced = np.array([surface.induced_e_per_nm2 for surface in self._layout.surfaces])
        weak, strong = np.sort(induced[self.tags[np.array([one, other]) // dimension]], axis=0)
        jumps |= strong > np.maximum(4 * weak, _STRONGLY_INDUCED_E_PER_NM2)
        return ridges[one], np.where(juts, turn, -turn), jumps

    def ridges_on(self, boundary: Boundary) -> np.ndarray:
        """Return the vertices of the ridges where a wall runs into this boundary."""
        ridges = self.vertices[:, _ridges_of_facet(self._cells.dimension)]
        return np.asarray(ridges[np.isin(self.surface_at_ridges(), self._layout.tags(boundary))])

    def surface_at_ridges(self) -> np.ndarray:
        """Return the tag of any guide that meets the wall, as (facets, ridges of a facet)."""
        dimension = self._cells.dimension
        local = _ridges_of_facet(dimension)
        cell, facet = np.nonzero(self._is_guide & (self._cells.surface != NO_SURFACE))
        corners = self._cells.nodes[cell[:, None], simplices.facet_nodes(dimension, 1)[facet]]
        known = np.append(_keys(corners[:, local]).ravel(), np.iinfo(np.int64).max)
        tags = np.append(np.repeat(self._cells.surface[cell, facet], dimension), [NO_SURFACE])
        order, wanted = np.argsort(known), _keys(self.vertices[:, local])
        found = order[np.searchsorted(known[order], wanted)]
        return np.where(known[found] == wanted, tags[found], NO_SURFACE)

    @cached_property
    def _is_guide(self) -> np.ndarray:
        """The mask (cells, facets of a cell) of the guides.

        They are the water's tagged facets that are not walls, and the facets between two kinds of
        water.
        """
        cells, dimension = self._cells, self._cells.dimension
        guide = cells.surface != NO_SURFACE
        if len(np.unique(cells.material[self.is_water])) > 1:
            corners = np.sort(cells.nodes[:, simplices.facet_nodes(dimension, 1)])
            facet = np.unique(corners.reshape(-1, dimension), axis=0, return_inverse=True)[1]
            material = np.repeat(cells.material, dimension + 1)
            mean = np.bincount(facet, material) / np.bincount(facet)
            guide |= (mean[facet] != material).reshape(guide.shape)
        return np.asarray(guide & self.is_water[:, None] & ~self._is_wall)

    def _freedom(self, numbers: np.ndarray) -> np.ndarray:
        """Return for each of these vertices the projection that keeps a step in its guides."""
        cells, dimension = self._cells, self._cells.dimension
        cell, facet = np.nonzero(self._is_guide)
        corners = cells.nodes[cell[:, None], simplices.facet_nodes(dimension, 1)[facet]]
        normals = simplices.normals(cells.points[cells.nodes[cell]], facet)
        spread = np.zeros((len(cells.points), dimension, dimension))
        np.add.at(spread, corners, normals[..., :, None] * normals[..., None, :])
        weight, axes = np.linalg.eigh(spread[numbers])
        axes = axes * (weight < 0.02)[:, None]
        # Where a curved guide meets the mirror, they agree only roughly. The mirror must be exact.
        on_mirror = np.isin(cells.surface[cell, facet], self._layout.tags(Boundary.SYMMETRY))
        axes[np.isin(numbers, corners[on_mirror]), dimension - 2] = 0
        if self._layout.is_cut_at_x0:
            axes[np.abs(cells.points[numbers, 0]) < 1e-9, 0] = 0
        return np.asarray(axes @ axes.transpose(0, 2, 1))

    def _by_node(self, pick: np.ufunc, values: np.ndarray, start: float) -> np.ndarray:
        result = np.full(len(self._cells.points), start)
        pick.at(result, self.vertices, values)
        return result


def _ridges_of_facet(dimension: int) -> np.ndarray:
    """Return the vertices of each ridge of a facet. Ridge i lies opposite vertex i."""
    return np.array([np.delete(np.arange(dimension), i) for i in range(dimension)])


def _keys(ridges: np.ndarray) -> np.ndarray:
    """Return one integer for each ridge, which does not depend on the order of its vertices."""
    return np.asarray(ridges.min(axis=-1).astype(np.int64) << 32 | ridges.max(axis=-1))


def _measure(corners: np.ndarray) -> float:
    """Return the summed length, area or volume of straight simplices, which are revolved in 2D."""
    edges = corners[:, 1:] - corners[:, :1]
    sizes = np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
    if corners.shape[2] == 2:
        sizes *= 2 * math.pi * corners[..., 0].mean(axis=1)
    return float(sizes.sum() / math.factorial(edges.shape[1]))

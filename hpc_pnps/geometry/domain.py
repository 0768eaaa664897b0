"""A distributed, curved mesh with its materials and surfaces."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import basix.ufl
import dolfinx
import numpy as np
import shapely
from mpi4py import MPI

from hpc_pnps._collective import fetch_rows, total
from hpc_pnps._timing import phase
from hpc_pnps.case.layout import Boundary, Layout
from hpc_pnps.geometry.cells import Cells, facet_nodes, in_space, lagrange, shape_functions


def element(dimension: int, degree: int, vector: bool = False) -> basix.ufl._ElementBase:
    """Continuous Lagrange elements; piecewise constants for degree 0."""
    return basix.ufl.element(
        "Lagrange" if degree else "DG",
        "triangle" if dimension == 2 else "tetrahedron",
        degree,
        basix.LagrangeVariant.gll_warped if degree else basix.LagrangeVariant.unset,
        shape=(dimension,) if vector else None,
    )


def nodes_of_facets(space: dolfinx.fem.FunctionSpace, chosen: np.ndarray) -> np.ndarray:
    """The nodes, ghosts included, of the (cell, facet) pairs that any rank chooses."""
    cell, facet = np.nonzero(chosen)
    local = facet_nodes(space.mesh.topology.dim, space.ufl_element().degree)[facet]
    marks = dolfinx.la.vector(space.dofmap.index_map)
    marks.array[space.dofmap.list[cell[:, None], local]] = 1
    marks.scatter_reverse(dolfinx.la.InsertMode.add)
    marks.scatter_forward()
    return np.flatnonzero(marks.array).astype(np.int32)


@dataclass(frozen=True)
class Domain:
    """Arrays run over a rank's own cells and then its ghost cells."""

    mesh: dolfinx.mesh.Mesh
    layout: Layout
    material: np.ndarray  # (cells,), index into layout.materials
    surface: np.ndarray  # (cells, facets of a cell), index into layout.surfaces
    half: bool  # only y ≥ 0 is meshed

    @classmethod
    def distribute(cls, comm: MPI.Comm, cells: Cells, layout: Layout, half: bool) -> Domain:
        """Partition the cells that the ranks bring."""
        with phase("partitioning"):
            dimension = cells.points.shape[1]
            partitioner = None
            if comm.size > 1:
                ghosts = dolfinx.mesh.GhostMode.shared_facet
                partitioner = dolfinx.mesh.create_cell_partitioner(ghosts, 2)
            mesh = dolfinx.mesh.create_mesh(
                comm, cells.nodes, element(dimension, 2, vector=True), cells.points, partitioner
            )
            origin = mesh.topology.original_cell_index
            material = fetch_rows(comm, cells.material, origin)
            return cls(mesh, layout, material, fetch_rows(comm, cells.surface, origin), half)

    @property
    def comm(self) -> MPI.Comm:
        return self.mesh.comm

    @property
    def dimension(self) -> int:
        return self.mesh.topology.dim

    @property
    def own_cells(self) -> int:
        return self.mesh.topology.index_map(self.dimension).size_local

    @property
    def total_cells(self) -> int:
        return self.mesh.topology.index_map(self.dimension).size_global

    @property
    def copies(self) -> int:
        """How many of this mesh make the whole domain."""
        return 2 if self.half else 1

    @cached_property
    def is_water(self) -> np.ndarray:
        return np.asarray(np.array([m.water for m in self.layout.materials])[self.material])

    @property
    def nodes(self) -> np.ndarray:
        """(cells, nodes of a cell, dimension), in nm."""
        geometry = self.mesh.geometry
        return np.asarray(geometry.x[:, : self.dimension][geometry.dofmaps[0]])

    def centres(self) -> np.ndarray:
        """(x, y, z) of each cell's centre."""
        middle = np.full(self.dimension, 1 / (self.dimension + 1))
        return in_space(shape_functions(self.dimension, 2, middle) @ self.nodes)

    @cached_property
    def in_molecule(self) -> np.ndarray:
        return np.asarray(np.array([m.is_molecule for m in self.layout.materials])[self.material])

    @cached_property
    def diffusivity_factor(self) -> np.ndarray:
        return 1 + (self.layout.diffusivity_factor - 1) * self.share_in_channel

    def shape_error(self) -> float:
        """The mean distance of the channel's walls from the true ones, over their radius."""
        cell, facet = np.nonzero(self.on(Boundary.WALL)[: self.own_cells])
        weights = np.zeros(0)
        deviations = np.zeros(0)
        if self.dimension == 3 and self.layout.channel is not None:
            points, share = basix.make_quadrature(basix.CellType.triangle, 4)
            corners = np.eye(4)[facet_nodes(3, 1)][..., 1:]  # of each facet, in the reference cell
            table = shape_functions(3, 2, shape_functions(2, 1, points) @ corners)
            x = table[facet] @ self.nodes[cell]
            r, outer = (
                np.hypot(x[..., 0], x[..., 1]),
                self.nodes[cell[:, None], facet_nodes(3, 1)[facet]],
            )
            apart = shapely.distance(self.layout.walls, shapely.points(r, x[..., 2]))
            deviations = (apart / np.maximum(r, 1e-9)) @ share / share.sum()
            area = np.linalg.norm(
                np.cross(*(outer[:, 1:] - outer[:, :1]).transpose(1, 0, 2)), axis=1
            )
            # By each facet's share of the resistance.
            weights = area * self.share_in_channel[cell] / r.mean(axis=1) ** 3
        return total(self.comm, weights * deviations) / max(total(self.comm, weights), 1e-300)

    def straight_mesh(self) -> dolfinx.mesh.Mesh:
        """The same cells with flat faces."""
        linear = dolfinx.fem.coordinate_element(lagrange(self.dimension, 1))
        return dolfinx.fem.interpolate_geometry(self.mesh, linear)

    def on(self, *boundaries: Boundary) -> np.ndarray:
        """(cells, facets of a cell): true where a water cell lies on one of these."""
        return np.isin(self.surface, self.layout.tags(*boundaries)) & self.is_water[:, None]

    @cached_property
    def share_in_channel(self) -> np.ndarray:
        """Of each cell: 0 or 1, except beside a molecule that grazes the mouth."""
        channel, dimension = self.layout.channel, self.dimension
        if channel is None:
            return np.array([float(m.is_channel) for m in self.layout.materials])[self.material]
        _, low, _, high = channel.bounds
        centres = self.centres()
        level = np.clip(centres[:, 2], low + 1e-5, high - 1e-5)
        over = shapely.intersects_xy(channel, np.hypot(centres[:, 0], centres[:, 1]), level)
        points, weights = basix.make_quadrature(lagrange(dimension, 1).cell_type, 6)
        z = self.nodes[:, :, -1] @ shape_functions(dimension, 2, np.asarray(points)).T
        return np.asarray(over * (((low < z) & (z < high)) @ weights) / np.sum(weights))

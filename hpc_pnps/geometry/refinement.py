"""Split cells of a distributed curved mesh, and put the new nodes on the true surfaces.

Children are cut in their parent's reference cell and carried through its quadratic map, so
they are as valid as the parent. What is left to snap is the parent's own small error of shape,
and that makes no slivers.
"""

from __future__ import annotations

from collections.abc import Mapping

import dolfinx
import numpy as np

from hpc_pnps._collective import fetch_rows, largest
from hpc_pnps._timing import phase
from hpc_pnps.errors import SolveError
from hpc_pnps.geometry import cells as simplices
from hpc_pnps.geometry.cells import NO_SURFACE, Cells
from hpc_pnps.geometry.domain import Domain, element, nodes_of_facets
from hpc_pnps.geometry.untangling import LEAST_DISTORTION


def refine(
    domain: Domain, marked: np.ndarray, fields: Mapping[str, np.ndarray] | None = None
) -> tuple[Domain, dict[str, np.ndarray]]:
    """Halve every edge of the marked cells, and rebalance.

    `marked` is a mask over this rank's own cells. `fields`, each (cells, nodes of a cell,
    components), come along.
    """
    with phase("meshing"):
        dimension = domain.dimension
        fine, parent = _split(domain, marked)
        corners = _reference_corners(domain, fine, parent)

        def inherit(values: np.ndarray) -> np.ndarray:
            degree = simplices.degree_with(dimension, values.shape[1])
            nodes = np.asarray(simplices.lagrange(dimension, degree).points)
            points = simplices.shape_functions(dimension, 1, nodes) @ corners[..., 1:]
            return np.asarray(simplices.shape_functions(dimension, degree, points) @ values[parent])

        # A child's facet lies on its parent's facet j if none of its corners has weight j.
        lies_on = (corners[:, simplices.facet_nodes(dimension, 1)] == 0).all(axis=2)
        inherited = np.where(lies_on, domain.surface[parent][:, None], NO_SURFACE)
        surface = inherited.max(axis=2).astype(np.int32)

        space = dolfinx.fem.functionspace(fine, element(dimension, 2))
        numbering, nodes = space.dofmap.index_map, space.dofmap.list
        points = np.zeros((numbering.size_local + numbering.num_ghosts, dimension))
        points[nodes] = inherit(domain.nodes)
        points = _snap(domain, space, points, surface)
        cells = Cells(
            points[: numbering.size_local],
            numbering.local_to_global(nodes.ravel()).reshape(nodes.shape),
            domain.material[parent],
            surface,
        )
        refined = Domain.distribute(domain.comm, cells, domain.layout, domain.half)
        origin = refined.mesh.topology.original_cell_index
        return refined, {
            name: fetch_rows(domain.comm, inherit(values), origin)
            for name, values in (fields or {}).items()
        }


def _split(domain: Domain, marked: np.ndarray) -> tuple[dolfinx.mesh.Mesh, np.ndarray]:
    """The straight refined mesh, without ghosts, and the parent of each of its cells."""
    coarse = domain.straight_mesh()
    coarse.topology.create_entities(1)
    coarse.topology.create_connectivity(domain.dimension, 1)
    chosen = np.flatnonzero(marked).astype(np.int32)
    edges = dolfinx.mesh.compute_incident_entities(coarse.topology, chosen, domain.dimension, 1)
    fine, parent, _ = dolfinx.mesh.refine(coarse, edges, partitioner=None)
    # The parents are listed in the order in which the children were made.
    first = fine.topology.index_map(domain.dimension).local_range[0]
    return fine, parent[fine.topology.original_cell_index - first]


def _reference_corners(domain: Domain, fine: dolfinx.mesh.Mesh, parent: np.ndarray) -> np.ndarray:
    """(children, corners, parent's corners): barycentric coordinates, all 0, ½ or 1."""
    outer = domain.nodes[parent]
    inner = fine.geometry.x[:, : domain.dimension][fine.geometry.dofmaps[0]]
    local = (inner - outer[:, :1]) @ np.linalg.inv(simplices.straight_jacobians(outer))
    exact = np.round(2 * local) / 2
    if largest(domain.comm, local - exact) > 1e-3:
        raise SolveError("a refined cell does not lie in its parent")
    return np.concatenate([1 - exact.sum(axis=2, keepdims=True), exact], axis=2)


def _snap(
    domain: Domain, space: dolfinx.fem.FunctionSpace, points: np.ndarray, surface: np.ndarray
) -> np.ndarray:
    shapes = [
        (each.shape, nodes_of_facets(space, surface == tag))
        for tag, each in enumerate(domain.layout.surfaces)
        if each.shape is not None
    ]
    snapped = simplices.in_space(points).copy()
    for _ in range(4):  # projecting in turn takes a node to the curve where surfaces meet
        for shape, nodes in shapes:
            snapped[nodes] = shape.project(snapped[nodes])
    shift = (snapped if domain.dimension == 3 else snapped[:, ::2]) - points

    # A cell that snapping would fold keeps more of its parent's shape.
    cells = space.dofmap.list
    floor = np.minimum(simplices.distortion(points[cells]) / 2, LEAST_DISTORTION)
    for _ in range(10):
        folded = ~(simplices.distortion((points + shift)[cells]) > floor)
        if not largest(domain.comm, folded):
            return np.asarray(points + shift)
        shift[nodes_of_facets(space, np.repeat(folded[:, None], surface.shape[1], 1))] *= 0.3
    raise SolveError("refining the mesh inverted a curved cell")

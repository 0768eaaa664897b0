"""The columns in which the nodes of thin cells stand, found from their positions alone."""

from __future__ import annotations

import dolfinx
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from hpc_pnps._collective import largest

_CLOSE = 0.25  # of the spacing of a cell's nodes along it
_MOST_NODES = 48  # of a column


def find_columns(
    comm: MPI.Comm,
    numbering: dolfinx.common.IndexMap,
    nodes: np.ndarray,
    positions: np.ndarray,
    spacing: np.ndarray,
) -> list[np.ndarray]:
    """Global node numbers, as one array (columns, nodes) for each height. Collective.

    `nodes` and `spacing` run over the thin cells. A column goes to the rank that owns its lowest
    number, wherever the rest of it lies.
    """
    ends, gaps, places = [], [], positions[nodes.T]
    for i in range(1, len(places)):
        gap = np.linalg.norm(places[:i] - places[i], axis=2) / spacing
        other, cell = np.nonzero(gap < _CLOSE)
        ends.append(np.column_stack([nodes[cell, i], nodes[cell, other]]))
        gaps.append(gap[other, cell])
    links, gap, limit = np.vstack(ends), np.concatenate(gaps), _CLOSE
    numbers = numbering.local_to_global(np.arange(len(positions), dtype=np.int32))
    while True:  # round a rim, chains of close nodes can run far
        label = _lowest_linked(comm, numbering, numbers, links)
        _, column, size = np.unique(label, return_inverse=True, return_counts=True)
        too_long = size[column[links[:, 0]]] > _MOST_NODES
        if not largest(comm, too_long):
            break
        limit *= 0.7
        keep = ~too_long | (gap < limit)
        links, gap = links[keep], gap[keep]

    members = np.column_stack([label, numbers])[: numbering.size_local]
    holder = np.searchsorted(comm.allgather(numbering.local_range[1]), members[:, 0], "right")
    order, cuts = np.argsort(holder), np.cumsum(np.bincount(holder, minlength=comm.size))[:-1]
    members = np.vstack(comm.alltoall(np.split(members[order], cuts)))
    label, node = members[np.lexsort(members.T[::-1])].T
    _, start, size = np.unique(label, return_index=True, return_counts=True)
    return [node[start[size == n, None] + np.arange(n)] for n in np.unique(size[size > 1])]


def _lowest_linked(
    comm: MPI.Comm, numbering: dolfinx.common.IndexMap, numbers: np.ndarray, links: np.ndarray
) -> np.ndarray:
    """For each node, the lowest global number that links lead to, across the ranks."""
    from scipy.sparse import coo_array  # slow to load, and most meshes have no thin cells
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(links)), links.T), shape=(len(numbers),) * 2)
    count, piece = connected_components(graph, directed=False)
    ghosts = numbering.ghosts.astype(PETSc.IntType)
    shared = PETSc.Vec().createGhost(ghosts, (numbering.size_local, None), comm=comm)
    label = numbers
    while True:
        lowest = np.full(count, numbering.size_global)
        np.minimum.at(lowest, piece, label)
        with shared.localForm() as local:
            local.array[:] = -lowest[piece]
            shared.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
            shared.ghostUpdate(PETSc.InsertMode.INSERT_VALUES, PETSc.ScatterMode.FORWARD)
            label = -local.array_r.astype(np.int64)
        if not largest(comm, label != lowest[piece]):
            shared.destroy()
            return np.asarray(label)

"""The fields in users' units: as functions, at points, and as files for ParaView."""

from __future__ import annotations

from pathlib import Path

import dolfinx
import numpy as np
from dolfinx import fem

from hpc_pnps.case.electrolyte import PER_NM3_PER_MM
from hpc_pnps.physics.equations import POTENTIAL, PRESSURE, VELOCITY, Equations
from hpc_pnps.physics.scales import KPA_PER_PN_PER_NM2
from hpc_pnps.physics.spaces import degree_of


def physical_fields(equations: Equations) -> dict[str, fem.Function]:
    """The potential on the whole mesh; the rest on the water, all of one degree."""
    meshes, solution = equations.meshes, equations.conditions.solution
    degree = degree_of(equations.space("velocity"))
    fields = {}

    def add(name: str, source: fem.Function, scale: float, wet: bool = True) -> np.ndarray:
        space = meshes.space(wet, degree, source.function_space.dofmap.bs > 1)
        fields[name] = fem.Function(space, name=name)
        meshes.assign(fields[name], scale * meshes.cellwise(source))
        return np.asarray(fields[name].x.array)

    add("potential_mV", equations.fields[POTENTIAL], solution.thermal_voltage_mV, wet=False)
    add("velocity_m_per_s", equations.fields[VELOCITY], 1.0)
    to_kPa = solution.kT_pN_nm * KPA_PER_PN_PER_NM2
    pressure = add("pressure_kPa", equations.fields[PRESSURE], to_kPa)
    below = equations.below(equations.space("ion"))
    for name, ion in equations.species.items():
        scratch = equations.fields[name].copy()
        whole, top = equations.concentration(name), equations.top_concentration(name)
        background = equations.background * ion.top_mM * PER_NM3_PER_MM
        # Far below a background, a concentration is discretisation error of either sign.
        floor = 1e-9 * background if background else -np.inf
        scratch.x.array[:] = np.maximum(whole - background, floor)
        add(f"concentration_{ion.name}_mM", scratch, 1 / PER_NM3_PER_MM)
        if equations.elements.logarithmic:  # put back the pressure that was split off
            bulk = top * (1 + (equations.salt_ratio(name) - 1) * below)
            scratch.x.array[:] = whole - bulk * (1 + equations.fields[name].x.array)
            pressure += add("split", scratch, to_kPa)
            del fields["split"]
    return fields


def sample(fields: dict[str, fem.Function], points: np.ndarray) -> dict[str, np.ndarray]:
    """Values at (x, y, z) rows, on every rank; NaN where a field does not exist.

    For an axisymmetric field, x is r, and vectors are (r, z).
    """
    values, found = {}, {}
    for name, function in fields.items():
        mesh = function.function_space.mesh
        where = points if mesh.topology.dim == 3 else points[:, [0, 2, 1]]
        if mesh not in found:
            found[mesh] = _cells_at(mesh, where)
        rows, cells = found[mesh]
        local = function.eval(where[rows], cells).reshape(
            len(rows), function.function_space.dofmap.bs
        )
        merged = np.full((len(points), local.shape[1]), np.nan)
        for their_rows, their_values in mesh.comm.allgather((rows, local)):
            merged[their_rows] = their_values
        values[name] = merged[:, 0] if merged.shape[1] == 1 else merged
    return values


def write_for_paraview(equations: Equations, folder: Path) -> None:
    """`potential.pvd` covers the whole domain, and `water.pvd` holds the rest."""
    fields = physical_fields(equations)
    files = {"potential": [fields.pop("potential_mV")], "water": list(fields.values())}
    for name, functions in files.items():
        with dolfinx.io.VTKFile(equations.comm, folder / f"{name}.pvd", "w") as file:
            file.write_function(functions)


def _cells_at(mesh: dolfinx.mesh.Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points that lie in this rank's cells, and one such cell for each."""
    if mesh.topology.index_map(mesh.topology.dim).size_local == 0:
        return np.empty(0, int), np.empty(0, np.int32)
    tree = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-9)
    near = dolfinx.geometry.compute_collisions_points(tree, points)
    hits = dolfinx.geometry.compute_colliding_cells(mesh, near, points)
    rows = np.flatnonzero(np.diff(hits.offsets))
    return rows, hits.array[hits.offsets[rows]]

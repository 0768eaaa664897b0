"""The fields in users' units: as functions, at points, and as files for ParaView."""

from __future__ import annotations

from pathlib import Path

import dolfinx
import numpy as np
from dolfinx import fem

from hpc_pnps.case.electrolyte import PER_NM3_PER_MM
from hpc_pnps.geometry.cells import shape_functions
from hpc_pnps.geometry.locating import locate
from hpc_pnps.physics.equations import POTENTIAL, PRESSURE, VELOCITY, Equations
from hpc_pnps.physics.scales import KPA_PER_PN_PER_NM2
from hpc_pnps.physics.spaces import degree_of


def physical_fields(equations: Equations, format_1: bool = False) -> dict[str, fem.Function]:
    """The potential on the whole mesh; the rest on the water, all of one degree.

    In `format_1` the pressure was split with π = c - c̄ (1 + g), c̄ being the bath's concentration.
    """
    meshes, electrolyte = equations.meshes, equations.conditions.electrolyte
    degree = degree_of(equations.space("velocity"))
    fields = {}

    def add(name: str, source: fem.Function, scale: float, wet: bool = True) -> np.ndarray:
        space = meshes.space(wet, degree, source.function_space.dofmap.bs > 1)
        fields[name] = fem.Function(space, name=name)
        meshes.assign(fields[name], scale * meshes.cellwise(source))
        return np.asarray(fields[name].x.array)

    add("potential_mV", equations.fields[POTENTIAL], electrolyte.thermal_voltage_mV, wet=False)
    add("velocity_m_per_s", equations.fields[VELOCITY], 1.0)
    to_kPa = electrolyte.kT_pN_nm * KPA_PER_PN_PER_NM2
    pressure = add("pressure_kPa", equations.fields[PRESSURE], to_kPa)
    scratch = equations.fields[equations.ions[0]].copy()
    for name, ion in equations.species.items():
        background = equations.background * ion.top_mM * PER_NM3_PER_MM
        # Far below a background, a concentration is discretisation error of either sign.
        floor = 1e-9 * background if background else -np.inf
        scratch.x.array[:] = np.maximum(equations.concentration(name) - background, floor)
        add(f"concentration_{ion.name}_mM", scratch, 1 / PER_NM3_PER_MM)
    if equations.elements.logarithmic:  # put back the pressure that was split off
        rest = _split_of_format_1(equations) if format_1 else equations.neutralise()
        scratch.x.array[:] = sum(map(equations.concentration, equations.ions)) - rest
        pressure += add("split", scratch, to_kPa)
        del fields["split"]
    return fields


def _split_of_format_1(equations: Equations) -> np.ndarray:
    below = equations.below(equations.space("ion"))
    parts = [
        equations.top_concentration(name)
        * (1 + (equations.salt_ratio(name) - 1) * below)
        * (1 + equations.fields[name].x.array)
        for name in equations.ions
    ]
    return np.asarray(np.sum(parts, axis=0))


def sample(fields: dict[str, fem.Function], points: np.ndarray) -> dict[str, np.ndarray]:
    """Values at (x, y, z) rows, on every rank; NaN where a field does not exist.

    For an axisymmetric field, x is r, and vectors are (r, z).
    """
    values, found = {}, {}
    for name, function in fields.items():
        mesh = function.function_space.mesh
        dimension, dofmap = mesh.topology.dim, function.function_space.dofmap
        if mesh not in found:
            nodes = mesh.geometry.x[:, :dimension][mesh.geometry.dofmaps[0]]
            found[mesh] = locate(nodes, points if dimension == 3 else points[:, ::2])
        rows, cells, places = found[mesh]
        weights = shape_functions(dimension, degree_of(function.function_space), places)
        nodal = function.x.array.reshape(-1, dofmap.bs)[dofmap.list[cells]]
        local = np.einsum("pn,pnc->pc", weights, nodal)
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

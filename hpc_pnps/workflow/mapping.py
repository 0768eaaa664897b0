"""The rounds of a map. Each follows from the results before it, so a restart retraces them."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np

from hpc_pnps.case.loading import Setup, naming
from hpc_pnps.case.pores import empty_pore, room_nm
from hpc_pnps.errors import InputError
from hpc_pnps.store.corrections import has_outdated_blockades
from hpc_pnps.store.plan import plan_of_run, setup_of
from hpc_pnps.store.results import Results, load_results
from hpc_pnps.transport.force_map import ForceMap, Interpolant, Region


def region_of(setup: Setup) -> Region:
    assert setup.map is not None and setup.case.molecule is not None
    with naming(setup.source):
        if setup.case.mesh is not None:
            raise InputError("map: a molecule in your own mesh cannot be moved. Remove [map].")
        radius, extent = setup.case.molecule.radius_nm, setup.map
        layout = empty_pore(setup.case)
        reach, bottom, top = layout.box
        if setup.case.reservoir.endless:
            layout = empty_pore(setup.case, max(reach, 2 * (extent.r_nm + radius)))
        elif room_nm(layout, np.array(extent.r_nm), np.array(extent.z_nm), radius).min() < 0.01:
            raise InputError(
                f"map: the molecule would reach out of the reservoir (r < {reach:g}, {bottom:g} < "
                f"z < {top:g} nm). Narrow map.r_nm or map.z_nm, or set reservoir.endless = true."
            )
        return Region(layout, radius, extent)


def first_positions(setup: Setup) -> np.ndarray:
    return np.insert(region_of(setup).first_points(), 1, 0.0, axis=1)


def map_of(setup: Setup, table: Results) -> Interpolant:
    if has_outdated_blockades(table):
        table = {name: values for name, values in table.items() if name != "blockade"}
    return Interpolant(region_of(setup), table, setup.case.solver.accuracy)


def more_positions(
    setup: Setup, table: Results, log: Callable[[str], None]
) -> tuple[np.ndarray | None, str]:
    """All positions of the next round; or None, with the reason if the tolerance is not met."""
    assert setup.map is not None
    try:
        field = map_of(setup, table)
    except InputError:
        return None, "Too many positions failed to make a map."
    count, error, tolerance = len(table["z_nm"]), field.error_estimate, setup.map.tolerance
    log(f"map of {count} positions: interpolation error about {error:.3f}, tolerance {tolerance:g}")
    if error <= tolerance:
        return None, ""
    new = field.next_points(min(max(8, count // 4), setup.map.max_points - count))
    if len(new) == 0:
        cure = "Raise map.max_points" if count >= setup.map.max_points else "Mend the failed rows"
        return None, (
            f"The map's error is about {error:.2g}, above map.tolerance = {tolerance:g}. {cure}, "
            "and run it again; what is done is kept."
        )
    old = np.column_stack([table["x_nm"], table["z_nm"]])
    return np.insert(np.vstack([old, new]), 1, 0.0, axis=1), ""


def map_of_run(run: Path) -> ForceMap:
    setup = setup_of(plan_of_run(run))
    if setup.map is None:
        raise InputError(f"{run} is not a map. Run a case that has a [map] table.")
    return ForceMap(map_of(setup, load_results(run)))

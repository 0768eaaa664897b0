"""The three force models along the axis for one kind of molecule, and what follows from each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpc_pnps.case.pores import empty_pore
from hpc_pnps.case.schema import Case, Transport
from hpc_pnps.errors import InputError
from hpc_pnps.transport import axis, models

MODELS = ("finite", "hybrid", "point")

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Analysis:
    label: str
    channel: axis.Channel
    samples: Columns  # the finite-size rows
    profile: Columns  # on a fine grid of z
    flux: Columns  # against time
    figures: dict[str, float]
    motion: axis.AxialMotion  # in the finite-size model


def channel_of(case: Case) -> axis.Channel:
    assert case.molecule is not None
    return axis.Channel(empty_pore(case), case.electrolyte._solution(), case.molecule.radius_nm)


def require_usable(case: Case, samples: Columns) -> None:
    axis.require_enough(channel_of(case), samples["z_nm"], samples["F_z_pN"])
    if np.isnan(samples["mobility_zz"]).any():
        raise InputError(
            "the rows have no mobility. Run the sweep in a new directory with "
            "--set molecule.mobility=true, or without solver.dimension = 3."
        )


def analyse(
    label: str, case: Case, settings: Transport, samples: Columns, empty: Mapping[str, np.ndarray]
) -> Analysis:
    """`samples` are rows on the axis in order of z; `empty` is the empty pore along its axis."""
    assert case.molecule is not None
    channel, z = channel_of(case), samples["z_nm"]
    grid, total = axis.on_fine_grid(z, samples["F_z_pN"])
    profile = {"z_nm": grid, "mobility": axis.mobility_on(grid, z, samples["mobility_zz"])}
    field, flow = (
        np.interp(grid, empty["z_nm"], empty[name])
        for name in ("field_mV_per_nm", "velocity_m_per_s")
    )
    point = models.point_size_forces_pN(
        channel.solution, case.molecule.charge_e, channel.radius_nm, field, flow
    )
    # The dielectric force, where it counts, is corrected together with the electric force.
    finite = samples["F_z_pN"] - samples["F_drag_z_pN"], samples["F_drag_z_pN"]
    wanted = settings.calibration_z_nm or (sum(channel.mouths_nm) / 2,)
    rows = np.unique([np.abs(z - height).argmin() for height in wanted])
    for height in settings.calibration_z_nm:
        if np.abs(z - height).min() > 0.05 * channel.narrowest_nm:
            raise InputError(
                f"transport.calibration_z_nm: no row lies at z = {height:g} nm. Add it to the "
                f"sweep, or use {z[np.abs(z - height).argmin()]:g}."
            )
    hybrid = np.zeros_like(grid)
    for part, theirs, ours in zip(("electric", "drag"), point, finite, strict=True):
        correction = models.calibrate(
            grid, theirs, z[rows], ours[rows], channel.mouths_nm, channel.narrowest_nm
        )
        profile[f"{part}_factor"] = correction.factor
        profile[f"F_{part}_point_pN"] = theirs
        profile[f"F_{part}_hybrid_pN"] = correction.applied_to(theirs)
        hybrid += correction.applied_to(theirs)

    times = np.geomspace(settings.time_ns / 1000, settings.time_ns, 61)
    flux, figures, motions = {"time_ns": times}, {}, {}
    for model, force in zip(MODELS, (total, hybrid, point[0] + point[1]), strict=True):
        motion = axis.AxialMotion(
            channel, grid, force, profile["mobility"], settings.start == "top"
        )
        profile[f"F_{model}_pN"], profile[f"potential_{model}_kT"] = force, motion.potential_kT
        flux[f"flux_{model}_per_s"] = motion.flux_per_s(settings.concentration_mM, times)
        figures[f"flux_{model}_per_s"], motions[model] = (
            float(flux[f"flux_{model}_per_s"][-1]),
            motion,
        )
    figures |= motions["finite"].figures(settings.concentration_mM)
    return Analysis(label, channel, samples, profile, flux, figures, motions["finite"])

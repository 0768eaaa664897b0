"""Warnings about a case that is valid, but may not model what its author means."""

from __future__ import annotations

import numpy as np
import shapely

from hpc_pnps.case.baths import expected_shift
from hpc_pnps.case.electrolyte import electrolyte_of
from hpc_pnps.case.pores import empty_pore
from hpc_pnps.case.schema import Case
from hpc_pnps.case.section import SEALED
from hpc_pnps.case.shapes import looks_like_a_wall

_CURE = "Set reservoir.endless = true, unless you mean this box."
BOX_WARNING = "The reservoir changes"  # how both the expected and the measured one begin


def warnings_for(case: Case) -> list[str]:
    """Those that hold wherever the molecule is."""
    if case.mesh is not None:
        wanted = case.output.blockade is True
        return ["Your own mesh gets no blockade. Solve a mesh without the molecule too."] * wanted
    layout = empty_pore(case)
    warnings = [
        f"The solids seal off some water near (r, z) = ({spot.x:.3g}, {spot.y:.3g}) nm. It holds "
        "no ions, and its walls no charge. Move the membrane if that is not meant."
        for spot in (shapely.centroid(m.shape) for m in layout.materials if m.name == SEALED)
    ]
    if case.pore.shape == "outline" and looks_like_a_wall(case.pore.outline):
        warnings.append(
            "The outline looks like a wall r(z), and is closed by a straight line from its top to "
            'its bottom. For a hole with that wall, use pore.shape = "profile" and pore.profile.'
        )
    return warnings if case.reservoir.endless else warnings + _of_the_box(case)


def near_the_edge(case: Case, room_nm: np.ndarray) -> dict[int, str]:
    """For each place where the molecule has so little room to the edge of the box, a warning."""
    assert case.molecule is not None
    debye = electrolyte_of(case.electrolyte).debye_length_nm if case.molecule.charge_e else 0
    return {
        at: f"The molecule comes within {room_nm[at]:.2g} nm of the edge of the reservoir, which "
        f"changes the force on it there. {_CURE}"
        for at in np.flatnonzero(room_nm < 2 * max(case.molecule.radius_nm, debye)).tolist()
    }


def measured_box_warning(error: float, accuracy: float) -> str:
    if error <= _noticeable(accuracy):
        return ""
    return f"{BOX_WARNING} the current by some {error:.1%} from that in endless baths. {_CURE}"


def _noticeable(accuracy: float) -> float:
    return max(accuracy, 0.002)


def _of_the_box(case: Case) -> list[str]:
    layout, electrolyte, warnings = empty_pore(case), electrolyte_of(case.electrolyte), []
    shift, doubt = expected_shift(layout, electrolyte)
    if case.solver.equations == "pnps" and abs(shift) + doubt > _noticeable(case.solver.accuracy):
        amount = f"roughly {shift:+.1%}" if doubt < abs(shift) else f"some {abs(shift) + doubt:.1%}"
        warnings.append(
            f"{BOX_WARNING} the pore's resistance by {amount} from that in endless baths. {_CURE}"
        )
    debye = electrolyte.longest_debye_length_nm
    charged = any(s.charge_e_per_nm2 for s in layout.surfaces) or any(
        m.charge_e_per_nm3 for m in layout.materials
    )
    (reach, bottom, top), (_, low, mouth, high) = layout.box, shapely.bounds(layout.channel)
    room = min(reach - mouth, low - bottom, top - high)
    if charged and room < 4 * debye:
        warnings.append(
            f"The double layer (Debye length {debye:.3g} nm) reaches the edge of the reservoir, "
            f"{room:.3g} nm from the pore. {_CURE}"
        )
    return warnings

"""Warnings about a case that is valid, but may not model what its author means."""

from __future__ import annotations

import math

import numpy as np
import shapely

from hpc_pnps.case.electrolyte import PER_NM3_PER_MM
from hpc_pnps.case.layout import Layout, Segment
from hpc_pnps.case.pores import empty_pore
from hpc_pnps.case.schema import Case
from hpc_pnps.case.section import SEALED

_CURE = "Raise reservoir.radius_nm and reservoir.height_nm, unless you mean this box."


def warnings_for(case: Case, r_nm: np.ndarray, z_nm: np.ndarray) -> list[str]:
    """Mostly where the edge of the box changes the answer, for a molecule at these places."""
    if case.mesh is not None:
        return []
    layout, solution = empty_pore(case), case.electrolyte._solution()
    assert layout.channel is not None
    reach, bottom, top = layout.box
    _, low, mouth, high = layout.channel.bounds
    warnings = [
        f"The solids seal off some water near (r, z) = ({spot.x:.3g}, {spot.y:.3g}) nm. It holds "
        "no ions, and its walls no charge. Move the membrane if that is not meant."
        for spot in (shapely.centroid(m.shape) for m in layout.materials if m.name == SEALED)
    ]

    shift = sum(_access_shift(reach, depth) for depth in _depths(layout)) / _resistance(
        case, layout
    )
    if abs(shift) > max(case.solver.accuracy, 0.002):
        warnings.append(
            f"The reservoir changes the pore's resistance by roughly {shift:+.1%} from that in "
            f"endless baths. {_CURE}"
        )
    debye = solution.debye_length_nm
    charged = any(s.charge_e_per_nm2 for s in layout.surfaces) or any(
        m.charge_e_per_nm3 for m in layout.materials
    )
    room = min(reach - mouth, low - bottom, top - high)
    if charged and room < 4 * debye:
        warnings.append(
            f"The double layer (Debye length {debye:.3g} nm) reaches the edge of the reservoir, "
            f"{room:.3g} nm from the pore. {_CURE}"
        )
    if case.molecule is not None and len(z_nm):
        radius = case.molecule.radius_nm
        room = float(np.min([reach - r_nm, z_nm - bottom, top - z_nm])) - radius
        if room < 2 * max(radius, debye if case.molecule.charge_e else 0):
            warnings.append(
                f"The molecule comes within {room:.3g} nm of the edge of the reservoir, which "
                f"changes the force on it there. {_CURE}"
            )
    return warnings


def _depths(layout: Layout) -> list[float]:
    """From each mouth's surroundings to its electrode."""
    assert layout.channel is not None
    (_, bottom, top), (_, low, _, high) = layout.box, layout.channel.bounds
    under, over = layout.membrane_z_nm
    return [(low + under) / 2 - bottom, top - (high + over) / 2]


def _access_shift(radius: float, depth: float) -> float:
    """Access resistance into a cylinder with an electrode at this depth, less that into a half
    space, times the conductivity: the Bessel series for a small source, in 1/nm."""
    roots = (np.arange(1, 2000) + 0.25) * math.pi
    tail = float((1 - np.tanh(roots * depth / radius)).sum()) / 2
    return depth / (math.pi * radius**2) - (0.3523 + tail) / radius


def _resistance(case: Case, layout: Layout) -> float:
    """Of the pore, times the bulk conductivity, in 1/nm. Counter-ions lower it."""
    walls = [s for s in layout.surfaces if s.charge_e_per_nm2 and isinstance(s.shape, Segment)]
    charge = max((abs(s.charge_e_per_nm2) for s in walls), default=0.0)
    solution = case.electrolyte._solution()
    ions = sum(ion.top_mM * abs(ion.valence) for ion in solution.ions) * PER_NM3_PER_MM
    boost = np.hypot(1, 2 * charge / (layout.channel_radii_nm * ions))
    return layout.resistance_per_nm(boost * layout.diffusivity_factor)

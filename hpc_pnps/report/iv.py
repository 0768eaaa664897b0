"""What an experimenter reads off a current-voltage curve."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpc_pnps.case.schema import Case
from hpc_pnps.report.series import curves
from hpc_pnps.store.results import Table

BIAS = "drive.bias_mV"


def iv_summaries(
    case: Case, swept: Sequence[str], table: Table
) -> list[tuple[str, dict[str, float]]]:
    """For each curve, the figures that its biases allow."""
    if BIAS not in swept:
        return []
    electrolyte, summaries = case.electrolyte, []
    bottoms = [ion.bottom_concentration_mM for ion in electrolyte.ions]
    gradient = (
        any([*bottoms, electrolyte.bottom_concentration_mM])
        or "electrolyte.bottom_concentration_mM" in swept
    )
    for label, rows in curves(table, swept, BIAS):
        bias, first = np.unique(table[BIAS][rows], return_index=True)
        if len(bias) > 1:
            curve = {name: values[rows[first]] for name, values in table.items()}
            summaries.append((label, _figures(bias, curve, gradient)))
    return summaries


def _figures(bias: np.ndarray, curve: Table, salt_gradient: bool) -> dict[str, float]:
    current, figures = curve["current_pA"], {}
    # The chord between the nearest biases on either side of zero, or else the two nearest.
    below, above = np.flatnonzero(bias < 0), np.flatnonzero(bias > 0)
    i, j = (below[-1], above[0]) if len(below) and len(above) else np.argsort(np.abs(bias))[:2]
    span = bias[j] - bias[i]
    figures["conductance_nS"] = (current[j] - current[i]) / span
    paired = [v for v in bias[above] if -v in bias and current[bias == -v][0]]
    if paired:
        plus, minus = (current[bias == sign * paired[-1]][0] for sign in (1, -1))
        figures[f"rectification_at_{paired[-1]:g}_mV"] = abs(plus / minus)
    cations = np.nan_to_num(curve["transport_number"]) * current
    if current[j] != current[i]:
        figures["cation_selectivity"] = (cations[j] - cations[i]) / (current[j] - current[i])
    flow = curve["water_flow_nm3_per_ns"]
    figures["electroosmosis_nm3_per_ns_per_V"] = 1e3 * (flow[j] - flow[i]) / span
    crossing = np.flatnonzero((current[:-1] <= 0) & (current[1:] > 0))
    if len(crossing) and salt_gradient:
        figures["reversal_potential_mV"] = _zero(bias, current, crossing[0])
    if not np.isnan(curve["empty_pore_current_pA"][[i, j]]).any():
        empty = curve["empty_pore_current_pA"]
        figures["blockade"] = 1 - (current[j] - current[i]) / (empty[j] - empty[i])
    return {name: float(value) for name, value in figures.items()}


def _zero(bias: np.ndarray, current: np.ndarray, left: int) -> float:
    """Of the polynomial through up to four points around a change of sign."""
    near = slice(max(left - 1, 0), left + 3)
    curve = np.polynomial.Polynomial.fit(bias[near], current[near], len(bias[near]) - 1)
    grid = np.linspace(bias[left], bias[left + 1], 2001)
    values = curve(grid)
    at = int(np.argmax(values > 0)) or 1
    return float(np.interp(0, values[at - 1 : at + 1], grid[at - 1 : at + 1]))

"""What an experimenter reads off a current-voltage curve."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpc_pnps.case.electrolyte import electrolyte_of
from hpc_pnps.case.schema import Case
from hpc_pnps.curves.series import curves, errors_of
from hpc_pnps.store.results import Results

BIAS = "drive.bias_mV"

Figures = dict[str, tuple[float, float]]  # each with its error


def iv_summaries(case: Case, swept: Sequence[str], table: Results) -> list[tuple[str, Figures]]:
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
            cations = [ion.name for ion in electrolyte_of(electrolyte).ions if ion.valence > 0]
            curve["cations"] = np.sum([curve[f"current_{name}_pA"] for name in cations], axis=0)
            errors = errors_of(curve, case.solver.accuracy)
            summaries.append((label, _figures(bias, curve, errors, gradient)))
    return summaries


def _figures(bias: np.ndarray, curve: Results, errors: Results, salt_gradient: bool) -> Figures:
    current, doubt = curve["current_pA"], errors["current_pA"]
    # The chord between the nearest biases on either side of zero, or else the two nearest.
    below, above = np.flatnonzero(bias < 0), np.flatnonzero(bias > 0)
    ends = [below[-1], above[0]] if len(below) and len(above) else np.argsort(np.abs(bias))[:2]

    def rise(values: np.ndarray) -> float:
        return float(values[ends[1]] - values[ends[0]])

    span, step, step_error = rise(bias), rise(current), doubt[ends].sum()
    figures = {"conductance_nS": (step / span, step_error / abs(span))}
    if paired := [v for v in bias[above] if -v in bias and current[bias == -v][0]]:
        plus, minus = (np.flatnonzero(bias == sign * paired[-1])[0] for sign in (1, -1))
        ratio = abs(current[plus] / current[minus])
        error = (doubt[plus] + ratio * doubt[minus]) / abs(current[minus])
        figures[f"rectification_at_{paired[-1]:g}_mV"] = ratio, error
    if step:
        figures["cation_selectivity"] = rise(curve["cations"]) / step, 2 * step_error / abs(step)
    flow, flow_error = (each["water_flow_nm3_per_ns"] for each in (curve, errors))
    figures["electroosmosis_nm3_per_ns_per_V"] = (
        1e3 * rise(flow) / span,
        1e3 * flow_error[ends].sum() / abs(span),
    )
    crossing = np.flatnonzero((current[:-1] <= 0) & (current[1:] > 0))
    if len(crossing) and salt_gradient:
        near = slice(crossing[0], crossing[0] + 2)
        zero, rough = _zero(bias, current, crossing[0]), np.interp(0, current[near], bias[near])
        slope = np.ptp(current[near]) / np.ptp(bias[near])
        # With only two rows, nothing tells how the curve bends between them.
        bend = abs(zero - rough) if len(bias) > 2 else np.abs(bias[near] - zero).min() / 2
        figures["reversal_potential_mV"] = zero, bend + doubt[near].max() / slope
    empty = curve["empty_pore_current_pA"]
    if np.isfinite(empty[ends]).all() and rise(empty):
        lost = np.where(np.isnan(curve["blockade"]), doubt, errors["blockade"] * np.abs(empty))
        figures["blockade"] = 1 - step / rise(empty), lost[ends].sum() / abs(rise(empty))
    return {name: (float(value), float(error)) for name, (value, error) in figures.items()}


def _zero(bias: np.ndarray, current: np.ndarray, left: int) -> float:
    """Of the polynomial through up to four points around a change of sign."""
    near = slice(max(left - 1, 0), left + 3)
    curve = np.polynomial.Polynomial.fit(bias[near], current[near], len(bias[near]) - 1)
    grid = np.linspace(bias[left], bias[left + 1], 2001)
    values = curve(grid)
    at = int(np.argmax(values > 0)) or 1
    return float(np.interp(0, values[at - 1 : at + 1], grid[at - 1 : at + 1]))

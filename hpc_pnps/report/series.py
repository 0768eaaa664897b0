"""Split a table into curves: rows that differ in one swept key alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpc_pnps.store.results import Table


def curves(table: Table, swept: Sequence[str], along: str) -> list[tuple[str, np.ndarray]]:
    """For each curve, a label and its good rows in order of `along`."""
    others = [key for key in swept if key != along and np.ptp(table[key]) > 0]
    groups: dict[tuple[float, ...], list[int]] = {}
    for row in np.argsort(table[along], kind="stable"):
        if table["status"][row] == "ok":
            groups.setdefault(tuple(table[key][row] for key in others), []).append(row)
    return [
        (", ".join(f"{k} = {v:g}" for k, v in zip(others, values, strict=True)), np.array(rows))
        for values, rows in sorted(groups.items())
    ]


def error_bars(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The error estimate in pN and in pA."""
    parts = [
        np.linalg.norm([table[f"F_{part}_{axis}_pN"] for axis in "xyz"], axis=0)
        for part in ("electric", "drag", "dielectric")
    ]
    estimate = np.nan_to_num(table["error_estimate"])
    scales = (np.sum(parts, axis=0), np.abs(table["current_pA"]))
    force, current = (estimate * np.maximum(scale, 0.1) for scale in scales)
    return force, current

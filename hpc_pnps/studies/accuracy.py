"""Is `solver.accuracy` kept, and is the estimate close to the true error?"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_pnps.case.pores import empty_pore, gaps_nm
from hpc_pnps.report import style
from hpc_pnps.report.terminal import aligned
from hpc_pnps.store.records import Record
from hpc_pnps.studies.experiments import Experiment, Laboratory, case_with, solving
from hpc_pnps.verification.dna_pore import REFERENCES, error_between

SEED = 2016
_FINE = {
    2: {"solver.accuracy": 1e-4, "solver.order": 3},
    3: {"solver.accuracy": 2e-3, "solver.order": 3},
}


@dataclass(frozen=True)
class Trial:
    name: str
    keys: dict[str, Any]
    accuracy: float
    dimension: int
    reference: int | None = None  # or else it is held against a much finer run

    @property
    def label(self) -> str:
        return f"{self.name}, {self.dimension}D, {self.accuracy:g}"


def random_case(random: np.random.Generator, off_axis: bool) -> dict[str, Any]:
    """A DNA pore of any proportions, with a molecule somewhere near it."""

    def between(low: float, high: float, log: bool = False) -> float:
        value = np.exp(random.uniform(*np.log([low, high]))) if log else random.uniform(low, high)
        return round(float(value), 3)

    radius, length = between(0.7, 2), between(4, 12)
    keys: dict[str, Any] = {
        "pore.radius_nm": radius,
        "pore.outer_radius_nm": round(radius + between(0.7, 2), 3),
        "pore.length_nm": length,
        "pore.surface_charge_e_per_nm2": between(-0.8, 0.3),
        "pore.diffusivity_factor": between(0.3, 1),
        "electrolyte.concentration_mM": between(30, 1500, log=True),
        "drive.bias_mV": between(-250, 250),
        "molecule.radius_nm": round(radius * between(0.2, 0.85), 3),
        "molecule.charge_e": round(between(-3, 3)),
        "molecule.permittivity": between(2, 80, log=True),
        "molecule.mobility": False,
    }
    layout = empty_pore(case_with(keys))
    while True:
        x, z = between(0.05, radius) * off_axis, between(-length / 2 - 1.5, length / 2 + 1.5)
        if gaps_nm(layout, np.array(x), np.array(z), keys["molecule.radius_nm"]) > 0.02:
            return keys | {"molecule.position_nm": [x, 0, z]}


def trials(full: bool) -> list[Trial]:
    random, found = np.random.default_rng(SEED), []
    for number in range(40 if full else 4):
        # Every fourth case is solved in 3D, and half of those lie off the axis.
        in_3d = number % 4 == 3
        keys, name = random_case(random, off_axis=number % 8 == 7), f"random {number}"
        found += (
            [Trial(name, keys, 0.01, 3)]
            if in_3d
            else [Trial(name, keys, a, 2) for a in (0.01, 0.001)]
        )
    for number, row in enumerate(REFERENCES if full else REFERENCES[:2]):
        asked = [(0.01, 3)] if row.radial_pN else [(0.01, 2), (0.001, 2)]
        asked += [(0.01, 3), (0.001, 3)] if number == 0 and full else []
        found += [Trial(f"reference {number + 1}", row.keys(), a, d, number) for a, d in asked]
    return found


def study(laboratory: Laboratory) -> bool:
    planned = trials(laboratory.full)
    experiments: dict[str, Experiment] = {}
    for trial in sorted(planned, key=lambda t: (-t.dimension, t.accuracy)):
        position = trial.keys.get("molecule.position_nm") or [
            trial.keys.get("molecule", {}).get("position_nm", [0])[0]
        ]
        experiments[f"{trial.name}, fine"] = solving(trial.keys | _FINE[3 if position[0] else 2])
        asked = {"solver.accuracy": trial.accuracy, "solver.dimension": trial.dimension}
        experiments[trial.label] = solving(trial.keys | asked)
    results = laboratory.run(experiments)
    return results is None or _conclude(laboratory, planned, results)


def _conclude(laboratory: Laboratory, planned: list[Trial], results: dict[str, Record]) -> bool:
    rows = []
    for trial in planned:
        found, fine = results[trial.label], results[f"{trial.name}, fine"]
        solved = found["status"] == "ok" and "error_estimate" in fine
        row = {"case": trial.name, "dimension": trial.dimension, "asked": trial.accuracy}
        row["true error"] = error_between(found, fine) if solved else np.nan
        row["estimate"] = found.get("error_estimate", np.nan)
        row["fine run's"] = fine.get("error_estimate", np.nan)
        row["from reference"] = row["its uncertainty"] = np.nan
        if trial.reference is not None and solved:
            reference = REFERENCES[trial.reference]
            row["from reference"] = error_between(found, reference.record())
            row["its uncertainty"] = reference.uncertainty
        rows.append(row | {"seconds": round(found.get("seconds", np.nan), 1)})
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    true, estimate, asked = table["true error"], table["estimate"], table["asked"]
    kept = (true <= asked) & ~(table["from reference"] > asked + table["its uncertainty"])
    ratio = estimate / true
    sharp = (ratio > 1 / 3) & (ratio < 3)

    page, (axes,) = style.figure(1, 1, 5, 4.4)
    ends = np.array([1e-5, 2e-2])
    axes.fill_between(ends, ends / 3, ends * 3, color="0.92", label="within a factor of 3")
    axes.plot(ends, ends, color="0.5", linewidth=0.8)
    for accuracy, dimension in sorted({(t.accuracy, t.dimension) for t in planned}):
        chosen = (asked == accuracy) & (table["dimension"] == dimension)
        marker, name = "o^"[dimension - 2], f"{dimension}D, asked {accuracy:.1%}"
        axes.loglog(true[chosen], estimate[chosen], marker, markersize=5, label=name)
    axes.set(xlabel="true error", ylabel="estimate")
    axes.legend(fontsize=8)
    style.save(page, laboratory.folder / "accuracy.png")
    laboratory.conclude(
        "accuracy",
        [
            aligned({name: values.tolist() for name, values in table.items()}),
            f"The request is kept in {kept.sum()} of {len(kept)} solves; the largest true error "
            f"is {np.nanmax(true / asked):.2f} of it.",
            f"The estimate is within a factor of 3 in {sharp.sum()}; over the true error it is "
            f"{np.nanmin(ratio):.2f} at least and {np.nanmedian(ratio):.2f} in the median.",
        ],
    )
    return bool(kept.all())

"""What a fit found, how well it knows that, and what the user must be told."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hpc_pnps.fitting.linear import Linear
from hpc_pnps.fitting.measured import Curve
from hpc_pnps.fitting.variables import Variable

_CURE = "Fix a key from another measurement, or add data: conductance against salt helps most."


@dataclass(frozen=True)
class Fit:
    keys: list[str]
    values: np.ndarray
    errors: np.ndarray  # standard; infinite where the data do not determine a key
    correlations: np.ndarray
    curves: dict[str, np.ndarray]  # by what was varied: rows of that, measured and computed
    remarks: list[str]
    converged: bool


def verdict(
    variables: Sequence[Variable],
    values: Sequence[float],
    curves: Sequence[Curve],
    computed: np.ndarray,
    linear: Linear,
    trouble: str,
    unsigned: Sequence[str],
) -> Fit:
    inflation, remarks = _of_the_misses(linear)
    covariance, free = linear.covariance(inflation)
    spread = np.sqrt(covariance.diagonal())
    correlations = (covariance / np.outer(spread, spread)).clip(-1, 1)
    spread = np.where(free, np.inf, spread)
    remarks += _of_the_keys([variable.name for variable in variables], spread, correlations)
    remarks += [
        f"The data cannot tell the sign of {name}: the other sign fits as well. Rectification or "
        "a reversal potential would tell it."
        for name in unsigned
    ]
    remarks += [
        f"{variable.name} ended at its limit, {value:g}, so its error holds to one side only."
        for variable, value in zip(variables, values, strict=True)
        if value in (variable.low, variable.high)
    ]
    if trouble:
        remarks = [
            f"The fit did not converge: {trouble.rstrip('.')}. Try other first guesses or keys."
        ]
    errors = spread * [v.slope(value) for v, value in zip(variables, values, strict=True)]
    own = [k for k, variable in enumerate(variables) for _ in variable.keys]
    parts = np.split(computed, np.cumsum([len(curve.x) for curve in curves])[:-1])
    return Fit(
        [key for variable in variables for key in variable.keys],
        np.array(values)[own],
        np.where(bool(trouble), np.nan, errors[own]),
        correlations[np.ix_(own, own)],
        {c.key: np.array([c.x, c.y, part]) for c, part in zip(curves, parts, strict=True)},
        remarks,
        not trouble,
    )


def _of_the_misses(linear: Linear) -> tuple[float, list[str]]:
    """Misses that follow a course count as fewer points. By what factor, and remarks."""
    misses, count = linear.misses, len(linear.misses)
    size = float(np.linalg.norm(misses))
    off = f"The curve misses the data by {np.expm1(size / count**0.5):.1%}"
    if linear.freedom < 1:
        alone = "No point is left over to show the noise, so the errors hold only the solver's."
        return 1, [alone, *[f"{off}."] * (size > 2 * linear.solver_error)]
    alike = float(misses[1:] @ misses[:-1]) / max(size**2, 1e-30)
    if alike > 2 / count**0.5 and size > linear.solver_error:
        return min((1 + alike) / (1 - alike), count), [
            f"{off}, and not at random: the model lacks something, such as a charge, a leak or an "
            "offset (--vary output.current_offset_pA). The errors are widened for that, but may "
            "still be too small."
        ]
    return 1, [f"{off}. If your noise is less, the model lacks something."] * (
        size > 0.05 * count**0.5
    )


def _of_the_keys(names: list[str], spread: np.ndarray, correlations: np.ndarray) -> Iterator[str]:
    told = set[int]()
    for i, j in combinations(range(len(names)), 2):
        both_free = np.isinf(spread[[i, j]]).all() and abs(correlations[i, j]) > 0.3
        if both_free or (abs(correlations[i, j]) > 0.95 and spread[[i, j]].min() > 0.1):
            told.update((i, j))
            yield (
                f"The data cannot tell {names[i]} and {names[j]} apart: their correlation is "
                f"{correlations[i, j]:+.3f}, and other pairs fit as well. {_CURE}"
            )
    for k in sorted({*np.flatnonzero(spread > 0.5).tolist()} - told):
        yield f"The data do not determine {names[k]}. {_CURE}"

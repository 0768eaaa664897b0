"""The search on a formula with a mesh's noise, and then on the solver."""

import csv
import signal
from pathlib import Path

import numpy as np
import pytest
from support import case_file, finish, pnps, solve, start, toml, wait_for

from hpc_pnps import InputError, load_case, plots, read_results
from hpc_pnps.case.keys import OFFSETS
from hpc_pnps.fitting.measured import curves_of, predicted
from hpc_pnps.fitting.search import Search
from hpc_pnps.fitting.variables import variables_of
from hpc_pnps.store.records import read_records

RADIUS, LENGTH, CHARGE = "pore.radius_nm", "pore.length_nm", "pore.surface_charge_e_per_nm2"
BIAS, SALT = "drive.bias_mV", "electrolyte.concentration_mM"
PRESSURE, FACES, PH = "drive.pressure_kPa", "membrane.surface_charge_e_per_nm2", "electrolyte.pH"
TRUTH = {RADIUS: 3.0, LENGTH: 30.0, CHARGE: -0.2, BIAS: 100.0, SALT: 100.0}
PORE = {"pore.shape": "cylinder", "reservoir.endless": True, "pore.diffusivity_factor": 1}


def formula(keys, rectifying):
    """In pA. A tube with its access resistance and its counter-ions."""
    r, length, charge, bias, salt = (keys[key] for key in TRUTH)
    conductance = np.hypot(salt, 1660 * charge / r) * 0.015 / (length / (np.pi * r**2) + 0.5 / r)
    bias = bias + 0.2 * keys.get(PRESSURE, 0)
    conductance *= 1 + keys.get(FACES, 0) * charge * np.sqrt(100 / salt)
    conductance *= 1 + max(keys.get(PH, 0) - 7.5, 0)
    return (
        conductance * bias * np.exp(rectifying * np.arcsinh(8 * charge / r) * np.tanh(bias / 300))
    )


def measured(noise, seed=0, points=11, rectifying=True, key=BIAS, constant=False, more=()):
    x = np.linspace(-500, 500, points) if key == BIAS else np.geomspace(1, 1000, points)
    y = formula(TRUTH | dict(more) | {key: x}, rectifying) / (1 if key == BIAS else TRUTH[BIAS])
    y = y + noise * (np.abs(y).max() if constant else y) * np.random.default_rng(seed).normal(
        size=points
    )
    name = "measured_iv" if key == BIAS else "measured_conductance"
    return {f"output.{name}": np.column_stack([x, y])}


def fitted(data, guesses, *more, **options):
    return searched(load_case(None, PORE | TRUTH | guesses | data), guesses, *more, **options)


def searched(case, guesses, rectifying=True, allowed=lambda keys: ""):
    curves = curves_of(case, list(guesses))
    search, answers = Search(variables_of(case, list(guesses), []), curves, len).run(), None

    def answer(request):
        keys = TRUTH | dict(zip(guesses, request.values, strict=True))
        noise = np.random.default_rng(abs(hash(request.values))).normal(1, 5e-4)
        parts = [formula(keys | {c.key: c.nodes(request.level)}, rectifying) for c in curves]
        currents = noise * np.concatenate(parts)
        errors, offsets = 0.003 * np.abs(currents), [keys.get(key, 0) for key in OFFSETS]
        return allowed(keys) or predicted(curves, request.level, currents, errors, offsets)

    try:
        while True:
            answers = [answer(request) for request in search.send(answers)]
    except StopIteration as end:
        return end.value


@pytest.mark.parametrize("radius", [0.4, 30])
@pytest.mark.parametrize("charge", [-2, 0, 0.5])
def test_it_converges_from_far_guesses(radius, charge):
    fit = fitted(measured(0), {RADIUS: radius, CHARGE: charge})
    assert fit.converged and not fit.remarks
    assert fit.values == pytest.approx([3, -0.2], 0.005)


@pytest.mark.parametrize(("points", "constant"), [(21, False), (21, True), (400, False)])
def test_the_standard_errors_are_the_scatter_of_repeated_fits(points, constant):
    data = (measured(0.03, seed, points, constant=constant) for seed in range(40))
    fits = [fitted(each, {RADIUS: 2.5, CHARGE: -0.1}) for each in data]
    values, errors = np.array([(fit.values, fit.errors) for fit in fits]).transpose(1, 0, 2)
    assert np.sqrt(np.mean(((values - [3, -0.2]) / errors) ** 2, 0)) == pytest.approx([1, 1], 0.35)
    assert fits[0].correlations[0, 1] == pytest.approx(np.corrcoef(values.T)[0, 1], abs=0.3)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_straight_line_cannot_tell_radius_from_length(noise):
    fit = fitted(measured(noise, rectifying=False), {RADIUS: 2, LENGTH: 20}, False)
    assert np.isinf(fit.errors).all() and fit.correlations[0, 1] > 0.99
    assert f"cannot tell {RADIUS} and {LENGTH} apart" in fit.remarks[0]


@pytest.mark.parametrize("guess", [-0.05, 0])
def test_conductance_against_salt_gives_the_size_of_the_charge_but_not_its_sign(guess):
    fit = fitted(measured(0.01, 1, 25, False, SALT), {RADIUS: 2, CHARGE: guess}, False)
    assert np.abs(fit.values) == pytest.approx([3, 0.2], 0.02)
    assert len(fit.remarks) == 1 and f"cannot tell the sign of {CHARGE}" in fit.remarks[0]


def with_offsets(noise, seed=0, rectifying=True):
    """8 mV and -30 pA."""
    bias = np.linspace(-500, 500, 101)
    current = formula(TRUTH | {BIAS: bias - 8}, rectifying) - 30
    current += noise * np.random.default_rng(seed).normal(size=len(bias))
    return {"output.measured_iv": np.column_stack([bias, current])}


def test_offsets_are_found_within_their_errors():
    guesses = {RADIUS: 2.5, CHARGE: -0.1} | dict.fromkeys(OFFSETS, 0)
    fits = [fitted(with_offsets(1, seed), guesses) for seed in range(10)]
    values, errors = np.array([(fit.values, fit.errors) for fit in fits]).transpose(1, 0, 2)
    assert (np.abs(values - [3, -0.2, 8, -30]) < 3 * errors).all() and (errors[:, 2] < 8).all()
    assert "not at random" in fitted(with_offsets(1), {RADIUS: 2.5, CHARGE: -0.1}).remarks[0]


def test_a_straight_line_cannot_tell_the_two_offsets_apart():
    fit = fitted(with_offsets(1, 0, False), {RADIUS: 2} | dict.fromkeys(OFFSETS, 0), False)
    assert f"cannot tell {OFFSETS[0]} and {OFFSETS[1]} apart" in fit.remarks[0]
    assert fit.values[0] == pytest.approx(3, 0.005) and np.isinf(fit.errors[1:]).all()


def test_a_model_that_cannot_follow_the_data_is_told():
    fit = fitted(measured(0.01, points=200), {RADIUS: 2}, rectifying=False)
    assert "not at random" in fit.remarks[0] and fit.errors[0] > 0.02 * fit.values[0]


def test_a_fit_that_ends_far_from_the_data_has_not_converged():
    fit = fitted(measured(0.01, 1, 25, False, SALT), {RADIUS: 0.1, CHARGE: -2}, False)
    assert not fit.converged and "misses the data by" in fit.remarks[0]


def test_even_one_point_that_is_out_of_reach_is_no_fit():
    fit = fitted({"output.measured_iv": [[100, 1e9]]}, {SALT: 100})
    assert not fit.converged


def test_a_pressure_is_fitted_from_a_guess_of_none():
    fit = fitted(measured(0.01, points=201, more={PRESSURE: 110}), {PRESSURE: 0})
    assert fit.values == pytest.approx([110], 0.01) and not fit.remarks


def test_two_charges_whose_signs_only_matter_together():
    data = measured(0.003, 0, 25, False, SALT, more={FACES: -0.2})
    fit = fitted(data, {CHARGE: 0.1, FACES: 0.1}, False)
    assert fit.values == pytest.approx([0.2, 0.2], 0.05)
    assert sum("cannot tell the sign" in remark for remark in fit.remarks) == 2


def test_repeated_biases_are_no_trend():
    sweeps = [measured(0.03, seed, 10)["output.measured_iv"] for seed in range(20)]
    assert not fitted({"output.measured_iv": np.vstack(sweeps)}, {RADIUS: 2}).remarks


def test_a_key_that_acts_to_one_side_only_is_not_determined():
    fit = searched(load_case(None, PORE | {"chemistry": {}} | measured(0.003)), [PH])
    assert fit.errors[0] > 1 and "do not determine" in fit.remarks[0]


def test_a_fit_that_runs_into_an_impossible_pore_has_not_converged():
    fit = fitted(measured(0.01), {RADIUS: 1}, allowed=lambda keys: "too wide" * (keys[RADIUS] > 2))
    assert not fit.converged and "too wide" in fit.remarks[0] and np.isnan(fit.errors).all()


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ([], "name 1 to 6 keys"),
        (["radius_nm"], "Did you mean 'pore.radius_nm'"),
        (["pore.radius_nm=3"], "first guess goes in the case"),
        (["solver.accuracy"], "cannot be fitted"),
        (["pore.wide_radius_nm"], "would have no effect"),
        ([LENGTH, "membrane.thickness_nm"], "varied already"),
        (["electrolyte.conductivity_S_per_m"], "no first guess"),
    ],
)
def test_keys_that_cannot_be_fitted(names, message):
    with pytest.raises(InputError, match=message):
        variables_of(load_case(None, PORE), names, [BIAS])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "nothing to fit"),
        ("output.measured_iv = [[-50, 40], [50, -40]]", "check the columns and their signs"),
        ("output.measured_iv = [[50, 40]]\nsweep.z_nm = [0, 1]", "--set 'sweep={}'"),
    ],
)
def test_cases_that_cannot_be_fitted(text, message):
    assert message in pnps("fit", case_file(text), "--vary", RADIUS, status=2)[1]
    assert not Path("case.fit").exists()


def values_in(run):
    with Path(run, "fit.csv").open() as file:
        rows = csv.DictReader(file)
        assert rows.fieldnames == ["key", "value", "standard_error"]
        return {row["key"]: (float(row["value"]), float(row["standard_error"])) for row in rows}


def test_an_offset_is_fitted_beside_a_key_and_a_known_one_is_taken_out():
    keys = PORE | {LENGTH: 20, "solver.accuracy": 0.05, CHARGE: 0}
    conductance = solve(keys, {RADIUS: 4})["current_pA"] / -100
    keys |= {"output.measured_iv": [[v, conductance * (v - 5) + 40] for v in (-100, 0, 100)]}
    case = case_file(toml(keys | {RADIUS: 3.7, OFFSETS[0]: 5}))
    pnps("fit", case, "--vary", RADIUS, "--vary", OFFSETS[1])
    found = values_in("case.fit")
    assert [found[RADIUS][0], found[OFFSETS[1]][0]] == pytest.approx([4, 40], 0.02)


def test_a_fit_to_conductances_in_a_file_stops_and_resumes_on_other_ranks():
    keys = PORE | {LENGTH: 20, "solver.accuracy": 0.05, "electrolyte.salt": "kcl"}
    true = {RADIUS: 4, CHARGE: -0.1}
    rows = [(c / 1000, solve(keys, true, {SALT: c})["current_pA"] / -100) for c in (10, 100, 1000)]
    Path("g.csv").write_text("KCl (M);G (nS)\n" + "".join(f"{c};{g:.4f}\n" for c, g in rows))
    keys |= {RADIUS: 3.5, CHARGE: -0.12, "output.measured_conductance": "g.csv"}
    command = ("fit", case_file(toml(keys)), "--vary", RADIUS, "--vary", CHARGE)
    job = start(*command)
    wait_for(lambda: len(read_records(Path("case.fit"))[0]) > 4)
    job.send_signal(signal.SIGTERM)
    finish(job, 75)
    assert not Path("case.fit/fit.csv").exists()
    assert "0 of 3 tasks to do" in pnps(*command, ranks=2)[1]
    found = values_in("case.fit")
    for key, value in true.items():
        assert found[key][0] == pytest.approx(value, 0.02) and found[key][1] < 0.05 * abs(value)
    assert set(read_results("case.fit")[RADIUS]) == {found[RADIUS][0]}
    assert "fit" in plots("case.fit")

"""Endless baths, and the warnings about a box."""

import math

import pytest
from support import case_file, pnps, row_of, solve, toml

from hpc_pnps import load_case, read_fields, read_results
from hpc_pnps.case.electrolyte import electrolyte_of
from hpc_pnps.verification import real_pores as real
from hpc_pnps.verification.dna_pore import error_between

ENDLESS = {"reservoir": {"endless": True}}
MONOLAYER = real.hole(2.5, 0.65, -0.29, 50, 10) | {
    "membrane.permittivity": 4,
    "membrane.surface_charge_e_per_nm2": -0.29,
    "electrolyte.bottom_concentration_mM": 1000,
    "drive.bias_mV": 0,
}


@pytest.mark.parametrize("radius", [0.5, 8, 500])
def test_a_hole_in_a_thin_sheet_has_the_resistance_of_two_discs(radius):
    keys = real.hole(radius, max(radius / 2000, 0.05), 0, 1, 1000) | {"drive.bias_mV": 1}
    keys |= {"membrane.permittivity": 1, "solver.accuracy": 2e-3}
    found, case = solve(keys, ENDLESS), load_case(None, keys | ENDLESS)
    # A sheet of thickness t adds t / πR², and up to 5 % at the ends (Rayleigh's bounds).
    tube = case.pore.length_nm / (math.pi * radius**2)
    resistance = electrolyte_of(case.electrolyte).conductivity_S_per_m / found["current_pA"]
    excess = (resistance - tube) * 2 * radius - 1
    assert -found["error_estimate"] < excess < (0.004 if radius > 100 else 0.05)


def test_a_wide_pore_in_the_default_box_is_warned_of_everywhere():
    keys = {"pore": {"shape": "cylinder", "radius_nm": 8, "length_nm": 15}}
    keys |= {"pore.diffusivity_factor": 1, "electrolyte.concentration_mM": 1000}
    with pytest.warns(UserWarning, match="The reservoir changes.*reservoir.endless"):
        boxed = solve(keys)
    assert boxed["message"].count("The reservoir changes") == 1
    endless = solve(keys, ENDLESS)
    assert abs(boxed["current_pA"] / endless["current_pA"] - 1) > 0.1
    assert endless["message"] == ""


def test_a_gradient_across_a_charged_sheet():
    with pytest.warns(UserWarning, match="The reservoir changes"):
        assert solve(MONOLAYER)["current_pA"] == pytest.approx(329, rel=0.01)
    assert solve(MONOLAYER, ENDLESS)["current_pA"] == pytest.approx(393, rel=0.01)


@pytest.mark.slow
def test_a_thousandfold_gradient_converges():
    found = solve(MONOLAYER, ENDLESS, {"electrolyte.concentration_mM": 1})
    fine = solve(MONOLAYER, ENDLESS, {"electrolyte.concentration_mM": 1, "solver.accuracy": 1e-3})
    assert found["message"] == ""
    assert error_between(found, fine) < found["error_estimate"]


def test_the_flow_of_a_large_pore_is_warned_of_once_it_is_known():
    keys = real.hole(90, 90, -0.4, 1500, 20) | {"drive.bias_mV": 1000, "reservoir.height_nm": 3410}
    assert "reservoir" not in pnps("check", case_file(toml(keys)), "--no-draw")[1]
    with pytest.warns(UserWarning, match="changes the current by some"):
        solve(keys)


def test_a_pore_too_long_for_the_default_box():
    pore = {"shape": "hourglass", "radius_nm": 5, "wide_radius_nm": 9, "length_nm": 20}
    keys = {"pore": pore | {"surface_charge_e_per_nm2": 0, "diffusivity_factor": 1}}
    keys |= {"electrolyte": {"salt": "KCl", "concentration_mM": 1000}, "drive.bias_mV": 100}
    assert solve(keys)["current_pA"] == pytest.approx(7250, rel=0.01)


def test_a_far_molecule_feels_the_access_field_of_half_a_space():
    keys = real.hole(3, 4, 0, 1, 1000) | ENDLESS | {"molecule": {"radius_nm": 10, "charge_e": 1}}
    keys |= {"molecule.position_nm": [0, 0, 302], "drive.bias_mV": -1000}
    found = solve(keys)
    conductivity = electrolyte_of(load_case(None, keys).electrolyte).conductivity_S_per_m
    field_mV_per_nm = found["current_pA"] / (2 * math.pi * 300**2 * conductivity)
    expected = 1.5 * 0.1602177 * field_mV_per_nm  # the current must go round the sphere
    assert found["F_electric_z_pN"] == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
def test_a_box_that_has_grown_is_saved_with_the_fields(comm):
    keys = {k: v for k, v in MONOLAYER.items() if "reservoir" not in k} | {
        "reservoir.endless": True
    }
    pnps("run", case_file(toml(keys | {"output.fields": True})), "--ranks-per-task", 2, ranks=2)
    assert row_of("case.run")["current_pA"] == pytest.approx(393, rel=0.01)
    assert read_fields("case.run")["concentration_K_mM"].x.array.min() == pytest.approx(
        10, rel=0.01
    )


def test_each_row_gets_its_own_warnings():
    pnps("run", case_file("solver.estimate_error = false\nsweep.z_nm = [0, 9]"))
    inside, at_the_edge = read_results("case.run/results.h5")["message"]
    assert inside == ""
    assert "comes within 0.5 nm" in at_the_edge


@pytest.mark.slow
def test_the_papers_elements_take_endless_baths_too():
    paper = {"solver.discretisation": "paper", "solver.accuracy": 0.02}
    assert solve(paper)["message"] == ""
    assert error_between(solve(paper, ENDLESS), solve(ENDLESS)) < 0.02


def test_an_endless_charged_membrane_has_no_free_energy():
    keys = ENDLESS | {"drive.bias_mV": 0}
    assert solve(keys)["free_energy_kT"] > 0
    assert math.isnan(solve(keys, {"membrane.surface_charge_e_per_nm2": -0.1})["free_energy_kT"])

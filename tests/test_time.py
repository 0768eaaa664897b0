"""Small signals, and a bias that changes in time."""

import signal
from itertools import islice, pairwise
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from mpi4py import MPI
from scipy import constants
from support import QUICK, case_file, finish, pnps, start, toml, wait_for

import hpc_pnps
from hpc_pnps import InputError, load_case
from hpc_pnps.case.electrolyte import electrolyte_of
from hpc_pnps.case.schema import Time, Transport
from hpc_pnps.case.waveforms import Waveform
from hpc_pnps.planning.advice import warnings_for
from hpc_pnps.simulation.task import Simulator
from hpc_pnps.translocation import amplifier

CONE = {
    "pore.shape": "cone",
    "pore.radius_nm": 3,
    "pore.wide_radius_nm": 10,
    "pore.length_nm": 60,
    "pore.surface_charge_e_per_nm2": -0.1,
    "pore.diffusivity_factor": 1,
    "reservoir.radius_nm": 40,
    "reservoir.height_nm": 140,
    "electrolyte.concentration_mM": 50,
}
REACTIVE = {"chemistry": {"pK": 7}, "pore.surface_charge_e_per_nm2": None}
ROUGH = {"solver.accuracy": 0.03}
CHIP = {
    "pore.shape": "cylinder",
    "pore.radius_nm": 20,
    "pore.length_nm": 40,
    "pore.surface_charge_e_per_nm2": 0,
    "membrane.area_um2": 10,
    "electrolyte.concentration_mM": 100,
    "solver.accuracy": 0.05,
}
SINE = {"time.waveform": "sine", "time.period_us": 1}
SPHERE = {"molecule.radius_nm": 2, "molecule.charge_e": -5, "molecule.position_nm": [0, 0, 5]}
slow = pytest.mark.slow


def merged(*keys):
    found = {key: value for each in keys for key, value in each.items()}
    return {key: value for key, value in found.items() if value is not None}


def solve(*keys):
    return hpc_pnps.solve(load_case(None, merged(*keys)))


def record(*keys):
    found = Simulator(MPI.COMM_SELF).solve(load_case(None, merged(*keys))).record
    assert found["status"] == "ok", found["message"]
    return found


def spectrum(frequencies, *keys):
    asked = {"drive.frequency_Hz": frequencies[0], "drive.frequencies_Hz": list(frequencies)}
    return [1, 1j] @ np.array(record(*keys, asked)["spectrum"][1:3])


def curve_in(run):
    return np.genfromtxt(f"{run}/time.csv", delimiter=",", names=True)


def refusal(*keys):
    with pytest.raises(InputError) as caught:
        load_case(None, merged(*keys))
    return str(caught.value)


# Small signals

FLOATING = [{"thickness_nm": 25}, {"thickness_nm": 10, "kind": "floating"}, {"thickness_nm": 25}]
GATE = [FLOATING[0], {"thickness_nm": 10, "kind": "gate", "gate_mV": -200}, FLOATING[0]]


@pytest.mark.parametrize(
    "keys",
    [
        SPHERE,
        pytest.param({"electrolyte.model": "real", "electrolyte.salt": "MgCl2"}, marks=slow),
        pytest.param(REACTIVE | {"electrolyte.bottom_concentration_mM": 5}, marks=slow),
        pytest.param({"membrane.layers": FLOATING}, marks=slow),
        pytest.param({"membrane.layers": GATE, "drive.pressure_kPa": 500}, marks=slow),
        pytest.param(
            {"heat": {}, "drive.bias_mV": 2500, "electrolyte.concentration_mM": 2000}, marks=slow
        ),
    ],
)
def test_the_admittance_at_zero_frequency_is_the_slope(keys):
    keys = {"drive.bias_mV": -400} | keys
    bias = keys["drive.bias_mV"]
    low, high = (
        solve(CONE, keys, {"drive.bias_mV": bias * share, "solver.accuracy": 1e-3})["current_pA"]
        for share in (0.95, 1.05)
    )
    row = solve(CONE, keys, {"drive.frequency_Hz": 0})
    assert row["admittance_real_nS"] == pytest.approx((high - low) / (0.1 * bias), rel=0.01)
    assert abs(row["current_pA"] / bias / row["admittance_real_nS"] - 1) > 0.02  # not the chord


def test_reactive_faces_charge_through_the_electrodes():
    """Their differential capacitance dwarfs the double layer's, so the dielectric's is left."""
    keys = {"pore.shape": "cylinder", "pore.radius_nm": 1, "pore.length_nm": 20, "drive.bias_mV": 0}
    keys |= {"membrane.permittivity": 7, "membrane.area_um2": 4, "chemistry": {"pK": 7}}
    (found,) = spectrum([1e4], keys, {"electrolyte.concentration_mM": 100})
    farads = 1e-9 * found.imag / (2 * np.pi * 1e4)
    assert farads == pytest.approx(constants.epsilon_0 * 4e-12 * 7 / 20e-9, rel=0.01)


@pytest.mark.parametrize(("thickness", "permittivity", "mM"), [(5, 25, 1), (20, 7, 1000)])
def test_a_membranes_capacitance(thickness, permittivity, mM):
    """The dielectric lies in series with two Debye lengths of water."""
    keys = {"pore.shape": "cylinder", "pore.radius_nm": 1, "pore.length_nm": thickness}
    keys |= {"pore.surface_charge_e_per_nm2": 0, "membrane.permittivity": permittivity}
    keys |= {"electrolyte.concentration_mM": mM, "drive.bias_mV": 0, "membrane.area_um2": 4}
    water = electrolyte_of(load_case(None, keys | {"drive.frequency_Hz": 1}).electrolyte)
    nm = thickness / permittivity + 2 * water.debye_length_nm / water.permittivity
    (found,) = spectrum([100 * mM], keys)
    farads = 1e-9 * found.imag / (2 * np.pi * 100 * mM)
    assert farads == pytest.approx(constants.epsilon_0 * 4e-12 / (nm * 1e-9), rel=0.01)


@slow
def test_3d_on_two_ranks_gives_the_spectrum_of_2d():
    frequencies = [1e5, 3e6, 1e8]
    keys = toml(CONE | SPHERE | ROUGH | {"solver.dimension": 3})
    case = case_file(f'{keys}[sweep]\n"drive.frequency_Hz" = {frequencies}')
    pnps("run", case, "--ranks-per-task", 2, ranks=2, timeout=600)
    table = hpc_pnps.read_results("case.run")
    found = table["admittance_real_nS"] + 1j * table["admittance_imag_nS"]
    assert found == pytest.approx(spectrum(frequencies, CONE, SPHERE), rel=0.01)


def test_a_chip_of_micrometres_in_3d_takes_few_iterations():
    """Without the Ohmic correction, the iterations grow with the box, into the hundreds."""
    keys = CHIP | {"drive.frequency_Hz": 5e7, "solver.dimension": 3}
    case = case_file(toml(keys) + "[solver.petsc]\npnp_ksp_max_it = 45")
    pnps("run", case, "--ranks-per-task", 2, ranks=2, timeout=600)
    table = hpc_pnps.read_results("case.run")
    found = table["admittance_real_nS"] + 1j * table["admittance_imag_nS"]
    assert found == pytest.approx(spectrum([5e7], CHIP), rel=0.01)


@slow
@pytest.mark.parametrize(
    "keys",
    [
        {"electrolyte.model": "real", "electrolyte.salt": "MgCl2"},
        REACTIVE | {"electrolyte.bottom_concentration_mM": 5},
        {"drive.bias_mV": -1000, "electrolyte.concentration_mM": 1},
        {"heat": {}, "drive.bias_mV": 1000},
        {"membrane.layers": FLOATING},
    ],
)
def test_3d_gives_the_spectrum_of_2d_with_other_physics(keys):
    frequencies, solid = [0, 1e5, 1e8], {"solver.accuracy": 0.05, "solver.dimension": 3}
    found = spectrum(frequencies, CONE, keys, solid)
    assert found == pytest.approx(spectrum(frequencies, CONE, keys), rel=0.01)


def test_a_sweep_of_frequencies_is_one_task_whose_spectrum_can_be_read_back():
    case = case_file(toml(CONE | ROUGH) + '[sweep]\n"drive.frequency_Hz" = [1e8, 1e4, 1e6]')
    pnps("run", case, "--ranks-per-task", 2, ranks=2)
    table = hpc_pnps.read_results("case.run")
    assert len(set(table["task"])) == 1
    assert all(Path("case.run", name).exists() for name in ("bode.png", "nyquist.png"))
    found = table["admittance_real_nS"] + 1j * table["admittance_imag_nS"]
    assert found[1:] == pytest.approx(spectrum([1e4, 1e6], CONE, ROUGH), rel=0.01)
    nyquist = 4 * constants.k * 293 * found.real * 1e-9 * 1e24
    assert table["thermal_noise_pA2_per_Hz"] == pytest.approx(nyquist, rel=1e-4)
    again = load_case(None, {"output.measured_admittance": "case.run/spectrum.csv"})
    assert [1, 1j] @ np.transpose(again.output.measured_admittance)[1:] == pytest.approx(found)


@pytest.mark.parametrize(
    "text",
    [
        "frequency_Hz,real_nS,imag_nS\n1000,8,6\n2000,8,12\n",
        "Freq (kHz);Zreal (MOhm);Zimag (MOhm)\n1;80;-60\n2;38,4615;-57,6923\n",
        "Frequency (Hz);Z' (Ω);-Z'' (Ω);Z (Ω)\n1e3;8e7;6e7;1e8\n2e3;3.84615e7;5.76923e7;6.93e7\n",
        "freq / Hz,Z' / MOhm,Z'' / MOhm\n1000,80,-60\n2000,38.4615,-57.6923\n",
        "f (kHz)\tZ' (MΩ)\t-Z\" (MΩ)\n1\t80\t60\n2\t38.4615\t57.6923\n",
        "EC-Lab ASCII FILE\nNb header lines : 4\n\nfreq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\t|Z|/Ohm\t"
        "Re(Y)/Ohm-1\tIm(Y)/Ohm-1\n1e3\t8e7\t6e7\t1e8\t8e-9\t6e-9\n"
        "2e3\t3,84615e7\t5,76923e7\t6,93e7\t8e-9\t12e-9\n",
        "EXPLAIN\nTAG\tEISPOT\nZCURVE\tTABLE\n\tPt\tTime\tFreq\tZreal\tZimag\tZsig\tZmod\n"
        "\t#\ts\tHz\tohm\tohm\tV\tohm\n\t0\t1\t1e3\t8e7\t-6e7\t1\t1e8\n"
        "\t1\t2\t2e3\t3.84615e7\t-5.76923e7\t1\t6.93e7\n",
    ],
)
def test_a_spectrum_is_read_as_an_admittance_or_an_impedance(text):
    case = load_case(None, {"output.measured_admittance": case_file(text, "measured.csv")})
    expected = [[1e3, 8, 6], [2e3, 8, 12]]
    assert np.array(case.output.measured_admittance) == pytest.approx(np.array(expected), 1e-5)


@slow
def test_a_fit_finds_the_radius_and_the_area_of_a_chip():
    keys = {"pore.shape": "cylinder", "pore.length_nm": 20, "drive.bias_mV": 0}
    frequencies = np.geomspace(1e3, 1e7, 9).tolist()
    found = spectrum(frequencies, keys, {"pore.radius_nm": 5, "membrane.area_um2": 100})
    keys["output.measured_admittance"] = np.c_[frequencies, found.real, found.imag].tolist()
    case = case_file(toml(keys | {"pore.radius_nm": 4, "membrane.area_um2": 60}))
    pnps("fit", case, "--vary", "pore.radius_nm", "--vary", "membrane.area_um2", ranks=2)
    fit = np.genfromtxt(next(Path().glob("*/fit.csv")), delimiter=",", names=True)
    assert fit["value"] == pytest.approx([5, 100], rel=0.01)


def test_a_recordings_noise_has_the_spectrums_variance():
    """A Bessel filter of four poles passes white noise over 1.046 times its cut-off."""
    flat = {"time_ns": np.array([0, 2e8]), "current_pA": np.zeros(2)}
    white = Transport(filter_kHz=100, filter_poles=4, noise_spectrum=[(1, 1e-3), (1e6, 1e-3)])
    assert amplifier.noise_of_a_mean_pA(white, 0) == pytest.approx(104.6**0.5, rel=0.005)
    assert amplifier.noise_of_a_mean_pA(white, 1e7) == pytest.approx((1e-3 / 0.02) ** 0.5, rel=0.01)
    rising = white.model_copy(update={"noise_spectrum": ((1e3, 1e-6), (1e7, 1e2))})
    for settings in white, rising:
        recorded = amplifier.recording(flat, settings)["current_pA"]
        assert recorded.std() == pytest.approx(amplifier.noise_of_a_mean_pA(settings, 0), rel=0.02)


# Large signals


@slow
def test_a_small_sine_gives_the_admittance():
    found = record(CONE, SINE, {"drive.bias_mV": 1, "time.period_us": 0.05})
    (admittance,) = spectrum([2e7], CONE, {"drive.bias_mV": 0})
    times, _, currents, _ = np.array(found["curve"])
    last = times > times[-1] - 0.05
    exact = (admittance * np.exp(2j * np.pi * times[last] / 0.05)).imag
    assert abs(admittance.imag) > 0.1 * abs(admittance)
    assert currents[last] == pytest.approx(exact, abs=0.01 * abs(admittance))
    assert found["loop_area_pA_mV"] == pytest.approx(np.pi * abs(admittance.imag), rel=0.03)


@pytest.mark.parametrize(
    "keys",
    [
        ROUGH,
        pytest.param(REACTIVE | {"electrolyte.model": "real"}, marks=slow),
        pytest.param(
            REACTIVE | {"electrolyte.salt": "CaCl2", "electrolyte.bottom_concentration_mM": 10},
            marks=slow,
        ),
        pytest.param({"membrane.layers": FLOATING} | SPHERE, marks=slow),
    ],
)
def test_a_step_ends_at_the_steady_state(keys):
    row = solve(CONE, keys, {"time.duration_us": 50})
    assert row["current_pA"] == pytest.approx(solve(CONE, keys)["current_pA"], rel=0.003)


@slow
def test_salt_relaxes_in_a_long_pore_at_the_ambipolar_rate():
    """A short charged band, a quarter of the way along, disturbs the salt of a neutral pore."""
    keys = {"pore.shape": "cylinder", "pore.radius_nm": 4, "pore.length_nm": 2000}
    keys |= {"pore.surface_charge_e_per_nm2": 0, "pore.diffusivity_factor": 1}
    keys |= {
        "pore.charge_bands": [{"from_nm": 480, "to_nm": 520, "surface_charge_e_per_nm2": -0.1}]
    }
    keys |= {"reservoir.radius_nm": 50, "reservoir.height_nm": 2100, "drive.bias_mV": 5}
    keys |= {"electrolyte.salt": "LiCl", "electrolyte.concentration_mM": 100}
    one, other = (
        ion.diffusivity_nm2_per_ns for ion in electrolyte_of(load_case(None, keys).electrolyte).ions
    )
    rate = np.pi**2 * 2 * one * other / (one + other) / (2000 + np.pi * 4 / 2) ** 2 * 1000
    found = record(keys, {"time.duration_us": 4 / rate, "solver.accuracy": 1e-3})
    times, _, currents, _ = np.array(found["curve"])
    a, b, c = np.interp(np.array([1, 2, 3]) / rate, times, currents)
    assert np.log((a - b) / (b - c)) == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("keys", [{}, REACTIVE], ids=["fixed", "reactive"])
def test_steps_conserve_ions_and_charge_and_are_of_second_order(keys):
    from hpc_pnps.physics.scales import PA_PER_CHARGE_PER_NS
    from hpc_pnps.solvers.stepping import Moment, Stepper, extrapolated
    from hpc_pnps.solvers.systems import Systems

    case = load_case(None, merged(CONE, QUICK, keys, {"drive.bias_mV": 0, "drive.frequency_Hz": 0}))
    level = Simulator(MPI.COMM_SELF).solve(case).level
    equations, ends = level.equations, []
    heights = equations.meshes.node_positions(equations.space("potential"))[:, 2]
    bottom, top = (1.0 * np.isclose(heights, z) for z in (-70, 70))
    with level.workspace() as workspace:
        stepper = Stepper(
            Systems(workspace, equations), case.solver.model_copy(update={"accuracy": 1e-5})
        )
        rest = stepper.moment(0.0)
        for count in 16, 32, 64:
            step_us, inflows, displaced = 0.4 / count, [], [np.zeros(2)] * 2
            past = Moment(-step_us, rest.fields, rest.contents, rest.charge_e), rest
            for time_us in step_us * np.arange(1, count + 1):
                bias = 150 * np.sin(np.pi * time_us / 1.2) ** 4
                past = past[1], stepper.step(past, time_us, bias, extrapolated(past, time_us))
                inflows.append(
                    [
                        [equations.residual(ion) @ equations.in_water(w) for w in (bottom, top)]
                        for ion in equations.ions
                    ]
                )
                displaced.append([equations.residual("potential") @ w for w in (bottom, top)])
            ends.append(past[1].current_pA)
    assert np.log2((ends[0] - ends[1]) / (ends[1] - ends[2])) == pytest.approx(2, abs=0.2)
    # What has come in through the electrodes is in the water. BDF2 counts the last step by half.
    for number, ion in enumerate(equations.ions):
        gained = (
            1.5 * past[1].contents[ion] - 0.5 * past[0].contents[ion] - rest.contents[ion]
        ).sum()
        assert 1000 * step_us * np.sum(inflows, axis=(0, 2))[number] == pytest.approx(gained, 1e-4)
    # Both electrodes carry the current that is reported.
    totals = [1, -1] @ np.array(inflows[-1]) + [0.5, -2, 1.5] @ np.array(displaced[-3:]) / (
        1000 * step_us
    )
    assert totals * PA_PER_CHARGE_PER_NS == pytest.approx([ends[2], -ends[2]], rel=1e-4)


@slow
def test_a_chip_charges_in_3d_as_in_2d():
    keys = CHIP | SINE | {"time.period_us": 0.1, "time.duration_us": 0.03}
    flat, solid = record(keys), record(keys, {"solver.dimension": 3})
    assert solid["current_pA"] == pytest.approx(
        flat["current_pA"], abs=0.01 * flat["current_range_pA"]
    )


@slow
def test_a_table_of_a_triangle_gives_the_triangle():
    table = record(CONE, ROUGH, {"time.waveform": [[0, 0], [0.25, -100], [0.75, 100], [1, 0]]})
    named = record(CONE, ROUGH, SINE, {"time.waveform": "triangle", "time.duration_us": 1})
    expected = np.interp(table["curve"][0], *named["curve"][::2])
    assert table["curve"][2] == pytest.approx(expected, abs=0.03 * named["current_range_pA"])


@slow
def test_a_fast_drive_runs_until_the_salt_has_settled():
    keys = CONE | ROUGH | SINE | {"time.period_us": 0.2, "drive.bias_mV": 600}
    found, long = record(keys), record(keys, {"time.duration_us": 2.4})
    last = [np.array(each["curve"])[::2] for each in (found, long)]
    peaks = [currents[times > times[-1] - 0.2].max() for times, currents in last]
    assert peaks[0] == pytest.approx(peaks[1], abs=0.006 * long["current_range_pA"])


def test_a_stopped_run_resumes_on_two_ranks_with_the_same_curve():
    keys = CONE | ROUGH | SINE | {"time.duration_us": 1, "time.fields_at_us": [0.1, 0.9]}
    case = case_file(toml(keys))
    job = start("run", case)
    wait_for(lambda: [*Path().glob("case.run/series/*/potential.pvd")] or job.poll() is not None)
    job.send_signal(signal.SIGTERM)
    finish(job, None)
    assert "resum" in "".join(pnps("run", case, "--ranks-per-task", 2, ranks=2)).lower()
    curve, whole = curve_in("case.run"), record(keys)
    assert curve["time_us"] == pytest.approx(whole["curve"][0])
    range_pA = whole["current_range_pA"]
    assert curve["current_pA"] == pytest.approx(whole["curve"][2], abs=1e-3 * range_pA)
    assert all(Path("case.run", name).exists() for name in ("time.png", "iv-loop.png"))
    for series in Path().glob("case.run/series/*/*.pvd"):
        frames = [*ElementTree.parse(series).iter("DataSet")]
        assert [float(frame.get("timestep")) for frame in frames] == [0.1, 0.9]
        assert all(series.with_name("x").parent.joinpath(f.get("file")).exists() for f in frames)


def test_steps_end_on_every_kink_and_on_every_time_of_a_field():
    random = np.random.default_rng(32)
    for _ in range(100):
        times = np.cumsum(random.uniform(0.01, 1, 6)).round(2).tolist()
        wanted = random.choice([*times, *random.uniform(0, times[-1], 6)], 4).tolist()
        table = Time(waveform=[(t, random.normal()) for t in times], fields_at_us=wanted)
        stops = [*Waveform(table, 0).stops()]
        assert [t for t, _ in stops] == sorted({*times, *wanted})
        assert [t for t, has_kink in stops if has_kink] == times
    triangle = Waveform(Time(waveform="triangle", period_us=4), 10)
    assert [triangle.bias_mV(t) for t, _ in islice(triangle.stops(), 5)] == [10, 0, -10, 0, 10]
    assert all(a[0] < b[0] for a, b in pairwise(triangle.stops()))


def test_a_waveform_is_read_from_a_file_in_its_own_units():
    case_file("Time (ms),Voltage (V)\n0,0\n0.002,0.1\n0.004,0.1\n", "wave.csv")
    found = load_case(None, CONE | {"time.waveform": "wave.csv"}).time.waveform
    assert np.array(found) == pytest.approx(np.array([[0, 0], [2, 100], [4, 100]]))
    case_file("time_us,bias_mV\n0,0\n2,100\n2,50\n", "wave.csv")
    assert "line 4" in refusal({"time.waveform": "wave.csv"})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"time.waveform": "sine"}, "time.period_us is missing"),
        ({"time.waveform": "step"}, "time.duration_us is missing"),
        ({"time.waveform": [[0, 0], [2, 5], [1, 5]]}, "does not rise at row 3"),
        (SINE | {"time.duration_us": 1e6}, "the limit is 1,000"),
        ({"drive.frequency_Hz": 9, "drive.frequencies_Hz": [1, 9]}, "filled in for you"),
        ({"sweep.drive.frequency_Hz": list(range(600))}, "600 values"),
        (SINE | {"drive.frequency_Hz": 10}, "steady state"),
        (SINE | {"time.duration_us": 1, "time.fields_at_us": [2]}, "ends at 1 µs"),
        ({"transport.filter_kHz": 10, "transport.noise_spectrum": [[1e4, 1]]}, "ends too low"),
    ],
)
def test_what_cannot_be_followed_is_refused(keys, words):
    assert words in refusal(CONE, keys)


def test_an_assumed_area_and_the_waters_inertia_are_warned_of():
    def warnings(keys):
        hole = {"pore.shape": "cylinder", "reservoir.endless": True}
        return " ".join(warnings_for(load_case(None, hole | keys)))

    small, large = ({"pore.radius_nm": nm, "pore.length_nm": 4 * nm} for nm in (5, 500))
    assert "membrane.area_um2" in warnings(small | {"drive.frequency_Hz": 1e7})
    assert warnings(small | {"drive.frequency_Hz": 1e7, "membrane.area_um2": 100}) == ""
    assert "area_um2" in " ".join(warnings_for(load_case(None, {"drive.frequency_Hz": 1e8})))
    assert "inertia" in warnings(large | {"drive.frequency_Hz": 1e7})
    assert "inertia" not in warnings(large | {"drive.frequency_Hz": 1e4})

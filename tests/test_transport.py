from pathlib import Path

import numpy as np
import pytest
import shapely
from scipy.special import erfi
from support import case_file, pnps

from hpc_pnps import InputError, load_case, load_map
from hpc_pnps.case.loading import make_study
from hpc_pnps.transport import axis, flux, models, passage
from hpc_pnps.transport.analysis import channel_of
from hpc_pnps.transport.brownian import Dynamics
from hpc_pnps.transport.passage import Landscape
from hpc_pnps.workflow import mapping

S, D = np.linspace(0, 4, 2001), 0.3


def landscape(energy):
    return Landscape(S, energy, np.full(len(S), D))


def test_a_flat_potential(comm):
    from hpc_pnps.transport.relaxation import relaxation_rates_per_ns

    flat = landscape(0 * S)
    assert passage.mean_first_passage_time_ns(flat) == pytest.approx(16 / (2 * D))
    assert passage.transit_time_ns(flat) == pytest.approx(16 / (6 * D), rel=1e-5)
    assert passage.translocation_probability(flat, 1) == pytest.approx(0.25)
    modes = D * (np.pi * np.arange(1, 4) / 4) ** 2
    assert relaxation_rates_per_ns(flat) == pytest.approx(modes, rel=1e-5)
    assert relaxation_rates_per_ns(flat, absorbing=True) == pytest.approx(modes, rel=1e-5)


@pytest.mark.parametrize("force", [-3, 2, 30])
def test_a_tilted_potential(comm, force):
    from hpc_pnps.transport.relaxation import relaxation_rates_per_ns

    tilted = landscape(-force * S)
    exact = (4 * force + np.expm1(-4 * force)) / (D * force**2)
    assert passage.mean_first_passage_time_ns(tilted) == pytest.approx(exact, rel=1e-3)
    assert passage.translocation_probability(tilted, 1) == pytest.approx(
        np.expm1(-force) / np.expm1(-4 * force)
    )
    assert relaxation_rates_per_ns(tilted, 1) == pytest.approx(
        [D * (np.pi**2 / 16 + force**2 / 4)], rel=1e-3
    )


def test_a_harmonic_potential(comm):
    from hpc_pnps.transport.relaxation import relaxation_rates_per_ns

    well = landscape(10 * (S - 2) ** 2)
    assert relaxation_rates_per_ns(well) == pytest.approx(20 * D * np.arange(1, 4), rel=1e-3)
    exact = (1 + erfi(10**0.5 * 1.9) / erfi(10**0.5 * 2)) / 2
    assert passage.translocation_probability(well, 3.9) == pytest.approx(exact, rel=1e-3)


def test_the_flux_from_a_step_is_that_of_free_diffusion():
    times = np.array([10.0, 1000.0])
    exact = np.sqrt(D / (4 * np.pi * times)) * np.exp(-(0.05**2) / (4 * D * times))
    assert flux.flux_density(landscape(0 * S), (2, 2.1), times) == pytest.approx(exact, rel=2e-3)


def test_capture_by_a_bare_pore_is_that_of_a_disc():
    channel = channel_of(load_case({"molecule": {}}))
    z = np.linspace(-8, 8, 4001)
    figures = axis.AxialMotion(channel, z, 0 * z, np.ones(len(z)), True).figures(1)
    assert figures["capture_rate_per_s"] == pytest.approx(
        4 * 0.5 * channel.bulk_diffusivity_nm2_per_ns * 6.02214e5, rel=2e-3
    )
    # Berezhkovskii and Szabo's 1 / (2 + 4L / πR).
    assert figures["translocation_probability"] == pytest.approx(
        1 / (2 + 4 * 9 / (np.pi * 0.5)), rel=2e-3
    )


def test_the_hybrid_model_is_exact_where_calibrated_and_safe_at_a_zero():
    z = np.linspace(-8, 8, 161)
    point = np.sin(z / 2)
    correction = models.calibrate(
        z, point, np.array([0.0, 2.0]), np.array([0.4, 3 * np.sin(1)]), (-4.5, 4.5), 1
    )
    hybrid = correction.applied_to(point)
    assert np.interp([0, 2], z, hybrid) == pytest.approx([0.4, 3 * np.sin(1)])
    assert correction.factor.max() == pytest.approx(3)
    assert hybrid[np.abs(z) >= 5.5] == pytest.approx(point[np.abs(z) >= 5.5])


@pytest.mark.parametrize(
    ("z", "words"),
    [
        (np.linspace(-4, 4, 30), "too short.*z_nm = "),
        (np.linspace(-8, 8, 9), r"too coarse.*Add z_nm = \[.*5"),
    ],
)
def test_a_poor_sweep_gets_advice(z, words):
    with pytest.raises(InputError, match=words):
        axis.require_enough(channel_of(load_case({"molecule": {}})), z, np.exp(-((z - 4.5) ** 2)))


def field_with(energy_slope, mobility):
    def field(points):
        r, z = points.T
        radial, axial = energy_slope(r, z)
        rr, tt, zz, rz = mobility(r, z)
        names = (
            "F_x_pN",
            "F_z_pN",
            "mobility_rr",
            "mobility_tt",
            "mobility_zz",
            "mobility_rz",
            "current_pA",
        )
        return {
            n: v + 0 * r for n, v in zip(names, (-radial, -axial, rr, tt, zz, rz, 1), strict=True)
        }

    return field


def test_trajectories_sample_the_boltzmann_distribution():
    # U = 2r² + z/2 in a closed can, with a mobility that varies tenfold and is not diagonal.
    def mobility(r, z):
        scale = 0.1 + z**2 / 4
        return scale * np.exp(-(r**2)), scale * (1 - 0.2 * r**2), 1.5 * scale, 0.3 * r * scale

    dynamics = Dynamics(
        field_with(lambda r, z: (4 * r, 0.5), mobility), shapely.box(0, 0, 1, 2), 1, 1, 0.05
    )
    random, r, z = np.random.default_rng(0), np.full(1500, 0.5), np.linspace(0.1, 1.9, 1500)
    sums = np.zeros(3)
    for step in range(8000):
        before = np.array([np.ones(len(r)), r**2, z])
        r, z, dt, _ = dynamics.advance(r, z, random)
        sums += before @ dt * (step > 2000)
    assert sums[1] / sums[0] == pytest.approx(0.5 - 1 / np.expm1(2), rel=0.02)
    assert sums[2] / sums[0] == pytest.approx(2 - 2 / np.expm1(1), rel=0.02)


def test_trajectories_in_a_narrow_tube_take_the_1d_time():
    def slowness(z):
        return 1 + 0.5 * np.sin(z)

    field = field_with(lambda r, z: (0, np.cos(2 * z) - 0.5), lambda r, z: (1, 1, slowness(z), 0))
    dynamics = Dynamics(field, shapely.box(0, 0, 0.3, 5), D, 1, 0.06)
    events = dynamics.follow(
        np.full(3000, 0.1), np.full(3000, 1e-3), (-1, 4), (0, 4), np.random.default_rng(0), 10**6
    )
    exact = passage.mean_first_passage_time_ns(
        Landscape(S, np.sin(2 * S) / 2 - S / 2, D * slowness(S))
    )
    assert events.time_ns.mean() == pytest.approx(exact, rel=0.04)
    assert events.mean_current_pA == pytest.approx(1)


def known_columns(r, z):
    bump = np.exp(-((z - 4.5) ** 2))
    return {
        "F_x_pN": -8 * r * np.exp(-((z / 5) ** 8)),
        "F_z_pN": 3 * bump * (1 + r**2) - 2 * np.exp(-((z / 5) ** 6)),
        "current_pA": -100 - 10 * bump,
        "F_y_pN": 0 * z,
        "F_drag_z_pN": 0 * z,
        **{f"mobility_{name}": 0.3 + 0.01 * z**2 for name in ("zz", "rr", "tt")},
        "mobility_rz": 0 * z,
    }


def test_a_map_places_samples_until_its_tolerance_is_met():
    study = make_study({"map": {"z_nm": [-7, 7], "r_nm": 1.5, "tolerance": 0.02}}, {}, "", Path())
    positions = mapping.first_positions(study)
    while positions is not None:
        x, _, z = positions.T
        table = {"x_nm": x, "z_nm": z, "status": np.full(len(x), "ok"), **known_columns(x, z)}
        positions, remark = mapping.more_positions(study, table, lambda _: None)
    assert remark == ""
    assert len(x) < 250
    points = np.random.default_rng(0).uniform([-1.5, -1.5, -7], [1.5, 1.5, 7], (20000, 3))
    found, r = mapping.map_of(study, table)(points), np.hypot(points[:, 0], points[:, 1])
    inside = np.isfinite(found["current_pA"])
    assert not inside[(r > 0.46) & (np.abs(points[:, 2]) < 4.5)].any()
    exact = known_columns(r, points[:, 2])
    for computed, true in (
        (found["F_pN"][:, 1], exact["F_x_pN"] * points[:, 1] / r),
        (found["F_pN"][:, 2], exact["F_z_pN"]),
        (found["current_pA"], exact["current_pA"]),
    ):
        assert np.abs(computed - true)[inside].max() < 0.02 * np.ptp(true[inside])


def summary(run):
    return np.genfromtxt(f"{run}/transport/summary.csv", delimiter=",", names=True)


def test_transport_and_report_from_a_map_along_the_axis():
    case = case_file(
        "solver.estimate_error = false\nmap = { z_nm = [-8, 8], r_nm = 0, tolerance = 0.02 }"
    )
    pnps("run", case, ranks=2)
    assert "0 of" in pnps("run", case)[1].splitlines()[-2]
    assert load_map("case.run")([0, 0, 2])["F_pN"] == pytest.approx(
        [0, 0, 1.9177 - 3.3117 - 0.6297], abs=0.1
    )
    pnps("transport", "case.run", ranks=2)
    found = summary("case.run")
    assert found["flux_hybrid_per_s"] == pytest.approx(found["flux_finite_per_s"], rel=0.1)
    assert found["flux_point_per_s"] < found["flux_finite_per_s"] / 3
    profiles = np.genfromtxt("case.run/transport/profiles.csv", delimiter=",", names=True)
    assert 3 < profiles["drag_factor"].max() < 4
    pnps("report", "case.run")
    page = Path("case.run/report.html").read_text()
    assert page.count("data:image/png") == len(list(Path("case.run/plots").iterdir())) == 6
    assert "http" not in page.replace("data:image", "").split("base64")[0]


def test_transport_refuses_a_short_sweep():
    pnps("run", case_file("solver.estimate_error = false\nsweep.z_nm = [0, 1]"))
    assert "too short" in pnps("transport", "case.run", status=2)[1]
    assert not Path("case.run/transport").exists()


def test_trajectories_do_not_depend_on_the_rank_count():
    """The map's rows come from formulas; all that follows is real."""
    from hpc_pnps.case.tasks import rows_of
    from hpc_pnps.store.records import RecordWriter
    from hpc_pnps.workflow.planning import plan_for

    tables = {
        "map": {"z_nm": [-7, 7], "r_nm": 1.5, "tolerance": 1},
        "transport": {"trajectories": 1100, "step_nm": 0.15},
    }
    study = make_study(tables, {}, "", Path())
    rows = rows_of(study, np.insert(mapping.region_of(study).candidates[::17], 1, 0, axis=1))
    for run, ranks in (("one", 1), ("two", 2)):
        Path(run).mkdir()
        plan_for(study, rows).write(Path(run))
        records = (
            known_columns(r, z)
            for r, z in zip(rows.columns["x_nm"], rows.columns["z_nm"], strict=True)
        )
        records = ({"status": "ok", "finished_unix_s": 0, **record} for record in records)
        RecordWriter(Path(run)).add_all(zip(rows.keys, records, strict=True))
        pnps("transport", run, ranks=ranks)
    assert (
        Path("one/transport/events.csv").read_text() == Path("two/transport/events.csv").read_text()
    )
    assert 0 < summary("one")["brownian_translocation_probability"] < 1

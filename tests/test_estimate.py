"""The estimate without matrices, and the solution of higher degree as a result."""

import numpy as np
import pytest
from support import case_file, pnps, row_of

from hpc_pnps.verification.dna_pore import error_between

# Thin cells on a charged wall, along which the water slips.
LAYERED = {
    "pore": {"shape": "cylinder", "radius_nm": 8, "length_nm": 8, "slip_length_nm": 3},
    "electrolyte.concentration_mM": 1000,
    "reservoir": {"radius_nm": 30, "height_nm": 60},
    "solver": {"accuracy": 0.2, "dimension": 3},
}
COARSE = {"molecule.position_nm": [0.2, 0, 2], "solver.accuracy": 0.05}
# On its first mesh, the quadratic solution misses 1 % and the cubic one meets it.
NEAR_MISS = {
    "pore": {"radius_nm": 1.1, "outer_radius_nm": 3.1, "length_nm": 4.8, "diffusivity_factor": 0.8},
    "pore.surface_charge_e_per_nm2": -0.7,
    "electrolyte.concentration_mM": 250,
    "drive.bias_mV": 160,
    "molecule": {"radius_nm": 0.7, "charge_e": 2, "permittivity": 2, "position_nm": [0, 0, 1.4]},
    "output.blockade": True,
}


def level_of(comm, keys):
    from hpc_pnps.simulation.first_mesh import first_mesh
    from hpc_pnps.simulation.level import Level
    from hpc_pnps.simulation.problem import Problem
    from hpc_pnps.studies.experiments import case_with

    problem = Problem.of(case_with(keys))
    return Level(problem, first_mesh(comm, problem))


def solved(comm, keys):
    from hpc_pnps.studies.experiments import solving

    return solving(keys)(comm)


@pytest.fixture(scope="module")
def layered(comm):
    equations, random = level_of(comm, LAYERED).equations, np.random.default_rng(0)
    for field in equations.fields.values():
        field.x.array[:] = random.normal(0, 0.1, field.x.array.size)
    return equations


@pytest.mark.parametrize("name", ["ion1", "potential", "velocity"])
def test_the_diagonal_and_the_links_are_those_of_the_matrix(layered, name):
    from scipy.sparse import coo_array, csr_array

    from hpc_pnps.assembly.links import NO_GROUP
    from hpc_pnps.solvers.additive import Diagonal
    from hpc_pnps.solvers.blocks import matrix_of

    forms, space = layered.jacobian(name, name), layered.fields[name].function_space
    whole = csr_array(matrix_of(layered.meshes, forms).getValuesCSR()[::-1]).tocoo()
    groups, width = layered.meshes.columns(space).groups(with_tubes=True), space.dofmap.bs
    found = Diagonal.of(forms, np.zeros(0, int), groups)
    assert found.values == pytest.approx(np.abs(whole.diagonal()), rel=1e-10)

    links = sum(coo_array((x.values, (x.rows, x.columns)), whole.shape) for x in found.links)
    group, other = groups[whole.row // width], groups[whole.col // width]
    linked = (group == other) & (group != NO_GROUP) & (whole.row != whole.col)
    linked &= whole.row % width == whole.col % width
    assert linked.sum() > 1000
    ours = links.tocsr()[whole.row[linked], whole.col[linked]]
    assert ours == pytest.approx(whole.data[linked], abs=1e-10 * np.abs(whole.data).max())


def test_a_linearised_row_is_the_sum_of_its_blocks(layered):
    from hpc_pnps.physics.binding import assemble

    random = np.random.default_rng(1)
    for name in layered.fields:
        change = layered.change_of(name).x.array
        change[:] = random.normal(size=change.size)
    for names in (layered.pnp, ("velocity", "pressure"), ("ion1",)):
        for row in names:
            exact = sum(
                assemble(*forms, acting_on=layered.change_of(column).x.array)
                for column in names
                if (forms := layered.jacobian(row, column))
            )
            (form,) = layered.linearised(row, names)
            assert np.linalg.norm(assemble(form) - exact) < 1e-12 * np.linalg.norm(exact)


def test_a_rough_product_is_close_on_the_elements_of_the_estimate(comm):
    from hpc_pnps.physics.binding import assemble
    from hpc_pnps.physics.equations import Equations

    level, random = level_of(comm, COARSE), np.random.default_rng(2)
    meshes, problem = level.equations.meshes, level.problem
    richer = Equations(meshes, problem.elements.richer(), problem.conditions)
    for name in richer.fields:
        richer.change_of(name).x.array[:] = random.normal(size=richer.fields[name].x.array.size)
    richer.catch_up()
    for names in (richer.pnp, ("velocity", "pressure")):
        for row in names:
            (form,) = richer.linearised(row, names)
            exact = assemble(form)
            miss = np.linalg.norm(assemble(form.roughly()) - exact) / np.linalg.norm(exact)
            assert 0 < miss < 0.03


@pytest.mark.parametrize(
    "keys", [COARSE | {"molecule.mobility": True}, LAYERED], ids=["molecule", "thin cells, slip"]
)
def test_the_estimate_assembles_only_linear_matrices_and_agrees_with_one_that_does_not(
    comm, keys, monkeypatch
):
    from hpc_pnps.physics.spaces import Meshes, degree_of
    from hpc_pnps.simulation import level as levels
    from hpc_pnps.solvers.systems import Systems

    level, degrees, pattern = level_of(comm, keys), set(), Meshes.pattern
    found = level.solve()

    def spy(meshes, spaces, lower=False):
        degrees.update(map(degree_of, spaces))
        return pattern(meshes, spaces, lower)

    monkeypatch.setattr(Meshes, "pattern", spy)
    with level.estimator(found) as estimator:
        ours, cells = estimator.estimate, estimator.indicators(estimator.estimate).sum(axis=1)
    assert degrees == {1}
    monkeypatch.setattr(levels, "MatrixFreeSystems", Systems)
    with level.estimator(found) as estimator:
        theirs, marks = estimator.estimate, estimator.indicators(estimator.estimate).sum(axis=1)
    assert 3 in degrees
    for name in ("force", "current", "mobility"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=0.2), name
    assert np.abs(cells - marks).sum() < 0.25 * marks.sum()


def test_a_near_miss_reports_the_cubic_solution_within_its_estimate(comm):
    found = solved(comm, NEAR_MISS | {"solver.dimension": 3, "molecule.mobility": True})
    exact = solved(comm, NEAR_MISS | {"solver.accuracy": 1e-3})
    first = level_of(comm, NEAR_MISS | {"solver.dimension": 3}).domain.total_cells
    assert (found["status"], found["order"], found["cells"]) == ("ok", 3, first)
    assert error_between(found, exact) < found["error_estimate"] <= 0.01
    assert abs(found["mobility_zz"] / exact["mobility_zz"] - 1) < found["mobility_error_estimate"]
    assert abs(found["blockade"] - exact["blockade"]) < found["blockade_error"]
    ratio = found["current_pA"] / found["empty_pore_current_pA"]
    assert found["blockade"] == pytest.approx(1 - ratio, rel=1e-12)
    assert found["flux_imbalance"] < 0.01 / 20


@pytest.mark.slow
def test_the_cubic_fields_of_a_near_miss_open_as_they_were_saved(comm):
    from hpc_pnps.simulation import snapshot
    from hpc_pnps.simulation.problem import Problem
    from hpc_pnps.simulation.task import Simulator
    from hpc_pnps.studies.experiments import case_with

    case = case_with(NEAR_MISS | {"solver.dimension": 3, "output.blockade": False})
    saved = Simulator(comm).solve(case)
    opened, _ = snapshot.resume(Problem.of(case), snapshot.take(saved.level, saved.state))
    assert opened.equations.elements.order == saved.record["order"] == 3
    for name, values in opened.equations.export().items():
        assert values == pytest.approx(saved.level.equations.export()[name], abs=1e-12)


@pytest.mark.parametrize("equations", ["poisson-boltzmann", "linear-poisson-boltzmann"])
def test_the_estimate_at_rest(comm, equations):
    keys = {"molecule": {"charge_e": -2, "position_nm": [0, 0, 4]}, "drive.bias_mV": 0}
    keys |= {"solver.equations": equations}
    found = solved(comm, keys | {"solver.dimension": 3, "solver.accuracy": 0.05})
    assert found["message"] == ""
    exact = solved(comm, keys | {"solver.accuracy": 1e-3})
    assert error_between(found, exact) < found["error_estimate"] <= 0.05


@pytest.mark.slow
def test_an_order_that_is_asked_for_is_kept(comm):
    found = solved(comm, NEAR_MISS | {"solver.dimension": 3, "solver.order": 2})
    assert (found["status"], found["order"]) == ("ok", 2)
    assert found["refinements"] > 0


def test_the_estimate_with_thin_cells_on_one_rank_and_on_three():
    case = case_file(
        'pore = { shape = "cylinder", radius_nm = 8, length_nm = 8 }\n'
        "electrolyte.concentration_mM = 1000\n"
        "molecule = { radius_nm = 3, charge_e = -20, position_nm = [2, 0, 3] }\n"
        "reservoir = { radius_nm = 30, height_nm = 60 }\n"
        "solver.accuracy = 0.1"
    )
    pnps("run", case, "-o", "one")
    pnps("run", case, "--ranks-per-task", 3, ranks=3)
    one, three = row_of("one"), row_of("case.run")
    assert three["message"] == ""
    assert three["error_estimate"] == pytest.approx(one["error_estimate"], rel=0.05)


@pytest.mark.slow
def test_the_own_field_of_a_large_body_does_not_inflate_the_estimate(comm):
    """Its double layer presses on it with a thousand times the force on it."""
    keys = {
        "pore": {"shape": "hourglass", "radius_nm": 82, "wide_radius_nm": 295, "length_nm": 870},
        "pore.surface_charge_e_per_nm2": 0.1,
        "pore.diffusivity_factor": 1,
        "reservoir": {"radius_nm": 3400, "height_nm": 7600},
        "electrolyte": {"salt": "MgCl2", "concentration_mM": 65},
        "drive.bias_mV": 60,
        "molecule": {"radius_nm": 17, "charge_e": -244, "position_nm": [0, 0, 195]},
    }
    found = solved(comm, keys | {"solver.dimension": 3})
    assert found["refinements"] == 0
    assert error_between(found, solved(comm, keys | {"solver.accuracy": 1e-3})) < 0.01

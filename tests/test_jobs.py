"""The job scripts, on a real SLURM."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from slurm_cluster import private_cluster, why_unavailable
from support import MPIEXEC, ROOT, case_file, wait_for

from hpc_pnps import read_results
from hpc_pnps.store.records import read_records

PNPS = str(Path(sys.executable).with_name("hpc-pnps"))


@pytest.fixture(scope="module")
def slurm():
    if reason := why_unavailable():
        pytest.skip(reason)
    with private_cluster() as call:
        yield call


def submit(slurm, script, *arguments, options=(), **variables):
    variables = {"PNPS": PNPS, **variables}
    return slurm(
        "sbatch", "--parsable", *options, ROOT / "jobs" / script, *arguments, **variables
    ).strip()


def wait_until_done(slurm, timeout=240):
    def done():
        time.sleep(0.5)
        return not slurm("squeue", "-h").strip()

    wait_for(done, timeout)
    return "".join(path.read_text() for path in Path().glob("slurm-*.out"))


def test_signal_checkpoint_requeue_and_completion(slurm):
    text = "solver = { dimension = 3, accuracy = 0.2 }\nsweep.z_nm = [0, 1]\n"
    text += "output.checkpoint_minutes = 0"
    job = submit(slurm, "large.sbatch", case_file(text, "my case.toml"))
    wait_for(lambda: list(Path("my case.run/checkpoints").glob("*/000001")))
    slurm("scancel", "--signal=USR1", job)
    log = wait_until_done(slurm)
    for words in (
        "saved at iteration",
        "Stopped by SIGUSR1",
        "requeueing",
        "resumes from",
        "2 rows: 2 ok",
    ):
        assert words in log
    assert "\x1b" not in log
    assert "Restarts=1" in slurm("scontrol", "show", "job", job)


def test_an_array_of_two_jobs(slurm):
    submit(
        slurm,
        "array.sbatch",
        case_file("sweep.z_nm = { from = -4, to = 4, points = 24 }"),
        "-o",
        "shared",
    )
    wait_until_done(slurm)
    assert set(read_results("shared/results.h5")["status"]) == {"ok"}
    assert len(read_records(Path("shared"))[0]) == 24
    assert len(list(Path("shared/tasks").iterdir())) == 2  # one for each job


@pytest.mark.slow
def test_a_sweep_without_progress_gives_up(slurm):
    submit(slurm, "sweep.sbatch", case_file(), "--wall-time", "0.01", MOST_IDLE_RUNS="2")
    log = wait_until_done(slurm)
    assert "Stopped by the wall-time limit" in log
    assert "No progress in 2 runs. Giving up" in log


def test_srun_without_mpi_is_refused(slurm):
    assert (
        slurm("srun", "-n", 2, "--mpi=none", PNPS, "run", case_file()).count("alone in its MPI")
        == 1
    )
    assert not Path("case.run").exists()


@pytest.mark.slow
def test_the_warning_before_the_time_limit_stops_a_sweep_in_time(slurm):
    case = case_file("sweep.z_nm = { from = -6, to = 6, points = 300 }")
    submit(slurm, "sweep.sbatch", case, options=("--time=2", "--signal=USR1@70"))
    log = wait_until_done(slurm, 900)
    assert "Stopped by SIGUSR1" in log
    assert "300 rows: 300 ok" in log


@pytest.mark.slow
def test_the_scaling_job(slurm):
    options = ("--nodes=1", "--ntasks-per-node=2")
    submit(
        slurm,
        "scaling.sbatch",
        case_file("solver.estimate_error = false"),
        "--only=strong",
        "--unknowns=1",
        options=options,
    )
    assert "2 ranks" in wait_until_done(slurm)
    assert Path("case-scaling.run/strong.csv").exists()


def test_the_plain_mpirun_script():
    environment = os.environ | {"PNPS": PNPS, "MPIRUN": shutil.which(MPIEXEC)}
    subprocess.run([ROOT / "jobs" / "mpirun.sh", case_file()], env=environment, check=True)
    assert read_results("case.run")["status"].tolist() == ["ok"]

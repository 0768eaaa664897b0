"""The job scripts and `doctor` on a real SLURM with two nodes: slowly, on a network file system."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from slurm_cluster import private_cluster, why_unavailable
from support import MPI_TYPE, MPIEXEC, REHEARSAL, ROOT, case_file, pnps, row_of, wait_for

from hpc_pnps import read_results
from hpc_pnps.store.records import read_records
from hpc_pnps.verification.dna_pore import error_between

PNPS = str(Path(sys.executable).with_name("hpc-pnps"))
SRUN = ("srun", "-N2", f"--mpi={MPI_TYPE}")
SWEEP = "sweep.z_nm = { from = 1, to = 8, points = 8 }"


def cluster_on(file_system, name):
    if reason := why_unavailable(file_system):
        pytest.skip(reason)
    with private_cluster(file_system) as cluster:
        cluster.move_to(name)
        yield cluster


@pytest.fixture
def local():
    yield from cluster_on("local", "my work")


@pytest.fixture
def gluster():
    yield from cluster_on("gluster", "my work")


@pytest.fixture(params=["local", pytest.param("gluster", marks=pytest.mark.slow)])
def slurm(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def local_locks():
    yield from cluster_on("node-local locks", "my work")


def stand_in():
    """A command like `hpc-pnps`, whose tasks take TASK_S."""
    script = Path("stand-in").absolute()
    real = f'[ "$1" = run ] || exec {PNPS} "$@"'
    script.write_text(f'#!/bin/sh\n{real}\nexec {sys.executable} {REHEARSAL[0]} "$@"\n')
    script.chmod(0o755)
    return script


def submit(slurm, script, text, *arguments, options=(), **variables):
    slurm.path("my case.toml").write_text(text)
    command = ["sbatch", "--parsable", *options, ROOT / "jobs" / script, "my case.toml"]
    return slurm(*command, *arguments, **{"PNPS": PNPS, **variables}).strip()


def log_when_done(slurm, timeout=240):
    slurm.wait_until_idle(timeout)
    return "".join(path.read_text() for path in sorted(slurm.path().glob("slurm-*.out")))


def begun(slurm):
    return [line.split() for path in slurm.path().glob("begun*") for line in path.open()]


def restarts(slurm, job):
    return int(re.search(r"Restarts=(\d+)", slurm("scontrol", "show", "job", job))[1])


def test_a_cancelled_job_stays_cancelled(slurm):
    job = submit(slurm, "sweep.sbatch", SWEEP, PNPS=stand_in(), TASK_S=60)
    wait_for(lambda: len(begun(slurm)) == 2)
    slurm("scancel", job)
    log = log_when_done(slurm, 30)
    assert "Stopped by SIGTERM" in log
    assert "is not requeued" in log
    assert restarts(slurm, job) == 0


@pytest.mark.slow
def test_a_mesh_over_two_nodes_is_saved_requeued_and_finished(slurm):
    text = "solver = { dimension = 3, accuracy = 0.2, estimate_error = false, tolerance = 1e-7 }\n"
    text += "molecule = {}\noutput = { checkpoint_minutes = 0, fields = true }"
    job = submit(slurm, "large.sbatch", text, options=("-N2", "--ntasks-per-node=1"))
    wait_for(lambda: list(slurm.path("my case.run/checkpoints").glob("*/000001")))
    slurm("scancel", "--signal=USR1", job)
    log = log_when_done(slurm)
    for words in ("saved at iteration", "Stopped by SIGUSR1", "requeueing", "resumes from"):
        assert words in log
    assert "\x1b" not in log
    assert restarts(slurm, job) == 1
    pnps("run", case_file(text))
    assert error_between(row_of(slurm.path("my case.run")), row_of("case.run")) < 1e-5


@pytest.mark.slow
def test_an_array_solves_each_task_once_and_its_last_job_requeues_alone(gluster):
    text = "sweep.z_nm = { from = 1, to = 8, points = 40 }"
    job = submit(
        gluster, "array.sbatch", text, options=["--exclusive", "-n1"], PNPS=stand_in(), TASK_S=1
    )
    wait_for(lambda: len(list(gluster.path().glob("begun*"))) == 2)
    gluster("scancel", "--signal=USR1", f"{job}_1")
    while gluster("squeue", "-h").strip():
        assert "done:" in gluster(PNPS, "status", "my case.run")
    assert [restarts(gluster, f"{job}_{index}") for index in (0, 1)] == [0, 1]
    assert set(read_results(gluster.path("my case.run/results.h5"))["status"]) == {"ok"}
    assert len(begun(gluster)) in (40, 41)  # the task that was stopped is begun again


@pytest.mark.slow
def test_a_sweep_outlives_the_loss_of_a_node(gluster):
    options = ("-N2", "--ntasks-per-node=1")
    job = submit(gluster, "sweep.sbatch", SWEEP, options=options, PNPS=stand_in(), TASK_S=2)
    wait_for(lambda: len(begun(gluster)) >= 4)
    finished = read_records(gluster.path("my case.run"))[0]
    gluster.crash("n1")
    assert "8 rows: 8 ok" in log_when_done(gluster)
    assert restarts(gluster, job) >= 1
    assert finished
    assert finished.items() <= read_records(gluster.path("my case.run"))[0].items()


@pytest.mark.slow
def test_a_written_out_and_renamed_script_starts_the_ranks_asked_for(local):
    local(PNPS, "example", "jobs", "-o", "my jobs")
    script = shutil.copy(local.path("my jobs/large.sbatch"), local.path("my jobs/mine.sh"))
    options = ("-N2", "--ntasks-per-node=4")
    script = local.here / "my jobs" / script.name
    submit(local, script, "sweep.z_nm = [1]", "-o", "a/b", options=options, PNPS=stand_in())
    assert "on 8 ranks" in log_when_done(local)
    assert [size for _, size, _ in begun(local)] == ["8"]


@pytest.mark.slow
def test_a_sweep_without_progress_gives_up(local):
    submit(local, "sweep.sbatch", "", "--wall-time", "0.01", MOST_IDLE_RUNS="2")
    log = log_when_done(local)
    assert "Stopped by the wall-time limit" in log
    assert "No progress in 2 runs. Giving up" in log


def test_srun_without_mpi_is_refused_and_an_interactive_shell_is_not(local):
    local.path("case.toml").write_text("solver.estimate_error = false")
    out = local("srun", "-n", 2, "--mpi=none", PNPS, "run", "case.toml")
    assert out.count("alone in its MPI") == 1
    assert not local.path("case.run").exists()
    for kind in ("none", MPI_TYPE):
        shell = ["srun", "-n2", f"--mpi={kind}", "--pty", "bash", "--norc"]
        typed = f"{PNPS} run case.toml -o {kind}; exit"
        local(sys.executable, "-c", f"import pty; pty.spawn({shell})", PROMPT_COMMAND=typed)
        assert read_results(local.path(kind))["status"].tolist() == ["ok"]


@pytest.mark.slow
@pytest.mark.parametrize("warning", ["USR1@40", "CONT@1"])
def test_a_sweep_goes_on_after_its_time_limit_with_or_without_a_warning(gluster, warning):
    options = ("-N2", "--ntasks-per-node=1", "--time=1", f"--signal={warning}")
    text = "sweep.z_nm = { from = 1, to = 8, points = 100 }"
    submit(gluster, "sweep.sbatch", text, options=options, PNPS=stand_in(), TASK_S=2.5)
    log = log_when_done(gluster, 900)
    assert ("Stopped by SIGUSR1" if "USR1" in warning else "DUE TO TIME LIMIT") in log
    assert "100 rows: 100 ok" in log


@pytest.mark.slow
def test_the_scaling_job(local):
    arguments = ("solver.estimate_error = false", "--only=strong", "--unknowns=1")
    submit(local, "scaling.sbatch", *arguments, options=("--nodes=1", "--ntasks-per-node=2"))
    assert "2 ranks" in log_when_done(local)
    assert local.path("my case-scaling.run/strong.csv").exists()


def test_the_doctor_passes_a_sound_cluster(slurm):
    out = slurm(*SRUN, PNPS, "doctor", ".", HPC_PNPS_CACHE="cache")
    assert "2 ranks on 2 nodes" in out
    assert [line[18:20] for line in out.splitlines()] == ["ok"] * 6
    assert [path.name for path in slurm.path().rglob("*")] == ["cache"]


@pytest.mark.slow
def test_the_doctor_names_each_fault(local_locks):
    out = local_locks(*SRUN, PNPS, "doctor", ".", HPC_PNPS_CACHE="cache")
    assert re.search(r"locks +FAILED .*-o flock", out)
    assert re.search(r"form cache +ok", out)  # both nodes built it at once
    out = local_locks(*SRUN, PNPS, "doctor", "/dev/shm", CC="no-such-cc")
    assert re.search(r"directory +FAILED +n2 does not see", out)
    assert re.search(r"form cache +FAILED .*C compiler", out)


@pytest.mark.slow
def test_locks_that_stay_on_their_node_are_caught(local_locks):
    cluster, command = local_locks, (stand_in(), "run", "case.toml")
    cluster.path("case.toml").write_text(SWEEP)
    assert "locks do not work" in cluster(*SRUN, *command)
    variables = {"SLURM_ARRAY_JOB_ID": 1, "TASK_S": 2}
    first = cluster.start(*command, on="n1", **variables)
    wait_for(lambda: begun(cluster))
    assert "locks do not work" in cluster(*command, on="n2", **variables)
    assert "8 rows: 8 ok" in first.communicate(timeout=60)[0]
    assert len(begun(cluster)) == 8


@pytest.mark.slow
def test_a_short_soak_on_two_nodes():
    if reason := why_unavailable("gluster"):
        pytest.skip(reason)
    out, _ = pnps("--blows", 40, "--real", 0, program=(ROOT / "scripts" / "soak_nodes.py",))
    assert "all kept" in out


def test_the_mpirun_script_turns_a_request_to_stop_into_sigusr1():
    variables = {"PNPS": str(stand_in()), "MPIRUN": shutil.which(MPIEXEC), "TASK_S": "0.5"}
    command = [ROOT / "jobs" / "mpirun.sh", case_file(SWEEP)]
    job = subprocess.Popen(
        command,
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        text=True,
        process_group=0,
        # A background job ignores SIGINT, and a script that it starts could not trap it.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_for(Path("begun").exists)
    os.killpg(job.pid, signal.SIGINT)
    assert "Stopped by SIGUSR1" in job.communicate(timeout=60)[0]
    assert job.returncode == 75
    subprocess.run(command, env=os.environ | variables, check=True)
    assert set(read_results("case.run")["status"]) == {"ok"}

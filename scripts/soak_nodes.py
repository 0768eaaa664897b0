"""Kill and signal jobs that share a sweep on two nodes and GlusterFS, and lose whole nodes.

    .venv/bin/python scripts/soak_nodes.py [--blows 950] [--real 50] [--seed 1]

It needs what the SLURM tests need. Each task tells a witness on the local disk when it begins,
goes on and is stored, so the verdict does not rest on the file system under test.
"""

import argparse
import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

from hpc_pnps.store.records import read_records
from hpc_pnps.verification.dna_pore import error_between

TESTS = Path(__file__).resolve().parent.parent / "tests"
sys.path.insert(0, str(TESTS))
from slurm_cluster import family, private_cluster  # noqa: E402

BLOWS = {"SIGKILL": 48, "SIGTERM": 16, "SIGUSR1": 16, "SIGINT": 16, "lost node": 4}
CASE = "output.checkpoint_minutes = 0\nsweep.z_nm = { from = -6, to = 6, points = 30 }\n"
JOBS, STAND_INS, PATIENCE_S = 5, 300, 90


class Round:
    """One sweep, from an empty directory to its end, by several jobs of an array at a time."""

    def __init__(self, cluster, witness, chance, arguments):
        self.cluster, self.witness, self.chance = cluster, witness, chance
        self.arguments, self.jobs, self.started, self.struck = arguments, {}, 0, {}
        self.aim, self.has_ended = ".note", False

    def start(self):
        self.started += 1
        place = self.chance.choice(["n1", "n2"] * 3 + ["login"])
        command = [sys.executable, TESTS / "witnessed.py", *self.arguments]
        if place == "login":
            command = ["srun", "-N2", "--mpi=pmi2", "--wait=2", "--immediate=5", *command]
            command += ["--ranks-per-task", self.chance.choice([1, 2])]
        with self.witness.with_suffix(".log").open("a") as log:
            variables = {"WITNESS": self.witness, "JOB": self.started, "SLURM_ARRAY_JOB_ID": 1}
            job = self.cluster.start(*command, on=place, output=log, **variables)
        self.jobs[self.started] = job, place

    def at_work(self):
        """The job and process of each rank that has a file like `self.aim` open."""
        started = (pid for job, _ in self.jobs.values() for pid in family(job.pid))
        for pid in (*started, *self.cluster.processes()):
            process = Path("/proc", str(pid))
            with suppress(OSError):
                if b"witnessed.py" in (process / "cmdline").read_bytes() and any(
                    os.readlink(file).endswith(self.aim) for file in (process / "fd").iterdir()
                ):
                    variables = (process / "environ").read_text().split("\0")
                    if f"WITNESS={self.witness}" in variables:
                        job = next(text for text in variables if text.startswith("JOB="))
                        yield int(job[4:]), pid

    def strike(self):
        targets = [(job, pid) for job, pid in self.at_work() if job not in self.struck]
        if not targets:
            return None
        (blow,) = self.chance.choices(list(BLOWS), list(BLOWS.values()))
        job, pid = self.chance.choice(targets)
        if blow == "lost node":
            node = self.chance.choice(["n1", "n2"])
            self.cluster.crash(node)
            hit = [job for job, (_, place) in self.jobs.items() if place in (node, "login")]
        else:
            try:
                os.kill(pid, getattr(signal, blow))
            except ProcessLookupError:
                return None
            hit = [job] * (job in self.jobs)
        self.struck |= {job: time.monotonic() for job in hit if job not in self.struck}
        self.aim = self.chance.choice([".note"] * 3 + [".board"])  # at work, or setting up
        return blow

    def play(self, tasks, blows, pause_s, tally):
        last_news = size = due = 0
        while True:
            now = time.monotonic()
            for number, (job, place) in list(self.jobs.items()):
                if job.poll() is not None:
                    del self.jobs[number]
                    self.has_ended |= job.returncode == 0
                    assert number in self.struck or job.returncode == 0 or place == "login"
                assert now - self.struck.get(number, now) < PATIENCE_S, f"job {number} hangs"
            if size != (size := self.witness.stat().st_size) or not last_news:
                last_news = now
            assert now - last_news < PATIENCE_S, "no task goes on"
            if self.has_ended and self.is_over(tasks):
                break
            self.has_ended = False
            if len(self.jobs) < JOBS:
                self.start()
            elif now > due and tally.total() < blows and (blow := self.strike()):
                tally[blow] += 1
                due = now + self.chance.expovariate(1 / pause_s)
            time.sleep(0.05)
        for job, _ in self.jobs.values():
            job.wait(PATIENCE_S)

    def is_over(self, tasks):
        return len(read_records(self.cluster.path("run"))[0]) == tasks

    def judge(self):
        """Returns how often a task was begun."""
        owners, stored, finished, begun = {}, defaultdict(set), set(), 0
        for line in self.witness.read_text().splitlines():
            event, key, who = line.split()
            if event == "begun":
                assert key not in finished, f"{key} was begun after it was finished"
                owners[key], begun = who, begun + 1
            assert owners[key] == who, f"{key} was begun twice while its owner lived"
            if event == "stored":
                stored[key].add(who)
            if event == "finished":
                finished.add(key)
        if twice := sum(len(who) > 1 for who in stored.values()):
            print(f"{twice} solved again, whose owner died between storing and finishing")
        records, damaged = read_records(self.cluster.path("run"))
        assert not damaged, damaged
        assert {record["status"] for record in records.values()} == {"ok"}
        assert all(records[key]["by"] in who for key, who in stored.items()), "a task was lost"
        log = self.witness.with_suffix(".log").read_text()
        for line in log.splitlines():
            if not line.startswith("error: stopped by a signal"):
                assert not line.startswith(("error:", "Traceback")) and "damaged" not in line, log
        return begun


def soak(cluster, folder, chance, blows, real):
    tally, tasks, begun, rounds = Counter(), 0, 0, 0
    while tally.total() < blows:
        rounds += 1
        cluster.move_to(f"{real}-{rounds}")
        (witness := folder / f"{real}-{rounds}.txt").touch()
        cluster.path("case.toml").write_text(CASE)
        arguments = ["run", "case.toml", "-o", "run"] if real else ["run", STAND_INS]
        count = 30 if real else STAND_INS
        game = Round(cluster, witness, chance, arguments)
        game.play(count, blows, 2.0 if real else 0.2, tally)
        tasks, begun = tasks + count, begun + game.judge()
        if real:
            out = cluster(sys.executable, "-m", "hpc_pnps", "run", "case.toml", "-o", "calm")
            assert "30 rows: 30 ok" in out, out
            calm, struck = (read_records(cluster.path(name))[0] for name in ("calm", "run"))
            worst = max(error_between(struck[key], calm[key]) for key in struck)
            print(f"largest difference from an unbroken run: {worst:.1e}")
            assert worst < 1e-3
        print(f"{tally.total()} blows", file=sys.stderr, flush=True)
    kind = "real" if real else "stand-in"
    print(f"{dict(tally)}: {tasks} {kind} tasks were begun {begun} times, and all kept", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--blows", type=int, default=950, help="on stand-in tasks")
    parser.add_argument("--real", type=int, default=50, help="blows on real tasks")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with private_cluster("gluster") as cluster, tempfile.TemporaryDirectory() as scratch:
        for real, blows in ((False, options.blows), (True, options.real)):
            if blows:
                soak(cluster, Path(scratch), random.Random(options.seed), blows, real)

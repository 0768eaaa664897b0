"""Kill a sweep at random moments, resume it on 1 to 3 ranks, and compare with an unbroken run.

    .venv/bin/python scripts/soak.py [--kills 50] [--seed 1] [--short]

It starts with an empty form cache, so early kills may land in the compiler. Every third kill
waits for a file to be half written.
"""

import argparse
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

from hpc_pnps import read_results
from hpc_pnps.store.records import read_records
from hpc_pnps.verification.dna_pore import error_between

CASE = """
[output]
checkpoint_minutes = 0  # after every iteration
[sweep]
z_nm = {{ from = -6, to = 6, points = {points} }}
"""


def start(case: Path, run: Path, ranks: int, cache: Path | None) -> subprocess.Popen[bytes]:
    command = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks), sys.executable]
    command += ["-m", "hpc_pnps", "run", case, "-o", run]
    environment = os.environ | ({"HPC_PNPS_CACHE": str(cache)} if cache else {})
    with case.with_name("log").open("ab") as log:
        return subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )


def family(pid: int) -> list[int]:
    children = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            children += listing.read_text().split()
    return [pid, *(member for child in children for member in family(int(child)))]


def kill(job: subprocess.Popen[bytes]) -> None:
    """Every process at once, as when a node is lost."""
    members = family(job.pid)
    for pid in members:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    job.wait()
    for pid in members:
        with suppress(OSError):
            while Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z":
                time.sleep(0.01)


def half_written(run: Path) -> bool:
    with suppress(OSError):
        return any(any(run.glob(p)) for p in ("tasks/.*.tmp", "checkpoints/*/.*.tmp/fields.h5"))
    return False


def soak(folder: Path, kills: int, seed: int, short: bool) -> None:
    chance, case, run = random.Random(seed), folder / "case.toml", folder / "broken"
    cache = None if short else folder / "cache"
    case.write_text(CASE.format(points=max(kills, 8)))
    finished: dict[str, dict[str, object]] = {}
    moments: Counter[str] = Counter()
    while moments.total() < kills:
        began = time.time()
        job = start(case, run, chance.randint(1, 3), cache)
        time.sleep(chance.uniform(0.3, 4.5))
        if moments.total() % 3 == 2:
            while job.poll() is None and time.time() - began < 10 and not half_written(run):
                time.sleep(0.001)
        if job.poll() is not None:
            assert job.returncode == 0, (folder / "log").read_text()
            # It finished early, so go on with a longer sweep through the same positions.
            case.write_text(CASE.format(points=2 * len(read_results(run)["z_nm"]) - 1))
            continue
        kill(job)
        compiling = cache and any(p.stat().st_mtime > began for p in cache.glob("*-*"))
        moments["compiling" if compiling else "writing" if half_written(run) else "elsewhere"] += 1
        records, damaged = read_records(run)
        assert not damaged, damaged
        # A record carries the time at which it was made, so one that was made again differs.
        assert all(records.get(key) == old for key, old in finished.items()), (
            "a task was lost or redone"
        )
        finished = records

    for directory in (run, folder / "unbroken"):
        assert start(case, directory, 2, cache).wait() == 0, (folder / "log").read_text()
    records = read_records(run)[0]
    assert all(records[key] == old for key, old in finished.items()), "a task was redone"
    unbroken = read_records(folder / "unbroken")[0]
    worst = max(error_between(records[key], record) for key, record in unbroken.items())
    resumed = (folder / "log").read_text().count("resumes from")
    print(f"{kills} kills {dict(moments)}; {resumed} tasks resumed in mid-solve")
    print(f"{len(finished)} of {len(unbroken)} tasks were finished by the last kill, and all kept")
    print(f"largest difference from the unbroken run: {worst:.1e}")
    assert worst < 1e-4


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--short", action="store_true", help="keep the compiled forms")
    with tempfile.TemporaryDirectory() as scratch:
        soak(Path(scratch), **vars(parser.parse_args()))

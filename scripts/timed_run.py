"""What the benchmarks share: cases as keys, one whole `run`, and what it cost."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import NamedTuple

import hpc_pnps

ROOT = Path(__file__).parent.parent.resolve()


class Cost(NamedTuple):
    seconds: float  # of CPU
    megabytes: float
    results: dict | None  # None if it did not end well


def example(name: str) -> dict:
    """Return an example's dotted keys, without its [sweep] and [time]."""
    tables = tomllib.loads((ROOT / f"examples/{name}.toml").read_text())
    steady = {table: keys for table, keys in tables.items() if table not in ("sweep", "time")}
    return {f"{table}.{key}": v for table, keys in steady.items() for key, v in keys.items()}


def toml(keys: dict) -> str:
    return "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())


def timed_run(checkout: Path, case: str, limit_s: int = 600) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "case.toml").write_text(case)
        job = subprocess.Popen(
            [sys.executable, "-m", "hpc_pnps", "run", "case.toml"],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(checkout.resolve())},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        resource.prlimit(job.pid, resource.RLIMIT_CPU, (limit_s, limit_s))
        _, status, usage = os.wait4(job.pid, 0)
        results = None if status else hpc_pnps.read_results(f"{folder}/case.run")
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000, results)

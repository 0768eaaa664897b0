"""Time and memory of the farm itself: the real `run` and `status`, with a solver that does nothing.

.venv/bin/python scripts/bookkeeping.py [TASKS ...]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def trivial_run() -> None:
    from hpc_pnps.cli import main, runtime

    runtime.world()
    from hpc_pnps.store.results import measured_columns
    from hpc_pnps.workflow import sweeping

    record = dict.fromkeys(measured_columns(["cation", "anion"]), 1 / 3)  # of the real size
    sweeping.Worker = lambda *_: lambda _task: {"status": "ok", "message": "", **record}
    main.main()


def measure(*command: object) -> str:
    start = time.perf_counter()
    job = subprocess.Popen(
        [sys.executable, *map(str, command)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(job.pid, 0)
    assert status == 0
    return f"{time.perf_counter() - start:.1f} s, {usage.ru_maxrss / 1000:.0f} MB"


if __name__ == "__main__":
    if sys.argv[1:2] == ["run"]:
        trivial_run()
    for count in sys.argv[1:] or (10_000, 100_000):
        with tempfile.TemporaryDirectory(dir=".") as folder:
            case, run = Path(folder, "case.toml"), Path(folder, "run")
            case.write_text(f"[sweep]\nz_nm = {{ from = -8, to = 8, points = {count} }}\n")
            first, again = (measure(__file__, "run", case, "-o", run) for _ in range(2))
            status, files = measure("-m", "hpc_pnps", "status", run), len([*run.rglob("*")])
            print(f"{count} tasks: run {first}; restart {again}; status {status}; {files} files")

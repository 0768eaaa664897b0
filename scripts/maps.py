"""Time a map, and hold it against 30 seeded positions that it never saw, solved at 2 %.

.venv/bin/python scripts/maps.py {dna,nitride} DIRECTORY [--ranks N] [--seed N] [--only map|check]
    [--accuracy X]
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import shapely
from timed_run import example, toml

import hpc_pnps
from hpc_pnps.planning.loading import make_setup
from hpc_pnps.verification.real_pores import protein_in_nitride
from hpc_pnps.workflow.mapping import region_of

CASES = {
    "dna": example("map"),
    "nitride": protein_in_nitride(0)
    | {"solver.accuracy": 0.05, "map.z_nm": [-30, 30], "map.r_nm": 14, "map.wall_gap_nm": 0.3},
}


def run(keys: dict, name: Path, ranks: int) -> None:
    case = name.with_suffix(".toml")
    case.write_text(toml(keys))
    mpiexec, began = Path(sys.executable).with_name("mpiexec"), time.monotonic()
    program = [sys.executable, "-m", "hpc_pnps", "run", case, "-o", name.with_suffix(".run")]
    status = subprocess.run([mpiexec, "-n", str(ranks), *program], stdout=subprocess.DEVNULL)
    print(f"{name.name}: {time.monotonic() - began:.0f} s, exit status {status.returncode}")


def unseen(keys: dict, seed: int) -> np.ndarray:
    """20 spread evenly over the region, and 10 within three wall gaps of a wall."""
    region = region_of(make_setup({}, keys, "map", Path()))
    _, low, reach, high = region.shape.bounds
    points = np.random.default_rng(seed).uniform([0, low], [reach, high], (20_000, 2))
    points = points[region.contains(*points.T)]
    apart = shapely.distance(region.layout.solid, shapely.points(points)) - region.keep_off_nm
    near = points[20:][apart[20:] < 2 * region.extent.wall_gap_nm]
    return np.insert(np.vstack([points[:20], near[:10]]), 1, 0, axis=1)


def compare(folder: Path, name: str) -> None:
    field = hpc_pnps.load_map(folder / f"{name}.run")
    own, exact = (hpc_pnps.read_results(folder / f"{name}{end}.run") for end in ("", "-check"))
    at = field(np.column_stack([exact[f"{axis}_nm"] for axis in "xyz"]))
    found = {"F_x_pN": at["F_pN"][:, 0], "F_z_pN": at["F_pN"][:, 2], "blockade": at["blockade"]}
    entries = {"rr": (0, 0), "tt": (1, 1), "zz": (2, 2), "rz": (0, 2)}
    found |= {f"mobility_{n}": at["mobility"][:, i, j] for n, (i, j) in entries.items()}
    print(f"{len(own['z_nm'])} positions, {(own['dimension'] == 3).sum()} of them in 3D.")
    print(f"The map's own estimate is {field.error_estimate:.3f}. Largest errors, over the range:")
    for column, values in found.items():
        sampled = own["mobility_rr" if column == "mobility_rz" else column]
        spread = np.nanmax(sampled) - np.nanmin(sampled)
        print(f"  {column:12} {np.abs(values - exact[column]).max() / spread:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("directory", type=Path)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--accuracy", type=float)
    parser.add_argument("--only", choices=["map", "check"])
    asked = parser.parse_args()
    keys, folder = CASES[asked.case], asked.directory
    if asked.accuracy:
        keys = keys | {"solver.accuracy": asked.accuracy}
    folder.mkdir(exist_ok=True)
    if asked.only != "check":
        run(keys, folder / asked.case, asked.ranks)
    if asked.only != "map":
        sweep = {"sweep.positions": unseen(keys, asked.seed).tolist(), "solver.accuracy": 0.02}
        sweep |= {"molecule.mobility": True, "output.blockade": True}
        alone = {key: value for key, value in keys.items() if not key.startswith("map.")}
        run(alone | sweep, folder / f"{asked.case}-check", asked.ranks)
    if not asked.only:
        compare(folder, asked.case)


if __name__ == "__main__":
    main()

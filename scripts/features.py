"""What real salts, Joule heating, devices and frequencies add to the time of a task. One core.

.venv/bin/python scripts/features.py
"""

import time
import warnings

import numpy as np
from timed_run import example

import hpc_pnps
from hpc_pnps.verification.real_pores import protein_in_nitride

POSITIONS = {"2D": {"molecule.position_nm": [0, 0, 2]}, "3D": {"molecule.position_nm": [0.2, 0, 2]}}
MOLAR = {"electrolyte.salt": "KCl", "electrolyte.concentration_mM": 1000}
SALTS = {model: MOLAR | {"electrolyte.model": model} for model in ("ideal", "epnp", "real")}
SALTS["buffer"] = {
    "electrolyte.model": "real",
    "electrolyte.pH": 8,
    "electrolyte.solutes_mM": {"KCl": 1000, "MgCl2": 10, "Tris": 10, "EDTA": 1},
}
ENDLESS = {"pore.shape": "cylinder", "reservoir.endless": True, "pore.diffusivity_factor": 1}


def seconds(keys: dict) -> float:
    """Return the median CPU time of three solves, after one that compiles the kernels."""
    spent = []
    for _ in range(4):
        start = time.process_time()
        hpc_pnps.solve(keys)
        spent.append(time.process_time() - start)
    return float(np.median(spent[1:]))


def show(name: str, *cases: dict) -> None:
    spent = [seconds(keys) for keys in cases]
    ratio = f"; the last over the first is {spent[-1] / spent[0]:.1f}" if spent[1:] else ""
    print(f"{name}: {', '.join(f'{each:.2f}' for each in spent)} s{ratio}", flush=True)


def salts() -> None:
    for name, position in POSITIONS.items():
        show(f"{name} with {', '.join(SALTS)}", *(position | keys for keys in SALTS.values()))


def heat() -> None:
    nitride = ENDLESS | MOLAR | {"pore.radius_nm": 5, "pore.length_nm": 20, "drive.bias_mV": 1000}
    nitride |= {"pore.surface_charge_e_per_nm2": -0.1, "membrane.permittivity": 7}
    molecule = {key: v for key, v in protein_in_nitride(1).items() if key.startswith("molecule.")}
    cases = {f"DNA pore in {name}": keys for name, keys in POSITIONS.items()}
    cases |= {"nitride in 2D": nitride, "nitride in 3D": nitride | molecule}
    for name, keys in cases.items():
        show(f"{name}, without heat and with it", keys, keys | {"heat": {}})


def devices() -> None:
    for gate_mV in -400, 0, 600:
        show(f"gate at {gate_mV} mV", example("gate") | {"drive.gate_mV": gate_mV})
    ellipse = ENDLESS | MOLAR | {"pore.aspect_ratio": 2, "pore.surface_charge_e_per_nm2": 0}
    show("ellipse", ellipse | {"pore.radius_nm": 5, "pore.length_nm": 20})
    show("ellipse in a thin membrane", ellipse | {"pore.radius_nm": 100, "pore.length_nm": 0.1})


def frequencies() -> None:
    for name, keys, lowest in (
        ("DNA pore", {}, 1e3),
        ("memory", example("memory"), 1),
        ("spectrum", example("spectrum"), 100),
    ):
        steady = {key: value for key, value in keys.items() if key != "membrane.area_um2"}
        many = np.geomspace(lowest, 1e6 * lowest, 40).tolist()
        spectrum = keys | {"drive.frequency_Hz": lowest, "drive.frequencies_Hz": many}
        show(f"{name}, steady and at 40 frequencies", steady, spectrum)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # Advice on the model does not bear on the time.
    for table in salts, heat, devices, frequencies:
        table()

"""Save a structure in the ways that simulation programs do."""

from dataclasses import dataclass
from itertools import count, groupby

import numpy as np
from scipy.spatial.transform import Rotation

BOX = np.array([[70.0, 0, 0], [0, 72, 0], [0, 0, 75]])
SLANTED_BOX = np.array([[80.0, 0, 0], [40, 69.282, 0], [0, 0, 75]])
NUMBERS = {
    "plain": str,
    "vmd": lambda n: str(n) if n < 10_000 else f"{n:x}",
    "openmm": lambda n: str(n) if n < 10_000 else f"{n - 10_000 + 0xA000:X}",
    "hybrid-36": lambda n: str(n) if n < 10_000 else np.base_repr(n - 10_000 + 10 * 36**3, 36),
    "stars": lambda n: str(n) if n < 10_000 else "****",
    "wrapped": lambda n: str(n % 10_000),
    "five digits": lambda n: str(n),
}
NAMES = {
    "wwPDB": ({}, ("HOH", "K", "CL", "PC1")),
    "CHARMM": ({}, ("TIP3", "POT", "CLA", "POPC")),
    "GROMACS": ({"LYS": "LYSH"}, ("SOL", "NA", "CL", "DPPC")),
    "Amber": ({"LYS": "LYP"}, ("WAT", "K+", "Cl-", "OL")),
}


@dataclass(frozen=True)
class Style:
    form: str = "pdb"  # or cif, gro, crd, pqr
    chains: str = "letters"  # or segments, TER, END, nothing
    run_on: bool = False  # the numbers, through all chains
    numbers: str = "plain"
    names: str = "wwPDB"
    solvent: int = 0  # molecules of water
    wrap: str = ""  # by atom, residue or chain
    slanted: bool = False
    has_box: bool = True
    frames: str = ""  # what stands between them: MODEL, END or nothing
    drift: float = 0.3  # in Å, from one frame to the next
    seed: int = 0


def saved(rows, style):
    """`rows` are those of `barrel.atoms`. For a PQR file each also has a charge and a radius."""
    random, box = np.random.default_rng(style.seed), SLANTED_BOX if style.slanted else BOX
    shift = random.uniform(0, 1, 3) @ box * bool(style.wrap)
    write = {"cif": _cif, "gro": _gro, "crd": _crd}.get(style.form, _pdb)
    frames = []
    for frame in range(3 if style.frames else 1):
        turn = Rotation.from_rotvec(frame * min(style.drift, 20) / 30 * random.normal(size=3))
        places = turn.apply([row[4] for row in rows]) + shift + frame * style.drift
        atoms = _labelled(rows, _wrapped(rows, places, box, style.wrap), style)
        frames.append(write([*atoms, *_solvent(style, random, box)], style, box, frame))
    return "".join(frames)


def _wrapped(rows, places, box, wrap):
    if not wrap:
        return places
    keys = {"atom": count(), "residue": [(r[0], r[3]) for r in rows], "chain": [r[0] for r in rows]}
    leaders = {}
    first = [
        leaders.setdefault(key, k) for k, key in zip(range(len(rows)), keys[wrap], strict=False)
    ]
    return places - np.floor(places[first] @ np.linalg.inv(box)) @ box


def _labelled(rows, places, style):
    """Rows of chain's index, letter, segment, atom, residue, number, place, charge and radius."""
    chains, residues, atoms = {}, {}, []
    for (chain, name, residue, number, _, *own), place in zip(rows, places, strict=True):
        index = chains.setdefault(chain, len(chains))
        running = residues.setdefault((chain, number), len(residues) + 1)
        number = (running if style.run_on else number) + 9990 * (style.numbers != "plain")
        letter = {"letters": chain, "segments": "P"}.get(style.chains, "")
        segment = f"PRO{chain}" * (style.chains == "segments")
        labels = letter, segment, name, NAMES[style.names][0].get(residue, residue)
        atoms.append((index, *labels, NUMBERS[style.numbers](number), place, *(own or (0, 0))))
    return atoms


def _solvent(style, random, box):
    water, cation, anion, lipid = NAMES[style.names][1]
    molecules = [(water, ("OW", "HW1", "HW2"), 0)] * style.solvent
    molecules += [(cation, (cation,), 1), (anion, (anion,), -1)] * (style.solvent // 10)
    if style.names != "wwPDB":
        molecules += [(lipid, ("N", "C12", "P", "C2"), 0)] * (style.solvent // 10)
    for number, (residue, names, charge) in enumerate(molecules):
        place = random.uniform(0, 1, 3) @ box
        for k, name in enumerate(names):
            yield -1, "", "", name, residue, str(number % 9999 + 1), place + k / 2, charge, 1.5


def _pdb(atoms, style, box, frame):
    lines = [f"MODEL     {frame + 1:4}\n"] * (style.frames == "MODEL")
    if style.wrap and style.has_box and (frame == 0 or style.frames != "nothing"):
        a, b, c = np.linalg.norm(box, axis=1)
        gamma = 60 if style.slanted else 90
        lines.insert(0, f"CRYST1{a:9.3f}{b:9.3f}{c:9.3f}  90.00  90.00{gamma:7.2f} P 1\n")
    serials = count(1 + frame * len(atoms) * (style.frames == "nothing"))
    for _, chain in groupby(atoms, lambda atom: atom[0]):
        for _, letter, segment, name, residue, number, (x, y, z), charge, radius in chain:
            padded = name if len(name) > 3 else f" {name}"
            end = f"{charge:8.4f}{radius:7.4f}" if style.form == "pqr" else f"  1.00  0.00{'':6}"
            end += f" {segment}" if style.form == "pqr" else segment
            lines.append(
                f"ATOM  {next(serials) % 100_000:5} {padded:4} "
                f"{residue:4}{letter:1}{f'{number:>4}':5}"
                f"   {x:8.3f}{y:8.3f}{z:8.3f}{end}\n"
            )
        lines += [f"{style.chains}\n"] * (style.chains in ("TER", "END"))
    return "".join(lines) + {"MODEL": "ENDMDL\n", "nothing": ""}.get(style.frames, "END\n")


def _cif(atoms, style, box, frame):
    lines = []
    if frame == 0:
        sizes = [*np.linalg.norm(box, axis=1), 90, 90, 60 if style.slanted else 90]
        keys = ("length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma")
        cell = [f"_cell.{key} {size}" for key, size in zip(keys, sizes, strict=True)]
        tags = "group_PDB id label_atom_id label_comp_id label_asym_id label_seq_id Cartn_x Cartn_y"
        tags += " Cartn_z auth_asym_id pdbx_PDB_model_num"
        lines += ["data_cell", "#", *cell * style.has_box, "loop_"]
        lines += [f"_atom_site.{tag}" for tag in tags.split()]
    for k, (_, letter, segment, name, residue, number, (x, y, z), *_) in enumerate(atoms):
        lines.append(
            f"ATOM {k} {name} {residue} {segment or letter or '.'} {number} {x:.3f} {y:.3f} "
            f"{z:.3f} "
            f"{letter or '.'} {frame + 1}"
        )
    return "\n".join(lines) + "\n"


def _gro(atoms, style, box, frame):
    lines = [f"Protein in water t= {frame}.0", str(len(atoms))]
    for k, (*_, name, residue, number, place, _, _) in enumerate(atoms, 1):
        xyz = "".join(f"{x / 10:9.4f}" for x in place)
        lines.append(f"{number:>5}{residue:<5}{name:>5}{k % 100_000:5}{xyz}")
    sizes = box.ravel()[[0, 4, 8, 1, 2, 3, 5, 6, 7][: 9 if style.slanted else 3]] / 10
    return "\n".join([*lines, " ".join(map(str, sizes * style.has_box))]) + "\n"


def _crd(atoms, style, box, frame):
    lines = ["* A TITLE", "*", f"{len(atoms):10}  EXT"]
    for k, (_, letter, segment, name, residue, number, place, *_) in enumerate(atoms, 1):
        xyz = "".join(f"{x:20.10f}" for x in place)
        label = segment or letter or "SYS"
        lines.append(f"{k:10}{k:10}  {residue:8}  {name:8}{xyz}  {label:8}  {number:8}{0:20.10f}")
    return "\n".join(lines) + "\n"

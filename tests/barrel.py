"""A made-up protein pore: a ring of equal, straight β-strands. `examples/barrel.pdb` is one."""

import numpy as np
from scipy.spatial.transform import Rotation

from hpc_pnps.structures.names import AMINO_ACIDS

# From the bottom. Odd residues point out, and are oily in the membrane; even ones line the channel.
SEQUENCE = "SGLSVGLDVGKGESKG"
_BONDS = (("N", 1.33, 116.2, 135), ("CA", 1.46, 121.7, 180), ("C", 1.52, 111.0, -139))
_APART = 4.8  # Å between strands


def _next(a, b, c, length, angle, twist):
    along = (c - b) / np.linalg.norm(c - b)
    normal = np.cross(b - a, along)
    normal /= np.linalg.norm(normal)
    angle, twist = np.radians([angle, twist])
    sideways = np.cos(twist) * np.cross(normal, along) + np.sin(twist) * normal
    return c + length * (np.sin(angle) * sideways - np.cos(angle) * along)


def _strand(sequence):
    """Backbone and β-carbons along z, with the first side chain towards +x."""
    line, atoms = [np.array([0.0, 1, 0]), np.zeros(3), np.array([1.0, 0, 0])], []
    for number, letter in enumerate(sequence, 1):
        for _, *bond in _BONDS:
            line.append(_next(*line[-3:], *bond))
        n, ca, c = line[-3:]
        own = {"N": n, "CA": ca, "C": c, "O": _next(n, ca, c, 1.23, 120.5, -45)}
        if letter != "G":
            own["CB"] = _next(c, n, ca, 1.53, 110.5, -122.5)
        atoms += [(name, AMINO_ACIDS[letter], number, place) for name, place in own.items()]
    alphas = np.array(line[4::3])
    z = np.linalg.svd(alphas - alphas.mean(axis=0))[2][0]
    z *= np.sign(z @ (alphas[-1] - alphas[0]))
    x = alphas[::2].mean(axis=0) - alphas[1::2].mean(axis=0)
    x = (x - (x @ z) * z) / np.linalg.norm(x - (x @ z) * z)
    frame = np.array([x, np.cross(z, x), z])
    return [(*about, frame @ (place - alphas.mean(axis=0))) for *about, place in atoms]


def atoms(strands=18, sequence=SEQUENCE):
    """Rows of chain, atom, residue, number and place in Å."""
    strand, out = _strand(sequence), np.array([strands * _APART / (2 * np.pi), 0, 0])
    turns = Rotation.from_euler("z", 2 * np.pi * np.arange(strands)[:, None] / strands)
    return [
        (chr(ord("A") + k), *about, turn.apply(place + out))
        for k, turn in enumerate(turns)
        for *about, place in strand
    ]


def moved(rows, seed):
    turn, shift = Rotation.random(rng=seed), np.random.default_rng(seed).uniform(-150, 150, 3)
    return [(*about, turn.apply(place) + shift) for *about, place in rows]


def pdb(rows, record="ATOM"):
    return "".join(
        f"{record:6}{count:5}  {name:<3} {residue:>3} {chain}{number:4}    "
        f"{x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00           {name[0]}\n"
        for count, (chain, name, residue, number, (x, y, z)) in enumerate(rows, 1)
    )


def example():
    title = "TITLE     A MADE-UP BARREL OF 18 STRAIGHT STRANDS. NO SUCH PROTEIN EXISTS.\n"
    return f"{title}{pdb(atoms())}END\n"

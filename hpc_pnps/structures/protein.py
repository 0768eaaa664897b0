"""The protein of a case. What is dear to prepare is done once, and can be kept with a run."""

from __future__ import annotations

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_pnps.case.schema import Case, Pore
from hpc_pnps.errors import InputError
from hpc_pnps.structures.atoms import Atoms
from hpc_pnps.structures.charging import USUAL_PH, charges_at, completed
from hpc_pnps.structures.mutating import mutated
from hpc_pnps.structures.names import CAPS, State
from hpc_pnps.structures.orienting import oriented
from hpc_pnps.structures.reading import checksum_of, read_structure

if TYPE_CHECKING:
    from hpc_pnps.structures.grids import Grid

LARGEST_NM = 30  # along each axis

Arrays = dict[str, np.ndarray]
PREPARED: dict[str, Arrays] = {}  # by a digest of all that went into them

OF_THE_ATOMS = ("structure_sha256", "orient", "flip", "assembly", "chains", "ligands", "mutations")
_HELD = {
    State.PROTONATED: "protonated {}",
    State.DEPROTONATED: "deprotonated {}",
    State.DISULFIDE: "{} in disulfides",
    State.NEUTRAL_N_TERMINUS: "{} with a neutral N-terminus",
    State.NEUTRAL_C_TERMINUS: "{} with a neutral C-terminus",
}


@dataclass(frozen=True)
class Protein:
    pore: Pore
    pH: float
    membrane_z_nm: tuple[float, float]

    @cached_property
    def atoms(self) -> Atoms:
        """In our frame, with their charges at the pH."""
        atoms = _atoms_in(self._read)
        return (
            atoms if self.has_own_charges else replace(atoms, charge_e=charges_at(atoms, self.pH))
        )

    @property
    def has_own_charges(self) -> bool:
        return bool(self._read["has_charges"])

    @property
    def notes(self) -> list[str]:
        return _texts(self._read, "notes")

    @property
    def warnings(self) -> list[str]:
        return _texts(self._read, "warnings") + _texts(self._read, "mutation_warnings")

    @property
    def account(self) -> str:
        """Say what became of every atom in the file."""
        return str(self._read.get("account", ""))

    @property
    def mutation_notes(self) -> list[str]:
        return _texts(self._read, "mutation_notes")

    @property
    def is_atomic(self) -> bool:
        return self.pore.surface == "atomic"

    @cached_property
    def outline(self) -> tuple[tuple[float, float], ...]:
        """Averaged, or the user's. Empty for an atomic pore with no channel on its axis."""
        if self.pore.outline:
            return self.pore.outline
        from hpc_pnps.structures import averaging, grids, membrane  # SciPy is slow to load

        def check() -> Arrays:
            with _suspecting(_texts(self._read, "suspicions")):
                membrane.refuse_impassable(
                    self.atoms, self._gaps(), self._in_lipid(), self.membrane_z_nm
                )
            return {}

        def average() -> Arrays:
            return {"outline": averaging.outline_of(grids.wall_of(self._gaps(), keep_off))}

        keep_off = self.pore.keep_off_nm
        self._kept(check, "passable", keep_off, self.membrane_z_nm)
        points = self._kept(average, "outline", keep_off)["outline"]
        if not (len(points) or self.is_atomic):
            with self._naming(), _suspecting(_texts(self._read, "suspicions")):
                raise InputError(
                    f"{membrane.NO_CHANNEL}, so it cannot be averaged. Ions pass elsewhere: set "
                    'pore.surface = "atomic".'
                )
        return tuple((r, z) for r, z in points.tolist())

    @cached_property
    def wall(self) -> Grid:
        """Of the protein and its membrane together."""
        from hpc_pnps.structures.grids import Grid, wall_of

        def make() -> Arrays:
            return vars(wall_of(self._in_lipid(), self.pore.keep_off_nm))

        return Grid(**self._kept(make, "wall", self.pore.keep_off_nm, self.membrane_z_nm))

    def _gaps(self) -> Grid:
        return _gaps(self._key())

    def _in_lipid(self) -> Grid:
        from hpc_pnps.structures.membrane import with_lipid

        return with_lipid(self._gaps(), self.membrane_z_nm, self.pore.keep_off_nm)

    @cached_property
    def _read(self) -> Arrays:
        if not self.pore.mutations:
            return self._kept(lambda: _wild_type(self.pore))
        wild = replace(self, pore=self.pore.model_copy(update={"mutations": ""}))._read

        def mutate() -> Arrays:
            aliases = wild.get("aliases", np.empty(0)).reshape(-1, 2).tolist()
            atoms, notes, warnings = mutated(_atoms_in(wild), self.pore.mutations, aliases)
            return (
                wild | atoms.arrays | _as_arrays(mutation_notes=notes, mutation_warnings=warnings)
            )

        return self._kept(mutate)

    def _key(self, *more: Any) -> str:
        identity = json.dumps([*(getattr(self.pore, name) for name in OF_THE_ATOMS), *more])
        digest = hashlib.sha256(identity.encode()).hexdigest()
        return f"{self.pore.structure_sha256[:12]}-{digest[:12]}"

    def _kept(self, make: Callable[[], Arrays], *more: Any) -> Arrays:
        if (key := self._key(*more)) not in PREPARED:
            with self._naming():
                PREPARED[key] = make()
        return PREPARED[key]

    @contextmanager
    def _naming(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            name = self.pore.structure
            mutant = f" with {self.pore.mutations}" * bool(self.pore.mutations)
            raise error if name in str(error) else InputError(f"{name}{mutant}: {error}") from None


def protein_of(case: Case) -> Protein | None:
    if case.pore.shape != "structure":
        return None
    return _protein(case.pore, case.electrolyte.pH, case.membrane.faces_nm)


_protein = lru_cache(maxsize=64)(Protein)


def prepared_for(pore: Pore) -> dict[str, Arrays]:
    """All that has been made of its file."""
    prefix = f"{pore.structure_sha256[:12]}-"
    return {key: arrays for key, arrays in PREPARED.items() if key.startswith(prefix)}


def was_misread(pore: Pore) -> bool:
    """Tell whether a stored run holds other atoms for its file than are read from it now.

    Only a run that has no account of the file's atoms can, so only then is the file read again.
    """
    wild = pore.model_copy(update={"mutations": ""})
    key = Protein(wild, 0, (0, 0))._key()
    if key not in PREPARED or "account" in (stored := PREPARED[key]):
        return False
    with Protein(wild, 0, (0, 0))._naming():
        PREPARED[key] = fresh = _wild_type(wild)
    old, new = (
        np.column_stack([atoms.position_nm, charges_at(atoms, USUAL_PH)])
        for atoms in map(_atoms_in, (stored, fresh))
    )
    if old.shape == new.shape and np.allclose(old, new, 0, 1e-3):
        return False
    for name in prepared_for(pore):  # the walls and the mutants are made from those atoms
        del PREPARED[name]
    return True


def _atoms_in(arrays: Arrays) -> Atoms:
    arrays = {"state": np.zeros(len(arrays["name"]), np.int8)} | arrays  # stored runs may lack it
    return Atoms(*(arrays[name] for name in Atoms.__dataclass_fields__))


def _texts(arrays: Arrays, name: str) -> list[str]:
    return list(arrays[name].tolist()) if name in arrays else []


def _as_arrays(**texts: Any) -> Arrays:
    return {name: np.array(lines, dtype=str) for name, lines in texts.items()}


@contextmanager
def _suspecting(suspicions: list[str]) -> Iterator[None]:
    """Put doubts about the file before an error about the protein, which they may explain."""
    try:
        yield
    except InputError as error:
        if not suspicions:
            raise
        raise InputError(f"{' '.join(suspicions)} As it was read, {error}") from None


@lru_cache(maxsize=1)
def _gaps(key: str) -> Grid:
    from hpc_pnps.structures.grids import gaps_to

    return gaps_to(_atoms_in(PREPARED[key]))


def _wild_type(pore: Pore) -> Arrays:
    from hpc_pnps.structures.membrane import missing_loops

    if checksum_of(path := Path(pore.structure)) != pore.structure_sha256:
        raise InputError("it has changed since the case was read. Load or run the case again.")
    found = read_structure(path, pore)
    with _suspecting(found.suspicions):
        _refuse_odd_size(found.atoms, 3**0.5)
        atoms = found.atoms if found.has_charges else completed(found.atoms)
        notes, warnings = found.notes + _of_the_states(atoms), found.warnings
        if pore.orient:
            atoms, how, doubts = oriented(atoms, found.markers_nm)
            notes, warnings = notes + how, warnings + doubts
        if pore.flip:
            atoms = atoms.at(atoms.position_nm * [1, -1, -1])
        _refuse_odd_size(atoms, 1)
    if np.hypot(*atoms.position_nm[:, :2].T).max() > LARGEST_NM:
        raise InputError("it lies far from the z axis. Set pore.orient = true.")
    about = _as_arrays(
        notes=notes,
        warnings=warnings + missing_loops(atoms),
        suspicions=found.suspicions,
        aliases=found.aliases,
        account=found.account,
    )
    return atoms.arrays | about | {"has_charges": np.array(found.has_charges)}


def _of_the_states(atoms: Atoms) -> list[str]:
    """Return a note on the caps, and on the residues that the file keeps from titrating."""
    heads = atoms[np.diff(atoms.residue_index, prepend=-1) > 0]
    counts = Counter(f"{name} as a cap" for name in heads.residue.tolist() if name in CAPS)
    for state, words in _HELD.items():
        counts.update(words.format(name) for name in heads.residue[heads.state & state > 0])
    listed = ", ".join(f"{count} {what}" for what, count in counts.items())
    return [f"as the file gives them, {listed}"] if listed else []


def _refuse_odd_size(atoms: Atoms, slack: float) -> None:
    size = np.ptp(atoms.position_nm, axis=0).max()
    if not 1 <= size <= slack * LARGEST_NM:
        raise InputError(
            f"it is {size:.3g} nm across, and must be 1 to {LARGEST_NM} nm. Check that its "
            "coordinates are in Å, and keep one pore with pore.assembly or pore.chains."
        )

"""A structure as simulation programs save it gives the same pore as the clean entry."""

import re
import resource
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

import barrel
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import case_file, pnps, solve, toml
from test_structures import PDB, ROWS, charge_of, neck, protein, read
from writers import NAMES, NUMBERS, Style, saved

from hpc_pnps import InputError

CASE = {"pore.shape": "structure", "pore.structure": "barrel.pdb"}


@cache
def charged_rows():
    atoms = protein(orient=False).atoms
    labels = atoms.chain, atoms.name, atoms.residue, atoms.number.astype(int)
    return [
        *zip(*labels, 10 * atoms.position_nm, atoms.charge_e, 10 * atoms.radius_nm, strict=True)
    ]


def rows_for(style):
    return charged_rows() if style.form == "pqr" else ROWS


def text_of(style):
    return saved(rows_for(style), style)


def assert_is_clean(found, rows):
    atoms = found.atoms
    assert atoms.name.tolist() == [row[1] for row in rows]
    assert atoms.residue.tolist() == [row[2] for row in rows]
    assert np.ptp(10 * atoms.position_nm - [row[4] for row in rows], axis=0).max() < 0.005
    assert len(atoms.chains) == 18 and atoms.residue_index[-1] + 1 == 18 * 16
    assert not found.warnings and not atoms.state.any()
    total, *parts = (int(n.replace(",", "")) for n in re.findall(r"\d[\d,]*", found.account))
    assert total == sum(parts) and parts[0] == len(rows)
    return total


SAVED_AS = {
    "wrapped": Style(wrap="atom", seed=1),
    "four-letter": Style(names="GROMACS"),
    "two-frames": Style(form="pqr", frames="END"),
    "ions-bath": Style(form="pqr", names="Amber", solvent=50),
    "numbered-on": Style(run_on=True),
    "hex": Style(numbers="vmd"),
    "segments": Style(chains="segments"),
    "end-chains": Style(chains="END"),
    "frames-no-model": Style(frames="nothing"),
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_each_layout_gives_the_clean_pore(name):
    style = SAVED_AS[name]
    found, clean = protein(text_of(style), f"saved.{style.form}"), protein()
    assert len(found.atoms) == 3816 and len(found.atoms.chains) == 18 and not found.warnings
    assert np.abs(found.atoms.position_nm - clean.atoms.position_nm).max() < 0.005
    assert np.abs(found.atoms.charge_e - clean.atoms.charge_e).max() < 1e-4
    assert neck(found) == pytest.approx(neck(clean), abs=0.003)


def test_a_frame_of_a_simulation_gives_the_clean_current():
    style = Style("gro", "nothing", True, "plain", "GROMACS", 500, "atom", True, frames="END")
    Path("frame.gro").write_text(text_of(style))
    assert solve(CASE, {"pore.structure": "frame.gro"})["current_pA"] == pytest.approx(-224, 0.01)


STYLES = st.builds(
    Style,
    form=st.sampled_from(["pdb", "pdb", "pqr", "cif", "gro", "crd"]),
    chains=st.sampled_from(["letters", "segments", "TER", "END", "nothing"]),
    run_on=st.booleans(),
    numbers=st.sampled_from(list(NUMBERS)),
    names=st.sampled_from(list(NAMES)),
    solvent=st.sampled_from([0, 40]),
    wrap=st.sampled_from(["", "atom", "residue", "chain"]),
    slanted=st.booleans(),
    has_box=st.sampled_from([True, True, True, False]),
    frames=st.sampled_from(["", "", "MODEL", "END", "nothing"]),
    drift=st.sampled_from([0, 0.3, 2, 7, 100]),
    seed=st.integers(0, 99),
)


@settings(max_examples=80, phases=[Phase.generate])
@given(STYLES)
def test_any_mixture_of_layouts_gives_the_clean_atoms_or_the_cause(tmp_path_factory, style):
    if style.form in ("cif", "crd") and style.numbers != "plain":  # their numbers never overflow
        style = replace(style, numbers="five digits")
    path = tmp_path_factory.getbasetemp() / f"mixed.{style.form}"
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(path.parent)
        rows = rows_for(style)
    lacks_box = style.wrap and (not style.has_box or style.form == "crd")
    is_unmarked = style.form in ("pdb", "pqr") and style.frames and style.drift > 1
    is_unmarked = is_unmarked and (style.frames == "nothing" or style.chains == style.frames)
    try:
        found = read(saved(rows, style), path)
    except InputError as error:
        assert ("periodic box" in str(error) and lacks_box) or (
            "several frames" in str(error) and is_unmarked
        )
    else:
        if found.warnings:  # whole chains that lie apart may also be meant
            assert ("periodic box" in found.warnings[-1] and lacks_box) or (
                "frames" in found.warnings[-1] and is_unmarked
            )
        else:
            per_frame = len(rows) + style.solvent * (36 if style.names != "wwPDB" else 32) // 10
            assert assert_is_clean(found, rows) == per_frame * (3 if style.frames else 1)


def test_files_joined_without_a_last_line_end_lose_no_atom():
    chains = [barrel.pdb([row for row in ROWS if row[0] == name]) for name in "ABCDEFGHIJKLMNOPQR"]
    for end in ("", "\nEND", "\nTER"):
        assert_is_clean(read("".join(chain.rstrip() + end for chain in chains)), ROWS)


def test_copies_in_models_are_chains_and_get_names_of_their_own():
    thirds = (
        barrel.pdb([(chr(65 + (ord(r[0]) - 65) % 6), *r[1:]) for r in ROWS[k : k + 450]])
        for k in (0, 450, 900)
    )
    text = "".join(f"MODEL        {k}\n{third}ENDMDL\n" for k, third in enumerate(thirds, 1))
    assert_is_clean(found := read(text), ROWS)
    assert "".join(found.atoms.chains) == "ABCDEFGHIJKLMNOPQR"
    assert len(read(text, assembly="none").atoms.chains) == 6


def test_segments_name_chains_that_share_a_letter():
    text = text_of(Style(chains="segments"))
    assert read(text, chains=["PROB", "P3"]).atoms.chains == ["PROB", "PROC"]
    assert charge_of(protein(text, mutations="PROB:D8N"), number="8") == pytest.approx(-17)


def renamed(rows, **names):
    return [(c, a, names.get(r, r), *rest) for c, a, r, *rest in rows]


@pytest.mark.parametrize(
    ("names", "charge"),
    [
        ({"ASP": "ASH"}, 18),
        ({"ASP": "ASPH", "GLU": "GLUP"}, 36),
        ({"GLU": "GLH"}, 18),
        ({"LYS": "LYN"}, -36),
        ({"SER": "HIP"}, 54),
        ({"SER": "HSE", "LYS": "LSN"}, -36),
        ({"SER": "CYM"}, -54),
    ],
)
def test_protonation_given_by_name_is_honoured(names, charge):
    found = protein(saved(renamed(ROWS, **names), Style()))
    assert found.atoms.charge_e.sum() == pytest.approx(charge, abs=1e-6)
    assert "as the file gives them" in found.notes[0]


def test_a_named_state_holds_at_any_pH_and_the_rest_titrates():
    text = saved(renamed(ROWS, ASP="ASH", SER="HIE"), Style())
    for pH, glutamates in ((1, 0), (12, -18)):
        assert charge_of(found := protein(text, pH=pH), residue="ASP") == pytest.approx(0, abs=1e-6)
        assert charge_of(found, residue="GLU") == pytest.approx(glutamates, abs=0.01)
    assert {"HD1", "HE2"} & set(found.atoms.name[found.atoms.residue == "HIS"]) == {"HE2"}


def test_protonation_shown_by_hydrogens_is_honoured_unless_they_are_a_crystals():
    rows = []
    for chain, name, residue, number, place, *_ in charged_rows():
        rows += [(chain, name, residue, number, place)] * bool(name != "HZ3" or number != 11)
        rows += [(chain, "HD2", residue, number, place + 0.6)] * bool(name == "OD2" and chain < "F")
    assert protein(saved(rows, Style())).atoms.charge_e.sum() == pytest.approx(5 - 18)
    entry = "EXPDTA    X-RAY DIFFRACTION\n" + saved(rows, Style())
    assert protein(entry).atoms.charge_e.sum() == pytest.approx(0, abs=1e-6)
    polar = protein(saved([row for row in rows if not row[1].startswith("HA")], Style()))
    assert polar.atoms.charge_e.sum() == pytest.approx(0, abs=1e-6)
    assert "hydrogens of 23 residues" in polar.warnings[0]


def test_gromacs_joins_chain_letters_to_the_names_in_a_pqr_file():
    line = "ATOM {:6} {:4} {}{}{:4} {:8.3f} {:8.3f} {:8.3f} {:7.4f} {:6.3f}\n"
    rows = enumerate(charged_rows(), 1)
    text = "".join(line.format(k, a, r, c, n, *x, q, size) for k, (c, a, r, n, x, q, size) in rows)
    assert_is_clean(read(text), charged_rows())
    with pytest.raises(InputError, match="have the radius 0"):
        read(re.sub(r"\S+\n", "0.000\n", text))


def test_a_missing_loop_that_was_numbered_over_does_not_end_a_lettered_chain():
    rows = [(*r[:3], r[3] - (r[3] > 3), r[4]) for r in ROWS if r[3] != 3]
    text = re.sub(r"(?m)^(?=.{13}N .{7}   3)", "TER\n", barrel.pdb(rows))
    assert text.count("TER") >= 18 and len(read(text).atoms.chains) == 18


def capped(charmm):
    """The first and the last residue of each chain become caps."""
    own = {1: {"CA": "CAY", "C": "CY", "O": "OY"}, 16: {"N": "NT", "CA": "CAT"}}
    for chain, name, residue, number, place in ROWS:
        if number not in own:
            yield chain, name, residue, number, place
        elif name in own[number] and charmm:
            yield chain, own[number][name], *(("GLY", 2) if number == 1 else ("LYS", 15)), place
        elif name in own[number]:
            yield chain, name.replace("CA", "CH3"), "ACE" if number == 1 else "NME", number, place


@pytest.mark.parametrize("charmm", [False, True])
def test_caps_stay_and_leave_the_ends_uncharged(charmm):
    text = saved(list(capped(charmm)), Style(chains="nothing", run_on=True))
    found = protein(text, pH=9.5)
    assert len(found.atoms.chains) == 18 and not found.warnings
    assert "18 ACE as a cap, 18 NME as a cap" in found.notes[0]
    for residue in ("GLY", "ACE", "NME"):
        assert charge_of(found, residue=residue) == pytest.approx(0, abs=1e-6)
    assert "OXT" not in found.atoms.name and (found.atoms.name == "H").sum() == 18 * 14
    mutant = protein(saved(list(capped(charmm)), Style()), mutations="K15A")
    assert mutant.atoms.charge_e.sum() == pytest.approx(-18)


def test_a_disulfide_between_chains_does_not_titrate():
    places = {row[:2]: row[4] for row in ROWS if row[3] == 4}
    along = places["B", "CB"] - places["A", "CB"]
    middle, rows = places["A", "CB"] + along / 2, []
    for chain, name, residue, number, place in ROWS:
        is_cysteine = number == 4 and chain in "ABJ"
        rows.append((chain, name, "CYS" if is_cysteine else residue, number, place))
        if is_cysteine and name == "CB" and chain != "J":
            side = (1 if chain == "B" else -1) * along / np.linalg.norm(along)
            rows.append((chain, "SG", "CYS", number, middle + 1.02 * side + [0, 0, 1]))
    assert charge_of(protein(barrel.pdb(rows), pH=13), residue="CYS") == pytest.approx(-1, 1e-3)


def test_a_chain_that_starts_with_proline_has_a_charged_end():
    text = barrel.pdb([(c, a, "PRO" if n == 1 else r, n, p) for c, a, r, n, p in ROWS])
    assert charge_of(protein(text), number="1") == pytest.approx(18, abs=1e-6)


def test_a_residue_with_an_insertion_code_can_be_mutated():
    text = re.sub(r"(ASP \w)   8 ", r"\1   7A", PDB)
    assert protein(text, mutations="d7an").atoms.charge_e.sum() == pytest.approx(18)


def test_a_mutation_tells_how_many_chains_it_changed():
    text = text_of(Style(run_on=True))
    one = protein(text, mutations="D8N")
    assert "D8N changed 1 of 18 like chains, and left 17" in one.warnings[0]
    everywhere = protein(text, mutations=re.search('"(.*)"', one.warnings[0])[1])
    assert everywhere.atoms.charge_e.sum() == pytest.approx(18) and not everywhere.warnings
    assert not protein(mutations="B:D8N").warnings
    Path("barrel.pdb").write_text(PDB)
    case = case_file(toml(CASE | {"sweep.pore.mutations": ["WT", "D8N", "B:D8K"]}))
    out = pnps("check", case, "--no-draw")[0]
    assert "D8N changed 18 of 18 like chains" in out and "B:D8K changed 1 of 18" in out
    assert "# Atoms in the file: 1,350 = 1,350 used\n" in out


def moved(rows, by, **which):
    kinds = {"chain": 0, "name": 1, "number": 3}
    is_chosen = [all(row[kinds[key]] in values for key, values in which.items()) for row in rows]
    return [(*r[:4], r[4] + np.multiply(by, c)) for r, c in zip(rows, is_chosen, strict=True)]


FAULTS = {
    r"impossible length: CB of ASP 8 \(line 113\).*periodic box": moved(
        ROWS, [0, 0, 70], chain="B", name=["CB"], number=[8]
    ),
    r"N of VAL 9 .* from the residue before it": moved(ROWS, [0, 70, 0], number=range(9, 17)),
    "check the unit of its coordinates": [(*row[:4], row[4] / 10) for row in ROWS],
    "lie on each other.*a chain twice": [*ROWS[:375], *moved(ROWS[300:], 0.2)],
    "2 pieces that do not touch.*periodic box.*As it was read": moved(
        ROWS, [0, 0, 75], chain="ABCDEF"
    ),
    "residues are out of order": sorted(ROWS, key=lambda row: row[3]),
    "lack N, CA or C.*As it was read": [r for r in ROWS if r[0] > "F" or r[1] != "N"],
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_of_the_file_is_not_blamed_on_the_protein(message):
    with pytest.raises(InputError, match=f"barrel.pdb: .*{message}"):
        protein(barrel.pdb(FAULTS[message]))


def test_atoms_that_are_dropped_unasked_get_a_warning():
    found = read(PDB.replace(" CB  LEU B", " QQ  LEU B"))
    assert "2 atoms of the file have unknown names" in found.warnings[0]
    assert found.account == "1,350 = 1,348 used + 2 with unknown names"


@pytest.mark.slow
@pytest.mark.parametrize("form", ["pdb", "pqr", "cif", "gro"])
def test_a_frame_of_200_MB_is_read_in_a_minute_and_2_GB(form):
    style = Style(form, "segments", names="CHARMM", solvent=1000, wrap="atom")
    lines = text_of(style).splitlines(keepends=True)
    water = [line for line in lines if "TIP3" in line]
    copies = 200_000_000 // len("".join(water))
    if form == "gro":
        lines[1] = f"{int(lines[1]) + copies * len(water)}\n"
    with Path(f"frame.{form}").open("w") as file:
        file.writelines(lines[:-1])
        file.writelines(["".join(water)] * copies + lines[-1:])
    start = time.monotonic()
    out = pnps("check", case_file(toml(CASE | {"pore.structure": file.name})), "--no-draw")[0]
    seconds = time.monotonic() - start
    peak_kB = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    print(f"{form}: {seconds:.1f} s, {peak_kB / 1e6:.2f} GB")
    assert f"{3000 * (copies + 1):,} of water" in out and "3,816 atoms in 18 chains" in out
    assert seconds < 60 and peak_kB < 2e6

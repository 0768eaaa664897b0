from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import case_file, pnps

from hpc_pnps import InputError, load_case
from hpc_pnps.case.columns import CURVE, OUTLINE, POSITIONS, PROFILE
from hpc_pnps.case.tables import read_table

POINTS = [(1.0, -4.5), (2.5, -4.5), (2.5, 4.5), (1.0, 4.5)]
IV = {"bias": [200], "current": [1500]}
AXON = (
    'ATF\t1.0\r\n2\t3\r\n"AcquisitionMode=Episodic Stimulation"\r\n"Signals="\t"IN 0"\t"IN 1"\r\n'
    '"Time (s)"\t"Trace #1 (pA)"\t"Trace #1 (mV)"\r\n0.5\t1500\t200\r\n'
)
EC_LAB = (
    "EC-Lab ASCII FILE\nNb header lines : 6   \n\nE range min (V)  -10,000\n1\t2\n"
    "mode\ttime/s\tcontrol/V\tEwe/V\t<I>/mA\tI Range\n2\t0,1\t2,1E-001\t2,0E-001\t1,5E-006\t41\n"
)
HOLE = """ Any preamble, with 1.0 or 2.0 numbers
 cenxyz.cvec      radius  cen_line_D sum{s/(area point sourc
   -20.00000     9.00000   -20.00000     0.00010   (sampled)
   -10.00000     4.00000   -10.00000     0.01000 (mid-point)

 Minimum radius found:      4.000 angstroms.
"""
CHAP = '{"pathwayProfile": {"s": [-2, -1], "radiusMin": [0, 0], "radiusMean": [0.9, 0.4]}}'


def read(content, columns=OUTLINE):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return {name: v.tolist() for name, v in read_table(Path("t.csv"), columns, 100).columns.items()}


@given(
    points=st.lists(st.tuples(st.integers(1, 900), st.integers(-900, 900)), min_size=2, max_size=8),
    style=st.sampled_from(
        [(",", "."), (", ", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), ("   ", ",")]
    ),
    header=st.sampled_from(["", "{}", "{}_nm", "{} (Å)", "{} [µm]", "{}/m", '"{} (nm)"']),
    swapped=st.booleans(),
    upper=st.booleans(),
    title=st.sampled_from(["", "Outline of pore 7\n\n", "# made by hand\n", "% Model: a.mph\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252", "mac_roman"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_any_way_of_saving_reads_the_same(
    tmp_path_factory, points, style, header, swapped, upper, title, encoding, end
):
    delimiter, mark = style
    factor = {"{} (Å)": 0.1, "{} [µm]": 1e3, "{}/m": 1e9}.get(header, 1)
    order = slice(None, None, -1 if swapped and header else 1)
    names = [header.format(name.upper() if upper else name) for name in "rz"]
    cells = [
        [f"{value / 100 / factor:.6g}".replace(".", mark) for value in point] for point in points
    ]
    lines = [delimiter.join(row[order]) for row in ([names] if header else []) + cells]
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes((title + end.join(lines) + end).encode(encoding))
    try:
        columns = read_table(path, OUTLINE, 100).columns
    except InputError as error:
        assert "decimals or thousands" in str(error)
    else:
        assert np.column_stack([columns["r"], columns["z"]]) == pytest.approx(
            np.array(points) / 100
        )


@given(
    st.binary(max_size=60) | st.text('0123456789.,; \t\n"#%erz-_()nm', max_size=60).map(str.encode)
)
def test_any_bytes_give_numbers_or_a_message(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_bytes(data)
    try:
        assert all(np.isfinite(v).all() for v in read_table(path, POSITIONS, 100).columns.values())
    except InputError as error:
        assert str(error).startswith(str(path))


@pytest.mark.parametrize(
    ("text", "columns", "expected"),
    [
        ("% Length unit: µm\n% r z\n0.001 0.002\n", OUTLINE, {"r": [1], "z": [2]}),
        ("# z r\n2 1\n", OUTLINE, {"r": [1], "z": [2]}),
        ("r\tz\nÅ\tÅ\n10\t20\n", OUTLINE, {"r": [1], "z": [2]}),
        (',r,z,note\n0,"1,5","2,5",tip\n,,,\n', OUTLINE, {"r": [1.5], "z": [2.5]}),
        ("1 nm, −20 Å # tip\n", OUTLINE, {"r": [1], "z": [-2]}),
        ("# UNITS: Angstroms\n10 20\n", OUTLINE, {"r": [1], "z": [2]}),
        ("r,z\n# Å,Å\n10,20\n", OUTLINE, {"r": [1], "z": [2]}),
        ("% units: V, nA\n0.1 2\n", CURVE, {"bias": [100], "current": [2000]}),
        ("Voltage,Current\nV,nA\n0.1,2\n", CURVE, {"bias": [100], "current": [2000]}),
        ("Im(nA) Vm(V)\n2 0.1\n", CURVE, {"bias": [100], "current": [2000]}),
        ("z,radius\n1,2\n", POSITIONS, {"x": [2], "z": [1]}),
        ("3\n4\n", POSITIONS, {"z": [3, 4]}),
        ("% Model: a.mph\n% V0 (V),Current (A)\n0.2,1.5e-9\n", CURVE, IV),
        ("% V0 (V)   Total current (A)\n0.2   1.5e-9\n", CURVE, IV),
        ("# Itot (nA),Vapp (mV)\n1.5,200\n", CURVE, IV),
        ("# Itot (nA), Vapp (mV)\n1.5 200\n", CURVE, IV),
        ("Ewe/V\tI/mA\n0.2\t1.5e-6\n", CURVE, IV),
        (EC_LAB, CURVE, IV),
        (AXON, CURVE, IV),
        ("# rad (A), height (A)\n10,-45\n", OUTLINE, {"r": [1], "z": [-4.5]}),
        (HOLE, PROFILE, {"r": [0.9, 0.4], "z": [-2, -1]}),
        (CHAP, PROFILE, {"r": [0.9, 0.4], "z": [-2, -1]}),
        ("V (mV),Ipore (pA),std (pA)\n200,1500,10\n", CURVE, IV),
        ("# measured current\n200 1500\n", CURVE, IV),
        ("# pore A, day 2\n# current vs voltage, up to 5 nA, in 100 mM\n200,1500\n", CURVE, IV),
        ("I (nA);V (V)\n0,2;0,1\n", CURVE, {"bias": [100], "current": [200]}),
    ],
)
def test_other_habits(text, columns, expected):
    assert read(text, columns) == expected


@pytest.mark.parametrize(
    ("text", "columns", "words"),
    [
        ("r,z\n1,2\n1,abc\n", OUTLINE, "line 3, column z: 'abc' is not a number"),
        ("1,2O\n1,3\n1,4\n", OUTLINE, "line 1"),
        ("r,z\nabc,def\n1,3\n1,4\n", OUTLINE, "line 2"),
        ("r,z\n1,2\nnan,3\n", OUTLINE, "line 3"),
        ("r,z\n1,2\n3\n", OUTLINE, "line 3, column z: a value is missing"),
        ("r,z\n1,5,2,5\n", OUTLINE, "line 2 has 4 values"),
        ("r\tz\n1,500\t2\n", OUTLINE, "line 2: the comma in '1,500'"),
        ("r (ft),z\n1,2\n", OUTLINE, "'ft' is not a unit"),
        ("r,r\n1,2\n", OUTLINE, "stands twice"),
        ("a,b\n1,2\n", OUTLINE, "line 1: the columns"),
        ("0.2,1\n", POSITIONS, "not clear which is which"),
        ("posx,z\n1,2\n", POSITIONS, "posx is not known"),
        ("r,theta,z\n1,2,3\n", POSITIONS, "theta is not known"),
        ("axial radial\n1 2\n", OUTLINE, "line 1: the columns"),
        ("O.5\n1\n", POSITIONS, "line 1"),
        ("# unit: bohr\n1 2\n", OUTLINE, "no known unit"),
        ("r,z\n1,2\n#DIV/0!,2\n", OUTLINE, "line 3"),
        ("V,I\n-0.2,-1.5e-9\n0.1,7e-10\n", CURVE, "Name the units"),
        ("bias_mV,current_pA\n100,1e-9\n", CURVE, "the largest current is 1e-09 pA"),
        ("x,y,z\n0,0,2e-9\n", POSITIONS, "Name the units"),
        ("# Itot,V\n1500,200\n", CURVE, "current stands nowhere"),
        ("V (mV),mean current,std (pA)\n200,1500,10\n", CURVE, "current stands nowhere"),
        ("# bias_mV  current_nA  (KCl 1 M)\n200 1.5\n", CURVE, "may mean that current is in nA"),
        ("# pA, mV\n1500,200\n", CURVE, "another order"),
        ("# Ipore Vbias\n1500 200\n", CURVE, "another order"),
        ("# Column 1: current (pA)\n# Column 2: voltage (mV)\n1500,200\n", CURVE, "another order"),
        ("# r z (in Angstrom)\n10 20\n", OUTLINE, "may mean that r is in Å"),
        ("# coordinates are Angstroms\n10,20\n", OUTLINE, "may mean that r is in Å"),
        ("# r, z / Angstrom\n10,20\n", OUTLINE, "may mean that r is in Å"),
        ("# diameter (A), height (A)\n20,45\n", OUTLINE, "r stands nowhere"),
        ("# along (nm), across (nm)\n20,45\n", OUTLINE, "are not known"),
        ("# the outline (A) of pore 7\n20,45\n", OUTLINE, "may mean that r is in Å"),
        ("Vcmd (mV),I1 (pA),I2 (pA)\n100,2,3\n", CURVE, "current stands twice"),
        (HOLE.replace("  9.00000", "*********"), PROFILE, "line 3 breaks"),
        ('{"a": 1}', PROFILE, "not CHAP's"),
        ("", OUTLINE, "no row of numbers"),
        ("1,2\n" * 300, OUTLINE, "the limit is 100"),
        (b"PK\x03\x04\x14\x00\x06\xff", OUTLINE, "not a text file"),
    ],
)
def test_what_is_doubtful_gets_its_line(text, columns, words):
    with pytest.raises(InputError) as error:
        read(text, columns)
    assert words in str(error.value)


@pytest.mark.parametrize("piece", ["1\n", "0,0,1\n", "#\n", "1 ", "7"])
def test_a_huge_file_is_refused_before_it_is_parsed(piece, monkeypatch):
    monkeypatch.setattr("hpc_pnps.case.tables._Reader.read", None)
    with pytest.raises(InputError, match="the limit is"):
        read(piece * (19_000_000 // len(piece)), POSITIONS)


def test_check_says_what_it_took_and_doubts_small_numbers():
    Path("iv.csv").write_text("I (nA),V\n2,1.5\n")
    out, err = pnps("check", case_file("output.measured_iv = 'iv.csv'"), "--no-draw")
    assert "current from column 1 ('I (nA)'), in nA; bias from column 2 ('V'), in mV (ass" in out
    assert "Warning: iv.csv: the largest bias is 1.5 mV" in err
    with pytest.warns(UserWarning, match="the largest bias"):
        load_case("case.toml")
    Path("iv.csv").write_text("# drive,response\n200,1500\n")
    with pytest.warns(UserWarning, match="taken as bias_mV,current_pA"):
        load_case("case.toml")


def outline(points):
    Path("o.csv").write_text("r,z\n" + "".join(f"{r},{z}\n" for r, z in points))
    return load_case(case_file('[pore]\nshape = "outline"\noutline = "o.csv"'))


def test_direction_start_and_closing_do_not_matter():
    assert outline(POINTS) == outline(POINTS[::-1]) == outline(POINTS[1:] + POINTS[:2])


def test_a_crossing_outline_gets_its_lines():
    with pytest.raises(InputError, match="crosses itself: the sides from line 3 and line 5"):
        outline([POINTS[0], POINTS[1], POINTS[3], POINTS[2]])

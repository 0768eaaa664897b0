from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import case_file

from hpc_pnps import InputError, load_case
from hpc_pnps.case.columns import CURVE, OUTLINE, POSITIONS
from hpc_pnps.case.tables import read_table

POINTS = [(1.0, -4.5), (2.5, -4.5), (2.5, 4.5), (1.0, 4.5)]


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
        ("", OUTLINE, "no row of numbers"),
        ("1,2\n" * 300, OUTLINE, "the limit is 100"),
        (b"PK\x03\x04\x14\x00\x06\xff", OUTLINE, "not a text file"),
    ],
)
def test_what_is_doubtful_gets_its_line(text, columns, words):
    with pytest.raises(InputError) as error:
        read(text, columns)
    assert words in str(error.value)


def outline(points):
    Path("o.csv").write_text("r,z\n" + "".join(f"{r},{z}\n" for r, z in points))
    return load_case(case_file('[pore]\nshape = "outline"\noutline = "o.csv"'))


def test_direction_start_and_closing_do_not_matter():
    assert outline(POINTS) == outline(POINTS[::-1]) == outline(POINTS[1:] + POINTS[:2])


def test_a_crossing_outline_gets_its_lines():
    with pytest.raises(InputError, match="crosses itself: the sides from line 3 and line 5"):
        outline([POINTS[0], POINTS[1], POINTS[3], POINTS[2]])

import re
import struct
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import Phase, given, settings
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


BIASES = np.arange(-500.0, 501, 50)
CURRENTS = np.round(BIASES * (2 + BIASES / 1400), 1)
POINTS_OF_IV = list(zip(BIASES, CURRENTS, strict=True))
CLEAN = {"bias": pytest.approx(BIASES), "current": pytest.approx(CURRENTS)}


def rows(line, points=POINTS_OF_IV):
    """`line` may use the row's count k, and the bias and the current in these units."""
    values = ({"mV": v, "V": v / 1e3, "pA": i, "nA": i / 1e3, "A": i / 1e12} for v, i in points)
    return "".join(line.format(k=k, near=x["V"] + 1e-4, **x) + "\n" for k, x in enumerate(values))


def labview(points):
    keys = "Channels\t2\t\t\nSamples\t9\t9\t\nY_Unit_Label\tVolts\tAmps\t\n***End_of_Header***\t\n"
    return keys + "X_Value\tUntitled\tUntitled 1\tComment\n" + rows("{k}\t{V}\t{A}", points)


def gamry(name, points):
    names = "\tPt\tT\tVf\tIm\tVu\tSig\tIERange\tOver\n\t#\ts\tV vs. Ref.\tA\tV\tV\t#\tbits\n"
    return f"{name}\tTABLE\n{names}" + rows("\t{k}\t{k}\t{V}\t{A}\t0\t{V}\t4\t....", points)


INSTRUMENTS = {
    "Autolab": "Potential applied (V);Time (s);WE(1).Current (A);WE(1).Potential (V);Scan;Q+\n"
    + rows("{V};{k};{A};{near};1;0"),
    "Clampfit": "File Name\tTrace\tTrace Start\tR1S1 Mean (pA)\tR1S2 Mean (mV)\tFile Path\n"
    + rows("pore 7 1.abf\t{k}\t0\t{pA}\t{mV}\tC:\\my data"),
    "Gamry": "EXPLAIN\nTAG\tCV\nSCANRATE\tQUANT\t5.0E+001\t&Scan Rate (mV/s)\n"
    + gamry("OCVCURVE", [(1, 2)])
    + gamry("CURVE1", POINTS_OF_IV[:9])
    + gamry("CURVE2", POINTS_OF_IV[9:]),
    "LabVIEW": "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\n***End_of_Header***\t\n"
    + labview(POINTS_OF_IV[:9])
    + labview(POINTS_OF_IV[9:]),
    "units alone": "mV,nA\n" + rows("{mV},{nA}"),
    "units alone, with time": "s A V\n" + rows("{k} {A} {V}"),
    "a second header": "V (mV),I (pA)\n"
    + rows("{mV},{pA}", POINTS_OF_IV[:9])
    + "# I (nA),V (mV)\n"
    + rows("{nA},{mV}", POINTS_OF_IV[9:]),
    "a column of units": "V (mV),I,unit\n" + rows("{mV},{nA},nA"),
    "R": '"V (mV)" "I (nA)"\n' + rows('"{k}" {mV} {nA}'),
    "R, with its own names": '"","Voltage..V.","Current..nA."\n' + rows('"{k}",{V},{nA}'),
    "MATLAB": "Voltage_V_,Current_nA_\n" + rows("{V},{nA}"),
    "Origin": "Long Name\tVoltage\tCurrent\nUnits\tV\tnA\nComments\t\t1 M KCl\n"
    + rows("{k}\t{V}\t{nA}"),
    "PalmSens": "Linear Sweep: i vs E\nDate and time:,2025-01-01 10:00\nV,nA\n" + rows("{V},{nA}"),
    "Grace": '# gmx\n@ xaxis label "U (V)"\n@ yaxis label "(nA)"\n@ s0 legend "error"\n'
    '@ s1 legend "current"\n' + rows("{V} 0.1 {nA}") + "&\n",
}


@pytest.mark.parametrize("name", INSTRUMENTS)
def test_an_instruments_layout_gives_the_clean_curve(name):
    assert read(INSTRUMENTS[name], CURVE) == CLEAN


@pytest.mark.parametrize(
    "text",
    [
        '@ xaxis label "z (nm)"\n@ yaxis label "r (nm)"\n1 2\n3 5.3\n',
        ",barrel z [A],barrel Radius [A]\n0,10,20\n1,30,53\n",
        "x,y,z,radius\n0.1,0.2,1,2\n0.1,0.2,3,5.3\n",
    ],
)
def test_a_profiles_labels_count(text):
    assert read(text, PROFILE) == {"r": [2, 5.3], "z": [1, 3]}


@pytest.mark.parametrize(
    ("text", "columns", "words"),
    [
        ("V (mV),I (pA)\n1,2\n# from here on in nA\n3,4\n", CURVE, "line 3: .* is in nA"),
        ("V (mV),I (pA)\n1,2\n3,4 # nA\n", CURVE, "line 3: .* is in nA"),
        ("V (mV),I (nA)\n100,2\nV,I\n300,4\n", CURVE, "line 3: this header"),
        ("V (mV),I (pA)\nmV,nA\n100,2\n", CURVE, "line 2: the unit under"),
        ("# units: nA\nV (mV),I (pA)\n100,2\n", CURVE, "line 1: .* contradicts"),
        ("r,z\n1,2\n# now z then r\n3,4\n", PROFILE, "line 3 suggests another order"),
        ("# x: z (nm)\n# y: r (nm)\n1,2\n", PROFILE, "another order"),
        ("# radius against z\n1,2\n", PROFILE, "another order"),
        ('@ xaxis label "Time (ps)"\n@ yaxis label "r (nm)"\n1 2\n', PROFILE, "z stands nowhere"),
        ("z (nm),outer radius (nm)\n1,2\n", PROFILE, "r stands nowhere"),
        ("n,V (mV),I (pA)\n1,50,2\n2,90,4\nMean,70,3\n", CURVE, "line 4: 'Mean' seems to sum"),
        ("V (mV),I (pA)\n50,2\n# V (mV),G (nS)\n50,0.04\n", CURVE, "line 3: .* other columns"),
        ("V (mV),Baseline (pA),Event current (pA)\n50,2,1\n", CURVE, r'current = "Baseline'),
        ("Step,Reversal potential (mV),I (pA)\n50,2,1\n", CURVE, "bias stands nowhere"),
        ("V (mV),|I| (pA)\n-50,2\n", CURVE, "current stands nowhere"),
        ("z (nm),diameter (nm),radius of curvature (nm)\n1,2,3\n", PROFILE, r'r = "\.\.\."'),
        ("V (mV);I (pA)\n100;1.815\n50;922\n", CURVE, "line 2: the point in '1.815'"),
        ("V T I sd\n10 22 3 1\n20    6 1\n30 22 9 1\n", CURVE, "line 3 has 3 numbers"),
        ("V (V),I (A)\n0.1,1e-9\n0.2,2e-9\n0.3,9.9E+37\n", CURVE, "line 4: current is out of"),
        ("V (mV),current x 1000 (pA)\n100,2\n", CURVE, "current stands nowhere"),
    ],
)
def test_a_label_that_contradicts_the_reading_is_never_skipped(text, columns, words):
    with pytest.raises(InputError, match=words):
        read(text, columns)


@pytest.mark.parametrize(
    ("text", "columns", "words"),
    [
        ("z (Å),radius\n10,20\n", PROFILE, "z in Å, and no unit for r"),
        ("# pore diameter, in nm\n1,2\n", PROFILE, "speaks of a diameter"),
        ("Holding (mV),Step,I (pA)\n0,1,1\n0,2,2\n0,3,3\n", CURVE, "the same bias"),
    ],
)
def test_a_reading_that_is_unlikely_gets_a_warning(text, columns, words):
    Path("t.csv").write_text(text)
    assert words in read_table(Path("t.csv"), columns, 10).warnings[0]


OTHERS = {
    "": "{k}",
    "Time (s)": "{k}.5",
    "sample": "pore A",
    "std (pA)": "3.1",
    "Current range (A)": "1e-9",
    "date": "2024-05-01",
    "Temperature (°C)": "21",
}


@settings(max_examples=150, phases=[Phase.generate])
@given(
    bias=st.sampled_from(["V", "Voltage", "Potential applied", "Vcmd", "Ewe", "Channel 1"]),
    current=st.sampled_from(["I", "current", "WE(1).Current", "Imon", "Channel 0"]),
    units=st.lists(
        st.tuples(st.sampled_from(["mV", "V"]), st.sampled_from(["pA", "nA", "A"])),
        min_size=1,
        max_size=2,
    ),
    form=st.sampled_from(["{} ({})", "{} [{}]", "{}/{}", "below"]),
    others=st.sets(st.sampled_from(list(OTHERS))),
    title=st.sampled_from(["", "Pore 7", "Temperature{0}25", "# 1 M KCl"]),
    mark=st.sampled_from([",", ";", "\t", "xlsx"]),
    order=st.randoms(),
)
def test_any_mixture_of_layouts_gives_the_clean_curve(
    tmp_path_factory, bias, current, units, form, others, title, mark, order
):
    lines, parts = [title.format("\t")], np.array_split(POINTS_OF_IV, len(units))
    for points, own in zip(parts, units, strict=True):
        columns = [
            (*(name[:-1].split(" (") if "(" in name else (name, "")), OTHERS[name])
            for name in sorted(others)
        ]
        columns += [
            (name, unit, f"{{{unit}}}") for name, unit in zip((bias, current), own, strict=True)
        ]
        order.shuffle(columns)
        names, unit_row, cells = zip(*columns, strict=True)
        if form == "below":
            lines += ["\t".join(names), "\t".join(unit_row)]
        else:
            lines.append("\t".join(form.format(n, u) if u else n for n, u, _ in columns))
        lines += rows("\t".join(cells), points).splitlines()
    path = tmp_path_factory.getbasetemp() / "mixed"
    if mark == "xlsx":
        workbook(path, Sheet1=[line.split("\t") for line in lines])
    else:
        path.write_text("\n".join(lines).replace("\t", mark))
    assert read_table(path, CURVE, 100).columns == CLEAN


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        for row in cells:
            sheet.append(
                [float(x) if re.fullmatch(r"-?[\d.]+(e-\d+)?", str(x)) else x for x in row]
            )
    book.save(path)


def measured(value):
    return np.transpose(load_case({"output.measured_iv": value}).output.measured_iv).tolist()


def test_a_real_doubt_is_asked_about_and_the_answer_is_taken():
    Path("t.csv").write_text("Vcmd (mV),I1 (pA),I2 (nA),Channel A\n100,2,3,4\n")
    with pytest.raises(InputError, match=r'write \{ file = "...", current = "I1 \(pA\)" \}'):
        measured("t.csv")
    for choice, current in (("I1 (pA)", 2), ("i2", 3000), (3, 3000), ("Channel A", 4)):
        assert measured({"file": "t.csv", "current": choice}) == [[100], [current]]
    assert measured({"file": "t.csv", "current": 4, "current_unit": "nA"}) == [[100], [4000]]
    Path("t.csv").write_text("1 2 100\n")
    assert measured({"file": "t.csv", "current": 2, "bias": 3}) == [[100], [2]]
    case = case_file('[sweep]\npositions = { file = "t.csv", z = 2, z_unit = "Å" }')
    assert "z from column 2, in Å" in pnps("check", case, "--no-draw")[0]


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ({"curent": 2}, "unknown key.*current"),
        ({"current": 0}, "number from 1"),
        ({"current": "I3"}, "I3 stands nowhere"),
        ({"current": 9}, "9 stands nowhere"),
        ({"current_unit": "nA"}, "is in pA, but current_unit is nA"),
        ({"bias_unit": "kV"}, "choose from mV, V"),
        ({"sheet": "a"}, "has no sheets"),
    ],
)
def test_a_wrong_choice_is_refused(choice, words):
    Path("t.csv").write_text("V (mV),I (pA)\n100,2\n")
    with pytest.raises(InputError, match=words):
        measured({"file": "t.csv", **choice})


def test_a_workbook_gives_its_one_table_or_asks_for_the_sheet():
    table = [["V (mV)", "I (nA)"], [100, 2]]
    workbook("t.xlsx", Notes=[["Measured in May"]], Data=table)
    assert measured("t.xlsx") == [[100], [2000]]
    workbook("t.xlsx", Day1=table, Day2=[*table, [200, "=B2*2"]])
    with pytest.raises(InputError, match='sheet = "Day1"'):
        measured("t.xlsx")
    with pytest.raises(
        InputError, match="sheet 'Day2': line 3, column current: a value is missing"
    ):
        measured({"file": "t.xlsx", "sheet": "Day2"})
    Path("t.xlsx").write_bytes(Path("t.xlsx").read_bytes()[:-99])
    with pytest.raises(InputError, match="Save it again"):
        measured("t.xlsx")


def stepped(levels=(-100, 0, 100)):
    """(sweeps, current and bias, times): steps from a holding bias, with a capacitive spike."""
    time, random = np.arange(640), np.random.default_rng(0)
    bias = np.where((time >= 110) & (time < 410), np.c_[list(levels)], -20.0)
    spike = 40 * (np.c_[list(levels)] + 20) * np.exp(-(time - 110).clip(0) / 10) * (time >= 110)
    signals = np.stack([bias * (6 - bias / 400) + spike, bias], axis=1)
    return signals + random.normal(0, [[2], [0.1]], signals.shape)


STEPS = [pytest.approx([-100, 0, 100], abs=0.05), pytest.approx([-625, 0, 575], abs=0.7)]


def atf(sweeps):
    names = "\t".join(f'"Trace #{k + 1} (pA)"\t"Trace #{k + 1} (mV)"' for k in range(len(sweeps)))
    lines = [
        "ATF\t1.0",
        "1\t7",
        '"Signals="' + '\t"IN 0"\t"IN 1"' * len(sweeps),
        f'"Time (s)"\t{names}',
    ]
    lines += ["0.1\t" + "\t".join(map(str, row)) for row in np.vstack(sweeps).T]
    Path("t.atf").write_text("\r\n".join(lines))
    return "t.atf"


def abf(sweeps, units, protocol=False):
    """Version 1.8, with samples in steps of 1/8."""
    header = bytearray(6144)
    fields = [("4sfhi", 0, b"ABF ", 1.83, 5, sweeps.size), ("i", 16, len(sweeps)), ("i", 40, 12)]
    fields += [("hf", 120, len(units), 100), ("i", 138, sweeps[0].size), ("ffi", 244, 1, 1, 8)]
    fields += [("16h", 378, *range(16)), ("16h", 410, *range(16)), ("8s", 1346, b"mV      ")]
    fields += [("16f", at, *[1] * 16) for at in (730, 922, 1050)]
    fields += [("8s", 602 + 8 * k, unit.encode().ljust(8)) for k, unit in enumerate(units)]
    if protocol:  # after the usual 1/64 of a sweep, a wait and a step
        fields += [("h", 2296, 1), ("h", 2300, 1), ("2h", 2308, 1, 1), ("2f", 2348, -20, -100)]
        fields += [("2f", 2428, 0, 100), ("2i", 2508, 100, 300)]
    for kind, at, *values in fields:
        struct.pack_into(f"={kind}", header, at, *values)
    samples = np.round(8 * sweeps.clip(-4000, 4000)).astype("<i2").transpose(0, 2, 1)
    Path("t.abf").write_bytes(header + samples.tobytes())
    return "t.abf"


def test_each_sweep_gives_the_point_of_its_settled_step():
    assert measured(atf(stepped())) == STEPS
    assert measured(abf(stepped(), ["pA", "mV"])) == STEPS
    assert measured(abf(stepped()[:, :1], ["pA"], protocol=True)) == STEPS


def test_a_recording_without_a_bias_asks_for_it():
    with pytest.raises(InputError, match=r"none is the bias.*sweeps_mV"):
        measured(abf(stepped()[:, :1, 200:400], ["pA"]))
    assert measured({"file": "t.abf", "sweeps_mV": [-100, 0, 100]}) == STEPS
    whole = abf(stepped()[:, :1], ["pA"])  # with the holding bias before and after the step
    assert measured({"file": whole, "sweeps_mV": [-100, 0, 100]}) == STEPS
    Path("t.abf").write_bytes(Path("t.abf").read_bytes()[:3000])
    with pytest.raises(InputError, match="cannot be read as an ABF file"):
        measured("t.abf")


def test_a_staircase_gives_its_steps_and_a_ramp_a_warning():
    stairs = np.hstack(stepped()[..., 110:410])[None]
    assert measured(abf(stairs, ["pA", "mV"])) == STEPS
    ramp = np.linspace([-600, -100], [600, 100], 2000).T
    with pytest.warns(UserWarning, match="its bias is a ramp"):
        bias, current = measured(atf([ramp, ramp]))
    assert len(bias) == 100 and current == pytest.approx(6 * np.array(bias), abs=1e-5)

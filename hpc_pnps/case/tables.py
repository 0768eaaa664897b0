"""The one reader of users' tables: outlines, position lists and measured curves."""

from __future__ import annotations

import csv
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_pnps.case.text import read_text
from hpc_pnps.errors import InputError

LIMIT_MB = 20

LENGTH = {"nm": 1, "å": 0.1, "a": 0.1, "ang": 0.1, "angstrom": 0.1, "ångström": 0.1, "pm": 1e-3}
LENGTH |= {"μm": 1e3, "um": 1e3, "micron": 1e3, "mm": 1e6, "m": 1e9}
LENGTH |= {
    prefix + meter: factor
    for prefix, factor in (("nano", 1), ("micro", 1e3), ("milli", 1e6), ("", 1e9))
    for meter in ("meter", "metre")
}
VOLTAGE = {"mv": 1.0, "v": 1e3}
CURRENT = {"pa": 1.0, "fa": 1e-3, "na": 1e3, "μa": 1e6, "ua": 1e6, "a": 1e12}


@dataclass(frozen=True)
class Column:
    names: tuple[str, ...]  # the first is the one that the result uses
    units: Mapping[str, float]  # factors to the first unit, which is also the default
    required: bool = True


OUTLINE = (Column(("r", "radius", "rho", "x"), LENGTH), Column(("z", "height", "y"), LENGTH))
POSITIONS = tuple(
    Column(names, LENGTH, False) for names in (("x", "r", "radius", "rho"), ("y",), ("z", "height"))
)
CURVE = (
    Column(("bias", "v", "u", "vm", "voltage", "potential"), VOLTAGE),
    Column(("current", "i", "im", "j"), CURRENT),
)

_NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]?\d+)?"
_VALUE = re.compile(rf"({_NUMBER})\s*([^\W\d]*)")
_HEADING = re.compile(r"([^\W\d_]+)(?:[\s_(\[/,]+(?:in\s+)?([^\s)\]]*)[)\]]?)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_DECLARED_UNITS = re.compile(r"\bunits?\b\s*(?:[:=,;\t]|is\b|are\b)(.*)")
_MENTIONED_UNIT = re.compile(r"(?:\bin |\bunits? (?:of )?|[(\[])([^\W\d_]+)\b")
_LABELS = (
    "index",
    "id",
    "idx",
    "n",
    "no",
    "nr",
    "point",
    "row",
    "name",
    "label",
    "note",
    "comment",
)

Line = tuple[int, str]


@dataclass(frozen=True)
class Table:
    columns: dict[str, np.ndarray]  # those that the file has, in the default units
    lines: list[int]  # of each row


def read_table(path: Path, wanted: Sequence[Column], most_rows: int) -> Table:
    text = unicodedata.normalize("NFKC", read_text(path, LIMIT_MB)).replace("\u2212", "-")
    lines = [
        (number, line.strip(" "))
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;"')
    ]
    try:
        return _Reader(wanted, lines).read(most_rows)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


class _Reader:
    def __init__(self, wanted: Sequence[Column], lines: list[Line]) -> None:
        self._wanted, self._lines = wanted, lines
        self._rows = [(n, _uncommented(line)) for n, line in lines if not _is_comment(line)]
        self._example = ",".join(f"{c.names[0]}_{next(iter(c.units))}" for c in wanted)
        self._example = self._example.replace("mv", "mV").replace("pa", "pA")
        self._delimiter = " "
        self._marks: dict[str, Line] = {}  # a value with each kind of decimal mark

    def read(self, most_rows: int) -> Table:
        if len(self._rows) > most_rows + 100:
            raise InputError(f"{len(self._rows)} rows; the limit is {most_rows}. Use fewer.")
        self._delimiter = _delimiter([line for _, line in self._rows])
        first = next((n for n, line in self._rows if self._is_data(line)), None)
        if first is None:
            raise InputError(f"no row of numbers. Expected columns like {self._example}.")
        data = [(n, self._split(line)) for n, line in self._rows if n >= first]
        width = max(len(fields) for _, fields in data)
        used = [i for i in range(width) if any(fields[i : i + 1] > [""] for _, fields in data)]
        layout, width = self._layout([line for line in self._lines if line[0] < first], used)

        values = np.empty((len(data), len(layout)))
        for row, (number, fields) in enumerate(data):
            if len(fields) > width:
                raise InputError(
                    f"line {number} has {len(fields)} values where {width} are expected. With "
                    "decimal commas, separate the columns by semicolons."
                )
            for slot, (column, index, factor) in enumerate(layout):
                field = fields[index] if index < len(fields) else ""
                values[row, slot] = self._value(field, number, column, factor)
        self._check_decimal_marks([field for _, fields in data for field in fields])
        columns = {column.names[0]: values[:, i] for i, (column, _, _) in enumerate(layout)}
        return Table(columns, [number for number, _ in data])

    def _split(self, line: str) -> list[str]:
        if self._delimiter == " ":
            # A unit belongs to the word or number before it.
            line = re.sub(r"\s+(?=[(\[/]|(?:nm|Å|μm|um|mV|pA|nA)\b)|(?<=/)\s+", "", line)
            line = re.sub(r"(?<=[^\W\d_])(?<![\d.])(?=(?:nm|Å|μm|um|mV|pA|nA)\b)", "_", line)
            return [field.strip("\"'") for field in line.split()]
        try:
            fields = next(csv.reader([line], delimiter=self._delimiter, skipinitialspace=True), [])
        except csv.Error:
            fields = [line]
        fields = [field.strip().strip("'") for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        return fields

    def _is_data(self, line: str) -> bool:
        """Also a row with a slip in it, which must not pass for a title."""
        fields = [field for field in self._split(line) if field]
        numbers = [bool(_VALUE.fullmatch(field)) for field in fields]
        if self._delimiter == " ":
            return (
                bool(fields)
                and (all(numbers) or 2 * sum(numbers) >= len(fields) > 1)
                and (numbers[0] or any(c.isdigit() for c in fields[0]))
            )
        return bool(fields) and 2 * sum(numbers) >= len(fields)

    def _layout(
        self, above: list[Line], used: list[int]
    ) -> tuple[list[tuple[Column, int, float]], int]:
        """Each column with its place and unit, and how many values a row may have."""
        stated = self._stated_units(above)
        for at in reversed(range(len(above))):
            number, line = above[at]
            fields = self._split(line.lstrip("#% "))
            if self._holds_only_units(line) or (_is_comment(line) and len(fields) != used[-1] + 1):
                continue
            headings = [_heading(field) for field in fields]
            known = [self._column_named(name) for name, _ in headings]
            loose = _is_comment(line) or self._delimiter == " " or len(fields) < used[-1] + 1
            if not any(known) or (loose and not all(known) and len(fields) != used[-1] + 1):
                continue
            if _is_comment(line) and not all(known):
                continue
            units = self._unit_row(above[at + 1 :], len(fields))
            layout = [
                (column, index, self._factor(column, unit or units[index], stated, number))
                for index, (column, (_, unit)) in enumerate(zip(known, headings, strict=True))
                if column is not None
            ]
            self._check_header([column for column, _, _ in layout], fields, number)
            return layout, len(fields)
        return self._layout_without_header(above, used, stated), used[-1] + 1

    def _layout_without_header(
        self, above: list[Line], used: list[int], stated: list[str]
    ) -> list[tuple[Column, int, float]]:
        columns = list(self._wanted)
        if len(used) == 1 and not any(column.required for column in columns):
            columns = columns[-1:]
        last = [(n, line) for n, line in above if not _is_comment(line)][-1:]
        for number, line in last:
            fields = [field for field in self._split(line) if field]
            names = [field for field in fields if not self._is_unit(field.casefold())]
            if len(used) in (len(fields), len(names)):
                raise InputError(
                    f"line {number}: the columns {line!r} are not known. Name them "
                    f"{self._example}, or start the line with # if it is a title."
                )
        if len(used) != len(columns):
            raise InputError(
                f"line {self._rows[-1][0]}: {len(used)} columns and no header, so it is not clear "
                f"which is which. Add a first line like {self._example}."
            )
        return [
            (column, index, self._factor(column, "", stated, 1))
            for column, index in zip(columns, used, strict=True)
        ]

    def _check_header(self, found: list[Column], fields: list[str], number: int) -> None:
        for column in self._wanted:
            if found.count(column) > 1 or (column.required and column not in found):
                problem = "twice" if column in found else "nowhere"
                raise InputError(
                    f"line {number}: the column {column.names[0]} stands {problem} in "
                    f"{', '.join(fields)}. Name the columns {self._example}."
                )
        unknown = [f for f in fields if f and self._column_named(_heading(f)[0]) is None]
        # With a coordinate missing, a strange column may well be that one.
        near = [f for f in unknown if _heading(f)[0] not in _LABELS]
        if near and len(found) < len(self._wanted):
            raise InputError(
                f"line {number}: the column {near[0]} is not known. Name them {self._example}."
            )

    def _column_named(self, name: str) -> Column | None:
        return next((column for column in self._wanted if name in column.names), None)

    def _unit_row(self, below: list[Line], width: int) -> list[str]:
        """Units on a line of their own under the names, as Origin writes them."""
        rows = [(n, line) for n, line in below if not _is_comment(line) and re.search(r"\w", line)]
        units: list[str] = []
        for number, line in rows:
            fields = line.split() if self._delimiter == " " else self._split(line)
            words = [field.strip("()[] ").casefold() for field in fields]
            if units or not any(map(self._is_unit, words)):
                raise InputError(
                    f"line {number}: {line[:40]!r} holds neither numbers nor units. Correct it, or "
                    "start the line with # to leave it out."
                )
            units = words
        return units + [""] * width

    def _stated_units(self, above: list[Line]) -> list[str]:
        """Units in a title or comment, such as COMSOL's `% Length unit: µm`."""
        stated = []
        for number, line in above:
            text = line.casefold()
            words = [w for w in _MENTIONED_UNIT.findall(text) if w != "a" and self._is_unit(w)]
            if declared := _DECLARED_UNITS.search(text):
                words = [w for w in re.findall(r"[^\W\d_]+", declared[1]) if self._is_unit(w)]
                if not words:
                    raise InputError(
                        f"line {number}: no known unit in {line[:40]!r}. Name the columns like "
                        f"{self._example}, and remove that line."
                    )
            elif _is_comment(line) and self._holds_only_units(line):
                words = re.findall(r"[^\W\d_]+", text)
            stated += words
        return stated

    def _is_unit(self, word: str) -> bool:
        return any(_unit_factor(column, word) for column in self._wanted)

    def _holds_only_units(self, line: str) -> bool:
        words = re.findall(r"\w+", line.casefold())
        return bool(words) and all(map(self._is_unit, words))

    def _factor(self, column: Column, unit: str, stated: list[str], number: int) -> float:
        factors = {_unit_factor(column, word) for word in ([unit] if unit else stated)} - {0.0}
        if len(factors) > 1:
            raise InputError(f"line {number}: several units are named. Use {self._example}.")
        if unit and not factors:
            raise InputError(
                f"line {number}: {unit!r} is not a unit of {column.names[0]} that is known. "
                f"Name the columns like {self._example}, or with Å, µm, m, V, nA or A."
            )
        return factors.pop() if factors else 1.0

    def _value(self, field: str, number: int, column: Column, factor: float) -> float:
        match = _VALUE.fullmatch(field)
        digits = match[1].replace(",", ".").lower().replace("d", "e") if match else "nan"
        if match is None or not math.isfinite(float(digits)):
            what = f"{field[:40]!r} is not a number" if field else "a value is missing"
            raise InputError(
                f"line {number}, column {column.names[0]}: {what}. Correct it, or start the line "
                "with # to leave it out."
            )
        for mark in ".,":
            if mark in field:
                self._marks.setdefault(mark, (number, field))
        if match[2]:
            factor = self._factor(column, match[2].casefold(), [], number)
        return float(f"{float(digits) * factor:.12g}")

    def _check_decimal_marks(self, fields: list[str]) -> None:
        if "," not in self._marks:
            return
        number, value = self._marks[","]
        grouped = all(_THOUSANDS.fullmatch(field) for field in fields if "," in field)
        if "." in self._marks or (grouped and self._delimiter != ";"):
            raise InputError(
                f"line {number}: the comma in {value!r} could mark decimals or thousands. "
                "Write every number with a decimal point and no other mark."
            )


def _unit_factor(column: Column, word: str) -> float:
    """0 if the word is no unit of this column."""
    return column.units.get(word) or column.units.get(word.removesuffix("s") * (len(word) > 4), 0.0)


def _is_comment(line: str) -> bool:
    if re.match(r"#[A-Z/0]+[!?]|#N/A", line):  # a spreadsheet's error is a bad value
        return False
    return line.lstrip('\t"').startswith(("#", "%")) or line.casefold().startswith("sep=")


def _uncommented(line: str) -> str:
    return re.split(r"\s[#%]", line, maxsplit=1)[0]


def _heading(field: str) -> tuple[str, str]:
    """The name and the unit in a column's heading."""
    match = _HEADING.fullmatch(field.casefold())
    return (match[1], (match[2] or "").strip("_([")) if match else ("", "")


def _delimiter(lines: list[str]) -> str:
    """Judged on the later half of the file, which holds no title."""
    sample = lines[len(lines) // 2 :][:200]
    for mark in (";", "\t"):
        if any(mark in line.strip() for line in sample):
            loose = mark == "\t" and any(
                re.search(r"\d +[+-]?\d|\t\t|,\t", line) for line in sample
            )
            if not loose:
                return mark
    spaced = re.compile(rf"{_NUMBER}(?<!,)(\s+{_NUMBER}(?<!,))+")
    if all("," not in line or spaced.fullmatch(line.strip()) for line in sample):
        return " "
    return ","

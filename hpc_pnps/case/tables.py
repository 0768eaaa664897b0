"""The one reader of users' tables: outlines, profiles, positions and measured curves."""

from __future__ import annotations

import csv
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpc_pnps.case import titles
from hpc_pnps.case.columns import LABELS, Column, columns_under, heading_of
from hpc_pnps.case.exports import as_plain_table
from hpc_pnps.case.text import read_text
from hpc_pnps.case.titles import Line
from hpc_pnps.errors import InputError

LIMIT_MB = 20
_MOST_OTHER_LINES = 10_000  # comments and titles, beyond one for each row
_LONGEST_LINE = 5000

_NUMBER = r"[+-]?(?:\d++[.,]?\d*+|[.,]\d++)(?:[eEdD][+-]?\d++)?"
_VALUE = re.compile(rf"({_NUMBER})\s*([^\W\d]*)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_DECLARED_UNITS = re.compile(r"\bunits?\b\s*(?:[:=,;\t]|is\b|are\b)(.*)")
_MENTIONED_UNIT = re.compile(r"(?:\bin |\bunits? (?:of )?|[(\[])([^\W\d_]+)\b")


@dataclass(frozen=True)
class DataFile:
    columns: dict[str, np.ndarray]  # those that the file has, in the default units
    lines: list[int]  # of each row
    taken: str  # which columns those are, and their units
    warnings: list[str]


@dataclass(frozen=True)
class _Place:
    column: Column
    index: int
    unit: str  # empty if the file names none
    heading: str = ""


def read_table(path: Path, wanted: Sequence[Column], most_rows: int) -> DataFile:
    text = unicodedata.normalize("NFKC", read_text(path, LIMIT_MB)).replace("\u2212", "-")
    try:
        table = _Reader(wanted, list(_lines(as_plain_table(text), most_rows))).read(most_rows)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    warnings = [f"{path}: {warning}" for warning in table.warnings]
    return DataFile(table.columns, table.lines, f"{path}: {table.taken}", warnings)


def _lines(text: str, most_rows: int) -> Iterator[Line]:
    """Those that hold anything. It stops as soon as there are too many."""
    number, end, rows = 1, 0, 0
    for count, match in enumerate(re.finditer(r'[^ \t,;"\n].*', text)):
        start = text.rfind("\n", end, match.start()) + 1
        number, end = number + text.count("\n", end, start), match.end()
        if end - start > _LONGEST_LINE:
            raise InputError(
                f"line {number} has {end - start:,} characters; the limit is {_LONGEST_LINE:,}. "
                "Write one row a line."
            )
        line = text[start:end].strip(" ")
        rows += not _is_comment(line)
        if rows > most_rows + 100 or count > rows + most_rows + _MOST_OTHER_LINES:
            raise _too_many(most_rows)
        yield number, line


def _too_many(most_rows: int) -> InputError:
    return InputError(f"too many rows; the limit is {most_rows:,}. Use fewer.")


class _Reader:
    def __init__(self, wanted: Sequence[Column], lines: list[Line]) -> None:
        self._wanted, self._lines = wanted, lines
        self._rows = [(n, _uncommented(line)) for n, line in lines if not _is_comment(line)]
        self._example = ",".join(column.heading for column in wanted)
        self._delimiter = " "
        self._marks: dict[str, Line] = {}  # a value with each kind of decimal mark
        self._in_cells: dict[str, str] = {}  # by column: a unit that stands beside its numbers
        self._doubts: list[str] = []

    def read(self, most_rows: int) -> DataFile:
        self._delimiter = _delimiter([line for _, line in self._rows])
        first = next((n for n, line in self._rows if self._is_data(line)), None)
        if first is None:
            raise InputError(f"no row of numbers. Expected columns like {self._example}.")
        if sum(number >= first for number, _ in self._rows) > most_rows:
            raise _too_many(most_rows)
        data = [(n, self._split(line)) for n, line in self._rows if n >= first]
        used = sorted({i for _, fields in data for i, field in enumerate(fields) if field})
        above = [line for line in self._lines if line[0] < first]
        places, width = self._layout(above, used)

        values = np.empty((len(data), len(places)))
        for row, (number, fields) in enumerate(data):
            if len(fields) > width:
                raise InputError(
                    f"line {number} has {len(fields)} values where {width} are expected. With "
                    "decimal commas, separate the columns by semicolons."
                )
            for slot, place in enumerate(places):
                field = fields[place.index] if place.index < len(fields) else ""
                values[row, slot] = self._value(field, number, place)
        self._check_decimal_marks([field for _, fields in data for field in fields])
        columns = {place.column.names[0]: values[:, i] for i, place in enumerate(places)}
        for place in places:
            if not self._unit_of(place):
                titles.refuse_other_units(above, place.column, self._example)
        self._check_sizes(places, values)
        taken = f"{len(data):,} rows; {'; '.join(map(self._described, places))}"
        return DataFile(columns, [n for n, _ in data], taken, self._doubts)

    def _unit_of(self, place: _Place) -> str:
        return self._in_cells.get(place.column.names[0], place.unit)

    def _described(self, place: _Place) -> str:
        source = f"column {place.index + 1}" + f" ({place.heading!r})" * bool(place.heading)
        unit = self._unit_of(place) or f"{next(iter(place.column.quantity.units))} (assumed)"
        return f"{place.column.names[0]} from {source}, in {unit}"

    def _check_sizes(self, places: list[_Place], values: np.ndarray) -> None:
        """Refuse numbers that cannot be meant, and doubt those that hardly can."""
        for place in places:
            quantity, name = place.column.quantity, place.column.names[0]
            size = np.abs(values[:, [p.column.quantity is quantity for p in places]]).max()
            refused, doubted = (0, 0) if self._unit_of(place) else quantity.likely_from
            default, *others = quantity.units
            text = (
                f"the largest {name} is {size:.3g} {default}, read as {self._described(place)}. "
                f"Name the units in the first line, like {self._example}, or with "
                f"{', '.join(others)}."
            )
            if size and not max(refused, quantity.possible[0]) <= size <= quantity.possible[1]:
                raise InputError(text)
            self._doubts += [text] * bool(0 < size <= doubted)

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

    def _layout(self, above: list[Line], used: list[int]) -> tuple[list[_Place], int]:
        """The columns' places, and how many values a row may have."""
        stated, width = self._stated_units(above), used[-1] + 1
        for at in reversed(range(len(above))):
            number, line = above[at]
            fields = self._headings(line, width)
            if _DECLARED_UNITS.search(line.casefold()):
                continue
            if self._holds_only_units(line) or (_is_comment(line) and len(fields) != width):
                continue
            headings = [heading_of(field) for field in fields]
            known = columns_under(fields, self._wanted)
            loose = self._delimiter == " " or len(fields) < width
            if loose and not all(known) and len(fields) != width:
                continue
            prose = not re.search(r"[,;\t(\[/_]", line)
            if not any(known) or (_is_comment(line) and prose and not all(known)):
                if _is_comment(line) and all(self._is_unit(unit) for _, unit in headings):
                    raise self._unknown_columns(number, line)
                continue
            self._check_header(known, fields, number)
            units = self._unit_row(above[at + 1 :], len(fields))
            return [
                _Place(column, i, self._unit(column, unit or units[i], stated, number), fields[i])
                for i, (column, (_, unit)) in enumerate(zip(known, headings, strict=True))
                if column is not None
            ], len(fields)
        return self._layout_without_header(above, used, stated), width

    def _headings(self, line: str, width: int) -> list[str]:
        """A comment may part them otherwise than the rows do, and names may hold spaces."""
        text = line.lstrip("#% ")
        fields = self._split(text)
        ragged = len(fields) != width or any(field.endswith((",", ";")) for field in fields)
        if ragged and (_is_comment(line) or self._delimiter == " "):
            for mark in ("[,;]", r"\t+| {2,}", r'(?<=[)\]"]) +', r"\s+(?![\s(\[])"):
                if len(parts := re.split(mark, text.strip())) == width:
                    return [part.strip(' \t"') for part in parts]
        return fields

    def _unknown_columns(self, number: int, line: str) -> InputError:
        return InputError(
            f"line {number}: the columns {line[:80]!r} are not known. Name them {self._example}"
            + ("." if _is_comment(line) else ", or start the line with # if it is a title.")
        )

    def _layout_without_header(
        self, above: list[Line], used: list[int], stated: list[str]
    ) -> list[_Place]:
        columns = list(self._wanted)
        if len(used) == 1 and not any(column.required for column in columns):
            columns = columns[-1:]
        last = [(n, line) for n, line in above if not _is_comment(line)][-1:]
        for number, line in last:
            fields = [field for field in self._split(line) if field]
            names = [field for field in fields if not self._is_unit(field.casefold())]
            if len(used) in (len(fields), len(names)):
                raise self._unknown_columns(number, line)
        if len(used) != len(columns):
            raise InputError(
                f"line {self._rows[-1][0]}: {len(used)} columns and no header, so it is not clear "
                f"which is which. Add a first line like {self._example}."
            )
        titles.refuse_other_order(above, columns, self._example)
        for number, line in above[-1:]:
            words = re.fullmatch(r"[#% ]+\w+(?:\s*[,;\t]\s*\w+)+\s*", line)
            if words and len(re.findall(r"\w+", line)) == len(used) and not stated:
                self._doubts.append(
                    f"line {number}: {line[:40]!r} names no column that is known, so they are "
                    f"taken as {self._example}. Name them so, if that is right."
                )
        return [
            _Place(column, index, self._unit(column, "", stated, 1))
            for column, index in zip(columns, used, strict=True)
        ]

    def _check_header(self, found: list[Column | None], fields: list[str], number: int) -> None:
        for column in self._wanted:
            if found.count(column) > 1 or (column.required and column not in found):
                problem = "twice" if column in found else "nowhere"
                raise InputError(
                    f"line {number}: the column {column.names[0]} stands {problem} in "
                    f"{', '.join(fields):.200}. Name the columns {self._example}."
                )
        unknown = [field for field, column in zip(fields, found, strict=True) if not column]
        # With a coordinate missing, a strange column may well be that one.
        near = [field for field in unknown if field and heading_of(field)[0] not in LABELS]
        if near and len(fields) - len(unknown) < len(self._wanted):
            raise InputError(
                f"line {number}: the column {near[0]} is not known. Name them {self._example}."
            )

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
        return any(column.quantity.unit(word) for column in self._wanted)

    def _holds_only_units(self, line: str) -> bool:
        words = re.findall(r"\w+", line.casefold())
        return bool(words) and all(map(self._is_unit, words))

    def _unit(self, column: Column, word: str, stated: list[str], number: int) -> str:
        units = {column.quantity.unit(each) for each in ([word] if word else stated)} - {""}
        if len(units) > 1:
            raise InputError(f"line {number}: several units are named. Use {self._example}.")
        if word and not units:
            raise InputError(
                f"line {number}: {word!r} is not a unit of {column.names[0]} that is known. Name "
                f"the columns like {self._example}, or with {', '.join(column.quantity.units)}."
            )
        return units.pop() if units else ""

    def _value(self, field: str, number: int, place: _Place) -> float:
        column, unit = place.column, place.unit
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
            unit = self._unit(column, match[2].casefold(), [], number)
            self._in_cells[column.names[0]] = "the units beside its numbers"
        return float(f"{float(digits) * column.quantity.units.get(unit, 1):.12g}")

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


def _is_comment(line: str) -> bool:
    if line[0] == "#" and re.match(r"#[A-Z/0]+[!?]|#N/A", line):  # a spreadsheet's error
        return False
    return line.lstrip('\t"').startswith(("#", "%")) or line.casefold().startswith("sep=")


def _uncommented(line: str) -> str:
    return re.split(r"\s[#%]", line, maxsplit=1)[0]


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

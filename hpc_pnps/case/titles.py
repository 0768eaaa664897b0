"""What the titles and comments above a table let slip about its columns."""

from __future__ import annotations

import re
from collections.abc import Sequence

from hpc_pnps.case.columns import Column
from hpc_pnps.errors import InputError

Line = tuple[int, str]

_WORD = re.compile(r"(\d\s*)?([^\W\d_]+)")
_LONE_A = re.compile(r"[(\[]A[)\]]|\bin A\b")  # amperes, ångströms, or part of a title
_AGAINST = re.compile(r"\b(vs|versus|against|function)\b", re.IGNORECASE)


def refuse_other_units(above: Sequence[Line], column: Column, example: str) -> None:
    """For a column that is about to be read in the default unit."""
    default = next(iter(column.quantity.units))
    for number, line in above:
        units = [_unit(column, word) for amount, word in _WORD.findall(line) if not amount]
        units.append(column.quantity.unit("a") * bool(_LONE_A.search(line)))
        for unit in set(units) - {"", default}:
            raise InputError(
                f"line {number}: {line[:60]!r} may mean that {column.names[0]} is in {unit}. Give "
                f"each column its unit, like {example}."
            )


def refuse_other_order(above: Sequence[Line], columns: Sequence[Column], example: str) -> None:
    """For columns that are about to be taken in their usual order."""
    mentions: dict[int, int] = {}  # the line of each column's first
    for number, line in above:
        words = [word for amount, word in _WORD.findall(line) if not amount]
        for word in words * (not _AGAINST.search(line)):
            for index, column in enumerate(columns):
                alone = [other.quantity for other in columns].count(column.quantity) == 1
                named = len(word) > 1 and word.casefold() in column.names
                like = (
                    len(words) == len(columns)
                    and word[0] in "IV"
                    and word[0].lower() in column.names
                )
                if named or like or (alone and _unit(column, word)):
                    mentions.setdefault(index, number)
    if list(mentions) != sorted(mentions):
        raise InputError(
            f"line {min(mentions.values())} suggests another order of the columns than {example}. "
            "Name them in a first line of their own."
        )


def _unit(column: Column, word: str) -> str:
    """By its symbol or its full name. Other spellings of short ones are too often other words."""
    sure = (
        len(word) > 4
        or word in ("um", "uA", "Å")
        or (len(word) > 1 and word in column.quantity.units)
    )
    return column.quantity.unit(word.casefold()) * sure

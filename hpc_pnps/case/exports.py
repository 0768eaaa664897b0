"""Files that other programs write, cut down to a plain table. Lines keep their numbers."""

from __future__ import annotations

import json
import re

from hpc_pnps.errors import InputError

_HOLE_HEADER = re.compile(r"cenxyz\.cvec +radius.*")
_HOLE_TABLE = re.compile(r"(?:\n *-?\d+\.\d+ +-?\d+\.\d+ .*)++")


def as_plain_table(text: str) -> str:
    """Any other text comes back as it is."""
    if axon := re.match(r"ATF[ \t,;]+[\d.,]+[ \t,;]*\n *(\d{1,4})[ \t,;]+\d", text):
        return _without_first_lines(text, 2 + int(axon[1]))
    if eclab := re.match(r"[EB][CT]-Lab ASCII FILE\s*Nb header lines *: *(\d{1,4})", text):
        return _without_first_lines(text, int(eclab[1]) - 1)
    if header := _HOLE_HEADER.search(text):
        return _of_hole(text, header)
    if re.match(r"\s*\{", text):
        return _of_chap(text)
    return text


def _without_first_lines(text: str, count: int) -> str:
    return "\n" * count + text.split("\n", count)[-1]


def _of_hole(text: str, header: re.Match[str]) -> str:
    if _HOLE_HEADER.search(text, header.end()):
        raise InputError("it holds several of HOLE's profiles. Keep one.")
    table = _HOLE_TABLE.match(text, header.end())
    if "(sampled)" in text[(end := table.end() if table else header.end()) :]:
        number = text.count("\n", 0, end) + 2
        raise InputError(f"line {number} breaks HOLE's table. Correct it or remove it.")
    rows = re.findall(r"\n *(\S+) +(\S+).*", table[0] if table else "")
    lines = ["z (Å),r (Å)", *map(",".join, rows)]
    return "\n" * text.count("\n", 0, header.start()) + "\n".join(lines)


def _of_chap(text: str) -> str:
    try:
        profile = json.loads(text)["pathwayProfile"]
        pairs = zip(profile["s"], profile["radiusMean"], strict=True)
        return "z (nm),r (nm)\n" + "".join(f"{float(z)},{float(r)}\n" for z, r in pairs)
    except (ValueError, KeyError, TypeError, RecursionError, OverflowError):
        raise InputError(
            "this is not CHAP's output.json, with s and radiusMean in its pathwayProfile. Save "
            "the numbers as CSV."
        ) from None

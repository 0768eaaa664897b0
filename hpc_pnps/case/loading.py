"""Read a case file, with the files that it names and the overrides from the command line."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from hpc_pnps.case import tables as user_tables
from hpc_pnps.case.checks import check
from hpc_pnps.case.keys import POSITION_AXES, explain, with_values
from hpc_pnps.case.schema import HOLES, LENGTH_KEYS, Case, Map, Table, Transport
from hpc_pnps.case.shapes import MOST_OUTLINE_POINTS, outline_polygon
from hpc_pnps.case.sweep import Axis, dotted, read_axes
from hpc_pnps.case.text import read_text
from hpc_pnps.errors import InputError

LIMIT_MB = 5
MOST_CURVE_POINTS = 100_000


@dataclass(frozen=True)
class Study:
    """A case file: one case, and what to vary in it."""

    source: str  # names it in messages
    tables: dict[str, Any]  # as given, with the contents of files in place of their names
    case: Case
    axes: tuple[Axis, ...]
    map: Map | None
    transport: Transport

    def variant(self, values: Mapping[str, Any]) -> Case:
        """The case with some dotted keys changed, checked."""
        lengths = [value for key, value in values.items() if key in LENGTH_KEYS]
        if self.case.pore.shape in HOLES and lengths:
            values = {**dict.fromkeys(LENGTH_KEYS, lengths[0]), **values}
        case = validated(Case, with_values(self.tables, values))
        check(case)
        return case


def load_study(path: Path, overrides: Mapping[str, Any] | None = None) -> Study:
    text = read_text(path, LIMIT_MB).replace("\u00a0", " ")  # as pasted from a web page
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Write key = value, with plain quotes around "
            "words and a decimal point in numbers."
        ) from None
    return make_study(tables, overrides or {}, str(path), path.parent)


def make_study(
    tables: Mapping[str, Any], overrides: Mapping[str, Any], source: str, folder: Path
) -> Study:
    with naming(source):
        tables, sweep = _apply(tables, overrides)
        axes = read_axes(sweep, folder)
        region = validated(Map, tables.pop("map"), "map") if "map" in tables else None
        transport = validated(Transport, tables.pop("transport", {}), "transport")
        swept = [key for axis in axes for key in axis.keys]
        if region and swept:
            raise InputError("map: a map chooses its own positions. Remove [sweep] or [map].")
        if region or any(key in POSITION_AXES or key.startswith("molecule.") for key in swept):
            tables.setdefault("molecule", {})
        if region and region.r_nm > 0 and isinstance(tables["molecule"], Mapping):
            tables["molecule"] = {"mobility": True, **tables["molecule"]}
        tables = _with_files(tables, folder)
        return Study(source, tables, validated(Case, tables), axes, region, transport)


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """KEY=VALUE, where the value is TOML or else a bare word."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals and text):
            raise InputError(f"--set {assignment}: write KEY=VALUE, like drive.bias_mV=-50.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            if text[0] in "[{\"'":
                raise InputError(f"--set {assignment}: the value is not valid TOML.") from None
            value = text
        overrides[re.sub("[\"']", "", key)] = value
    return overrides


def validated[T: Table](table: type[T], values: Any, prefix: str = "") -> T:
    try:
        return table.model_validate(values)
    except ValidationError as error:
        problems = explain(error, prefix)[:10]
        raise InputError("\n".join(f"{key}: {text}" for key, text in problems)) from None


@contextmanager
def naming(source: str) -> Iterator[None]:
    """Put the file's name before each line of an input error."""
    try:
        yield
    except InputError as error:
        lines = (f"{source}: {line}" for line in str(error).splitlines())
        raise InputError("\n".join(lines)) from None


def _apply(
    given: Mapping[str, Any], overrides: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The tables and the sweep, overridden."""
    tables = dict(given)
    sweep = overrides.get("sweep", tables.pop("sweep", {}))
    if not isinstance(sweep, Mapping):
        raise InputError("sweep: must be a table. Write [sweep], then z_nm = [...] below it.")
    sweep, others = dotted(sweep), {}
    for key, value in overrides.items():
        if key.startswith("sweep."):
            axis, _, part = key.removeprefix("sweep.").rpartition(".")
            if isinstance(sweep.get(axis), Mapping):
                sweep[axis] = {**sweep[axis], part: value}
            else:
                sweep[key.removeprefix("sweep.")] = value
        elif key != "sweep":
            others[key] = value
    for key in others:
        moves = key == "molecule.position_nm" and {*POSITION_AXES} <= set(sweep)
        if key in sweep or moves or (key == "molecule.position_nm" and "positions" in sweep):
            raise InputError(
                f"{key} is set on the command line, but the sweep overrides it. Set the axis "
                "with --set sweep.KEY=[...], or drop the sweep with --set 'sweep={}'."
            )
    return with_values(tables, others), sweep


def _with_files(tables: dict[str, Any], folder: Path) -> dict[str, Any]:
    def named(table: str, key: str) -> Path | None:
        value = tables[table].get(key) if isinstance(tables.get(table), Mapping) else None
        return folder / value if isinstance(value, str) else None

    contents: dict[str, Any] = {}
    if path := named("pore", "outline"):
        table = user_tables.read_table(path, user_tables.OUTLINE, MOST_OUTLINE_POINTS)
        points = list(zip(table.columns["r"].tolist(), table.columns["z"].tolist(), strict=True))
        with naming(str(path)):
            contents["pore.outline"] = outline_polygon(points, table.lines).exterior.coords[:-1]
    if path := named("output", "measured_iv"):
        curve = user_tables.read_table(path, user_tables.CURVE, MOST_CURVE_POINTS).columns
        pairs = zip(curve["bias"].tolist(), curve["current"].tolist(), strict=True)
        contents["output.measured_iv"] = list(pairs)
    if path := named("mesh", "file"):
        contents["mesh.file"] = str(path.absolute())
    return with_values(tables, contents)

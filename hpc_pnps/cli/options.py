"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

CaseFile = Annotated[Path, typer.Argument(metavar="CASE", help="A TOML case file.")]
RunDirectory = Annotated[Path, typer.Argument(metavar="DIR", help="A directory that `run` wrote.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key of the case. Repeatable."),
]
WallTime = Annotated[
    str | None,
    typer.Option(metavar="TIME", help="Stop cleanly by then: 90s, 15m, 3.5h or 03:55:00."),
]

"""Import the libraries that only some files need."""

from __future__ import annotations

import importlib
from typing import Any

from hpc_pnps.errors import SetupError

_NEEDED_BY = {"openpyxl": ("An .xlsx file", "tables"), "pyabf": ("An .abf file", "tables")}


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        what, extra = _NEEDED_BY.get(package, ("A structure", "structures"))
        raise SetupError(
            f"{what} needs {package}, which does not load: {error}. In a clone, run pip install "
            f'".[{extra}]".'
        ) from None

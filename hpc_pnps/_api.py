"""The public functions. Import them from `hpc_pnps`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_pnps.case.loading import load_study, make_study
from hpc_pnps.case.schema import Case as Case
from hpc_pnps.case.tasks import case_of_row, rows_of
from hpc_pnps.errors import SolveError
from hpc_pnps.workflow.stack import import_solver

if TYPE_CHECKING:
    from dolfinx.fem import Function
    from mpi4py import MPI

    from hpc_pnps.transport.force_map import ForceMap


def load_case(
    source: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Case:
    """A checked case from a file, or from nested dictionaries shaped like one.

    `overrides` maps dotted keys to values, as `--set` does. A sweep or a map is left aside.
    Raises `InputError`.
    """
    if source is None or isinstance(source, Mapping):
        study = make_study(source or {}, {}, "case", Path())
    else:
        study = load_study(Path(source))
    folder, files = Path(study.source).parent, study.files
    study = make_study(study.tables, overrides or {}, study.source, folder)
    rows_of(study)
    for file in (*files, *study.files):  # `solve` gives the other warnings, but sees no files
        for warning in file.warnings:
            warnings.warn(warning, stacklevel=2)
    return study.case


def solve(case: Case, comm: MPI.Comm | None = None) -> dict[str, Any]:
    """One row of results, by column name. Collective over `comm`, by default this process alone.

    Raises `InputError` for an impossible case, and `SolveError` if the accuracy is not reached.
    Whatever the row's `message` holds is also given as a warning.
    """
    study = make_study(case.model_dump(exclude_unset=True), {}, "case", Path())
    rows = rows_of(study)
    import_solver()
    from mpi4py import MPI

    from hpc_pnps.simulation.task import Simulator
    from hpc_pnps.store.records import stamped
    from hpc_pnps.store.results import table_of

    record = Simulator(comm or MPI.COMM_SELF).solve(case_of_row(study, rows, 0)).record
    ions = [ion.name for ion in case.electrolyte._solution().ions]
    table = table_of(rows, ions, {rows.keys[0]: stamped(record)})
    row = {name: column.tolist()[0] for name, column in table.items()}
    if row["status"] != "ok":
        raise SolveError(row["message"])
    if row["message"]:
        warnings.warn(row["message"], stacklevel=2)
    return row


def read_results(run: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """The columns of a run directory, finished or not, or of a `results.h5`. Needs no MPI."""
    from hpc_pnps.store.corrections import OUTDATED_BLOCKADE, has_outdated_blockades
    from hpc_pnps.store.results import read_table

    table = read_table(Path(run))
    if has_outdated_blockades(table):
        warnings.warn(f"{run}: {OUTDATED_BLOCKADE}", stacklevel=2)
    return table


def read_fields(
    run: str | os.PathLike[str], row: int = 0, comm: MPI.Comm | None = None
) -> dict[str, Function]:
    """The saved fields of a row, as DOLFINx functions. Collective over `comm`."""
    import_solver()
    from mpi4py import MPI

    from hpc_pnps.workflow.saved_fields import reopen

    return reopen(comm or MPI.COMM_SELF, Path(run), row)


def load_map(run: str | os.PathLike[str]) -> ForceMap:
    """The force, current and mobility of a `[map]` run, as a function of (x, y, z) in nm."""
    from hpc_pnps.workflow.mapping import map_of_run

    return map_of_run(Path(run))

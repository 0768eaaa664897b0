"""From a finished run to flux, passage times and trajectories, in its `transport` folder."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpc_pnps._collective import from_root
from hpc_pnps.batch.farm import Assignment, Farm
from hpc_pnps.batch.progress import log
from hpc_pnps.batch.signals import StopRequest
from hpc_pnps.case.keys import POSITION_AXES
from hpc_pnps.case.loading import Study, naming
from hpc_pnps.case.schema import Case
from hpc_pnps.case.tasks import case_of_row, physics_of, without_molecule
from hpc_pnps.errors import InputError, SolveError, Stopped
from hpc_pnps.report.series import curves
from hpc_pnps.simulation.empty_pore import sampled_fields
from hpc_pnps.simulation.task import Simulator
from hpc_pnps.store.arrays import read_arrays, write_arrays
from hpc_pnps.store.plan import Plan, plan_of_run
from hpc_pnps.store.records import Record, read_records
from hpc_pnps.store.results import Table, read_table
from hpc_pnps.transport import analysis, trajectories
from hpc_pnps.transport.analysis import Columns
from hpc_pnps.transport.force_map import ForceMap
from hpc_pnps.transport.relaxation import relaxation_rates_per_ns
from hpc_pnps.workflow.mapping import map_of
from hpc_pnps.workflow.planning import study_of
from hpc_pnps.workflow.stack import import_slepc
from hpc_pnps.workflow.transport_files import FOLDER, Findings, write_findings


@dataclass(frozen=True)
class _Curve:
    """One kind of molecule in one pore, along the axis."""

    label: str
    values: dict[str, float]  # of the other swept keys
    case: Case
    samples: Columns

    @property
    def empty_case(self) -> Case:
        """Its fields are differentiated at points, which takes more accuracy than a current."""
        case = without_molecule(self.case)
        accuracy = min(case.solver.accuracy, 1e-3)
        choices = {"accuracy": accuracy, "discretisation": "default", "refinement": "estimate"}
        return case.model_copy(update={"solver": case.solver.model_copy(update=choices)})

    @property
    def empty_key(self) -> str:
        return _digest(physics_of(self.empty_case))


@dataclass
class _Job:
    study: Study
    table: Table
    curves: list[_Curve] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)
    force_map: ForceMap | None = None
    release: trajectories.Release | None = None
    batches: list[str] = field(default_factory=list)  # their keys


def run_transport(
    world: MPI.Comm, run: Path, overrides: Mapping[str, Any], stop: StopRequest
) -> Findings | None:
    """None if it was stopped. The solves of the empty pore and the batches of molecules are
    farmed, and a second call finds them done."""
    import_slepc()
    job = from_root(world, lambda: _prepare(run, overrides))
    folder, empties = run / FOLDER, {curve.empty_key: curve.empty_case for curve in job.curves}

    def perform(task: Assignment) -> Record:
        def monitor() -> None:
            if task.should_stop():
                raise Stopped

        if task.key not in empties:
            assert job.release is not None
            return {"status": "ok", **job.release.run(job.batches.index(task.key), monitor)}
        solved = Simulator(task.comm).solve(empties[task.key])
        write_arrays(_empty_pore_file(folder, task.key), sampled_fields(solved))
        return solved.record

    with Farm(world, folder, stop) as farm:
        lost = from_root(
            world, lambda: [k for k in empties if read_arrays(_empty_pore_file(folder, k)) is None]
        )
        keys = [*job.batches, *empties]
        to_do = farm.prepare(keys, retry_failed=True, again=lost, shareable=False)
        if world.rank == 0:
            log(f"{folder}: {len(to_do)} of {len(keys)} tasks to do")
        if to_do:
            farm.work(perform)
        return None if farm.stopped_by else from_root(world, lambda: _conclude(folder, job))


def _prepare(run: Path, overrides: Mapping[str, Any]) -> _Job:
    for key in overrides:
        if not key.startswith("transport."):
            raise InputError(f"--set {key}: only transport keys can change once a run is solved.")
    plan = plan_of_run(run)
    job = _Job(study_of(plan, dict(overrides)), read_table(run))
    with naming(str(run)):
        if job.study.case.molecule is None or job.study.case.mesh or "z_nm" not in plan.swept:
            raise InputError(
                "transport needs the force on a molecule along the pore. Run a case with "
                "[sweep] z_nm = ..., or with a [map]."
            )
        if pending := int((job.table["status"] == "pending").sum()):
            raise InputError(f"{pending} rows are not solved yet. Finish the run first.")
        for curve in _of_map(job) if job.study.map else _of_sweep(job, plan):
            try:
                analysis.require_usable(curve.case, curve.samples)
                job.curves.append(curve)
            except InputError as error:
                hint = " In a map, change map.z_nm instead." if job.study.map else ""
                job.refusals.append(f"{curve.label}{': ' * bool(curve.label)}{error}{hint}")
        if not job.curves:
            raise InputError("\n".join(job.refusals[:10]) or _NOT_ON_AXIS)
        if (
            job.force_map
            and job.study.map
            and job.study.map.r_nm
            and job.study.transport.trajectories
        ):
            _plan_trajectories(job, job.force_map)
    return job


_NOT_ON_AXIS = "no solved row lies on the axis. Add x_nm = 0 to the sweep and run it again."


def _of_sweep(job: _Job, plan: Plan) -> list[_Curve]:
    table = dict(job.table)
    on_axis = np.hypot(table["x_nm"], table["y_nm"]) < 1e-6
    table["status"] = np.where(on_axis, table["status"], "aside")
    others = [key for key in plan.swept if key not in POSITION_AXES]
    found = []
    for label, rows in curves(table, others, "z_nm"):
        rows = rows[np.unique(table["z_nm"][rows], return_index=True)[1]]
        values = {key: float(table[key][rows[0]]) for key in others}
        case = case_of_row(job.study, plan.rows, int(rows[0]))
        found.append(_Curve(label, values, case, {name: v[rows] for name, v in table.items()}))
    return found


def _of_map(job: _Job) -> list[_Curve]:
    assert job.study.map is not None
    job.force_map = map_of(job.study, job.table)
    if job.force_map.error_estimate > job.study.map.tolerance:
        raise InputError(
            f"the map is too coarse: its error is about {job.force_map.error_estimate:.2g}, above "
            "map.tolerance. Run it again, with a larger map.max_points if it stopped there."
        )
    z = np.linspace(min(job.study.map.z_nm), max(job.study.map.z_nm), 161)
    samples = {"z_nm": z, **job.force_map._at(np.column_stack([np.zeros(len(z)), z]))}
    return [_Curve("", {}, job.study.case, samples)]


def _plan_trajectories(job: _Job, force_map: ForceMap) -> None:
    settings = job.study.transport
    job.release = trajectories.Release(force_map, analysis.channel_of(job.study.case), settings)
    assert job.study.map is not None
    basis = [list(job.table["task"]), job.study.map.model_dump(), job.release.step_nm]
    basis += [settings.start, settings.seed, settings.max_steps]
    job.batches = [
        _digest([basis, number, min(settings.trajectories, (number + 1) * trajectories.BATCH)])
        for number in range(job.release.batches)
    ]


def _conclude(folder: Path, job: _Job) -> Findings:
    records, _ = read_records(folder)
    for key in [*job.batches, *(curve.empty_key for curve in job.curves)]:
        if records[key]["status"] != "ok":
            raise SolveError(f"a task of the transport models failed: {records[key]['message']}")
    findings = Findings(refusals=job.refusals)
    for curve in job.curves:
        empty = read_arrays(_empty_pore_file(folder, curve.empty_key))
        assert empty is not None
        result = analysis.analyse(
            curve.label, curve.case, job.study.transport, curve.samples, empty
        )
        rates = relaxation_rates_per_ns(result.motion.inside)
        result.figures["escape_rate_per_ns"] = relaxation_rates_per_ns(
            result.motion.inside, 1, True
        )[0]
        result.figures.update({f"relaxation_rate_{n}_per_ns": r for n, r in enumerate(rates, 1)})
        findings.analyses.append(result)
        findings.values.append(curve.values)
        findings.empty_pore = findings.empty_pore or empty
    if job.batches:
        batches, open_pore = (
            [records[key] for key in job.batches],
            float(findings.empty_pore["current_pA"]),
        )
        steps, seconds = (sum(batch.get(n, 0) for batch in batches) for n in ("steps", "seconds"))
        log(f"{steps:,} Brownian steps took {seconds:.1f} s of CPU")
        findings.events = trajectories.gather(batches, open_pore)
        findings.trace = trajectories.current_trace(batches, open_pore)
        findings.analyses[0].figures.update(trajectories.statistics(findings.events))
        if unfinished := int((findings.events["outcome"] == "unfinished").sum()):
            findings.refusals.append(
                f"{unfinished} molecules were still in the map at their last step, so there are no "
                "Brownian means. Raise transport.max_steps."
            )
    write_findings(folder, findings, job.curves[0].case, job.study.transport, job.table)
    return findings


def _empty_pore_file(folder: Path, key: str) -> Path:
    return folder / "empty-pores" / f"{key}.h5"


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:24]

"""The group's quality table, and the runs and participants that the exclusion rules leave in."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from nipype import Node, Workflow
from nipype.interfaces.utility import Merge

from brant_nipype.interfaces import GroupMask, MotionSummary, SelectSubjects
from brant_nipype.interfaces.stat.tables import WriteTable
from brant_nipype.io.acquisition import table_tr
from brant_nipype.io.data_amount import read_data_amount
from brant_nipype.io.entities import join_entities
from brant_nipype.io.records import digest
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.subject_tables import read_subject_table
from brant_nipype.notes import POOR_FITS
from brant_nipype.settings import Settings
from brant_nipype.state.index import RunOutputs
from brant_nipype.state.outputs import Output, OutputName
from brant_nipype.state.results import SubjectResult
from brant_nipype.workflows.group.builder import (
    SAMPLE_JOB,
    destination,
    files_digest,
    paths,
)
from brant_nipype.workflows.group.sets import RunNames, run_names, split_runs
from brant_nipype.workflows.stages import QUALITY, Stage, StageSpec
from brant_nipype.workflows.wiring import connect, identity_node, node_maker

Exclusions = Mapping[tuple[str, str], str]  # The reason, by participant and run.

_NAMES = {
    "quality_file": OutputName("quality", has_sidecar=False),
    "exclusions_file": OutputName("motion_exclusions", has_sidecar=False),
}
_PER_FILE = ("in_files", "participant_ids", "runs")


def _recorded_facts(run: RunOutputs) -> dict[str, Any]:
    """Return what a run's own steps found of its quality."""
    facts: dict[str, Any] = {"participant_id": run.subject_id, "run": run.name}
    facts["poor_fit"] = int(not POOR_FITS.isdisjoint(run.note_codes))
    if run.is_skipped:
        facts["unusable"] = f"It was skipped: {run.skipped_because}"
    if mask := run.find("mask_file"):
        found = read_sidecar(mask) | (read_sidecar(tsnr) if (tsnr := run.find("tsnr_file")) else {})
        keys = {"coverage": "BrainCoverage", "mean_tsnr": "MeanTSNR"}
        facts |= {column: found[key] for column, key in keys.items() if key in found}
    return facts | _data_amount(run)


def _data_amount(run: RunOutputs) -> dict[str, float]:
    """Return how much data a run keeps; of several strategies, under that which keeps least."""
    tables = [output for output in run.outputs if output.field == "regressors_file"]
    series = run.find("bold_file") or run.find("timeseries_file")
    if run.skipped_because and not tables:
        return {}
    amounts = [read_data_amount(path) for path in tables or filter(None, [series])]
    if not amounts:
        return {}
    found = {
        "dof": min(amount.dof for amount in amounts),
        "kept_seconds": min(amount.kept_seconds for amount in amounts),
        "percent_censored": max(amount.percent_censored for amount in amounts),
    }
    return {name: value for name, value in found.items() if math.isfinite(value)}


def _volumes(runs: Sequence[RunOutputs]) -> list[dict[str, float]]:
    """Return each run's tissue volumes: those of its session, or else the participant's first."""
    found: dict[tuple[str, str | None], dict[str, float]] = {}
    for run in runs:
        if table := run.find("volumes_file"):
            found[run.subject_id, run.entities.get("ses", "")] = read_sidecar(table)["Volumes"]
            found.setdefault((run.subject_id, None), read_sidecar(table)["Volumes"])
    return [
        found.get(
            (run.subject_id, run.entities.get("ses", "")), found.get((run.subject_id, None), {})
        )
        for run in runs
    ]


def _init_quality_wf(
    settings: Settings,
    sets: Sequence[tuple[int, dict[str, str]]],
    has_motion: bool,
    *,
    name: str,
    n_procs: int = 1,
) -> Workflow:
    """Join each run's recorded facts, overlap and motion in one table, and apply the rules.

    Each of `sets` is a number of masks, and any further inputs of the step that compares them.
    """
    wf, step = Workflow(name), node_maker(settings, n_procs)
    per_file = [
        step(GroupMask(fraction=1 / size, **inputs), f"overlap_{number}")
        for number, (size, inputs) in enumerate(sets)
    ]
    if has_motion:
        summary = MotionSummary(head_radius=settings.species.radius, **dict(settings.motion_filter))
        per_file.append(step(summary, "motion"))
    takes_trs = has_motion and settings.motion_filter.filters_motion
    fields = [f"{node.name}_{field}" for node in per_file for field in _PER_FILE]
    fields += ["motion_tr"] if takes_trs else []
    inputnode, outputnode = (
        identity_node("inputnode", ["rows", *fields]),
        identity_node("outputnode", _NAMES),
    )
    facts, tables = step(WriteTable(), "facts"), Node(Merge(1 + len(per_file)), "tables")
    connect(wf, inputnode, facts, "rows")
    for node in per_file:
        connect(wf, inputnode, node, *((f"{node.name}_{field}", field) for field in _PER_FILE))
    if takes_trs:
        connect(wf, inputnode, per_file[-1], ("motion_tr", "repetition_times"))
    for number, node in enumerate([facts, *per_file], start=1):
        connect(wf, node, tables, ("table_file", f"in{number}"))
    rules = step(SelectSubjects(**settings.exclude.model_dump(exclude_none=True)), "exclude")
    connect(wf, tables, rules, ("out", "in_files"))
    connect(wf, rules, outputnode, ("table_file", "quality_file"))
    if has_motion:
        connect(wf, per_file[-1], outputnode, "exclusions_file")
    return wf


def quality_stage(
    settings: Settings,
    runs: Sequence[RunOutputs],
    left_out: Exclusions,
    names: RunNames,
    reference: Output | None,
) -> Stage:
    """Make the stage that writes `quality.tsv`, with each run's verdict.

    `left_out` are further runs, without usable results. `reference` has the group's grid, if the
    runs are on several.
    """
    rows = [_recorded_facts(run) | found for run, found in zip(runs, _volumes(runs), strict=True)]
    rows += [
        {"participant_id": s, "run": run, "unusable": why} for (s, run), why in left_out.items()
    ]
    for row in rows:
        key = str(row["participant_id"]), str(row["run"])
        if key in names.combinations:
            row["combination"] = names.combinations[key]
        if (label := join_entities(names.by_run[key])) != row["run"]:
            row["run_set"] = label
    rows.sort(key=lambda row: row["participant_id"])
    sets = split_runs((run for run in runs if run.find("mask_file")), names.by_run)
    per_file = {
        f"overlap_{number}": (found.runs, found.files("coverage_mask", "mask_file"))
        for number, found in enumerate(sets)
    }
    if moved := [run for run in runs if run.find("motion_file")]:
        per_file["motion"] = moved, list(filter(None, (run.find("motion_file") for run in moved)))
    inputs: dict[str, Any] = {"rows": rows}
    for node, (owners, files) in per_file.items():
        values = {"in_files": paths(files), **run_names(owners)}
        inputs |= {f"{node}_{field}": value for field, value in values.items()}
    if moved and settings.motion_filter.filters_motion:
        series = filter(None, (run.find("bold_file") for run in moved))
        inputs["motion_tr"] = [table_tr(file, read_sidecar(file)) for file in series]
    read = [file for _, files in per_file.values() for file in files]
    digests = {"the participants' results": digest([rows, files_digest(read)])}
    grid = {"reference_file": str(reference.path)} if reference else {}
    sizes = [(len(found.runs), {} if "mod" in found.entities else grid) for found in sets]
    build = partial(_init_quality_wf, settings, sizes, bool(moved))
    spec = StageSpec(QUALITY, build, _NAMES, shows_notes=False)
    places = [destination("", {}, [])]
    return Stage(QUALITY, "the quality table", spec, inputs, digests, places, job=SAMPLE_JOB)


def read_exclusions(quality_file: Path) -> Exclusions:
    """Read the verdict on each run. The reason is empty for a run that is included."""
    return {
        (row["participant_id"], row["run"]): "" if row["included"] == "yes" else row["reason"]
        for row in read_subject_table(quality_file)
    }


def apply_exclusions(
    members: Mapping[str, SubjectResult], exclusions: Exclusions
) -> dict[str, SubjectResult]:
    """Mark as skipped whoever has no run left, and note the others' excluded runs."""
    verdicts, judged = defaultdict(list), dict(members)
    for (subject_id, run), reason in exclusions.items():
        verdicts[subject_id].append(f"{run}: {reason}" if reason else "")
    for subject_id in verdicts.keys() & {n for n in members if members[n].status == "done"}:
        member, reasons = members[subject_id], verdicts[subject_id]
        if all(reasons):
            reason = "It is excluded: " + " ".join(reasons)
            judged[subject_id] = replace(member, status="skipped", reason=reason)
        else:
            notes = (*member.notes, *(f"Excluded {reason}" for reason in reasons if reason))
            judged[subject_id] = replace(member, notes=notes)
    return judged

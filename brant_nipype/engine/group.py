"""Preparing a launch of the group stage, and looking ahead to it from the participants'."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from brant_nipype.datasets.discovery import Dataset
from brant_nipype.datasets.scans import Scan, ScanKind, Subject, choose_labels
from brant_nipype.datasets.selection import Selection
from brant_nipype.engine.members import Members, usable_runs
from brant_nipype.engine.status import Status
from brant_nipype.errors import InputError
from brant_nipype.io.files import file_state
from brant_nipype.io.surface_templates import NATIVE
from brant_nipype.settings import Settings
from brant_nipype.settings.study import OF_MATRICES
from brant_nipype.state.index import OutputIndex
from brant_nipype.state.jobs import GROUP, Launch, Member, Plan, analysis_digest
from brant_nipype.state.store import JobStore
from brant_nipype.workflows.group.covariates import find_visit_tables
from brant_nipype.workflows.group.quality import apply_exclusions, read_exclusions
from brant_nipype.workflows.group.sessions import Grids, describe_grids
from brant_nipype.workflows.pipeline import study_template
from brant_nipype.workflows.validation.designs import Preview, preview_group
from brant_nipype.workflows.validation.study import check_group_files
from brant_nipype.workflows.validation.surfaces import mixed_meshes

_WITHOUT_MAPS = {
    *("roi_connectivity", *OF_MATRICES, "dynamic_states"),
    *("smooth_series", "morphometry", "diffusion"),
}


def with_template(launch: Launch) -> Launch:
    """Add the template that the participants' results are checked against, if it is there."""
    try:
        return replace(launch, template=study_template(launch.settings))
    except InputError:
        return replace(launch, has_template=False)


def validate_group(
    dataset: Dataset | None,
    labels: Sequence[str] | None,
    flags: Selection,
    launch: Launch,
    store: JobStore,
) -> tuple[Plan, Preview]:
    """Return the group's plan, as yet without jobs. Raises `InputError` if it could not run.

    Without a dataset, its members are those who have results.
    """
    stored = {name.removeprefix("sub-") for name in store.subject_ids() if name != GROUP}
    in_input = set(dataset.labels) if dataset else stored
    chosen = choose_labels(stored | in_input, labels, dataset.source if dataset else store.out_dir)
    names = tuple(f"sub-{label}" for label in chosen)
    readable = [label for label in chosen if label in stored and label in in_input]
    subjects = dataset.subjects(readable, flags) if dataset and readable else []
    # Whoever is asked for by name is wanted, though their scans are gone.
    removed = () if labels else {f"sub-{label}" for label in stored - in_input}
    members = Members(launch, store, names)
    roster = members.review({f"sub-{s.label}": s for s in subjects}, flags, removed)
    if all(member.reason for member in roster.values()):
        raise InputError(
            f"{store.out_dir}: no subject has finished with these settings. "
            f"{names[0]}: {roster[names[0]].reason} Run the participant level first."
        )
    check_group_files(launch, members.plans.values())
    scans = {name: usable_runs(plan, roster[name]) for name, plan in members.plans.items()}
    preview = preview_group(launch, roster, scans)
    preview.faults += mixed_meshes(scans)
    if preview.faults:
        raise InputError("\n".join(preview.faults))
    runs = [
        run
        for index in (members.indexes(roster) if _has_grids(scans) else ())
        for run in index.runs
        if run.name in (scan.run_name for scan in scans[run.subject_id])
    ]
    if _has_maps(launch.settings) and (note := Grids(runs).note):
        preview.add(note.text)
    plan = Plan(GROUP, launch.name, launch.scheduler, analysis_digest(launch.settings))
    sources = _source_states(launch, names, subjects)
    plan = replace(plan, members=names, roster=roster, takes_everyone=not labels, sources=sources)
    return plan, preview


def _has_grids(scans: Mapping[str, Sequence[Scan]]) -> bool:
    """Return whether runs keep the grids that they came with."""
    return any(run.space and run.kind is ScanKind.BOLD for runs in scans.values() for run in runs)


def _has_maps(settings: Settings) -> bool:
    return bool(set(settings.measures) - _WITHOUT_MAPS)


def look_ahead(plans: Sequence[Plan], launch: Launch) -> Preview:
    """Say what the group stage will make of these participants, if all of their runs succeed."""
    roster, scans = {}, {}
    for plan in plans:
        runs = [run for run in plan.subject.runs if not run.is_deferred] if plan.subject else []
        failed = f"It failed: {' '.join(map(str, plan.failures))}" if plan.failures else ""
        reason = "" if runs else failed or plan.skipped_because or "None of its runs is selected."
        sessions = plan.subject.sessions if plan.subject else ()
        roster[plan.subject_id] = Member(reason=reason, left_out=plan.unusable, sessions=sessions)
        scans[plan.subject_id] = runs
    preview = preview_group(launch, roster, scans)
    preview.faults += (mixed := mixed_meshes(scans))
    if _has_grids(scans) and _has_maps(launch.settings) and not mixed:
        images = (run for runs in scans.values() for run in runs if run.kind is ScanKind.BOLD)
        if note := describe_grids([run.open_run().grid for run in images if run.space != NATIVE]):
            preview.add(note.text)
    return preview


def _source_states(
    launch: Launch, names: Sequence[str], subjects: Sequence[Subject]
) -> dict[str, list[int]]:
    """Return the state of each scan, table and atlas, so that a later edit can be noticed."""
    settings = launch.settings
    sections = (*settings.atlases, *settings.seeds, settings.draw_rois, settings.exclude)
    sections += (settings.dual_regression,)
    named = [
        value
        for section in (*sections, settings.extract)
        for key, value in section
        if key.endswith("_file") and value
    ]
    paths = [launch.table_file, *map(Path, named)]
    paths += [path for name in names for path, _ in find_visit_tables(launch.dataset_folders, name)]
    for scan in (scan for subject in subjects for scan in (*subject.runs, *subject.used_t1w)):
        paths += [scan.path, *scan.extras, *scan.sidecars]
        paths += scan.pieces if scan.surface else ()
    states = {}
    for path in filter(None, paths):
        with suppress(InputError):
            states[str(path)] = file_state(path)
    return states


def members_after(launch: Launch, store: JobStore, plan: Plan, group: Status) -> dict[str, Status]:
    """Return the members' statuses, with the group's exclusions if it is done."""
    members, stored = Members(launch, store, plan.members), store.read_plan(GROUP)
    results = members.results(members.update(plan.roster))
    if stored and group.result.status == "done":
        for output in OutputIndex(store, stored).outputs:
            if output.field == "quality_file":
                results = apply_exclusions(results, read_exclusions(output.path))
    return {subject_id: Status(result) for subject_id, result in results.items()}

"""`run`, `status` and `report`: the functions that take a study's folders."""

import shutil
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from brant_nipype.datasets.dicom.subjects import DicomStore
from brant_nipype.datasets.discovery import Dataset
from brant_nipype.datasets.listing import top_folder
from brant_nipype.engine import messages
from brant_nipype.engine.export import check_export, export
from brant_nipype.engine.launch import Launcher, choose_resources
from brant_nipype.engine.logs import say
from brant_nipype.engine.reports import INDEX, ReportWriter, refresh_reports
from brant_nipype.engine.status import (
    Status,
    get_statuses,
    member_statuses,
    refresh_status_table,
    to_run_result,
)
from brant_nipype.errors import InputError, suggest
from brant_nipype.io.derivatives import describe_dataset
from brant_nipype.io.files import StrPath, absolute, write_text
from brant_nipype.io.output_checks import check_output_folder, check_writable
from brant_nipype.settings import Settings
from brant_nipype.state.index import OutputIndex
from brant_nipype.state.jobs import GROUP, Launch, Plan, analysis_digest, new_launch_name
from brant_nipype.state.results import RunResult
from brant_nipype.state.store import JobStore
from brant_nipype.state.tables import update_sources
from brant_nipype.workflows.group.quality import apply_exclusions, read_exclusions
from brant_nipype.workflows.study import SettingsLike, as_settings, open_study
from brant_nipype.workflows.validation.designs import check_designs
from brant_nipype.workflows.validation.study import (
    check_group_files,
    check_study,
    find_table,
    validate_subjects,
)

LEVELS = ("participant", "group")


def run(
    in_dir: StrPath,
    out_dir: StrPath,
    settings: SettingsLike | None = None,
    *,
    level: str = "participant",
    plugin: str = "MultiProc",
    participant_labels: Sequence[str] | str | None = None,
    n_procs: int | None = None,
    work_dir: StrPath | None = None,
    keep_work: bool = False,
    dry_run: bool = False,
    progress: bool = True,
    export_dir: StrPath | None = None,
) -> RunResult:
    """Bring a study's derivatives up to date: only what is missing or changed is computed.

    `in_dir` is a BIDS, fMRIPrep or DPABI folder; DICOM files; subject folders, as their parent, a
    list file or a glob; or a folder of region series or matrices. `settings` is a `Settings`, a
    dictionary of its sections, or the path of a settings file.

    Raises `InputError`, before any processing, if the arguments are wrong or no run is usable.
    Otherwise one subject's fault does not stop the others: see the result's `ok` and `subjects`.

    `level="group"` averages the subjects that finished, and tests the settings' contrasts; its
    settings default to the folder's.
    `n_procs` defaults to every available core, or on a cluster to 2 for each job. `work_dir`
    defaults to `.work` in `out_dir`, and is emptied as results are saved unless `keep_work` is set.
    `dry_run` prints what is out of date and why, and writes nothing.
    `progress` shows a bar and a summary.
    `export_dir` also gets the results, with BRANT's names and layouts.
    """
    settings = as_settings(settings)
    if level not in LEVELS:
        raise InputError(f"Unknown level '{level}'. {suggest(str(level), LEVELS)}")
    source, out_dir = absolute(in_dir), absolute(out_dir)
    work_dir, store = absolute(work_dir or out_dir / ".work"), JobStore(out_dir)
    scheduler, n_procs = choose_resources(plugin, n_procs, out_dir)
    check_output_folder(out_dir, source)
    check_writable(work_dir, source)
    if level == "group":
        store.require_results()
        settings = settings or Settings.from_file(out_dir / "settings.toml")
    check_export(export_dir, plugin, out_dir)
    if export_dir:
        check_writable(absolute(export_dir), source)
    labels = [participant_labels] if isinstance(participant_labels, str) else participant_labels
    with ExitStack() as stack:
        # A dry run has to convert DICOM and fetch atlases to check them, but keeps nothing.
        converted = Path(stack.enter_context(TemporaryDirectory())) if dry_run else out_dir
        atlases = converted / "atlases"
        if dry_run and (out_dir / atlases.name).is_dir():
            shutil.copytree(out_dir / atlases.name, atlases)
        launch = Launch(
            new_launch_name(), settings or Settings(), work_dir, keep_work, n_procs, scheduler
        )
        launch = replace(launch, atlas_folder=atlases)
        dicom = DicomStore(converted, out_dir, say if progress else None)
        dataset = open_study(source, out_dir, launch, dicom)
        if level == "group":
            launch = replace(launch, table_file=find_table(dataset))
            plans = [_validate_group(dataset, labels, launch, store)]
        else:
            launch = replace(launch, template=check_study(launch))
            plans = validate_subjects(dataset, labels, launch)
        launcher = Launcher(launch, store, plugin, progress)
        if dry_run:
            statuses = launcher.dry_run(plans)
        else:
            launcher.check(plans)
            for failure in (failure for plan in plans for failure in plan.failures):
                say(f"Leaving out {failure}")
            describe = partial(_describe_folder, store, dataset, {p.subject_id for p in plans})
            statuses = launcher.execute(plans, describe)
    if level == "group":
        statuses |= _members_after(store, plans[0], statuses[GROUP])
    result = to_run_result(out_dir, statuses)
    messages.announce(result, progress, dry_run)
    if export_dir and not dry_run:
        export(out_dir, export_dir, progress=progress)
    return result


def status(out_dir: StrPath) -> RunResult:
    """Return how each subject of an output folder stands now, asking the scheduler if need be."""
    store = JobStore(absolute(out_dir))
    store.require_results()
    statuses = get_statuses(store, store.read_plans())
    with suppress(OSError):  # The folder may be someone else's.
        refresh_status_table(store, statuses)
        refresh_reports(store, statuses)
    return to_run_result(store.out_dir, statuses)


def report(out_dir: StrPath, *, n_procs: int | None = None) -> Path:
    """Draw the reports of an output folder that are missing or out of date. Returns the study's."""
    store = JobStore(absolute(out_dir))
    _, n_procs = choose_resources("Linear", n_procs, store.out_dir)
    store.require_results()
    statuses = get_statuses(store, store.read_plans())
    refresh_status_table(store, statuses)
    reports = ReportWriter(store, store.read_settings(), is_asked_for=True)
    reports.update_subjects(list(statuses), n_procs, statuses)
    reports.update_study()
    return store.out_dir / INDEX


def _validate_group(
    dataset: Dataset, labels: Sequence[str] | None, launch: Launch, store: JobStore
) -> Plan:
    """Return the group's plan, as yet without jobs. Raises `InputError` if it could not run."""
    members = tuple(f"sub-{label}" for label in dataset.choose(labels))
    analysis = analysis_digest(launch.settings)
    plan = Plan(GROUP, launch.name, launch.scheduler, analysis, members=members)
    results = member_statuses(store, plan)
    if all(result.status == "skipped" for result in results.values()):
        raise InputError(
            f"{store.out_dir}: no subject has finished with these settings. "
            f"{members[0]}: {results[members[0]].reason} Run the participant level first."
        )
    check_group_files(launch, members)
    awaited = store.read_plans(name for name, r in results.items() if r.status != "skipped")
    runs = [(p.subject_id, scan.run_name) for p in awaited if p.subject for scan in p.subject.runs]
    check_designs(launch, runs)
    return plan


def _describe_folder(
    store: JobStore, dataset: Dataset, subject_ids: set[str], claimed: Sequence[Plan]
) -> None:
    """Store the settings once a plan is ours, so the folder never claims some that did not run."""
    out_dir, settings = store.out_dir, dataset.settings
    if members := claimed[0].members:
        write_text(out_dir / GROUP / "settings.toml", settings.to_toml())
        refresh_status_table(store, members)  # The report lists them from that table.
    if not (subjects := {plan.subject_id: plan.subject for plan in claimed if plan.subject}):
        return
    others = sorted(f.name for f in out_dir.glob("sub-*/") if f.name not in subject_ids)
    if others and _replaces_settings(out_dir / "settings.toml", settings):
        say(
            f"Warning: these settings differ from those in {out_dir / 'settings.toml'}, and "
            f"replace them. Not being run again: {', '.join(others)}."
        )
    describe_dataset(out_dir, top_folder(dataset.source), settings)
    if rows := [(name, subject.source) for name, subject in subjects.items() if subject.source]:
        with store.exclusive():
            update_sources(out_dir, rows)


def _replaces_settings(path: Path, settings: Settings) -> bool:
    if not path.is_file():
        return False
    with suppress(InputError):
        return analysis_digest(Settings.from_file(path)) != analysis_digest(settings)
    return True


def _members_after(store: JobStore, plan: Plan, group: Status) -> dict[str, Status]:
    """Return the members' statuses, with the group's exclusions if it is done."""
    members, stored = member_statuses(store, plan), store.read_plan(GROUP)
    if stored and group.result.status == "done":
        for output in OutputIndex(store, stored).outputs:
            if output.field == "quality_file":
                members = apply_exclusions(members, read_exclusions(output.path))
    return {subject_id: Status(result) for subject_id, result in members.items()}

"""`run`, `status` and `report`: the functions that take a study's folders."""

import shutil
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from brant_nipype.datasets.dicom.subjects import DicomStore
from brant_nipype.datasets.discovery import Dataset
from brant_nipype.datasets.listing import top_folder
from brant_nipype.datasets.selection import Selection
from brant_nipype.engine import messages
from brant_nipype.engine.export import NO_SURFACE_EXPORT, check_export, export
from brant_nipype.engine.group import look_ahead, members_after, validate_group, with_template
from brant_nipype.engine.launch import Launcher, choose_resources
from brant_nipype.engine.logs import say
from brant_nipype.engine.reports import INDEX, ReportWriter, refresh_reports
from brant_nipype.engine.status import (
    Status,
    get_statuses,
    outdated_group_note,
    refresh_status_table,
    to_run_result,
)
from brant_nipype.errors import InputError, suggest
from brant_nipype.io.derivatives import describe_dataset, stored_input
from brant_nipype.io.files import StrPath, absolute, write_text
from brant_nipype.io.output_checks import check_output_folder, check_writable
from brant_nipype.settings import Settings
from brant_nipype.settings.arguments import SettingsLike, as_settings, checks_arguments
from brant_nipype.settings.cluster import ClusterSettings
from brant_nipype.settings.messages import make_section
from brant_nipype.state.jobs import (
    GROUP,
    GROUP_SECTIONS,
    Launch,
    Plan,
    analysis_digest,
    new_launch_name,
)
from brant_nipype.state.results import RunResult, SubjectResult
from brant_nipype.state.store import JobStore
from brant_nipype.state.tables import update_sources
from brant_nipype.workflows.study import open_study, validate_study, with_flags
from brant_nipype.workflows.validation.designs import Preview
from brant_nipype.workflows.validation.study import (
    check_group_files,
    find_tables,
)

LEVELS = ("participant", "group", "all")


@checks_arguments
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
    task_ids: Sequence[str] | str | None = None,
    session_ids: Sequence[str] | str | None = None,
    bids_filter_file: StrPath | None = None,
    cluster: Mapping[str, Any] | None = None,
) -> RunResult:
    """Bring a study's derivatives up to date: only what is missing or changed is computed.

    `in_dir` is a BIDS, fMRIPrep, HCP or DPABI folder; DICOM files; subject folders, as their
    parent, a list file or a glob; or a folder of region series or matrices. `settings` is a
    `Settings`, a dictionary of its sections, or the path of a settings file. Without it, an
    `out_dir` that has settings keeps them.

    Raises `InputError`, before any processing, if the arguments are wrong or no run is usable.
    Otherwise one subject's fault does not stop the others: see the result's `ok` and `subjects`.

    `level="group"` averages the runs that finished, and tests the settings' contrasts. `"all"`
    does the participants and then the group.
    `participant_labels`, `task_ids`, `session_ids` and `bids_filter_file` limit this one launch.
    `n_procs` defaults to every available core, or on a cluster to 2 for each job. `work_dir`
    defaults to `.work` in `out_dir`, and is emptied as results are saved unless `keep_work` is set.
    `dry_run` prints what is out of date and why, and who will be tested. It writes nothing.
    `progress` shows a bar and a summary.
    `export_dir` also gets the results, with BRANT's names and layouts.
    `cluster` replaces keys of the settings' `[cluster]`.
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
    if not settings and progress and (out_dir / "settings.toml").is_file():
        say(f"No settings were given, so those in {out_dir / 'settings.toml'} are used.")
    settings, flags = with_flags(
        settings or store.read_settings(), task_ids, session_ids, bids_filter_file
    )
    if cluster:
        section = make_section(ClusterSettings, dict(settings.cluster) | dict(cluster))
        settings = settings.model_copy(update={"cluster": section})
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
        launch = Launch(new_launch_name(), settings, work_dir, keep_work, n_procs, scheduler)
        table_file, folders = find_tables(source, settings)
        launch = replace(
            launch, atlas_folder=atlases, table_file=table_file, dataset_folders=folders
        )
        dicom = DicomStore(converted, out_dir, say if progress else None)
        study = _Study(
            source, store, dicom, labels, flags, plugin, dry_run, progress, bool(export_dir)
        )
        if level == "group":
            statuses = study.run_group(launch)
        else:
            statuses = study.run_participants(launch, level == "all")
        if level == "all":
            statuses[GROUP] = study.follow_with_group(launch, statuses)
    result = to_run_result(out_dir, statuses)
    messages.announce(result, progress, dry_run)
    if export_dir and not dry_run:
        export(out_dir, export_dir, progress=progress)
    return result


@dataclass
class _Study:
    """One call of `run`, which launches the participants, the group, or one after the other."""

    source: Path
    store: JobStore
    dicom: DicomStore
    labels: Sequence[str] | None
    flags: Selection
    plugin: str
    dry_run: bool
    show: bool
    exports: bool

    def run_participants(self, launch: Launch, group_follows: bool) -> dict[str, Status]:
        dataset = open_study(self.source, self.store.out_dir, launch, self.dicom)
        launch, plans = validate_study(dataset, launch, self.labels, self.flags)
        # A few participants are no sample, so their launch says nothing of the group.
        is_sample = group_follows or len(plans) == len(dataset.labels)
        preview = look_ahead(plans, launch) if is_sample else Preview()
        if group_follows:
            check_group_files(launch, plans)
            if preview.faults:
                raise InputError("\n".join(preview.faults))
        if self.exports and any(run.surface for p in plans if p.subject for run in p.subject.runs):
            preview.add(NO_SURFACE_EXPORT)
        for note in dataset.notes:
            preview.add(note.text)
        statuses = self._launch(plans, launch, preview, dataset)
        if self.dry_run and preview.faults:
            statuses[GROUP] = Status(SubjectResult("failed", " ".join(preview.faults)))
        is_last = self.show and not (self.dry_run or group_follows)
        if is_last and (warning := outdated_group_note(self.store, statuses)):
            say(str(warning))
        return statuses

    def run_group(self, launch: Launch, is_announced: bool = False) -> dict[str, Status]:
        launch, dataset = with_template(launch), self._open_for_group(launch)
        plan, preview = validate_group(dataset, self.labels, self.flags, launch, self.store)
        statuses = self._launch([plan], launch, Preview() if is_announced else preview, dataset)
        return statuses | members_after(launch, self.store, plan, statuses[GROUP])

    def follow_with_group(self, launch: Launch, statuses: dict[str, Status]) -> Status:
        """Run the group after the participants. On a cluster, its jobs wait for theirs."""
        if self.dry_run and any(s.result.status != "done" for s in statuses.values()):
            return Status(SubjectResult("planned", "It follows the participants."))
        try:
            return self.run_group(replace(launch, name=new_launch_name()), True)[GROUP]
        except InputError as error:  # It depends on how the participants ended.
            return Status(SubjectResult("failed", str(error)))

    def _open_for_group(self, launch: Launch) -> Dataset | None:
        """Open the input; None if its scans are gone, which the group stage does not need."""
        try:
            return open_study(self.source, self.store.out_dir, launch, self.dicom)
        except InputError:
            if self.source.exists() or stored_input(self.store.out_dir) == self.source.as_uri():
                return None
            raise

    def _launch(
        self, plans: Sequence[Plan], launch: Launch, preview: Preview, dataset: Dataset | None
    ) -> dict[str, Status]:
        launcher = Launcher(launch, self.store, self.plugin, self.show)
        if self.dry_run:
            statuses = launcher.dry_run(plans)
            for line in preview.details if self.show else ():
                print(line)
            return statuses
        launcher.check(plans)
        for failure in (failure for plan in plans for failure in plan.failures):
            say(f"Leaving out {failure}")
        for line in preview.headlines if self.show else ():
            say(line)
        for fault in preview.faults if self.show else ():
            say(f"Warning: the group stage will refuse this. {fault}")
        if plans[0].members:
            return launcher.execute(plans, partial(_describe_group, self.store, launch.settings))
        assert dataset
        subject_ids = {plan.subject_id for plan in plans}
        return launcher.execute(plans, partial(_describe_folder, self.store, dataset, subject_ids))


@checks_arguments
def status(out_dir: StrPath) -> RunResult:
    """Return how each subject of an output folder stands now, asking the scheduler if need be."""
    store = JobStore(absolute(out_dir))
    store.require_results()
    statuses = get_statuses(store, store.read_plans())
    with suppress(OSError):  # The folder may be someone else's.
        refresh_status_table(store, statuses)
        refresh_reports(store, statuses)
    return to_run_result(store.out_dir, statuses)


@checks_arguments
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


def _describe_group(store: JobStore, settings: Settings, claimed: Sequence[Plan]) -> None:
    """Store the group's settings, also as the folder's: a later launch may be given none."""
    write_text(store.out_dir / GROUP / "settings.toml", settings.to_toml())
    refresh_status_table(store, claimed[0].members)  # The report lists them from that table.
    with suppress(InputError):
        stored = store.read_settings()
        keys = (*GROUP_SECTIONS, "measures")  # Some of those are the group's too.
        updated = stored.model_copy(update={key: getattr(settings, key) for key in keys})
        if updated != stored and analysis_digest(stored) == analysis_digest(settings):
            write_text(store.out_dir / "settings.toml", updated.to_toml())


def _describe_folder(
    store: JobStore, dataset: Dataset, subject_ids: set[str], claimed: Sequence[Plan]
) -> None:
    """Store the settings once a plan is ours, so the folder never claims some that did not run."""
    out_dir, settings = store.out_dir, dataset.settings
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

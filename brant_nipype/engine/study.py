"""From a study's scans to a derivative dataset."""

import shutil
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from brant_nipype.datasets.dicom.subjects import DicomStore
from brant_nipype.datasets.discovery import open_dataset
from brant_nipype.datasets.listing import top_folder
from brant_nipype.engine import summaries
from brant_nipype.engine.arguments import (
    LEVELS,
    check_arguments,
    check_export,
    choose_cores,
    choose_scheduler,
)
from brant_nipype.engine.drafting import check_study, draft_group, draft_subjects, find_table
from brant_nipype.engine.exporting import export
from brant_nipype.engine.group.members import roll_call
from brant_nipype.engine.group.stage import with_exclusions
from brant_nipype.engine.launching import Launcher
from brant_nipype.engine.ledger import GROUP, Launch, Ledger, Plan
from brant_nipype.engine.logs import say
from brant_nipype.engine.pages import INDEX, Pages, catch_up, stored_settings
from brant_nipype.engine.planning import Planner
from brant_nipype.engine.results import RunResult, SubjectResult
from brant_nipype.engine.submission import Submitter
from brant_nipype.engine.survey import (
    Standing,
    assess_now,
    current_plans,
    refresh_status_table,
    to_result,
)
from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath, absolute
from brant_nipype.io.machine import available_cores
from brant_nipype.io.output_checks import check_output_folder, check_outside, check_writable
from brant_nipype.settings import Settings


def run(
    in_dir: StrPath,
    out_dir: StrPath,
    settings: Settings | None = None,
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
    list file or a glob; or a folder of region series or matrices.

    Raises `InputError`, before any processing, if the arguments are wrong or no run is usable.
    Otherwise one subject's fault does not stop the others: see the result's `ok` and `subjects`.

    `level="group"` averages the subjects that finished, and tests the settings' contrasts; its
    settings default to the folder's.
    `n_procs` defaults to every available core, or on a cluster to 2 for each job. `work_dir`
    defaults to `.work` in `out_dir`, and is emptied as results are saved unless `keep_work` is set.
    `dry_run` prints the plan and writes nothing. `progress` shows a bar and a summary.
    `export_dir` also gets the results, with BRANT's names and layouts.
    """
    check_arguments(settings, level, plugin, n_procs)
    source, out_dir = absolute(in_dir), absolute(out_dir)
    work_dir, ledger = absolute(work_dir or out_dir / ".work"), Ledger(out_dir)
    check_output_folder(out_dir, source)
    check_writable(work_dir, source)
    if level == "group":
        _check_has_results(ledger)
        settings = settings or Settings.from_file(out_dir / "settings.toml")
    scheduler = choose_scheduler(plugin, out_dir)
    n_procs = choose_cores(n_procs, scheduler)
    check_export(export_dir, plugin, out_dir)
    if export_dir:
        check_writable(absolute(export_dir), source)
    launch = Launch(
        Launch.new_name(), settings or Settings(), work_dir, keep_work, n_procs, scheduler
    )
    labels = [participant_labels] if isinstance(participant_labels, str) else participant_labels
    with ExitStack() as stack:
        # A dry run has to convert DICOM and fetch atlases to check them, but keeps nothing.
        converted = Path(stack.enter_context(TemporaryDirectory())) if dry_run else out_dir
        store = DicomStore(converted, out_dir, say if progress else None)
        dataset = open_dataset(source, launch.settings, store, ours=(out_dir, work_dir))
        for place in dataset.places:
            check_outside(place, out_dir, work_dir)
        atlases = converted / "atlases"
        if dry_run and (out_dir / atlases.name).is_dir():
            shutil.copytree(out_dir / atlases.name, atlases)
        launch = replace(launch, atlas_folder=atlases)
        if level == "group":
            launch = replace(launch, table_file=find_table(dataset))
            drafts = [draft_group(dataset, labels, launch, ledger)]
        else:
            launch = replace(launch, template=check_study(launch))
            drafts = draft_subjects(dataset, labels, launch)
        if dry_run:
            standings = _rehearse(drafts, launch, ledger, progress)
        else:
            standings = _carry_out(
                drafts, launch, ledger, plugin, top_folder(dataset.source), progress
            )
            pages = Pages(ledger, launch.settings)
            pages.update_subjects(list(standings), 1 if scheduler else n_procs, standings)
            pages.update_study()
    if level == "group":
        members = roll_call(drafts[0], ledger)
        if standings[GROUP].result.status == "done":
            members = with_exclusions(members, ledger)
        standings |= {unit: Standing(result) for unit, result in members.items()}
    result = to_result(out_dir, standings)
    summaries.announce(result, progress, dry_run)
    if export_dir and not dry_run:
        export(out_dir, export_dir, progress=progress)
    return result


def status(out_dir: StrPath) -> RunResult:
    """Each subject of an output folder as it stands now, asking the scheduler where need be."""
    ledger = Ledger(absolute(out_dir))
    _check_has_results(ledger)
    standings = assess_now(ledger, current_plans(ledger, ledger.units()))
    with suppress(OSError):  # The folder may be someone else's.
        refresh_status_table(ledger, standings)
        catch_up(ledger, standings)
    return to_result(ledger.out_dir, standings)


def report(out_dir: StrPath, *, n_procs: int | None = None) -> Path:
    """Draw the pages of an output folder that are missing or out of date. Returns the study's."""
    check_arguments(None, LEVELS[0], "Linear", n_procs)
    ledger = Ledger(absolute(out_dir))
    _check_has_results(ledger)
    standings = assess_now(ledger, current_plans(ledger, ledger.units()))
    refresh_status_table(ledger, standings)
    pages = Pages(ledger, stored_settings(ledger), is_asked_for=True)
    pages.update_subjects(list(standings), n_procs or available_cores(), standings)
    pages.update_study()
    return ledger.out_dir / INDEX


def _check_has_results(ledger: Ledger) -> None:
    if not ledger.units():
        raise InputError(
            f"{ledger.out_dir}: no study has been run into this folder. "
            "Give the OUT of an earlier `brant run`."
        )


def _carry_out(
    drafts: Sequence[Plan], launch: Launch, ledger: Ledger, plugin: str, root: Path, show: bool
) -> dict[str, Standing]:
    if launch.scheduler:
        Submitter(launch, ledger).check(map(Planner(launch, ledger.out_dir).complete, drafts))
    for problem in (problem for draft in drafts for problem in draft.problems):
        say(f"Leaving out {problem}")
    return Launcher(launch, ledger, plugin, show).carry_out(drafts, root)


def _rehearse(
    drafts: Sequence[Plan], launch: Launch, ledger: Ledger, show: bool
) -> dict[str, Standing]:
    plans = list(map(Planner(launch, ledger.out_dir).complete, drafts))
    submitter = Submitter(launch, ledger) if launch.scheduler else None
    for line in summaries.describe_plans(plans, submitter) if show else ():
        print(line)
    standings = {}
    for plan in plans:
        state = "skipped" if plan.skipped_because else "planned" if plan.jobs else "done"
        result = SubjectResult(state, plan.skipped_because, plan.notes)
        if plan.problems:
            result = replace(result, status="failed", reason=" ".join(plan.problems))
        standings[plan.unit] = Standing(result)
    return standings

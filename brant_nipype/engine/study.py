"""From a BIDS dataset to a derivative dataset."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from brant_nipype.engine import summaries
from brant_nipype.engine.checks import check_devices, draft_plan
from brant_nipype.engine.cluster_plugins import CLUSTER_PLUGINS
from brant_nipype.engine.group import plan_group, roll_call
from brant_nipype.engine.launching import Launcher
from brant_nipype.engine.ledger import Launch, Ledger, Plan
from brant_nipype.engine.local_plugins import LOCAL_PLUGINS
from brant_nipype.engine.logs import say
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
from brant_nipype.errors import InputError, suggest
from brant_nipype.io import derivatives
from brant_nipype.io.bids import find_subjects, subject_labels
from brant_nipype.io.files import StrPath
from brant_nipype.io.machine import available_cores
from brant_nipype.io.templates import check_bundled_files
from brant_nipype.settings import Settings

LEVELS = ("participant", "group")
# A subject uses two cores well, and small jobs start soonest.
_CPUS_PER_JOB = 2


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
) -> RunResult:
    """Bring a BIDS dataset's derivatives up to date: only what is missing or changed is computed.

    Raises `InputError`, before writing anything, if the arguments are wrong or no run is usable.
    Otherwise one subject's fault does not stop the others: see the result's `ok` and `subjects`.

    `level="group"` averages the subjects that finished; its settings default to the folder's.
    `n_procs` defaults to every available core, or on a cluster to 2 for each job. `work_dir`
    defaults to `.work` in `out_dir`, and is emptied as results are saved unless `keep_work` is set.
    `dry_run` prints the plan and writes nothing. `progress` shows a bar and a summary.
    """
    _check_arguments(settings, level, plugin, n_procs)
    in_dir, out_dir = _absolute(in_dir), _absolute(out_dir)
    work_dir, ledger = _absolute(work_dir or out_dir / ".work"), Ledger(out_dir)
    derivatives.check_output_folder(out_dir, in_dir)
    derivatives.check_writable(work_dir, in_dir)
    if plugin in CLUSTER_PLUGINS and "\n" in f"{out_dir}{Path.cwd()}":
        raise InputError(f"{str(out_dir)!r}: a job script cannot hold a line break. Rename it.")
    if level == "group":
        _check_has_results(ledger)
        settings = settings or Settings.from_file(out_dir / "settings.toml")
    scheduler = CLUSTER_PLUGINS[plugin][0] if plugin in CLUSTER_PLUGINS else None
    n_procs = n_procs or (_CPUS_PER_JOB if scheduler else available_cores())
    launch = Launch(
        Launch.new_name(), settings or Settings(), work_dir, keep_work, n_procs, scheduler
    )
    labels = [participant_labels] if isinstance(participant_labels, str) else participant_labels
    if level == "group":
        drafts = [_draft_group(in_dir, labels, launch, ledger)]
    else:
        drafts = _draft_subjects(in_dir, labels, launch)

    if dry_run:
        standings = _rehearse(drafts, launch, ledger, progress)
    else:
        if scheduler:
            Submitter(launch, ledger).check(map(Planner(launch, out_dir).complete, drafts))
        for problem in (problem for draft in drafts for problem in draft.problems):
            say(f"Leaving out {problem}")
        standings = Launcher(launch, ledger, plugin, progress).carry_out(drafts, in_dir)
    if level == "group":
        standings |= {unit: Standing(r) for unit, r in roll_call(drafts[0], ledger).items()}
    result = to_result(out_dir, standings)
    for line in summaries.describe_result(result, failures_only=not progress):
        say(line)
    for line in summaries.describe_next_step(result) if progress and not dry_run else ():
        say(line)
    return result


def status(out_dir: StrPath) -> RunResult:
    """Each subject of an output folder as it stands now, asking the scheduler where need be."""
    ledger = Ledger(_absolute(out_dir))
    _check_has_results(ledger)
    standings = assess_now(ledger, current_plans(ledger, ledger.units()))
    with suppress(OSError):  # The folder may be someone else's.
        refresh_status_table(ledger, standings)
    return to_result(ledger.out_dir, standings)


def _absolute(path: StrPath) -> Path:
    return Path(os.path.normpath(Path(path).expanduser().absolute()))


def _check_arguments(settings: Any, level: str, plugin: str, n_procs: Any) -> None:
    if not isinstance(settings, Settings | None):
        raise InputError(
            f"settings is {settings!r}. Give Settings(...) or Settings.from_file(...)."
        )
    if level not in LEVELS:
        raise InputError(f"Unknown level '{level}'. {suggest(str(level), LEVELS)}")
    if plugin not in (plugins := [*LOCAL_PLUGINS, *CLUSTER_PLUGINS]):
        raise InputError(f"Unknown plugin '{plugin}'. {suggest(str(plugin), plugins)}")
    if n_procs is not None and (not isinstance(n_procs, int) or n_procs < 1):
        raise InputError(f"n_procs is {n_procs!r}. Give a whole number, 1 or more.")


def _check_has_results(ledger: Ledger) -> None:
    if not ledger.units():
        raise InputError(
            f"{ledger.out_dir}: no study has been run into this folder. "
            "Give the OUT of an earlier `brant run`."
        )


def _draft_subjects(in_dir: Path, labels: Sequence[str] | None, launch: Launch) -> list[Plan]:
    drafts = [draft_plan(subject, launch) for subject in find_subjects(in_dir, labels)]
    if not any(draft.subject for draft in drafts):
        problems = dict.fromkeys(problem for draft in drafts for problem in draft.problems)
        raise InputError(
            "\n".join(problems)
            or f"{in_dir}: no subject has a func/*_bold.nii[.gz] file. Give a raw BIDS dataset."
        )
    check_bundled_files()
    if not launch.scheduler:  # A login node does not have the compute nodes' devices.
        check_devices(launch.settings)
    return drafts


def _draft_group(
    in_dir: Path, labels: Sequence[str] | None, launch: Launch, ledger: Ledger
) -> Plan:
    plan = plan_group(launch, [f"sub-{label}" for label in subject_labels(in_dir, labels)])
    results = roll_call(plan, ledger)
    if all(result.status == "skipped" for result in results.values()):
        raise InputError(
            f"{ledger.out_dir}: no subject has finished with these settings. "
            f"{plan.members[0]}: {results[plan.members[0]].reason} Run the participant level first."
        )
    return plan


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

"""From a BIDS dataset to a derivative dataset."""

import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype import Workflow

from brant_nipype.engine.checks import check_devices, check_subject
from brant_nipype.engine.logs import logging_to
from brant_nipype.engine.monitor import Monitor
from brant_nipype.engine.plugins import PLUGINS
from brant_nipype.engine.results import RunResult, SubjectLog, SubjectResult
from brant_nipype.errors import InputError, suggest
from brant_nipype.io import derivatives
from brant_nipype.io.bids import Subject, find_subjects
from brant_nipype.io.files import StrPath
from brant_nipype.io.machine import available_cores
from brant_nipype.settings import Settings
from brant_nipype.workflows.subject import init_subject_wf, workflow_name


def run(
    in_dir: StrPath,
    out_dir: StrPath,
    settings: Settings | None = None,
    *,
    plugin: str = "MultiProc",
    participant_labels: Sequence[str] | str | None = None,
    n_procs: int | None = None,
    work_dir: StrPath | None = None,
    dry_run: bool = False,
    progress: bool = True,
) -> RunResult:
    """Process every run of a BIDS dataset, and save the results as BIDS derivatives.

    Raises `InputError`, before writing anything, if the arguments are wrong or no run is usable.
    Otherwise one subject's fault does not stop the others: see the result's `ok` and `subjects`.

    `n_procs` defaults to every available core, and `work_dir`, Nipype's cache, to `.work` in
    `out_dir`. `dry_run` checks the inputs and writes nothing. `progress` shows a bar and a summary.
    """
    settings = Settings() if settings is None else settings
    n_procs = available_cores() if n_procs is None else n_procs
    _check_arguments(settings, plugin, n_procs)
    in_dir, out_dir = _absolute(in_dir), _absolute(out_dir)
    work_dir = _absolute(work_dir or out_dir / ".work")
    derivatives.check_output_folder(out_dir, in_dir)
    derivatives.check_writable(work_dir, in_dir)
    labels = [participant_labels] if isinstance(participant_labels, str) else participant_labels
    subjects, logs = _plan(in_dir, labels, settings)

    if dry_run:
        result = RunResult(out_dir, {label: log.result("planned") for label, log in logs.items()})
        if progress:
            for subject in subjects:
                for scan in (subject.t1w[0], *subject.bold):
                    _say(f"Would process {scan.path}")
    else:
        for problem in (problem for log in logs.values() for problem in log.problems):
            _say(f"Leaving out {problem}")
        if others := derivatives.find_other_settings(out_dir, settings, logs):
            _say(
                f"Warning: these settings differ from those in {out_dir / 'settings.toml'}, and "
                f"replace them. Not being run again: {', '.join(others)}."
            )
        derivatives.describe_dataset(out_dir, in_dir, settings)
        workflow = Workflow("brant", base_dir=str(work_dir))
        workflow.add_nodes([init_subject_wf(s, settings, out_dir, n_procs) for s in subjects])
        result = _execute(workflow, logs, out_dir, plugin, n_procs, progress)
    _summarize(result, failures_only=not progress)
    return result


def _absolute(path: StrPath) -> Path:
    return Path(os.path.normpath(Path(path).expanduser().absolute()))


def _say(message: str) -> None:
    print(message, file=sys.stderr)


def _check_arguments(settings: Any, plugin: str, n_procs: Any) -> None:
    if not isinstance(settings, Settings):
        raise InputError(
            f"settings is {settings!r}. Give Settings(...) or Settings.from_file(...)."
        )
    if plugin not in PLUGINS:
        raise InputError(f"Unknown plugin '{plugin}'. {suggest(str(plugin), PLUGINS)}")
    if not isinstance(n_procs, int) or n_procs < 1:
        raise InputError(f"n_procs is {n_procs!r}. Give a whole number, 1 or more.")


def _plan(
    in_dir: Path, labels: Sequence[str] | None, settings: Settings
) -> tuple[list[Subject], dict[str, SubjectLog]]:
    """The subjects that can run, and a log for every subject."""
    found = find_subjects(in_dir, labels)
    logs = {subject.label: SubjectLog() for subject in found}
    checked = (check_subject(subject, settings, logs[subject.label]) for subject in found)
    subjects = [subject for subject in checked if subject]
    if not subjects:
        problems = dict.fromkeys(problem for log in logs.values() for problem in log.problems)
        raise InputError(
            "\n".join(problems)
            or f"{in_dir}: no subject has a func/*_bold.nii[.gz] file. Give a raw BIDS dataset."
        )
    check_devices(settings)
    return subjects, logs


def _execute(
    workflow: Workflow,
    logs: Mapping[str, SubjectLog],
    out_dir: Path,
    plugin: str,
    n_procs: int,
    progress: bool,
) -> RunResult:
    log_file = out_dir / "logs" / "nipype.log"
    workflow.config["execution"] = {
        "crashdump_dir": str(log_file.parent),
        "crashfile_format": "txt",
        "poll_sleep_duration": 0.05,
        "remove_unnecessary_outputs": "false",
        "stop_on_first_crash": "false",
    }
    names = {label: workflow_name(f"sub-{label}") for label in logs}
    _write_status(out_dir, {label: log.result("running") for label, log in logs.items()})
    monitor = Monitor(
        workflow, {names[k]: log for k, log in logs.items()}, log_file.parent, progress
    )
    arguments = {"n_procs": n_procs, "status_callback": monitor}
    try:
        with logging_to(log_file):
            workflow.run(PLUGINS[plugin](arguments, log_file))
    except RuntimeError:
        if not monitor.any_failed:  # Otherwise Nipype is repeating a failure that we have.
            raise
    finally:
        monitor.close()
        for label, log in logs.items():
            if monitor.remaining[names[label]] and not log.problems:
                log.problems.append("The run was interrupted. Run the same command to resume.")
            if old := derivatives.find_leftovers(out_dir, label, log.saved):
                log.notes.append(
                    f"{len(old)} files, such as {old[0].name}, are from an earlier run and do not "
                    "follow the present settings or inputs. Delete the subject's folder and run "
                    "again to be rid of them."
                )
        subjects = {label: log.result("done") for label, log in logs.items()}
        _write_status(out_dir, subjects)
    return RunResult(out_dir, subjects, monitor.n_computed, monitor.n_cached)


def _write_status(out_dir: Path, subjects: Mapping[str, SubjectResult]) -> None:
    rows = [
        (f"sub-{label}", s.status, s.reason, " ".join(s.notes)) for label, s in subjects.items()
    ]
    derivatives.update_status(out_dir, rows)


def _summarize(result: RunResult, failures_only: bool) -> None:
    for label, subject in result.subjects.items():
        if subject.status == "failed" or not failures_only:
            _say(f"sub-{label}: {subject.status}. {subject.reason}".rstrip())
            for note in subject.notes:
                _say(f"  {note}")
    if not failures_only and (result.n_computed or result.n_cached):
        _say(f"Computed {result.n_computed} steps and reused {result.n_cached}.")
        _say(f"Results are in {result.out_dir}; see status.tsv and logs/ there.")

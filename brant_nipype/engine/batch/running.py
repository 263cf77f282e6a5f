"""Running a step on one set of files, or on many subjects'."""

import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from brant_nipype.catalog.calls import Call, make_interface
from brant_nipype.catalog.steps import find_step
from brant_nipype.engine import summaries
from brant_nipype.engine.arguments import check_export, choose_cores, choose_scheduler
from brant_nipype.engine.batch.launching import BatchLauncher, TaskPlanner
from brant_nipype.engine.batch.performing import fingerprint, input_paths, perform, read_outcome
from brant_nipype.engine.batch.tasks import make_tasks, subject_folders
from brant_nipype.engine.exporting import export, export_files
from brant_nipype.engine.ledger import Launch, Ledger, Plan, Task
from brant_nipype.engine.pages import Pages
from brant_nipype.engine.results import RunResult, SubjectResult
from brant_nipype.engine.submission import Submitter
from brant_nipype.engine.survey import Standing, to_result
from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath, write_text
from brant_nipype.io.output_checks import check_writable
from brant_nipype.io.receipts import BOOKS
from brant_nipype.io.status import read_participants, update_participants
from brant_nipype.settings import Settings
from brant_nipype.settings.batch import RunSettings
from brant_nipype.settings.cluster import ClusterSettings
from brant_nipype.settings.messages import make_section


def run_step(
    step: str | type,
    inputs: Mapping[str, Any],
    out_dir: StrPath | None = None,
    *,
    folders: StrPath | None = None,
    id_index: int = 1,
    participant_labels: Sequence[str] | str | None = None,
    plugin: str = "MultiProc",
    n_procs: int | None = None,
    cluster: Mapping[str, Any] | None = None,
    export_dir: StrPath | None = None,
    dry_run: bool = False,
    progress: bool = True,
) -> RunResult:
    """Run a step, given by class or by name, as `brant STEP` does.

    With `folders`, or several files for an input that takes one, it runs for each subject, and
    one subject's fault does not stop the others. Each result has its `outputs`.
    """
    labels = [participant_labels] if isinstance(participant_labels, str) else participant_labels
    values: dict[str, Any] = {
        "out_dir": out_dir,
        "folders": folders,
        "id_index": id_index,
        "export_dir": export_dir,
    }
    values |= {"participant_labels": labels or (), "plugin": plugin, "n_procs": n_procs}
    call = Call(
        find_step(step),
        {},
        make_section(RunSettings, values),
        make_section(ClusterSettings, cluster or {}),
    )
    return run_call(call.with_inputs(inputs, Path.cwd()), dry_run, progress)


def run_call(call: Call, dry_run: bool = False, progress: bool = True) -> RunResult:
    call.check()
    out_dir, options = Path(call.run.out_dir or Path.cwd()), call.run
    tasks = make_tasks(call, [out_dir])
    usable = [task for task in tasks.values() if isinstance(task, Task)]
    if not usable:
        raise InputError("\n".join(list(map(str, tasks.values()))[:5]))
    make_interface(call.entry, usable[0].inputs)
    check_writable(out_dir, out_dir / ".no-input")
    check_export(options.export_dir, options.plugin, out_dir)
    scheduler = choose_scheduler(options.plugin, out_dir)
    n_procs = choose_cores(options.n_procs, scheduler)
    if scheduler or usable[0].folder:
        _check_batch_folder(call, out_dir)
        name = Launch.new_name()
        launch = Launch(
            name, Settings(cluster=call.cluster), out_dir / ".work", False, n_procs, scheduler
        )
        result = _run_batch(call, tasks, launch, Ledger(out_dir), dry_run, progress)
        if options.export_dir and not dry_run:
            export(out_dir, options.export_dir, progress=progress)
    elif dry_run:
        print("\n".join(_describe(call.entry.command, usable[0])))
        return RunResult(out_dir, {call.entry.command: SubjectResult("planned")})
    else:
        outcome = perform(usable[0], out_dir, n_procs)
        done = SubjectResult("done", notes=outcome.notes, outputs=outcome.outputs)
        result = RunResult(out_dir, {call.entry.command: done}, n_computed=1)
        if options.export_dir:
            files = [out_dir / name for name in outcome.sizes]
            export_files(files, Ledger(out_dir), Path(options.export_dir), progress)
    return result


def _check_batch_folder(call: Call, out_dir: Path) -> None:
    if not call.run.out_dir:
        raise InputError(
            "Several subjects, or a cluster's job, need a folder of their own. Give out_dir."
        )
    if (out_dir / "dataset_description.json").is_file():
        raise InputError(f"{out_dir}: it holds a dataset or a study. Choose another out_dir.")
    for name in () if (out_dir / BOOKS).is_dir() else ("status.tsv", f"{call.entry.command}.toml"):
        if (out_dir / name).exists():
            raise InputError(f"{out_dir / name}: a batch would replace it. Choose another out_dir.")


def _record_sources(call: Call, ledger: Ledger) -> None:
    """Where the folders are an earlier step's results, its record of them is handed on."""
    earlier = read_participants(Path(str(call.run.folders)))
    places = {
        f"sub-{label}": own[0] for label, own in subject_folders(call, [ledger.out_dir]).items()
    }
    rows = [(unit, earlier.get(unit, str(place))) for unit, place in places.items()]
    with ledger.exclusive():
        update_participants(ledger.out_dir, rows)


def _describe(unit: str, task: Task) -> list[str]:
    paths = input_paths(task)
    more = [f"  and {len(paths) - 8} more"] * (len(paths) > 8)
    return [f"{unit}: {task.step} of", *(f"  {path}" for path in paths[:8]), *more]


def _run_batch(
    call: Call,
    tasks: Mapping[str, Task | InputError],
    launch: Launch,
    ledger: Ledger,
    dry_run: bool,
    show: bool,
) -> RunResult:
    out_dir, planner = ledger.out_dir, TaskPlanner(launch, ledger.out_dir)
    drafts = [
        Plan(unit, launch.name, launch.scheduler, fingerprint(task), task=task)
        if isinstance(task, Task)
        else Plan(unit, launch.name, launch.scheduler, "", problems=(str(task),))
        for unit, task in tasks.items()
    ]
    submitter = Submitter(launch, ledger) if launch.scheduler else None
    if dry_run:
        standings = {}
        for plan in map(planner.complete, drafts):
            lines = _describe(plan.unit, plan.task) if plan.task and plan.jobs else []
            print(
                "\n".join([*lines, *summaries.describe_jobs(plan, submitter)]),
                end="\n" * bool(lines),
            )
            state = "failed" if plan.problems else "planned" if plan.jobs else "done"
            standings[plan.unit] = Standing(SubjectResult(state, " ".join(plan.problems)))
    else:
        if submitter:
            submitter.check(map(planner.complete, drafts))
        write_text(out_dir / f"{call.entry.command}.toml", call.to_toml())
        if call.run.folders:
            _record_sources(call, ledger)
        try:
            standings = BatchLauncher(launch, ledger, call.run.plugin, show).carry_out(
                drafts, out_dir
            )
        finally:
            shutil.rmtree(launch.work_dir / launch.name, ignore_errors=True)
            with suppress(OSError):
                launch.work_dir.rmdir()
        pages = Pages(ledger, launch.settings)
        pages.update_subjects(list(standings), 1 if submitter else launch.n_procs, standings)
        pages.update_study()
        for draft in (draft for draft in drafts if standings[draft.unit].result.status == "done"):
            if outcome := read_outcome(out_dir, draft):
                own = standings[draft.unit]
                standings[draft.unit] = replace(
                    own, result=replace(own.result, outputs=outcome.outputs)
                )
    result = to_result(out_dir, standings)
    summaries.announce(result, show, dry_run)
    return result

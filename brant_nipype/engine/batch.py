"""Running a step on one set of files, or on many subjects'."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from brant_nipype.catalog.calls import Call, make_interface
from brant_nipype.catalog.steps import find_step
from brant_nipype.engine import messages
from brant_nipype.engine.batch_files import make_tasks, subject_folders
from brant_nipype.engine.export import check_export, export, export_outputs
from brant_nipype.engine.launch import Launcher, choose_resources
from brant_nipype.engine.status import to_run_result
from brant_nipype.engine.tasks import run_task, task_key
from brant_nipype.errors import InputError, as_failure
from brant_nipype.io.files import StrPath, write_text
from brant_nipype.io.output_checks import check_writable
from brant_nipype.io.records import digest
from brant_nipype.settings import Settings
from brant_nipype.settings.arguments import checks_arguments
from brant_nipype.settings.batch import RunSettings
from brant_nipype.settings.cluster import ClusterSettings
from brant_nipype.settings.messages import make_section
from brant_nipype.state.jobs import Launch, Plan, Task, new_launch_name
from brant_nipype.state.outputs import Output
from brant_nipype.state.results import RunResult, SubjectResult
from brant_nipype.state.store import STATE_DIR, JobStore
from brant_nipype.state.tables import read_sources, update_sources


@checks_arguments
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
        # Validation makes plain text of the labels that were given as numbers.
        make_section(RunSettings, values).model_copy(
            update={"participant_labels": tuple(labels or ())}
        ),
        make_section(ClusterSettings, cluster or {}),
    )
    return run_call(call.with_inputs(inputs, Path.cwd()), dry_run, progress)


def run_call(call: Call, dry_run: bool = False, progress: bool = True) -> RunResult:
    """Run a step as a command or a form has described it."""
    call.check()
    out_dir, options, command = Path(call.run.out_dir or Path.cwd()), call.run, call.entry.command
    tasks = make_tasks(call, [out_dir])
    usable = [task for task in tasks.values() if isinstance(task, Task)]
    if not usable:
        raise InputError("\n".join(list(map(str, tasks.values()))[:5]))
    make_interface(call.entry, usable[0].inputs)
    check_writable(out_dir, out_dir / ".no-input")
    check_export(options.export_dir, options.plugin, out_dir)
    scheduler, n_procs = choose_resources(options.plugin, options.n_procs, out_dir)
    if scheduler or usable[0].folder:
        _check_batch_folder(call, out_dir)
        settings = Settings(cluster=call.cluster)
        launch = Launch(new_launch_name(), settings, out_dir / ".work", False, n_procs, scheduler)
        result = _run_batch(call, tasks, launch, JobStore(out_dir), dry_run, progress)
        if options.export_dir and not dry_run:
            export(out_dir, options.export_dir, progress=progress)
        return result
    if dry_run:
        print("\n".join(messages.describe_task(command, usable[0])))
        return RunResult(out_dir, {command: SubjectResult("planned")})
    # A single run needs no records: it is never resumed, and raises its own errors.
    made = run_task(usable[0], out_dir, n_procs)
    if options.export_dir:
        outputs = [Output.of_file(out_dir / file.name) for file in made.files]
        export_outputs(outputs, JobStore(out_dir), Path(options.export_dir), progress)
    done = SubjectResult("done", notes=tuple(map(str, made.notes)), outputs=made.values)
    return RunResult(out_dir, {command: done}, n_computed=1)


def _check_batch_folder(call: Call, out_dir: Path) -> None:
    if not call.run.out_dir:
        raise InputError(
            "Several subjects, or a cluster's job, need a folder of their own. Give out_dir."
        )
    if (out_dir / "dataset_description.json").is_file():
        raise InputError(f"{out_dir}: it holds a dataset or a study. Choose another out_dir.")
    if (out_dir / STATE_DIR).is_dir():
        return
    for name in ("status.tsv", f"{call.entry.command}.toml"):
        if (out_dir / name).exists():
            raise InputError(f"{out_dir / name}: a batch would replace it. Choose another out_dir.")


def _record_sources(call: Call, store: JobStore) -> None:
    """Record each subject's folder. For an earlier step's results, hand on its own record."""
    earlier, places = (
        read_sources(Path(str(call.run.folders))),
        subject_folders(call, [store.out_dir]),
    )
    rows = [
        (f"sub-{label}", earlier.get(f"sub-{label}", str(folders[0])))
        for label, folders in places.items()
    ]
    with store.exclusive():
        update_sources(store.out_dir, rows)


def _run_batch(
    call: Call,
    tasks: Mapping[str, Task | InputError],
    launch: Launch,
    store: JobStore,
    dry_run: bool,
    show: bool,
) -> RunResult:
    out_dir, plans = store.out_dir, []
    for name, task in tasks.items():
        plan = Plan(name, launch.name, launch.scheduler, "")
        if isinstance(task, Task):
            plans.append(replace(plan, analysis=digest(asdict(task_key(task, out_dir))), task=task))
        else:
            plans.append(replace(plan, failures=(as_failure(task),)))
    launcher = Launcher(launch, store, call.run.plugin, show or dry_run)
    if dry_run:
        statuses = launcher.dry_run(plans)
    else:
        launcher.check(plans)
        write_text(out_dir / f"{call.entry.command}.toml", call.to_toml())
        if call.run.folders:
            _record_sources(call, store)
        statuses = launcher.execute(plans)
        if not launch.scheduler:  # Jobs that are still queued need it.
            with suppress(OSError):
                store.work_folder(launch).rmdir()
                launch.work_dir.rmdir()
    result = to_run_result(out_dir, statuses)
    messages.announce(result, show, dry_run)
    return result

"""Doing one task, and remembering what it made."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from traceback import format_exc
from typing import Any

from nipype.interfaces.base import Undefined

from brant_nipype.catalog.calls import make_interface
from brant_nipype.catalog.steps import find_step
from brant_nipype.engine.ledger import Ledger, Plan, Report, Task
from brant_nipype.engine.monitor import explain_traceback
from brant_nipype.errors import BrantError, format_list
from brant_nipype.interfaces import MergeVolumes
from brant_nipype.interfaces.base.code_version import code_version
from brant_nipype.io.files import file_state
from brant_nipype.io.receipts import BOOKS
from brant_nipype.io.records import digest, read_record, write_record
from brant_nipype.io.sidecars import companions, read_sidecar

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    fingerprint: str
    out_dir: str
    outputs: dict[str, Any]
    sizes: dict[str, int]  # Of each file that it wrote, by its name in that folder.
    notes: tuple[str, ...]


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item)
    else:
        yield value


def _as_json(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): _as_json(item) for key, item in value.items() if item is not Undefined}
    if isinstance(value, list | tuple):
        return list(map(_as_json, value))
    return value if isinstance(value, str | int | float | None) else str(value)


def input_paths(task: Task) -> list[Path]:
    fields = find_step(task.step).fields
    given = [value for name, value in task.inputs.items() if fields[name].is_path]
    return list(map(Path, _leaves([given, task.parts])))


def fingerprint(task: Task) -> str:
    paths = input_paths(task)
    paths += [
        *(own for path in paths if path.name for own in companions(path)),
        *(p for own in paths if own.is_dir() for p in sorted(own.rglob("*"))),
    ]
    states = [file_state(path) for path in paths if path.exists()]
    entry = find_step(task.step)
    defaults = {name: own.default for name, own in entry.fields.items()}
    return digest([_as_json(defaults | task.inputs), states, code_version(entry.interface)])


def _record_file(out_dir: Path, plan: Plan) -> Path:
    assert plan.task
    return out_dir / BOOKS / plan.unit / f"{find_step(plan.task.step).command}.outcome.json"


def read_outcome(out_dir: Path, plan: Plan) -> Outcome | None:
    """None unless it is of this plan's task, and its files are all there."""
    found = read_record(_record_file(out_dir, plan), Outcome) if plan.task else None
    if not found or found.fingerprint != plan.analysis:
        return None
    files = ((out_dir / name, size) for name, size in found.sizes.items())
    is_whole = all(path.is_file() and path.stat().st_size == size for path, size in files)
    return found if is_whole and found.out_dir == str(out_dir) else None


def _stale_note(step: str, written: set[Path], folder: Path) -> list[str]:
    """A thresholded map that this run did not make would pass for its result."""
    starts = {path.name.partition("_")[0] for path in written}
    sources = {own for path in written for own in read_sidecar(path).get("Sources", [])[:1]}
    others = (p for p in folder.iterdir() if p.suffix != ".json" and p not in written)
    facts = {p: read_sidecar(p) for p in others if p.name.partition("_")[0] in starts}
    old = sorted(
        path.name
        for path, own in facts.items()
        if own.get("Step") == step
        and (path.name.startswith("group_") or sources & {*own["Sources"][:1]})
    )
    return [f"Left from an earlier run with other inputs: {format_list(old)}."] if old else []


def perform(task: Task, out_dir: Path, n_threads: int) -> Outcome:
    folder, inputs, made_from = out_dir / task.folder, dict(task.inputs), fingerprint(task)
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        if task.parts:
            scratch = stack.enter_context(TemporaryDirectory(prefix=".merged", dir=folder))
            inputs["in_file"] = (
                MergeVolumes(in_files=list(task.parts)).run(cwd=scratch).outputs.out_file
            )
        interface = make_interface(find_step(task.step), inputs)
        if "num_threads" in interface.inputs.trait_names():
            interface.inputs.num_threads = n_threads
        result = interface.run(cwd=str(folder))
    outputs = _as_json(result.outputs.get() if result.outputs else {})
    named = (Path(v) for v in _leaves(outputs) if isinstance(v, str) and v.startswith(f"{folder}/"))
    files = list(dict.fromkeys(path for path in named if path.is_file()))
    notes = [
        *getattr(result.runtime, "notes", ()),
        *(stale := _stale_note(task.step, set(files), folder)),
    ]
    for note in stale:
        logger.warning(note)
    return Outcome(
        made_from,
        str(out_dir),
        outputs,
        {p.relative_to(out_dir).as_posix(): p.stat().st_size for p in files},
        tuple(notes),
    )


def perform_plan(plan: Plan, ledger: Ledger, n_threads: int) -> None:
    """However it ends, it leaves a report."""
    assert plan.task
    (job,) = plan.jobs
    try:
        ledger.mark_started(plan, job)
        outcome = perform(plan.task, ledger.out_dir, n_threads)
        write_record(_record_file(ledger.out_dir, plan), outcome)
        report = Report(True, notes=outcome.notes, n_computed=1)
    except Exception as error:
        logger.exception("%s could not be done.", plan.unit)
        problem = str(error) if isinstance(error, BrantError) else explain_traceback(format_exc())
        report = Report(problems=(problem,))
    ledger.write_report(plan, job, report)

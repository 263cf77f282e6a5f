"""Following a running workflow: progress, notes and failures, by subject."""

import re
import sys
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nipype import IdentityInterface, Workflow
from tqdm import tqdm

from brant_nipype.engine.results import SubjectLog
from brant_nipype.interfaces.base.step import Step
from brant_nipype.interfaces.derivatives import SaveDerivatives

_OUR_ERROR = re.compile(r"^\s*brant_nipype\.[\w.]+Error: (.*)$", re.MULTILINE)


class _Bar(tqdm):
    monitor_interval = 0  # No thread of its own, since workers are forked.


class Monitor:
    """The `status_callback` of a plugin. `logs` is keyed by the subjects' workflow names."""

    def __init__(
        self, workflow: Workflow, logs: Mapping[str, SubjectLog], log_dir: Path, show: bool
    ):
        self._logs, self._log_dir = logs, log_dir
        self._started: dict[str, int | None] = {}
        self._failed: list[Any] = []
        self.n_computed = self.n_cached = 0
        self.remaining = Counter(
            name.split(".")[0]
            for name in workflow.list_node_names()
            if not isinstance(workflow.get_node(name).interface, IdentityInterface)
        )
        self._bar = _Bar(
            total=self.remaining.total(),
            disable=not show,
            file=sys.stderr,
            mininterval=0.1 if sys.stderr.isatty() else 10,
            miniters=0,
            bar_format="{percentage:3.0f}%|{bar:25}| {n}/{total} steps [{elapsed}] {desc}",
        )

    def __call__(self, node: Any, status: str) -> None:
        subject = _subject(node)
        if status == "start":
            self._started[node.fullname] = _result_time(node)
            self._bar.set_description_str(f"{subject} {node.name}", refresh=sys.stderr.isatty())
            self._bar.update(0)
        elif status == "exception":
            self._failed.append(node)
        else:
            self.remaining[subject] -= 1
            self._bar.update()
            if isinstance(node.interface, Step):
                self._step_ended(node)
            elif isinstance(node.interface, SaveDerivatives):
                self._logs[subject].saved.update(map(Path, node.result.outputs.out_files))

    def _step_ended(self, node: Any) -> None:
        now = _result_time(node)
        if self._started.get(node.fullname, now) == now:
            self.n_cached += 1
        else:
            self.n_computed += 1
        notes = getattr(node.result.runtime, "notes", [])
        self._logs[_subject(node)].notes += [f"{_place(node)}: {note}" for note in notes]

    @property
    def any_failed(self) -> bool:
        return bool(self._failed)

    def close(self) -> None:
        """Record the failures. Nipype attaches a traceback only after it has announced one."""
        self._bar.set_description_str("", refresh=False)
        self._bar.close()
        for node in self._failed:
            self._logs[_subject(node)].problems.append(
                f"{node.name} failed for {_place(node)}: {self._reason(node)}"
            )

    def _reason(self, node: Any) -> str:
        traceback = "".join(getattr(node, "_traceback", None) or [])
        if not traceback and _result_time(node):
            traceback = getattr(node.result.runtime, "traceback", "")
        if ours := _OUR_ERROR.findall(traceback):
            return ours[-1]
        last_line = traceback.strip().rpartition("\n")[2].strip() or "unknown error"
        return f"{last_line} (the traceback is in {self._log_dir})."


def _subject(node: Any) -> str:
    return node.fullname.split(".")[1]


def _place(node: Any) -> str:
    """The run that a node belongs to, or "anatomy"."""
    _, _, *inner, _ = node.fullname.split(".")
    return inner[0] if inner else "anatomy"


def _result_time(node: Any) -> int | None:
    result = Path(node.output_dir(), f"result_{node.name}.pklz")
    return result.stat().st_mtime_ns if result.is_file() else None

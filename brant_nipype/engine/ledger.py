"""The books of an output folder: who has each subject, and what each job reported.

Every file has one writer at a time and is replaced whole, so launches on any number of hosts can
share the folder, and a status can be worked out at any moment.
"""

import logging
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from brant_nipype.datasets.scans import Subject
from brant_nipype.io.files import is_locked, locked, write_text
from brant_nipype.io.receipts import BOOKS
from brant_nipype.io.records import digest, read_record, write_record
from brant_nipype.io.spaces import TemplateFiles
from brant_nipype.nodes.requests import Request
from brant_nipype.settings import Settings
from brant_nipype.text import read_text
from brant_nipype.workflows.cookbook import Cookbook
from brant_nipype.workflows.stages import workflow_name

logger = logging.getLogger(__name__)

GROUP = "group"


@dataclass(frozen=True)
class Launch:
    """One call of `run`."""

    name: str
    settings: Settings
    work_dir: Path
    keep_work: bool
    n_procs: int
    scheduler: str | None
    template: TemplateFiles = field(default_factory=TemplateFiles)  # Found before any job starts.
    atlas_folder: Path = Path("atlases")  # Filled before any job starts.
    table_file: Path | None = None  # The subjects' table, for the group's tests.

    def cookbook(self) -> Cookbook:
        return Cookbook(self.settings, self.template, self.atlas_folder)

    @staticmethod
    def new_name() -> str:
        return f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(4)}"


@dataclass(frozen=True)
class Job:
    """Some whole stages, or one step of one stage."""

    name: str
    stages: tuple[str, ...] = ()
    step: str | None = None
    after: tuple[str, ...] = ()
    request: Request | None = None


@dataclass(frozen=True)
class Task:
    """One run of a single step, with all of its files found."""

    step: str
    inputs: dict[str, Any]
    folder: str  # For its outputs, within the output folder.
    parts: tuple[str, ...] = ()  # 3D files to join, which are then its `in_file`.


@dataclass(frozen=True)
class Plan:
    """A launch's claim on a subject, or on the group stage."""

    unit: str  # "sub-01" or "group".
    launch: str
    scheduler: str | None
    analysis: str  # A digest of the settings.
    subject: Subject | None = None  # With its usable runs; None if it has none.
    members: tuple[str, ...] = ()  # The group's subjects.
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    skipped_because: str = ""
    stages: tuple[str, ...] = ()
    jobs: tuple[Job, ...] = ()
    n_reused: int = 0
    earlier_log: str = ""  # Of the launch that did the work, when there are no jobs.
    task: Task | None = None  # In place of `subject`, in a batch of one step.

    @property
    def is_of_tables(self) -> bool:
        """Region series or matrices, which take little time and room."""
        scans = self.subject.runs if self.subject else ()
        return bool(scans) and all(scan.kind.is_table for scan in scans)

    def title(self, job: Job) -> str:
        """Unique in the launch."""
        unit = workflow_name(self.unit)
        return unit if len(self.jobs) == 1 else f"{unit}.{job.name}"

    def queue_name(self, job: Job) -> str:
        """Unique in the scheduler, so that our jobs are known even if their ids never arrive."""
        return f"brant.{self.title(job)}{queue_suffix(self.launch)}"

    def downstream(self, names: set[str]) -> list[Job]:
        """The jobs that follow any of these."""
        found: list[Job] = []
        for job in self.jobs:
            if names.union(j.name for j in found).intersection(job.after):
                found.append(job)
        return found


def start_of(launch: str) -> str:
    """Text that sorts by time."""
    return launch.rpartition("-")[0]


def queue_suffix(launch: str) -> str:
    return f".{launch.rpartition('-')[2]}"


@dataclass(frozen=True)
class Report:
    """How a job ended."""

    complete: bool = False
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    n_computed: int = 0
    n_cached: int = 0
    lost: bool = False  # It left no report, so this was written for it.
    provisional: bool = False  # The scheduler may yet say why.

    def blocks_later_jobs(self, job: Job) -> bool:
        """A subject's GPU job still has work when only one of its runs has failed."""
        return not self.complete and bool(job.step or self.lost)


class Ledger:
    def __init__(self, out_dir: Path) -> None:
        self.out_dir, self._books = out_dir, out_dir / BOOKS
        self._unwritten: dict[Path, Report] = {}

    def exclusive(self) -> AbstractContextManager[bool]:
        """Held briefly, to claim subjects or to rewrite a file that all launches share."""
        return locked(self._books / "lock")

    @contextmanager
    def launching(self, launch: Launch) -> Iterator[bool]:
        """Yields whether other processes can see that the launch is alive."""
        folder = self._launch_folder(launch.name)
        with locked(folder / "lock") as visible:
            write_record(folder / "launch.json", launch)
            try:
                yield visible
            finally:
                if not (self.out_dir / "logs" / launch.name).exists():  # It had nothing to do.
                    shutil.rmtree(folder, ignore_errors=True)

    def is_alive(self, launch: str) -> bool:
        return is_locked(self._launch_folder(launch) / "lock")

    def read_launch(self, launch: str) -> Launch | None:
        return read_record(self._launch_folder(launch) / "launch.json", Launch)

    def work_folder(self, launch: Launch) -> Path:
        """Output folders that share a work folder each get a part of their own."""
        if launch.work_dir.resolve() == (self.out_dir / ".work").resolve():
            return launch.work_dir / "brant"
        return launch.work_dir / f"brant-{digest(str(self.out_dir.resolve()))[:8]}"

    def units(self) -> list[str]:
        return sorted(path.parent.name for path in self._books.glob("*/plan.json"))

    def read_plan(self, unit: str) -> Plan | None:
        return read_record(self._books / unit / "plan.json", Plan)

    def write_plan(self, plan: Plan) -> None:
        write_record(self._books / plan.unit / "plan.json", plan)

    def log_file(self, plan: Plan, job: Job) -> Path:
        name = plan.title(job) if plan.scheduler else "nipype"
        return self.out_dir / "logs" / plan.launch / f"{name}.log"

    def write_id(self, plan: Plan, job: Job, job_id: str) -> None:
        write_text(self._job_file(plan, job, "id"), job_id)

    def read_id(self, plan: Plan, job: Job) -> str | None:
        path = self._job_file(plan, job, "id")
        return read_text(path) if path.is_file() else None

    def mark_started(self, plan: Plan, job: Job) -> None:
        write_text(self._job_file(plan, job, "started"), "")

    def has_started(self, plan: Plan, job: Job) -> bool:
        return self._job_file(plan, job, "started").exists()

    def write_report(self, plan: Plan, job: Job, report: Report) -> None:
        """On a full or read-only disk, at least this process still knows it."""
        path = self._job_file(plan, job, "lost.json" if report.lost else "report.json")
        try:
            write_record(path, report)
        except OSError as error:
            logger.warning("%s: %s", path, error)
            if report.complete:
                problem = f"{self.out_dir}: {error.strerror}. Make room, and run again."
                report = replace(report, complete=False, problems=(problem,))
            self._unwritten[path] = report

    def read_report(self, plan: Plan, job: Job) -> Report | None:
        """The job's own report counts even if it was thought to be lost."""
        for ending in ("report.json", "lost.json"):
            path = self._job_file(plan, job, ending)
            if report := self._unwritten.get(path) or read_record(path, Report):
                return report
        return None

    def seconds_since_lost(self, plan: Plan, job: Job) -> float:
        with suppress(OSError):
            return time.time() - self._job_file(plan, job, "lost.json").stat().st_mtime
        return 0

    def _launch_folder(self, launch: str) -> Path:
        return self._books / "launches" / launch

    def _job_file(self, plan: Plan, job: Job, ending: str) -> Path:
        return self._launch_folder(plan.launch) / f"{plan.title(job)}.{ending}"

"""The records of a launch: its plan for each participant, their jobs, and how each job ended."""

import re
import secrets
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from brant_nipype.cost_models import Extent, Request
from brant_nipype.datasets.scans import Subject
from brant_nipype.io.records import digest
from brant_nipype.io.spaces import TemplateFiles
from brant_nipype.notes import Failure, Note
from brant_nipype.settings import Settings

GROUP = "group"
# The group stage can change these by itself.
GROUP_SECTIONS = (
    *("combine", "contrasts", "exclude", "extract", "group_mask", "standardize", "statistics"),
    *("dynamic_states", "group_ica"),
)


def workflow_name(text: str) -> str:
    """Return a name that Nipype and the schedulers accept, and that differs for different texts."""
    return re.sub(r"[^A-Za-z0-9_-]", lambda match: f"_{ord(match[0]):x}_", text)


def analysis_digest(settings: Settings) -> str:
    """Return a digest that is equal for settings that give a participant the same results."""
    unused: Any = dict.fromkeys(("cluster", "keep", "report", *GROUP_SECTIONS), True)
    unused |= {"space": {"download"}, "input": {"select", "ignore"}}
    measures = tuple(name for name in settings.measures if name not in GROUP_SECTIONS)
    settings = settings.model_copy(update={"measures": measures})
    values = settings.model_dump(exclude=unused, exclude_defaults=True)
    # Stored settings may spell out `global_signal = false` where it changes nothing.
    unset = settings.denoise.model_copy(update={"global_signal": None})
    if not settings.strategies and unset.resolved() == settings.denoise.resolved():
        values.get("denoise", {}).pop("global_signal", None)
    return digest({name: value for name, value in values.items() if value != {}})


def new_launch_name() -> str:
    """Return a unique name that starts with the time."""
    return f"{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(4)}"


def start_time(launch: str) -> str:
    """Return when a launch started, as text that sorts by time."""
    return launch.rpartition("-")[0]


def queue_suffix(launch: str) -> str:
    """Return the ending that all of a launch's jobs have in the scheduler's queue."""
    return f".{launch.rpartition('-')[2]}"


@dataclass(frozen=True)
class Launch:
    """One call of `run` or `run_step`, with all that its jobs need to know."""

    name: str
    settings: Settings
    work_dir: Path
    keep_work: bool
    n_procs: int
    scheduler: str | None
    template: TemplateFiles = field(default_factory=TemplateFiles)  # Found before any job starts.
    has_template: bool = True  # The group stage goes on without one that is no longer there.
    atlas_folder: Path = Path("atlases")  # Filled before any job starts.
    table_file: Path | None = None  # The participants' table, for the group's tests.
    dataset_folders: tuple[Path, ...] = ()  # Where tables of sessions and scans may lie.


@dataclass(frozen=True)
class Job:
    """Work for one process: some whole stages, or one step of one stage.

    The group's stages are not all known beforehand. Its jobs list none, and each stage names the
    job that it belongs to.
    """

    name: str
    stages: tuple[str, ...] = ()
    step: str | None = None
    after: tuple[str, ...] = ()
    request: Request | None = None


@dataclass(frozen=True)
class Task:
    """One run of a single step in a batch, with all of its files found."""

    step: str
    inputs: dict[str, Any]
    folder: str  # For its outputs, within the output folder.
    parts: tuple[str, ...] = ()  # 3D files to join, which are then its `in_file`.


@dataclass(frozen=True)
class Member:
    """What the group found of a participant's results when it was planned."""

    version: str = ""  # Of those results. Empty if they were not finished.
    launch: str = ""  # That made them, or was making them.
    reason: str = ""  # Why none of them can be used.
    left_out: dict[str, str] = field(default_factory=dict)  # Why, by the run's name.
    unselected: tuple[str, ...] = ()  # Runs that were not asked for.
    sessions: tuple[str, ...] = ()  # All that the dataset has.
    caveats: tuple[str, ...] = ()  # The codes of the group's notes that name it.


@dataclass(frozen=True)
class Plan:
    """What a launch does for one participant, one task of a batch, or the group."""

    subject_id: str  # Such as "sub-01"; or "group".
    launch: str
    scheduler: str | None
    analysis: str  # A digest of the settings.
    # What it is about: one of these, or none if nothing is usable.
    subject: Subject | None = None  # With its usable runs.
    task: Task | None = None
    members: tuple[str, ...] = ()  # The group's participants.
    # What validation found.
    failures: tuple[Failure, ...] = ()
    notes: tuple[Note, ...] = ()
    skipped_because: str = ""
    roster: dict[str, Member] = field(default_factory=dict)  # Of the group.
    takes_everyone: bool = True  # Whether a participant who is processed later belongs in it.
    sources: dict[str, list[int]] = field(default_factory=dict)  # The states of the group's inputs.
    unusable: dict[str, str] = field(default_factory=dict)  # A participant's other runs, with why.
    extents: dict[str, Extent] = field(default_factory=dict)  # By path. Planning empties it.
    # What planning added.
    stages: tuple[str, ...] = ()
    outdated: dict[str, str] = field(default_factory=dict)  # Why, by the stages' labels.
    jobs: tuple[Job, ...] = ()
    n_steps: int = 0  # To compute, as far as is known.
    n_cached: int = 0
    earlier_log: str = ""  # Of the launch that did the work, when there are no jobs.

    @property
    def is_of_tables(self) -> bool:
        """Whether its runs are region series or matrices, which take little time and room."""
        return self.subject is not None and all(run.kind.is_table for run in self.subject.runs)

    def title(self, job: Job) -> str:
        """Return a job's name, which is unique in the launch."""
        name = workflow_name(self.subject_id)
        return name if len(self.jobs) == 1 else f"{name}.{job.name}"

    def queue_name(self, job: Job) -> str:
        """Return a job's name in the queue. It finds the job even if its id never arrives."""
        return f"brant.{self.title(job)}{queue_suffix(self.launch)}"

    def downstream(self, names: set[str]) -> list[Job]:
        """Return the jobs that follow any of these."""
        found: list[Job] = []
        for job in self.jobs:
            if names.union(earlier.name for earlier in found).intersection(job.after):
                found.append(job)
        return found

    def doomed(self, results: Mapping[Job, "JobResult"]) -> list[Job]:
        """Return the jobs that these results have made pointless."""
        return self.downstream({job.name for job, r in results.items() if r.blocks_later_jobs(job)})

    def awaited(self, results: Mapping[Job, "JobResult"]) -> list[Job]:
        """Return the jobs that are still to end, beside these results."""
        doomed = self.doomed(results)
        return [job for job in self.jobs if job not in results and job not in doomed]


@dataclass(frozen=True)
class JobResult:
    """How a job ended."""

    complete: bool = False
    failures: tuple[Failure, ...] = ()
    notes: tuple[Note, ...] = ()
    n_computed: int = 0
    n_cached: int = 0
    stages: tuple[str, ...] = ()  # Those that were up to date when it ended.
    lost: bool = False  # The job left no result, so this was written for it.
    provisional: bool = False  # The scheduler may yet say why.

    def blocks_later_jobs(self, job: Job) -> bool:
        """Return whether the jobs after it are pointless.

        They are not when only one run has failed: a GPU job still has the other runs to do.
        """
        return not self.complete and bool(job.step or self.lost)


@dataclass(frozen=True)
class Setback:
    """Why an attempt at a job ended without a result that stands."""

    # "node": it was pre-empted, or its node failed. "early": what it reads was not finished.
    cause: Literal["memory", "time", "node", "early", "other"]
    text: str  # Follows the job's name in a sentence.
    result: JobResult | None = None  # The job's own, if it lived to give one.


@dataclass(frozen=True)
class Submission:
    """One call of sbatch or qsub: one job, or an array of the same job of several participants."""

    name: str  # In the queue.
    job: str
    subject_ids: tuple[str, ...]  # In the order of an array's tasks, which count from 1.
    request: Request
    attempt: int  # How many setbacks each has had.
    out_dir: Path  # A copy of the folder has this record too, but the jobs are not its own.
    clusters: tuple[str, ...] = ("",)  # Where it may be. Empty text is the default cluster.
    job_id: str = ""  # Empty until the scheduler has answered.

    @property
    def is_array(self) -> bool:
        return len(self.subject_ids) > 1

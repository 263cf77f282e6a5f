"""What the schedulers have in common: their commands are retried while they are busy."""

import os
import re
import shutil
import subprocess
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Literal, TypeVar

from brant_nipype.cost_models import Request
from brant_nipype.engine.logs import say
from brant_nipype.errors import BrantError
from brant_nipype.settings.cluster import ClusterSettings

Answer = TypeVar("Answer")

PATIENCE_SECONDS = 600
_COMMAND_SECONDS = 120
_LONGEST_PAUSE_SECONDS = 30


class Refused(BrantError):
    """The scheduler said no."""


class Busy(BrantError):
    """The scheduler did not answer, or asked us to come back later."""


class QueueFull(Busy):
    """The user has as many jobs as the site allows."""


@dataclass(frozen=True)
class QueueEntry:
    """A job that the scheduler still has. One that is stuck can never start."""

    job_id: str
    state: Literal["queued", "running", "stuck"]
    reason: str = ""


class Scheduler(ABC):
    name: ClassVar[str]
    programs: ClassVar[tuple[str, str, str]]  # To submit, to list and to cancel.
    _busy: ClassVar[str]
    _queue_full: ClassVar[str]

    def __init__(self, patience: float = PATIENCE_SECONDS) -> None:
        self._patience, self._given_up = patience, threading.Event()

    @abstractmethod
    def command(
        self, name: str, request: Request, cluster: ClusterSettings, log: Path, after: Sequence[str]
    ) -> list[str]:
        """Submits the script on its input, to start when the jobs `after` have ended in any way."""

    @abstractmethod
    def check(self, request: Request, cluster: ClusterSettings) -> None:
        """Raise `Refused` if a job like this could never run."""

    @abstractmethod
    def list_jobs(self) -> dict[str, QueueEntry]:
        """The user's jobs that have not ended, by name."""

    @abstractmethod
    def ending(self, job_id: str) -> str | None:
        """What became of a job that left no report, if that is known."""

    @property
    def missing_program(self) -> str | None:
        return next((program for program in self.programs if not shutil.which(program)), None)

    def submit(self, name: str, command: Sequence[str], script: str) -> str:
        """Returns the job's id."""
        attempted = False

        def attempt() -> str:
            nonlocal attempted
            # A submission that timed out may have gone through all the same.
            if attempted and (entry := self.list_jobs().get(name)):
                return entry.job_id
            attempted = True
            output = self._call(command, script)
            if ids := re.findall(r"^(\d+)(?:;\S+)?\s*$", output, re.MULTILINE):
                return ids[-1]
            raise Refused(f"{command[0]} gave no job id, but: {' '.join(output.split())}")

        return self.patiently(attempt)

    def cancel(self, job_ids: Sequence[str]) -> None:
        for start in range(0, len(job_ids), 500):
            try:
                self._call([self.programs[2], *job_ids[start : start + 500]])
            except Refused:  # Some had just ended.
                continue

    def patiently(self, action: Callable[[], Answer]) -> Answer:
        deadline, pause = time.monotonic() + self._patience, 1
        while not self._given_up.is_set():
            try:
                return action()
            except QueueFull:
                raise
            except Busy as error:
                if time.monotonic() + pause > deadline:
                    raise Busy(f"{self.name} is not answering: {error} Try again later.") from None
                say(f"{self.name} is busy; trying again in {pause} s. ({error})")
            self._given_up.wait(pause)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        raise Busy("Submission was stopped.")

    def give_up(self) -> None:
        """Stop every thread from making a further attempt."""
        self._given_up.set()

    def _call(self, command: Sequence[str], script: str = "") -> str:
        # These are defaults for the user's own listings, and would hide or spare our jobs.
        filters = ("SQUEUE_", "SCANCEL_", "SACCT_")
        try:
            finished = subprocess.run(
                command,
                input=script,
                capture_output=True,
                text=True,
                errors="surrogateescape",
                timeout=_COMMAND_SECONDS,
                start_new_session=True,  # Ctrl-C must not look like a refusal.
                env={k: v for k, v in os.environ.items() if not k.startswith(filters)},
            )
        except subprocess.TimeoutExpired:
            raise Busy(f"{command[0]} timed out.") from None
        except FileNotFoundError:
            raise Refused(f"{command[0]} is not installed here.") from None
        if not finished.returncode:
            return finished.stdout
        message = " ".join(f"{finished.stderr} {finished.stdout}".split()).rstrip(".") + "."
        for pattern, kind in ((self._queue_full, QueueFull), (self._busy, Busy)):
            if re.search(pattern, message, re.IGNORECASE):
                raise kind(message)
        raise Refused(message)

"""What became of a study's subjects."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class SubjectResult:
    status: str  # "done", "failed" or "skipped"; "planned" in a dry run.
    reason: str = ""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class RunResult:
    """The outcome of `run`."""

    out_dir: Path
    subjects: Mapping[str, SubjectResult]  # By label, without "sub-".
    n_computed: int = 0  # Steps that ran.
    n_cached: int = 0  # Steps whose earlier result was reused.

    @property
    def ok(self) -> bool:
        """No subject failed."""
        return all(subject.status != "failed" for subject in self.subjects.values())


@dataclass
class SubjectLog:
    """What is known of a subject while the study runs."""

    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    saved: set[Path] = field(default_factory=set)
    skipped_because: str = ""

    def result(self, otherwise: str) -> SubjectResult:
        """`otherwise` is the status of a subject that has neither failed nor been skipped."""
        status = "failed" if self.problems else "skipped" if self.skipped_because else otherwise
        reason = " ".join(self.problems) or self.skipped_because
        return SubjectResult(status, reason, tuple(sorted(set(self.notes))))

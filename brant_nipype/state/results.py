"""What `run`, `run_step` and `status` return."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True, repr=False)
class SubjectResult:
    """How one participant, or the group, stands."""

    status: str  # "queued", "running", "done", "failed" or "skipped"; "planned" in a dry run.
    reason: str = ""
    notes: tuple[str, ...] = ()
    log: Path | None = None
    # A study's files, by their names without subject and extension; or a single step's outputs.
    outputs: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __repr__(self) -> str:
        reason = self.reason if len(self.reason) <= 80 else f"{self.reason[:77]}..."
        status = f"{self.status}: {reason}" if reason else self.status
        return f"<SubjectResult {status}, {len(self.outputs)} outputs, {len(self.notes)} notes>"


@dataclass(frozen=True, repr=False)
class RunResult:
    """The outcome of `run`, or the answer of `status`."""

    out_dir: Path
    subjects: Mapping[str, SubjectResult]  # By label, without "sub-".
    n_computed: int = 0  # Steps that ran.
    n_cached: int = 0  # Steps whose earlier result was reused.
    group: SubjectResult | None = None

    @property
    def ok(self) -> bool:
        """Whether nothing has failed."""
        return all(r.status != "failed" for r in (*self.subjects.values(), self.group) if r)

    def __repr__(self) -> str:
        counts = Counter(result.status for result in self.subjects.values())
        parts = [f"{count} {status}" for status, count in sorted(counts.items())]
        if self.group:
            parts.append(f"group {self.group.status}")
        steps = f"{self.n_computed} steps computed, {self.n_cached} cached"
        return f"<RunResult {self.out_dir.name}: {', '.join(parts)}; {steps}>"

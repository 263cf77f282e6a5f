"""The subjects that finished, and the files of their runs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from brant_nipype.engine.ledger import Ledger, Plan
from brant_nipype.engine.results import SubjectResult
from brant_nipype.engine.survey import assess, assess_now, current_plans
from brant_nipype.errors import BrantError
from brant_nipype.io.receipts import read_receipts
from brant_nipype.workflows.recipes import ANATOMY
from brant_nipype.workflows.stages import of_run


def roll_call(group: Plan, ledger: Ledger) -> dict[str, SubjectResult]:
    """Each member as "done"; "skipped", with the reason; or not yet either."""
    plans = current_plans(ledger, group.members)
    try:
        standings = assess_now(ledger, plans)
    except BrantError:  # A compute node may not be allowed to ask the scheduler.
        standings = {plan.unit: assess(ledger, plan) for plan in plans}
    results = dict.fromkeys(group.members, SubjectResult("skipped", "It has not been processed."))
    for plan in plans:
        result = standings[plan.unit].result
        if result.status == "failed":
            result = replace(result, status="skipped", reason=f"It failed: {result.reason}")
        elif result.status != "skipped" and plan.analysis != group.analysis:
            result = replace(result, status="skipped", reason="It was run with other settings.")
        results[plan.unit] = result
    return results


@dataclass(frozen=True)
class Run:
    unit: str
    name: str  # Without the subject, so that it is the same for everyone who has this run.
    files: dict[str, Path]  # By their names, without the subject.
    has_poor_fit: bool
    is_table: bool  # Of region series or a matrix, and so without any image.

    def find(self, ending: str) -> Path | None:
        return next((path for name, path in self.files.items() if name.endswith(ending)), None)

    @property
    def has_mask(self) -> bool:
        """Not a table, or a diffusion scan that stayed on its own grid."""
        return bool(self.find("desc-brain_mask.nii.gz"))

    @property
    def mask(self) -> Path:
        mask = self.find("desc-brain_mask.nii.gz")
        assert mask
        return mask

    @property
    def measured_mask(self) -> Path:
        return self.find("desc-analysis_mask.nii.gz") or self.mask

    @property
    def start(self) -> str:
        """How the names of its group's files start. Empty if it has no space to share."""
        if not self.has_mask:
            return self.name
        start = self.mask.name.partition("_")[2].removesuffix("_desc-brain_mask.nii.gz")
        return start if "space-" in start else ""


def finished_runs(ledger: Ledger, units: Sequence[str]) -> Iterator[Run]:
    for plan in current_plans(ledger, units):
        assert plan.subject
        receipts = read_receipts(ledger.out_dir, plan.unit, plan.stages)
        for scan in plan.subject.runs:
            place = Path(scan.prefix).name
            own = list(of_run(receipts, place).values())
            paths = (Path(p) for r in own for p in r.sizes)
            own += [receipts[ANATOMY]] if ANATOMY in receipts else []
            yield Run(
                plan.unit,
                place.partition("_")[2],
                {path.name.partition("_")[2]: ledger.out_dir / path for path in paths},
                any(note.startswith("POOR FIT") for receipt in own for note in receipt.notes),
                scan.kind.is_table,
            )

"""The group stage: means over the subjects that finished, and a list of those that did not."""

import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from brant_nipype.engine.ledger import GROUP, Job, Launch, Ledger, Plan
from brant_nipype.engine.progress import Progress
from brant_nipype.engine.results import SubjectResult
from brant_nipype.engine.survey import assess, assess_now, current_plans
from brant_nipype.errors import BrantError, InputError
from brant_nipype.interfaces.base.step import Step
from brant_nipype.interfaces.stat import GroupMask, MeanMap, MeanMatrix
from brant_nipype.io.derivatives import analysis_digest, save_derivative
from brant_nipype.io.files import split_extension
from brant_nipype.io.receipts import read_receipts
from brant_nipype.io.tables import write_table
from brant_nipype.nodes.requests import make_request

_MEMORY_GB = 1.0
_SECONDS_PER_SUBJECT = 5
_MASK, _MAP, _MATRIX = "desc-brain_mask.nii.gz", "_boldmap.nii.gz", "z_relmat.tsv"


def plan_group(launch: Launch, members: Sequence[str]) -> Plan:
    seconds = _SECONDS_PER_SUBJECT * len(members)
    job = Job(GROUP, request=make_request(1, _MEMORY_GB, seconds, False, launch.settings.cluster))
    analysis = analysis_digest(launch.settings)
    return Plan(GROUP, launch.name, launch.scheduler, analysis, members=tuple(members), jobs=(job,))


def roll_call(group: Plan, ledger: Ledger) -> dict[str, SubjectResult]:
    """Each member as "done", which is included; "skipped", with the reason; or not yet either."""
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


def summarize_group(group: Plan, ledger: Ledger, progress: Progress) -> list[str]:
    """Write the group folder. Returns notes."""
    results, folder = roll_call(group, ledger), ledger.out_dir / GROUP
    included = [unit for unit, result in results.items() if result.status == "done"]
    if not included:
        raise InputError("No subject has finished, so there is no group. See `brant status`.")

    written, runs = set(), _files_by_run(ledger, included).values()
    progress.reset(sum(len(files) - 1 for files in runs))
    for files in runs:
        (mask_name,) = (name for name in files if name.endswith(_MASK))
        mask = _make(GroupMask(), files[mask_name], folder / mask_name, ledger)
        written.add(mask)
        for name in (name for name in files if name != mask_name):
            step = MeanMap(mask_file=mask) if name.endswith(_MAP) else MeanMatrix()
            start, _, suffix = name.rpartition("_")
            written.add(_make(step, files[name], folder / f"{start}_desc-mean_{suffix}", ledger))
            progress.update()
    rows = [(unit, *_verdict(r), " ".join(r.notes)) for unit, r in results.items()]
    write_table(folder / "subjects.tsv", ("participant_id", "included", "reason", "notes"), rows)
    missing = [unit for unit in results if unit not in included]
    notes = [f"{len(included)} of {len(results)} subjects are included."]
    notes += [f"Missing: {', '.join(missing)}."] if missing else []
    if old := sorted(
        {*folder.glob("*_desc-mean_*.nii.gz"), *folder.glob("*_desc-mean_*.tsv")} - written
    ):
        notes.append(f"{len(old)} files, such as {old[0].name}, are from an earlier group.")
    return notes


def _verdict(result: SubjectResult) -> tuple[str, str]:
    if result.status == "done":
        return "yes", ""
    return "no", result.reason or f"It is still {result.status}."


def _files_by_run(ledger: Ledger, units: Sequence[str]) -> Mapping[str, Mapping[str, list[str]]]:
    """The subjects' files, by run and then by their name without the subject."""
    found: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for plan in current_plans(ledger, units):
        for receipt in read_receipts(ledger.out_dir, plan.unit, plan.stages).values():
            for path in receipt.sizes:
                name = Path(path).name.partition("_")[2]
                if "space-" in name and name.endswith((_MASK, _MAP, _MATRIX)):
                    found[name.rpartition("space-")[0]][name].append(path)
    return found


def _make(step: Step, sources: Sequence[str], target: Path, ledger: Ledger) -> Path:
    step.inputs.trait_set(in_files=[str(ledger.out_dir / path) for path in sources], num_threads=1)
    prefix, _, suffix = split_extension(target)[0].rpartition("_")
    with tempfile.TemporaryDirectory() as temporary:
        made = step.run(cwd=temporary).outputs.out_file
        return save_derivative(
            made, target.parent / prefix, suffix, [f"bids::{p}" for p in sources]
        )

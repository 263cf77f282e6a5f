"""The group stage: means over the runs that finished and pass the rules, and a list of the rest."""

import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from brant_nipype.engine.group.extracting import extract_tables
from brant_nipype.engine.group.folder import GroupFolder
from brant_nipype.engine.group.means import average, averaged
from brant_nipype.engine.group.members import Run, finished_runs, roll_call
from brant_nipype.engine.group.networks import collect_networks
from brant_nipype.engine.group.quality import by_start, judge
from brant_nipype.engine.group.standardizing import standardize_maps
from brant_nipype.engine.ledger import GROUP, Ledger, Plan
from brant_nipype.engine.progress import Progress
from brant_nipype.engine.results import SubjectResult
from brant_nipype.errors import InputError
from brant_nipype.io.files import write_text
from brant_nipype.io.subject_tables import read_subject_table
from brant_nipype.io.tables import write_table
from brant_nipype.settings import Settings

_DIRECT_FIT = "_to-boldref_mode-image_xfm.nii.gz"
_EXCLUDED = "It is excluded: "


def summarize_group(
    group: Plan, settings: Settings, ledger: Ledger, progress: Progress
) -> list[str]:
    """Write the group folder. Returns notes."""
    results = roll_call(group, ledger)
    runs = list(finished_runs(ledger, [u for u, r in results.items() if r.status == "done"]))
    if not runs:
        raise InputError("No subject has finished, so there is no group. See `brant status`.")
    missing = [unit for unit, result in results.items() if result.status != "done"]
    with tempfile.TemporaryDirectory() as scratch:
        folder = GroupFolder(ledger.out_dir, Path(scratch))
        reasons = judge(runs, settings.exclude, folder)
        results = _after_exclusion(results, runs, reasons)
        rows = [(unit, *_verdict(r), " ".join(r.notes)) for unit, r in results.items()]
        write_table(
            folder.path / "subjects.tsv", ("participant_id", "included", "reason", "notes"), rows
        )
        write_text(folder.path / "settings.toml", settings.to_toml())
        kept = [run for run, reason in zip(runs, reasons, strict=True) if not reason]
        if not kept:
            raise InputError(
                f"{folder.path / 'quality.tsv'}: every run is excluded. Loosen [exclude]."
            )
        groups = by_start(kept)
        progress.reset(sum(len(averaged(members)) for members in groups.values()))
        remarks = set[str]()
        for members in groups.values():
            average(members, settings, folder, progress)
            remarks.update(standardize_maps(members, settings, folder))
            extract_tables(members, settings.extract, folder)
            remarks.update(collect_networks(members, settings.network_metrics, folder))

    n_kept = len({run.unit for run in kept})
    notes = [f"{n_kept} of {len(results)} subjects are included.", *sorted(remarks)]
    notes += [f"Missing: {', '.join(missing)}."] if missing else []
    if n_out := len(runs) - len(kept):
        notes.append(f"Excluded: {n_out} of {len(runs)} runs; see quality.tsv.")
    if flagged := sorted({run.unit for run in kept if run.has_poor_fit}):
        notes.append(f"Included with a poor fit: {', '.join(flagged)}.")
    if 0 < len(direct := sorted({r.unit for r in kept if r.find(_DIRECT_FIT)})) < n_kept:
        notes.append(f"Unlike the others, normalised without a T1w image: {', '.join(direct)}.")
    if not groups:
        notes.append("The runs are not in a standard space, so nothing is averaged.")
    means = {*folder.path.glob("*_desc-mean*.nii.gz"), *folder.path.glob("*_desc-mean*.tsv")}
    if old := sorted(means - folder.written):
        notes.append(f"{len(old)} files, such as {old[0].name}, are from an earlier group.")
    return notes


def with_exclusions(
    results: Mapping[str, SubjectResult], ledger: Ledger
) -> dict[str, SubjectResult]:
    """The roll call, as the group stage that has just run decided."""
    rows = read_subject_table(ledger.out_dir / GROUP / "subjects.tsv")
    return dict(results) | {
        row["participant_id"]: replace(
            results[row["participant_id"]], status="skipped", reason=reason
        )
        for row in rows
        if (reason := str(row["reason"])).startswith(_EXCLUDED) and row["participant_id"] in results
    }


def _after_exclusion(
    results: Mapping[str, SubjectResult], runs: Sequence[Run], reasons: Sequence[str]
) -> dict[str, SubjectResult]:
    by_unit, judged = defaultdict(list), dict(results)
    for run, reason in zip(runs, reasons, strict=True):
        by_unit[run.unit].append(reason and f"{run.name}: {reason}")
    for unit, own in by_unit.items():
        if all(own):
            judged[unit] = replace(
                results[unit], status="skipped", reason=_EXCLUDED + " ".join(own)
            )
        else:
            notes = (*results[unit].notes, *(f"Excluded {reason}" for reason in own if reason))
            judged[unit] = replace(results[unit], notes=notes)
    return judged


def _verdict(result: SubjectResult) -> tuple[str, str]:
    if result.status == "done":
        return "yes", ""
    return "no", result.reason or f"It is still {result.status}."

"""Whether a participant's results come from the present scans, atlases and settings."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from nipype.interfaces.base import TraitError

from brant_nipype.datasets.scans import Scan, Subject
from brant_nipype.errors import InputError, format_list
from brant_nipype.notes import Code
from brant_nipype.state.index import OutputIndex
from brant_nipype.state.manifests import StageManifest
from brant_nipype.state.store import JobStore
from brant_nipype.workflows.participant import StageFactory
from brant_nipype.workflows.stages import Stage

UNFINISHED = "It has not been processed."


@dataclass
class Freshness:
    """What was found of some of a participant's runs."""

    stale: dict[str, str] = field(default_factory=dict)  # Why, by the run's name.
    caveats: set[str] = field(default_factory=set)
    # Format 1 kept no key, so all that is known is which inputs are newer than the results.
    newer: dict[str, str] = field(default_factory=dict)
    has_older_scan: bool = False


def is_there(scan: Scan) -> bool:
    """Return whether a scan can still be read. A dataset may have been archived since."""
    return not scan.problem and all(path.exists() for path in (*scan.files, *scan.sidecars))


def check_runs(
    factory: StageFactory | None,
    store: JobStore,
    index: OutputIndex,
    subject: Subject,
    has_scans: bool,
) -> Freshness | None:
    """Compare a subject's stages with their manifests; None if its atlas or template is gone.

    A step's revision and wiring do not count, since an earlier release's results stay usable.
    """
    if not factory:
        return None
    subject = subject if has_scans else subject.without_sidecars()
    found, reasons, passed = Freshness(), dict[str, str](), set[str]()
    newer: dict[str, str] = {}
    try:
        for stage in factory.run_stages(subject):
            manifest, run = index.manifests.get(stage.name), stage.destinations[0].run
            reason = next((reasons[name] for name in stage.inputs_from if name in reasons), "")
            if passed & stage.inputs_from.keys() or stage.name not in index.plan.stages:
                passed.add(stage.name)  # It was never to be made.
            elif not manifest:
                reason = reason or UNFINISHED
            elif manifest.key:
                reason = reason or _why_stale(stage, manifest, has_scans, found)
            else:
                found.caveats |= {Code.GROUP_EARLIER_RELEASE, Code.GROUP_SOURCES_UNCHECKED}
                made = store.manifest_file(index.plan.subject_id, stage.name)
                inherited = (newer[name] for name in stage.inputs_from if name in newer)
                if name := _newer_input(stage, made, store.out_dir, found) or next(inherited, ""):
                    newer[stage.name] = name
                    found.newer[run] = _out_of_date(f"{name} is newer than its results")
            if manifest and manifest.skipped_because:
                passed.add(stage.name)
            if reason:
                reasons[stage.name] = reason
                found.stale.setdefault(run, reason)
    except (InputError, TraitError):
        return None
    found.stale.pop("", None)
    found.newer.pop("", None)
    if not has_scans and subject.runs:
        found.caveats.add(Code.GROUP_SOURCES_UNCHECKED)
    return found


def _out_of_date(cause: str) -> str:
    return f"It is out of date, since {cause}. Run the participant level again."


def _why_stale(stage: Stage, manifest: StageManifest, has_scans: bool, found: Freshness) -> str:
    old = manifest.key
    assert old
    key = stage.key_beside(manifest) if has_scans else replace(stage.spec.key, inputs=old.inputs)
    may_be_new = stage.at_default
    if any(
        old.revisions.get(step, revision) != revision for step, revision in key.revisions.items()
    ):
        found.caveats.add(Code.GROUP_EARLIER_RELEASE)
        may_be_new = set(key.parameters)  # A revised step may be told more by the workflow.
    key = replace(key, wiring=old.wiring, revisions=old.revisions)
    changes = list(key.changes_since(old, may_be_new))
    if manifest.upstream.keys() != stage.inputs_from.keys():
        changes.append("the files that it is made from changed")
    return _out_of_date(format_list(changes, 2)) if changes else ""


def _newer_input(stage: Stage, made: Path, out_dir: Path, found: Freshness) -> str:
    """Return the name of an input that was written after a stage's record; or nothing."""

    def newer(paths: Iterable[Path]) -> list[bool]:
        return [path.stat().st_mtime_ns > made.stat().st_mtime_ns for path in paths]

    scans = [path for paths in stage.sources.values() for path in paths]
    scans, shared = (
        [path for path in paths if path.exists() and not path.is_relative_to(out_dir)]
        for paths in (scans, stage.spec.shared_files)
    )
    found.has_older_scan |= not all(newer(scans))
    paths = [*scans, *shared]
    return next((path.name for path, is_new in zip(paths, newer(paths), strict=True) if is_new), "")


def require_same_atlases(used: Sequence[tuple[str, StageManifest]]) -> None:
    """Refuse results that were made with different versions of an atlas or template."""
    owners: dict[tuple[str, str], dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for subject_id, manifest in used:
        atlas = manifest.files[0].entities.get("seg", "") if manifest.files else None
        for name, content in manifest.key.shared.items() if manifest.key else ():
            if atlas is not None:
                owners[name, atlas][content].append(subject_id)
    for (name, _), by_content in owners.items():
        if len(by_content) > 1:
            fewest = min(by_content.values(), key=len)
            raise InputError(
                f"{format_list(fewest)}: {name} was not the same as for the others, and it is no "
                "longer there to compare with. Put it back, and run the participant level again."
            )

"""A subject's stages, and which of them have to be computed."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from brant_nipype.errors import InputError
from brant_nipype.io.bids import Scan, Subject
from brant_nipype.io.receipts import Receipt
from brant_nipype.io.records import digest
from brant_nipype.workflows.recipes import ANATOMY, Recipe


def workflow_name(text: str) -> str:
    """A name that Nipype and the schedulers accept, and that differs for different texts."""
    return re.sub(r"[^A-Za-z0-9_-]", lambda match: f"_{ord(match[0]):x}_", text)


@dataclass(frozen=True, eq=False)
class Stage:
    """A recipe applied to the T1w image or to one run."""

    name: str
    kind: str
    recipe: Recipe
    scans: tuple[Scan, ...]  # The run, if it has one, then the T1w image.
    reads: Mapping[str, tuple[str, ...]]  # Fields, by stage.
    fingerprint: str

    @property
    def place(self) -> str:
        return ANATOMY if self.kind == ANATOMY else Path(self.scans[0].prefix).name


def _identity(scan: Scan) -> str:
    try:
        status = scan.path.stat()
    except OSError as error:
        raise InputError(f"{scan.path}: {error.strerror}. Put it back, and run again.") from None
    return digest([scan.uri, status.st_size, status.st_mtime_ns, scan.read_metadata()])


def subject_stages(subject: Subject, recipes: Mapping[str, Recipe]) -> dict[str, Stage]:
    """By name, each after those that it reads. All runs share the first T1w image."""
    t1w, stages = subject.t1w[0], {}
    for scans in ((t1w,), *((run, t1w) for run in subject.bold)):
        place, identity = workflow_name(Path(scans[0].prefix).name), _identity(scans[0])
        names = {kind: f"{place}_{kind}" for kind in recipes} | {ANATOMY: ANATOMY}
        for kind, recipe in recipes.items():
            if (kind == ANATOMY) == (len(scans) == 1):
                reads = {names[other]: fields for other, fields in recipe.reads.items()}
                fingerprint = digest([identity, recipe.fingerprint])
                stages[names[kind]] = Stage(names[kind], kind, recipe, scans, reads, fingerprint)
    return stages


def current_receipts(
    stages: Mapping[str, Stage], receipts: Mapping[str, Receipt]
) -> dict[str, Receipt]:
    """Those that were made from the present scans, settings and code, and from each other."""
    current: dict[str, Receipt] = {}
    for name, stage in stages.items():
        if name in receipts and stage.reads.keys() <= current.keys():
            origin = receipts[name].origin
            upstream = {other: current[other].origin.launch for other in stage.reads}
            if (origin.fingerprint, origin.upstream) == (stage.fingerprint, upstream):
                current[name] = receipts[name]
    return current


def helper_stages(stages: Mapping[str, Stage], wanted: Collection[str]) -> list[str]:
    """Other stages that must run too, for an output that is not saved: ALFF's unfiltered series."""
    return [
        other
        for name in wanted
        for other, fields in stages[name].reads.items()
        if other not in wanted and not set(fields) <= stages[other].recipe.saved.keys()
    ]

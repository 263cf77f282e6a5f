"""A subject's stages, and which of them have to be computed."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from brant_nipype.datasets.scans import Scan, Subject
from brant_nipype.io.files import file_state
from brant_nipype.io.receipts import Receipt
from brant_nipype.io.records import digest
from brant_nipype.workflows.cookbook import Cookbook
from brant_nipype.workflows.recipes import ANATOMY, BOLD, DIFFUSION, MATRIX, SERIES, Reads, Recipe


def workflow_name(text: str) -> str:
    """A name that Nipype and the schedulers accept, and that differs for different texts."""
    return re.sub(r"[^A-Za-z0-9_-]", lambda match: f"_{ord(match[0]):x}_", text)


@dataclass(frozen=True, eq=False)
class Stage:
    """A recipe applied to the T1w image or to one run."""

    name: str
    kind: str
    recipe: Recipe
    run: Scan | None
    t1w: Scan | None
    reads: Reads  # By stage.
    fingerprint: str
    spatial_reference: str

    @property
    def scans(self) -> list[Scan]:
        """What it is made from. The first gives its outputs their names."""
        return list(filter(None, (self.run, self.t1w, *(self.run.fieldmap if self.run else ()))))

    @property
    def place(self) -> str:
        return Path(self.run.prefix).name if self.run else ANATOMY

    @property
    def title(self) -> str:
        """For notes and failures."""
        variant = ", ".join(filter(None, self.recipe.variant))
        return f"{self.place} ({variant})" if variant else self.place

    def raw_inputs(self) -> dict[str, Any]:
        """For its inputnode."""
        if not (run := self.run):
            return {"t1w_file": str(self.scans[0].path)}
        own = {field: str(path) for field, path in _own_files(run, self.recipe).items()}
        if self.kind == SERIES:
            return own | {"in_file": str(run.path)} | ({"tr": run.tr} if run.tr else {})
        if self.kind in (MATRIX, DIFFUSION):
            return own | {"in_file": str(run.path)}
        if self.kind != BOLD:
            return own
        extras = {"mask_file": run.mask, "motion_file": run.motion, "confounds_file": run.confounds}
        inputs: dict[str, Any] = {field: str(path) for field, path in extras.items() if path}
        inputs["bold_file"] = list(map(str, run.parts)) or str(run.path)
        if run.fieldmap:
            magnitude, *maps = run.fieldmap
            inputs["magnitude_file"] = str(magnitude.path)
            inputs["fieldmap_files"] = [str(scan.path) for scan in maps]
            inputs["fieldmap_metadata"] = maps[0].read_metadata()
            if maps[1:]:  # The second phase's own sidecar may not be beside it.
                inputs["fieldmap_metadata"]["EchoTime2"] = maps[1].read_metadata()["EchoTime"]
        return inputs | {"metadata": run.read_metadata()}


def _own_files(run: Scan, recipe: Recipe) -> dict[str, Path]:
    return {field: path for field, path in run.user_files if field in recipe.user_files}


def _identity(scan: Scan) -> str:
    states = [file_state(path) for path in scan.files]
    return digest([scan.uri, states, scan.read_metadata(), *map(_identity, scan.fieldmap)])


def subject_stages(subject: Subject, cookbook: Cookbook) -> dict[str, Stage]:
    """By name, each after those that it reads. All runs share the first T1w image."""
    t1w, stages = next(iter(subject.t1w), None), {}
    if t1w:
        fingerprint = digest([_identity(t1w), cookbook.anatomy.fingerprint])
        stages[ANATOMY] = Stage(
            ANATOMY,
            ANATOMY,
            cookbook.anatomy,
            None,
            t1w,
            {},
            fingerprint,
            cookbook.spatial_reference,
        )
    for run in subject.runs:
        route = cookbook.route(run, bool(t1w))
        recipes, anatomy = cookbook.for_route(route), t1w if route.has_t1w else None
        place, identity = workflow_name(Path(run.prefix).name), _identity(run)
        reference = "orig" if run.space else cookbook.spatial_reference
        names = {kind: f"{place}_{kind}" for kind in recipes} | {ANATOMY: ANATOMY}
        for kind, recipe in recipes.items():
            reads = {names[other]: fields for other, fields in recipe.reads.items()}
            own = {field: file_state(path) for field, path in _own_files(run, recipe).items()}
            fingerprint = digest([identity, own, recipe.fingerprint])
            stages[names[kind]] = Stage(
                names[kind], kind, recipe, run, anatomy, reads, fingerprint, reference
            )
    return stages


def of_run(receipts: Mapping[str, Receipt], place: str) -> dict[str, Receipt]:
    """By kind of stage. What is left of a longer run's name has an entity, and so a hyphen."""
    start = f"{workflow_name(place)}_"
    kinds = {
        name.removeprefix(start): own for name, own in receipts.items() if name.startswith(start)
    }
    return {kind: own for kind, own in kinds.items() if "-" not in kind}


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


def following(stages: Mapping[str, Stage], names: Collection[str]) -> set[str]:
    """The stages that read these, directly or not."""
    found = set[str]()
    for name, stage in stages.items():
        if not stage.reads.keys().isdisjoint({*names, *found}):
            found.add(name)
    return found


def after_skips(stages: Mapping[str, Stage], receipts: Mapping[str, Receipt]) -> set[str]:
    """The stages that have nothing to read, because a denoising left too little of its run."""
    return following(
        stages, [name for name, receipt in receipts.items() if receipt.skipped_because]
    )


def helper_stages(stages: Mapping[str, Stage], wanted: Collection[str]) -> list[str]:
    """Other stages that must run too, for an output that is not saved: the unfiltered series."""
    return [
        other
        for name in wanted
        for other, fields in stages[name].reads.items()
        if other not in wanted and not set(fields.values()) <= stages[other].recipe.saved.keys()
    ]

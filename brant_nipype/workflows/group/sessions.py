"""Each participant's results as the group takes them: one for a session, and all on one grid.

A participant's own combination of runs is used if it is of just the runs that are included.
Otherwise the group makes it again, in `group/combined`.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid, commonest_grid
from brant_nipype.interfaces.common_ground import ResliceMaps
from brant_nipype.io.entities import join_entities
from brant_nipype.io.records import digest
from brant_nipype.notes import Code, Note
from brant_nipype.state.index import OutputIndex, RunOutputs
from brant_nipype.state.jobs import GROUP
from brant_nipype.state.manifests import StageManifest
from brant_nipype.state.outputs import Destination, Output, OutputKind, OutputName, without
from brant_nipype.state.samples import COMBINED, RESLICED
from brant_nipype.state.store import JobStore
from brant_nipype.workflows.combination import find_combinations
from brant_nipype.workflows.group.builder import SAMPLE_JOB, StageBuilder, stage_name
from brant_nipype.workflows.participant import StageFactory
from brant_nipype.workflows.stages import Stage, StageList

_MASKS = ("mask_file", "analysis_mask", "coverage_mask")


@dataclass(frozen=True, eq=False)
class Session:
    """A session's result for one task, with any stages that the group has to run for it."""

    scan: RunOutputs
    stages: Sequence[Stage] = ()

    def finish(self, listed: StageList) -> RunOutputs | None:
        """List its stages, and return its results once those are up to date."""
        if not self.stages:
            return self.scan
        listed.add_all(self.stages)
        if any(stage.name in listed.outdated for stage in self.stages):
            return None
        manifests = [listed.current[s.name] for s in self.stages if s.name in listed.current]
        return _with_outputs(self.scan, manifests, listed.store)


def _with_outputs(
    scan: RunOutputs, manifests: Sequence[StageManifest], store: JobStore
) -> RunOutputs:
    files = [file for manifest in manifests for file in manifest.files]
    masks = {file.run: store.out_dir / file.name for file in files if file.field == "mask_file"}
    outputs = [
        replace(output, entities=without(output.entities, "analysis"))
        for manifest in manifests
        for output in manifest.outputs(store.out_dir, masks)
    ]
    return replace(scan, outputs=outputs)


def find_sessions(
    factory: StageFactory, index: OutputIndex, kept: Sequence[RunOutputs]
) -> Iterator[Session]:
    """Yield a participant's sessions, each of those of its runs that are kept."""
    subject, alone = index.plan.subject, {run.name: run for run in kept}
    assert subject
    for combination in find_combinations(subject.runs, factory.settings) if kept[1:] else ():
        scans = tuple(scan for scan in combination.runs if scan.run_name in alone)
        known = StageList(index.store, index.plan, current=dict(index.manifests))
        stages = list(
            factory.combination_stages(replace(combination, runs=scans), subject, known.is_usable)
        )
        if not stages:
            continue
        used = {name for stage in stages for name in stage.combines}
        names = tuple(scan.run_name for scan in scans if scan.run_name in used)
        for scan in scans:
            del alone[scan.run_name]
        name, entities = combination.scan.run_name, without(combination.scan.output_entities, "sub")
        result = RunOutputs(index.plan.subject_id, name, entities, [], combines=names)
        for stage in stages:
            known.current.pop(stage.name, None)
        if known.add_all(stages).outdated:
            yield Session(result, list(_as_group_stages(stages, index)))
        else:
            manifests = [known.current[s.name] for s in stages if s.name in known.current]
            yield Session(_with_outputs(result, manifests, index.store))
    yield from map(Session, alone.values())


def _as_group_stages(stages: Sequence[Stage], index: OutputIndex) -> Iterator[Stage]:
    names = {stage.name: stage_name(COMBINED, stage.name) for stage in stages}
    return (as_group_stage(stage, index, COMBINED, names) for stage in stages)


def as_group_stage(
    stage: Stage, index: OutputIndex, folder: str, names: Mapping[str, str]
) -> Stage:
    """Turn a participant's stage into one of the group's, whose files go to a folder there.

    `names` gives the group's own stage for each that it reads. The others' saved files are read.
    """
    subject_id = index.plan.subject_id
    saved = {name: fields for name, fields in stage.inputs_from.items() if name not in names}
    inputs = {
        here: index.manifests[name].port_value(there, index.out_dir)
        for name, fields in saved.items()
        for here, there in fields.items()
    }
    launches = digest({name: index.manifests[name].launch for name in saved})
    (to,) = stage.destinations
    entities = {"analysis": folder, **to.entities}
    return replace(
        stage,
        name=stage_name(folder, stage.name),
        label=f"{subject_id}_{stage.label} in {GROUP}/{folder}",
        inputs={**stage.inputs, **inputs},
        input_digests={**stage.input_digests, "the participant's results": launches},
        inputs_from={names[n]: fields for n, fields in stage.inputs_from.items() if n in names},
        destinations=[replace(to, folder=f"{GROUP}/{folder}/{subject_id}", entities=entities)],
        job=SAMPLE_JOB,
    )


def describe_grids(grids: Sequence[Grid]) -> Note | None:
    """Announce the grid of the group's maps, if the runs are on several."""
    grid, count = commonest_grid(grids) if grids else (None, 0)
    if not grid or count == len(grids):
        return None
    if isinstance(grid, Grayordinates):
        text = (
            f"The runs' files list different vertices or voxels. The group's maps take the "
            f"{grid.size:,} of {count} of the {len(grids)} runs. The others' have no value where "
            "they lack one."
        )
        return Note(text, Code.GROUP_RESLICED)
    spacing = " × ".join(f"{side:.3g}" for side in grid.spacing)
    text = (
        f"The runs are on different grids. The group's maps take that of {count} of the "
        f"{len(grids)} runs: {' × '.join(map(str, grid.shape))} voxels of {spacing} mm. The others "
        "are resliced to it. ReHo and FCD depend on the voxel size, so put the site in your model."
    )
    return Note(text, Code.GROUP_RESLICED)


class Grids:
    """The grid of each run in a standard space, and that of the group."""

    def __init__(self, runs: Sequence[RunOutputs]) -> None:
        # Morphometry and diffusion are normalised here, and so always share a grid.
        masks = [run.find("mask_file") for run in runs if "mod" not in run.entities]
        self._grids = {
            mask.name: mask.geometry for mask in masks if mask and "space" in mask.entities
        }
        self.note = describe_grids(list(self._grids.values()))
        self.reference: Output | None = None  # A mask on the group's grid, if there are others.
        if self.note:
            self._target = commonest_grid(list(self._grids.values()))[0]
            self.reference = next(m for m in masks if m and self._grids.get(m.name) is self._target)

    def reslice(
        self, builder: StageBuilder, listed: StageList, run: RunOutputs
    ) -> RunOutputs | None:
        """Return a run with its maps on the group's grid; None until they have been resliced."""
        mask = run.find("mask_file")
        if not (self.reference and mask) or "mod" in run.entities:
            return run
        if mask.name not in self._grids:
            self._grids[mask.name] = mask.geometry
        if self._grids[mask.name].matches(self._target):
            return run
        images = [o for o in run.outputs if o.field in _MASKS or _is_for_the_group(o)]
        if not (manifest := listed.add(self._stage(builder, run, images, mask))):
            return None
        names = {old.name: new.name for old, new in zip(images, manifest.files, strict=True)}
        masks: dict[Path | None, Path] = {o.path: o.root / names[o.name] for o in images}
        outputs = [
            replace(o, name=names[o.name], launch=manifest.launch, mask=masks.get(o.mask))
            if o.name in names
            else o
            for o in run.outputs
        ]
        return replace(run, outputs=outputs)

    def _stage(
        self, builder: StageBuilder, run: RunOutputs, images: Sequence[Output], mask: Output
    ) -> Stage:
        def valid_in(image: Output) -> str:
            is_tsnr = image.field == "tsnr_file"
            return str(
                image.path if image.field in _MASKS else mask.path if is_tsnr else image.mask
            )

        folder, grid = f"{GROUP}/{RESLICED}/{run.subject_id}", self._target
        if isinstance(grid, Grayordinates):
            step = partial(ResliceMaps, reference_file=os.fspath(self.reference or ""))
        else:
            step = partial(ResliceMaps, shape=list(grid.shape), affine=grid.affine.tolist())
        stage = builder.step(
            "reslice",
            f"the maps of {run.subject_id}_{run.name} on the group's grid",
            step,
            images,
            {"out_files": ("resliced_files", OutputName(""))},
            Destination(folder),
            job=SAMPLE_JOB,
            inputs={
                "run_masks": list(map(valid_in, images)),
                "suffixes": [image.suffix for image in images],
                "zero_is_missing": [image.zero_is_missing for image in images],
            },
        )
        places = [
            Destination(
                folder, join_entities(o.entities), {"analysis": RESLICED, **o.entities}, (o.uri,)
            )
            for o in images
        ]
        return replace(stage, destinations=places)


def _is_for_the_group(output: Output) -> bool:
    return output.kind is OutputKind.MAP and bool(output.measure or output.field == "tsnr_file")

"""Making maps again over the voxels that runs share, in `group/common`.

Smoothing, normalising and every measure that looks beyond its voxel depend on the mask. Where
masks differ between groups, maps would differ too, even at voxels that everyone has.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from nipype import Workflow

from brant_nipype._nipype import graph_of
from brant_nipype.interfaces.common_ground import CommonMasks, MapsOnGround
from brant_nipype.io.files import is_surface_data
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.spaces import SPACE_ENTITIES
from brant_nipype.measures import MAIN_STEPS
from brant_nipype.notes import Code, Note
from brant_nipype.settings import Settings
from brant_nipype.state.index import OutputIndex, RunOutputs
from brant_nipype.state.outputs import Entities, Output, OutputKind, OutputName, without
from brant_nipype.state.samples import COMMON
from brant_nipype.workflows.combination import find_combinations
from brant_nipype.workflows.group.builder import (
    REFUSALS,
    SAMPLE_JOB,
    StageBuilder,
    destination,
    files_digest,
    stage_name,
)
from brant_nipype.workflows.group.sessions import as_group_stage
from brant_nipype.workflows.group.sets import run_names
from brant_nipype.workflows.participant import StageFactory
from brant_nipype.workflows.stages import Stage, StageList, StageSpec
from brant_nipype.workflows.wiring import connect, identity_node, node_maker

_MASKS = ("core", "mirror", "ground")
_MASK_FIELDS = ("mask_file", "analysis_mask")
_LEFT_OUT = Note("It has no such map within the common mask: {cause}", Code.GROUP_COMMON_GROUND)


@dataclass(frozen=True)
class Ground:
    """The masks of `CommonMasks`."""

    core: str
    mirror: str
    ground: str

    def for_reach(self, reach: str | None) -> tuple[str, str]:
        """Return where a measure is tested, and the part of that which every run has."""
        if reach == "mirror":
            return self.mirror, self.mirror
        return self.core if reach == "mask" else self.ground, self.core


def _reach(settings: Settings, measure: str) -> str | None:
    """Return what a measure's value at a voxel depends on, with these settings."""
    if measure == "first_level" and not settings.first_level.series_fwhm:
        return "voxel"
    return MAIN_STEPS[measure].reach if measure in MAIN_STEPS else None


def _init_ground_wf(
    settings: Settings, source: StageSpec, ground: Ground, *, name: str, n_procs: int = 1
) -> Workflow:
    """Normalise and smooth a measure's maps; and first take it again, if it needs other voxels."""
    reach, field = _reach(settings, source.kind), f"{source.kind}_maps"
    tested, core = ground.for_reach(reach)
    interface = MapsOnGround(
        ground_file=tested,
        core_file=core,
        reach=int(reach == "neighbors"),
        fwhm=settings.smooth.fwhm if settings.smooths else 0.0,
    )
    finish = node_maker(settings, n_procs)(interface, "maps_on_ground")
    if reach == "voxel":
        wf, inputnode = Workflow(name), identity_node("inputnode", [field, "mask_file"])
        connect(wf, inputnode, finish, (field, "in_files"))
    else:
        wf = source.build(name=name, n_procs=n_procs)
        inputnode, measure = wf.get_node("inputnode"), wf.get_node(source.kind)
        wf.remove_nodes([wf.get_node("outputnode")])
        pairs = graph_of(wf)[inputnode][measure]["connect"]
        wf.disconnect([(inputnode, measure, [pair for pair in pairs if pair[1] == "mask_file"])])
        measure.inputs.mask_file = tested
        connect(wf, measure, finish, ("maps", "in_files"))
    connect(wf, inputnode, finish, ("mask_file", "run_mask"))
    others = [name for name in ("matrices", "timeseries_file") if name in source.saved]
    outputnode = identity_node("outputnode", [field, *others])
    connect(wf, finish, outputnode, ("out_files", field))
    if others:  # Those of dual regression depend on the mask, as its maps do.
        connect(wf, wf.get_node(source.kind), outputnode, *others)
    return wf


def space_of(image: Output) -> dict[str, str]:
    """Return the entities that name an image's standard space."""
    return {key: image.entities[key] for key in SPACE_ENTITIES if key in image.entities}


def families_of(
    runs: Sequence[RunOutputs], compared: Callable[[RunOutputs], Entities]
) -> dict[tuple[tuple[str, str], ...], list[RunOutputs]]:
    """Sort the BOLD runs that are in a standard space by that, and by what `compared` gives."""
    families = defaultdict(list)
    for run in runs:
        if (mask := run.find("mask_file")) and space_of(mask) and "mod" not in run.entities:
            families[(*compared(run).items(), *space_of(mask).items())].append(run)
    return families


class CommonGround:
    """Lists the stages that make some measures' maps again, for runs and for their sessions."""

    def __init__(
        self, builder: StageBuilder, indexes: Sequence[OutputIndex], reference: Output | None
    ) -> None:
        """`reference` has the group's grid, if the runs are on several."""
        self._builder, self._settings, self._reference = builder, builder.settings, reference
        self._indexes = {index.plan.subject_id: index for index in indexes}
        self._factory = StageFactory(builder.launch)
        self._spec, self._mean_spec = cache(self._make_spec), cache(self._make_mean_spec)
        self._stages: dict[tuple[str, str], list[Stage]] = {}

    def remake(
        self,
        listed: StageList,
        runs: Sequence[RunOutputs],
        sessions: Sequence[RunOutputs],
        measures: Collection[str],
        compared: Callable[[RunOutputs], Entities],
    ) -> dict[tuple[str, str], list[Output]] | None:
        """Return the new maps by participant and scan; None until they are up to date.

        Runs for which `compared` gives the same entities get the same masks. Where those do not
        differ, nothing is made.
        """
        families = families_of(runs, compared) if measures else {}
        grounds, is_ready = dict[tuple[str, str], Ground](), True
        for entities, family in families.items():
            if not (manifest := listed.add(self.masks_stage(dict(entities), family))):
                is_ready = False
            elif read_sidecar((masks := manifest.outputs(listed.store.out_dir))[0])["MasksDiffer"]:
                ground = Ground(*(str(mask.path) for mask in masks))
                grounds |= {(run.subject_id, run.name): ground for run in family}
        made = {}
        for scan in (*runs, *(session for session in sessions if session.combines)):
            if found := grounds.get((scan.subject_id, scan.runs[0])):
                key = scan.subject_id, scan.name
                if key not in self._stages:
                    self._stages[key] = list(self._scan_stages(scan, found, measures, listed))
                listed.add_all(stages := self._stages[key])
                is_ready &= not any(stage.name in listed.outdated for stage in stages)
                manifests = (listed.current[s.name] for s in stages if s.name in listed.current)
                made[key] = [o for each in manifests for o in each.outputs(listed.store.out_dir)]
        return made if is_ready else None

    def masks_stage(self, entities: Entities, runs: Sequence[RunOutputs]) -> Stage:
        """Make the stage of a family's common masks. Its first file is the core."""
        masks = list(filter(None, (r.find("analysis_mask") or r.find("mask_file") for r in runs)))
        parameters: dict[str, Any] = dict(self._settings.group_mask)
        if self._reference:
            parameters["reference_file"] = str(self._reference.path)
        to = destination(COMMON, entities, masks)
        stage = self._builder.step(
            "common_masks",
            f"the common masks of {to.prefix}",
            partial(CommonMasks, **parameters),
            masks,
            {
                f"{name}_file": (f"{name}_mask", OutputName("mask", {"desc": name}))
                for name in _MASKS
            },
            to,
            job=SAMPLE_JOB,
            inputs=run_names(runs),
            shows_notes=True,
        )
        return replace(stage, about=to.prefix)

    def _make_spec(self, source: StageSpec, ground: Ground) -> StageSpec:
        build = partial(_init_ground_wf, self._settings, source, ground)
        options: dict[str, Any] = {"skipped_by": REFUSALS, "skip_note": _LEFT_OUT}
        return StageSpec(COMMON, build, source.names, shows_notes=False, **options)

    def _make_mean_spec(self, source: StageSpec) -> StageSpec:
        return replace(source, kind=COMMON, shows_notes=False)

    def _scan_stages(
        self, scan: RunOutputs, ground: Ground, measures: Collection[str], listed: StageList
    ) -> Iterator[Stage]:
        index = self._indexes[scan.subject_id]
        assert index.plan.subject
        subject = index.plan.subject.without_sidecars()
        known = StageList(index.store, index.plan, current=dict(index.manifests))
        if scan.combines:
            (whole,) = (
                found
                for found in find_combinations(subject.runs, self._settings)
                if found.scan.run_name == scan.name
            )
            kept = replace(whole, runs=tuple(r for r in whole.runs if r.run_name in scan.combines))
            stages = self._factory.combination_stages(kept, subject, known.is_usable)
        else:
            own = tuple(run for run in subject.runs if run.run_name == scan.name)
            every = self._factory.run_stages(replace(subject, runs=own))
            stages = (stage for stage in every if known.is_usable(stage.name))
        for stage in stages:
            reach = _reach(self._settings, stage.spec.kind)
            if stage.spec.kind not in measures or not reach:
                continue
            if is_surface_data(mask := ground.for_reach(reach)[0]):
                name = Path(mask).relative_to(listed.store.out_dir).as_posix()
                stage = replace(
                    stage, destinations=[replace(stage.destinations[0], mask_name=name)]
                )
            if not scan.combines:
                yield self._of_run(stage, index, ground)
            elif any("denoised_file" in fields for fields in stage.inputs_from.values()):
                yield self._of_concatenation(stage, index, ground, scan)
            else:
                yield self._of_mean(stage, index, ground)

    def _of_run(self, stage: Stage, index: OutputIndex, ground: Ground) -> Stage:
        if _reach(self._settings, stage.spec.kind) == "voxel":
            field = f"{stage.spec.kind}_maps"
            inputs_from = {
                name: {"mask_file": fields["mask_file"]}
                for name, fields in stage.inputs_from.items()
                if "mask_file" in fields
            }
            inputs_from[stage.name] = {field: field}
            stage = replace(stage, inputs={}, sources={}, inputs_from=inputs_from)
        return as_group_stage(
            replace(stage, spec=self._spec(stage.spec, ground)), index, COMMON, {}
        )

    def _of_concatenation(
        self, stage: Stage, index: OutputIndex, ground: Ground, scan: RunOutputs
    ) -> Stage:
        strategy = stage.spec.variant[0]
        joined = [output for output in scan.outputs if output.field == "concatenated_file"]
        series = next(o for o in joined if not strategy or o.entities["desc"] == strategy)
        files = {"denoised_file": series, "mask_file": scan.find("mask_file") or series}
        stage = replace(
            stage,
            spec=self._spec(stage.spec, ground),
            inputs={field: str(output.path) for field, output in files.items()},
            input_digests=files_digest(files.values()),
            inputs_from={},
        )
        return as_group_stage(stage, index, COMMON, {})

    def _of_mean(self, stage: Stage, index: OutputIndex, ground: Ground) -> Stage:
        """Average the runs' new maps, with the weights of the session's own."""
        mask = ground.for_reach(_reach(self._settings, stage.spec.kind))[0]
        field, masks, inputs_from = f"{stage.spec.kind}_maps", dict[str, str](), {}
        for name, fields in stage.inputs_from.items():
            masks |= {here: mask for here, there in fields.items() if there in _MASK_FIELDS}
            if others := {here: there for here, there in fields.items() if here not in masks}:
                inputs_from[name] = others
        names = {n: stage_name(COMMON, n) for n, f in inputs_from.items() if field in f.values()}
        spec = self._mean_spec(stage.spec)
        stage = replace(stage, spec=spec, inputs=masks, inputs_from=inputs_from)
        return as_group_stage(stage, index, COMMON, names)


def with_new_maps(scan: RunOutputs, made: Mapping[tuple[str, str], Sequence[Output]]) -> RunOutputs:
    """Return a scan with the maps that were made again in place of its own."""
    if (key := (scan.subject_id, scan.name)) not in made:
        return scan
    new = [replace(o, entities=without(o.entities, "analysis")) for o in made[key]]
    remade = {output.measure for output in new if output.measure}
    others = [
        o
        for o in scan.outputs
        if not ((o.kind is OutputKind.MAP and o.measure) or o.measure in remade)
    ]
    order = {tuple(o.entities.items()): place for place, o in enumerate(scan.outputs)}
    outputs = sorted([*others, *new], key=lambda o: order.get(tuple(o.entities.items()), 0))
    return replace(scan, outputs=outputs)

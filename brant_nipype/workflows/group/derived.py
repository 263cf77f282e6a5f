"""What the group makes of each participant's results: standardised maps and tables of values."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import takewhile

from nipype import Workflow

from brant_nipype.core.standardization import FEWEST_FOR_REGRESSION
from brant_nipype.interfaces import ExtractEdges, ExtractValues, GroupMask, Smooth, Standardize
from brant_nipype.io.entities import join_entities
from brant_nipype.io.files import is_surface_data, split_extension
from brant_nipype.notes import Code, Note
from brant_nipype.settings import Settings
from brant_nipype.state.outputs import Destination, Output, OutputKind, OutputName, without
from brant_nipype.state.samples import STANDARDIZED, Sample, split_samples
from brant_nipype.workflows.group.builder import (
    REFUSALS,
    SAMPLE_JOB,
    StageBuilder,
    destination,
    files_digest,
    paths,
    stage_name,
)
from brant_nipype.workflows.group.means import participant_ids
from brant_nipype.workflows.group.sets import RunSet
from brant_nipype.workflows.stages import InputsFrom, Stage, StageSpec, joined
from brant_nipype.workflows.wiring import connect, identity_node, node_maker

_EXTRACTED = "extracted"


def is_derived_measure(output: Output) -> bool:
    """Return whether a file of these stages is tested like the participants' own."""
    fields = ("standardized_files", "smoothed_files", "values_file")
    return output.is_tested or output.field in fields


_SHARED_MASK = OutputName("mask", {"desc": "shared"})


def _shared_mask_stage(builder: StageBuilder, runs: RunSet, folder: str) -> Stage:
    """Make the stage that finds the voxels at which every run was measured."""
    masks = runs.files("analysis_mask", "mask_file")
    return builder.step(
        "shared_mask",
        f"the mask of the {folder} {runs.name}",
        partial(GroupMask),
        masks,
        {"out_file": ("shared_mask", _SHARED_MASK)},
        destination(folder, runs.entities, masks, runs.run_name),
        job=SAMPLE_JOB,
        inputs=runs.names,
    )


def _raw_maps(runs: RunSet) -> list[Sample]:
    """List the unsmoothed maps of measures that have m and z maps, and VMHC's Fisher z."""
    samples = split_samples(output for output in runs.outputs if output.suffix == "boldmap")
    known = [sample.entities for sample in samples]
    return [
        sample
        for sample in samples
        if not {"fwhm", "norm"} & sample.entities.keys()
        and ({**sample.entities, "norm": "m"} in known or sample.entities["stat"] == "vmhcz")
    ]


def _has_too_few(sample: Sample, method: str) -> bool:
    return "regression" in method and len(sample.outputs) < FEWEST_FOR_REGRESSION


def standardization_notes(settings: Settings, runs: RunSet) -> Iterator[Note]:
    """Name the methods that need more participants than there are."""
    for method in settings.standardize.methods:
        if any(_has_too_few(sample, method) for sample in _raw_maps(runs)):
            text = f"{method} is left out: it needs {FEWEST_FOR_REGRESSION} subjects."
            yield Note(text, Code.GROUP_NOT_STANDARDIZED)


def _init_standardize_wf(
    settings: Settings, method: str, skip_zeros: bool, *, name: str, n_procs: int = 1
) -> Workflow:
    wf, step = Workflow(name), node_maker(settings, n_procs)
    inputnode = identity_node("inputnode", ["in_files", "mask_file"])
    outputnode = identity_node("outputnode", ["standardized_files", "smoothed_files"])
    scale = step(Standardize(method=method, skip_zeros=skip_zeros), "standardize")
    connect(wf, inputnode, scale, "in_files", "mask_file")
    connect(wf, scale, outputnode, ("out_files", "standardized_files"))
    if settings.smooths:
        smooth = step(Smooth(**dict(settings.smooth)), "smooth")
        connect(wf, inputnode, smooth, "mask_file")
        connect(wf, scale, smooth, ("out_files", "in_files"))
        connect(wf, smooth, outputnode, ("out_files", "smoothed_files"))
    return wf


def _copy_destination(output: Output, runs: RunSet, folder: str) -> Destination:
    """Name a standardised copy like its source, up to the entities that the steps give it."""
    start = dict(takewhile(lambda entity: entity[0] != "stat", output.entities.items()))
    rest = join_entities(without(start, "sub", *runs.runs[0].entities))
    to = destination(folder, start, [output], output.run)
    prefix = joined(output.subject_id, output.run, rest)
    return replace(to, prefix=prefix, entities={"analysis": STANDARDIZED, **start})


def _standardize_stage(
    settings: Settings, sample: Sample, method: str, mask: InputsFrom, places: list[Destination]
) -> Stage:
    strategy = {key: value for key, value in sample.entities.items() if key == "desc"}
    name = OutputName("boldmap", after_step=strategy)
    spec = StageSpec(
        "standardize",
        partial(_init_standardize_wf, settings, method, sample.outputs[0].zero_is_missing),
        {"standardized_files": name, "smoothed_files": name},
        shows_notes=False,
        skipped_by=REFUSALS,  # Such as a Gaussian for counts that are mostly 0.
        skip_note=Note(f"{method} is left out for {{failure}}", Code.GROUP_NOT_STANDARDIZED),
    )
    label = f"the {method} standardisation of {sample.name}"
    return Stage(
        stage_name(spec.kind, label),
        label,
        spec,
        {"in_files": paths(sample.outputs)},
        files_digest(sample.outputs),
        places,
        mask,
        job=SAMPLE_JOB,
    )


def standardization_stages(builder: StageBuilder, runs: RunSet, is_apart: bool) -> Iterator[Stage]:
    """Yield a standardised copy of everyone's maps for each method, over the voxels all have.

    `is_apart` gives the copies a folder of their own, since another set has some of the same runs.
    """
    methods = builder.settings.standardize.methods
    folder = f"{STANDARDIZED}/{runs.run_name}" if is_apart else STANDARDIZED
    if not (methods and (samples := _raw_maps(runs))):
        return
    yield (mask := _shared_mask_stage(builder, runs, STANDARDIZED))
    in_mask = {mask.name: {"mask_file": "shared_mask"}}
    for sample in samples:
        places = [_copy_destination(output, runs, folder) for output in sample.outputs]
        if is_surface_data(sample.outputs[0]):
            extension = split_extension(sample.outputs[0])[1]
            name = _SHARED_MASK.describe("", extension, {}, mask.destinations[0]).name
            places = [replace(to, mask_name=name) for to in places]
        for method in methods:
            if not _has_too_few(sample, method):
                yield _standardize_stage(builder.settings, sample, method, in_mask, places)


def extraction_stages(builder: StageBuilder, runs: RunSet) -> Iterator[Stage]:
    """Yield a table of regional means for each map that is averaged, and of edges for a matrix."""
    options = builder.settings.extract
    samples = split_samples(output for output in runs.outputs if output.is_averaged)
    atlas, in_mask = options.model_dump(exclude={"edges"}, exclude_none=True), {}
    if atlas and any(sample.kind is OutputKind.MAP for sample in samples):
        yield (mask := _shared_mask_stage(builder, runs, _EXTRACTED))
        in_mask = {mask.name: {"mask_file": "shared_mask"}}
    for sample in samples:
        first, is_map = sample.outputs[0], sample.kind is OutputKind.MAP
        if not (atlas if is_map else options.edges):
            continue
        step: partial[ExtractValues | ExtractEdges]
        if is_map:
            suffix, step = (
                "values",
                partial(ExtractValues, **atlas, skip_zeros=first.zero_is_missing),
            )
        else:
            suffix, step = "edges", partial(ExtractEdges, symmetric=not first.is_directed)
        yield builder.step(
            "extract",
            f"the {suffix} of {sample.name}",
            step,
            sample.outputs,
            {"table_file": (f"{suffix}_file", OutputName(suffix))},
            destination(_EXTRACTED, sample.entities, sample.outputs, runs.run_name),
            job=SAMPLE_JOB,
            inputs=participant_ids(sample.outputs) | {"runs": [o.run for o in sample.outputs]},
            inputs_from=in_mask if is_map else None,
        )

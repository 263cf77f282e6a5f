"""The tests of the settings' contrasts, in a study and as a workflow; and reliability."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from nipype import Workflow

from brant_nipype.errors import InputError
from brant_nipype.interfaces import ICC, GroupTest
from brant_nipype.interfaces.stat.measure_tests import MeasureTests
from brant_nipype.io.participants import SCAN_ENTITIES
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.notes import Code, Note
from brant_nipype.settings import Settings
from brant_nipype.settings.designs import Contrast, Matching
from brant_nipype.state.jobs import GROUP
from brant_nipype.state.outputs import Destination, Output, OutputKind, OutputName
from brant_nipype.state.samples import Sample, split_samples
from brant_nipype.workflows.connectivity import ATLAS_FILES, cached_atlas, feed_atlas
from brant_nipype.workflows.group.builder import REFUSALS, StageBuilder, destination
from brant_nipype.workflows.stages import Stage, StageList
from brant_nipype.workflows.validation.designs import contrast_inputs
from brant_nipype.workflows.wiring import connect, identity_node, node_maker

STATISTICS, RELIABILITY = "statistics", "reliability"
_INPUTS = ("in_files", "table_file", "more_tables", "mask_file", "skip_zeros")
_OUTPUTS = ("stat_file", "p_file", "p_fdr_file", "p_fwe_file", "summary_file", "files")
_OF_TABLES = ("results", "design")  # A table's other files repeat the first one's columns.


def contrast_job(contrast: Contrast) -> str:
    """Return the name of the job that tests a contrast on a cluster."""
    return f"contrast_{contrast.name}"


def init_group_wf(settings: Settings, *, name: str = "group", n_procs: int = 1) -> Workflow:
    """Test each of `settings.contrasts`. No node takes more than `n_procs` threads.

    Files in a study's output folder are tested just as by its group stage, each within its
    participant's own mask.

    inputnode: `in_files`, of one measure or, if they have BIDS names, of several; `table_file`,
    unless `[statistics]` gives it; optionally `more_tables`, `mask_file` and `skip_zeros`.

    outputnode: `stat_file`, `p_file`, `p_fdr_file` and `p_fwe_file`, which are lists if there are
    several measures; `summary_file`; and all `files`. They are the first contrast's, and each has
    its own, such as `stat_file_age`.
    """
    if not settings.contrasts:
        raise InputError("The settings have no contrasts, so there is nothing to test. Add one.")
    wf, step, atlas = Workflow(name), node_maker(settings, n_procs), settings.cluster_atlas
    endings = ["", *(f"_{contrast.name}" for contrast in settings.contrasts)]
    inputnode = identity_node("inputnode", _INPUTS)
    outputnode = identity_node("outputnode", [f + ending for ending in endings for f in _OUTPUTS])
    inputnode.inputs.skip_zeros = False
    if settings.statistics.table_file:
        inputnode.inputs.table_file = settings.statistics.table_file
    tests = []
    for contrast in settings.contrasts:
        interface = MeasureTests(
            **contrast_inputs(settings, contrast),
            select=list(contrast.select),
            mask_fraction=settings.group_mask.fraction,
            atlas_needs_mni=bool(atlas and atlas.needs_mni),
        )
        tests.append(node := step(interface, f"test_{contrast.name}"))
        connect(wf, inputnode, node, *_INPUTS)
        connect(wf, node, outputnode, *((field, f"{field}_{contrast.name}") for field in _OUTPUTS))
    connect(wf, tests[0], outputnode, *_OUTPUTS)
    if atlas:  # All of its regions name clusters, as in a study.
        feed_atlas(wf, step, atlas.model_copy(update={"regions": None}), tests, "atlas")
    return wf


def _split_inputs(builder: StageBuilder, sample: Sample) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a sample's inputs: its lists of files, and the parameters that go with them."""
    inputs = sample.inputs(builder.settings.group_mask.fraction)
    files = {name: value for name, value in inputs.items() if isinstance(value, list)}
    return files, {name: value for name, value in inputs.items() if name not in files}


def _test_stage(
    builder: StageBuilder, contrast: Contrast, sample: Sample, quality_file: Path
) -> Stage:
    launch, atlas = builder.launch, builder.settings.cluster_atlas
    files, parameters = _split_inputs(builder, sample)
    parameters = contrast_inputs(launch.settings, contrast) | parameters
    if launch.table_file:
        parameters["table_file"] = launch.table_file
    if atlas and sample.takes_atlas(atlas.needs_mni):
        parameters |= cached_atlas(atlas, launch.atlas_folder).model_dump(include=set(ATLAS_FILES))
    only = _OF_TABLES if sample.kind is OutputKind.TABLE else ()
    to = Destination(
        f"{GROUP}/{STATISTICS}/{contrast.name}/{sample.name}",
        entities={**sample.entities, "contrast": contrast.name, "test": sample.name},
        sources=tuple(output.uri for output in sample.outputs),
    )
    return builder.step(
        "test",
        f"the contrast {contrast.name} on {sample.name}",
        partial(GroupTest, **parameters, more_tables=[quality_file]),
        sample.outputs,
        {"files": ("files", OutputName("", after_step={}, kind=sample.kind, only=only))},
        to,
        job=contrast_job(contrast),
        inputs=files,
        tables=("summary_file",),
        skipped_by=REFUSALS,  # A run that few people have must not stop the other tests.
    )


def add_contrast_stages(
    builder: StageBuilder,
    listed: StageList,
    contrast: Contrast,
    outputs: Sequence[Output],
    quality_file: Path,
) -> None:
    """Add a contrast's test of each measure and, once those are done, its summary."""
    samples = split_samples(outputs, contrast.columns)
    if not (chosen := [sample for sample in samples if sample.is_selected(contrast.select)]):
        known = f"They are named like {samples[0].name}" if samples else "The runs share none"
        raise InputError(f"The contrast {contrast.name} fits no measure. {known}.")
    tests = [listed.add(_test_stage(builder, contrast, s, quality_file)) for s in chosen]
    done = [manifest for manifest in tests if manifest]
    if len(done) < len(tests):
        return
    if not (n_tested := sum(not manifest.skipped_because for manifest in done)):
        raise InputError(f"In the contrast {contrast.name}: {done[0].skipped_because}")
    rows, made = [], []
    for sample, manifest in zip(chosen, done, strict=True):
        if manifest.skipped_because:
            rows.append(
                {"measure": sample.name, "notes": f"Not tested: {manifest.skipped_because}"}
            )
            continue
        summary = manifest.values["summary_file"]
        notes = {"notes": " ".join(summary["notes"])}
        rows += [{"measure": sample.name} | row | notes for row in summary["rows"]]
        made += manifest.outputs(listed.store.out_dir)
    folder = f"{STATISTICS}/{contrast.name}"
    text = (
        f"{contrast.name} is tested on {n_tested} of {len(chosen)} measures; "
        f"read {folder}/summary.tsv, and its notes."
    )
    stage = builder.table(
        f"the summary of the contrast {contrast.name}",
        rows,
        "summary",
        Destination(f"{GROUP}/{folder}", entities={"contrast": contrast.name}),
        job=contrast_job(contrast),
        notes=[Note(text, Code.CONTRAST_TESTED)],
        clears=made,
    )
    listed.add(stage)


def _icc_stage(builder: StageBuilder, sample: Sample, column: str) -> Stage:
    options = builder.settings.statistics
    files, of_sample = _split_inputs(builder, sample)
    parameters = options.model_dump(
        include={*Matching.model_fields, "min_share"}, exclude_none=True
    )
    parameters |= of_sample | {"session_column": column, "method": options.retest_method}
    parameters["discard_incomplete"] = True
    is_in_names = SCAN_ENTITIES.get(column.lower()) in sample.outputs[0].entities
    if builder.launch.table_file and not is_in_names:
        parameters["table_file"] = builder.launch.table_file
    to = destination(RELIABILITY, {**sample.entities, "analysis": RELIABILITY}, sample.outputs)
    return builder.step(
        "icc",
        f"the reliability of {sample.name}",
        partial(ICC, **parameters),
        sample.outputs,
        {"icc_file": ("icc_file", OutputName("icc", kind=sample.kind))},
        replace(to, prefix=sample.name),
        job=RELIABILITY,
        inputs=files,
        skipped_by=REFUSALS,
    )


def add_reliability_stages(
    builder: StageBuilder, listed: StageList, column: str, outputs: Sequence[Output]
) -> None:
    """Add each measure's ICC over those who have two sessions or more, and then their summary."""
    samples = split_samples(outputs, [column.lower()])
    found = [listed.add(_icc_stage(builder, sample, column)) for sample in samples]
    done = [manifest for manifest in found if manifest]
    if len(done) < len(found):
        return
    rows: list[dict[str, Any]] = []
    made: list[Output] = []
    for sample, manifest in zip(samples, done, strict=True):
        if manifest.skipped_because:
            rows.append({"measure": sample.name, "notes": f"No ICC: {manifest.skipped_because}"})
            continue
        made += manifest.outputs(listed.store.out_dir)
        facts = read_sidecar(made[-1])
        row = {"measure": sample.name, "n": facts["PeopleCount"], "median_icc": facts["MedianICC"]}
        rows.append(row | {"notes": " ".join(facts["Notes"])})
    if not made:
        reason = rows[0]["notes"] if rows else "There is no measure."
        raise InputError(f"retest under [statistics] fits no measure. {reason}")
    to = Destination(f"{GROUP}/{RELIABILITY}", entities={"analysis": RELIABILITY})
    label = "the summary of reliability"
    listed.add(builder.table(label, rows, "summary", to, job=RELIABILITY, clears=made))

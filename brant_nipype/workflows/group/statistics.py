"""The tests of the settings' contrasts, in a study and as a workflow; and reliability."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from nipype import Workflow

from brant_nipype.errors import InputError, format_list, prefix_errors
from brant_nipype.interfaces import ICC, GroupTest
from brant_nipype.interfaces.stat import joint
from brant_nipype.interfaces.stat.measure_tests import MeasureTests
from brant_nipype.io.entities import ID
from brant_nipype.io.files import is_surface_data
from brant_nipype.io.participants import SCAN_ENTITIES
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.tables import MISSING
from brant_nipype.notes import Code, Note
from brant_nipype.settings import Settings
from brant_nipype.settings.arguments import SettingsLike, as_settings, checks_arguments
from brant_nipype.settings.designs import Contrast, Matching
from brant_nipype.settings.statistics import GroupTestSettings
from brant_nipype.state.index import RunOutputs
from brant_nipype.state.jobs import GROUP
from brant_nipype.state.outputs import Destination, Output, OutputKind, OutputName
from brant_nipype.state.samples import JOINT, Sample, split_samples
from brant_nipype.workflows.connectivity import (
    ATLAS_FILES,
    cached_atlas,
    feed_atlas,
    mni_inputs,
    stated_space,
)
from brant_nipype.workflows.group.builder import REFUSALS, StageBuilder, destination
from brant_nipype.workflows.group.embedded import OnCommonGround
from brant_nipype.workflows.group.enrolment import Enrolment, Pool, contrast_inputs
from brant_nipype.workflows.group.sets import RunSet
from brant_nipype.workflows.pipeline import needs_mni
from brant_nipype.workflows.stages import Stage, StageList
from brant_nipype.workflows.wiring import connect, identity_node, node_maker

Results = tuple[list[dict[str, Any]], list[Output]]  # A contrast's summary, and its files.
Tested = Mapping[RunSet, Sequence[Output]]  # What the contrasts apply to in each set.
STATISTICS, RELIABILITY = "statistics", "reliability"
_INPUTS = ("in_files", "table_file", "more_tables", "mask_file", "skip_zeros")
_OUTPUTS = ("stat_file", "p_file", "p_fdr_file", "p_fwe_file", "summary_file", "files")
_TAGS = ("filter", "meta")
_OF_TABLES = ("results", "design", "null")  # A table's other files repeat the first one's columns.


def contrast_job(contrast: Contrast) -> str:
    """Return the name of the job that tests a contrast on a cluster."""
    return f"contrast_{contrast.name}"


@checks_arguments
def init_group_wf(settings: SettingsLike, *, name: str = "group", n_procs: int = 1) -> Workflow:
    """Test each of `settings.contrasts`. No node takes more than `n_procs` threads.

    Files in a study's output folder are tested just as by its group stage: where their
    masks differ, maps are made again within a common one.

    inputnode: `in_files`, of one measure or, if they have BIDS names, of several; `table_file`,
    unless `[statistics]` gives it; optionally `more_tables`, `mask_file` and `skip_zeros`.

    outputnode: `stat_file`, `p_file`, `p_fdr_file` and `p_fwe_file`, which are lists if there are
    several measures; `summary_file`; and all `files`. They are the first contrast's, and each has
    its own, such as `stat_file_age`.
    """
    settings = as_settings(settings) or Settings()
    if not settings.contrasts:
        raise InputError("The settings have no contrasts, so there is nothing to test. Add one.")
    wf, step, atlas = Workflow(name), node_maker(settings, n_procs), settings.cluster_atlas
    endings = ["", *(f"_{contrast.name}" for contrast in settings.contrasts)]
    inputnode = identity_node("inputnode", _INPUTS)
    outputnode = identity_node("outputnode", [f + ending for ending in endings for f in _OUTPUTS])
    inputnode.inputs.skip_zeros = False
    if settings.statistics.table_file:
        inputnode.inputs.table_file = settings.statistics.table_file
    compares_tasks = any("task" in contrast.columns for contrast in settings.contrasts)
    remake = OnCommonGround(fraction=settings.group_mask.fraction, compares_tasks=compares_tasks)
    ground = step(remake, "common_ground")
    connect(wf, inputnode, ground, "in_files")
    tests = []
    for contrast in settings.contrasts:
        interface = MeasureTests(
            **contrast_inputs(settings, contrast),
            **mni_inputs(settings),
            select=list(contrast.select),
            mask_fraction=settings.group_mask.fraction,
            atlas_needs_mni=bool(atlas and atlas.needs_mni),
        )
        tests.append(node := step(interface, f"test_{contrast.name}"))
        connect(wf, inputnode, node, *_INPUTS[1:])
        connect(wf, ground, node, ("out_files", "in_files"))
        connect(wf, node, outputnode, *((field, f"{field}_{contrast.name}") for field in _OUTPUTS))
    connect(wf, tests[0], outputnode, *_OUTPUTS)
    if atlas:  # All of its regions name clusters, as in a study.
        whole = atlas.model_copy(update={"regions": None})
        feed_atlas(wf, step, whole, tests, "atlas", space=stated_space(settings))
    return wf


def _split_inputs(builder: StageBuilder, sample: Sample) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a sample's inputs: its lists of files, and the parameters that go with them."""
    inputs = sample.inputs(builder.settings.group_mask.fraction)
    files = {name: value for name, value in inputs.items() if isinstance(value, list)}
    return files, {name: value for name, value in inputs.items() if name not in files}


def _choose_samples(
    enrolment: Enrolment, tested: Tested, columns: Sequence[str]
) -> list[tuple[Pool, Sample]]:
    """List the samples of a model that reads these columns, each with the scans that it is from."""
    chosen: dict[str, tuple[Pool, Sample]] = {}
    for view in enrolment.views_for(columns):
        pools = enrolment.pools(view, columns)
        found = [(o, pool) for pool in pools for runs in pool.sets for o in tested[runs]]
        pool_of = {id(output): pool for output, pool in found}
        for sample in split_samples((output for output, _ in found), columns):
            chosen.setdefault(sample.name, (pool_of[id(sample.outputs[0])], sample))
    return list(chosen.values())


def _covariates_stage(
    builder: StageBuilder, enrolment: Enrolment, columns: Sequence[str], to: Destination, job: str
) -> Stage:
    """Make the stage that writes what a model reads of each scan, from all of the tables."""
    label, rows = f"the covariates of {to.folder}", enrolment.table_for(columns)
    return builder.table(label, rows, "covariates", to, job=job, notes=enrolment.notes(columns))


def _files_of(pool: Pool, sample: Sample) -> list[tuple[RunOutputs, str]]:
    """Return a sample's files by their scans.

    A table of everyone's values stands for the scans that its sidecar lists, or else for its set's.
    """
    scans = {(scan.subject_id, scan.name): scan for scan in pool.scans}
    if not sample.outputs[0].subject_id:
        listed = {(*key,) for o in sample.outputs for key in read_sidecar(o).get("Scans", scans)}
        return [(scan, "_".join(key)) for key, scan in scans.items() if key in listed]
    return [(scans[o.subject_id, o.run], o.path.name) for o in sample.outputs]


def _enrolment_rows(
    enrolment: Enrolment, options: GroupTestSettings, chosen: Sequence[tuple[Pool, Sample]]
) -> Iterator[dict[str, Any]]:
    """Say who is in each test. A measure gets rows of its own only where its scans differ.

    Raises `InputError` if the design cannot be made for the sample that most participants have.
    """
    alike: dict[Pool, dict[Any, list[Sample]]] = defaultdict(lambda: defaultdict(list))
    for pool, sample in chosen:
        alike[pool][frozenset((o.subject_id, o.run) for o in sample.outputs)].append(sample)
    largest = max(alike, key=lambda pool: len({scan.subject_id for scan in pool.scans}))
    for pool, by_scans in alike.items():
        usual, *others = sorted(by_scans.values(), key=lambda found: -len(found[0].outputs))
        for samples in (usual, *others):
            try:
                entries = enrolment.enrol(pool, _files_of(pool, samples[0]), options)
            except InputError:
                if pool is largest and samples is usual:
                    raise
                continue  # Its row of the summary says why it is not tested.
            for measure in ["all"] if samples is usual else [s.name for s in samples]:
                yield from ({"sample": pool.name, "measure": measure} | e.row for e in entries)


def _test_stage(
    builder: StageBuilder,
    contrast: Contrast,
    parameters: Mapping[str, Any],
    sample: Sample,
    table: Stage,
) -> Stage:
    launch, atlas = builder.launch, builder.settings.cluster_atlas
    files, of_sample = _split_inputs(builder, sample)
    parameters = dict(parameters) | of_sample
    space = sample.entities.get("space", "")
    if sample.kind is OutputKind.MAP:
        parameters |= mni_inputs(builder.settings, space)
    if atlas and sample.takes_atlas(needs_mni(atlas, is_surface_data(sample.outputs[0]))):
        atlas = cached_atlas(atlas, launch.atlas_folder, space)
        parameters |= atlas.model_dump(include=set(ATLAS_FILES), exclude_none=True)
    only = _OF_TABLES if sample.kind is OutputKind.TABLE else ()
    to = Destination(
        f"{GROUP}/{STATISTICS}/{contrast.name}/{sample.name}",
        entities={**sample.entities, "contrast": contrast.name, "test": sample.name},
        sources=tuple(output.uri for output in sample.outputs),
    )
    return builder.step(
        "test",
        f"the contrast {contrast.name} on {sample.name}",
        partial(GroupTest, **parameters),
        sample.outputs,
        {"files": ("files", OutputName("", after_step={}, kind=sample.kind, only=only))},
        to,
        job=contrast_job(contrast),
        inputs=files,
        inputs_from={table.name: {"table_file": "table_file"}},
        tables=("summary_file",),
        skipped_by=REFUSALS,  # A run that few people have must not stop the other tests.
    )


def add_contrast_stages(
    builder: StageBuilder,
    listed: StageList,
    contrast: Contrast,
    enrolment: Enrolment,
    tested: Tested,
) -> Results | None:
    """Add a contrast's test of each measure. Once those are done, add its summary and return it."""
    samples = _choose_samples(enrolment, tested, enrolment.spanned(contrast))
    if not (pooled := [pair for pair in samples if pair[1].is_selected(contrast.select)]):
        known = f"They are named like {samples[0][1].name}" if samples else "The runs share none"
        raise InputError(f"The contrast {contrast.name} fits no measure. {known}.")
    folder, job = f"{STATISTICS}/{contrast.name}", contrast_job(contrast)
    to = Destination(f"{GROUP}/{folder}", entities={"contrast": contrast.name})
    parameters, chosen = enrolment.parameters(contrast), [sample for _, sample in pooled]
    options = GroupTestSettings(**parameters)
    with prefix_errors(f"In the contrast {contrast.name}"):
        entries = list(_enrolment_rows(enrolment, options, pooled))
    label = f"the participants of the contrast {contrast.name}"
    table = _covariates_stage(builder, enrolment, options.columns, to, job)
    listed.add_all([table, builder.table(label, entries, "participants", to, job=job)])
    tests = [listed.add(_test_stage(builder, contrast, parameters, s, table)) for s in chosen]
    done = [manifest for manifest in tests if manifest]
    if len(done) < len(tests):
        return None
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
    everyone = {entry[ID] for entry in entries}
    entered = {entry[ID] for entry in entries if entry["included"] == "yes"}
    text = (
        f"{contrast.name} is tested on {n_tested} of {len(chosen)} measures; "
        f"read {folder}/summary.tsv, and its notes."
    )
    if absent := format_list(sorted(everyone - entered), 6):
        text += f" In none of its tests: {absent}; participants.tsv there says why."
    stage = builder.table(
        f"the summary of the contrast {contrast.name}",
        rows,
        "summary",
        to,
        job=job,
        notes=[Note(text, Code.CONTRAST_TESTED)],
        clears=made,
    )
    listed.add(stage)
    return rows, made


def joint_stage(builder: StageBuilder, results: Mapping[str, Results]) -> Stage:
    """Make the stage that corrects across these contrasts. An ANOVA's pairs take no part."""
    wanted = {"null", "results", *(f"p_{name}" for name in joint.CORRECTIONS)}
    rows, read = [], []
    for contrast, (summary, outputs) in results.items():
        files = defaultdict(list)
        for output in outputs:
            if output.suffix in wanted and "pair" not in output.entities:
                files[tuple(output.entities.get(k, "") for k in ("test", *_TAGS))].append(output)
        for row in summary:
            cells = {name: cell for name, cell in row.items() if cell != MISSING}
            if "tested" in cells and "pair" not in cells:
                tags = {tag: cells[tag] for tag in _TAGS if tag in cells}
                own = files[cells["measure"], *(tags.get(tag, "") for tag in _TAGS)]
                entities = {"contrast": contrast, "test": cells["measure"], **tags}
                by_suffix = {output.suffix: str(output.path) for output in own}
                count = int(cells["n_families"])
                rows.append({"entities": entities, "n_families": count, "files": by_suffix})
                read += own
    stage = builder.step(
        JOINT,
        "the joint correction",
        partial(joint.JointCorrection, alpha=builder.settings.statistics.alpha),
        read,
        {"files": ("joint_files", OutputName("", after_step={}))},
        Destination(f"{GROUP}/{JOINT}", entities={"analysis": JOINT}),
        job=JOINT,
        inputs={"rows": rows},
    )
    return replace(stage, clears=(f"{GROUP}/{JOINT}", frozenset()))


def _icc_stage(builder: StageBuilder, sample: Sample, column: str, table: Stage) -> Stage:
    options = builder.settings.statistics
    files, of_sample = _split_inputs(builder, sample)
    parameters = options.model_dump(
        include={*Matching.model_fields, "min_share"}, exclude_none=True
    )
    parameters |= of_sample | {"session_column": column, "method": options.retest_method}
    parameters |= {"discard_incomplete": True, "id_column": None}
    is_in_names = SCAN_ENTITIES.get(column.lower()) in sample.outputs[0].entities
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
        inputs_from=None if is_in_names else {table.name: {"table_file": "table_file"}},
        skipped_by=REFUSALS,
    )


def add_reliability_stages(
    builder: StageBuilder, listed: StageList, column: str, enrolment: Enrolment, tested: Tested
) -> None:
    """Add each measure's ICC over those who have two sessions or more, and then their summary."""
    columns = [column.lower(), *enrolment.session_column([column.lower()])]
    samples = [sample for _, sample in _choose_samples(enrolment, tested, columns)]
    to = Destination(f"{GROUP}/{RELIABILITY}", entities={"analysis": RELIABILITY})
    table = _covariates_stage(builder, enrolment, [column.lower()], to, RELIABILITY)
    stages = [_icc_stage(builder, sample, column, table) for sample in samples]
    if any(stage.inputs_from for stage in stages):
        listed.add(table)
    found = list(map(listed.add, stages))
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
    label = "the summary of reliability"
    listed.add(builder.table(label, rows, "summary", to, job=RELIABILITY, clears=made))

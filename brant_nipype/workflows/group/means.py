"""Summaries of a set of runs: masks, means, network tables, and the comparison of denoising."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from brant_nipype.interfaces import GroupMask, GroupTSNR, MotionConnectivity, ThresholdEstimation
from brant_nipype.interfaces.net.tables import StackTables
from brant_nipype.interfaces.stat.means import MeanMap, MeanMatrix
from brant_nipype.interfaces.stat.tables import DenoisingCost
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.tables import as_read
from brant_nipype.settings.networks import EdgeSettings
from brant_nipype.state.index import RunOutputs
from brant_nipype.state.outputs import Output, OutputKind, OutputName, without
from brant_nipype.state.samples import Sample, split_samples
from brant_nipype.workflows.group.builder import (
    MEANS_JOB,
    REFUSALS,
    StageBuilder,
    destination,
)
from brant_nipype.workflows.group.sets import RunSet
from brant_nipype.workflows.stages import Stage, StageList

_FEWEST_FOR_QCFC = 5


def participant_ids(outputs: Sequence[Output]) -> dict[str, list[str]]:
    """Return the input that tells a step whose each file is."""
    return {"participant_ids": [output.subject_id for output in outputs]}


def _mask_stage(builder: StageBuilder, runs: RunSet, desc: str, masks: Sequence[Output]) -> Stage:
    return builder.step(
        "group_mask",
        f"the {desc} mask of {runs.name}",
        partial(GroupMask, **dict(builder.settings.group_mask)),
        masks,
        {"out_file": (f"{desc}_mask", OutputName("mask", {"desc": desc}))},
        destination("", runs.entities, masks, runs.run_name),
        inputs=runs.names,
    )


def signal_stages(builder: StageBuilder, runs: RunSet) -> Iterator[Stage]:
    """Yield the coverage mask and the mean tSNR of a set of single runs."""
    if len(covered := runs.files("coverage_mask")) == len(runs.runs):
        yield _mask_stage(builder, runs, "coverage", covered)
    if ratios := runs.files("tsnr_file"):
        saved = {
            "tsnr_file": ("mean_file", OutputName("boldmap", {"stat": "tsnr", "desc": "mean"})),
            "mask_file": ("tsnr_mask", OutputName("mask", {"desc": "tsnr"})),
        }
        step = partial(GroupTSNR, **dict(builder.settings.tsnr))
        to = destination("", runs.entities, ratios, runs.run_name)
        yield builder.step("group_tsnr", f"the tSNR of {runs.name}", step, ratios, saved, to)


def mean_stages(builder: StageBuilder, runs: RunSet) -> Iterator[Stage]:
    """Yield the group's brain mask, and the mean of each map and matrix."""
    in_brain = {}
    if masks := runs.files("mask_file"):
        yield (brain := _mask_stage(builder, runs, "brain", masks))
        in_brain = {brain.name: {"mask_file": "brain_mask"}}
    for sample in split_samples(output for output in runs.outputs if output.is_averaged):
        files, first = sample.outputs, sample.outputs[0]
        desc = "mean" + sample.entities.get("desc", "")
        entities = without(sample.entities, "desc") | {"desc": desc}
        to = destination("", entities, files, runs.run_name)
        label, saved = (
            f"the mean of {sample.name}",
            {"out_file": ("mean_file", OutputName(first.suffix))},
        )
        if sample.kind is OutputKind.MAP:
            step_of_maps = partial(MeanMap, skip_zeros=first.zero_is_missing)
            inputs = {"own_masks": [str(output.mask) for output in files]}
            yield builder.step(
                "mean", label, step_of_maps, files, saved, to, inputs=inputs, inputs_from=in_brain
            )
        else:
            yield builder.step("mean", label, partial(MeanMatrix), files, saved, to)


def network_stages(builder: StageBuilder, runs: RunSet) -> Iterator[Stage]:
    """Yield each kind of network table as one table, and the thresholds that suit the matrices."""
    samples = split_samples(runs.outputs)
    saved = {"table_file": ("table_file", OutputName("metrics"))}
    for sample in samples:
        if sample.kind is not OutputKind.TABLE or "net" not in sample.entities:
            continue
        is_global = sample.entities["net"] == "global"
        stacking = builder.step(
            "stack_tables",
            f"the table of {sample.name}",
            partial(StackTables),
            sample.outputs,
            saved,
            destination("networks", sample.entities, sample.outputs, runs.run_name),
            inputs=participant_ids(sample.outputs),
            shows_notes=is_global or sample.entities["net"] == "segregation",
        )
        yield replace(stacking, about=f"networks/{sample.name}")
        if is_global:
            measured = without(sample.entities, "net")
            (matrices,) = (
                s for s in samples if s.kind is OutputKind.MATRIX and s.entities == measured
            )
            entities = {**sample.entities, "net": "thresholds"}
            yield builder.step(
                "thresholds",
                f"the thresholds of {matrices.name}",
                partial(ThresholdEstimation, **builder.settings.network_metrics.part(EdgeSettings)),
                matrices.outputs,
                saved,
                destination("networks", entities, matrices.outputs, runs.run_name),
                inputs=participant_ids(matrices.outputs),
            )


def _regressors(run: RunOutputs, strategy: str) -> Output | None:
    tables = (output for output in run.outputs if output.field == "regressors_file")
    return next((t for t in tables if t.entities["desc"] == (strategy or "confounds")), None)


def _qcfc_stage(builder: StageBuilder, sample: Sample, run_name: str, quality_file: Path) -> Stage:
    return builder.step(
        "qcfc",
        f"the QC-FC of {sample.name}",
        partial(MotionConnectivity, table_file=quality_file, discard_incomplete=True),
        sample.outputs,
        {"qcfc_file": ("qcfc_file", OutputName("qcfc"))},
        destination("denoising", sample.entities, sample.outputs, run_name),
        skipped_by=REFUSALS,  # Nobody's motion is known, or it is the same for all.
    )


def _denoising_rows(
    builder: StageBuilder, listed: StageList, runs: RunSet, quality_file: Path
) -> Iterator[dict[str, Any] | None]:
    """Yield a row for each strategy and atlas, or None for one that is not computed yet.

    All rows are of the same people: those whom no strategy skipped.
    """
    strategies = list(builder.settings.denoisings)
    shared = [run for run in runs.runs if all(_regressors(run, name) for name in strategies)]
    if not shared:
        return
    outputs = (output for run in shared for output in run.outputs)
    matrices = split_samples(o for o in outputs if o.kind is OutputKind.MATRIX)
    for strategy in strategies:
        name = strategy or builder.settings.denoise.strategy
        tables = list(filter(None, (_regressors(run, strategy) for run in shared)))
        label, to = f"the cost of {name} in {runs.name}", destination("", {}, [])
        step = partial(DenoisingCost)
        cost = listed.add(builder.step("cost", label, step, tables, {}, to, tables=("table_file",)))
        summaries: dict[str, dict[str, Any] | None] = {}
        for sample in matrices if len(shared) >= _FEWEST_FOR_QCFC else ():
            facts = [sample.entities.get(key, "") for key in ("stat", "desc", "cond")]
            if facts == ["pearson", strategy, ""]:
                made = listed.add(_qcfc_stage(builder, sample, runs.run_name, quality_file))
                files = made.outputs(listed.store.out_dir) if made else []
                summary = read_sidecar(files[0])["Summary"] if files else {}
                summaries[sample.entities["seg"]] = summary if made else None
        n_skipped = sum(not _regressors(run, strategy) for run in runs.runs)
        for atlas, summary in (summaries or {"": {}}).items():
            if not cost or summary is None:
                yield None
                continue
            row = {"run": runs.run_name, "strategy": name, "atlas": atlas}
            (means,) = cost.values["table_file"]["rows"]
            counts = {"n_people": len(shared), "n_skipped": n_skipped}
            yield row | counts | {key: as_read(cell) for key, cell in means.items()} | summary


def add_denoising_stages(
    builder: StageBuilder, listed: StageList, sets: Sequence[RunSet], quality_file: Path
) -> None:
    """Add the comparison of the strategies: what each costs, and what motion it leaves."""
    rows = [row for runs in sets for row in _denoising_rows(builder, listed, runs, quality_file)]
    if rows and all(rows):
        label, to = "the comparison of denoising", destination("", {}, [])
        listed.add(builder.table(label, list(filter(None, rows)), "denoising", to, job=MEANS_JOB))

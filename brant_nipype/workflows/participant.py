"""A participant's stages: which ones each run has, and what each reads from the others."""

from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

from brant_nipype.datasets.run_files import EVENTS
from brant_nipype.datasets.scans import Scan, ScanKind, Subject
from brant_nipype.io.fieldmaps import open_epi_images
from brant_nipype.io.records import digest
from brant_nipype.measures import MAIN_STEPS
from brant_nipype.settings.denoising import DenoiseSettings
from brant_nipype.settings.regions import Atlas
from brant_nipype.state.jobs import Launch, workflow_name
from brant_nipype.state.outputs import Destination, OutputName
from brant_nipype.workflows import names
from brant_nipype.workflows.anatomy import (
    ANATOMY_FOR_BOLD,
    FOR_MORPHOMETRY,
    init_anatomy_wf,
    init_morphometry_wf,
)
from brant_nipype.workflows.bold import init_bold_wf, surface_inputs
from brant_nipype.workflows.combination import (
    Combination,
    Combiner,
    IsUsable,
    RunStages,
    find_combinations,
    stage_name,
)
from brant_nipype.workflows.connectivity import (
    NETWORKS,
    cached_atlas,
    init_series_wf,
    init_supplied_matrix_wf,
)
from brant_nipype.workflows.denoising import init_denoising_wf
from brant_nipype.workflows.diffusion import diffusion_specs, structural_matrix_spec
from brant_nipype.workflows.pipeline import TISSUE_MASKS, RunPipeline
from brant_nipype.workflows.postprocessing import ROIS, SMOOTHING, follow_ups, init_measure_wf
from brant_nipype.workflows.quality import FOR_QUALITY, init_masking_wf, init_quality_wf
from brant_nipype.workflows.stages import (
    ANATOMY,
    BOLD,
    DENOISING,
    DIFFUSION,
    MASKING,
    MATRIX,
    MORPHOMETRY,
    QUALITY,
    SERIES,
    Stage,
    StageSpec,
    joined,
)
from brant_nipype.workflows.task import init_first_level_wf, init_series_smoothing_wf

Specs = dict[str, StageSpec]  # By the end of a stage's name, each after those that it reads.


class StageFactory:
    """Makes the stages of a study's participants. Runs with one pipeline share their specs."""

    def __init__(self, launch: Launch) -> None:
        self._launch, self.settings = launch, launch.settings
        pipeline = RunPipeline(launch.settings, launch.template)
        build = partial(init_anatomy_wf, pipeline)
        self._anatomy = StageSpec(ANATOMY, build, names.anatomy_names(pipeline))
        template = launch.template.template_file
        self._template_uri = Path(template).as_uri() if template else ""
        self._specs_of, self._combiner = cache(self._make_specs), Combiner(launch.settings)

    def pipeline(self, run: Scan, has_t1w: bool) -> RunPipeline:
        return RunPipeline.of(run, has_t1w, self._launch.settings, self._launch.template)

    def stages(self, subject: Subject, is_usable: IsUsable = lambda name: True) -> Iterator[Stage]:
        """Yield each stage after those that it reads: of the T1w images, the runs, the sessions.

        `is_usable` is asked about a run's stages only after they have been yielded.
        """
        yield from self.run_stages(subject)
        for combination in find_combinations(subject.runs, self._launch.settings):
            yield from self.combination_stages(combination, subject, is_usable)

    def run_stages(self, subject: Subject) -> Iterator[Stage]:
        """Yield the stages of the T1w images that are used, and of each run."""
        for t1w in subject.used_t1w:
            name = _anatomy_name(subject, t1w)
            yield Stage(
                name=name,
                label=name,
                spec=self._anatomy,
                inputs={"t1w_file": str(t1w.path)},
                input_digests=_metadata_digests(t1w),
                destinations=[_destination(t1w, [t1w], "", self._template_uri)],
                about=name,
                t1w=t1w,
                sources=_scan_files(t1w),
            )
        for run in subject.runs:
            yield from self._run_stages(run, subject)

    def combination_stages(
        self, combination: Combination, subject: Subject, is_usable: IsUsable
    ) -> Iterator[Stage]:
        """Yield the stages that combine those of a session's runs that are usable."""
        runs = []
        for run in combination.runs:
            pipeline = self.pipeline(run, bool(subject.t1w))
            specs = self._specs_of(pipeline)
            runs.append(RunStages(run, pipeline, specs, {k: stage_name(run, k) for k in specs}))
        scan = combination.scan
        reference = self._reference(scan)
        place = _destination(scan, [], scan.run_name, reference)
        yield from self._combiner.stages(scan, runs, place, is_usable)

    def _reference(self, run: Scan) -> str:
        """Return the SpatialReference of a run's outputs. A surface's name says enough."""
        return "" if run.surface else "orig" if run.space else self._template_uri

    def _run_stages(self, run: Scan, subject: Subject) -> Iterator[Stage]:
        t1w = subject.t1w_of(run)
        specs = self._specs_of(self.pipeline(run, bool(t1w)))
        sources = [scan for scan in (run, t1w, *run.companions) if scan]
        destinations = [_destination(run, sources, run.run_name, self._reference(run))]
        stage_names = {key: stage_name(run, key) for key in specs}
        stage_names[ANATOMY] = _anatomy_name(subject, t1w)
        for key, spec in specs.items():
            files = {field: path for field, path in run.user_files if field in spec.user_files}
            of_scan = _scan_inputs(run, spec)
            yield Stage(
                name=stage_names[key],
                label=joined(run.run_name, key),
                spec=spec,
                inputs={field: str(path) for field, path in files.items()} | of_scan,
                input_digests=_metadata_digests(run) if of_scan else {},
                destinations=destinations,
                inputs_from={stage_names[k]: fields for k, fields in spec.inputs_from.items()},
                about=Path(run.prefix).name,
                scan=run,
                t1w=t1w,
                sources=(_scan_files(run) if of_scan else {})
                | {field: [path] for field, path in files.items()},
            )

    def _make_specs(self, pipeline: RunPipeline) -> Specs:
        if pipeline.kind.is_table:
            return _table_specs(pipeline)
        if pipeline.kind is ScanKind.T1W:
            build, saved = partial(init_morphometry_wf, pipeline), names.morphometry_names(pipeline)
            inputs_from = {ANATOMY: self._anatomy.outputs_among(FOR_MORPHOMETRY)}
            return {MORPHOMETRY: StageSpec(MORPHOMETRY, build, saved, inputs_from)}
        if pipeline.kind is ScanKind.DWI:
            return self._diffusion_specs(pipeline)
        return self._bold_specs(pipeline)

    def _atlases(self, pipeline: RunPipeline, measure: str) -> list[Atlas]:
        folder = self._launch.atlas_folder
        return [cached_atlas(a, folder, pipeline.space) for a in pipeline.regions_of(measure)]

    def _bold_specs(self, pipeline: RunPipeline) -> Specs:
        settings, saved = pipeline.settings, names.run_names(pipeline)
        of_t1w = (
            {ANATOMY: self._anatomy.outputs_among(ANATOMY_FOR_BOLD)} if pipeline.has_t1w else {}
        )
        bold = StageSpec(BOLD, partial(init_bold_wf, pipeline), saved, of_t1w)
        specs = {BOLD: bold}
        if pipeline.is_enabled("quality"):
            inputs_from = {BOLD: bold.outputs_among(FOR_QUALITY)}
            build = partial(init_quality_wf, settings, bool(pipeline.surface))
            specs[QUALITY] = StageSpec(QUALITY, build, saved, inputs_from)
        if limit := pipeline.available_files("limit_file"):
            inputs_from = {BOLD: bold.outputs_among(["mask_file"])}
            build = partial(init_masking_wf, settings)
            specs[MASKING] = StageSpec(MASKING, build, saved, inputs_from, limit)
        for strategy, options in pipeline.denoisings.items():
            specs[joined(strategy, DENOISING)] = _denoising_spec(pipeline, bold, strategy, options)
        for strategy in pipeline.denoisings or [""]:
            for measure in pipeline.measures:
                for atlas in self._atlases(pipeline, measure) or (None,):
                    specs |= _measure_specs(pipeline, strategy, measure, atlas)
        return specs | _task_specs(pipeline, bold)

    def _diffusion_specs(self, pipeline: RunPipeline) -> Specs:
        specs = diffusion_specs(pipeline, self._anatomy)
        for atlas in self._atlases(pipeline, DIFFUSION):
            matrix = structural_matrix_spec(pipeline, atlas, specs[DIFFUSION], self._anatomy)
            specs |= _with_follow_up(pipeline, ROIS, f"{atlas.name}_structural", matrix)
        return specs


def _anatomy_name(subject: Subject, t1w: Scan | None) -> str:
    if not t1w or t1w == subject.t1w[0]:
        return ANATOMY
    return f"{ANATOMY}_ses-{workflow_name(t1w.session)}"


def _destination(scan: Scan, sources: list[Scan], run: str, reference: str) -> Destination:
    folder, _, prefix = scan.prefix.rpartition("/")
    uris = tuple(source.uri for source in sources)
    return Destination(folder, prefix, scan.output_entities, uris, run, reference)


def _scan_files(scan: Scan) -> dict[str, list[Path]]:
    """Return the files of a scan and of what came with it, by how a message calls them."""
    extras, files = scan.extras, dict[str, list[Path]]()
    for path in extras:  # The HCP's meshes have the same names in both of their spaces.
        files.setdefault(path.name, []).append(path)
    files[scan.path.name] = [path for path in scan.files if path not in extras]
    for companion in scan.companions:
        files |= _scan_files(companion)
    return files


def _metadata_digests(scan: Scan) -> dict[str, str]:
    """Identify what a scan's sidecars say, and its place in the dataset."""
    return {
        f"the metadata of {each.path.name}": digest([each.uri, each.read_metadata()])
        for each in (scan, *scan.companions)
    }


def _scan_inputs(run: Scan, spec: StageSpec) -> dict[str, Any]:
    """Return what a run's first stage reads of the dataset."""
    if spec.kind == SERIES and run.tr:
        return {"in_file": str(run.path), "tr": run.tr}
    if spec.kind in (SERIES, MATRIX, DIFFUSION):
        return {"in_file": str(run.path)}
    if spec.kind != BOLD:
        return {}
    extras = {"mask_file": run.mask, "motion_file": run.motion, "confounds_file": run.confounds}
    inputs: dict[str, Any] = {field: str(path) for field, path in extras.items() if path}
    inputs["bold_file"] = list(map(str, run.pieces)) or str(run.path)
    if run.surface:
        inputs |= surface_inputs(run.surface)
    if run.fieldmap:
        magnitude, *maps = run.fieldmap
        inputs["magnitude_file"] = str(magnitude.path)
        inputs["fieldmap_files"] = [str(scan.path) for scan in maps]
        inputs["fieldmap_metadata"] = maps[0].read_metadata()
        if len(maps) > 1:  # The second phase's own sidecar may not be beside it.
            inputs["fieldmap_metadata"]["EchoTime2"] = maps[1].read_metadata()["EchoTime"]
    if run.pepolar:
        inputs["epi_files"] = [str(scan.path) for scan in run.pepolar]
    if run.echoes:
        inputs["echo_files"] = [str(echo.path) for echo in run.echoes[1:]]
    return inputs | _inherited_inputs(run) | {"metadata": run.read_metadata()}


def _inherited_inputs(run: Scan) -> dict[str, Any]:
    """Return the facts of a run's other images, whose sidecars may not be beside them."""
    inputs: dict[str, Any] = {}
    if run.echoes:
        inputs["echo_times"] = [echo.read_metadata().get("EchoTime") for echo in run.echoes]
    if run.pepolar and all(scan.sidecars for scan in run.pepolar):
        metadata = [scan.read_metadata() for scan in run.pepolar]
        images = open_epi_images([scan.path for scan in run.pepolar], metadata)
        inputs["epi_directions"] = [facts["PhaseEncodingDirection"] for facts in metadata]
        inputs["epi_readout_times"] = [abs(encoding.voxels_per_hertz) for _, encoding in images]
    return inputs


def _with_mask(pipeline: RunPipeline, other: str, fields: dict[str, str]) -> dict[str, Any]:
    """Return `inputs_from` for a stage that reads these fields of another, and the run's mask."""
    if pipeline.available_files("limit_file"):
        inputs_from = {MASKING: {"mask_file": "analysis_mask"}}
    else:
        inputs_from = {BOLD: {"mask_file": "mask_file"}}
    return inputs_from | {other: inputs_from.get(other, {}) | fields}


def _with_follow_up(pipeline: RunPipeline, measure: str, key: str, spec: StageSpec) -> Specs:
    """Return a measure's stage, and that of its smoothing or networks.

    Those are apart, so that another kernel or threshold does not read the series again.
    """
    settings = pipeline.settings
    if pipeline.kind is ScanKind.MATRIX and pipeline.has_networks:
        settings = settings.model_copy(update={"measures": (*settings.measures, NETWORKS)})
    specs = {key: spec}
    for kind, build, fields in follow_ups(settings, measure):
        ports = {field: field for field in fields}
        if kind == SMOOTHING:
            name, inputs_from = joined(key, kind), _with_mask(pipeline, key, ports)
        else:
            name, inputs_from = joined(*spec.variant, kind), {key: ports}
        specs[name] = StageSpec(kind, build, spec.names, inputs_from, variant=spec.variant)
    return specs


def _events(pipeline: RunPipeline, measure: str) -> tuple[str, ...]:
    has_conditions = getattr(getattr(pipeline.settings, measure), "conditions", ())
    return pipeline.available_files(EVENTS) if has_conditions else ()


def _table_specs(pipeline: RunPipeline) -> Specs:
    files = pipeline.available_files("labels_file", "outliers_file")
    if pipeline.kind is ScanKind.MATRIX:
        saved = names.connectivity_names("") | {
            "matrices": OutputName("relmat", measure="ImportMatrix")
        }
        build = partial(init_supplied_matrix_wf, pipeline.settings)
        spec = StageSpec(MATRIX, build, saved, user_files=files)
    else:
        build = partial(init_series_wf, pipeline.settings_for(ROIS), pipeline.regions_in)
        saved = names.connectivity_names("SeriesConnectivity")
        spec = StageSpec(SERIES, build, saved, user_files=files + _events(pipeline, ROIS))
    return _with_follow_up(pipeline, ROIS, spec.kind, spec)


def _denoising_spec(
    pipeline: RunPipeline, bold: StageSpec, strategy: str, options: DenoiseSettings
) -> StageSpec:
    resolved, tissues = options.resolved(), pipeline.masks_for(options)
    needed = [TISSUE_MASKS[tissue] for tissue in tissues]
    if resolved.global_signal:
        needed.append("global_mask")
    if resolved.task_terms:
        needed.append(EVENTS)
    files = pipeline.available_files(*needed)
    if options.order != "filter":
        files += pipeline.available_files("own_confounds_file")
    fields = ["bold_file", "mask_file", "motion_file", *(f for f in needed if f not in files)]
    if resolved.confound_columns or (resolved.tissue_terms and len(tissues) < len(TISSUE_MASKS)):
        fields.append("confounds_file")
    alone = pipeline.settings.model_copy(update={"denoise": options, "strategies": ()})
    build, saved = partial(init_denoising_wf, alone), names.denoising_names(pipeline, strategy)
    inputs_from = {BOLD: bold.outputs_among(fields)}
    return StageSpec(DENOISING, build, saved, inputs_from, files, (strategy,))


def _measure_specs(
    pipeline: RunPipeline, strategy: str, measure: str, atlas: Atlas | None
) -> Specs:
    declared, seg = MAIN_STEPS[measure], atlas.name if atlas else ""
    if pipeline.denoisings:
        fields = {field: field for field in (declared.series, *declared.more_inputs)}
        inputs_from = _with_mask(pipeline, joined(strategy, DENOISING), fields)
    else:
        inputs_from = _with_mask(pipeline, BOLD, {declared.series: "bold_file"})
    settings = pipeline.settings_for(measure)
    # The regions of [draw_rois] are the only ones, and their stage goes without a name for them.
    variant = (strategy, seg if measure != ROIS or pipeline.settings.atlases else "")
    spec = StageSpec(
        measure,
        partial(init_measure_wf, settings, measure, atlas, pipeline.space, bool(pipeline.surface)),
        names.measure_names(pipeline, measure, strategy, seg),
        inputs_from,
        _events(pipeline, measure),
        variant,
    )
    return _with_follow_up(pipeline, measure, joined(*variant, measure), spec)


def _task_specs(pipeline: RunPipeline, bold: StageSpec) -> Specs:
    """Return the stages that read the preprocessed series, before any denoising."""
    settings = pipeline.settings
    saved, specs = names.task_names(pipeline), Specs()
    if "smooth_series" in settings.measures and settings.smooths:
        build = partial(init_series_smoothing_wf, settings, bool(pipeline.surface))
        fields = ["bold_file", "mask_file"] if pipeline.surface else ["bold_file"]
        inputs_from = {BOLD: bold.outputs_among(fields)}
        specs["smooth_series"] = StageSpec("smooth_series", build, saved, inputs_from)
    if "first_level" in settings.measures and pipeline.available_files(EVENTS):
        build = partial(init_first_level_wf, settings)
        inputs_from = _with_mask(pipeline, BOLD, bold.outputs_among(["bold_file", "motion_file"]))
        spec = StageSpec("first_level", build, saved, inputs_from, (EVENTS,))
        specs |= _with_follow_up(pipeline, "first_level", "first_level", spec)
    return specs

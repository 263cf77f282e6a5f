"""Which stages a run has, and what each reads from the others."""

from functools import cache, partial
from pathlib import Path
from typing import Any

from brant_nipype.datasets.run_files import EVENTS
from brant_nipype.datasets.scans import Scan
from brant_nipype.io.spaces import TemplateFiles
from brant_nipype.settings import Settings
from brant_nipype.settings.denoising import DenoiseSettings
from brant_nipype.settings.measures import SmoothSettings
from brant_nipype.settings.regions import Atlas
from brant_nipype.workflows import names
from brant_nipype.workflows.anatomy import ANATOMY_FOR_BOLD, init_anatomy_wf
from brant_nipype.workflows.bold import init_bold_wf
from brant_nipype.workflows.denoising import init_denoising_wf
from brant_nipype.workflows.diffusion import diffusion_recipes, matrix_recipe
from brant_nipype.workflows.morphometry import morphometry_recipes
from brant_nipype.workflows.networks import (
    NETWORKS,
    init_networks_wf,
    init_supplied_matrix_wf,
    network_inputs,
)
from brant_nipype.workflows.postprocessing import (
    ROIS,
    init_postprocessing_wf,
    init_smoothing_wf,
    series_of,
)
from brant_nipype.workflows.quality import FOR_QUALITY, init_masking_wf, init_quality_wf
from brant_nipype.workflows.recipes import (
    ANATOMY,
    BOLD,
    DENOISING,
    DIFFUSION,
    MASKING,
    MATRIX,
    QUALITY,
    SERIES,
    Recipe,
)
from brant_nipype.workflows.regions import init_series_wf, stocked
from brant_nipype.workflows.routes import TISSUE_MASKS, Route
from brant_nipype.workflows.task import init_first_level_wf, init_series_smoothing_wf


class Cookbook:
    """A study's recipes. Runs that take the same route share theirs, so planning stays quick."""

    def __init__(self, settings: Settings, template: TemplateFiles, atlas_folder: Path) -> None:
        self._settings, self._template, self._atlas_folder = settings, template, atlas_folder
        route = Route(settings, template)
        self.anatomy = Recipe(partial(init_anatomy_wf, route), names.anatomy_names(route))
        self.spatial_reference = Path(file).as_uri() if (file := template.template_file) else ""
        self.for_route = cache(self._write)

    def route(self, run: Scan, has_t1w: bool) -> Route:
        return Route.of(run, has_t1w, self._settings, self._template)

    def _write(self, route: Route) -> dict[str, Recipe]:
        """By name, each after those that it reads."""
        if route.is_table:
            return _from_table(route)
        if route.modality == "anat":
            return morphometry_recipes(route, self.anatomy)
        if route.modality == "dwi":
            return self._of_diffusion(route)
        settings, saved = route.settings, names.run_names(route)
        reads = {ANATOMY: self.anatomy.offer(ANATOMY_FOR_BOLD)} if route.has_t1w else {}
        recipes = {BOLD: (bold := Recipe(partial(init_bold_wf, route), saved, reads))}
        if route.does("quality"):
            reads = {BOLD: bold.offer(FOR_QUALITY)}
            recipes[QUALITY] = Recipe(partial(init_quality_wf, settings), saved, reads)
        if own := route.having("limit_file"):
            reads = {BOLD: bold.offer(["mask_file"])}
            recipes[MASKING] = Recipe(partial(init_masking_wf, settings), saved, reads, own)
        for label, options in route.denoisings.items():
            recipes[_key(label, DENOISING)] = _denoising(route, bold, label, options)
        for label in route.denoisings or [""]:
            for measure in route.measures:
                atlases = [
                    stocked(atlas, self._atlas_folder) for atlas in route.regions_of(measure)
                ]
                for atlas in atlases or (None,):
                    recipes |= _measuring(route, label, measure, atlas)
        return recipes | _before_denoising(route, bold)

    def _of_diffusion(self, route: Route) -> dict[str, Recipe]:
        recipes = diffusion_recipes(route, self.anatomy)
        for atlas in route.regions_of(DIFFUSION):
            atlas = stocked(atlas, self._atlas_folder)
            key, made = (
                f"{atlas.name}_structural",
                matrix_recipe(route, atlas, recipes[DIFFUSION], self.anatomy),
            )
            recipes |= {key: made} | _networks(route, key, dict(made.names), made.variant)
        return recipes


def _before_denoising(route: Route, bold: Recipe) -> dict[str, Recipe]:
    settings, saved, recipes = route.settings, names.task_names(route), {}
    if "smooth_series" in settings.measures and settings.smooths:
        reads = {BOLD: bold.offer(["bold_file"])}
        recipes["smooth_series"] = Recipe(partial(init_series_smoothing_wf, settings), saved, reads)
    if "first_level" in settings.measures and route.having(EVENTS):
        masked = _masked(route)
        reads = masked | {BOLD: masked.get(BOLD, {}) | bold.offer(["bold_file", "motion_file"])}
        recipes["first_level"] = Recipe(
            partial(init_first_level_wf, settings), saved, reads, (EVENTS,)
        )
        recipes |= _smoothing(route, "first_level", "first_level", saved, ())
    return recipes


def _masked(route: Route) -> dict[str, dict[str, str]]:
    if route.having("limit_file"):
        return {MASKING: {"mask_file": "analysis_mask"}}
    return {BOLD: {"mask_file": "mask_file"}}


def _smoothing(
    route: Route, measure: str, key: str, saved: dict[str, str], variant: tuple[str, ...]
) -> dict[str, Recipe]:
    maps, build = f"{measure}_maps", partial(init_smoothing_wf, route.settings, measure)
    reads = _masked(route) | {key: {maps: maps}}
    recipe = Recipe(build, {f"{measure}_smoothed": saved[maps]}, reads, variant=variant)
    return {f"{key}_smoothing": recipe} if route.settings.smooths else {}


def _key(*parts: str) -> str:
    return "_".join(filter(None, parts))


def _events(route: Route, measure: str) -> list[str]:
    return [EVENTS] if getattr(getattr(route.settings, measure), "conditions", ()) else []


def _from_table(route: Route) -> dict[str, Recipe]:
    saved, own = names.series_names(), route.having("labels_file")
    if route.is_matrix:
        build = partial(init_supplied_matrix_wf, route.settings)
        key, recipe = MATRIX, Recipe(build, {"matrices": "relmat"}, user_files=own)
    else:
        own += route.having(*_events(route, ROIS))
        build = partial(init_series_wf, route.settings_for(ROIS))
        key, recipe = SERIES, Recipe(build, saved, user_files=own)
    return {key: recipe} | _networks(route, key, saved, ())


def _networks(
    route: Route, source: str, saved: dict[str, str], variant: tuple[str, ...]
) -> dict[str, Recipe]:
    """A stage of their own, so that other thresholds do not read the series again."""
    if not route.has_networks:
        return {}
    reads = {source: {field: field for field in network_inputs(route.settings.network_metrics)}}
    recipe = Recipe(partial(init_networks_wf, route.settings), saved, reads, variant=variant)
    return {_key(*variant, NETWORKS): recipe}


def _denoising(route: Route, bold: Recipe, label: str, options: DenoiseSettings) -> Recipe:
    resolved, tissues = options.resolved(), route.masks_for(options)
    wanted = [TISSUE_MASKS[tissue] for tissue in tissues]
    wanted += ["global_mask"] * bool(resolved.global_signal) + [EVENTS] * bool(resolved.task_terms)
    own = route.having(*wanted, *["own_confounds_file"] * (options.order != "filter"))
    fields = ["bold_file", "mask_file", "motion_file", *(f for f in wanted if f not in own)]
    if resolved.confound_columns or (resolved.tissue_terms and len(tissues) < len(TISSUE_MASKS)):
        fields.append("confounds_file")
    alone = route.settings.model_copy(update={"denoise": options, "strategies": ()})
    build, saved = partial(init_denoising_wf, alone), names.denoising_names(route, label)
    return Recipe(build, saved, {BOLD: bold.offer(fields)}, own, (label,))


def _measuring(route: Route, label: str, measure: str, atlas: Atlas | None) -> dict[str, Recipe]:
    series, seg = series_of(measure), atlas.name if atlas else ""
    changes: dict[str, Any] = {"measures": (measure,), "smooth": SmoothSettings(fwhm=0)}
    changes |= {"atlases" if measure == ROIS else "seeds": (atlas,)} if atlas else {}
    build = partial(init_postprocessing_wf, route.settings_for(measure).model_copy(update=changes))

    masked = _masked(route)
    reads = masked | {BOLD: masked.get(BOLD, {}) | {series: "bold_file"}}
    if route.denoisings:
        fields = [series, "mean_file"] if measure == "peraf" else [series]
        reads = masked | {_key(label, DENOISING): {field: field for field in fields}}

    # The regions of [draw_rois] are the only ones, and their stage goes without a name for them.
    variant = (label, seg if measure != ROIS or route.settings.atlases else "")
    key, saved = _key(*variant, measure), names.measure_names(route, measure, label, seg)
    recipes = {key: Recipe(build, saved, reads, route.having(*_events(route, measure)), variant)}
    if measure == ROIS:
        return recipes | _networks(route, key, saved, variant)
    return recipes | _smoothing(route, measure, key, saved, variant)

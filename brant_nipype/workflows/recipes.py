"""The kinds of stage in a study. A stage's outputs are saved together, and are enough to go on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path

import networkx as nx
from nipype import Workflow

from brant_nipype.io.records import digest
from brant_nipype.io.templates import SPACE
from brant_nipype.nodes import StepNode
from brant_nipype.settings import Settings
from brant_nipype.settings.steps import SmoothSettings
from brant_nipype.workflows.denoising import init_denoising_wf
from brant_nipype.workflows.postprocessing import init_postprocessing_wf, init_smoothing_wf
from brant_nipype.workflows.preprocessing import (
    ANATOMY_FOR_BOLD,
    FOR_DENOISING,
    init_anatomy_wf,
    init_bold_wf,
)

ANATOMY, BOLD = "anatomy", "preprocessing"

_ANATOMY_NAMES = {
    "t1w_file": "desc-preproc_T1w",
    "t1w_mask_file": "desc-brain_mask",
    "gm_file": "label-GM_probseg",
    "wm_file": "label-WM_probseg",
    "csf_file": "label-CSF_probseg",
    "standard_t1w_file": f"space-{SPACE}_desc-preproc_T1w",
    "warp_file": f"from-T1w_to-{SPACE}_mode-image_xfm",
    "inverse_warp_file": f"from-{SPACE}_to-T1w_mode-image_xfm",
}
_BOLD_NAMES = {
    "bold_file": f"space-{SPACE}_desc-preproc_bold",
    "mean_file": f"space-{SPACE}_boldref",
    "mask_file": f"space-{SPACE}_desc-brain_mask",
    "wm_mask": f"space-{SPACE}_label-WM_mask",
    "csf_mask": f"space-{SPACE}_label-CSF_mask",
    "motion_file": "desc-motion_timeseries",
    "coregistration_file": "from-boldref_to-T1w_mode-image_xfm",
}
_DENOISING_NAMES = {
    "denoised_file": f"space-{SPACE}_desc-denoised_bold",
    "regressors_file": "desc-confounds_timeseries",
}
_MAP_NAME = f"space-{SPACE}_{{entities}}_boldmap"


def _region_names(settings: Settings) -> dict[str, str]:
    start, kind = (
        f"space-{SPACE}_seg-{settings.draw_rois.coordinates}",
        settings.roi_connectivity.kind,
    )
    return {
        "timeseries_file": f"{start}_stat-mean_timeseries",
        "matrix_file": f"{start}_stat-{kind}_relmat",
        "fisher_z_file": f"{start}_stat-{kind}z_relmat",
    }


@dataclass(frozen=True, eq=False)
class Recipe:
    build: Callable[..., Workflow]  # Takes `name` and `n_procs`.
    saved: Mapping[str, str]  # The BIDS name of each field of the outputnode that is kept.
    reads: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # Fields, by recipe.

    @cached_property
    def steps(self) -> dict[StepNode, list[StepNode]]:
        """Each step with those that it follows, in an order in which they can run."""
        graph = self.build(name="recipe", n_procs=1)._graph
        graph = graph.subgraph(node for node in graph if isinstance(node, StepNode))
        order = nx.lexicographical_topological_sort(graph, key=lambda node: node.name)
        return {node: list(graph.predecessors(node)) for node in order}

    @cached_property
    def fingerprint(self) -> str:
        """Of the parameters, the code of each step, and the wiring."""
        inputs = [node.inputs.get_traitsfree() | {"num_threads": 1} for node in self.steps]
        wiring = [path.read_text("utf-8") for path in sorted(Path(__file__).parent.glob("*.py"))]
        return digest([inputs, wiring])


def study_recipes(settings: Settings) -> dict[str, Recipe]:
    """By name, each after those that it reads."""
    masked = {BOLD: ("mask_file",)}
    recipes = {
        ANATOMY: Recipe(partial(init_anatomy_wf, settings), _ANATOMY_NAMES),
        BOLD: Recipe(partial(init_bold_wf, settings), _BOLD_NAMES, {ANATOMY: ANATOMY_FOR_BOLD}),
        "denoising": Recipe(
            partial(init_denoising_wf, settings), _DENOISING_NAMES, {BOLD: FOR_DENOISING}
        ),
    }
    for measure in settings.measures:
        alone = settings.model_copy(
            update={"measures": (measure,), "smooth": SmoothSettings(fwhm=0)}
        )
        series = "unfiltered_file" if measure == "alff" else "denoised_file"
        is_map, maps = measure != "roi_connectivity", f"{measure}_maps"
        recipes[measure] = Recipe(
            partial(init_postprocessing_wf, alone),
            {maps: _MAP_NAME} if is_map else _region_names(settings),
            masked | {"denoising": (series,)},
        )
        if is_map and settings.smooth.fwhm:
            recipes[f"{measure}_smoothing"] = Recipe(
                partial(init_smoothing_wf, settings, measure),
                {f"{measure}_smoothed": _MAP_NAME},
                masked | {measure: (maps,)},
            )
    return recipes

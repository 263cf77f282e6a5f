"""Wiring for atlases, connectivity matrices and their networks."""

from collections.abc import Callable, Sequence
from pathlib import Path

from nipype import Node, Workflow

from brant_nipype import interfaces as steps
from brant_nipype.interfaces.base.step import Step
from brant_nipype.interfaces.net.metrics import ImportMatrix, RunNetworks
from brant_nipype.interfaces.net.segregation import RunNetworkConnectivity
from brant_nipype.io.named_atlases import check_available
from brant_nipype.io.spaces import is_mni
from brant_nipype.measures import MEASURES
from brant_nipype.nodes import StepNode
from brant_nipype.settings import Settings
from brant_nipype.settings.connectivity import CORRELATIONS, SeriesConnectivitySettings
from brant_nipype.settings.inputs import RegionsIn
from brant_nipype.settings.networks import NetworkMetricsSettings
from brant_nipype.settings.preprocessing import DEFAULT_SPACE
from brant_nipype.settings.regions import (
    Atlas,
    DrawROIsSettings,
    ExtractROIsSettings,
    FetchAtlasSettings,
)
from brant_nipype.settings.study import OF_MATRICES
from brant_nipype.workflows.wiring import connect, identity_node, node_maker

ATLAS_FILES = ("atlas_file", "labels_file")
MATRIX_OUTPUTS = MEASURES["ROIConnectivity"].ports
_WINDOW_OUTPUTS = ("windows_file", "window_mean_file", "variability_file")
NETWORKS, NETWORK_MEANS = OF_MATRICES
MEANS_TABLES = "network_connectivity_tables"
NETWORK_OUTPUTS = {
    "network_global_file": "global_file",
    "network_nodal_file": "nodal_file",
    "network_tables": "tables",
    "graphml_files": "graphml_files",
}


def kept_as(atlas: Atlas, folder: Path, space: str = "") -> Atlas:
    """Return a named atlas as files of a study's folder. `space` tells its variants apart."""
    seed = f"_desc-seed{atlas.seed}" if atlas.name.startswith("random") else ""
    suffix = "probseg" if atlas.name.startswith("difumo") else "dseg"
    stem = folder / f"{space and f'space-{space}_'}seg-{atlas.name}{seed}_{suffix}"
    return atlas.model_copy(update={"atlas_file": f"{stem}.nii.gz", "labels_file": f"{stem}.tsv"})


def cached_atlas(atlas: Atlas, folder: Path, space: str = "") -> Atlas:
    """Return a named atlas as the files that a study keeps, so that no job has to fetch it.

    They are those of the runs' own space, if the study has the atlas in that.
    """
    if not atlas.is_fetched:
        return atlas
    own = kept_as(atlas, folder, space.partition(":")[0])
    return own if Path(str(own.labels_file)).is_file() else kept_as(atlas, folder)


def stated_space(settings: Settings) -> str:
    """Return the space that the settings name for the data; empty if they leave it open."""
    space = settings.input.space or settings.space.name
    return "" if space == DEFAULT_SPACE and not settings.input.space else space.partition(":")[0]


def mni_inputs(settings: Settings, space: str | None = None) -> dict[str, bool]:
    """Return a step's input `mni`, from the runs' space or else from what the settings say."""
    if space is None and not (space := stated_space(settings)):
        return {"mni": False} if settings.species.is_animal else {}
    return {"mni": is_mni(space.partition(":")[0])}


def matrix_outputs(options: SeriesConnectivitySettings) -> list[str]:
    """List the outputs of a connectivity step that these options fill."""
    unused = {"fisher_z_file"} if not set(options.kinds) & set(CORRELATIONS) else set()
    unused |= set() if options.conditions else {"condition_files"}
    unused |= set() if options.window_length else set(_WINDOW_OUTPUTS)
    return [field for field in MATRIX_OUTPUTS if field not in unused]


def deriving_step(atlas: Atlas) -> Step | None:
    """Return the step that makes regions of the user's images, unless they are an atlas."""
    if atlas.merge_files:
        return steps.MergeROIs(in_files=list(atlas.merge_files))
    return steps.ROICoordinates(in_file=atlas.atlas_file, clusters=True) if atlas.clusters else None


def feed_atlas(
    wf: Workflow,
    step: Callable[..., StepNode],
    atlas: Atlas,
    targets: Sequence[Node],
    ending: str,
    reference: str = "",
    space: str = "",
) -> Node | None:
    """Give nodes their `atlas_file` and `labels_file`. Returns the node that makes them, if any.

    Regions are drawn on the grid of the inputnode's field `reference`. A named atlas is taken in
    `space`, if it exists there.
    """
    source = None
    if atlas.is_fetched:
        options = FetchAtlasSettings(**atlas.part(FetchAtlasSettings), space=space or None)
        check_available(options)
        source = step(steps.FetchAtlas(**dict(options)), f"fetch_{ending}")
    elif interface := deriving_step(atlas):
        source = step(interface, f"derive_{ending}")
    elif not atlas.atlas_file:
        source = step(steps.DrawROIs(**atlas.part(DrawROIsSettings)), f"draw_{ending}")
        connect(wf, wf.get_node("inputnode"), source, (reference, "reference_file"))

    def feed(source: Node | None, target: Node) -> None:
        if source:
            connect(wf, source, target, *ATLAS_FILES)
        else:
            target.inputs.trait_set(**atlas.model_dump(include=set(ATLAS_FILES), exclude_none=True))

    if atlas.regions or atlas.volume:
        chooser = step(steps.ExtractROIs(**atlas.part(ExtractROIsSettings)), f"extract_{ending}")
        feed(source, chooser)
        source = chooser
    for target in targets:
        feed(source, target)
    return source


def init_series_wf(
    settings: Settings, regions_in: RegionsIn = "auto", *, name: str, n_procs: int = 1
) -> Workflow:
    """Make the matrices of ready-made region series."""
    wf, inputs = Workflow(name), ("in_file", "labels_file", "outliers_file", "events_file", "tr")
    options = settings.roi_connectivity
    interface = steps.SeriesConnectivity(
        **options.part(SeriesConnectivitySettings), **mni_inputs(settings), regions_in=regions_in
    )
    node = node_maker(settings, n_procs)(interface, "series_connectivity")
    node.interface.reads_study_input = True
    connect(wf, identity_node("inputnode", inputs), node, *inputs)
    connect(wf, node, identity_node("outputnode", MATRIX_OUTPUTS), *matrix_outputs(options))
    return wf


def network_inputs(options: NetworkMetricsSettings) -> list[str]:
    """List the ports of a connectivity workflow that network analysis reads."""
    reads_series = options.n_nulls and options.null_model == "time_series"
    return ["matrices", "timeseries_file"] if reads_series else ["matrices"]


def init_networks_wf(settings: Settings, *, name: str, n_procs: int = 1) -> Workflow:
    """Measure the networks of a run's matrices."""
    wf, options = Workflow(name), settings.network_metrics
    node = node_maker(settings, n_procs)(RunNetworks(**options.part(type(options))), NETWORKS)
    inputs = network_inputs(options)
    connect(wf, identity_node("inputnode", inputs), node, *inputs[1:], ("matrices", "in_files"))
    made = [(v, k) for k, v in NETWORK_OUTPUTS.items() if options.graphml or k != "graphml_files"]
    connect(wf, node, identity_node("outputnode", NETWORK_OUTPUTS), *made)
    return wf


def init_network_means_wf(settings: Settings, *, name: str, n_procs: int = 1) -> Workflow:
    """Average a run's matrices within and between networks."""
    wf, options = Workflow(name), settings.network_connectivity
    interface = RunNetworkConnectivity(**options.part(type(options)))
    node = node_maker(settings, n_procs)(interface, NETWORK_MEANS)
    connect(wf, identity_node("inputnode", ["matrices"]), node, ("matrices", "in_files"))
    connect(wf, node, identity_node("outputnode", [MEANS_TABLES]), ("tables", MEANS_TABLES))
    return wf


def init_supplied_matrix_wf(settings: Settings, *, name: str, n_procs: int = 1) -> Workflow:
    """Take a ready-made matrix into a study."""
    wf, inputs = Workflow(name), ("in_file", "labels_file")
    node = node_maker(settings, n_procs)(ImportMatrix(**mni_inputs(settings)), "import_matrix")
    connect(wf, identity_node("inputnode", inputs), node, *inputs)
    connect(wf, node, identity_node("outputnode", ["matrices"]), "matrices")
    return wf

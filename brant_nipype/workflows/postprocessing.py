"""From a denoised series to maps and connectivity matrices."""

from collections.abc import Callable
from functools import partial

from nipype import Node, Workflow

from brant_nipype import interfaces as steps
from brant_nipype.interfaces.base.step import Step
from brant_nipype.measures import DUAL_REGRESSION, MAIN_STEPS
from brant_nipype.settings import Settings
from brant_nipype.settings.arguments import SettingsLike, as_settings, checks_arguments
from brant_nipype.settings.regions import Atlas
from brant_nipype.workflows.connectivity import (
    ATLAS_FILES,
    MEANS_TABLES,
    NETWORK_MEANS,
    NETWORK_OUTPUTS,
    NETWORKS,
    feed_atlas,
    init_network_means_wf,
    init_networks_wf,
    matrix_outputs,
    mni_inputs,
    network_inputs,
    stated_space,
)
from brant_nipype.workflows.denoising import FOR_POSTPROCESSING
from brant_nipype.workflows.wiring import connect, connected_outputs, identity_node, node_maker

ROIS, SEEDS = "roi_connectivity", "seed_connectivity"
SMOOTHING = "smoothing"
PARCEL_FILES = ("ptseries_file", "pconn_files")  # Only surface data have them.

Ports = dict[str, tuple[Node | Workflow, str]]  # Where each field of an outputnode comes from.


def init_smoothing_wf(settings: Settings, measure: str, *, name: str, n_procs: int = 1) -> Workflow:
    """Smooth a measure's maps, from `MEASURE_maps` to `MEASURE_smoothed`."""
    wf, step = Workflow(name), node_maker(settings, n_procs)
    maps, smoothed = f"{measure}_maps", f"{measure}_smoothed"
    smooth = step(steps.Smooth(**dict(settings.smooth)), f"smooth_{measure}")
    connect(
        wf, identity_node("inputnode", [maps, "mask_file"]), smooth, "mask_file", (maps, "in_files")
    )
    connect(wf, smooth, identity_node("outputnode", [smoothed]), ("out_files", smoothed))
    return wf


def follow_ups(
    settings: Settings, measure: str
) -> list[tuple[str, Callable[..., Workflow], list[str]]]:
    """List what follows a measure, each with its kind, its factory and the ports that it reads.

    Maps are smoothed, and matrices go on to network analysis.
    """
    if measure != ROIS:
        build = partial(init_smoothing_wf, settings, measure)
        return [(SMOOTHING, build, [f"{measure}_maps"])] if settings.smooths else []
    of_matrices = (
        (NETWORKS, init_networks_wf, network_inputs(settings.network_metrics)),
        (NETWORK_MEANS, init_network_means_wf, ["matrices"]),
    )
    return [
        (k, partial(init, settings), read)
        for k, init, read in of_matrices
        if k in settings.measures
    ]


def measure_interface(settings: Settings, measure: str) -> Step:
    """Make a measure's main step, with the parameters and files of its section."""
    options = getattr(settings, measure)
    inputs = {name: value for name, value in options if value or not name.endswith("_file")}
    interface: Step = getattr(steps, MAIN_STEPS[measure].step)(**inputs)
    return interface


def _add_measure(
    wf: Workflow,
    settings: Settings,
    measure: str,
    atlas: Atlas | None,
    ending: str,
    n_procs: int,
    space: str | None = None,
    reference: str = "denoised_file",
) -> Ports:
    """Add a measure's node, and those that make its atlas. `ending` tells their names apart."""
    declared, options = MAIN_STEPS[measure], getattr(settings, measure)
    step, inputnode = node_maker(settings, n_procs), wf.get_node("inputnode")
    node = step(measure_interface(settings, measure), measure + ending)
    connect(wf, inputnode, node, "mask_file", *declared.more_inputs, (declared.series, "in_file"))
    if measure == DUAL_REGRESSION:  # Its fields keep clear of those of the regions.
        fields = ("maps", "matrices", "timeseries_file")
        return {f"{measure}_{field}": (node, field) for field in fields}
    if not atlas:
        return {field: (node, field) for field in declared.ports} | {
            f"{measure}_maps": (node, "maps")
        }
    connect(wf, inputnode, node, "events_file")
    node.inputs.trait_set(**mni_inputs(settings, space))
    kind = "rois" if measure == ROIS else "seeds"
    source = feed_atlas(wf, step, atlas, [node], kind + ending, reference, stated_space(settings))
    if measure == SEEDS:
        return {"seed_timeseries_file": (node, "timeseries_file"), f"{SEEDS}_maps": (node, "maps")}
    ports: Ports = {field: (node, field) for field in (*matrix_outputs(options), *PARCEL_FILES)}
    return ports | {field: (source, field) for field in ATLAS_FILES if source}


def _new_workflow(name: str) -> Workflow:
    wf = Workflow(name)
    wf.add_nodes([identity_node("inputnode", FOR_POSTPROCESSING)])
    return wf


def _add_outputnode(wf: Workflow, ports: Ports, unconnected: list[str]) -> Workflow:
    outputnode = identity_node("outputnode", dict.fromkeys([*unconnected, *ports]))
    wf.add_nodes([outputnode])
    for field, (source, output) in ports.items():
        connect(wf, source, outputnode, (output, field))
    return wf


def init_measure_wf(
    settings: Settings,
    measure: str,
    atlas: Atlas | None,
    space: str | None = None,
    on_surface: bool = False,
    *,
    name: str,
    n_procs: int = 1,
) -> Workflow:
    """Compute one measure, with one atlas if it takes any, as a stage of a study."""
    wf = _new_workflow(name)
    # Regions are drawn on the mask's meshes, which a series that was not denoised lacks.
    reference = "mask_file" if on_surface else "denoised_file"
    ports = _add_measure(wf, settings, measure, atlas, "", n_procs, space, reference)
    if measure == DUAL_REGRESSION:  # By itself, it has the fields of any stage with matrices.
        ports |= {
            field: ports.pop(f"{measure}_{field}") for field in ("matrices", "timeseries_file")
        }
    return _add_outputnode(wf, ports, [])


def _add_follow_up(
    wf: Workflow, settings: Settings, measure: str, ports: Ports, n_procs: int
) -> Ports:
    """Add the smoothing or network analysis of a measure that has these ports."""
    added = Ports()
    for kind, build, fields in follow_ups(settings, measure):
        node = ports[fields[0]][0]
        part = build(
            name=f"{node.name}_{'networks' if kind == NETWORKS else kind}", n_procs=n_procs
        )
        connect(wf, node, part, *((ports[field][1], field) for field in fields))
        if kind == SMOOTHING:
            connect(wf, wf.get_node("inputnode"), part, "mask_file")
        added |= {field: (part, field) for field in connected_outputs(part)}
    return added


@checks_arguments
def init_postprocessing_wf(
    settings: SettingsLike | None = None, *, name: str = "postprocessing", n_procs: int = 1
) -> Workflow:
    """Compute `settings.measures` for one run. No node takes more than `n_procs` threads.

    inputnode: `denoised_file` and `mask_file`, in the regions' space; `unfiltered_file` for ALFF
    and amplitudes; `mean_file` for PerAF; `events_file` for conditions.

    outputnode: the raw maps, such as `alff`; for each measure, every map in `MEASURE_maps` and
    their smoothed copies in `MEASURE_smoothed`; ROIConnectivity's outputs, with `atlas_file` and
    `labels_file` if a node makes them; `seed_timeseries_file`; and `network_global_file`,
    `network_nodal_file`, `network_tables`, `graphml_files` and `network_connectivity_tables`.
    Those of regions are the first atlas's, and each has its own, such as `matrix_file_aal`.
    Dual regression adds `dual_regression_matrices` and `dual_regression_timeseries_file`.
    """
    settings, wf, outputs = as_settings(settings) or Settings(), _new_workflow(name), Ports()
    # The outputnode has these fields whatever is computed, so that a pipeline's wiring holds.
    unconnected = [field for declared in MAIN_STEPS.values() for field in declared.ports]
    unconnected += [*ATLAS_FILES, *NETWORK_OUTPUTS, MEANS_TABLES]
    for measure in dict.fromkeys(settings.measures):
        if not MAIN_STEPS[measure].is_postprocessing:
            continue
        atlases = settings.regions_of(measure)
        for index, atlas in enumerate(atlases or [None]):
            ending = f"_{atlas.name}" if atlas else ""
            ports = _add_measure(
                wf, settings, measure, atlas, ending if len(atlases) > 1 else "", n_procs
            )
            ports |= _add_follow_up(wf, settings, measure, ports, n_procs)
            outputs |= {field + ending: source for field, source in ports.items()}
            if index == 0:
                outputs |= ports
            if measure == ROIS:
                unconnected += [field + ending for field in ATLAS_FILES]
            elif settings.smooth.fwhm:
                unconnected += [f"{measure}_smoothed", f"{measure}_smoothed{ending}"]
    return _add_outputnode(wf, outputs, unconnected)

"""From a run's matrices to their networks."""

from nipype import Workflow

from brant_nipype.interfaces.net.metrics import ImportMatrix, RunNetworks
from brant_nipype.settings import Settings
from brant_nipype.settings.networks import NetworkMetricsSettings
from brant_nipype.workflows.wiring import link, node_maker, ports

NETWORKS = "network_metrics"
NETWORK_OUTPUTS = {
    "network_global_file": "global_file",
    "network_nodal_file": "nodal_file",
    "network_tables": "tables",
    "graphml_files": "graphml_files",
}


def network_inputs(options: NetworkMetricsSettings) -> list[str]:
    reads_series = options.n_nulls and options.null_model == "time_series"
    return ["matrices", "timeseries_file"] if reads_series else ["matrices"]


def init_networks_wf(settings: Settings, *, name: str, n_procs: int = 1) -> Workflow:
    wf, options = Workflow(name), settings.network_metrics
    node = node_maker(settings, n_procs)(RunNetworks(**dict(options)), NETWORKS)
    inputs = network_inputs(options)
    link(wf, ports("inputnode", inputs), node, *inputs[1:], in_files="matrices")
    made = {k: v for k, v in NETWORK_OUTPUTS.items() if options.graphml or k != "graphml_files"}
    link(wf, node, ports("outputnode", NETWORK_OUTPUTS), **made)
    return wf


def init_supplied_matrix_wf(settings: Settings, *, name: str, n_procs: int = 1) -> Workflow:
    wf, inputs = Workflow(name), ("in_file", "labels_file")
    node = node_maker(settings, n_procs)(ImportMatrix(), "import_matrix")
    link(wf, ports("inputnode", inputs), node, *inputs)
    link(wf, node, ports("outputnode", ["matrices"]), "matrices")
    return wf

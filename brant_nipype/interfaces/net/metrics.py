"""Graph-theory metrics of connectivity matrices, and the import of matrices made elsewhere.

NetworkMetrics measures one matrix. In a study, RunNetworks measures all of a run's matrices,
which come from an earlier step or, if the user supplied them, from ImportMatrix.
"""

from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from brant_nipype.core.networks.analysis import analyze, load_loops, prepare
from brant_nipype.core.networks.remarks import on_levels, on_matrix
from brant_nipype.core.networks.weights import make_connectome
from brant_nipype.errors import prefix_errors
from brant_nipype.interfaces.base.specs import (
    InputFile,
    StepInputs,
    input_files,
    mni_input,
    output_file_or_files,
    output_files,
    with_parameters,
)
from brant_nipype.interfaces.base.step import Step
from brant_nipype.interfaces.net.tables import make_tables
from brant_nipype.io.entities import join_entities, number_label
from brant_nipype.io.graphs import as_networkx, write_graphml
from brant_nipype.io.matrices import read_described_square
from brant_nipype.io.partitions import choose_partition
from brant_nipype.io.region_series import read_region_series
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.tables import write_table
from brant_nipype.notes import Code
from brant_nipype.settings.connectivity import SYMMETRIC
from brant_nipype.settings.networks import CONVENTIONS, NetworkMetricsSettings

_LABELS_HELP = "Each node's number and name. Unset: the header's, or numbers."


class NetworkOutputs(TraitedSpec):
    global_file = output_file_or_files(
        "The measures of the whole network, with a row for each threshold."
    )
    nodal_file = output_file_or_files(
        "The measures of each node, with a row for each threshold and node."
    )
    global_auc_file = output_file_or_files(
        "The global measures' areas over each kind of threshold."
    )
    nodal_auc_file = output_file_or_files("The nodal measures' areas over each kind of threshold.")
    rich_club_file = output_file_or_files("The rich-club coefficient, by threshold and degree k.")
    resilience_file = output_file_or_files(
        "The share of nodes with at least each strength, by threshold."
    )
    graphml_files = output_files("The network at each threshold, with its measures.")
    tables = traits.List(File(exists=True), desc="Every table that was made.")


@with_parameters(NetworkMetricsSettings)
class NetworkStepInputs(StepInputs):
    """The inputs that NetworkMetrics and RunNetworks share."""

    timeseries_file = InputFile("The regions' series, for the nulls that are made from them.")
    modules_file = InputFile(NetworkMetricsSettings.model_fields["modules_file"].description or "")


class NetworkStep(Step):
    """A step that thresholds matrices and measures their networks."""

    output_spec = NetworkOutputs

    def preload(self) -> None:
        load_loops(self.inputs.weighted)

    def measure(
        self, path: str, labels_file: str | None, entities: dict[str, str]
    ) -> list[tuple[str, Code]]:
        """Measure one matrix, write its outputs, and return each note's text and code."""
        options = self.options(NetworkMetricsSettings).resolved()
        names, matrix, info = read_described_square(path, labels_file)
        series, partition = None, None
        if options.has_fixed_modules:
            partition = choose_partition(names, info, options.modules_file, "modules_file")
        if options.null_model == "time_series" and self.given("timeseries_file"):
            series = read_region_series(self.inputs.timeseries_file)[1]
        with prefix_errors(path):
            connectome = make_connectome(matrix, options)
            surrogates = prepare(connectome, options, series)
        modules = partition.labels[connectome.present] if partition else None
        levels = analyze(connectome, options, surrogates, self.n_threads, modules)
        facts: dict[str, Any] = {
            "Conventions": {name: getattr(options, name) for name in CONVENTIONS},
            "NodeCount": len(connectome.weights),
            "MissingNodes": list(compress(names, ~connectome.present)),
        }
        if partition:
            facts |= {"Modules": partition.networks, "NetworkSource": partition.source}

        def output(field: str, added: dict[str, str], extension: str, listed_in: str = "") -> Path:
            ending = join_entities(added).removeprefix("net-") + extension
            return self.output(
                field, ending, facts | {"Entities": entities | added}, path, listed_in
            )

        of_nodes = partition.of_nodes if partition else ()
        for field, table in make_tables(levels, names, connectome.present, of_nodes).items():
            kind = field.removesuffix("_file").replace("_", "")
            write_table(output(field, {"net": kind}, ".tsv", "tables"), *table)
        if options.graphml:
            for level in levels:
                kind, value = level.threshold
                whole = {
                    "threshold_type": kind,
                    "threshold": value,
                    **level.facts,
                    **level.columns.whole,
                }
                nodes = list(compress(names, connectome.present))
                write_graphml(
                    output("graphml_files", {kind: number_label(value)}, ".graphml"),
                    as_networkx(level.graph, nodes, whole, level.columns.nodal),
                )
        return [*on_matrix(connectome), *on_levels(levels)]


class NetworkMetricsInputs(NetworkStepInputs):
    """One matrix, and the names of its nodes."""

    matrix_file = InputFile(
        "A symmetric matrix of any modality: text, .npy or .mat.", mandatory=True, is_main=True
    )
    labels_file = InputFile(_LABELS_HELP)


class NetworkMetrics(NetworkStep):
    """Threshold a matrix, measure each network, and compare it with random ones."""

    input_spec = NetworkMetricsInputs
    revision = 2

    def compute(self) -> None:
        for remark, code in self.measure(self.inputs.matrix_file, self.given("labels_file"), {}):
            self.note(remark, code)


def networks_among(paths: Sequence[str]) -> dict[str, dict[str, str]]:
    """Return those of a run's matrices that can be measured as networks, with their entities.

    A matrix that the user supplied has no `stat` of ours.
    """
    found = {path: read_sidecar(path).get("Entities", {}) for path in paths}
    return {p: e for p, e in found.items() if e.get("stat") in (None, "count", *SYMMETRIC)}


class RunNetworksInputs(NetworkStepInputs):
    """The matrices of one run."""

    in_files = input_files("Every matrix of a run and atlas.")


class RunNetworks(NetworkStep):
    """Run NetworkMetrics on each of a run's matrices that is a network.

    Internal to the workflows.
    """

    input_spec = RunNetworksInputs
    revision = 1

    def compute(self) -> None:
        networks = networks_among(self.inputs.in_files)
        for path, entities in networks.items():
            for remark, code in self.measure(path, None, entities):
                text = f"{join_entities(entities)}: {remark}" if len(networks) > 1 else remark
                self.note(text, code)


class ImportMatrixInputs(StepInputs):
    """A matrix that was made elsewhere, and the names of its nodes."""

    in_file = InputFile("A square matrix: text, .npy or .mat.", mandatory=True)
    labels_file = InputFile(_LABELS_HELP)
    mni = mni_input()


class ImportMatrixOutputs(TraitedSpec):
    matrices = output_files("The matrix, as it was supplied.")


class ImportMatrix(Step):
    """Save a supplied matrix in our format, so that later steps and the group read it alike.

    Internal to the workflows.
    """

    input_spec = ImportMatrixInputs
    output_spec = ImportMatrixOutputs
    revision = 3

    def compute(self) -> None:
        path, labels_file = self.inputs.in_file, self.given("labels_file")
        names, matrix, info = read_described_square(path, labels_file, self.given("mni"))
        self.findings |= info.record()
        write_table(self.output("matrices", "matrix.tsv"), names, matrix)

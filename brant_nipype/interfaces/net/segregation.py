"""Mean connectivity within and between networks, and system segregation.

NetworkConnectivity measures one matrix. In a study, RunNetworkConnectivity measures all of a
run's matrices.
"""

from pathlib import Path

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from brant_nipype.core.networks.segregation import Segregation, network_means
from brant_nipype.core.networks.weights import symmetric
from brant_nipype.core.regions.connectivity import fisher_z
from brant_nipype.errors import InputError, format_list, prefix_errors
from brant_nipype.interfaces.base.specs import (
    InputFile,
    StepInputs,
    input_files,
    output_file_or_files,
    with_parameters,
)
from brant_nipype.interfaces.base.step import Step
from brant_nipype.interfaces.net.metrics import networks_among
from brant_nipype.io.entities import entities_of, join_entities
from brant_nipype.io.matrices import read_described_square
from brant_nipype.io.partitions import choose_partition
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.tables import write_table
from brant_nipype.notes import Code
from brant_nipype.settings.connectivity import SYMMETRIC
from brant_nipype.settings.networks import NetworkConnectivitySettings

_CORRELATIONS = ("r", "pearsoncorrelation", *SYMMETRIC)  # The second is XCP-D's.
_ROUNDING = 1e-4


def are_correlations(matrix: np.ndarray, stat: str) -> bool:
    """Return whether a matrix holds correlations, by its `stat` or its diagonal of ones."""
    diagonal = np.diag(matrix)[np.nan_to_num(np.diag(matrix)) != 0]
    has_ones = diagonal.size and np.allclose(diagonal, 1, atol=_ROUNDING)
    is_within_one = not (np.abs(matrix) > 1 + _ROUNDING).any()
    return is_within_one and (stat in _CORRELATIONS or bool(has_ones and not stat.endswith("z")))


class NetworkConnectivityOutputs(TraitedSpec):
    pairs_file = output_file_or_files(
        "The mean connectivity of each pair of networks, and of each with itself."
    )
    systems_file = output_file_or_files(
        "Each network's mean connectivity within itself and to the others, and its segregation."
    )
    segregation_file = output_file_or_files(
        "The mean connectivity within and between all networks, and the system segregation."
    )
    means_file = output_file_or_files("The pairs as a matrix of networks, for `MatrixPlot`.")
    tables = traits.List(File(exists=True), desc="Every table that was made.")


@with_parameters(NetworkConnectivitySettings)
class SegregationInputs(StepInputs):
    """The inputs that NetworkConnectivity and RunNetworkConnectivity share."""

    networks_file = InputFile(
        NetworkConnectivitySettings.model_fields["networks_file"].description or ""
    )


class SegregationStep(Step):
    """A step that averages matrices over networks."""

    output_spec = NetworkConnectivityOutputs

    def measure(self, path: str, labels_file: str | None, entities: dict[str, str]) -> None:
        """Measure one matrix, and write its tables."""
        options = self.options(NetworkConnectivitySettings)
        names, matrix, info = read_described_square(path, labels_file)
        partition = choose_partition(names, info, options.networks_file, "networks_file")
        stat = (read_sidecar(path).get("Entities") or entities_of(path)).get("stat", "")
        to_z = are_correlations(matrix, stat) if options.fisher_z is None else options.fisher_z
        with prefix_errors(path):
            matrix = self._edges(matrix, options, to_z)
        means = network_means(matrix, partition.labels, options.negative_edges == "keep")
        networks = [f"network{n}" if n[0].isdecimal() else n for n in partition.networks]
        if few := [name for name, n in zip(networks, means.n_nodes, strict=True) if n < 2]:
            self.note(
                "A network needs two regions with values for its connectivity within and its "
                f"segregation, so these are n/a for {format_list(few)}.",
                Code.NETWORK_TOO_SMALL,
            )
        entities = entities | ({"stat": f"{stat}z"} if to_z and "stat" in entities else {})
        facts = {
            "Networks": networks,
            "NetworkSource": partition.source,
            "NodeCount": int(means.n_nodes.sum()),
            "FisherTransformed": to_z,
            "ValuesAre": "Mean Fisher z" if to_z or stat.endswith("z") else "Mean connectivity",
        }

        def output(kind: str, listed_in: str = "tables") -> Path:
            about = facts | {"Entities": entities | {"net": kind}, "HasDiagonal": kind == "means"}
            ending = "_".join(filter(None, (join_entities(entities), f"{kind}.tsv")))
            return self.output(f"{kind}_file", ending, about, path, listed_in)

        pairs = zip(*np.triu_indices(len(networks)), strict=True)
        write_table(
            output("pairs"),
            ("network", "other_network", "connectivity"),
            ((networks[a], networks[b], means.pairs[a, b]) for a, b in pairs),
        )
        columns = ("n_nodes", *Segregation._fields)
        rows = zip(networks, means.n_nodes, *means.each, strict=True)
        write_table(output("systems"), ("network", *columns), rows)
        write_table(output("segregation"), columns, [(facts["NodeCount"], *means.whole)])
        write_table(output("means", listed_in=""), networks, means.pairs)

    def _edges(
        self, matrix: np.ndarray, options: NetworkConnectivitySettings, to_z: bool
    ) -> np.ndarray:
        """Return the symmetric matrix of the values to average."""
        matrix = symmetric(matrix, options.symmetrize)
        if to_z and (np.abs(matrix) > 1 + _ROUNDING).any():
            raise InputError("it has values beyond ±1, which are no correlations. Unset fisher_z.")
        matrix = fisher_z(matrix.clip(-1, 1)) if to_z else matrix
        if count := np.isinf(matrix).sum() // 2:
            self.note(f"{count} edges are infinite, and are left out.", Code.EDGES_MISSING)
        return matrix


class NetworkConnectivityInputs(SegregationInputs):
    """One matrix, and the names of its nodes."""

    matrix_file = InputFile("A symmetric matrix: text, .npy or .mat.", mandatory=True, is_main=True)
    labels_file = InputFile(
        "Each node's number and name, and its `network` or its `x`, `y` and `z` in MNI space. "
        "Unset: what the matrix says of its nodes."
    )


class NetworkConnectivity(SegregationStep):
    """Average a matrix within and between networks, and give the system segregation.

    Segregation is (within − between) / within (Chan et al., 2014). Correlations are averaged as
    Fisher z. Each edge counts once, and a region without values does not count.
    """

    input_spec = NetworkConnectivityInputs
    revision = 1

    def compute(self) -> None:
        self.measure(self.inputs.matrix_file, self.given("labels_file"), {})


class RunNetworkConnectivityInputs(SegregationInputs):
    """The matrices of one run."""

    in_files = input_files("Every matrix of a run and atlas.")


class RunNetworkConnectivity(SegregationStep):
    """Run NetworkConnectivity on each of a run's matrices that is a network.

    Internal to the workflows.
    """

    input_spec = RunNetworkConnectivityInputs
    revision = 1

    def compute(self) -> None:
        for path, entities in networks_among(self.inputs.in_files).items():
            self.measure(path, None, entities)

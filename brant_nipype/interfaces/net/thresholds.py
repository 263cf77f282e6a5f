"""Estimating which network thresholds suit a set of connectivity matrices."""

from nipype.interfaces.base import TraitedSpec

from brant_nipype.core.networks.thresholds import estimate_thresholds
from brant_nipype.core.networks.weights import make_connectome
from brant_nipype.errors import prefix_errors
from brant_nipype.interfaces.base.group import FIRST_COLUMNS, NamedInputs, NamedStep
from brant_nipype.interfaces.base.specs import input_files, output_file, with_parameters
from brant_nipype.io.matrices import read_square
from brant_nipype.io.tables import write_table
from brant_nipype.settings.networks import EdgeSettings


@with_parameters(EdgeSettings)
class ThresholdEstimationInputs(NamedInputs):
    in_files = input_files("Symmetric matrices: text, .npy or .mat.")


class ThresholdEstimationOutputs(TraitedSpec):
    table_file = output_file("A row for each matrix.")


class ThresholdEstimation(NamedStep):
    """List each matrix's range of weights, where it connects, and each intensity's sparsity."""

    input_spec = ThresholdEstimationInputs
    output_spec = ThresholdEstimationOutputs
    revision = 1

    def compute(self) -> None:
        options, rows = self.options(EdgeSettings), []
        for cells, path in zip(self.first_cells(), self.inputs.in_files, strict=True):
            matrix = read_square(path)[1]
            with prefix_errors(path):
                weights = make_connectome(matrix, options).weights
            found = estimate_thresholds(weights, options.intensity)
            rows.append([*cells, *found.values()])
        write_table(self.output("table_file", "thresholds.tsv"), [*FIRST_COLUMNS, *found], rows)

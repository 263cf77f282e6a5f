"""Taking a ready-made matrix into a study. Internal to the workflows."""

from nipype.interfaces.base import TraitedSpec

from brant_nipype.interfaces.base.specs import InputFile, StepInputs, output_files
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.matrices import read_named_square
from brant_nipype.io.tables import write_table


class ImportMatrixInputs(StepInputs):
    in_file = InputFile("A square matrix: text, .npy or .mat.", mandatory=True)
    labels_file = InputFile("Each node's number and name. Unset: the header's, or numbers.")


class ImportMatrixOutputs(TraitedSpec):
    matrices = output_files("The matrix, as it was supplied.")


class ImportMatrix(Step):
    """Save it as our own are saved, so that the later steps and the group read it alike."""

    input_spec = ImportMatrixInputs
    output_spec = ImportMatrixOutputs

    def compute(self) -> None:
        names, matrix = read_named_square(self.inputs.in_file, self.given("labels_file"))
        write_table(self.output("matrices", "matrix.tsv"), names, matrix)

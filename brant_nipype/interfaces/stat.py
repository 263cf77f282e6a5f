"""Steps across subjects. Internal: only the group stage uses them."""

from typing import Any

from nipype.interfaces.base import InputMultiObject, TraitedSpec

from brant_nipype.core.group import common_mask, running_mean
from brant_nipype.interfaces.base.specs import InputFile, StepInputs, output_file
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.image_writer import write_image
from brant_nipype.io.images import open_image, open_volume, read_mask
from brant_nipype.io.tables import read_matrix, write_table


class GroupInputs(StepInputs):
    in_files = InputMultiObject(
        InputFile(), mandatory=True, is_input_file=True, desc="One for each subject."
    )


class GroupOutputs(TraitedSpec):
    out_file = output_file("The mean over subjects.")


class GroupMaskOutputs(TraitedSpec):
    out_file = output_file("The voxels that are in every subject's mask.")


class GroupStep(Step):
    def history(self, source: str) -> list[Any]:
        return []  # Each subject has its own.


class GroupMask(GroupStep):
    """Intersect masks."""

    input_spec = GroupInputs
    output_spec = GroupMaskOutputs

    def compute(self) -> None:
        grid = open_volume(self.inputs.in_files[0]).grid
        mask = common_mask(read_mask(path, grid) for path in self.inputs.in_files)
        self.findings |= {"SubjectCount": len(self.inputs.in_files), "VoxelCount": int(mask.sum())}
        write_image(self.output("out_file", "group.nii.gz"), mask, grid)


class MeanMapInputs(GroupInputs):
    mask_file = InputFile("Where every subject has a value.", mandatory=True)


class MeanMap(GroupStep):
    """Average maps that share a grid."""

    input_spec = MeanMapInputs
    output_spec = GroupOutputs

    def compute(self) -> None:
        grid = open_volume(self.inputs.mask_file).grid
        mean = running_mean(open_image(path).read() for path in self.inputs.in_files)
        mean[~read_mask(self.inputs.mask_file, grid)] = 0
        self.findings["SubjectCount"] = len(self.inputs.in_files)
        write_image(self.output("out_file", "mean.nii.gz"), mean, grid)


class MeanMatrix(GroupStep):
    """Average matrices of the same regions. A region that any subject lacks is n/a."""

    input_spec = GroupInputs
    output_spec = GroupOutputs

    def compute(self) -> None:
        names, _ = read_matrix(self.inputs.in_files[0])
        mean = running_mean(read_matrix(path)[1] for path in self.inputs.in_files)
        self.findings["SubjectCount"] = len(self.inputs.in_files)
        write_table(self.output("out_file", "mean.tsv"), names, mean)

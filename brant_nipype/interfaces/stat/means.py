"""Means across subjects. Internal: only the group stage uses them."""

from nipype.interfaces.base import TraitedSpec, traits

from brant_nipype.core.averages import covered_mean, running_mean
from brant_nipype.interfaces.base.group import GroupStep
from brant_nipype.interfaces.base.specs import InputFile, StepInputs, input_files, output_file
from brant_nipype.io.image_writer import image_name, write_image
from brant_nipype.io.images import open_image, read_mask, shared_grid
from brant_nipype.io.matrices import read_matrices
from brant_nipype.io.region_networks import region_record
from brant_nipype.io.tables import write_table


class GroupInputs(StepInputs):
    in_files = input_files("One for each subject.")


class GroupOutputs(TraitedSpec):
    out_file = output_file("The mean over subjects.")


class MeanMapInputs(GroupInputs):
    mask_file = InputFile("The group's mask.", mandatory=True)
    own_masks = input_files("Where each subject has a value.")
    skip_zeros = traits.Bool(False, usedefault=True, desc="Nor has it one where its map is 0.")


class MeanMap(GroupStep):
    """Average maps that share a grid, each voxel over the subjects that have it."""

    input_spec = MeanMapInputs
    output_spec = GroupOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        grid = shared_grid([self.inputs.mask_file, *self.inputs.in_files])
        pairs = zip(self.inputs.in_files, self.inputs.own_masks, strict=True)
        maps = ((open_image(path).read(), read_mask(mask, grid)) for path, mask in pairs)
        if self.inputs.skip_zeros:
            maps = ((values, mask & (values != 0)) for values, mask in maps)
        mean = covered_mean(maps)
        mean[~read_mask(self.inputs.mask_file, grid)] = 0
        self.findings["SubjectCount"] = len(self.inputs.in_files)
        write_image(self.output("out_file", image_name("mean", grid)), mean, grid)


class MeanMatrix(GroupStep):
    """Average matrices of the same regions. A region that any subject lacks is n/a."""

    input_spec = GroupInputs
    output_spec = GroupOutputs
    revision = 2

    def compute(self) -> None:
        names, matrices = read_matrices(self.inputs.in_files)
        mean = running_mean(matrices)
        self.findings["SubjectCount"] = len(self.inputs.in_files)
        self.findings |= region_record(self.inputs.in_files[0], len(names))
        write_table(self.output("out_file", "mean.tsv"), names, mean)

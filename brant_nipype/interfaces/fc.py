"""Regions of interest and the connectivity between them."""

import numpy as np
from nipype.interfaces.base import TraitedSpec

from brant_nipype.core import regions
from brant_nipype.core.grid import masked_values
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.masked import MaskedStep
from brant_nipype.interfaces.base.specs import (
    InputFile,
    MaskedSeriesInputs,
    StepInputs,
    output_file,
    with_parameters,
)
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.atlases import read_atlas
from brant_nipype.io.image_writer import write_image
from brant_nipype.io.images import open_image, open_series
from brant_nipype.io.tables import write_table
from brant_nipype.io.templates import read_coordinates
from brant_nipype.settings.steps import DrawROIsSettings, ROIConnectivitySettings


@with_parameters(DrawROIsSettings)
class DrawROIsInputs(StepInputs):
    reference_file = InputFile("An image in MNI space, whose grid to draw on.", mandatory=True)


class DrawROIsOutputs(TraitedSpec):
    atlas_file = output_file("The spheres, numbered from 1.")
    labels_file = output_file("Each sphere's number, name and centre.")


class DrawROIs(Step):
    """Draw spheres around a named set of centres. Where two overlap, the later one wins."""

    input_spec = DrawROIsInputs
    output_spec = DrawROIsOutputs

    def compute(self) -> None:
        options = self.options(DrawROIsSettings)
        grid, name = open_image(self.inputs.reference_file).grid, options.coordinates
        centers = read_coordinates(name)
        atlas = regions.draw_spheres(grid, centers, options.radius)
        write_image(self.output("atlas_file", f"{name}.nii.gz"), atlas, grid)
        write_table(
            self.output("labels_file", f"{name}_labels.tsv"),
            ("index", "name", "x", "y", "z"),
            [(n, f"{name}_{n:03}", *center) for n, center in enumerate(centers, start=1)],
        )


@with_parameters(ROIConnectivitySettings)
class ROIConnectivityInputs(MaskedSeriesInputs):
    atlas_file = InputFile(
        "Whole-number regions in the series' space, on any grid.", mandatory=True
    )
    labels_file = InputFile("Each region's number and name. Unset: regions are named by number.")


class ROIConnectivityOutputs(TraitedSpec):
    timeseries_file = output_file("Each region's mean signal; n/a for a region with no voxel.")
    matrix_file = output_file("The correlation between regions.")
    fisher_z_file = output_file("The Fisher z of that correlation; Inf on the diagonal.")


class ROIConnectivity(MaskedStep):
    """Average a series within regions, and correlate the regions. None is ever dropped."""

    input_spec = ROIConnectivityInputs
    output_spec = ROIConnectivityOutputs

    def compute(self) -> None:
        kind, image = self.options(ROIConnectivitySettings).kind, open_series(self.inputs.in_file)
        atlas, names = read_atlas(self.inputs.atlas_file, self.given("labels_file"), image.grid)
        series, voxels = self.read_masked(image)
        voxel_labels = masked_values(atlas, voxels.mask)
        sizes = {name: int(np.sum(voxel_labels == label)) for label, name in names.items()}
        empty = [name for name, size in sizes.items() if not size]
        if len(empty) == len(sizes):
            raise InputError(
                f"{self.inputs.atlas_file}: none of its regions lies on usable voxels of the "
                "series. Give an atlas in the same space."
            )
        if empty:
            self.note(f"{len(empty)} of {len(sizes)} regions have no usable voxel, and are n/a.")
        self.findings |= {"EmptyRegions": empty, "RegionVoxelCounts": list(sizes.values())}

        signals = regions.region_means(series, voxel_labels, list(names))
        matrix = regions.pearson(signals)
        write_table(self.output("timeseries_file", "timeseries.tsv"), list(sizes), signals)
        write_table(self.output("matrix_file", f"{kind}.tsv"), list(sizes), matrix)
        write_table(
            self.output("fisher_z_file", f"{kind}z.tsv"), list(sizes), regions.fisher_z(matrix)
        )

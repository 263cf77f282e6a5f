"""Tractography, and the structural connectivity matrix of its streamlines."""

import numpy as np
from nipype.interfaces.base import TraitedSpec

from brant_nipype.core.diffusion.tracts import count_links, per_millilitre, track
from brant_nipype.core.grid import move_points
from brant_nipype.core.regions.shapes import listed_centers, sizes_and_centers
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.specs import (
    InputFile,
    StepInputs,
    mni_input,
    output_file,
    output_files,
    with_parameters,
)
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.atlases import read_atlas
from brant_nipype.io.diffusion import read_ends, require_dipy, write_tractogram
from brant_nipype.io.images import open_image, read_mask, read_on_grid
from brant_nipype.io.tables import write_table
from brant_nipype.io.transforms import read_affine, read_warp
from brant_nipype.notes import Code
from brant_nipype.settings.modalities import StructuralMatrixSettings, TrackSettings

_FEW_JOIN = 0.05


@with_parameters(TrackSettings)
class TrackInputs(StepInputs):
    in_file = InputFile("The `peaks_file` of FitTensor or FitODF.", mandatory=True)
    fa_file = InputFile("From FitTensor.", mandatory=True)
    seed_mask = InputFile("Where streamlines start. Unset: wherever FA allows.")


class TrackOutputs(TraitedSpec):
    out_file = output_file("The streamlines.")


class Track(Step):
    """Follow the directions of a tensor or an ODF, deterministically."""

    input_spec = TrackInputs
    output_spec = TrackOutputs
    revision = 1

    def compute(self) -> None:
        require_dipy()
        options, image = self.options(TrackSettings), open_image(self.inputs.in_file)
        peaks = image.read_finite()
        if image.n_frames not in (3, 6, 9, 12, 15) or peaks.min() >= 0 > 1 - peaks.max():
            raise InputError("it holds no directions. Give the peaks_file of FitTensor or FitODF.")
        fa = read_on_grid(self.inputs.fa_file, image.grid, 1)
        seeds = read_mask(path, image.grid) if (path := self.given("seed_mask")) else fa > 0
        path = self.output("out_file", f"tracts.{options.file_format}")
        lines = track(peaks, fa, seeds, image.grid, options, self.n_threads)
        count = write_tractogram(path, lines, image.grid)
        self.findings["StreamlineCount"] = count
        if not count:
            self.note(
                "No streamline is long enough. Check stop_fa, the seeds and the b-vectors.",
                Code.NO_STREAMLINES,
            )


@with_parameters(StructuralMatrixSettings)
class StructuralMatrixInputs(StepInputs):
    in_file = InputFile("A .trk or .tck file.", mandatory=True)
    atlas_file = InputFile("Numbered regions.", mandatory=True)
    labels_file = InputFile("Their numbers and names.")
    inverse_warp_file = InputFile("From Normalize, if the atlas is in standard space.")
    affine_file = InputFile("From Coregister, if that warp, or the atlas, is the T1w image's.")
    mni = mni_input()


class StructuralMatrixOutputs(TraitedSpec):
    matrix_file = output_file("The number of streamlines that end in each two regions.")
    density_file = output_file("That number over the mean volume of the two, in mL.")
    length_file = output_file("Their mean length, in mm; 0 where there are none.")
    matrices = output_files("All three.")


class StructuralMatrix(Step):
    """Count the streamlines between the regions of an atlas, for NetworkMetrics."""

    input_spec = StructuralMatrixInputs
    output_spec = StructuralMatrixOutputs
    revision = 3

    def compute(self) -> None:
        atlas = read_atlas(self.inputs.atlas_file, self.given("labels_file"))
        ends, lengths = read_ends(self.inputs.in_file)
        grid, numbers = atlas.image.grid, list(atlas.names)
        if path := self.given("affine_file"):
            ends = move_points(np.linalg.inv(read_affine(path)), ends)
        if path := self.given("inverse_warp_file"):
            ends = read_warp(path).move(ends)
        reach = self.options(StructuralMatrixSettings).reach
        counts, mean_lengths = count_links(ends, lengths, atlas.labels, grid, numbers, reach)
        if not counts.any():
            raise InputError(
                f"no streamline joins two regions of {self.inputs.atlas_file}. Check its space."
            )
        if (share := counts.sum() / 2 / len(ends)) < _FEW_JOIN:
            self.note(
                f"Only {share:.1%} of the streamlines join two regions. Use an atlas that "
                "covers the cortex.",
                Code.FEW_CONNECTING_STREAMLINES,
            )
        sizes, centers = sizes_and_centers(atlas.labels, grid, numbers)
        self.findings["JoiningShare"] = round(float(share), 4)
        self.findings |= atlas.describe(self.is_in_mni(self.inputs.atlas_file)).record()
        self.findings["RegionCenters"] = listed_centers(centers)
        for name, stat, matrix in (
            ("matrix_file", "count", counts),
            ("density_file", "density", per_millilitre(counts, sizes * grid.voxel_ml)),
            ("length_file", "length", mean_lengths),
        ):
            path = self.output(
                name, f"{stat}.tsv", {"Entities": {"stat": stat}}, listed_in="matrices"
            )
            write_table(path, list(atlas.names.values()), matrix)

"""The brain, white matter and CSF masks that denoising and the measures take."""

import numpy as np
from nipype.interfaces.base import TraitedSpec, traits

from brant_nipype.core import tissues
from brant_nipype.core.grid import Grid, move_points
from brant_nipype.core.quality import automask, has_mean, mean_and_sd, usable_voxels
from brant_nipype.core.resampling import blur_for, sample
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.specs import InputFile, SeriesInputs, StepInputs, output_file
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.image_writer import image_name, write_image
from brant_nipype.io.images import open_series, open_volume, read_mask, read_volume
from brant_nipype.io.templates import read_brain_mask, read_deep_gray, read_priors, standard_grid
from brant_nipype.io.transforms import read_affine, read_warp
from brant_nipype.notes import Code

LOW_COVERAGE = 0.8
# Of a normalised run's bright voxels, the brain held 0.97, and 0.95 when smoothed by 12 mm; of
# two raw runs', 0.81 and 0.84.
_LEAST_SHARE_IN_BRAIN = 0.87


class RunMaskStep(Step):
    """A step that makes a run's brain mask in standard space."""

    def save_mean_and_mask(
        self, mean: np.ndarray, mask: np.ndarray, brain: np.ndarray, grid: Grid
    ) -> None:
        """Write the mean image and the mask, and record how much of the brain is covered."""
        if not mask.any():
            raise InputError(
                "no voxel of the brain has signal in every frame. Check the run for blank "
                "volumes, and that its space or its transforms are the right ones."
            )
        write_image(self.output("mean_file", image_name("standardmean", grid)), mean, grid)
        path = self.output("mask_file", image_name("standardmask", grid), {"Type": "Brain"})
        write_image(path, mask, grid)
        self.findings["BrainCoverage"] = coverage = round(float(mask.sum() / brain.sum()), 3)
        if coverage < LOW_COVERAGE:
            self.note(
                f"The run covers only {coverage:.0%} of the template's brain.",
                Code.LOW_BOLD_COVERAGE,
            )


class BrainMaskInputs(SeriesInputs):
    mask_file = InputFile("The brain, if the run came with a mask.")
    mni = traits.Bool(
        True, usedefault=True, desc="The run is in MNI space, so the template's brain applies."
    )


class BrainMaskOutputs(TraitedSpec):
    mean_file = output_file("The mean of the series.")
    mask_file = output_file("The brain, where the series has signal.")


class BrainMask(RunMaskStep):
    """Mask a run that was preprocessed elsewhere, and check that it lies where it should."""

    input_spec = BrainMaskInputs
    output_spec = BrainMaskOutputs
    revision = 1

    def compute(self) -> None:
        image = open_series(self.inputs.in_file)
        grid = image.grid
        mean, sd = (v.reshape(grid.shape, order="F") for v in mean_and_sd(image.frames()))
        has_picture = has_mean(mean, sd)
        bright = automask(mean) if has_picture else sd > 0
        template = read_brain_mask(grid) if self.inputs.mni else None
        if self.given("mask_file"):
            brain = read_mask(self.inputs.mask_file, grid)
        else:
            brain = bright if template is None else template
        mask = usable_voxels(mean if has_picture else None, sd, brain)
        if template is not None and not template.any():
            raise InputError("it lies outside the brain of MNI space. Check its space.")
        self.save_mean_and_mask(mean, mask, brain if template is None else template | mask, grid)
        if template is not None and has_picture and bright.any():
            self.findings["SignalInBrain"] = share = round(float(template[bright].mean()), 3)
            if share < _LEAST_SHARE_IN_BRAIN:
                self.note(
                    f"POOR FIT: only {share:.0%} of its bright voxels lie in the template's "
                    "brain. Check that it is in MNI space.",
                    Code.POOR_FIT,
                )


class LimitMaskInputs(StepInputs):
    in_file = InputFile("A run's brain mask.", mandatory=True)
    limit_file = InputFile("The user's mask, on any grid.", mandatory=True)
    threshold = traits.Float(0.5, usedefault=True, desc="It holds the voxels above this.")


class LimitMaskOutputs(TraitedSpec):
    out_file = output_file("Where the measures are taken.")


class LimitMask(Step):
    """Keep the part of a run's brain that the user's mask has. Internal."""

    input_spec = LimitMaskInputs
    output_spec = LimitMaskOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        grid, limit = open_volume(self.inputs.in_file).grid, self.inputs.limit_file
        mask = read_mask(self.inputs.in_file, grid) & read_mask(limit, grid, self.inputs.threshold)
        if not mask.any():
            raise InputError(f"{limit}: it lies outside the run's brain. Check its space.")
        write_image(
            self.output("out_file", image_name("limited", grid), {"Type": "ROI"}), mask, grid
        )


class TissueMasksInputs(StepInputs):
    mask_file = InputFile("The run's brain mask, whose grid the masks get.", mandatory=True)
    wm_file = InputFile("White matter from Segment. Unset: the template's.")
    csf_file = InputFile("CSF from Segment. Unset: the template's.")
    warp_file = InputFile("From Normalize, if the run has been normalised.")
    affine_file = InputFile("From Coregister, if the run is on its own grid.")
    inverse_warp_file = InputFile(
        "From Normalize with the built-in template, if the run is not in MNI space."
    )


class TissueMasksOutputs(TraitedSpec):
    wm_mask = output_file("Deep white matter, for nuisance regression.")
    csf_mask = output_file("The lateral ventricles, for nuisance regression.")


class TissueMasks(Step):
    """Make white-matter and CSF masks for a run, clear of grey matter."""

    input_spec = TissueMasksInputs
    output_spec = TissueMasksOutputs
    revision = 2

    def compute(self) -> None:
        grid, standard = open_volume(self.inputs.mask_file).grid, standard_grid()
        brain, priors = read_mask(self.inputs.mask_file, grid), read_priors(standard)
        in_anatomy, in_template = self._places(grid)
        white, csf = (
            _sample(*read_volume(path), grid, in_anatomy)
            if (path := self.given(name))
            else _sample(prior, standard, grid, in_template)
            for name, prior in (("wm_file", priors[1]), ("csf_file", priors[2]))
        )
        regions = tissues.nuisance_regions(
            priors, read_deep_gray(standard), read_brain_mask(standard), standard
        )
        deep, ventricles = (
            brain & (sample(region.astype(np.float32), standard, in_template) > 0.5)
            for region in regions
        )
        masks = tissues.nuisance_masks(white, csf, deep, ventricles, grid)
        for tissue, mask in zip(("wm", "csf"), masks, strict=True):
            if not mask.any():
                self.note(f"The {tissue.upper()} mask is empty.", Code.TISSUE_MASK_EMPTY)
            metadata = {"Type": "ROI", "VoxelCount": int(mask.sum())}
            path = self.output(
                f"{tissue}_mask", f"{tissue}.nii.gz", metadata, self.inputs.mask_file
            )
            write_image(path, mask, grid)

    def _places(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """Where each voxel lies in the image that was normalised, and in the built-in template."""
        points = grid.points()
        if self.given("warp_file"):
            points = read_warp(self.inputs.warp_file).destinations(grid)
        elif self.given("affine_file"):
            points = move_points(np.linalg.inv(read_affine(self.inputs.affine_file)), points)
        elif (self.given("wm_file") or self.given("csf_file")) and not self.given(
            "inverse_warp_file"
        ):
            raise InputError("nothing says where the tissue maps lie in it. Give warp_file too.")
        if self.given("inverse_warp_file"):
            return points, read_warp(self.inputs.inverse_warp_file).move(points)
        return points, grid.points()


def _sample(volume: np.ndarray, grid: Grid, target: Grid, points: np.ndarray) -> np.ndarray:
    return sample(blur_for(volume, grid, float(target.spacing.min())), grid, points)

"""Steps that bring a run, by way of the T1w image, into standard space."""

from nipype.interfaces.base import TraitedSpec, traits

from brant_nipype.core import motion, timing, tissues
from brant_nipype.core.grid import move_points
from brant_nipype.errors import InputError
from brant_nipype.external import coregistration, niimath
from brant_nipype.interfaces.base.specs import InputFile, SeriesInputs, StepInputs, output_file
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.acquisition import find_tr
from brant_nipype.io.image_writer import write_frames, write_image
from brant_nipype.io.images import open_series, open_volume, read_mask, read_volume
from brant_nipype.io.tables import read_motion
from brant_nipype.io.templates import SPACE, read_brain_mask, read_priors, standard_grid
from brant_nipype.io.transforms import read_affine, read_warp, write_affine

LOW_COVERAGE = 0.8


class CoregisterInputs(StepInputs):
    in_file = InputFile("The mean BOLD image.", mandatory=True)
    t1w_file = InputFile("The same person's bias-corrected T1w image.", mandatory=True)
    mask_file = InputFile("The T1w image's brain mask.", mandatory=True)


class CoregisterOutputs(TraitedSpec):
    affine_file = output_file(
        "The rigid transform that resamples the BOLD onto the T1w, as ITK text."
    )
    score = traits.Float(desc="Normalised mutual information: 1 for unrelated images.")


class Coregister(Step):
    """Fit the mean BOLD image rigidly to the T1w image, from several starts."""

    input_spec = CoregisterInputs
    output_spec = CoregisterOutputs

    def compute(self) -> None:
        t1w, t1w_grid = read_volume(self.inputs.t1w_file)
        mask = read_mask(self.inputs.mask_file, t1w_grid)
        bold, bold_grid = read_volume(self.inputs.in_file)
        matrix, score = coregistration.coregister(
            bold, bold_grid, t1w, mask, t1w_grid, self.n_threads
        )
        self._results["score"] = score
        self.findings["NormalizedMutualInformation"] = round(score, 3)
        if score < coregistration.POOR_SCORE:
            self.note(
                f"POOR FIT: the BOLD and T1w images share little information ({score:.3f}). "
                "Look at the mean BOLD in standard space before using this run."
            )
        write_affine(self.output("affine_file", "to_t1w.txt"), matrix)


class ResampleBOLDInputs(SeriesInputs):
    motion_file = InputFile(
        "From Realign. The series itself must not be realigned.", mandatory=True
    )
    affine_file = InputFile("From Coregister.", mandatory=True)
    warp_file = InputFile("From Normalize.", mandatory=True)


class ResampleBOLDOutputs(TraitedSpec):
    out_file = output_file(f"The realigned series in {SPACE} space, on a 3 mm grid.")
    mean_file = output_file("The mean of the series in standard space.")
    mask_file = output_file("The template's brain, where every frame has signal.")


class ResampleBOLD(Step):
    """Apply motion correction, coregistration and normalisation in one cubic interpolation."""

    input_spec = ResampleBOLDInputs
    output_spec = ResampleBOLDOutputs

    def compute(self) -> None:
        image, metadata = open_series(self.inputs.in_file), self.carried_metadata()
        for key in ("SliceTiming", "SliceEncodingDirection", "PhaseEncodingDirection"):
            metadata.pop(key, None)  # They name the axes of the scanner's grid.
        matrices = motion.to_matrices(read_motion(self.inputs.motion_file, image.n_frames))
        target = standard_grid()
        in_t1w = read_warp(self.inputs.warp_file).destinations(target)
        points = move_points(read_affine(self.inputs.affine_file), in_t1w)
        brain = read_brain_mask(target)

        with niimath.resample_series(image, matrices, points, target, self.n_threads) as series:
            mean, darkest = timing.mean_and_minimum(series.frames(), target.shape)
            mask = tissues.covered(darkest, mean, brain)
            if not mask.any():
                raise InputError(
                    "no voxel of the brain has signal in every frame. Check the run for blank "
                    "volumes, and that the transforms are its own."
                )
            path = self.output("out_file", "standard.nii.gz", metadata | {"SkullStripped": False})
            write_frames(path, series.frames(), image.n_frames, target, tr=find_tr(image, metadata))
        write_image(self.output("mean_file", "standardmean.nii.gz"), mean, target)
        write_image(
            self.output("mask_file", "standardmask.nii.gz", {"Type": "Brain"}), mask, target
        )

        self.findings["BrainCoverage"] = coverage = round(float(mask.sum() / brain.sum()), 3)
        if coverage < LOW_COVERAGE:
            self.note(f"The run covers only {coverage:.0%} of the template's brain.")


class TissueMasksInputs(StepInputs):
    wm_file = InputFile("White matter from Segment.", mandatory=True)
    csf_file = InputFile("CSF from Segment.", mandatory=True)
    warp_file = InputFile("From Normalize.", mandatory=True)
    mask_file = InputFile("The run's brain mask in standard space.", mandatory=True)


class TissueMasksOutputs(TraitedSpec):
    wm_mask = output_file("Deep white matter, for nuisance regression.")
    csf_mask = output_file("The lateral ventricles, for nuisance regression.")


class TissueMasks(Step):
    """Make a person's white-matter and CSF masks in standard space, clear of grey matter."""

    input_spec = TissueMasksInputs
    output_spec = TissueMasksOutputs

    def compute(self) -> None:
        grid = open_volume(self.inputs.mask_file).grid
        warp = read_warp(self.inputs.warp_file)
        masks = tissues.nuisance_masks(
            warp.pull(*read_volume(self.inputs.wm_file), grid),
            warp.pull(*read_volume(self.inputs.csf_file), grid),
            read_priors(grid),
            read_brain_mask(grid),
            grid,
            read_mask(self.inputs.mask_file, grid),
        )
        for tissue, mask in zip(("wm", "csf"), masks, strict=True):
            if not mask.any():
                self.note(f"The {tissue.upper()} mask is empty.")
            metadata = {"Type": "ROI", "VoxelCount": int(mask.sum())}
            path = self.output(
                f"{tissue}_mask", f"{tissue}.nii.gz", metadata, self.inputs.mask_file
            )
            write_image(path, mask, grid)

"""Steps on the T1w image."""

import numpy as np
from nipype.interfaces.base import TraitedSpec, traits

from brant_nipype.core.resampling import downsample
from brant_nipype.core.tissues import segment
from brant_nipype.external import bias, normalization
from brant_nipype.interfaces.base.specs import InputFile, StepInputs, output_file
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.image_writer import write_image
from brant_nipype.io.images import read_mask, read_volume
from brant_nipype.io.templates import SPACE, read_priors, read_template, standard_grid
from brant_nipype.io.transforms import read_affine, read_warp, write_affine, write_warp


class T1wInputs(StepInputs):
    in_file = InputFile("A T1w image of the head.", mandatory=True)


class BiasCorrectInputs(T1wInputs):
    mask_file = InputFile("Fit the field here. Unset: in the head, cropped and set upright first.")


class BiasCorrectOutputs(TraitedSpec):
    out_file = output_file("The T1w image without its bias field.")


class BiasCorrect(Step):
    """Remove the coil's bias field with N4.

    Without a mask, the head is first put on an upright grid of at least 1 mm, in the same world.
    """

    input_spec = BiasCorrectInputs
    output_spec = BiasCorrectOutputs

    def compute(self) -> None:
        volume, grid = read_volume(self.inputs.in_file)
        mask = read_mask(self.inputs.mask_file, grid) if self.given("mask_file") else None
        if mask is None:
            volume, grid = bias.crop_to_head(volume, grid)
        corrected = bias.remove_bias(volume, grid, mask, self.n_threads)
        write_image(self.output("out_file", "n4.nii.gz", {"SkullStripped": False}), corrected, grid)


class BrainExtractOutputs(TraitedSpec):
    mask_file = output_file("The brain mask of the T1w image.")
    affine_file = output_file("The affine part of the fit to the template, as ITK text.")


class BrainExtract(Step):
    """Find the brain by fitting the template to a bias-corrected head, from several starts."""

    input_spec = T1wInputs
    output_spec = BrainExtractOutputs

    def compute(self) -> None:
        volume, grid = read_volume(self.inputs.in_file)
        affine = normalization.find_affine(volume, grid, self.n_threads)
        template = normalization.template_at(2)
        score = template.interior_score(downsample(volume, grid, template.grid, affine))
        self.findings["AffineCorrelation"] = round(score, 3)
        if score < normalization.POOR_AFFINE_SCORE:
            self.note(
                f"POOR FIT: after the affine fit, the T1w correlates only {score:.2f} with the "
                "template. Look at its brain mask before using this subject."
            )
        fit = normalization.fit_to_template(
            volume, grid, affine, normalization.COARSE_WARP, self.n_threads
        )
        mask = normalization.brain_mask(fit, grid)
        write_image(self.output("mask_file", "mask.nii.gz", {"Type": "Brain"}), mask, grid)
        write_affine(self.output("affine_file", "affine.txt"), affine)


class NormalizeInputs(T1wInputs):
    affine_file = InputFile("The affine fit from BrainExtract. Unset: search for it.")


class NormalizeOutputs(TraitedSpec):
    out_file = output_file(f"The T1w image in {SPACE} space, at 1 mm.")
    warp_file = output_file("The ITK displacement field that resamples the T1w onto the template.")
    inverse_warp_file = output_file("The ITK displacement field for the opposite direction.")
    score = traits.Float(desc="Correlation with the template inside its brain, at 2 mm.")


class Normalize(Step):
    """Warp a bias-corrected T1w image to the template. The fields include the affine."""

    input_spec = NormalizeInputs
    output_spec = NormalizeOutputs

    def compute(self) -> None:
        volume, grid = read_volume(self.inputs.in_file)
        if self.given("affine_file"):
            affine = read_affine(self.inputs.affine_file)
        else:
            affine = normalization.find_affine(volume, grid, self.n_threads)
        fit = normalization.fit_to_template(
            volume, grid, affine, normalization.FINE_WARP, self.n_threads
        )
        warp, template = fit.to_subject(), normalization.template_at(2)

        self._results["score"] = score = template.score(warp.pull(volume, grid, template.grid))
        smallest = float(np.min(warp.jacobian()[template.brain]))
        self.findings |= {
            "TemplateCorrelation": round(score, 3),
            "SmallestJacobian": round(smallest, 3),
        }
        if score < normalization.POOR_WARP_SCORE or smallest <= 0:
            self.note(
                f"POOR FIT: the warped T1w correlates {score:.2f} with the template, and its "
                f"smallest Jacobian is {smallest:.2f}. Look at it before using this subject."
            )
        _, target = read_template("t1")
        path = self.output("out_file", "normalized.nii.gz", {"SkullStripped": False})
        write_image(path, warp.pull(volume, grid, target), target)
        write_warp(self.output("warp_file", "warp.nii.gz"), warp)
        write_warp(self.output("inverse_warp_file", "inversewarp.nii.gz"), fit.to_template(grid))


class SegmentInputs(T1wInputs):
    mask_file = InputFile("The brain mask.", mandatory=True)
    inverse_warp_file = InputFile("From Normalize; it brings the tissue priors.", mandatory=True)


class SegmentOutputs(TraitedSpec):
    gm_file = output_file("The probability of grey matter.")
    wm_file = output_file("The probability of white matter.")
    csf_file = output_file("The probability of cerebrospinal fluid.")


class Segment(Step):
    """Classify a bias-corrected brain into grey matter, white matter and CSF."""

    input_spec = SegmentInputs
    output_spec = SegmentOutputs

    def compute(self) -> None:
        volume, grid = read_volume(self.inputs.in_file)
        mask = read_mask(self.inputs.mask_file, grid)
        standard = standard_grid(2)
        warp = read_warp(self.inputs.inverse_warp_file)
        priors = warp.pull_inside(read_priors(standard), standard, grid, mask)
        for tissue, probability in zip(
            ("gm", "wm", "csf"), segment(volume, mask, priors), strict=True
        ):
            write_image(self.output(f"{tissue}_file", f"{tissue}.nii.gz"), probability, grid)

"""Warping maps to standard space."""

import numpy as np
from nipype.interfaces.base import TraitedSpec

from brant_nipype.core.grid import move_points
from brant_nipype.core.resampling import SPLINE_ORDERS, blur_for, downsample, sample
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.specs import (
    InputFile,
    TemplateInputs,
    input_files,
    output_file,
    output_files,
    with_parameters,
)
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.image_writer import write_image
from brant_nipype.io.images import read_volume
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.spaces import output_grid
from brant_nipype.io.transforms import read_affine, read_warp
from brant_nipype.settings.preprocessing import ResampleBOLDSettings


@with_parameters(ResampleBOLDSettings)
class WarpImagesInputs(TemplateInputs):
    in_files = input_files("3D images of one subject, in one world.")
    warp_file = InputFile("From Normalize.", mandatory=True)
    affine_file = InputFile("From Coregister. Unset: the warp was fitted in the images' world.")
    mask_file = InputFile("Where they have values. Unset: where the first is not 0.")


class WarpImagesOutputs(TraitedSpec):
    out_files = output_files("The images in standard space.")
    out_file = output_file("The first of them.")
    mask_file = output_file("The template's brain, where they have values.")


class WarpImages(Step):
    """Resample maps, such as FA, onto the template."""

    input_spec = WarpImagesInputs
    output_spec = WarpImagesOutputs
    revision = 1

    def compute(self) -> None:
        options, paths = self.options(ResampleBOLDSettings), self.inputs.in_files
        files = self.inputs.template()
        self.require_distinct_names()
        target, order = output_grid(options, files), SPLINE_ORDERS[options.interpolation]
        points = read_warp(self.inputs.warp_file).destinations(target)
        if path := self.given("affine_file"):
            points = move_points(read_affine(path), points)
        native, grid = read_volume(self.given("mask_file") or paths[0])
        _, template, source = files.read()
        brain = downsample(template, source, target) > 0.5
        mask = brain & (sample((native != 0).astype(np.float32), grid, points) > 0.5)
        if not mask.any():
            raise InputError("the warp takes nothing of it to the template. Check the transforms.")
        self.findings["BrainCoverage"] = round(float(mask.sum() / brain.sum()), 3)
        for path in paths:
            volume, grid = read_volume(path)
            volume = blur_for(volume, grid, float(target.spacing.min())) if order else volume
            kept = {k: v for k, v in read_sidecar(path).items() if k in ("Description", "Entities")}
            write_image(
                self.output("out_files", "warped.nii.gz", kept, path),
                sample(volume, grid, points, order),
                target,
            )
        self._results["out_file"] = self._results["out_files"][0]
        write_image(self.output("mask_file", "warpedmask.nii.gz", {"Type": "Brain"}), mask, target)

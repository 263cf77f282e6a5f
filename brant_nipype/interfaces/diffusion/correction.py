"""Correcting diffusion images for head motion and eddy currents."""

import numpy as np
from nipype.interfaces.base import TraitedSpec, traits

from brant_nipype.core import motion
from brant_nipype.core.diffusion.correction import (
    brain_of,
    motion_and_volume,
    turn_scheme,
    undo_distortions,
)
from brant_nipype.external.eddy import estimate_distortions
from brant_nipype.interfaces.base.specs import output_file
from brant_nipype.interfaces.diffusion.base import DiffusionInputs, DiffusionStep
from brant_nipype.io.acquisition import header_tr
from brant_nipype.io.diffusion import write_scheme
from brant_nipype.io.image_writer import write_image
from brant_nipype.io.tables import write_table


class EddyCorrectInputs(DiffusionInputs):
    align = traits.Bool(True, usedefault=True, desc="Off: only make the mean b0 and the mask.")


class EddyCorrectOutputs(TraitedSpec):
    bval_file = output_file("Its b-values.")
    bvec_file = output_file("Its directions, turned with the head.")
    out_file = output_file("The series, aligned to its first b0.")
    mean_file = output_file("The mean of its b0 volumes.")
    mask_file = output_file("The brain.")
    motion_file = output_file(
        "Each volume's rigid motion as SPM gives it, and its change of volume."
    )


class EddyCorrect(DiffusionStep):
    """Correct motion and eddy currents by an affine fit of each volume, and turn the b-vectors."""

    input_spec = EddyCorrectInputs
    output_spec = EddyCorrectOutputs
    revision = 1

    def compute(self) -> None:
        image, scheme = self.open()
        data, grid = image.read_finite(), image.grid
        pulls = np.tile(np.eye(4), (image.n_frames, 1, 1))
        if self.inputs.align:
            pulls = estimate_distortions(data, grid, scheme, self.n_threads)
        undo_distortions(data, grid, pulls)
        bval, bvec = (self.output(f"{kind}_file", f"corrected.{kind}") for kind in ("bval", "bvec"))
        write_scheme(bval, bvec, turn_scheme(scheme, pulls), grid)
        about = {"SkullStripped": False} | self.carried_metadata()
        write_image(
            self.output("out_file", "corrected.nii.gz", about), data, grid, header_tr(image)
        )
        write_image(
            self.output("mean_file", "b0.nii.gz"), data[..., scheme.is_b0].mean(axis=3), grid
        )
        mask = brain_of(data, scheme, grid)
        write_image(self.output("mask_file", "mask.nii.gz", {"Type": "Brain"}), mask, grid)
        rows = motion_and_volume(pulls, grid).round(9)
        write_table(
            self.output("motion_file", "motion.tsv"), [*motion.MOTION_COLUMNS, "volume_ratio"], rows
        )

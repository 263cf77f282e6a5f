"""Steps that work on any image."""

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, TraitedSpec, traits

from brant_nipype.core.maps import smooth
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.specs import InputFile, StepInputs, with_parameters
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.acquisition import find_tr
from brant_nipype.io.files import split_extension
from brant_nipype.io.image_writer import write_frames
from brant_nipype.io.images import Image, open_image, read_mask
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.settings.steps import SmoothSettings


@with_parameters(SmoothSettings)
class SmoothInputs(StepInputs):
    in_files = InputMultiObject(
        InputFile(), mandatory=True, is_input_file=True, desc="3D or 4D images."
    )
    mask_file = InputFile("Values outside it count as 0, and stay 0.")


class SmoothOutputs(TraitedSpec):
    out_files = traits.List(File(exists=True), is_list=True, desc="The smoothed images.")


class Smooth(Step):
    """Smooth with SPM's Gaussian kernel. As in BRANT, values shrink near the mask's edge."""

    input_spec = SmoothInputs
    output_spec = SmoothOutputs

    def compute(self) -> None:
        images = [open_image(path) for path in self.inputs.in_files]
        if len({split_extension(image.path)[0] for image in images}) < len(images):
            raise InputError("two of in_files share a name, so their outputs would. Use a MapNode.")
        for image in images:
            self._smooth(image, self.options(SmoothSettings).fwhm)

    def _smooth(self, image: Image, fwhm: float) -> None:
        grid, label = image.grid, f"{fwhm:g}".replace(".", "p")
        mask = read_mask(self.inputs.mask_file, grid) if self.given("mask_file") else None
        metadata = read_sidecar(image.path)
        metadata |= {
            "SmoothingFWHM": fwhm,
            "Entities": metadata.get("Entities", {}) | {"fwhm": label},
        }
        is_series = image.n_frames > 1
        write_frames(
            self.output("out_files", f"fwhm-{label}.nii.gz", metadata, str(image.path)),
            (
                smooth(np.reshape(f, grid.shape, order="F"), grid.spacing, fwhm, mask)
                for f in image.frames()
            ),
            image.n_frames if is_series else None,
            grid,
            tr=find_tr(image, metadata) if is_series else None,
            description=image.description,
        )

"""Fitting diffusion tensors and orientation distribution functions (ODFs)."""

import numpy as np
from nipype.interfaces.base import TraitedSpec

from brant_nipype.core.diffusion.correction import brain_of
from brant_nipype.core.diffusion.models import fit_odfs, fit_tensors
from brant_nipype.core.diffusion.scheme import Scheme
from brant_nipype.core.grid import Grid
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.specs import InputFile, output_file, output_files, with_parameters
from brant_nipype.interfaces.diffusion.base import DiffusionInputs, DiffusionStep
from brant_nipype.io.diffusion import require_dipy
from brant_nipype.io.image_writer import write_image
from brant_nipype.io.images import Image, read_mask
from brant_nipype.notes import Code
from brant_nipype.settings.modalities import FitODFSettings
from brant_nipype.settings.view import FigureSettings

_SCALARS = ("fa", "md", "ad", "rd")


class ModelInputs(DiffusionInputs):
    mask_file = InputFile("Where to fit. Unset: where the weighted volumes are bright.")


class ModelStep(DiffusionStep):
    def read_signal(self, image: Image, scheme: Scheme) -> np.ndarray:
        require_dipy()
        data, self._grid = image.read_finite(), image.grid
        path = self.given("mask_file")
        mask = read_mask(path, image.grid) if path else brain_of(data, scheme, image.grid)
        self._mask = mask & (data[..., scheme.is_b0].mean(axis=3) > 0)
        if not self._mask.any():
            raise InputError("it has no signal in the mask. Check both.")
        return data[self._mask]

    def save(self, name: str, values: np.ndarray, stat: str = "") -> tuple[np.ndarray, Grid]:
        volume, stat = np.zeros((*self._mask.shape, *values.shape[1:]), np.float32), stat or name
        volume[self._mask] = values
        about, listed_in = {"Entities": {"stat": stat}}, "maps" if name in _SCALARS else ""
        path = self.output(f"{name}_file", f"stat-{stat}.nii.gz", about, listed_in=listed_in)
        write_image(path, volume, self._grid)
        return volume, self._grid


class FitTensorOutputs(TraitedSpec):
    fa_file = output_file("Fractional anisotropy.")
    md_file = output_file("Mean diffusivity, in mm²/s.")
    ad_file = output_file("Axial diffusivity, in mm²/s.")
    rd_file = output_file("Radial diffusivity, in mm²/s.")
    maps = output_files("Those four.")
    peaks_file = output_file("The main direction, as x, y and z of the world; for Track.")
    color_fa_file = output_file("FA times the size of each part of that direction.")
    tensor_file = output_file("Dxx, Dxy, Dyy, Dxz, Dyz and Dzz, along the world's axes.")
    png_file = output_file("The colour FA, on slices.")


class FitTensor(ModelStep):
    """Fit a diffusion tensor to each voxel."""

    input_spec = ModelInputs
    output_spec = FitTensorOutputs
    revision = 1

    def compute(self) -> None:
        from brant_nipype.plotting.color_fa import draw_color_fa
        from brant_nipype.plotting.figure_layout import new_layout

        image, scheme = self.open()
        if len(volumes := scheme.for_tensor()) < image.n_frames:
            self.note(
                f"The tensor is fitted to b ≤ {scheme.values[volumes].max():g} alone.",
                Code.SHELLS_UNUSED,
            )
        maps = fit_tensors(self.read_signal(image, scheme), scheme)
        for name in (*_SCALARS, "tensor"):
            self.save(name, maps[name])
        self.save("peaks", maps["v1"], "v1")
        colors = self.save("color_fa", np.abs(maps["v1"]) * maps["fa"][:, None], "colorfa")
        with new_layout(FigureSettings(background="black", dpi=200)) as layout:
            draw_color_fa(layout, *colors)
            layout.save({"png": self.output("png_file", "colorfa.png")})


@with_parameters(FitODFSettings)
class FitODFInputs(ModelInputs):
    pass


class FitODFOutputs(TraitedSpec):
    harmonics_file = output_file("The distribution, as spherical harmonics in MRtrix's basis.")
    peaks_file = output_file("Up to three directions in the world, by their share of the largest.")


class FitODF(ModelStep):
    """Fit a distribution of directions to each voxel, so that crossing fibres can be followed."""

    input_spec = FitODFInputs
    output_spec = FitODFOutputs
    revision = 1

    def compute(self) -> None:
        options, (image, scheme) = self.options(FitODFSettings), self.open()
        volumes, _ = scheme.for_odf(options.order)
        harmonics, peaks, facts = fit_odfs(
            self.read_signal(image, scheme), scheme, options.model, options.order
        )
        self.findings |= facts
        if len(volumes) < image.n_frames:
            self.note(f"Only the shell of b = {facts['Shell']:g} is fitted.", Code.SHELLS_UNUSED)
        self.save("harmonics", harmonics, options.model)
        self.save("peaks", peaks, f"{options.model}peaks")

"""Smoothing and reslicing."""

from collections.abc import Iterator

import numpy as np
from nipype.interfaces.base import TraitedSpec

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.maps import smooth
from brant_nipype.core.resampling import SPLINE_ORDERS, respaced, sample_within
from brant_nipype.errors import InputError, SettingError
from brant_nipype.interfaces.base.series import SeriesStep, assumed_keys, with_assumed
from brant_nipype.interfaces.base.specs import (
    InputFile,
    MeshInputs,
    StepInputs,
    input_files,
    output_file,
    output_files,
    with_parameters,
)
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.acquisition import AXIS_KEYS, find_tr
from brant_nipype.io.entities import number_label
from brant_nipype.io.image_writer import image_name, kind_of_image, write_frames
from brant_nipype.io.images import Image, open_image, read_mask
from brant_nipype.io.medial_wall import question_medial_wall
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.settings.measures import SmoothSettings
from brant_nipype.settings.preprocessing import ResliceSettings


@with_parameters(SmoothSettings)
class SmoothInputs(MeshInputs):
    in_files = input_files("Maps or series.")
    mask_file = InputFile("Values outside it count as 0, and stay 0.")


class SmoothOutputs(TraitedSpec):
    out_files = output_files("The smoothed images.")


class Smooth(Step):
    """Smooth with a Gaussian kernel: SPM's in a volume, and a geodesic one on a surface.

    As in BRANT, a volume's values shrink near the mask's edge. A surface's do not.
    """

    input_spec = SmoothInputs
    output_spec = SmoothOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        images = [open_image(path) for path in self.inputs.in_files]
        self.require_distinct_names()
        for image in images:
            self._smooth(image, self.options(SmoothSettings).fwhm)

    def _smooth(self, image: Image, fwhm: float) -> None:
        grid, label = self.geometry(image), number_label(fwhm)
        mask = read_mask(self.inputs.mask_file, grid) if self.given("mask_file") else None
        if mask is None and isinstance(grid, Grayordinates):
            question_medial_wall(grid, np.isfinite(next(image.frames(0, 1))))
        metadata = read_sidecar(image.path)
        metadata |= {
            "SmoothingFWHM": fwhm,
            "Entities": metadata.get("Entities", {}) | {"fwhm": label},
        }
        metadata.pop("Smoothness", None)  # Of a statistic's noise, which is now smoother.
        if is_series := image.n_frames > 1:
            metadata = with_assumed(metadata, assumed_keys(str(image.path)))
        ending = image_name(f"fwhm-{label}", grid, kind_of_image(image))
        write_frames(
            self.output("out_files", ending, metadata, str(image.path)),
            (smooth(volume, grid, fwhm, mask) for volume in image.volumes()),
            image.n_frames if is_series else None,
            grid,
            tr=find_tr(image, metadata) if is_series else None,
            **image.marks,
        )


@with_parameters(ResliceSettings)
class ResliceInputs(StepInputs):
    in_file = InputFile("A 3D or 4D image.", mandatory=True)
    reference_file = InputFile("An image in the same space, whose grid to take. Unset: its own.")


class ResliceOutputs(TraitedSpec):
    out_file = output_file("The image on the new grid; 0 where it did not reach.")


class Reslice(SeriesStep):
    """Put an image on another's grid, or give it another voxel size, without moving it."""

    input_spec = ResliceInputs
    output_spec = ResliceOutputs
    revision = 1

    def compute(self) -> None:
        options, image = self.options(ResliceSettings), open_image(self.inputs.in_file)
        if not (self.given("reference_file") or options.voxel_size):
            raise SettingError("Reslice needs reference_file, voxel_size or both. Set one.")
        target = open_image(self.given("reference_file") or image.path).grid
        target = respaced(target, options.voxel_size) if options.voxel_size else target
        points = target.to_world(np.moveaxis(np.indices(target.shape), 0, -1))
        if not sample_within(np.ones(image.grid.shape, np.uint8), image.grid, points, 0).any():
            raise InputError(f"it does not overlap {self.inputs.reference_file}. Check its space.")
        is_series = image.n_frames > 1
        carried = self.series_metadata() if is_series else self.carried_metadata()
        metadata = {key: value for key, value in carried.items() if key not in AXIS_KEYS}
        write_frames(
            self.output("out_file", "resliced.nii.gz", metadata),
            _resliced(image, points, SPLINE_ORDERS[options.interpolation]),
            image.n_frames if is_series else None,
            target,
            tr=find_tr(image, metadata) if is_series else None,
            **image.marks,
        )


def _resliced(image: Image, points: np.ndarray, order: int) -> Iterator[np.ndarray]:
    """NaN counts as 0 for its neighbours, and stays NaN."""
    for volume in image.volumes():
        volume = volume.astype(np.float32, copy=False)
        missing = ~np.isfinite(volume)
        values = sample_within(np.where(missing, 0, volume), image.grid, points, order)
        if missing.any():
            values[sample_within(missing, image.grid, points, 0)] = np.nan
        yield values

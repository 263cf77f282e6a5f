"""Quality control of one run: head motion, temporal SNR and coverage."""

from collections.abc import Iterator

import numpy as np
from nipype.interfaces.base import TraitedSpec, traits

from brant_nipype.core import displacement, quality, timing
from brant_nipype.core.grid import to_volume, voxel_indices
from brant_nipype.errors import InputError, SettingError
from brant_nipype.interfaces.base.series import question_center, without_respiration
from brant_nipype.interfaces.base.specs import (
    InputFile,
    SeriesInputs,
    StepInputs,
    head_radius_input,
    output_file,
    tr_input,
    with_parameters,
)
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.acquisition import require_tr, table_tr
from brant_nipype.io.image_writer import image_name, write_frames, write_image
from brant_nipype.io.images import Image, SurfaceImage, open_image, open_series, read_mask
from brant_nipype.io.motion_files import read_any_motion, read_center
from brant_nipype.io.tables import write_table
from brant_nipype.notes import Code
from brant_nipype.settings.denoising import MotionFilter
from brant_nipype.settings.quality import TSNRSettings

# Power's FD of a human head, in mm: its mean over a run, and that of any one frame.
_HIGH_MEAN_FD, _HIGH_FD = 0.5, 5.0


@with_parameters(MotionFilter)
class HeadMotionInputs(StepInputs):
    motion_file = InputFile("Ours, SPM's, FSL's `.par`, AFNI's `.1D`, or fMRIPrep's confounds.")
    convention = traits.Enum(
        "spm", "fsl", "afni", desc="Whose order and units a file without a header has."
    )
    reference_file = InputFile(
        "An image in the world where the motion was measured. It gives the centre for "
        "Jenkinson's measure, and the grid of the voxel maps."
    )
    in_file = InputFile("The realigned series, for DVARS.")
    mask_file = InputFile("Where to take DVARS. Unset: where the series is bright.")
    head_radius = head_radius_input()
    tr = tr_input()
    voxelwise = traits.Bool(False, usedefault=True, desc="Also map each voxel's displacement.")


class HeadMotionOutputs(TraitedSpec):
    out_file = output_file("Each frame's displacements in mm, and DVARS; 0 for the first frame.")
    summary = traits.Dict(desc="The run's row of MotionSummary's table.")
    fd_series_file = output_file("Each voxel's displacement from the frame before, in mm.")
    fd_map_file = output_file("Its mean over all frames.")
    td_map_file = output_file("Each voxel's mean displacement from the reference frame, in mm.")


class HeadMotion(Step):
    """Measure framewise displacement after Power, Jenkinson and Van Dijk, and DVARS."""

    input_spec = HeadMotionInputs
    output_spec = HeadMotionOutputs
    revision = 2
    takes_surfaces = True

    def compute(self) -> None:
        path, reference = self.given("motion_file"), self.given("reference_file")
        if not (path or self.given("in_file")):
            raise SettingError("HeadMotion needs motion_file, in_file or both. Give one.")
        if self.inputs.voxelwise and not (path and reference):
            raise SettingError("voxelwise needs motion_file and reference_file. Give both.")
        image = open_series(self.inputs.in_file) if self.given("in_file") else None
        n_frames, columns = image.n_frames if image else None, dict[str, np.ndarray]()
        if path:
            motion, source = read_any_motion(path, n_frames, self.given("convention"))
            # FSL and AFNI turn about the middle of the head, wherever the world's origin is.
            center = read_center(path, reference) if source == "spm" else np.zeros(3)
            if source == "spm":
                question_center(self, path, reference)
            radius, filtered = self.inputs.head_radius, None
            if self.options(MotionFilter).filters_motion:
                metadata = self.metadata()
                tr = require_tr(image, metadata) if image else table_tr(path, metadata)
                filtered = without_respiration(self, motion, tr)
            used = motion if filtered is None else filtered
            columns = displacement.displacements(used, center, radius)
            self._results["summary"] = self.findings["Summary"] = displacement.summarize_motion(
                motion, center, radius, filtered
            )
            self._note_high_motion(columns["fd_power"][1:])
            if self.inputs.voxelwise:
                self._map(used, open_image(reference), source == "spm")
        if image:
            columns |= self._dvars(image)
        out_file = self.output("out_file", "quality.tsv")
        write_table(out_file, list(columns), zip(*columns.values(), strict=True))

    def _note_high_motion(self, fd: np.ndarray) -> None:
        size = self.inputs.head_radius / displacement.HEAD_RADIUS_MM
        if fd.mean() > _HIGH_MEAN_FD * size or fd.max() > _HIGH_FD * size:
            self.note(
                f"HIGH MOTION: the mean framewise displacement is {fd.mean():.2f} mm, and the "
                f"largest is {fd.max():.2f} mm. Censor frames under [denoise], or leave such runs "
                "out with max_mean_fd under [exclude].",
                Code.HIGH_MOTION,
            )

    def _dvars(self, image: Image) -> dict[str, np.ndarray]:
        if self.given("mask_file"):
            mask = read_mask(self.inputs.mask_file, image.grid)
        elif isinstance(image, SurfaceImage):
            mask = _mean(image) != 0
        else:
            mask = quality.automask(_mean(image))
        if not mask.any():
            raise InputError("it is blank. Check the image.")
        changes, level = quality.dvars(image.frames(voxels=np.flatnonzero(mask.T)))
        has_level = level > changes.mean()  # Not so once the mean has been regressed out.
        return {"dvars": changes, "dvars_percent": changes * (100 / level if has_level else np.nan)}

    def _map(self, motion: np.ndarray, reference: Image, about_origin: bool) -> None:
        grid = reference.grid
        points = grid.to_world(voxel_indices(np.ones(grid.shape, dtype=bool)))
        points -= 0 if about_origin else points.mean(axis=0)
        totals = np.zeros((2, grid.size))

        def steps() -> Iterator[np.ndarray]:
            for distances in displacement.voxel_displacements(motion, points):
                totals[:] += distances
                yield distances[1]

        write_frames(self.output("fd_series_file", "fdvox.nii.gz"), steps(), len(motion), grid)
        for name, total in zip(("td", "fd"), totals, strict=True):
            mean = (total / len(motion)).reshape(grid.shape, order="F")
            write_image(self.output(f"{name}_map_file", f"{name}voxmean.nii.gz"), mean, grid)


def _mean(image: Image) -> np.ndarray:
    frames = (volume.ravel("F") for volume in image.finite_volumes())
    return timing.mean_and_minimum(frames, image.grid.shape)[0]


@with_parameters(TSNRSettings)
class TSNRInputs(SeriesInputs):
    mask_file = InputFile("The brain mask. Unset: the whole image.")


class TSNROutputs(TraitedSpec):
    tsnr_file = output_file("Each voxel's mean over its standard deviation.")
    mask_file = output_file("The voxels whose tSNR is above the threshold.")
    mean_tsnr = traits.Float(desc="The mean over the mask's voxels that vary.")


class TSNR(Step):
    """Map the temporal signal-to-noise ratio, without detrending, as BRANT does."""

    input_spec = TSNRInputs
    output_spec = TSNROutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        image = open_series(self.inputs.in_file)
        mask = np.ones(image.grid.shape, dtype=bool)
        if self.given("mask_file"):
            mask = read_mask(self.inputs.mask_file, image.grid)
        values = quality.temporal_snr(image.frames(voxels=np.flatnonzero(mask.T)))
        if not values.any():
            raise InputError("every voxel is constant or NaN. Check the image, and the mask.")
        self._results["mean_tsnr"] = float(values[values != 0].mean())
        self.findings["MeanTSNR"] = round(self._results["mean_tsnr"], 3)
        tsnr = to_volume(values, mask)
        write_image(self.output("tsnr_file", image_name("tsnr", image.grid)), tsnr, image.grid)
        high = tsnr > self.options(TSNRSettings).threshold
        write_image(
            self.output("mask_file", image_name("tsnrmask", image.grid)), high & mask, image.grid
        )


class CoverageMaskInputs(StepInputs):
    in_file = InputFile("A series, or its mean.", mandatory=True)


class CoverageMaskOutputs(TraitedSpec):
    mask_file = output_file("Where the run has signal.")


class CoverageMask(Step):
    """Mask a run by its own brightness, so that signal loss and missing slices show."""

    input_spec = CoverageMaskInputs
    output_spec = CoverageMaskOutputs
    revision = 1

    def compute(self) -> None:
        image = open_image(self.inputs.in_file)
        mask = quality.automask(_mean(image))
        if not mask.any():
            raise InputError("it is blank. Check the image.")
        self.findings["VoxelCount"] = int(mask.sum())
        write_image(self.output("mask_file", "coverage.nii.gz"), mask, image.grid)

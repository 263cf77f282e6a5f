"""Slice timing correction and realignment of a BOLD run."""

from dataclasses import replace
from types import ModuleType

import numpy as np
from nipype.interfaces.base import TraitedSpec

from brant_nipype.core import motion, timing
from brant_nipype.core.grid import scaled_matrix
from brant_nipype.external import realignment
from brant_nipype.external.backends import suite_for
from brant_nipype.interfaces.base.series import SeriesStep
from brant_nipype.interfaces.base.specs import (
    ScaleInputs,
    SeriesInputs,
    output_file,
    tr_input,
    with_parameters,
)
from brant_nipype.io.acquisition import (
    SliceTimes,
    choose_slice_times,
    distortion_metadata,
    find_tr,
    require_tr,
)
from brant_nipype.io.image_writer import write_frames, write_image
from brant_nipype.io.images import note_before_registering, open_series
from brant_nipype.io.motion_files import center_metadata
from brant_nipype.io.tables import write_table
from brant_nipype.io.timeline import kept_marks, require_even_sampling
from brant_nipype.notes import Code
from brant_nipype.settings.preprocessing import RealignSettings, SliceTimingSettings


@with_parameters(SliceTimingSettings)
class SliceTimingInputs(SeriesInputs):
    tr = tr_input()


class SliceTimingOutputs(TraitedSpec):
    out_file = output_file("The series with every slice at the same time, if slice times exist.")


class SliceTiming(SeriesStep):
    """Shift each slice to one moment, as SPM12 does, by `slice_order` or the sidecar's times.

    A run without slice times is passed on unchanged, with a note.
    """

    input_spec = SliceTimingInputs
    output_spec = SliceTimingOutputs
    revision = 1

    def compute(self) -> None:
        options = self.options(SliceTimingSettings)
        suite = suite_for("slice_timing", options.backend)
        image, metadata = open_series(self.inputs.in_file), self.series_metadata()
        # A slice order gives fractions of the TR, so its length changes nothing.
        tr = require_tr(image, self.metadata(), trust_header="SliceTiming" not in metadata)
        metadata["RepetitionTime"] = tr
        times = choose_slice_times(image, metadata, tr, options)
        data = image.read()
        if metadata.get("SliceTimingCorrected"):
            self.note(
                "Slice timing was skipped: the sidecar says that it is already corrected.",
                Code.SLICE_TIMING_SKIPPED,
            )
        elif times is None:
            self.note(
                "Slice timing was skipped: there is no SliceTiming or slice_order.",
                Code.SLICE_TIMING_SKIPPED,
            )
            metadata["SliceTimingCorrected"] = False
        else:
            require_even_sampling(image)
            if times.overrules_sidecar:
                self.note(
                    "slice_order is used, though the sidecar's SliceTiming has another.",
                    Code.SLICE_ORDER_CONFLICT,
                )
            start = timing.reference_time(times.seconds, options)
            self._shift(data, times, (times.seconds - start) / tr, tr, suite)
            metadata.pop("SliceTiming", None)
            metadata |= {"SliceTimingCorrected": True, "StartTime": start}
        path, frames = self.output("out_file", "timed.nii.gz", metadata), np.moveaxis(data, 3, 0)
        write_frames(path, frames, image.n_frames, image.grid, tr=tr, **kept_marks(image))

    def _shift(
        self,
        data: np.ndarray,
        times: SliceTimes,
        delays: np.ndarray,
        tr: float,
        suite: ModuleType | None,
    ) -> None:
        if suite:
            slices_third = np.moveaxis(data, times.axis, 2)
            slices_third[...] = suite.shift_slices(slices_third, delays, tr, self.n_threads)
        else:
            timing.shift_slices(data, delays, times.axis)


@with_parameters(RealignSettings)
class RealignInputs(SeriesInputs, ScaleInputs):
    pass


class RealignOutputs(TraitedSpec):
    out_file = output_file("The series with every volume aligned to the first.")
    mean_file = output_file("The mean of the realigned volumes.")
    motion_file = output_file("Motion as SPM gives it: x, y, z in mm; pitch, roll, yaw in radians.")


class Realign(SeriesStep):
    """Estimate and correct rigid head motion, relative to the first volume."""

    input_spec = RealignInputs
    output_spec = RealignOutputs
    revision = 1

    def compute(self) -> None:
        options = self.options(RealignSettings)
        suite = suite_for("realign", options.backend)
        image, metadata = open_series(self.inputs.in_file), self.series_metadata()
        note_before_registering(image)
        tr, grid = find_tr(image, metadata), image.grid
        large = replace(image, grid=grid.scaled(self.inputs.scale))
        with realignment.realign(large, options, suite, self.n_threads) as (matrices, frames):
            path = self.output("out_file", "realigned.nii.gz", metadata)
            write_frames(path, frames, image.n_frames, grid, tr=tr, **kept_marks(image))
        mean, _ = timing.mean_and_minimum(open_series(path).frames(), grid.shape)
        path = self.output("mean_file", "mean.nii.gz", distortion_metadata(metadata))
        write_image(path, mean, grid)
        write_table(
            self.output("motion_file", "motion.tsv", center_metadata(grid)),
            motion.MOTION_COLUMNS,
            np.round(motion.from_matrices(scaled_matrix(matrices, 1 / self.inputs.scale)), 9),
        )

"""Steps on a run in its own space."""

from itertools import islice

import numpy as np
from nipype.interfaces.base import TraitedSpec, traits

from brant_nipype.core import motion, timing
from brant_nipype.errors import InputError
from brant_nipype.external import niimath
from brant_nipype.interfaces.base.specs import SeriesInputs, output_file, tr_input, with_parameters
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.acquisition import find_slice_times, find_tr, require_tr, slice_direction
from brant_nipype.io.image_writer import write_frames, write_image
from brant_nipype.io.images import open_series
from brant_nipype.io.tables import write_table
from brant_nipype.settings.steps import DropVolumesSettings, SliceTimingSettings


@with_parameters(DropVolumesSettings)
class DropVolumesInputs(SeriesInputs):
    metadata = traits.Dict(hash_files=False, desc="BIDS metadata, if not all in the sidecar.")


class DropVolumesOutputs(TraitedSpec):
    out_file = output_file("The series from its first steady-state volume on.")
    n_dropped = traits.Int(desc="How many volumes were dropped.")


class DropVolumes(Step):
    """Drop the volumes that were acquired before the signal reached its steady state."""

    input_spec = DropVolumesInputs
    output_spec = DropVolumesOutputs

    def compute(self) -> None:
        image, metadata = open_series(self.inputs.in_file), self.carried_metadata()
        n_dropped = self.options(DropVolumesSettings).n_volumes
        if n_dropped is None:
            frames = islice(image.frames(), timing.STEADY_STATE_FRAMES)
            n_dropped = timing.count_non_steady(frames)
            if n_dropped:
                self.note(f"Dropped {n_dropped} non-steady-state volumes.")
        if image.n_frames - n_dropped < 3:
            raise InputError(
                f"it has {image.n_frames} volumes, too few to drop {n_dropped}. Lower n_volumes."
            )
        # The new header is written from scratch, so what the old one said goes in the sidecar.
        if tr := find_tr(image, metadata):
            metadata["RepetitionTime"] = tr
        if metadata.get("SliceTiming"):
            metadata["SliceEncodingDirection"] = slice_direction(image, metadata)
        path = self.output("out_file", "steady.nii.gz", metadata | {"DroppedVolumes": n_dropped})
        write_frames(path, image.frames(n_dropped), image.n_frames - n_dropped, image.grid, tr=tr)
        self._results["n_dropped"] = n_dropped


@with_parameters(SliceTimingSettings)
class SliceTimingInputs(SeriesInputs):
    tr = tr_input()


class SliceTimingOutputs(TraitedSpec):
    out_file = output_file("The series with every slice at the same time, if slice times exist.")


class SliceTiming(Step):
    """Shift each slice to one moment, as SPM12 does, using the sidecar's `SliceTiming`.

    A run without slice times is passed on unchanged, with a note.
    """

    input_spec = SliceTimingInputs
    output_spec = SliceTimingOutputs

    def compute(self) -> None:
        reference = self.options(SliceTimingSettings).reference
        image, metadata = open_series(self.inputs.in_file), self.carried_metadata()
        metadata["RepetitionTime"] = tr = require_tr(image, metadata)
        times = find_slice_times(image, metadata, tr)
        data = image.read()
        if metadata.get("SliceTimingCorrected"):
            self.note("Slice timing was skipped: the sidecar says that it is already corrected.")
        elif times is None:
            self.note("Slice timing was skipped: the sidecar has no SliceTiming.")
            metadata["SliceTimingCorrected"] = False
        else:
            start = timing.correct_slice_times(data, times.seconds, times.axis, tr, reference)
            del metadata["SliceTiming"]
            metadata |= {"SliceTimingCorrected": True, "StartTime": start}
        write_image(self.output("out_file", "timed.nii.gz", metadata), data, image.grid, tr)


class RealignOutputs(TraitedSpec):
    out_file = output_file("The series with every volume aligned to the first.")
    mean_file = output_file("The mean of the realigned volumes.")
    motion_file = output_file("Motion as SPM gives it: x, y, z in mm; pitch, roll, yaw in radians.")


class Realign(Step):
    """Estimate and correct rigid head motion, relative to the first volume."""

    input_spec = SeriesInputs
    output_spec = RealignOutputs

    def compute(self) -> None:
        image, metadata = open_series(self.inputs.in_file), self.carried_metadata()
        tr = find_tr(image, metadata)
        with niimath.realign(image, self.n_threads) as (matrices, realigned):
            path = self.output("out_file", "realigned.nii.gz", metadata)
            write_frames(path, realigned.frames(), image.n_frames, image.grid, tr=tr)
            mean, _ = timing.mean_and_minimum(realigned.frames(), image.grid.shape)
        write_image(self.output("mean_file", "mean.nii.gz"), mean, image.grid)
        parameters = np.round(motion.from_matrices(matrices), 9)
        write_table(self.output("motion_file", "motion.tsv"), motion.MOTION_COLUMNS, parameters)

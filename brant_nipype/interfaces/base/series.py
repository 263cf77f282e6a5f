"""The base class of steps that rely on when a series' frames were acquired, or hand that on.

Another package's step keeps none of our sidecars, and may keep a header that is no longer true.
A record that does not fit its file is refused where it is needed. A missing one gets a note, which
says what is assumed and what to supply.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from brant_nipype.core.filtering import filter_motion, motion_stop_band
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.acquisition import is_json_number
from brant_nipype.io.events import acquired_frames
from brant_nipype.io.sidecars import existing_sidecars, read_sidecar
from brant_nipype.io.timeline import TRIMMED, Timeline
from brant_nipype.notes import Code
from brant_nipype.settings.denoising import MotionFilter

# Lists the keys that nothing recorded, because the first file of the chain had no sidecar.
ASSUMED = "AssumedKeys"
CENSORED, DROPPED = "CensoredFrames", "DroppedVolumes"
_SAMPLED_VOXELS = 500
_SLOW_MOTION_HZ = 0.1  # Below this lies most of the head's real motion.


def assumed_keys(path: str) -> list[str]:
    """List the facts of a series' timing that neither its sidecar nor an earlier one recorded."""
    if not existing_sidecars(path):
        return [CENSORED, DROPPED]
    listed = read_sidecar(path).get(ASSUMED)
    return [key for key in (CENSORED, DROPPED) if isinstance(listed, list) and key in listed]


def with_assumed(metadata: Mapping[str, Any], keys: list[str]) -> dict[str, Any]:
    """Return the metadata, with these keys and no others listed as assumed."""
    known = {key: value for key, value in metadata.items() if key != ASSUMED}
    return known | ({ASSUMED: keys} if keys else {})


class SeriesStep(Step):
    """A step whose main input may be a time series."""

    reads_study_input = False  # Then no earlier step can have lost the input's sidecar.

    def assumed(self) -> list[str]:
        """List what is not known of the main input's timing. `metadata` stands for a sidecar."""
        if self.reads_study_input or "metadata" in self.inputs.get_traitsfree():
            return []
        return assumed_keys(self.inputs.files()[0])

    def series_metadata(self, settles: str = "") -> dict[str, Any]:
        """Return the metadata to hand on with a series. `settles` is a key that this step sets."""
        return with_assumed(self.carried_metadata(), [k for k in self.assumed() if k != settles])

    def source_frames(self, n_frames: int) -> range:
        """Return the series' frames in the file that its events and confounds were written for."""
        metadata = self.metadata()
        frames = acquired_frames(metadata, n_frames)
        if DROPPED in self.assumed():
            self.note(
                "No sidecar says whether volumes were dropped, so the series is taken to start "
                "where its events and confounds do. Give DroppedVolumes in its JSON sidecar, "
                "with StartTime and SliceTimingCorrected if its slice timing was corrected.",
                Code.START_ASSUMED,
            )
        if not self.fits_source(n_frames):
            raise InputError(
                f"it has {n_frames} frames, but its sidecar says that {frames.start} of "
                f"{metadata['SourceVolumes']} were dropped, so its start is not known. Correct "
                "DroppedVolumes and SourceVolumes there, or trim the series with DropVolumes."
            )
        return frames

    def fits_source(self, n_frames: int) -> bool:
        """Return whether the series has every frame that its record of dropped volumes leaves."""
        metadata = self.metadata()
        n_source, n_dropped = metadata.get("SourceVolumes"), metadata.get(DROPPED, 0)
        if not (is_json_number(n_source) and is_json_number(n_dropped)) or "RunFrames" in metadata:
            return True
        if n_dropped + n_frames >= n_source:
            return True
        # With `keep_volumes`, DropVolumes also drops the end of the run.
        steps = self.history(self.inputs.files()[0])
        counts = [s["Parameters"]["keep_volumes"] for s in steps if _drops(s)]
        # Where the count is of a censored or twice-trimmed series, it cannot be compared.
        is_plain = len(counts) == 1 and TRIMMED not in metadata
        return counts[0] == n_frames if is_plain else any(counts)

    def question_censoring(self, timeline: Timeline, series: np.ndarray | None = None) -> None:
        """Note that no frame is taken as censored, if nothing says so.

        Given the frames × voxels `series`, it is noted only if that has been denoised.
        """
        if not timeline.keep.all() or timeline.is_trimmed:
            return
        is_unknown = CENSORED in self.assumed()
        if series is not None:  # Someone else's sidecar may give only the TR.
            is_silent = not self.metadata().keys() & {CENSORED, "Step"}
            is_unknown = (is_unknown or is_silent) and _lacks_mean(series)
        if is_unknown:
            self.note(
                "No sidecar says whether frames were censored, so all are taken as acquired and "
                "evenly spaced. Keep Denoise's sidecar beside the series, or give CensoredFrames "
                "and FrameCount in one.",
                Code.CENSORING_ASSUMED,
            )


def _drops(step: Mapping[str, Any]) -> bool:
    return "keep_volumes" in step.get("Parameters", {})


def _lacks_mean(series: np.ndarray) -> bool:
    sample = series[:, :: 1 + series.shape[1] // _SAMPLED_VOXELS]
    return bool(np.mean(np.abs(sample.mean(axis=0)) < sample.std(axis=0)) > 0.5)


def question_center(step: Step, motion_file: str, reference_file: str | None) -> None:
    """Note that a motion table like Realign's has lost the centre that Jenkinson's FD needs."""
    if motion_file.endswith(".tsv") and not (reference_file or existing_sidecars(motion_file)):
        step.note(
            "No sidecar of the motion table gives VolumeCenter, so Jenkinson's displacement is "
            "measured about the origin of the world. Keep Realign's sidecar beside the table.",
            Code.CENTER_ASSUMED,
        )


def without_respiration(step: Step, motion: np.ndarray, tr: float) -> np.ndarray:
    """Apply a step's motion filter to frames × 6 parameters, and note an alias that is slow."""
    options = step.options(MotionFilter)
    low, high = motion_stop_band(options, tr)
    if low < _SLOW_MOTION_HZ and (options.band_stop_max or 0) / 60 > 1 / (2 * tr):
        step.note(
            f"At TR {tr:g} s, respiration is aliased to {low:.3g}–{high:.3g} Hz, so the notch also "
            'removes real head motion. Consider motion_filter = "low_pass".',
            Code.RESPIRATION_ALIASED,
        )
    if not step.spans_subjects:
        step.findings["MotionStopBand"] = [round(low, 5), round(high, 5)]
    return filter_motion(motion, options, tr)

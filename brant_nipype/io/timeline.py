"""When a denoised series' frames were acquired, and which of them were censored.

That is kept in the sidecar and in a header extension, because other packages' steps lose the one
or the other. They also drop frames and change neither, so a record is checked against its file.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from brant_nipype.errors import InputError
from brant_nipype.io.acquisition import CENSORED_MARK
from brant_nipype.io.files import StrPath
from brant_nipype.io.images import COMMENT_START, Image
from brant_nipype.io.sidecars import read_sidecar

FEWEST_FRAMES = 3
TRIMMED = "TrimmedAfterCensoring"
# What a sidecar says of a series' time axis.
TIMING_KEYS = (
    *("RepetitionTime", "SliceTimingCorrected", "StartTime", "DroppedVolumes", "SourceVolumes"),
    *("FrameCount", "CensoredFrames", "KeptSeconds", "RunFrames", TRIMMED),
    *("PassBand", "DegreesOfFreedom", "DegreesOfFreedomInBand"),
)


@dataclass(frozen=True, eq=False)
class Timeline:
    """Which frames of a run were kept, and whether the others were cut from its file."""

    keep: np.ndarray  # For each frame of the run before censoring.
    is_cut: bool = False
    is_trimmed: bool = False  # Volumes were dropped after it was censored.
    is_joined: bool = False  # It is several runs, one after another.
    fault: str = ""  # Why the file's record cannot be used.

    def require_record(self) -> None:
        """Refuse to go on if the file's record of censored frames does not fit it."""
        if self.fault:
            raise InputError(self.fault)

    def require_times(self) -> None:
        """Refuse to go on unless the time of each frame is known."""
        self.require_record()
        if self.is_joined:
            raise InputError(
                "it is several runs joined, so its frames have no times. Give one run."
            )

    def trimmed(self, kept: range) -> tuple[int, "Timeline"]:
        """Return how many of the run's frames precede these of the file, and their timeline."""
        stored = self.stored
        start = int(stored[kept.start - 1]) + 1 if kept.start else 0
        stop = int(stored[kept.stop]) if kept.stop < len(stored) else len(self.keep)
        keep = self.keep[start:stop]
        is_trimmed = self.is_trimmed or (len(keep) < len(self.keep) and not self.keep.all())
        return start, Timeline(keep, self.is_cut and not keep.all(), is_trimmed)

    @property
    def stored(self) -> np.ndarray:
        """The run's frame that each of the file's is."""
        return np.flatnonzero(self.keep) if self.is_cut else np.arange(len(self.keep))

    def window(self, frames: tuple[int, int] | None) -> range:
        """The run's frames in a window that is counted from 1, inclusive."""
        if frames:
            self.require_record()
        first, last = frames or (1, len(self.keep))
        if last > len(self.keep):
            raise InputError(
                f"it has {len(self.keep)} frames, but `frames` ends at {last}. Shorten the window."
            )
        if self.keep[first - 1 : last].sum() < FEWEST_FRAMES:
            raise InputError(f"frames {first} to {last} are nearly all censored. Widen the window.")
        return range(first - 1, last)

    def rows(self, frames: tuple[int, int] | None, with_censored: bool = True) -> np.ndarray:
        """The file's frames in that window."""
        if not (with_censored or self.is_cut):
            self.require_record()
        window, stored = self.window(frames), self.stored
        inside = (stored >= window.start) & (stored < window.stop)
        return np.flatnonzero(inside & (with_censored | self.keep[stored]))

    def record(self) -> dict[str, Any]:
        censored = (np.flatnonzero(~self.keep) + 1).tolist()
        record = {"FrameCount": len(self.keep), "CensoredFrames": censored}
        return record | ({TRIMMED: True} if self.is_trimmed else {})

    def header_marks(self) -> dict[str, Any]:
        """For `write_frames`."""
        if self.keep.all() and not self.is_trimmed:
            return {}
        return {
            "description": CENSORED_MARK if self.is_cut else "",
            "comment": COMMENT_START + json.dumps(self.record()),
        }


def recorded_timeline(facts: Mapping[str, Any], n_stored: int, is_cut: bool) -> Timeline | None:
    """Return the timeline that metadata records; None without a record that fits the file."""
    with suppress(KeyError, IndexError, TypeError, ValueError):
        censored = np.array(facts["CensoredFrames"], dtype=int)
        n_frames = n_stored + len(censored) if is_cut else n_stored
        keep = np.ones(n_frames, dtype=bool)
        keep[censored - 1] = False
        if facts.get("FrameCount", len(keep)) == len(keep) and (censored > 0).all():
            return Timeline(keep, is_cut, bool(facts.get(TRIMMED)))
    return None


def read_timeline(image: Image) -> Timeline:
    """Read a series' timeline, from its header or else its sidecar.

    Without a record, its frames are taken as they stand. So they are if the record does not fit
    the file, but the timeline then has a `fault`, and refuses whatever depends on the record.
    """
    is_cut, in_header = CENSORED_MARK in image.description, _header_record(image)
    if timeline := recorded_timeline(in_header, image.n_frames, is_cut):
        return timeline
    facts = read_sidecar(image.path)
    as_stored = Timeline(np.ones(image.n_frames, dtype=bool), is_cut)
    if not (in_header or is_cut or facts.get("CensoredFrames")):
        return as_stored
    count = _frame_count(facts)
    if count or (is_cut and not in_header):
        # A header that was written anew no longer says that frames were cut, but their count does.
        is_cut = is_cut or (not in_header and count != image.n_frames)
        record = facts | ({"FrameCount": count} if count else {})
        if timeline := recorded_timeline(record, image.n_frames, is_cut):
            return replace(timeline, is_trimmed=timeline.is_trimmed or bool(in_header))
    if "RunFrames" in facts:
        return replace(as_stored, is_joined=True)
    count = in_header.get("FrameCount", count)
    return replace(as_stored, fault=_misfit(image.path, image.n_frames, count))


def checked_table_timeline(path: StrPath, timeline: Timeline) -> Timeline:
    """Return a table's timeline, with a `fault` if its sidecar describes other rows."""
    count = read_sidecar(path).get("FrameCount", len(timeline.keep))
    if count == len(timeline.keep):
        return timeline
    return replace(timeline, fault=_misfit(path, len(timeline.stored), count))


def require_even_sampling(image: Image) -> None:
    """Refuse a series from which censored frames were cut, or whose record does not fit it."""
    timeline = read_timeline(image)
    if timeline.is_cut:
        raise InputError(
            f"{image.path}: censored frames were cut from this series, so it has no spectrum. "
            "Give Denoise's unfiltered_file, which keeps the timing."
        )
    timeline.require_record()


def kept_marks(image: Image) -> dict[str, Any]:
    """Return the header's record of censoring, for a step that keeps each frame in its place."""
    return image.marks if image.comment or CENSORED_MARK in image.description else {}


def _header_record(image: Image) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(record := json.loads(image.comment.removeprefix(COMMENT_START)), dict):
            return record
    return {}


def _frame_count(facts: Mapping[str, Any]) -> int | None:
    """Return the frames of a run before censoring, as its sidecar states or implies them."""
    with suppress(KeyError, TypeError, ValueError, ArithmeticError):
        if "FrameCount" in facts:
            return int(facts["FrameCount"])
        return round(facts["KeptSeconds"] / facts["RepetitionTime"]) + len(facts["CensoredFrames"])
    return None


def _misfit(path: StrPath, n_stored: int, n_recorded: Any) -> str:
    cause = (
        f"its record of censored frames is for a run of {n_recorded}, and does not fit the "
        f"{n_stored} frames that it has"
        if n_recorded
        else "frames were censored, and nothing says which of how many"
    )
    return (
        f"{path}: {cause}. Give the series as it was written, with its sidecar, and choose a part "
        "with `frames`; or give the true CensoredFrames and FrameCount in its JSON sidecar."
    )

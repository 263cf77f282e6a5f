"""When a denoised series' frames were acquired, and which of them were censored.

That is kept in a header extension, because Nipype deletes sidecars from the folders of nodes that
are not ours.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from brant_nipype.errors import InputError
from brant_nipype.io.acquisition import CENSORED_MARK
from brant_nipype.io.images import COMMENT_START, Image
from brant_nipype.io.sidecars import read_sidecar

FEWEST_FRAMES = 3


@dataclass(frozen=True, eq=False)
class Timeline:
    """Which frames of a run were kept, and whether the others were cut from its file."""

    keep: np.ndarray  # For each frame of the run before censoring.
    is_cut: bool = False

    @property
    def stored(self) -> np.ndarray:
        """The run's frame that each of the file's is."""
        return np.flatnonzero(self.keep) if self.is_cut else np.arange(len(self.keep))

    def window(self, frames: tuple[int, int] | None) -> range:
        """The run's frames in a window that is counted from 1, inclusive."""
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
        window, stored = self.window(frames), self.stored
        inside = (stored >= window.start) & (stored < window.stop)
        return np.flatnonzero(inside & (with_censored | self.keep[stored]))

    def record(self) -> dict[str, Any]:
        censored = (np.flatnonzero(~self.keep) + 1).tolist()
        return {"FrameCount": len(self.keep), "CensoredFrames": censored}

    def header_marks(self) -> dict[str, str]:
        """For `write_frames`."""
        if self.keep.all():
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
        if facts.get("FrameCount", len(keep)) == len(keep):
            return Timeline(keep, is_cut)
    return None


def read_timeline(image: Image, need_times: bool = False) -> Timeline:
    """Read a series' timeline. Without a record, its frames are taken as they stand."""
    is_cut = CENSORED_MARK in image.description
    facts = read_sidecar(image.path) if is_cut and not image.comment else {}
    with suppress(ValueError):
        facts = json.loads(image.comment.removeprefix(COMMENT_START))
    if timeline := recorded_timeline(facts, image.n_frames, is_cut):
        return timeline
    if is_cut and need_times:
        raise InputError(
            f"{image.path}: censored frames were cut from it, and nothing says which. "
            "Give Denoise's output as it was written, with its sidecar."
        )
    return Timeline(np.ones(image.n_frames, dtype=bool))

"""What is kept of a page, so that it is drawn once. None of this loads the drawing code."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from brant_nipype.io.records import digest

REVISION = 4  # Raise it when the same results would give other pages.
_STAMP = re.compile(rb'<meta name="brant-stamp" content="(\w*)">')


@dataclass(frozen=True)
class FrameStrip:
    """A run's frames as the cells of one image, row by row."""

    frames_file: str
    mask_file: str  # One cell, mostly clear.
    screenshot_file: str
    n_frames: int
    columns: int
    cell: tuple[int, int]  # Width and height.
    tiles: Sequence[tuple[str, tuple[str, str], int]]

    @property
    def files(self) -> tuple[str, ...]:
        return self.frames_file, self.mask_file, self.screenshot_file


@dataclass(frozen=True)
class RunOverview:
    name: str
    quality: dict[str, float]
    film: FrameStrip | None = None


@dataclass(frozen=True)
class Overview:
    """What the study's page needs to know of a subject."""

    stamp: str
    runs: Sequence[RunOverview]
    methods: Sequence[tuple[int, str]]
    faults: Sequence[str]  # What could not be drawn.
    warnings: Sequence[str]  # Those too.
    latest_launch: str  # That made any of its files.
    versions: Sequence[str] = ("0.1.0",)  # Of the releases that made them. Format 1 kept none.


def make_stamp(sources: Any) -> str:
    """Return a digest of all that a page shows, to tell when it has to be drawn again."""
    return digest([sources, REVISION])


def read_stamp(page: Path) -> str | None:
    """Read a page's stamp; None if there is no page of ours."""
    try:
        with page.open("rb") as file:
            found = _STAMP.search(file.read(300))
    except OSError:
        return None
    return found[1].decode() if found else None

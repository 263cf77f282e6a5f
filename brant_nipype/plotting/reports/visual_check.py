"""The page for stepping through runs and rating them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from brant_nipype.io.records import digest
from brant_nipype.plotting.reports.page import write_page
from brant_nipype.plotting.reports.pictures import data_uri, kind_of
from brant_nipype.plotting.reports.records import FrameStrip

# Above this, a page would be slow to open, and links to its pictures instead of holding them.
MOST_EMBEDDED_BYTES = 48 * 2**20


@dataclass(frozen=True)
class Checked:
    participant_id: str
    run: str
    film: FrameStrip
    notes: Sequence[str] = ()
    page: str = ""


def write_visual_check(path: Path, runs: Sequence[Checked], stamp: str = "") -> None:
    """The films' files are named from the page's folder."""
    sizes = ((path.parent / name).stat().st_size for run in runs for name in run.film.files)
    is_whole = sum(sizes) <= MOST_EMBEDDED_BYTES

    def source(name: str) -> str:
        return (
            data_uri((path.parent / name).read_bytes(), kind_of(name)) if is_whole else quote(name)
        )

    entries: list[dict[str, Any]] = [
        {
            "id": run.participant_id,
            "run": run.run,
            "notes": list(run.notes),
            "page": quote(run.page),
            "count": run.film.n_frames,
            "columns": run.film.columns,
            "cell": run.film.cell,
            "tiles": run.film.tiles,
            "frames": source(run.film.frames_file),
            "mask": source(run.film.mask_file),
        }
        for run in runs
    ]
    write_page(
        path,
        "visual_check.html",
        ["visual_check.js"],
        stamp,
        title="Visual check",
        entries=entries,
        gallery=[(run, source(run.film.screenshot_file)) for run in runs],
        is_whole=is_whole,
        has_index=any(run.page for run in runs),
        store=digest(str(path)),
    )

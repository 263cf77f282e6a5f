"""A BIDS events table."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from brant_nipype.errors import InputError, suggest
from brant_nipype.io.acquisition import is_json_number
from brant_nipype.io.entities import entity_labels
from brant_nipype.io.files import StrPath
from brant_nipype.io.table_reader.rows import read_rows
from brant_nipype.io.tables import MISSING
from brant_nipype.notes import Code, warn_once

_ONLY_TYPE = "task"


def acquired_frames(metadata: Mapping[str, Any], n_frames: int) -> range:
    """Return a series' frames in the file that its events and confounds were written for."""
    dropped = metadata.get("DroppedVolumes", 0)
    if not (is_json_number(dropped) and dropped >= 0):
        raise InputError(f"DroppedVolumes in its sidecar is {dropped!r}. Give a whole number.")
    return range(int(dropped), int(dropped) + n_frames)


def frame_offset(metadata: Mapping[str, Any], tr: float) -> float:
    """Return the time within its TR that a frame stands for, in seconds.

    That is `StartTime`, the time to which the slices were corrected. Uncorrected slices are taken
    at the middle of the TR, where they lie on average.
    """
    if not metadata.get("SliceTimingCorrected", "StartTime" in metadata):
        return tr / 2
    if not is_json_number(start := metadata.get("StartTime", 0)):
        raise InputError(f"StartTime in its sidecar is {start!r}. Give a number of seconds.")
    return float(start)


def read_events(path: StrPath, run_seconds: float) -> dict[str, np.ndarray]:
    """Read each trial type's rows of onset and duration, in seconds."""
    header, *rows = read_rows(path)
    header = [name.lower().replace(" ", "_") for name in header]
    for name in ("onset", "duration"):
        if name not in header:
            raise InputError(f"{path}: it has no column '{name}'. Give a BIDS events table.")
    events = defaultdict(list)
    for number, row in enumerate(rows, start=1):
        cells = {
            name: cell
            for name, cell in zip(header, row, strict=False)
            if cell.lower() not in (MISSING, "")
        }
        kind = cells.get("trial_type") if "trial_type" in header else _ONLY_TYPE
        try:
            onset, duration = (float(cells.get(name, 0)) for name in ("onset", "duration"))
        except ValueError:
            onset = duration = math.nan
        if not (math.isfinite(onset + duration) and duration >= 0) or len(row) > len(header):
            raise InputError(
                f"{path}: cannot read row {number}. Give its onset and duration in seconds, "
                "with a decimal point."
            )
        if kind and "onset" in cells:
            events[kind].append((onset, duration))
        elif kind:
            warn_once(f"{path}: row {number} has no onset, and is left out.", Code.EVENTS_IRREGULAR)
    if len({kind.lower().rstrip(".") for kind in events}) < len(events):
        warn_once(
            f"{path}: some trial types differ only in letter case or a full stop.",
            Code.EVENTS_IRREGULAR,
        )
    onsets = [onset for rows in events.values() for onset, _ in rows]
    if onsets and np.median(onsets) > 10 * run_seconds:
        raise InputError(
            f"{path}: its onsets lie far beyond the run's {run_seconds:g} s. Give them in seconds "
            "from the first volume."
        )
    return {kind: np.array(events[kind]) for kind in sorted(events)}


def label_conditions(
    events: Mapping[str, np.ndarray], wanted: str | Sequence[str], path: StrPath
) -> dict[str, str]:
    """Return the wanted trial types that the table has, by their labels in file names."""
    found = [kind for kind in events if wanted == "all" or kind in wanted]
    if not found:
        fix = suggest(wanted[0], events) if events else "Give this run's events."
        raise InputError(f"{path}: it has no event of the conditions. {fix}")
    return {label: kind for label, kind in entity_labels(events).items() if kind in found}

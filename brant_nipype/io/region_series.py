"""Reading ready-made region series: which axis is time, and which columns are regions."""

import re
from collections.abc import Collection
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np

from brant_nipype.core.regions.time_axis import find_counters, find_time_axis, is_counter
from brant_nipype.errors import InputError, format_list, prefix_errors
from brant_nipype.io.arrays import NumberTable, read_array, read_number_table
from brant_nipype.io.entities import inherited
from brant_nipype.io.files import StrPath
from brant_nipype.io.label_tables import loose_name, read_labels
from brant_nipype.io.region_names import counting_stem, name_columns
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.timeline import (
    FEWEST_FRAMES,
    Timeline,
    checked_table_timeline,
    recorded_timeline,
)
from brant_nipype.notes import Code, warn_once
from brant_nipype.settings.inputs import RegionsIn

# Names are compared without letter case or punctuation.
_FRAME = r"(t|tr|tp|time(point|stamp)?|frame|vol(ume)?|scan|sample|subbrick)s?"
_BOOKKEEPING = re.compile(
    rf"{_FRAME}(s|sec|seconds|ms|index|idx|id|no|num|number)?|sec(onds)?|onset|index|idx|row"
    r"|unnamed\d+|file(name)?|(sub|subj|subject|participant|ses|session|run)?(id)?|task|condition"
    r"|trialtype|total|sum|mean|average|group|site|censor(ed)?|outliers?|scrub(bed)?|tmask|fd"
    r"|framewisedisplacement|(std)?dvars|rmsd|globalsignal.*|(trans|rot)[xyz]((derivative|power)\d)*"
    r"|(motionoutlier|nonsteadystateoutlier|cosine|[atcw]compcor)\d+"
)
_TISSUES = ("csf", "whitematter", "csfwm")  # In some atlases these are regions.
_REGION_STEM = re.compile("roi|region|parcel|node|area|label|network|ic|comp(onent)?|mean")
_FEWEST_IN_A_RUN = 100  # So many columns could be frames, even if there are more rows.
_SETTING = 'Set regions_in to "columns" or "rows" to decide (in a study, under [input]).'


def _is_bookkeeping(name: str) -> bool:
    return bool(loose_name(name) and _BOOKKEEPING.fullmatch(loose_name(name)))


def _names_regions(names: list[str] | None) -> bool | None:
    """Return whether names along an axis are those of regions or of frames; None if unclear."""
    names = [name for name in names or () if not _is_bookkeeping(name)]
    if len(names) < 2:
        return None
    if (stem := counting_stem(names)) is None:
        return True if len(set(names)) > len(names) / 2 else None
    return False if re.fullmatch(_FRAME, stem) else True if _REGION_STEM.fullmatch(stem) else None


def _find_regions(table: NumberTable, n_labels: int) -> tuple[RegionsIn, str]:
    """Return where a table itself says that its regions are, and what says so."""
    across, down = _names_regions(table.header), _names_regions(table.row_names)
    by_names: RegionsIn = "auto"
    if across != down:
        by_names = "columns" if across or down is False else "rows"
    axis = find_time_axis(table.values)
    if axis is not None:
        by_values: RegionsIn = "rows" if axis else "columns"
        if by_names in ("auto", by_values):
            return by_values, "its autocorrelation"
        return "auto", "Its names and its autocorrelation disagree on"
    if by_names != "auto":
        return by_names, "its names"
    n_rows, n_columns = (int((~find_counters(v)).sum()) for v in (table.values.T, table.values))
    if n_labels and (n_rows == n_labels) != (n_columns == n_labels):
        return "rows" if n_rows == n_labels else "columns", "the number of labels"
    return ("columns", "its names") if across else ("auto", "")


def locate_regions(path: StrPath) -> tuple[RegionsIn, tuple[int, ...]]:
    """Return where a file itself says that its regions are, and its shape."""
    table = _read_table(path)
    return _find_regions(table, 0)[0], table.values.shape


def _read_table(path: StrPath) -> NumberTable:
    """Read the numbers. A first row of distinct whole numbers, above fractions, is a header."""
    table = read_number_table(path, is_text_column=_is_bookkeeping)
    first, rest = table.values[0], table.values[1:]
    if table.header or len(first) < 3 or len(rest) < FEWEST_FRAMES or not np.isfinite(first).all():
        return table
    is_whole = (first == first.round()).all() and first.min() >= 0
    if is_whole and len(set(first)) == len(first) and np.mean(rest == rest.round()) < 0.5:
        row_names = table.row_names and table.row_names[1:]
        return NumberTable([f"{number:.0f}" for number in first], rest, row_names, table.skipped)
    return table


def _has_regions_in_rows(table: NumberTable, n_labels: int) -> bool:
    """Decide from the table itself, and say so unless it plainly has a column for each region."""
    found, reason = _find_regions(table, n_labels)
    n_rows, n_columns = table.values.shape
    if found == "rows":
        warn_once(
            f"By {reason}, its {n_rows} rows are regions and its {n_columns} columns are "
            f"frames, so it is read that way. {_SETTING}",
            Code.REGIONS_IN_ROWS,
        )
    elif found == "auto" and (reason or n_columns >= min(n_rows, _FEWEST_IN_A_RUN)):
        warn_once(
            f"{reason or 'Nothing says'} which of its axes is time. It is read as "
            f"{n_rows} frames of {n_columns} regions, which is wrong if each row is a region. "
            f"{_SETTING}",
            Code.SERIES_AXES_UNCERTAIN,
        )
    return found == "rows"


def _transposed(table: NumberTable) -> NumberTable:
    """Swap the axes. A first column of rising whole numbers then heads the regions."""
    names, values = table.row_names, table.values.T
    if not names and (values[0] == values[0].round()).all():
        counts_up = np.array_equal(values[0] - values[0, 0], np.arange(values.shape[1]))
        if (counts_up and values[0, 0] in (0, 1)) or is_counter(values[0]):
            names, values = [f"{number:.0f}" for number in values[0]], values[1:]
    return NumberTable(names, values, None, table.skipped)


def _without_bookkeeping(table: NumberTable, labels: Collection[str]) -> NumberTable:
    """Leave out the columns of times, frame numbers, flags and confounds, and name them."""
    header, values = table.header, table.values
    zeros, ones = values == 0, values == 1
    is_flag = (zeros | ones | np.isnan(values)).all(axis=0) & zeros.any(axis=0) & ones.any(axis=0)
    is_other = find_counters(values) | (is_flag & (len(values) >= 10) & ~is_flag.all())
    if header:
        names = list(map(loose_name, header))
        is_other |= list(map(_is_bookkeeping, header))
        is_other |= np.isin(names, _TISSUES) & ("globalsignal" in names)
        is_other &= [name not in labels for name in header]
    shown = header or [f"number {place + 1}" for place in range(len(is_other))]
    if left_out := [*table.skipped, *compress(shown, is_other)]:
        warn_once(
            f"These hold times, counts or other facts about the frames, and are not "
            f"taken for regions: {format_list(name or 'the first' for name in left_out)}.",
            Code.COLUMNS_NOT_REGIONS,
        )
    return NumberTable(header and list(compress(header, ~is_other)), values[:, ~is_other])


def find_outliers(path: StrPath) -> Path | None:
    """Find XCP-D's table of high-motion frames, beside a run's region series."""
    path = Path(path)
    found = inherited(path.parent.glob("sub-*_outliers.tsv"), path)
    return found[-1] if found and path.name.endswith("_timeseries.tsv") else None


def _kept_frames(path: StrPath, outliers_file: StrPath, has_values: np.ndarray) -> np.ndarray:
    """Return which of a run's frames are kept. The series may have lost its outliers already."""
    flags = read_array(outliers_file)[1]
    if flags.shape[1] != 1 or not np.isin(flags, (0, 1)).all():
        raise InputError(f"{outliers_file}: give one column, with 1 for an outlier and else 0.")
    keep = flags[:, 0] == 0
    if len(has_values) == len(keep):
        return keep & has_values
    if len(has_values) != keep.sum():
        raise InputError(
            f"{outliers_file}: it has {len(keep)} frames and keeps {keep.sum()}, but {path} has "
            f"{len(has_values)}. Give this run's table."
        )
    keep[keep] = has_values
    return keep


def read_region_series(
    path: StrPath,
    labels_file: StrPath | None = None,
    regions_in: RegionsIn = "auto",
    outliers_file: StrPath | None = None,
) -> tuple[dict[int, str], np.ndarray, Timeline]:
    """Read the regions' names, their series as frames × regions, and the timeline.

    An empty frame is censored. A region that is flat or has gaps is NaN.
    """
    table, facts = _read_table(path), read_sidecar(path)
    labels = list(read_labels(labels_file).values()) if labels_file else []
    values = table.values
    if len(values) == values.shape[1] and np.allclose(values, values.T, equal_nan=True):
        raise InputError(f"{path}: this is a symmetric matrix. Give the regions' time series.")
    is_ours = "Step" in facts  # Then every column is a region.
    if regions_in == "auto" and not is_ours:
        regions_in = "rows" if _has_regions_in_rows(table, len(labels)) else "columns"
    table = _transposed(table) if regions_in == "rows" else table
    table = table if is_ours else _without_bookkeeping(table, set(labels))
    series = table.values
    keep = has_values = np.isfinite(series).any(axis=1)
    if outliers_file:
        keep = _kept_frames(path, outliers_file, has_values)
    elif beside := find_outliers(path):
        warn_once(
            f"Its high-motion frames are still used. Give {beside.name} as outliers_file.",
            Code.OUTLIERS_UNUSED,
        )
    series = series[keep if len(keep) == len(series) else has_values]
    if len(series) < FEWEST_FRAMES or series.shape[1] < 2:
        raise InputError(
            f"{path}: it has {len(series)} frames of {series.shape[1]} regions. Give a row for "
            "each frame, and a column for each region."
        )
    timeline = recorded_timeline(facts, len(series), True) if keep.all() else None
    with np.errstate(invalid="ignore"):
        series[:, ~(np.isfinite(series).all(axis=0) & (np.ptp(series, axis=0) > 0))] = np.nan
    if np.isnan(series).all():
        raise InputError(f"{path}: every region is flat or has missing values. Check the file.")
    names = name_columns(table.header, series.shape[1], path, labels_file)
    return names, series, timeline or Timeline(keep, is_cut=True)


def read_kept_series(path: StrPath) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Read one run's region names, its kept frames × regions, and which of its frames those are.

    Frames that were censored and then interpolated are not among them.
    """
    names, series, timeline = read_region_series(path, outliers_file=find_outliers(path))
    facts = read_sidecar(path)
    if facts.get("FrameCount") == len(series) == len(timeline.keep):
        timeline = recorded_timeline(facts, len(series), False) or timeline
    timeline = replace(timeline, is_joined="RunFrames" in facts)
    with prefix_errors(path):
        checked_table_timeline(path, timeline).require_times()
    return list(names.values()), series[timeline.keep[timeline.stored]], timeline.keep

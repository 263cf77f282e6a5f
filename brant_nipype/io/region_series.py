"""Ready-made region series."""

import numpy as np

from brant_nipype.errors import InputError
from brant_nipype.io.arrays import read_array
from brant_nipype.io.atlases import distinct_names, read_labels
from brant_nipype.io.files import StrPath
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.timeline import FEWEST_FRAMES, Timeline, recorded_timeline


def name_columns(
    header: list[str] | None, count: int, path: StrPath, labels_file: StrPath | None
) -> dict[int, str]:
    """Return distinct region names by number: the labels file's, the header's, or numbers."""
    numbers = list(range(1, count + 1))
    if header and all(map(str.isdecimal, header)) and int(header[0]) > 0:
        listed = list(map(int, header))
        numbers = listed if (np.diff(listed) > 0).all() else numbers
    if not labels_file:
        return distinct_names(dict(zip(numbers, header or map(str, numbers), strict=True)))
    labels = read_labels(labels_file)
    if len(labels) == count:
        return distinct_names(labels)
    if header == list(map(str, numbers)) and set(numbers) <= labels.keys():
        return distinct_names({number: labels[number] for number in numbers})
    raise InputError(
        f"{labels_file}: it names {len(labels)} regions, but {path} has {count} columns. "
        "Give a row for each."
    )


def read_region_series(
    path: StrPath, labels_file: StrPath | None = None
) -> tuple[dict[int, str], np.ndarray, Timeline]:
    """Read the regions' names, their series as frames × regions, and the timeline.

    An empty row is censored. A column that is flat or has gaps is NaN.
    """
    header, series = read_array(path)
    has_values = np.isfinite(series).any(axis=1)
    if has_values.sum() < FEWEST_FRAMES or series.shape[1] < 2:
        raise InputError(
            f"{path}: it has {has_values.sum()} rows and {series.shape[1]} columns. "
            "Give a row for each frame, and a column for each region."
        )
    if len(series) == series.shape[1] and np.allclose(series, series.T, equal_nan=True):
        raise InputError(f"{path}: this is a symmetric matrix. Give the regions' time series.")
    timeline = (
        recorded_timeline(read_sidecar(path), len(series), True) if has_values.all() else None
    )
    series = series[has_values]
    with np.errstate(invalid="ignore"):
        series[:, ~(np.isfinite(series).all(axis=0) & (np.ptp(series, axis=0) > 0))] = np.nan
    if np.isnan(series).all():
        raise InputError(f"{path}: every column is flat or has missing values. Check the file.")
    names = name_columns(header, series.shape[1], path, labels_file)
    return names, series, timeline or Timeline(has_values, is_cut=True)

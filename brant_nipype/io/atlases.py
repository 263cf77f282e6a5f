"""An atlas image with its table of names."""

from collections import Counter

import numpy as np

from brant_nipype.core.grid import Grid
from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath
from brant_nipype.io.images import read_on_grid, read_volume
from brant_nipype.io.tables import read_labels


def read_atlas(
    path: StrPath, labels_file: StrPath | None, grid: Grid
) -> tuple[np.ndarray, dict[int, str]]:
    """The atlas on `grid`, and a distinct name for each region, in ascending order of number."""
    # Regions are listed before resampling, which can lose a small one.
    values = np.unique(read_volume(path)[0])
    if np.abs(values - np.round(values)).max() > 0.01 or values[0] < -0.01 or values[-1] < 0.5:
        raise InputError(
            f"{path}: an atlas needs regions numbered 1, 2, ... on a background of 0. "
            "If it was resampled, use nearest-neighbour interpolation."
        )
    present = {round(float(value)) for value in values} - {0}
    names = read_labels(labels_file) if labels_file else {label: str(label) for label in present}
    if unnamed := sorted(present - names.keys()):
        raise InputError(
            f"{labels_file}: it has no row for region {unnamed[0]} of {path} "
            f"({len(unnamed)} are missing). Give a row for every region."
        )
    repeats = Counter(names.values())
    distinct = {
        n: name if repeats[name] == 1 else f"{name}_{n}" for n, name in sorted(names.items())
    }
    return np.round(read_on_grid(path, grid)).astype(np.int64), distinct

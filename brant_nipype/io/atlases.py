"""Reading and writing atlases: label images with their names, and tables of centres."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from brant_nipype import limits
from brant_nipype.core.grid import Grid, move_points, voxel_indices
from brant_nipype.core.regions.shapes import positions_in, sizes_and_centers
from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath
from brant_nipype.io.image_writer import write_image
from brant_nipype.io.images import Image, open_volume, put_on_grid
from brant_nipype.io.label_tables import name_values
from brant_nipype.io.table_reader.numbers import is_number
from brant_nipype.io.table_reader.rows import read_rows
from brant_nipype.io.tables import write_table
from brant_nipype.io.templates import read_coordinates
from brant_nipype.settings.regions import DrawROIsSettings

_LARGEST_NUMBER = 2**31 - 1


@dataclass(frozen=True, eq=False)
class AtlasImage:
    """An atlas on its own grid: a volume of region numbers, and their names."""

    image: Image
    labels: np.ndarray
    names: dict[int, str]  # Distinct, in ascending order of number.

    def on(self, grid: Grid) -> np.ndarray:
        return put_on_grid(self.labels, self.image, grid)

    def shares_within(self, grid: Grid) -> np.ndarray:
        """How much of each region lies inside a grid's field of view."""
        to_index = np.linalg.inv(grid.affine) @ self.image.grid.affine
        indices = voxel_indices(self.labels > 0)
        points = move_points(to_index, indices.astype(np.float32))
        inside = ((points > -0.501) & (points < np.subtract(grid.shape, 0.499))).all(axis=1)
        count = len(self.names)
        if inside.all():
            return np.ones(count)
        place = positions_in(self.labels[tuple(indices.T)], list(self.names))
        return np.bincount(place, inside, count) / np.maximum(np.bincount(place, None, count), 1)


def distinct_names(names: Mapping[int, str]) -> dict[int, str]:
    """Sort region names by number, and append the number to any name that is repeated."""
    repeats = Counter(names.values())
    return {n: name if repeats[name] == 1 else f"{name}_{n}" for n, name in sorted(names.items())}


def read_atlas(path: StrPath, labels_file: StrPath | None = None) -> AtlasImage:
    """Read and check an atlas on its own grid, since resampling can lose a small region."""
    image = open_volume(path)
    (stored,) = image.frames()
    filled = np.flatnonzero(stored != 0)
    values = np.nan_to_num(stored[filled])
    distinct = np.unique(values).astype(float)
    present = {round(value) for value in distinct.clip(-1, _LARGEST_NUMBER + 1)} - {0}
    is_whole = bool(present) and np.abs(distinct - distinct.round()).max() <= 0.01
    if not is_whole or min(present) < 0 or max(present) > _LARGEST_NUMBER:
        raise InputError(
            f"{path}: an atlas needs regions numbered 1, 2, ... on a background of 0. "
            "If it was resampled, use nearest-neighbour interpolation."
        )
    if len(present) > limits.NODES:
        raise InputError(
            f"{path}: it has {len(present):,} regions, and the limit is {limits.NODES:,}. "
            "Check that it is an atlas."
        )
    names = name_values(labels_file, present, path) if labels_file else {n: str(n) for n in present}
    labels = np.zeros(image.grid.size, dtype=np.int16 if max(present) < 2**15 else np.int32)
    labels[filled] = values.round()
    return AtlasImage(image, labels.reshape(image.grid.shape, order="F"), distinct_names(names))


def write_atlas(
    path: StrPath, table: StrPath, labels: np.ndarray, grid: Grid, names: Mapping[int, str]
) -> None:
    """Write an atlas image, and a table of each region's number, name, centre and size."""
    write_labels(path, labels, grid)
    sizes, centers = sizes_and_centers(labels, grid, list(names))
    rows = zip(names, names.values(), *centers.T, sizes, strict=True)
    write_table(table, ("index", "name", "x", "y", "z", "n_voxels"), rows)


def write_labels(path: StrPath, labels: np.ndarray, grid: Grid) -> None:
    """Write a volume of region numbers, as int16 if they fit and otherwise as int32."""
    write_image(path, labels.astype(np.int16 if labels.max() < 2**15 else np.int32), grid)


def _read_centers(path: StrPath) -> tuple[np.ndarray, list[str]]:
    """Points and their names, which may be empty. Without a header: x, y, z, then the name."""
    rows = read_rows(path)
    header = ["x", "y", "z", "label"]
    if set("xyz") <= {cell.lower() for cell in rows[0]}:
        header = [cell.lower() for cell in rows.pop(0)]
    elif len(rows[0]) > 3 and is_number(rows[0][3]):
        raise InputError(
            f"{path}: it has over three columns of numbers. Add a header with x, y, z."
        )
    if len(rows) > limits.NODES:
        raise InputError(f"{path}: it has over {limits.NODES:,} centres. Give fewer.")
    centers, names = [], []
    for row in rows or [[]]:
        cells = dict(zip(header, row, strict=False))
        try:
            centers.append([float(cells[axis]) for axis in "xyz"])
        except (KeyError, ValueError):
            centers.append([math.nan])
        if not np.isfinite(centers[-1]).all():
            raise InputError(
                f"{path}: cannot read the row '{' '.join(row)}'. Give x, y and z in millimetres."
            )
        names.append(cells.get("label") or cells.get("name") or "")
    return np.array(centers), names


@dataclass(frozen=True, eq=False)
class Centers:
    """The regions to draw: centres as regions × 3 in mm, radii, names and any networks."""

    set_name: str
    points: np.ndarray
    radii: np.ndarray
    names: dict[int, str]
    networks: Sequence[str]


def name_centers(options: DrawROIsSettings) -> Centers:
    """Load the centres that the options give, and number any that have no name."""
    stem, scales, given_names, networks = str(options.shape), np.ones(1), list[str](), list[str]()
    if options.coordinates_file:
        points, given_names = _read_centers(options.coordinates_file)
    elif isinstance(options.coordinates, tuple):
        points = np.array(options.coordinates)
    else:
        stem = options.coordinates
        points, scales, networks = read_coordinates(options.coordinates)
    given_names = given_names or [""] * len(points)
    names = {n: name or f"{stem}_{n:03}" for n, name in enumerate(given_names, 1)}
    radii = options.radius * scales * np.ones(len(points))
    return Centers(stem, points, radii, distinct_names(names), networks)

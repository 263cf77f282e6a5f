"""Reading and writing atlases: label images or maps with their names, and tables of centres."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from brant_nipype import limits
from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid, move_points, voxel_indices
from brant_nipype.core.regions.maps import as_rows, count_labels, each_map, map_cores, strongest_map
from brant_nipype.core.regions.shapes import centers_and_anchors, positions_in
from brant_nipype.core.regions.signals import members
from brant_nipype.core.resampling import resample
from brant_nipype.errors import InputError
from brant_nipype.io.cifti_writer import write_dense
from brant_nipype.io.files import StrPath
from brant_nipype.io.image_writer import write_image
from brant_nipype.io.images import Image, SurfaceImage, open_image, put_on_grid
from brant_nipype.io.label_tables import LabelTable, name_values, read_label_table
from brant_nipype.io.medial_wall import wall_labels
from brant_nipype.io.region_networks import RegionInfo, describe_regions, table_centers
from brant_nipype.io.table_reader.numbers import is_number
from brant_nipype.io.table_reader.rows import read_rows
from brant_nipype.io.tables import write_table
from brant_nipype.io.templates import read_coordinates
from brant_nipype.notes import Code, warn_once
from brant_nipype.settings.regions import DrawROIsSettings

_LARGEST_NUMBER = 2**31 - 1
_MOST_WEIGHTS = 2 * 10**8  # Of a probabilistic atlas. Each takes up to 24 bytes while it is read.
_SAME_CENTER_MM = 6
_NEAR_SURFACE_MM = 5


@dataclass(frozen=True, eq=False)
class AtlasImage:
    """An atlas on its own grid: a volume of region numbers, and their names.

    A probabilistic atlas also has its `maps`, and each voxel's label is the strongest of them.
    """

    image: Image
    labels: np.ndarray
    names: dict[int, str]  # Distinct, in ascending order of number.
    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)  # See `LabelTable`.
    maps: sparse.csr_array | None = None  # Regions × voxels, flat in file order.

    def with_meshes_of(self, grid: Grid) -> "AtlasImage":
        """Return a surface atlas on the data's meshes, if no template's meshes are at hand."""
        source = self.image.grid
        if not (isinstance(source, Grayordinates) and isinstance(grid, Grayordinates)):
            return self
        lacking = {(c.name, c.n_vertices) for c in source.cortices}
        lacking -= {(c.name, c.n_vertices) for c in grid.cortices}
        if source.is_in_mni or lacking:
            return self
        return replace(self, image=replace(self.image, grid=source.with_meshes(grid.find_meshes)))

    def describe(self, is_mni: bool) -> RegionInfo:
        """Return the regions' networks, hemispheres and centres, which no run's grid affects."""
        grid = self.image.grid
        if self.maps is None:
            return describe_labels(self.labels, grid, self.names, is_mni, self.columns)
        return _describe(map_cores(self.maps), grid, self.names, is_mni, self.columns)

    def maps_on(self, grid: Grid) -> sparse.csr_array:
        """Return the maps on another grid, by linear interpolation."""
        assert self.maps is not None
        source = self.image.grid
        if source.matches(grid):
            return self.maps
        return as_rows(resample(volume, source, grid).ravel("F") for volume in self.volumes())

    def volumes(self) -> Iterator[np.ndarray]:
        """Yield each map in 3D."""
        assert self.maps is not None
        for voxels, weights in each_map(self.maps):
            volume = np.zeros(self.image.grid.size, np.float32)
            volume[voxels] = weights
            yield volume.reshape(self.image.grid.shape, order="F")

    def only(self, numbers: Sequence[int]) -> "AtlasImage":
        """Return the atlas with some of its regions, given in ascending order."""
        rows = np.searchsorted(list(self.names), numbers)
        return AtlasImage(
            self.image,
            self.labels * np.isin(self.labels, numbers),
            {number: self.names[number] for number in numbers},
            {name: [cells[row] for row in rows] for name, cells in self.columns.items()},
            None if self.maps is None else self.maps[rows],
        )

    def on(self, grid: Grid) -> np.ndarray:
        return put_on_grid(self.labels, self.image, grid)

    def shares_within(self, grid: Grid) -> np.ndarray:
        """How much of each region lies inside a grid's field of view, or near its surface."""
        source, indices = self.image.grid, voxel_indices(self.labels > 0)
        if not isinstance(grid, Grayordinates):
            points = move_points(np.linalg.inv(grid.affine) @ source.affine, indices.astype("f4"))
            inside = ((points > -0.501) & (points < np.subtract(grid.shape, 0.499))).all(axis=1)
        elif isinstance(source, Grayordinates):
            inside = source.places_in(grid)[indices[:, 0]] >= 0
        else:
            tree, points = KDTree(grid.mni_positions()), source.to_world(indices)
            inside = np.isfinite(tree.query(points, distance_upper_bound=_NEAR_SURFACE_MM)[0])
        count = len(self.names)
        if inside.all():
            return np.ones(count)
        place = positions_in(self.labels[tuple(indices.T)], list(self.names))
        shares = np.bincount(place, inside, count) / np.maximum(np.bincount(place, None, count), 1)
        if isinstance(grid, Grayordinates) and not isinstance(source, Grayordinates):
            shares[shares < 0.5] = 0  # A few vertices of the cortex are not the cerebellum.
        return shares


def distinct_names(names: Mapping[int, str]) -> dict[int, str]:
    """Sort region names by number, and append the number to any name that is repeated."""
    repeats = Counter(names.values())
    return {n: name if repeats[name] == 1 else f"{name}_{n}" for n, name in sorted(names.items())}


def _describe(
    regions: Sequence[tuple[np.ndarray, np.ndarray]],
    grid: Grid,
    names: Mapping[int, str],
    is_mni: bool,
    columns: Mapping[str, Sequence[str]],
) -> RegionInfo:
    """Describe regions, each given by its voxels in file order and their weights."""
    centers, anchors = centers_and_anchors(regions, grid)
    # A sphere's voxels depend on the run's grid, and the centre that it was drawn at does not.
    listed = table_centers(columns, len(names))
    is_same = np.linalg.norm(listed - anchors, axis=1) < _SAME_CENTER_MM
    is_same |= np.isnan(centers[:, 0]) & is_same.any()
    centers[is_same] = anchors[is_same] = listed[is_same]
    return describe_regions(list(names.values()), centers, is_mni, columns, anchors)


def describe_labels(
    labels: np.ndarray,
    grid: Grid,
    names: Mapping[int, str],
    is_mni: bool,
    columns: Mapping[str, Sequence[str]] | None = None,
) -> RegionInfo:
    """Return the networks, hemispheres and centres of the regions of a volume of labels."""
    flat = labels.ravel("F")
    voxels = np.flatnonzero(flat != 0)
    regions = [(voxels[own], np.ones(len(own))) for own in members(flat[voxels], list(names))]
    return _describe(regions, grid, names, is_mni, columns or {})


def read_atlas(
    path: StrPath,
    labels_file: StrPath | None = None,
    volume: int | None = None,
    uses_maps: bool = False,
) -> AtlasImage:
    """Read and check an atlas on its own grid, since resampling can lose a small region.

    A 4D image is a probabilistic atlas, unless `volume`, counted from 1, picks one of its
    volumes of labels. A caller that can use the maps says so; any other gets a note.
    """
    image = open_image(path)
    tables = image.labels if isinstance(image, SurfaceImage) else ()
    if volume and volume > image.n_frames:
        raise InputError(f"{path}: it has no volume {volume}. Choose from 1 to {image.n_frames}.")
    if volume or image.n_frames == 1:
        (stored,) = image.frames((volume or 1) - 1, volume or 1)
        return _read_labels(image, stored, labels_file, tables[(volume or 1) - 1] if tables else {})
    if tables:
        raise InputError(
            f"{path}: it holds {image.n_frames} atlases. Choose one, counting from 1, with volume "
            "in the entry of atlases or in ExtractROIs."
        )
    atlas = _read_maps(image, labels_file)
    if not uses_maps:
        warn_once(
            f"{path}: its regions are maps, and here each voxel counts for its strongest map.",
            Code.ATLAS_MAPS_AS_LABELS,
        )
    return atlas


def _require_few(path: StrPath, count: int) -> None:
    if count > limits.NODES:
        raise InputError(
            f"{path}: it has {count:,} regions, and the limit is {limits.NODES:,}. "
            "Check that it is an atlas."
        )


def _checked_maps(image: Image) -> Iterator[np.ndarray]:
    """Yield a 4D atlas's flat volumes. A BOLD run that was given for one is refused early."""
    n_filled = 0
    for frame in image.frames():
        n_filled += int(np.count_nonzero(frame))
        if n_filled > _MOST_WEIGHTS:
            raise InputError(
                f"{image.path}: its volumes have over {_MOST_WEIGHTS:,} values that are not 0. "
                "Check that it is an atlas, and set the values outside each region to 0."
            )
        yield frame


def _read_maps(image: Image, labels_file: StrPath | None) -> AtlasImage:
    path, count = image.path, image.n_frames
    _require_few(path, count)
    maps = as_rows(_checked_maps(image))
    if not maps.nnz:
        raise InputError(f"{path}: all of its volumes are empty. Give an atlas.")
    if sizes := count_labels(maps):
        raise InputError(
            f"{path}: its {count} volumes are no probabilistic maps, but atlases of "
            f"{', '.join(map(str, sizes))} regions. Choose one, counting from 1, with volume in "
            "the entry of atlases or in ExtractROIs."
        )
    table = LabelTable({number: str(number) for number in range(1, count + 1)})
    if labels_file:
        table = read_label_table(labels_file, names_volumes=True)
        if len(table.names) != count:
            raise InputError(
                f"{labels_file}: it names {len(table.names)} regions, but {path} has {count} "
                "maps. Give a row for each."
            )
    names = distinct_names(table.names)
    labels = strongest_map(maps, list(names)).reshape(image.grid.shape, order="F")
    return AtlasImage(image, labels, names, table.cells(names), maps)


def _read_labels(
    image: Image, stored: np.ndarray, labels_file: StrPath | None, in_file: Mapping[int, str]
) -> AtlasImage:
    """`in_file` holds the names that a CIFTI or GIFTI file has for its numbers."""
    path, is_filled = image.path, stored != 0
    if in_file:
        is_filled &= ~np.isin(stored, wall_labels(in_file))
    filled = np.flatnonzero(is_filled)
    values = np.nan_to_num(stored[filled])
    distinct = np.unique(values).astype(float)
    present = {round(value) for value in distinct.clip(-1, _LARGEST_NUMBER + 1)} - {0}
    is_whole = bool(present) and np.abs(distinct - distinct.round()).max() <= 0.01
    if not is_whole or min(present) < 0 or max(present) > _LARGEST_NUMBER:
        raise InputError(
            f"{path}: an atlas needs regions numbered 1, 2, ... on a background of 0. "
            "If it was resampled, use nearest-neighbour interpolation."
        )
    _require_few(path, len(present))
    table = LabelTable({number: in_file.get(number) or str(number) for number in present})
    table = name_values(labels_file, present, path) if labels_file else table
    labels = np.zeros(image.grid.size, dtype=np.int16 if max(present) < 2**15 else np.int32)
    labels[filled] = values.round()
    names = distinct_names(table.names)
    columns = table.cells(names)
    if isinstance(image, SurfaceImage):
        columns.setdefault("hemisphere", _hemispheres(labels, image.grid, list(names)))
    return AtlasImage(image, labels.reshape(image.grid.shape, order="F"), names, columns)


def _hemispheres(labels: np.ndarray, grid: Grayordinates, numbers: list[int]) -> list[str]:
    """Return the side of each region's structures; "M" if it has both, and "" if it is empty."""
    sides = np.concatenate([np.full(len(part.indices), part.side) for part in grid.structures])
    found = ({*sides[elements]} for elements in members(labels, numbers))
    return ["M" if len(side) > 1 else "".join(side) for side in found]


def write_label_table(
    path: StrPath, names: Mapping[int, str], sizes: Iterable[int], info: RegionInfo
) -> None:
    """Write each region's number, name, centre and size, and its network and side if known."""
    columns = info.columns()
    rows = zip(names, names.values(), *info.centers.T, sizes, *columns.values(), strict=True)
    write_table(path, ("index", "name", "x", "y", "z", "n_voxels", *columns), rows)


def write_labels(path: StrPath, labels: np.ndarray, grid: Grid, names: Mapping[int, str]) -> None:
    """Write region numbers: a volume of int16 if they fit, or a CIFTI file with their names."""
    if isinstance(grid, Grayordinates):
        write_dense(path, labels.reshape(1, -1), grid, names=names)
        return
    write_image(path, labels.astype(np.int16 if labels.max() < 2**15 else np.int32), grid)


def _read_centers(path: StrPath) -> tuple[np.ndarray, list[str], dict[str, list[str]]]:
    """Read points, their names, which may be empty, and any networks and hemispheres.

    Without a header, the columns are x, y, z and the name.
    """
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
    columns: dict[str, list[str]] = {key: [] for key in ("network", "hemisphere") if key in header}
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
        for key, column in columns.items():
            column.append(cells.get(key, ""))
    return np.array(centers), names, columns


@dataclass(frozen=True, eq=False)
class Centers:
    """The regions to draw: centres as regions × 3 in mm, radii, names and any networks."""

    set_name: str
    points: np.ndarray
    radii: np.ndarray
    names: dict[int, str]
    columns: Mapping[str, Sequence[str]]

    def describe(self, is_mni: bool) -> RegionInfo:
        """Return the regions' networks, hemispheres and centres."""
        return describe_regions(list(self.names.values()), self.points, is_mni, self.columns)


def name_centers(options: DrawROIsSettings) -> Centers:
    """Load the centres that the options give, and number any that have no name."""
    stem, scales, given_names = str(options.shape), np.ones(1), list[str]()
    columns: dict[str, list[str]] = {}
    if options.coordinates_file:
        points, given_names, columns = _read_centers(options.coordinates_file)
    elif isinstance(options.coordinates, tuple):
        points = np.array(options.coordinates)
    else:
        stem = options.coordinates
        points, scales, columns["network"] = read_coordinates(options.coordinates)
    given_names = given_names or [""] * len(points)
    names = {n: name or f"{stem}_{n:03}" for n, name in enumerate(given_names, 1)}
    radii = options.radius * scales * np.ones(len(points))
    return Centers(stem, points, radii, distinct_names(names), columns)

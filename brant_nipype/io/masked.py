"""A run's usable voxels, as the frames × voxels array that the core works on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid, to_volume
from brant_nipype.core.resampling import resample_within
from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath
from brant_nipype.io.images import Image, open_image, read_volume
from brant_nipype.io.meshes import read_meshes


@dataclass(frozen=True, eq=False)
class Voxels:
    """The voxels that were kept, and how many of the mask's were not."""

    mask: np.ndarray
    grid: Grid
    n_constant: int = 0
    n_not_finite: int = 0

    def __len__(self) -> int:
        return int(self.mask.sum())

    def narrowed(self, values: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, "Voxels"]:
        return values[wanted], replace(self, mask=to_volume(wanted, self.mask))

    def positions(self) -> np.ndarray:
        return self.grid.positions(self.mask)


def read_masked(
    image: Image, mask: np.ndarray, rows: np.ndarray | None, mask_file: StrPath | None
) -> tuple[np.ndarray, Voxels]:
    """Read frames × masked voxels, without voxels that are constant or not finite."""
    series = image.read_series(mask, rows)
    lowest, highest = series.min(axis=0), series.max(axis=0)
    finite = np.isfinite(lowest) & np.isfinite(highest)
    usable = finite & (lowest < highest)
    if not usable.any():
        raise InputError(
            f"{image.path}: every voxel {f'inside {mask_file} ' if mask_file else ''}is constant "
            "or NaN. Check the image, and that the mask is in its space."
        )
    if not usable.all():
        n_usable = usable.sum()
        for frame in series:  # In place, since a copy would double the peak memory.
            frame[:n_usable] = frame[usable]
        series = series[:, :n_usable]
    n_constant, n_not_finite = int((finite & ~usable).sum()), int((~finite).sum())
    return series, Voxels(to_volume(usable, mask), image.grid, n_constant, n_not_finite)


def with_meshes(grid: Grid, mesh_files: Sequence[StrPath], mask_file: StrPath | None) -> Grid:
    """Give surface data the user's meshes, or else keep their own, or else take their mask's."""
    if not isinstance(grid, Grayordinates):
        return grid
    if mesh_files:
        meshes = read_meshes(mesh_files, grid.structures)
        return grid.with_meshes(lambda: meshes)
    of_mask = open_image(mask_file).grid if mask_file and not grid.has_own_meshes else None
    if isinstance(of_mask, Grayordinates) and of_mask.has_own_meshes and of_mask.matches(grid):
        return of_mask
    return grid


def read_own_mask(path: StrPath) -> tuple[np.ndarray, Grid]:
    """Read one of our masks, and its grid."""
    volume, grid = read_volume(path)
    return volume > 0.5, grid


def read_mask_onto(path: StrPath, target: Grid) -> np.ndarray:
    """Return the voxels of `target` at which a map with this mask has a value."""
    mask, grid = read_own_mask(path)
    return mask if grid.matches(target) else np.isfinite(resample_within(mask, mask, grid, target))


def read_map_onto(path: StrPath, mask_file: StrPath, target: Grid, skip_zeros: bool) -> np.ndarray:
    """Read a map onto `target`, with NaN where it has no value."""
    values, (mask, grid) = open_image(path).read(), read_own_mask(mask_file)
    return resample_within(values, mask & (values != 0) if skip_zeros else mask, grid, target)

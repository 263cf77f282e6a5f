"""A run's usable voxels, as the frames × voxels array that the core works on."""

from dataclasses import dataclass

import numpy as np

from brant_nipype.core.grid import Grid, to_volume, voxel_indices
from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath
from brant_nipype.io.images import Image, read_mask


@dataclass(frozen=True, eq=False)
class Voxels:
    """The voxels that were kept, and how many of the mask's were not."""

    mask: np.ndarray
    grid: Grid
    n_constant: int = 0
    n_not_finite: int = 0

    def __len__(self) -> int:
        return int(self.mask.sum())

    def positions(self) -> np.ndarray:
        return self.grid.to_world(voxel_indices(self.mask))


def frame_range(image: Image, frames: tuple[int, int] | None) -> range:
    """The indices of a window that is counted from 1, inclusive."""
    first, last = frames or (1, image.n_frames)
    if last > image.n_frames:
        raise InputError(
            f"{image.path}: it has {image.n_frames} frames, but `frames` ends at {last}. "
            "Shorten the window."
        )
    return range(first - 1, last)


def read_masked(
    image: Image, mask_file: StrPath | None, frames: tuple[int, int] | None = None
) -> tuple[np.ndarray, Voxels]:
    """The series inside a mask, without voxels that are constant or hold NaN or infinity."""
    window = frame_range(image, frames)
    mask = read_mask(mask_file, image.grid) if mask_file else np.ones(image.grid.shape, dtype=bool)
    series = image.read_series(mask, window.start, window.stop)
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

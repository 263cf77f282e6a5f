"""Moving single volumes between grids."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid, move_points
from brant_nipype.errors import InputError

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
SPLINE_ORDERS = {"nearest": 0, "linear": 1, "cubic": 3, "quintic": 5}


def sample(volume: np.ndarray, grid: Grid, points: np.ndarray, order: int = 1) -> np.ndarray:
    """Interpolate a volume at world points; 0 outside it."""
    indices = np.moveaxis(move_points(np.linalg.inv(grid.affine), points), -1, 0)
    return ndimage.map_coordinates(volume, indices, order=order, mode="grid-constant")


def sample_within(
    volume: np.ndarray, grid: Grid, points: np.ndarray, order: int, margin: float = 0.5
) -> np.ndarray:
    """Interpolate like `sample`, but the outer voxels keep their value for `margin` voxels."""
    indices = np.moveaxis(move_points(np.linalg.inv(grid.affine), points), -1, 0)
    values = ndimage.map_coordinates(volume, indices, order=order, mode="nearest")
    for index, size in zip(indices, grid.shape, strict=True):
        values[(index < -margin) | (index > size - 1 + margin)] = 0
    return values


def resample(
    volume: np.ndarray, grid: Grid, target: Grid, pull: np.ndarray | None = None, order: int = 1
) -> np.ndarray:
    """Resample a volume onto another grid. `pull` takes the target's world to the volume's."""
    if isinstance(target, Grayordinates):
        return _onto_surface(volume, grid, target, order)
    if isinstance(grid, Grayordinates):
        raise InputError("it lies on a surface, and the data are a volume. Give a NIfTI volume.")
    matrix = np.linalg.inv(grid.affine) @ (np.eye(4) if pull is None else pull) @ target.affine
    linear, offset = matrix[:3, :3], matrix[:3, 3]
    if volume.flags.f_contiguous:  # SciPy walks the last axis fastest; files store the first so.
        return _transform(volume.T, linear[::-1, ::-1], offset[::-1], target.shape[::-1], order).T
    return _transform(volume, linear, offset, target.shape, order)


def _onto_surface(volume: np.ndarray, grid: Grid, target: Grayordinates, order: int) -> np.ndarray:
    """Take each element's value from another surface file, or from a volume in MNI space."""
    if isinstance(grid, Grayordinates):
        values = np.append(volume, volume.dtype.type(0))[target.places_in(grid)]
    else:
        values = sample_within(volume, grid, target.mni_positions(), order)
    return values.reshape(target.shape)


def resample_labels(labels: np.ndarray, grid: Grid, target: Grid) -> np.ndarray:
    """Resample a mask or an atlas by nearest neighbour."""
    # A point halfway between two voxels goes the same way in the world, however they are stored.
    nudge = np.eye(4)
    nudge[:3, 3] = 1e-4
    return resample(labels, grid, target, nudge, order=0)


def resample_within(
    volume: np.ndarray, mask: np.ndarray, grid: Grid, target: Grid, least: float = 0.5
) -> np.ndarray:
    """Interpolate a 3D or 4D map linearly from the voxels of its mask alone.

    The zeros around a map would otherwise lower its edge. It is NaN where the mask has less than
    the `least` share of the weight.
    """
    if volume.ndim == 4:
        frames = (resample_within(v, mask, grid, target, least) for v in np.moveaxis(volume, 3, 0))
        return np.stack(list(frames), axis=3)
    if grid.matches(target):
        return np.where(mask, volume, np.nan)
    share = resample(mask.astype(np.float64), grid, target)
    total = resample(np.where(mask, volume, 0).astype(np.float64), grid, target)
    return np.where(share > least - 1e-6, total / np.maximum(share, 1e-6), np.nan)


def _transform(
    volume: np.ndarray, linear: np.ndarray, offset: np.ndarray, shape: tuple[int, ...], order: int
) -> np.ndarray:
    return ndimage.affine_transform(
        volume, linear, offset, shape, order=order, mode="grid-constant"
    )


def blur_for(volume: np.ndarray, grid: Grid, spacing: float) -> np.ndarray:
    """Blur so that a sample stands for the mean of a larger voxel of this spacing."""
    variance = np.maximum(spacing**2 - grid.spacing**2, 0) / 12
    sigma = np.sqrt(variance) / grid.spacing
    sigma[sigma < 0.25] = 0  # Such a kernel changes nothing.
    volume = volume.astype(np.float32, copy=False)
    if volume.flags.f_contiguous:
        return ndimage.gaussian_filter(volume.T, sigma[::-1], truncate=3).T
    return ndimage.gaussian_filter(volume, sigma, truncate=3)


def downsample(
    volume: np.ndarray, grid: Grid, target: Grid, pull: np.ndarray | None = None
) -> np.ndarray:
    """Resample like `resample`, after a blur that prevents aliasing."""
    return resample(blur_for(volume, grid, float(target.spacing.min())), grid, target, pull)


def respaced(grid: Grid, spacing: float | Sequence[float]) -> Grid:
    """Return a grid of another spacing, with the same axes and first voxel, up to the last."""
    ratio = np.broadcast_to(spacing, 3) / grid.spacing
    shape = np.ceil((np.array(grid.shape) - 1) / ratio - 1e-4).astype(int) + 1
    return Grid(tuple(shape.tolist()), grid.affine @ np.diag([*ratio, 1]), grid.space_code)


def upright_grid(
    grid: Grid, spacing: float, mask: np.ndarray | None = None, margin: float = 0
) -> Grid:
    """Return an isotropic RAS grid that covers this grid, or only a mask on it."""
    if mask is None:
        low, high = grid.bounds()
    else:
        points = grid.to_world(np.argwhere(mask))
        low, high = points.min(axis=0), points.max(axis=0)
    return Grid.spanning(list(low - margin), list(high + margin), spacing, grid.space_code)


def values_at(
    points: np.ndarray, volume: np.ndarray, grid: Grid, radius: float, are_labels: bool = False
) -> np.ndarray:
    """Look up the value at each world point: its voxel's, or the largest in size nearby.

    Nearby voxels have their centre within `radius` mm. A point with no value gets NaN.

    Labels have no size, so the nearest is taken.
    """
    exact = move_points(np.linalg.inv(grid.affine), points + 1e-4)
    voxels, linear = exact.round().astype(int), grid.affine[:3, :3]
    reach = np.ceil(radius * np.linalg.norm(np.linalg.inv(linear), axis=1) + 0.5).astype(int)
    steps = np.argwhere(np.ones(2 * reach + 1, dtype=bool)) - reach
    lengths = np.linalg.norm(steps @ linear.T, axis=1)
    steps = steps[np.argsort(lengths)[: (lengths <= radius + grid.spacing.sum() / 2).sum()]]
    padded = np.pad(volume, [(2 * n + 1,) * 2 for n in reach], constant_values=np.nan).ravel()
    strides = np.cumprod([1, *(np.array(grid.shape) + 4 * reach + 2)[:0:-1]])[::-1]
    flat = (voxels.clip(-reach - 1, np.array(grid.shape) + reach) + 2 * reach + 1) @ strides
    best, offsets = padded[flat], (voxels - exact) @ linear.T
    for step in steps if radius else ():
        values = padded[flat + step @ strides]
        is_better = np.isnan(best) if are_labels else ~(np.abs(values) <= np.abs(best))
        larger = np.flatnonzero(~np.isnan(values) & is_better)
        larger = larger[np.linalg.norm(offsets[larger] + linear @ step, axis=1) <= radius]
        best[larger] = values[larger]
    return best

"""Moving single volumes between grids."""

import numpy as np
from scipy import ndimage

from brant_nipype.core.grid import Grid, move_points

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


def sample(volume: np.ndarray, grid: Grid, points: np.ndarray, order: int = 1) -> np.ndarray:
    """The volume's values at world points; 0 outside it."""
    indices = np.moveaxis(move_points(np.linalg.inv(grid.affine), points), -1, 0)
    return ndimage.map_coordinates(volume, indices, order=order, mode="grid-constant")


def resample(
    volume: np.ndarray, grid: Grid, target: Grid, pull: np.ndarray | None = None, order: int = 1
) -> np.ndarray:
    """The volume on another grid. `pull` takes the target's world to the volume's."""
    matrix = np.linalg.inv(grid.affine) @ (np.eye(4) if pull is None else pull) @ target.affine
    linear, offset = matrix[:3, :3], matrix[:3, 3]
    if volume.flags.f_contiguous:  # SciPy walks the last axis fastest; files store the first so.
        return _transform(volume.T, linear[::-1, ::-1], offset[::-1], target.shape[::-1], order).T
    return _transform(volume, linear, offset, target.shape, order)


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
    """`resample` without aliasing."""
    return resample(blur_for(volume, grid, float(target.spacing.min())), grid, target, pull)


def upright_grid(
    grid: Grid, spacing: float, mask: np.ndarray | None = None, margin: float = 0
) -> Grid:
    """An isotropic RAS grid that covers this grid, or only a mask on it."""
    if mask is None:
        low, high = grid.bounds()
    else:
        points = grid.to_world(np.argwhere(mask))
        low, high = points.min(axis=0), points.max(axis=0)
    return Grid.spanning(list(low - margin), list(high + margin), spacing, grid.space_code)

"""Normalising and smoothing maps."""

import numpy as np
from scipy import ndimage
from scipy.special import ndtr

from brant_nipype.core.geodesic import smoothing_weights
from brant_nipype.core.grayordinates import Grayordinates, voxel_box
from brant_nipype.core.grid import Grid, masked_values, to_volume
from brant_nipype.core.parallel import over_blocks
from brant_nipype.core.resampling import FWHM_PER_SIGMA

# A smoothed value counts as reached by voxels that have more than this share of its kernel.
_NEGLIGIBLE_WEIGHT = 1e-3


def divide_by_mean(values: np.ndarray) -> np.ndarray:
    """Return the m map: the values over their mean, or all zero when the mean is."""
    mean = values.mean(dtype=np.float64)
    return values / mean if mean else np.zeros(values.shape)


def z_score(values: np.ndarray) -> np.ndarray:
    """Return the z map; all zero when the values do not vary."""
    if np.ptp(values) == 0:
        return np.zeros(values.shape)
    return (values - values.mean(dtype=np.float64)) / values.std(ddof=1, dtype=np.float64)


def smoothing_kernel(sigma: float) -> np.ndarray:
    """Return SPM's kernel: a Gaussian of `sigma` voxels convolved with a one-voxel triangle."""
    radius = int(6 * sigma + 0.5)
    x = np.arange(-radius - 1, radius + 2) / sigma
    # Convolving with a triangle is the second difference of the second integral.
    integral = x * ndtr(x) + np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    kernel = np.maximum(np.diff(integral, n=2), 0)
    return kernel / kernel.sum()


def smooth_frames(
    series: np.ndarray, mask: np.ndarray, grid: Grid, fwhm: float, n_threads: int = 1
) -> None:
    """Smooth frames × masked voxels in place. Each value becomes a weighted mean of the mask's."""
    if isinstance(grid, Grayordinates):
        _smooth_structures(series, mask, grid, fwhm, n_threads)
        return
    (box,) = ndimage.find_objects(mask.T.view(np.uint8))
    inside, sigma = mask.T[box], fwhm / grid.spacing[::-1] / FWHM_PER_SIGMA

    def blurred(values: np.ndarray | float) -> np.ndarray:
        volume = np.zeros(inside.shape, dtype=np.float32)
        volume[inside] = values
        return ndimage.gaussian_filter(volume, sigma, mode="constant")[inside]

    weight = blurred(1.0)

    def smooth_block(frames: slice) -> None:
        for frame in series[frames]:
            frame[:] = blurred(frame) / weight

    over_blocks(smooth_block, len(series), 8, n_threads)


def _smooth_structures(
    series: np.ndarray, mask: np.ndarray, grid: Grayordinates, fwhm: float, n_threads: int
) -> None:
    """Smooth along each hemisphere's mesh, and within each subcortical structure."""
    for part, places in grid.parts(mask):
        if part.n_vertices:
            whole = smoothing_weights(grid.meshes[part.name], fwhm / FWHM_PER_SIGMA)
            weights = whole[part.indices][:, part.indices]
            totals = weights.sum(axis=1)
            has_area = totals > 0
            sums = (weights @ series[:, places].T).T
            np.divide(sums, totals, out=series[:, places], where=has_area)
        else:
            assert grid.volume
            box, rows = voxel_box(part.indices)
            values = series[:, places][:, rows]
            smooth_frames(values, box, grid.volume, fwhm, n_threads)
            series[:, places.start + rows] = values


def smooth(
    volume: np.ndarray, grid: Grid, fwhm: float, mask: np.ndarray | None = None
) -> np.ndarray:
    """Smooth a map. NaN stays NaN, and outside the mask is 0 throughout.

    In a volume both count as 0, as in SPM. On a surface they do not count, as in Workbench.
    """
    missing = ~np.isfinite(volume)
    inside = np.ones(volume.shape, dtype=bool) if mask is None else mask
    result = np.where(missing | ~inside, 0.0, volume.astype(np.float64))
    if fwhm and isinstance(grid, Grayordinates):
        counted = inside & ~missing
        values = masked_values(result, counted)
        smooth_frames(values[None], counted, grid, fwhm)
        result = to_volume(values, counted)
    elif fwhm:
        for axis in range(3):
            kernel = smoothing_kernel(fwhm / grid.spacing[axis] / FWHM_PER_SIGMA)
            result = ndimage.correlate1d(result, kernel, axis, mode="constant")
        # SPM makes up for the image's border on the last axis alone.
        result /= ndimage.correlate1d(np.ones(volume.shape[2]), kernel, mode="constant")
    result[missing] = np.nan
    return np.where(inside, result, 0)


def beyond_reach(mask: np.ndarray, whole: np.ndarray, grid: Grid, n_voxels: int) -> np.ndarray:
    """Return the voxels of a mask that are over `n_voxels` from those of `whole` that it lacks."""
    lacking = whole & ~mask
    if n_voxels and isinstance(grid, Grayordinates):
        table = grid.neighbors(np.ones(grid.shape, dtype=bool), 26)
        for _ in range(n_voxels):
            lacking |= np.append(lacking, False)[table].any(axis=1).reshape(grid.shape)
    elif n_voxels:
        lacking = ndimage.binary_dilation(lacking, np.ones((3, 3, 3)), n_voxels)
    return whole & ~lacking


def smooth_where_whole(
    volume: np.ndarray, grid: Grid, fwhm: float, whole: np.ndarray
) -> np.ndarray:
    """Smooth within the mask `whole`. What its NaN voxels would reach is NaN, as is the outside."""
    lacking = whole & np.isnan(volume)
    result = smooth(volume, grid, fwhm, whole)
    if lacking.any():
        result[smooth(lacking * 1.0, grid, fwhm) > _NEGLIGIBLE_WEIGHT] = np.nan
    return np.where(whole, result, np.nan)


def normalize_by(values: np.ndarray, reference: np.ndarray, norm: str) -> np.ndarray:
    """Return an m or a z map whose mean and SD are those of the `reference` values."""
    mean = reference.mean(dtype=np.float64)
    scale = mean if norm == "m" else reference.std(ddof=1, dtype=np.float64)
    return (values - (0 if norm == "m" else mean)) / scale if scale else 0 * values

"""Choosing the frames to censor, and interpolating across the gaps that they leave."""

from collections.abc import Callable

import numpy as np

from brant_nipype.core.parallel import over_blocks
from brant_nipype.errors import InputError
from brant_nipype.settings.denoising import Bridge

# A matrix to multiply frames × voxels by or, where it is not linear, a function of them.
Operation = np.ndarray | Callable[[np.ndarray], np.ndarray]

_IQR_PER_SD = 1.349


def with_neighbors(flagged: np.ndarray, before: int, after: int) -> np.ndarray:
    """Extend each flagged frame to `before` earlier and `after` later frames."""
    widened = np.convolve(flagged, np.ones(before + after + 1))
    return widened[before : before + len(flagged)] > 0


def dvars(series: np.ndarray, unit: str, n_threads: int = 1) -> np.ndarray:
    """Return DVARS, each frame's root-mean-square change; 0 for the first.

    Standardised, as by Nichols, it is divided by what each voxel's robust SD and autocorrelation
    would lead one to expect.
    """

    def sums(voxels: slice) -> np.ndarray:
        block = series[:, voxels].astype(np.float64)
        squares = (np.diff(block, axis=0) ** 2).sum(axis=1)
        if unit == "percent":
            return np.append(squares, block.mean(axis=0).sum() / 100)
        low, high = np.percentile(block, [25, 75], axis=0, method="lower")
        block -= block.mean(axis=0)
        lag_one = (block[1:] * block[:-1]).sum(axis=0) / (block**2).sum(axis=0)
        return np.append(squares, (np.sqrt(2 * (1 - lag_one)) * (high - low) / _IQR_PER_SD).sum())

    means = np.sum(over_blocks(sums, series.shape[1], 1024, n_threads), axis=0) / series.shape[1]
    change, scale = np.sqrt(means[:-1]), means[-1]
    if unit == "percent" and 100 * scale < change.mean():
        raise InputError('its mean is gone, so DVARS has no percent. Use "standardized".')
    return np.append(0, change / max(scale, 1e-300))


def bridge_lines(kept_values: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Interpolate the censored frames linearly. Censored ends take the nearest value."""
    place = np.interp(np.arange(len(keep)), np.flatnonzero(keep), np.arange(len(kept_values)))
    before, gaps = place.astype(int), np.flatnonzero(~keep)
    values = kept_values[before]
    after = kept_values[np.minimum(before[gaps] + 1, len(kept_values) - 1)]
    share = (place - before)[gaps].reshape(-1, *[1] * (values.ndim - 1))
    values[gaps] += share * (after - values[gaps])
    return values


def bridge(keep: np.ndarray, method: Bridge | None) -> Operation:
    """Return the operation that interpolates all frames from the kept ones.

    Nothing is extrapolated. A `method` of None leaves the gaps at 0.
    """
    kept, identity = np.flatnonzero(keep), np.eye(keep.sum())
    if keep.all() or method is None:
        return np.eye(len(keep))[:, kept]
    if method == "linear":
        return bridge_lines(identity, keep)
    time = np.clip(np.arange(len(keep)), kept[0], kept[-1])
    if method == "nearest":  # A tie goes to the later frame.
        return identity[np.searchsorted((kept[1:] + kept[:-1]) / 2, time, side="right")]
    from scipy.interpolate import CubicSpline, PchipInterpolator

    if method == "spline":
        return CubicSpline(kept, identity)(time)
    return lambda values: PchipInterpolator(kept, values)(time).astype(values.dtype)

"""Signal quality and coverage."""

from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from brant_nipype.core.morphology import largest_component


def mean_and_sd(frames: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return each voxel's mean and SD, in one pass; both 0 where a value is not finite."""
    rest = iter(frames)
    first = next(rest).astype(np.float64)  # Taken off the others, so the squares lose no digits.
    total, squares, count = np.zeros_like(first), np.zeros_like(first), 1
    with np.errstate(invalid="ignore"):
        for frame in rest:
            change = frame - first
            total += change
            squares += change * change
            count += 1
        mean, sd = first + total / count, np.sqrt((squares - total**2 / count) / (count - 1))
    return np.where(np.isfinite(sd), mean, 0), np.where(np.isfinite(sd), sd, 0)


def temporal_snr(frames: Iterable[np.ndarray]) -> np.ndarray:
    """Return tSNR: each voxel's mean over its SD, undetrended; 0 if constant or not finite."""
    mean, sd = mean_and_sd(frames)
    return np.divide(mean, sd, out=np.zeros_like(mean), where=sd > 0)


def has_mean(mean: np.ndarray, sd: np.ndarray) -> bool:
    """Return whether a series still has its mean, and so a picture of the brain."""
    return bool(sd.any() and np.abs(mean[sd > 0]).mean() > sd[sd > 0].mean())


def usable_voxels(mean: np.ndarray | None, sd: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """Mask the brain's voxels that vary and, given `mean`, have a tenth of the usual signal."""
    usable = brain & (sd > 0)
    if mean is None or not usable.any():
        return usable
    return usable & (mean > 0.1 * np.median(mean[usable]))


def dvars(frames: Iterable[np.ndarray]) -> tuple[np.ndarray, float]:
    """Return each frame's root-mean-square change, 0 for the first; and the mean signal."""
    changes, means, before = [], [], None
    for frame in frames:
        frame = frame.astype(np.float64)
        finite = np.isfinite(frame if before is None else frame + before)
        changes.append(0 if before is None else np.sqrt(np.mean((frame - before)[finite] ** 2)))
        means.append(frame[finite].mean())
        before = frame
    return np.array(changes, dtype=float), float(np.mean(means))


def automask(mean: np.ndarray) -> np.ndarray:
    """Mask an EPI image's signal: above half the median of what is above that level."""
    positive = np.sort(mean[mean > 0])
    if not positive.size:
        return np.zeros(mean.shape, dtype=bool)
    level = positive.mean()
    for _ in range(20):
        level = np.median(positive[np.searchsorted(positive, min(level, positive[-1])) :]) / 2
    # Opening cuts the thin bridges to the eyes and scalp.
    bright = mean > level
    core = largest_component(ndimage.binary_erosion(bright, border_value=1))
    if not core.any():
        return bright
    return ndimage.binary_fill_holes(ndimage.binary_dilation(core, iterations=2, mask=bright))


def low_outliers(values: np.ndarray, n_sd: float) -> np.ndarray:
    """Flag the values that lie more than `n_sd` standard deviations below the mean."""
    known = values[np.isfinite(values)]
    if len(known) < 2 or np.ptp(known) == 0:
        return np.zeros(len(values), dtype=bool)
    return values < known.mean() - n_sd * known.std(ddof=1)

"""Voxelwise means and other summaries of many volumes or masks, each in a single pass."""

from collections.abc import Iterable, Sequence

import numpy as np


def combine(frames: Iterable[np.ndarray], method: str, skip_nan: bool) -> np.ndarray:
    """Return the voxelwise mean, sum, sd, min or max; NaN where there are too few values."""
    count, mean, squares, extreme = np.zeros(1), np.zeros(1), np.zeros(1), np.full(1, np.nan)
    pick, n_frames = np.fmin if method == "min" else np.fmax, 0
    with np.errstate(all="ignore"):
        for n_frames, frame in enumerate(frames, start=1):  # noqa: B007
            is_known = ~np.isnan(frame)
            count, change = count + is_known, np.where(is_known, frame - mean, 0)
            mean = mean + change / np.maximum(count, 1)
            squares = squares + change * np.where(is_known, frame - mean, 0)
            extreme = pick(extreme, frame)
        results = {"mean": mean, "sum": mean * count, "sd": np.sqrt(squares / (count - 1))}
    return np.where(count >= (1 if skip_nan else n_frames), results.get(method, extreme), np.nan)


def shared_mask(share: np.ndarray, fraction: float) -> np.ndarray:
    """Threshold a mean of masks: keep the voxels that at least `fraction` of them have."""
    return share >= fraction - 1e-9


def running_mean(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """Return the elementwise mean in float64, holding one array at a time."""
    total, count = np.zeros(()), 0
    for array in arrays:
        total, count = total + array.astype(np.float64), count + 1
    return total / count


def covered_mean(maps_and_masks: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Return each voxel's mean over the subjects whose mask has it; 0 where none does."""
    total, count = np.zeros(()), np.zeros(())
    for values, mask in maps_and_masks:
        mask = mask.reshape(mask.shape + (1,) * (values.ndim - mask.ndim))
        total, count = total + np.where(mask, values.astype(np.float64), 0), count + mask
    return total / np.maximum(count, 1)


def weighted_mean(
    arrays: Sequence[np.ndarray], weights: Sequence[float], are_correlations: bool = False
) -> np.ndarray:
    """Return the weighted mean of the arrays that are not NaN at each element; NaN if all are.

    Correlations are averaged as Fisher z, and turned back.
    """
    total, weight_sum = np.zeros(()), np.zeros(())
    with np.errstate(divide="ignore", invalid="ignore"):
        for array, weight in zip(arrays, weights, strict=True):
            values, is_known = array.astype(np.float64), ~np.isnan(array)
            if are_correlations:
                values = np.arctanh(np.clip(values, -1, 1))
            total = total + np.where(is_known, weight * values, 0)
            weight_sum = weight_sum + weight * is_known
        return np.tanh(total / weight_sum) if are_correlations else total / weight_sum


def concatenate_runs(runs: Sequence[np.ndarray]) -> np.ndarray:
    """Join runs of frames × signals in time. They are changed in place.

    Each signal is centred within each run, or a step between two runs would correlate all signals.
    Each run is scaled as a whole to their mean SD, so that the scanner's gain gives none more say.
    """
    sds = []
    for run in runs:
        run -= run.mean(axis=0, dtype=np.float64).astype(run.dtype)
    is_in_all = np.logical_and.reduce([np.isfinite(run[0]) for run in runs])
    for run in runs:
        squares = np.einsum("ij,ij->j", run, run, dtype=np.float64)[is_in_all]
        sds.append(np.sqrt(squares.mean() / len(run)) if squares.any() else 1.0)
    for run, sd in zip(runs, sds, strict=True):
        run *= np.mean(sds) / sd
    return np.concatenate(runs)

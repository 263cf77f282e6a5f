"""Shrinking each voxel's outliers towards a smooth curve, with the limits of AFNI's 3dDespike."""

import numpy as np

from brant_nipype.core.denoising.nuisance import nuisance_basis
from brant_nipype.core.parallel import over_blocks

_SPIKE_SD, _CEILING_SD = 2.5, 4.0
_FRAMES_PER_HARMONIC = 30
_HUBER_SD = 1.345
_SD_PER_MAD = 1.4826
_ROUNDS = 8


def _smooth_basis(keep: np.ndarray) -> np.ndarray:
    time = np.flatnonzero(keep) / len(keep)
    angles = 2 * np.pi * np.outer(time, np.arange(1, len(time) // _FRAMES_PER_HARMONIC + 1))
    return nuisance_basis(np.column_stack([time, time**2, np.sin(angles), np.cos(angles)]))


def _robust_sd(residuals: np.ndarray) -> np.ndarray:
    ordered, n = np.sort(np.abs(residuals), axis=1), residuals.shape[1]
    return _SD_PER_MAD * ordered[:, [(n - 1) // 2, n // 2]].mean(axis=1, keepdims=True)


def despike(series: np.ndarray, keep: np.ndarray, n_threads: int = 1) -> float:
    """Despike the kept frames in place, and return the share of their values that changed."""
    basis = _smooth_basis(keep)

    def edit(voxels: slice) -> int:
        values = series[keep, voxels].T.astype(np.float64, order="C")
        residuals = values - np.median(values, axis=1, keepdims=True)
        for _ in range(_ROUNDS):  # Huber's fit, in which all voxels share one projection.
            limit = _HUBER_SD * _robust_sd(residuals)
            residuals -= np.clip(residuals, -limit, limit) @ basis @ basis.T
        sd = np.broadcast_to(_robust_sd(residuals), residuals.shape)
        spikes = (np.abs(residuals) > _SPIKE_SD * sd) & (sd > 0)
        size, room = residuals[spikes] / sd[spikes], _CEILING_SD - _SPIKE_SD
        shrunk = np.sign(size) * (_SPIKE_SD + room * np.tanh((np.abs(size) - _SPIKE_SD) / room))
        values[spikes] += (shrunk - size) * sd[spikes]
        series[keep, voxels] = values.T
        return int(spikes.sum())

    n_edited = sum(over_blocks(edit, series.shape[1], 512, n_threads))
    return n_edited / (int(keep.sum()) * series.shape[1])

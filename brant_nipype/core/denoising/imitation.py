"""Noise that imitates a run, to find what censoring and regression have cost it.

A regression takes a larger share of the signal from fewer frames, and gaps change how many
independent values a filtered series holds. Both depend on where the gaps lie.
"""

from collections.abc import Sequence

import numpy as np

from brant_nipype.core.denoising.censoring import Operation
from brant_nipype.core.denoising.cleaning import clean, satterthwaite_dof

_VOXELS_PER_FRAME = 4
_ROUNDING = 1e-7  # Of the mean eigenvalue. What a regression leaves in float32 is far below it.
_N_SERIES, _N_FILLINGS = 1024, 8
_MEMORIES = np.linspace(-0.5, 0.95, 30)


def regressed_directions(series: np.ndarray, keep: np.ndarray) -> np.ndarray | None:
    """Return kept frames × an orthonormal basis of what was regressed from frames × voxels.

    Those are the directions in which no voxel varies. None if the voxels are too few to show them.
    """
    n_kept = int(keep.sum())
    if series.shape[1] < 2 * n_kept:
        return None
    unit = _unit_sample(series, keep)
    values, directions = np.linalg.eigh(unit @ unit.T)
    return directions[:, values < _ROUNDING * values.mean()]


def _unit_sample(series: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Return the kept frames of evenly spread voxels, centred and of unit length."""
    step = max(series.shape[1] // (_VOXELS_PER_FRAME * int(keep.sum())), 1)
    sample = series[:, ::step][keep].astype(np.float64)
    sample -= sample.mean(axis=0)
    return sample / np.maximum(np.linalg.norm(sample, axis=0), 1e-300)


def _lag_one(kept_values: np.ndarray, keep: np.ndarray) -> float:
    """Return the correlation of kept frames that follow each other, over all columns."""
    follows = np.diff(np.flatnonzero(keep)) == 1
    before, after = kept_values[:-1][follows], kept_values[1:][follows]
    return 2 * (before * after).sum() / max((before**2 + after**2).sum(), 1e-300)


def _autoregressive(noise: np.ndarray, memory: float | np.ndarray) -> np.ndarray:
    """Turn frames × white noise into AR(1) series of the same variance."""
    series = noise.copy()
    for frame in range(1, len(series)):
        series[frame] = memory * series[frame - 1] + np.sqrt(1 - memory**2) * noise[frame]
    return series


def _without(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values - basis @ (basis.T @ values)


def _filled(basis: np.ndarray, keep: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return regressors for every frame, whose gaps are filled with noise as rough as the rest.

    Each is taken as an AR(1) series, and drawn given its kept frames.
    """
    kept = np.flatnonzero(keep)
    steps = np.diff(basis, axis=0)[np.diff(kept) == 1]
    roughness, turn = np.linalg.eigh(steps.T @ steps * len(kept) / max(len(steps), 1))
    memories, known = np.clip(1 - roughness / 2, -0.95, 1 - 1e-9), basis @ turn * len(kept) ** 0.5
    drawn = _autoregressive(rng.standard_normal((len(keep), len(memories))), memories)
    misses, gaps = known - drawn[keep], np.flatnonzero(~keep)
    later = np.searchsorted(kept, gaps)
    sides = np.maximum(later - 1, 0), np.minimum(later, len(kept) - 1)
    left = np.where(later[:, None] > 0, memories ** np.abs(gaps - kept[sides[0]])[:, None], 0)
    right = memories ** np.abs(kept[sides[1]] - gaps)[:, None] * (later < len(kept))[:, None]
    pull = left * (1 - right**2) * misses[sides[0]] + right * (1 - left**2) * misses[sides[1]]
    drawn[gaps] += pull / (1 - (left * right) ** 2)
    drawn[keep] = known
    return np.linalg.qr(drawn)[0]


def estimate_memory(residuals: np.ndarray, keep: np.ndarray, basis: np.ndarray) -> float:
    """Return the AR(1) coefficient of noise whose residuals are as autocorrelated as these.

    `residuals` is frames × voxels, and `basis` is what was regressed from their kept frames.
    """
    white = np.random.default_rng(0).standard_normal((len(keep), 128))
    found = [_lag_one(_without(basis, _autoregressive(white, m)[keep]), keep) for m in _MEMORIES]
    return float(np.interp(_lag_one(_unit_sample(residuals, keep), keep), found, _MEMORIES))


def effective_dof(chain: Sequence[Operation], keep: np.ndarray, memory: float) -> float:
    """Return Satterthwaite's degrees of freedom of AR(1) noise after a chain of denoising.

    The correlation of two unrelated series has a variance of about one over this.
    """
    return satterthwaite_dof(clean(chain, _autoregressive(np.eye(len(keep)), memory), keep))


def imitate(
    residuals: np.ndarray, keep: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals of one noise with and without censoring, each frames × series.

    The random numbers are always the same, and so a run's results are too.
    """
    rng = np.random.default_rng(0)
    white = rng.standard_normal((len(keep), _N_SERIES))
    noise = _autoregressive(white, estimate_memory(residuals, keep, basis))
    censored = np.zeros(white.shape)
    censored[keep] = _without(basis, noise[keep])
    parts = np.array_split(noise, _N_FILLINGS, axis=1)
    return censored, np.hstack([_without(_filled(basis, keep, rng), part) for part in parts])

"""What a report shows of a series: a carpet, and the correlations between voxels."""

from collections.abc import Mapping

import numpy as np

_SEED = 0


def choose_voxels(parts: Mapping[str, tuple[np.ndarray, int]]) -> dict[str, np.ndarray]:
    """Sample so many voxels from each mask that has any, as places in file order."""
    random, chosen = np.random.default_rng(_SEED), {}
    for name, (mask, count) in parts.items():
        if (places := np.flatnonzero(mask.T)).size:
            chosen[name] = np.sort(random.choice(places, min(count, len(places)), replace=False))
    return chosen


def z_scores(series: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
    """Z-score frames × voxels; with `times`, about their linear trend. NaN for a flat voxel."""
    with np.errstate(all="ignore"):
        centered = series - series.mean(axis=0, dtype=np.float64)
        is_flat = ~(np.ptp(series, axis=0) > 0)
        if times is not None:
            ramp = times - times.mean()
            centered -= np.outer(ramp, ramp @ centered / (ramp @ ramp))
        return np.where(is_flat, np.nan, centered / centered.std(axis=0))


def on_original_time(series: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Put the kept frames back in their places, with NaN for the censored ones."""
    full = np.full((len(keep), series.shape[1]), np.nan)
    full[keep] = series
    return full


def pair_correlations(series: np.ndarray) -> np.ndarray:
    """Return the correlation of every pair of voxels that vary, as a flat array."""
    scores = z_scores(series)
    scores = scores[:, np.isfinite(scores).all(axis=0)].astype(np.float32)
    return (scores.T @ scores)[np.triu(np.ones((scores.shape[1],) * 2, dtype=bool), 1)] / len(
        series
    )


def outlying(values: np.ndarray, direction: int, limit: float = 3.5) -> np.ndarray:
    """Flag values over `limit` robust SDs from the median, on one side; none of under five."""
    known = values[np.isfinite(values)]
    if len(known) < 5:
        return np.zeros(len(values), dtype=bool)
    away = np.abs(known - (median := np.median(known)))
    # Where most are equal there is no median deviation, and a tiny one flags trifles.
    spread = max(1.4826 * np.median(away) or 1.2533 * away.mean(), 0.01 * abs(median))
    return direction * (values - median) > limit * spread

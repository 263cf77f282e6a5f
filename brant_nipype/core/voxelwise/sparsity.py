"""The correlation threshold that keeps a given fraction of all voxel pairs."""

import numpy as np

from brant_nipype.core.parallel import compiled, each_block
from brant_nipype.core.voxelwise.blas import TILE, upper_tiles
from brant_nipype.errors import InputError

_SAMPLED_PAIRS = 2**19
_BINS = 2**18


@compiled
def _tally(tile: np.ndarray, low: np.float32, high: np.float32, histogram: np.ndarray) -> None:
    """Count values in (low, high] into bins, and those above into the last entry."""
    scale = _BINS / (np.float64(high) - np.float64(low))
    for row in range(tile.shape[0]):
        for start in range(0, tile.shape[1], 64):
            values = tile[row, start : start + 64]
            above_low, above_high = np.int32(0), np.int32(0)
            for index in range(len(values)):
                above_low += np.int32(values[index] > low)
                above_high += np.int32(values[index] > high)
            histogram[_BINS] += above_high
            for index in range(len(values) if above_low > above_high else 0):
                if (values[index] > low) & (values[index] <= high):
                    histogram[min(int((np.float64(values[index]) - low) * scale), _BINS - 1)] += 1


def _histogram(
    vectors: np.ndarray, low: np.float32, high: np.float32, n_threads: int
) -> np.ndarray:
    def band_histogram(rows: slice) -> np.ndarray:
        histogram = np.zeros(_BINS + 1, dtype=np.int64)
        for _, tile in upper_tiles(vectors, rows):
            _tally(tile, low, high, histogram)
        return histogram

    empty = np.zeros(_BINS + 1, dtype=np.int64)
    return sum(each_block(band_histogram, len(vectors), TILE, n_threads), empty)


def _likely_range(vectors: np.ndarray, sparsity: float) -> tuple[float, float]:
    """Where a sample of pairs puts the threshold. The sample affects speed, not the answer."""
    generator = np.random.default_rng(0)
    first = generator.integers(len(vectors), size=_SAMPLED_PAIRS)
    second = (first + generator.integers(1, len(vectors), size=_SAMPLED_PAIRS)) % len(vectors)
    sample = [
        np.einsum("ij,ij->i", vectors[a], vectors[b])
        for a, b in zip(first.reshape(-1, 2048), second.reshape(-1, 2048), strict=True)
    ]
    margin = 6 * np.sqrt(sparsity / _SAMPLED_PAIRS) + 6 / _SAMPLED_PAIRS
    low, high = np.quantile(sample, np.clip([1 - sparsity - margin, 1 - sparsity + margin], 0, 1))
    return max(low - 1e-4, 0), (max(high, 0) + 1e-4 if sparsity > margin else 1.001)


def threshold_for(vectors: np.ndarray, sparsity: float, n_threads: int = 1) -> float:
    """Return the threshold that keeps the strongest `sparsity` of all voxel pairs.

    It lies between the weakest of those and the next. Ties are all kept.
    """
    n_pairs = len(vectors) * (len(vectors) - 1) // 2
    wanted = max(1, int(sparsity * n_pairs + 0.5))
    for bounds in (_likely_range(vectors, sparsity), (0, 1.001)):
        low, high = np.float32(bounds[0]), np.float32(bounds[1])
        histogram = _histogram(vectors, low, high, n_threads)
        at_or_above = np.cumsum(histogram[::-1])[::-1]
        if at_or_above[-1] < wanted <= at_or_above[0]:
            weakest = int(np.flatnonzero(at_or_above >= wanted)[-1])
            below = np.flatnonzero(histogram[:weakest])
            middle = (weakest + (below[-1] + 1 if len(below) else 0)) / 2
            return float(low) + float(middle) * (float(high) - float(low)) / _BINS
    raise InputError(
        f"only {at_or_above[0] / n_pairs:.1%} of voxel pairs correlate positively, so a sparsity "
        f"of {sparsity:g} cannot be reached. Lower it."
    )

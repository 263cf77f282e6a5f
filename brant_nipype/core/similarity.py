"""How well two aligned images agree."""

import numpy as np
from scipy import ndimage

from brant_nipype.core.grid import Grid

_DETAIL_SIGMA_MM = 8


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Return Pearson's r; 0 if either side is constant."""
    if not (first.size and np.ptp(first) and np.ptp(second)):
        return 0.0
    return float(np.corrcoef(first, second)[0, 1])


def detail_correlation(
    first: np.ndarray, second: np.ndarray, mask: np.ndarray, grid: Grid
) -> float:
    """Return Pearson's r inside a mask, once each volume's local mean is taken off."""

    def blur(volume: np.ndarray) -> np.ndarray:
        masked = (volume * mask).astype(np.float32)
        return ndimage.gaussian_filter(masked, _DETAIL_SIGMA_MM / grid.spacing, truncate=2.5)[mask]

    weight = blur(mask)
    return correlation(*(volume[mask] - blur(volume) / weight for volume in (first, second)))


def normalized_mutual_information(first: np.ndarray, second: np.ndarray, bins: int = 32) -> float:
    """Return Studholme's measure: 1 for unrelated images, 2 for identical ones."""
    x, y = [np.clip(values, *np.percentile(values, [0.5, 99.5])) for values in (first, second)]
    joint = np.histogram2d(x, y, bins=bins)[0] / len(first)

    def entropy(p: np.ndarray) -> float:
        return float(-np.sum(p[p > 0] * np.log(p[p > 0])))

    joint_entropy = entropy(joint)
    return (entropy(joint.sum(0)) + entropy(joint.sum(1))) / joint_entropy if joint_entropy else 1.0

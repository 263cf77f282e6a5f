"""Classifying motion components by the features and limits of ICA-AROMA (Pruim et al., 2015)."""

import numpy as np
from scipy import ndimage

from brant_nipype.core.denoising.censoring import bridge_lines
from brant_nipype.core.denoising.ica import Components
from brant_nipype.core.grid import Grid, masked_values, to_volume
from brant_nipype.core.morphology import erode

_EDGE_MM = 7  # At 10 mm, networks on the lateral cortex pass for motion.
_MAP_THRESHOLD = 3.0  # In place of MELODIC's mixture model.
_LOWEST_HZ = 0.01
_N_SPLITS = 200
_MOST_CSF, _MOST_HIGH_FREQUENCY = 0.10, 0.35
_BOUNDARY = (-19.975, 9.951, 24.833)  # A line in the motion correlation and the edge fraction.


def _unit(columns: np.ndarray) -> np.ndarray:
    centered = columns - columns.mean(axis=0)
    return centered / np.maximum(np.linalg.norm(centered, axis=0), 1e-150)


def _motion_correlation(
    courses: np.ndarray, motion: np.ndarray, keep: np.ndarray, seed: int
) -> np.ndarray:
    """The best match among 72 motion terms, averaged over random nine tenths of the frames."""
    padded = np.pad(
        np.hstack([motion, np.diff(motion, axis=0, prepend=motion[:1])]), [(1, 1), (0, 0)]
    )
    model = np.hstack([padded[:-2], padded[1:-1], padded[2:]])[keep]
    random, total = np.random.default_rng(seed), np.zeros(courses.shape[1])
    for _ in range(_N_SPLITS):
        rows = random.permutation(len(model))[: round(0.9 * len(model))]
        matches = [_unit(model[rows] ** p).T @ _unit(courses[rows] ** p) for p in (1, 2)]
        total += np.abs(matches).max(axis=(0, 1))
    return total / _N_SPLITS


def _high_frequency_content(courses: np.ndarray, tr: float) -> np.ndarray:
    """Where half of the power is reached: 0 at 0.01 Hz, and 1 at the Nyquist frequency."""
    frequency = np.fft.rfftfreq(len(courses), tr)
    counted = frequency > _LOWEST_HZ
    power = np.cumsum(np.abs(np.fft.rfft(courses, axis=0)[counted]) ** 2, axis=0)
    halfway = frequency[counted][np.abs(power - power[-1] / 2).argmin(axis=0)]
    return (halfway - _LOWEST_HZ) / (0.5 / tr - _LOWEST_HZ)


def component_features(
    components: Components,
    motion: np.ndarray,
    keep: np.ndarray,
    tr: float,
    mask: np.ndarray,
    grid: Grid,
    csf: np.ndarray,
    seed: int,
) -> dict[str, np.ndarray]:
    """Return each component's four AROMA features, and the verdict `is_motion`.

    `csf` selects among the masked voxels.
    """
    filled = np.pad(ndimage.binary_fill_holes(mask), 1)
    # A nuisance mask holds only the ventricles' core.
    in_csf = masked_values(ndimage.binary_dilation(to_volume(csf, mask)), mask)
    at_edge = masked_values(~erode(filled, grid, _EDGE_MM)[1:-1, 1:-1, 1:-1], mask) & ~in_csf
    weights = np.abs(components.maps)
    weights[weights < _MAP_THRESHOLD] = 0
    total, csf_sum, edge_sum = (weights.sum(axis=1, where=w) for w in (True, in_csf, at_edge))
    correlation = _motion_correlation(components.courses, motion, keep, seed)
    high = _high_frequency_content(bridge_lines(components.courses, keep), tr)
    edge_share = edge_sum / np.maximum(total - csf_sum, 1e-30)
    csf_share = csf_sum / np.maximum(total, 1e-30)
    beyond = _BOUNDARY[0] + _BOUNDARY[1] * correlation + _BOUNDARY[2] * edge_share > 0
    return {
        "motion_correlation": correlation,
        "edge_fraction": edge_share,
        "csf_fraction": csf_share,
        "high_frequency_content": high,
        "is_motion": beyond | (csf_share > _MOST_CSF) | (high > _MOST_HIGH_FREQUENCY),
    }


def partial_removal(courses: np.ndarray, is_motion: np.ndarray) -> np.ndarray:
    """Return the frames × frames matrix of non-aggressive denoising.

    It fits all components together, and subtracts those that are motion.
    """
    return np.eye(len(courses)) - courses[:, is_motion] @ np.linalg.pinv(courses)[is_motion]

"""Checking a device's edge totals, by recomputing a sample of the voxels in NumPy.

A driver can pass a small self-test and still be wrong at full size, so every pass is checked on
its own data. Each total only has to lie within what float32 rounding allows, so a correlation at
the threshold may count or not.
"""

import numpy as np

from brant_nipype.core.voxelwise.edges import IDENTICAL_ABOVE, IDENTICAL_AS, EdgeQuery, EdgeTotals

_ROUNDING = 2.0**-24  # The most that one float32 operation is off, as a share of its result.
_WEIGHT_ERROR = 1e-4  # As a share of a sum of weights.
_DISTANCE_ERROR = 1e-5  # As a share of a squared distance.
# The pass grows with the square of the voxels, so a fixed share of them is a fixed share of it.
_VOXELS_PER_SAMPLE = 2500
_FEWEST_SAMPLED = 12
_ROWS_AT_ONCE = 32


def find_mismatch(
    vectors: np.ndarray, positions: np.ndarray, query: EdgeQuery, totals: EdgeTotals, seed: int = 0
) -> str | None:
    """Return what is wrong with a pass's totals, in words; or None if they pass the check.

    `vectors` is voxels × rank, each of length 1 at most, and `positions` is voxels × 3, in mm.
    """
    counts = totals.values[..., 0, :]
    if not np.isfinite(totals.values).all() or totals.values.min() < 0:
        return "some of its totals are negative or not numbers"
    sample = sample_voxels(counts[0].sum(axis=(0, 1)), seed)
    # Both the device's dot product and ours may be off by one rounding for each component.
    margin = 2 * (vectors.shape[1] + 8) * _ROUNDING
    for start in range(0, len(sample), _ROWS_AT_ONCE):
        voxels = sample[start : start + _ROWS_AT_ONCE]
        correlations = (vectors @ vectors[voxels].T).T.copy()
        for voxel, row in zip(voxels, correlations, strict=True):
            lowest, highest = _allowed_totals(row, voxel, positions, query, margin)
            found = totals.values[..., voxel]
            if len(wrong := np.argwhere((found < lowest) | (found > highest))):
                at = tuple(wrong[0])
                what = ("number of edges", "sum of weights")[at[-1]]
                expected = (lowest[at] + highest[at]) / 2
                return f"a voxel's {what} is {found[at]:.6g}, and NumPy finds {expected:.6g}"
    return _find_contradiction(totals, query, margin)


def _find_contradiction(totals: EdgeTotals, query: EdgeQuery, margin: float) -> str | None:
    """Return what cannot be true of any graph. This is cheap enough for every voxel."""
    counts, weights = totals.values[..., 0, :], totals.values[..., 1, :]
    if (counts.sum(axis=-1) % 2).any():
        return "some edge was counted for only one of its two voxels"
    if (np.diff(counts, axis=0) > 0).any():
        return "a voxel has more edges at a higher threshold"
    lightest = np.reshape(query.thresholds, (-1, 1, 1, 1))
    heaviest = np.arctanh(IDENTICAL_ABOVE + _ROUNDING) if query.fisher else 1
    slack = _WEIGHT_ERROR + counts.max() * _ROUNDING + margin
    too_light = weights < counts * (lightest - slack)
    if (too_light | (weights > counts * heaviest * (1 + slack))).any():
        return "a voxel's sum of weights does not fit its number of edges"
    return None


def sample_voxels(degrees: np.ndarray, seed: int) -> np.ndarray:
    """Choose one voxel from each equal stretch of the mask, and those that a fault favours.

    These are the first and the last, where tiles end, and those with the fewest and most edges.
    """
    n_voxels = len(degrees)
    count = max(_FEWEST_SAMPLED, n_voxels // _VOXELS_PER_SAMPLE)
    spread = (np.arange(count) + np.random.default_rng(seed).random(count)) * n_voxels / count
    return np.unique([*spread.astype(int), 0, n_voxels - 1, degrees.argmin(), degrees.argmax()])


def _allowed_totals(
    row: np.ndarray, voxel: int, positions: np.ndarray, query: EdgeQuery, margin: float
) -> np.ndarray:
    """Return 2 × `query.shape`: the lowest and highest totals that a voxel may have.

    `row` is its correlation with every voxel, each of which may be off by `margin`.
    """
    bounds = np.zeros((2, *query.shape))
    for sign in range(query.shape[1]):
        signed = -row if sign else row
        others = np.flatnonzero(signed > query.thresholds[0] - margin)
        others = others[others != voxel]
        sizes = signed[others].astype(np.float64)
        squared = None
        if query.distance is not None:
            steps = positions[others] - positions[voxel]
            squared = np.einsum("va,va->v", steps, steps)
        # The lower bound takes every doubt against an edge, and the upper bound for it.
        for bound, side in zip(bounds, (-1, 1), strict=True):
            shifted = sizes + side * margin
            weights = _weights(sizes, side, margin) if query.fisher else np.abs(shifted)
            reaches = [True] if squared is None else _reaches(squared, query, side)
            for level, threshold in enumerate(query.thresholds):
                for reach, is_within in enumerate(reaches):
                    is_edge = (shifted > threshold) & is_within
                    count = np.count_nonzero(is_edge)
                    error = _WEIGHT_ERROR + count * _ROUNDING
                    bound[level, sign, reach] = count, (weights @ is_edge) * (1 + side * error)
    return bounds


def _weights(sizes: np.ndarray, side: int, margin: float) -> np.ndarray:
    """Return the lowest (`side` -1) or highest (1) Fisher z that each correlation may weigh."""
    shifted = np.clip(sizes + side * margin, 0, IDENTICAL_ABOVE + _ROUNDING)
    if side < 0:
        shifted[sizes + margin > IDENTICAL_ABOVE] = IDENTICAL_AS
    return 0.5 * np.log((1 + shifted) / (1 - shifted))


def _reaches(squared: np.ndarray, query: EdgeQuery, side: int) -> list[np.ndarray]:
    """Return which pairs are surely (`side` -1) or perhaps (1) short, and which are long."""
    doubt = side * _DISTANCE_ERROR * query.long_from_squared
    return [squared < query.long_from_squared + doubt, squared >= query.long_from_squared - doubt]

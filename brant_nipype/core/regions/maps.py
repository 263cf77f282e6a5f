"""Probabilistic atlases, in which each region is a map of weights and the maps may overlap."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

_ALIKE = 0.7  # The share of neighbouring voxels with one value, above which values are labels.
_SAME_VOXELS = 0.9
_LABELLED = 0.25  # Of a map's peak.
_FRAMES_AT_ONCE = 64


def as_rows(maps: Iterable[np.ndarray]) -> sparse.csr_array:
    """Stack flat maps as a sparse array of maps × voxels, with 0 for what is not finite."""
    voxels, weights, size = [], [], 0
    for values in maps:
        filled = np.flatnonzero(values != 0)
        filled, size = filled[np.isfinite(values[filled])], len(values)
        voxels.append(filled.astype(np.int32))
        weights.append(values[filled].astype(np.float32))
    starts = np.cumsum([0, *map(len, voxels)])
    parts = np.concatenate(weights), np.concatenate(voxels), starts
    return sparse.csr_array(parts, shape=(len(voxels), size))


def each_map(maps: sparse.csr_array) -> list[tuple[np.ndarray, np.ndarray]]:
    """List each map's voxels and their weights."""
    ends = maps.indptr[1:-1]
    return list(zip(np.split(maps.indices, ends), np.split(maps.data, ends), strict=True))


def count_labels(maps: sparse.csr_array) -> list[int]:
    """Return each volume's number of regions if the volumes hold labels; else an empty list.

    Whole numbers may also be percentages. Labels differ from those in that every volume fills
    the same voxels, or that a voxel mostly has its neighbour's value.
    """
    if (maps.data < 0).any() or (maps.data != maps.data.round()).any():
        return []
    counts = [len(np.unique(weights)) for _, weights in each_map(maps)]
    if max(counts) < 2:  # A mask for each region.
        return []
    filling = np.bincount(maps.indices)
    are_neighbors = np.diff(maps.indices) == 1
    n_alike = np.count_nonzero(np.diff(maps.data)[are_neighbors] == 0)
    is_filled_alike = filling[filling > 0].mean() > _SAME_VOXELS * maps.shape[0]
    return counts if is_filled_alike or n_alike > _ALIKE * are_neighbors.sum() else []


def map_cores(maps: sparse.csr_array) -> list[tuple[np.ndarray, np.ndarray]]:
    """List the voxels at which each map has at least a quarter of its peak, and their weights."""
    cores = []
    for voxels, weights in each_map(maps):
        is_core = weights >= _LABELLED * weights.max(initial=0)
        cores.append((voxels[is_core], weights[is_core]))
    return cores


def strongest_map(maps: sparse.csr_array, numbers: list[int]) -> np.ndarray:
    """Return for each voxel the number of the strongest map that has it in its core, or 0."""
    labels, best = np.zeros(maps.shape[1], np.int32), np.zeros(maps.shape[1], np.float32)
    for number, (voxels, weights) in zip(numbers, map_cores(maps), strict=True):
        wins = weights > best[voxels]
        labels[voxels[wins]], best[voxels[wins]] = number, weights[wins]
    return labels


def fit_maps(series: np.ndarray, maps: sparse.csr_array) -> tuple[np.ndarray, int]:
    """Fit each frame of frames × voxels by all of maps × voxels at once, by least squares.

    Returns the coefficients as frames × maps, and how many maps are combinations of the others.
    """
    maps = maps.astype(np.float64)
    lengths = np.sqrt(maps.multiply(maps).sum(axis=1))
    scales = 1 / np.where(lengths, lengths, np.inf)  # So that a faint map is not lost to rounding.
    products = (maps @ maps.T).toarray() * np.outer(scales, scales)
    blocks = np.array_split(series, -(-len(series) // _FRAMES_AT_ONCE))
    overlaps = np.hstack([maps @ np.ascontiguousarray(block.T, np.float64) for block in blocks])
    fitted, _, rank, _ = np.linalg.lstsq(products, overlaps * scales[:, None], rcond=1e-11)
    return fitted.T * scales, int(np.count_nonzero(lengths) - rank)

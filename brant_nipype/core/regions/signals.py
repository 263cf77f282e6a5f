"""Extracting one time series or mean value for each region."""

import numpy as np

from brant_nipype.core.regions.shapes import positions_in


def members(voxel_labels: np.ndarray, numbers: list[int]) -> list[np.ndarray]:
    """Return the voxels of each of an ascending list of regions."""
    place = positions_in(voxel_labels, numbers)
    ends = np.cumsum(np.bincount(place, minlength=len(numbers)))
    return np.split(np.argsort(place, kind="stable"), ends)[: len(numbers)]


def _first_component(block: np.ndarray) -> np.ndarray:
    """With the sign of the mean, and its scale too if all voxels are alike."""
    block = block - block.mean(axis=0, dtype=np.float64)
    if block.shape[0] < block.shape[1]:
        values, vectors = np.linalg.eigh(block @ block.T)
        component = vectors[:, -1] * np.sqrt(values[-1])
    else:
        component = block @ np.linalg.eigh(block.T @ block)[1][:, -1]
    return component * np.copysign(block.shape[1] ** -0.5, component @ block.mean(axis=1))


def region_signals(series: np.ndarray, regions: list[np.ndarray], signal: str) -> np.ndarray:
    """Return each region's mean or first component, as frames × regions; NaN if it is empty."""
    signals = np.full((len(series), len(regions)), np.nan)
    for column, voxels in enumerate(regions):
        if len(voxels) and signal == "pca":
            signals[:, column] = _first_component(series.take(voxels, axis=1))
        elif len(voxels):
            signals[:, column] = series.take(voxels, axis=1).mean(axis=1, dtype=np.float64)
    return signals


def finite_means(values: np.ndarray, voxel_labels: np.ndarray, numbers: list[int]) -> np.ndarray:
    """Return each region's mean of one volume; NaN if it has no finite value."""
    finite, count = np.isfinite(values), len(numbers)
    place = positions_in(voxel_labels[finite], numbers)
    sizes = np.bincount(place, minlength=count)
    return (np.bincount(place, values[finite], count) / np.where(sizes, sizes, np.nan))[:count]

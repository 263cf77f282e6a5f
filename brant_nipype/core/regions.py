"""Regions of interest: drawing them, their signals and their correlations."""

import numpy as np

from brant_nipype.core.grid import Grid


def draw_spheres(grid: Grid, centers: np.ndarray, radius: float) -> np.ndarray:
    """Label voxels within `radius` mm of each centre, from 1. A later sphere overwrites."""
    from scipy.spatial import KDTree

    labels = np.zeros(grid.size, dtype=np.int16)
    tree = KDTree(grid.to_world(np.indices(grid.shape).reshape(3, -1).T))
    for label, voxels in enumerate(tree.query_ball_point(centers, radius + 1e-6), start=1):
        labels[voxels] = label
    return labels.reshape(grid.shape)


def region_means(series: np.ndarray, voxel_labels: np.ndarray, labels: list[int]) -> np.ndarray:
    """Each region's mean signal, as frames × regions; NaN for a region with no voxel."""
    means = np.full((len(series), len(labels)), np.nan)
    for column, label in enumerate(labels):
        voxels = np.flatnonzero(voxel_labels == label)
        if len(voxels):
            means[:, column] = series[:, voxels].mean(axis=1, dtype=np.float64)
    return means


def pearson(signals: np.ndarray) -> np.ndarray:
    """The correlation matrix, exactly symmetric; NaN for a missing or constant signal."""
    centered = signals - signals.mean(axis=0)
    varies = np.ptp(signals, axis=0) > 0
    unit = centered / np.where(varies, np.linalg.norm(centered, axis=0), np.nan)
    matrix = np.clip(unit.T @ unit, -1, 1)
    np.fill_diagonal(matrix, np.where(varies, 1.0, np.nan))
    return (matrix + matrix.T) / 2


def fisher_z(correlations: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.arctanh(correlations)

"""Measures of the whole correlation matrix. With R = F Fᵀ, each is linear in the voxels."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from brant_nipype.core.grid import masked_values, neighbor_table, to_volume
from brant_nipype.core.parallel import each_block, over_blocks
from brant_nipype.core.resampling import FWHM_PER_SIGMA

_BLOCK = 4096


def _gram(vectors: np.ndarray, n_threads: int) -> np.ndarray:
    def block_gram(voxels: slice) -> np.ndarray:
        block = vectors[voxels].astype(np.float64)
        return block.T @ block

    empty = np.zeros((vectors.shape[1],) * 2)
    return sum(each_block(block_gram, len(vectors), _BLOCK, n_threads), empty)


def _times(vectors: np.ndarray, weights: np.ndarray, n_threads: int) -> np.ndarray:
    return np.concatenate(
        over_blocks(lambda v: vectors[v] @ weights, len(vectors), _BLOCK, n_threads)
    )


def eigenvector_centrality(vectors: np.ndarray, n_threads: int = 1) -> np.ndarray:
    """Return the unit leading eigenvector of (1 + r) / 2, which is that of [1 F] [1 F]ᵀ."""
    sums = vectors.sum(axis=0, dtype=np.float64)[None]
    gram = np.block([[np.array([[len(vectors)]]), sums], [sums.T, _gram(vectors, n_threads)]])
    leading = np.linalg.eigh(gram)[1][:, -1]
    centrality = np.abs(leading[0] + _times(vectors, leading[1:], n_threads))
    return centrality / np.linalg.norm(centrality)


@dataclass(frozen=True, eq=False)
class VoxelCorrelations:
    """CONN's measures. The two radial ones are 3 array axes × voxels."""

    local: np.ndarray
    radial_contrast: np.ndarray
    intrinsic: np.ndarray
    global_mean: np.ndarray
    radial_similarity: np.ndarray


def _smoothing_matrix(length: int, sigma: float) -> np.ndarray:
    radius = min(int(3 * sigma + 0.5), length)
    return ndimage.gaussian_filter1d(np.eye(length), sigma, axis=0, mode="reflect", radius=radius)


def _local_terms(
    component: np.ndarray, mask: np.ndarray, smoothers: list[np.ndarray]
) -> np.ndarray:
    """One component's share of local correlation, and of radial contrast along each axis."""
    smooth = to_volume(component.astype(np.float64), mask)
    for matrix in smoothers:  # Each product moves the axis that it smoothed to the end.
        smooth = np.tensordot(smooth, matrix, axes=(0, 1))
    slopes = [
        ndimage.correlate1d(smooth, [-0.5, 0, 0.5], axis, mode="nearest") for axis in range(3)
    ]
    return np.stack([masked_values(volume, mask) for volume in (smooth, *slopes)]) * component


def _axis_neighbors(mask: np.ndarray) -> np.ndarray:
    """(previous, next) × axis × voxels: −1 outside the mask, the voxel itself past the image."""
    table = neighbor_table(mask, 6).T[[[2, 1, 0], [3, 4, 5]]]
    for axis in range(3):
        for side, face in enumerate((0, -1)):
            on_face = np.zeros(mask.shape, dtype=bool)
            np.moveaxis(on_face, axis, 0)[face] = True
            voxels = np.flatnonzero(masked_values(on_face, mask))
            table[side, axis, voxels] = voxels
    return table


def voxel_correlations(
    vectors: np.ndarray, mask: np.ndarray, spacing: np.ndarray, fwhm: float, n_threads: int = 1
) -> VoxelCorrelations:
    """Compute CONN's voxel-to-voxel measures from voxels × rank. `fwhm` is in mm."""
    n_voxels, rank = vectors.shape
    sigmas = fwhm / FWHM_PER_SIGMA / spacing
    smoothers = [_smoothing_matrix(n, sigma) for n, sigma in zip(mask.shape, sigmas, strict=True)]
    local = sum(
        each_block(
            lambda k: _local_terms(vectors[:, k.start], mask, smoothers), rank, 1, n_threads
        ),
        np.zeros((4, n_voxels)),
    )

    gram = _gram(vectors, n_threads) / n_voxels
    neighbors = _axis_neighbors(mask)

    def root_mean_squares(voxels: slice) -> np.ndarray:
        numbers = neighbors[:, :, voxels]
        before, after = np.where(numbers[..., None] >= 0, vectors[numbers], 0)
        rows = np.concatenate([vectors[None, voxels], (after - before) / 2], dtype=np.float64)
        return np.sqrt(np.maximum(np.einsum("avk,avk->av", rows @ gram, rows), 0))

    spread = np.hstack(over_blocks(root_mean_squares, n_voxels, 1024, n_threads))
    mean = _times(vectors, vectors.mean(axis=0, dtype=np.float64), n_threads)
    return VoxelCorrelations(local[0], local[1:], spread[0], mean, spread[1:])

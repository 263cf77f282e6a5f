"""Voxel series as short unit vectors whose dot products are their correlations."""

from dataclasses import dataclass

import numpy as np

from brant_nipype.core.parallel import each_block, limited_threads, over_blocks

# The most that dropping components may move any correlation. Counts are promised to 1e-5; the
# rest of that is left to float32 rounding.
MAX_RANK_ERROR = 1e-6
_BLOCK = 1024


@dataclass(frozen=True, eq=False)
class Factors:
    """A low-rank factorisation of the voxel × voxel correlation matrix.

    `vectors` is voxels × rank, float32. No dot product is further than `error_bound` from r.
    """

    vectors: np.ndarray
    error_bound: float

    @property
    def rank(self) -> int:
        return self.vectors.shape[1]


def factorize(series: np.ndarray, n_threads: int = 1, n_components: int | None = None) -> Factors:
    """Project onto the fewest principal components that keep every correlation; or `n_components`.

    Dropped parts are orthogonal to kept ones, so a correlation changes by their dot product, which
    is at most the larger of their squared lengths. That is measured for every voxel, not assumed.
    `series` must be finite and vary in every voxel. It is overwritten, to save its size in memory.
    """
    n_frames, n_voxels = series.shape

    def standardize(voxels: slice) -> np.ndarray:
        block = series[:, voxels].astype(np.float64)
        block -= block.mean(axis=0)
        block /= np.sqrt(np.einsum("tv,tv->v", block, block))
        series[:, voxels] = block
        return block @ block.T

    gram = sum(each_block(standardize, n_voxels, _BLOCK, n_threads), np.zeros((n_frames, n_frames)))
    with limited_threads(1):
        components = np.linalg.eigh(gram)[1].T[::-1].astype(np.float32)

    def rotate(voxels: slice) -> np.ndarray:
        series[:, voxels] = scores = components @ series[:, voxels].astype(np.float32)
        energy = np.square(scores, out=scores)
        for component in range(n_frames - 2, -1, -1):
            energy[component] += energy[component + 1]
        return energy.max(axis=1)

    # dropped[k] is the most that any voxel loses if k components are kept.
    dropped = np.append(np.max(over_blocks(rotate, n_voxels, _BLOCK, n_threads), axis=0), 0)
    rank = min(int(np.argmax(dropped <= MAX_RANK_ERROR)), n_components or n_frames)

    vectors = np.empty((n_voxels, rank), dtype=np.float32)
    over_blocks(lambda v: np.copyto(vectors[v], series[:rank, v].T), n_voxels, _BLOCK, n_threads)
    return Factors(vectors, float(dropped[rank]))

"""Where the CPU kernel should ask whether a block of dot products can still reach the threshold."""

import numpy as np

from brant_nipype.cl.tiles import Tiling

_SAMPLED_BLOCKS = 96
# Shares of all blocks that each checkpoint should have ruled out.
_SHARES = (0.5, 0.9)
_CHECK_COST = 8  # In components.


def choose_checkpoints(vectors: np.ndarray, threshold: float, tiling: Tiling) -> np.ndarray:
    """Choose after how many components to check, from a sample of blocks.

    The choice affects speed, never the answer.
    """
    random = np.random.default_rng(0)
    rank = vectors.shape[1]

    def sample(size: int) -> tuple[np.ndarray, np.ndarray]:
        voxels = random.integers(len(vectors)) + np.arange(size)
        block = vectors.take(voxels, axis=0, mode="wrap")
        return block, np.sqrt(np.maximum(1 - np.cumsum(block**2, axis=1), 0))

    needed = []
    for _ in range(_SAMPLED_BLOCKS):
        (rows, row_tails), (columns, column_tails) = sample(tiling.rows), sample(tiling.columns)
        bounds = np.cumsum(rows[:, None] * columns, axis=-1) + row_tails[:, None] * column_tails
        possible = np.flatnonzero(bounds.max(axis=(0, 1)) > threshold)
        needed.append(possible[-1] + 2 if len(possible) else 1)
    stops = np.unique(np.quantile(needed, _SHARES, method="higher"))
    return stops[stops < rank - _CHECK_COST].astype(np.int32)


def tail_lengths(vectors: np.ndarray, checkpoints: np.ndarray) -> np.ndarray:
    """Return voxels × checkpoints: the length of each vector from that component on."""
    # OpenCL has no empty buffers, so there is always a column.
    tails = np.zeros((len(vectors), max(len(checkpoints), 1)), dtype=np.float32)
    for column, start in enumerate(checkpoints):
        tails[:, column] = np.sqrt(np.einsum("vk,vk->v", vectors[:, start:], vectors[:, start:]))
    return tails

"""Regional homogeneity: Kendall's concordance of each voxel with its neighbours."""

import numpy as np

from brant_nipype.core.parallel import compiled, over_blocks


@compiled
def _centered_ranks(values: np.ndarray, order: np.ndarray, ranks: np.ndarray) -> None:
    """Doubled, so that tied ones are whole numbers too, and take half the memory."""
    n_frames = values.shape[1]
    for voxel in range(len(values)):
        row, sorter = values[voxel], order[voxel]
        start = 0
        while start < n_frames:
            stop = start + 1
            while stop < n_frames and row[sorter[stop]] == row[sorter[start]]:
                stop += 1
            for tied in range(start, stop):
                ranks[voxel, sorter[tied]] = start + stop - n_frames
            start = stop


@compiled
def _concordance(ranks: np.ndarray, table: np.ndarray, start: int, stop: int) -> np.ndarray:
    n_frames = ranks.shape[1]
    result = np.empty(stop - start)
    for voxel in range(start, stop):
        total = ranks[voxel].astype(np.int32)
        members = 1
        for neighbor in table[voxel]:
            if neighbor >= 0:
                members += 1
                for frame in range(n_frames):
                    total[frame] += ranks[neighbor, frame]
        spread = 0.0
        for frame in range(n_frames):
            spread += np.float64(total[frame]) ** 2
        result[voxel - start] = 3 * spread / (members**2 * (float(n_frames) ** 3 - n_frames))
    return result


def reho(series: np.ndarray, table: np.ndarray, n_threads: int = 1) -> np.ndarray:
    """Return Kendall's W of each voxel and its neighbours. Ties take their mean rank.

    `series` is frames × voxels, and `table` is voxels × their neighbours, with −1 for none.
    """
    n_voxels = series.shape[1]
    ranks = np.empty(series.shape[::-1], dtype=np.int16 if len(series) < 2**15 else np.int32)

    def rank(voxels: slice) -> None:
        values = np.ascontiguousarray(series[:, voxels].T)
        _centered_ranks(values, np.argsort(values, axis=1), ranks[voxels])

    over_blocks(rank, n_voxels, 1024, n_threads)
    return np.concatenate(
        over_blocks(
            lambda v: _concordance(ranks, table, v.start, v.stop), n_voxels, 4096, n_threads
        )
    )

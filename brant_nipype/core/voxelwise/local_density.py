"""lFCD: the size of the region that grows from a voxel through voxels correlated with it.

Up to 64 seeds from one 4 × 4 × 4 cube grow together, one bit each. Their regions overlap, so one
small matrix product and one walk serve them all, and correlations are computed only on demand.
"""

import numpy as np
import scipy.linalg  # noqa: F401  (Numba's dot uses SciPy's BLAS: load it before limiting threads)

from brant_nipype.core.grid import neighbor_table, voxel_indices
from brant_nipype.core.parallel import compiled, over_blocks

_CUBE = 4
_SEEDS = _CUBE**3
_BATCH = 128


@compiled
def _mark_edges(
    vectors: np.ndarray,
    voxels: np.ndarray,
    seed_vectors: np.ndarray,
    threshold: np.float32,
    edges: np.ndarray,
) -> None:
    """Set a bit in `edges[voxel]` for each seed that the voxel is correlated with."""
    gathered = np.empty((_BATCH, vectors.shape[1]), dtype=np.float32)
    for start in range(0, len(voxels), _BATCH):
        batch = voxels[start : start + _BATCH]
        for row in range(len(batch)):
            source, target = vectors[batch[row]], gathered[row]
            for component in range(len(source)):
                target[component] = source[component]
        correlations = np.dot(gathered[: len(batch)], seed_vectors)
        for row in range(len(batch)):
            values, bits = correlations[row], np.uint64(0)
            for seed in range(len(values)):
                bits |= np.uint64(values[seed] > threshold) << np.uint64(seed)
            edges[batch[row]] = bits


@compiled
def _grow_cubes(
    vectors: np.ndarray,
    table: np.ndarray,
    members: np.ndarray,
    starts: np.ndarray,
    threshold: np.float32,
    sizes: np.ndarray,
) -> None:
    """Grow from each cube, `members[starts[i]:starts[i + 1]]`, breadth first."""
    n_voxels = len(vectors)
    # A spare last entry absorbs the table's −1 for a missing neighbour.
    edges = np.zeros(n_voxels + 1, dtype=np.uint64)
    unreached = np.zeros(n_voxels + 1, dtype=np.uint64)
    arriving = np.zeros(n_voxels + 1, dtype=np.uint64)
    known = np.zeros(n_voxels + 1, dtype=np.bool_)
    known[-1] = True
    expanded = np.zeros(n_voxels, dtype=np.bool_)
    touched = np.empty(n_voxels + 1, dtype=np.int32)
    wave, next_wave = np.empty(n_voxels + 1, dtype=np.int32), np.empty(n_voxels + 1, dtype=np.int32)

    for cube in range(len(starts) - 1):
        seeds = members[starts[cube] : starts[cube + 1]]
        seed_vectors = np.ascontiguousarray(vectors[seeds].T)
        _mark_edges(vectors, seeds, seed_vectors, threshold, edges)
        for bit, seed in enumerate(seeds):
            arriving[seed] = np.uint64(1) << np.uint64(bit)
            edges[seed] &= ~arriving[seed]
            unreached[seed], known[seed] = edges[seed], True
            wave[bit] = touched[bit] = seed
        n_wave = n_touched = len(seeds)

        while n_wave:
            n_marked = n_touched
            for voxel in wave[:n_wave]:
                if not expanded[voxel]:
                    expanded[voxel] = True
                    for side in range(table.shape[1]):
                        neighbor = table[voxel, side]
                        touched[n_touched] = neighbor
                        n_touched += not known[neighbor]
                        known[neighbor] = True
            _mark_edges(vectors, touched[n_marked:n_touched], seed_vectors, threshold, edges)
            for voxel in touched[n_marked:n_touched]:
                unreached[voxel] = edges[voxel]

            n_next = 0
            for voxel in wave[:n_wave]:
                front, arriving[voxel] = arriving[voxel], 0
                for side in range(table.shape[1]):
                    neighbor = table[voxel, side]
                    new = front & unreached[neighbor]
                    if new:
                        unreached[neighbor] ^= new
                        next_wave[n_next] = neighbor
                        n_next += arriving[neighbor] == 0
                        arriving[neighbor] |= new
            wave, next_wave, n_wave = next_wave, wave, n_next

        counts = np.zeros(_SEEDS, dtype=np.uint64)
        for voxel in touched[:n_touched]:
            if expanded[voxel]:
                reached = edges[voxel] ^ unreached[voxel]
                for bit in range(len(counts)):
                    counts[bit] += (reached >> np.uint64(bit)) & np.uint64(1)
            known[voxel] = expanded[voxel] = False
        for bit, seed in enumerate(seeds):
            sizes[seed] = counts[bit]


def local_density(
    vectors: np.ndarray, mask: np.ndarray, threshold: float, neighbors: int, n_threads: int = 1
) -> np.ndarray:
    """Each voxel's region size, not counting the voxel itself."""
    table = neighbor_table(mask, neighbors)
    cubes = np.ravel_multi_index(tuple(voxel_indices(mask).T // _CUBE), mask.shape, order="F")
    members = np.argsort(cubes, kind="stable").astype(np.int32)
    starts = np.flatnonzero(np.diff(cubes[members], prepend=-1, append=-1))
    sizes = np.zeros(len(vectors), dtype=np.int64)

    def grow(part: slice) -> None:
        bounds = starts[part.start : part.stop + 1]
        _grow_cubes(vectors, table, members, bounds, np.float32(threshold), sizes)

    over_blocks(grow, len(starts) - 1, 32, n_threads)
    return sizes

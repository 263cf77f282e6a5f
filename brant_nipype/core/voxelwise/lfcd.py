"""Local FCD (lFCD): the size of the cluster that grows from a voxel through correlated voxels.

Space is cut into cubes of 4 × 4 × 4 voxels, so that a region's part in a cube is one 64-bit word,
with voxel (x, y, z) at bit x + 4y + 16z, and grows by shifts. The seeds of one cube grow together,
a word each. Their correlations with another cube are one small matrix product, which is computed
only when one of them gets there.
"""

from itertools import product

import numpy as np
import scipy.linalg  # noqa: F401  (Numba's dot uses SciPy's BLAS: load it before limiting threads)

from brant_nipype.core.bits import count_ones
from brant_nipype.core.grid import AXES_CROSSED, neighbor_table, to_volume, voxel_indices
from brant_nipype.core.parallel import compiled, over_blocks

_SIDE = 4
_LANES = _SIDE**3
_STRIDES = np.array([1, _SIDE, _SIDE**2])
_ONE, _NONE = np.uint64(1), np.uint64(0)


def _face(step: tuple[int, ...]) -> np.uint64:
    """The voxels of a cube that touch its neighbour in this direction."""
    position = np.arange(_LANES)[:, None] // _STRIDES % _SIDE
    outside = (position + step < 0) | (position + step >= _SIDE)
    touching = np.flatnonzero((outside == np.not_equal(step, 0)).all(axis=1))
    return np.uint64(sum(1 << int(bit) for bit in touching))


# These tables are built with `_face`, so they follow it. Steps are in `neighbor_table`'s order.
_STEPS = np.array([step[::-1] for step in product((-1, 0, 1), repeat=3) if any(step)])
_FACES = np.array([_face(tuple(step)) for step in _STEPS])
_AXES = np.count_nonzero(_STEPS, axis=1)
# Turning a word left by this takes a face to the voxels that it touches in the next cube.
_TURNS = (-(_SIDE - 1) * (_STEPS @ _STRIDES) % _LANES).astype(np.uint64)
_NOT_LOW_X, _NOT_HIGH_X = ~_face((-1, 0, 0)), ~_face((1, 0, 0))
_NOT_LOW_Y, _NOT_HIGH_Y = ~_face((0, -1, 0)), ~_face((0, 1, 0))


@compiled
def _dilate(word: np.uint64, axes: int) -> np.uint64:
    """Add the voxels that are one step away along at most this many axes."""
    if axes == 0:
        return word
    x = word | (word & _NOT_HIGH_X) << _ONE | (word & _NOT_LOW_X) >> _ONE
    before_y = word if axes == 1 else x
    xy = x | (before_y & _NOT_HIGH_Y) << np.uint64(4) | (before_y & _NOT_LOW_Y) >> np.uint64(4)
    before_z = word if axes == 1 else xy
    if axes == 2:
        before_z = x | (word & _NOT_HIGH_Y) << np.uint64(4) | (word & _NOT_LOW_Y) >> np.uint64(4)
    return xy | before_z << np.uint64(16) | before_z >> np.uint64(16)


@compiled
def mark_edges(
    correlations: np.ndarray, bits: np.ndarray, threshold: np.float32, words: np.ndarray
) -> None:
    """Set each column's word to the `bits` of the rows that it has an edge to."""
    words[:] = 0
    for voxel in range(len(bits)):
        values, bit = correlations[voxel], bits[voxel]
        for seed in range(len(values)):
            words[seed] |= bit if values[seed] > threshold else _NONE


@compiled
def _spread_in_cube(new: np.ndarray, unreached: np.ndarray, axes: int) -> np.uint64:
    """Grow `new` as far as it goes, taking from `unreached`. Returns the union of its words."""
    while True:
        grown, union = _NONE, _NONE
        for seed in range(len(new)):
            added = _dilate(new[seed], axes) & unreached[seed]
            unreached[seed] ^= added
            new[seed] |= added
            grown |= added
            union |= new[seed]
        if not grown:
            return union


@compiled
def _cross_face(
    new: np.ndarray, side: int, axes: int, unreached: np.ndarray, arriving: np.ndarray
) -> bool:
    """Step into the neighbouring cube on one side. Returns whether any voxel was reached."""
    face, turn, any_added = _FACES[side], _TURNS[side], _NONE
    for seed in range(len(new)):
        leaving = _dilate(new[seed] & face, axes) & face
        added = (leaving << turn | leaving >> (np.uint64(_LANES) - turn)) & unreached[seed]
        unreached[seed] ^= added
        arriving[seed] |= added
        any_added |= added
    return bool(any_added)


@compiled
def _count_bits(words: np.ndarray, counts: np.ndarray) -> None:
    for seed in range(len(counts)):
        counts[seed] += count_ones(words[seed])


@compiled
def _grow_regions(
    vectors: np.ndarray,
    bits: np.ndarray,
    starts: np.ndarray,
    table: np.ndarray,
    seed_cubes: np.ndarray,
    threshold: np.float32,
    axes: int,
    sizes: np.ndarray,
) -> None:
    """Voxels are sorted by cube: cube c holds `starts[c]` to `starts[c + 1]`."""
    n_cubes = len(table)
    edges = np.empty((n_cubes, _LANES), dtype=np.uint64)
    unreached, arriving = np.empty_like(edges), np.zeros_like(edges)
    queue = np.empty(n_cubes, dtype=np.int64)
    queued = np.zeros(n_cubes, dtype=np.bool_)

    for home in seed_cubes:
        first, last = starts[home], starts[home + 1]
        seeds = np.ascontiguousarray(vectors[first:last].T)
        known = np.zeros(n_cubes, dtype=np.bool_)
        mark_edges(np.dot(vectors[first:last], seeds), bits[first:last], threshold, edges[home])
        arriving[home, : last - first] = bits[first:last]
        edges[home] &= ~arriving[home]
        unreached[home] = edges[home]
        known[home] = queued[home] = True
        queue[0], head, tail = home, 0, 1

        while head < tail:
            cube = queue[head % n_cubes]
            head += 1
            queued[cube] = False
            new = arriving[cube]
            union = _spread_in_cube(new, unreached[cube], axes)
            for side in range(len(_FACES)):
                other = table[cube, side]
                if other < 0 or _AXES[side] > axes or not union & _FACES[side]:
                    continue
                if not known[other]:
                    known[other] = True
                    voxels = slice(starts[other], starts[other + 1])
                    mark_edges(
                        np.dot(vectors[voxels], seeds), bits[voxels], threshold, edges[other]
                    )
                    for seed in range(_LANES):
                        unreached[other, seed] = edges[other, seed]
                crossed = _cross_face(
                    new, side, axes - _AXES[side], unreached[other], arriving[other]
                )
                if crossed and not queued[other]:
                    queued[other] = True
                    queue[tail % n_cubes] = other
                    tail += 1
            new[:] = 0

        for cube in np.flatnonzero(known):
            _count_bits(edges[cube] ^ unreached[cube], sizes[first:last])


def local_density(
    vectors: np.ndarray, mask: np.ndarray, threshold: float, neighbors: int, n_threads: int = 1
) -> np.ndarray:
    """Return each masked voxel's lFCD: its region's size, not counting the voxel itself.

    `vectors` is voxels × rank, and their dot products are the correlations.
    """
    cubes, within = np.divmod(voxel_indices(mask), _SIDE)
    occupied = np.zeros(cubes.max(axis=0) + 1, dtype=bool)
    occupied[tuple(cubes.T)] = True
    n_cubes = int(occupied.sum())
    numbers = to_volume(np.arange(n_cubes), occupied)[tuple(cubes.T)]
    order = np.argsort(numbers, kind="stable")
    arrays = (
        vectors[order],
        _ONE << (within[order] @ _STRIDES).astype(np.uint64),
        np.searchsorted(numbers[order], np.arange(n_cubes + 1)),
        neighbor_table(occupied, 26),
    )
    sizes = np.zeros(len(vectors), dtype=np.int64)

    def grow(part: slice) -> None:
        seed_cubes = np.arange(part.start, part.stop)
        _grow_regions(*arrays, seed_cubes, np.float32(threshold), AXES_CROSSED[neighbors], sizes)

    over_blocks(grow, n_cubes, 32, n_threads)
    return sizes[np.argsort(order)]

"""Local FCD (lFCD) of elements whose neighbours are given by a table, as a mesh's are.

The elements are cut into patches of at most 64. The seeds of one patch grow together: each element
has a 64-bit word, with a bit for each seed. Their correlations with another patch are one small
matrix product, which is computed only when one of them gets there.
"""

import numpy as np

from brant_nipype.core.parallel import compiled, over_blocks
from brant_nipype.core.voxelwise.lfcd import mark_edges

_LANES = 64
_BITS = np.uint64(1) << np.arange(_LANES, dtype=np.uint64)


@compiled
def _patches(table: np.ndarray) -> np.ndarray:
    """Number compact patches, by growing each outwards from the first element that is left."""
    numbers, members, count = np.full(len(table), -1), np.empty(_LANES, np.int64), 0
    for first in range(len(table)):
        if numbers[first] >= 0:
            continue
        numbers[first] = count
        members[0] = first
        done, size = 0, 1
        while done < size:
            for other in table[members[done]]:
                if other >= 0 and numbers[other] < 0 and size < _LANES:
                    numbers[other] = count
                    members[size] = other
                    size += 1
            done += 1
        count += 1
    return numbers


@compiled
def _grow_regions(
    vectors: np.ndarray,
    patch_of: np.ndarray,
    starts: np.ndarray,
    table: np.ndarray,
    seed_patches: np.ndarray,
    threshold: np.float32,
    sizes: np.ndarray,
) -> None:
    """Elements are sorted by patch: patch p holds `starts[p]` to `starts[p + 1]`."""
    n = len(table)
    edges, reached = np.empty(n, np.uint64), np.zeros(n, np.uint64)
    queue, queued = np.empty(n, np.int64), np.zeros(n, np.bool_)
    for home in seed_patches:
        first, last = starts[home], starts[home + 1]
        seeds, bits = vectors[first:last], _BITS[: last - first]
        known = np.zeros(len(starts) - 1, np.bool_)
        reached[first:last] = bits
        queued[first:last] = True
        queue[: last - first] = np.arange(first, last)
        head, tail = 0, last - first
        while head < tail:
            element = queue[head % n]
            head += 1
            queued[element] = False
            for other in table[element]:
                if other < 0:
                    continue
                patch = patch_of[other]
                if not known[patch]:
                    known[patch] = True
                    span = slice(starts[patch], starts[patch + 1])
                    mark_edges(np.dot(seeds, vectors[span].T), bits, threshold, edges[span])
                added = reached[element] & edges[other] & ~reached[other]
                if added:
                    reached[other] |= added
                    if not queued[other]:
                        queued[other] = True
                        queue[tail % n] = other
                        tail += 1
        known[home] = True
        counts = sizes[first:last]
        for patch in np.flatnonzero(known):
            for element in range(starts[patch], starts[patch + 1]):
                word = reached[element]
                reached[element] = 0
                for seed in range(len(bits)):
                    counts[seed] += (word & bits[seed]) != 0


def local_density_by_table(
    vectors: np.ndarray, table: np.ndarray, threshold: float, n_threads: int = 1
) -> np.ndarray:
    """Return each element's lFCD. `table` is elements × their neighbours, with −1 for none."""
    patches = _patches(table)
    order = np.argsort(patches, kind="stable")
    places, n_patches = np.argsort(order), patches.max() + 1
    arrays = (
        vectors[order],
        patches[order],
        np.searchsorted(patches[order], np.arange(n_patches + 1)),
        np.append(places, -1).astype(np.int32)[table[order]],
    )
    sizes = np.zeros(len(vectors), dtype=np.int64)

    def grow(part: slice) -> None:
        _grow_regions(*arrays, np.arange(part.start, part.stop), np.float32(threshold), sizes)

    over_blocks(grow, n_patches, 32, n_threads)
    return sizes[places] - 1

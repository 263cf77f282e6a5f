"""Smith and Nichols's threshold-free cluster enhancement, as an exact integral.

From the highest voxel down, each joins the clusters that it touches. A cluster keeps its size
until the next one joins, so its part of ∫ extent^E · h² dh is known in closed form, and no steps
of h are needed. E is 0.5 in a volume, and 1 on a surface.
"""

from itertools import product

import numpy as np
from scipy import ndimage

from brant_nipype.core.bits import lowest_one
from brant_nipype.core.parallel import compiled
from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.core.union_find import root_of

# A voxel's 3 × 3 × 3 cube is a word, with the step (x, y, z) at bit 13 + x + 3y + 9z.
_STEPS = np.array([step[::-1] for step in product((-1, 0, 1), repeat=3)])
_NOT_LOW_X, _NOT_HIGH_X, _NOT_LOW_Y, _NOT_HIGH_Y = (
    sum(1 << bit for bit in range(27) if _STEPS[bit, axis] != side)
    for axis, side in product((0, 1), (-1, 1))
)


@compiled
def _sort_keys(heights: np.ndarray) -> np.ndarray:
    """Pack each nonzero element's magnitude and number, since sorting is faster than argsort."""
    keys, count, bits = np.empty(len(heights), np.int64), 0, heights.view(np.int32)
    for element in range(len(heights)):
        magnitude = np.int64(bits[element] & 0x7FFFFFFF)
        keys[count] = magnitude << 32 | element
        count += int(magnitude > 0)
    return keys[:count]


@compiled
def _signed_ranks(heights: np.ndarray, order: np.ndarray, places: np.ndarray, n: int) -> np.ndarray:
    """Put each element's rank, from 1 and with its sign, at its place among `n` zeros."""
    ranks = np.zeros(n, np.int32)
    for rank, element in enumerate(order):
        ranks[places[element]] = rank + 1 if heights[element] > 0 else -rank - 1
    return ranks


@compiled
def _higher_by_table(ranks: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List each element's higher neighbours of its sign, as the starts and ranks of a CSR array."""
    starts, higher = np.zeros(len(table) + 1, np.int32), np.empty(table.size + 1, np.int32)
    count = 0
    for element in range(len(table)):
        sign = np.sign(ranks[element])
        for neighbor in table[element]:  # −1, for none, finds the last rank, which is 0.
            higher[count] = sign * ranks[neighbor] - 1
            count += sign * ranks[neighbor] > sign * ranks[element]
        starts[element + 1] = count
    return starts, higher


@compiled
def _dilate(word: int) -> int:
    word |= (word & _NOT_HIGH_X) << 1 | (word & _NOT_LOW_X) >> 1
    word |= (word & _NOT_HIGH_Y) << 3 | (word & _NOT_LOW_Y) >> 3
    return word | word << 9 | word >> 9


@compiled
def _higher_in_lattice(
    ranks: np.ndarray, places: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same for 26 neighbours, but only one of those that touch each other.

    They are one cluster by the time that the voxel joins, and most voxels then have a single one.
    """
    first, last = places[0], places[-1] + 1
    own, cubes = ranks[first:last], np.zeros(last - first, np.int32)
    signs, sizes = np.sign(own), np.abs(own)
    for bit, offset in enumerate(offsets):
        others, flag = ranks[first + offset : last + offset], np.int32(1 << bit)
        for at in range(len(own)):
            cubes[at] |= flag if np.int32(signs[at] * others[at]) > sizes[at] else np.int32(0)
    starts, higher = np.zeros(len(places) + 1, np.int32), np.empty(26 * len(places), np.int32)
    count = 0
    for element, place in enumerate(places):
        left = np.int64(cubes[place - first])
        while left:
            bit = lowest_one(np.uint64(left))
            higher[count] = abs(ranks[place + offsets[bit]]) - 1
            count += 1
            left &= ~_dilate(_dilate(_dilate(1 << bit) & left) & left)
        starts[element + 1] = count
    return starts, higher


@compiled
def _grow(
    order: np.ndarray, starts: np.ndarray, higher: np.ndarray, element_sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By rank, return the size of each element's cluster when it joins, and who joins that next."""
    n = len(order)
    roots, latest = np.empty(n, np.int32), np.empty(n, np.int32)
    sizes, heirs = np.empty(n), np.full(n, n, np.int32)
    for rank in range(n - 1, -1, -1):
        element, home = order[rank], rank
        size = element_sizes[element]
        for link in range(starts[element], starts[element + 1]):
            root = root_of(roots, np.int64(higher[link]))
            if root != home:
                heirs[latest[root]] = rank
                size += sizes[latest[root]]
                if home != rank:
                    roots[min(root, home)] = max(root, home)
                home = max(root, home)
        roots[rank] = home
        latest[home] = rank
        sizes[rank] = size
    return sizes, heirs


@compiled
def _integrate(
    heights: np.ndarray, order: np.ndarray, sizes: np.ndarray, heirs: np.ndarray, powers: np.ndarray
) -> np.ndarray:
    """From the lowest element up, add its own part of the integral to that of its heir."""
    cubes, enhanced = np.zeros(len(order) + 1), np.zeros(len(order) + 1)
    for rank, element in enumerate(order):
        cubes[rank] = abs(np.float64(heights[element])) ** 3 / 3
        size, power, heir = sizes[rank], powers[element], heirs[rank]
        extent = np.sqrt(size) if power == 0.5 else size if power == 1 else size**power
        enhanced[rank] = enhanced[heir] + extent * (cubes[rank] - cubes[heir])
    return enhanced[:-1]


class Enhancer:
    """Computes the TFCE of many maps that share a layout. Each sign is enhanced by itself."""

    def __init__(self, layout: Layout, neighbors: int) -> None:
        assert layout.mask is not None
        self._sizes, powers, tfce_power = layout.extents
        self._powers, self._table = powers * tfce_power, None
        if neighbors == 26 and not layout.is_surface:
            (box,) = ndimage.find_objects(layout.mask.astype(np.uint8))
            padded = np.pad(layout.mask[box], 1)
            self._places, self._n_places = np.flatnonzero(padded.T), padded.size
            self._offsets = _STEPS @ np.cumprod([1, *padded.shape[:2]])
        else:
            self._places, self._n_places = np.arange(layout.n_elements), layout.n_elements + 1
            self._table = layout.neighbors(neighbors)

    def scores(self, heights: np.ndarray) -> np.ndarray:
        """Return each element's TFCE score, which is never negative."""
        order, enhanced = self._ranked(heights)
        scores = np.zeros(len(heights))
        scores[order] = enhanced
        return scores

    def largest(self, heights: np.ndarray) -> float:
        return float(self._ranked(heights)[1].max(initial=0))

    def _ranked(self, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nonzero elements by rising magnitude, and their scores."""
        heights = np.ascontiguousarray(heights, dtype=np.float32)
        keys = _sort_keys(heights)
        keys.sort()
        order = keys.astype(np.int32)  # The low half of each key.
        ranks = _signed_ranks(heights, order, self._places, self._n_places)
        if self._table is None:
            links = _higher_in_lattice(ranks, self._places, self._offsets)
        else:
            links = _higher_by_table(ranks, self._table)
        return order, _integrate(heights, order, *_grow(order, *links, self._sizes), self._powers)

"""The permutations and sign flips that the null hypothesis allows: all of them, or a sample."""

import math
from collections.abc import Sequence

import numpy as np

from brant_nipype.core.statistics.design import Design


def _blocks_by_size(blocks: np.ndarray) -> list[np.ndarray]:
    """Each is blocks × their rows."""
    members, sizes = np.argsort(blocks, kind="stable"), np.bincount(blocks)
    return [members[sizes[blocks[members]] == size].reshape(-1, size) for size in np.unique(sizes)]


def _flipped_together(design: Design) -> np.ndarray:
    """Return each row's number among those that get a sign of their own."""
    return np.arange(len(design.rows)) if design.units is None else design.units


def shuffle(design: Design, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw permutations or sign flips, as two arrays of `count` × rows.

    They give the row of the design that each row of data meets, and its sign.
    """
    n_rows = len(design.blocks)
    places, signs = np.tile(np.arange(n_rows), (count, 1)), np.ones((count, n_rows), np.float32)
    if design.flips_signs:
        flipped = rng.random((count, n_rows)) < 0.5
        signs[flipped[:, _flipped_together(design)]] = -1
        return places, signs
    for members in _blocks_by_size(design.blocks):
        if design.whole_blocks:
            places[:, members] = members[rng.random((count, len(members))).argsort(axis=1)]
        else:
            places[:, members] = rng.permuted(places[:, members], axis=2)
    return places, signs


def _exchanges(design: Design, columns: np.ndarray) -> list[tuple[np.ndarray, list[int]]]:
    """List the sets whose members can change places, as members × their rows.

    Members that are alike in `columns` stand together, and the sizes of those runs come with them.
    """
    values, found = np.round(columns / (np.abs(columns).max(axis=0) + 1e-300), 9) + 0, []
    for members in _blocks_by_size(design.blocks):
        for exchanged in [members] if design.whole_blocks else members[..., None]:
            described = values[exchanged].reshape(len(exchanged), -1)
            kinds = np.unique(described, axis=0, return_inverse=True)[1].ravel()
            found.append((exchanged[np.argsort(kinds, kind="stable")], np.bincount(kinds).tolist()))
    return found


def _count_orders(sizes: Sequence[int]) -> int:
    return math.factorial(sum(sizes)) // math.prod(map(math.factorial, sizes))


def _nth_order(rank: int, sizes: Sequence[int]) -> list[int]:
    """Return one of the orders of items of several kinds, as their kinds. Rank 0 is sorted."""
    left, n_orders, kinds = list(sizes), _count_orders(sizes), []
    for n_left in range(sum(sizes), 0, -1):
        kind = 0
        while rank >= (starting_so := n_orders * left[kind] // n_left):
            rank, kind = rank - starting_so, kind + 1
        kinds.append(kind)
        left[kind], n_orders = left[kind] - 1, starting_so
    return kinds


def count_arrangements(design: Design, columns: np.ndarray) -> int:
    """Return how many rearrangements differ in these columns, with the data's own."""
    if design.flips_signs:
        return 1 << (int(_flipped_together(design).max()) + 1)
    return math.prod(_count_orders(sizes) for _, sizes in _exchanges(design, columns))


def log_arrangements(design: Design) -> float:
    """Return the natural logarithm of how many rearrangements differ in what is tested."""
    return math.log(count_arrangements(design, design.matrix @ design.contrast.T))


class Shuffles:
    """The rearrangements of a test: all but the data's own if they are few, or else a sample."""

    def __init__(self, design: Design, most: int, seed: int) -> None:
        self._design, self._seed = design, seed
        n_all = count_arrangements(design, design.matrix)
        self.is_exhaustive, self.count = n_all <= most, min(n_all - 1, most)

    def draw(self, draws: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return some of them, as `shuffle` does."""
        design, rng = self._design, np.random.default_rng([self._seed, draws.start])
        if not self.is_exhaustive:
            return shuffle(design, draws.stop - draws.start, rng)
        ranks = np.arange(draws.start, draws.stop) + 1
        places = np.tile(np.arange(len(design.rows)), (len(ranks), 1))
        signs = np.ones(places.shape, np.float32)
        if design.flips_signs:
            signs[(ranks[:, None] >> _flipped_together(design)) % 2 == 1] = -1
            return places, signs
        for members, sizes in _exchanges(design, design.matrix):
            ranks, own = np.divmod(ranks, _count_orders(sizes))
            kinds = np.array([_nth_order(rank, sizes) for rank in own.tolist()])
            # Which of the alike a row meets matters only for an element that some of them lack.
            order = np.lexsort((rng.random(kinds.shape), kinds), axis=1)
            places[:, members] = members[order.argsort(axis=1)]
        return places, signs

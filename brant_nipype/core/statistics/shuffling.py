"""The random permutations and sign flips that the null hypothesis allows."""

import math
from collections import Counter

import numpy as np

from brant_nipype.core.statistics.design import Design


def _blocks_by_size(blocks: np.ndarray) -> list[np.ndarray]:
    """Each is blocks × their rows."""
    members, sizes = np.argsort(blocks, kind="stable"), np.bincount(blocks)
    return [members[sizes[blocks[members]] == size].reshape(-1, size) for size in np.unique(sizes)]


def shuffle(design: Design, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw permutations or sign flips, as two arrays of `count` × rows.

    They give the row of the design that each row of data meets, and its sign.
    """
    n_rows = len(design.blocks)
    places, signs = np.tile(np.arange(n_rows), (count, 1)), np.ones((count, n_rows), np.float32)
    if design.flips_signs:
        flipped = rng.random((count, n_rows)) < 0.5
        signs[flipped[:, design.blocks] if design.whole_blocks else flipped] = -1
        return places, signs
    for members in _blocks_by_size(design.blocks):
        if design.whole_blocks:
            places[:, members] = members[rng.random((count, len(members))).argsort(axis=1)]
        else:
            places[:, members] = rng.permuted(places[:, members], axis=2)
    return places, signs


def log_arrangements(design: Design) -> float:
    """Return the natural logarithm of how many rearrangements differ in what is tested."""
    if design.flips_signs:
        return math.log(2) * (
            design.blocks.max() + 1 if design.whole_blocks else len(design.blocks)
        )
    tested, total = np.round(design.matrix @ design.contrast.T, 9) + 0, 0.0
    for members in _blocks_by_size(design.blocks):
        for exchanged in [members] if design.whole_blocks else members:
            alike = Counter(tested[rows].tobytes() for rows in exchanged).values()
            total += math.lgamma(len(exchanged) + 1) - sum(math.lgamma(n + 1) for n in alike)
    return total

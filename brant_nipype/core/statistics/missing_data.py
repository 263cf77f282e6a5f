"""Grouping elements by their pattern of missing rows, so that each group shares one model."""

from collections.abc import Iterator

import numpy as np

_VALUES_AT_ONCE = 2**21


def in_blocks(elements: np.ndarray, n_rows: int) -> list[np.ndarray]:
    """Split elements into blocks that are small enough to be held in float64."""
    size = max(_VALUES_AT_ONCE // max(n_rows, 1), 1)
    return [elements[start : start + size] for start in range(0, len(elements), size)]


def by_pattern(
    values: np.ndarray, min_share: float, units: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each pattern of present rows, and the elements that have just those.

    A unit, such as a person, that lacks an element in any of its rows lacks it in all.
    """
    n_rows, packed = len(values), []
    for block in in_blocks(np.arange(values.shape[1]), n_rows):
        present = np.isfinite(values[:, block[0] : block[-1] + 1])
        if units is not None and not present.all():
            lacks = np.zeros((units.max() + 1, len(block)), dtype=bool)
            for row, unit in enumerate(units):
                lacks[unit] |= ~present[row]
            present = ~lacks[units]
        packed.append(np.packbits(present, axis=0).T)
    keys = np.ascontiguousarray(np.concatenate(packed))
    _, firsts, kinds = np.unique(keys.view(f"V{keys.shape[1]}")[:, 0], True, True)
    members = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
    for first, elements in zip(firsts, members, strict=True):
        present = np.unpackbits(keys[first], count=n_rows).astype(bool)
        if present.sum() >= max(min_share * n_rows - 1e-9, 2):
            yield present, elements


def take(values: np.ndarray, present: np.ndarray, elements: np.ndarray) -> np.ndarray:
    """Return the present rows × these elements, as float64."""
    columns = values.take(elements, axis=1)
    return (columns if present.all() else columns[present]).astype(np.float64, copy=False)

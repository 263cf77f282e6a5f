"""Many people's maps, matrices or tables, seen alike: a vector of elements for each."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.io.files import StrPath

Parts = Sequence[tuple[int, float]]
# Columns that say which row of a table it is, though they may hold numbers.
KEYS = ("threshold_type", "threshold", "first_threshold", "last_threshold", "node", "region", "k")
_MOST_IN_FLOAT64 = 2**26


class Stack:
    """A group's scans, each read as a vector of the same voxels, edges or cells."""

    names: Sequence[str]  # The file of each scan, or a name for it if one table has them all.
    layout: Layout  # Once it has been prepared.
    extension, noun = ".tsv", "cells"
    is_float32 = False
    is_thresholded = True  # Whether what survives a correction gets a file of its own.

    def prepare(self, scans: Sequence[int]) -> None:
        """Check that these scans can be compared, and settle their elements."""
        raise NotImplementedError

    def read(self, scan: int) -> np.ndarray:
        """Not finite where an element is missing."""
        raise NotImplementedError

    def write(self, path: StrPath, values: np.ndarray, outside: float = 0, mark: str = "") -> None:
        """In the inputs' form. A map gets `outside` for no value, and `mark` in its header."""
        raise NotImplementedError

    def keys(self) -> dict[str, Any]:
        """The columns that name each element in a tidy table. Voxels have none."""
        return {}

    def gather(self, rows: Sequence[Parts]) -> np.ndarray:
        """Rows × elements. Each row is a weighted sum of scans."""
        shape = len(rows), self.layout.n_elements
        is_narrow = self.is_float32 or shape[0] * shape[1] > _MOST_IN_FLOAT64
        values = np.empty(shape, np.float32 if is_narrow else np.float64)
        with np.errstate(invalid="ignore"):
            for row, parts in enumerate(rows):
                values[row] = sum(weight * self.read(scan) for scan, weight in parts)
        return values

    def gather_each(self, scans: Sequence[int]) -> np.ndarray:
        return self.gather([[(scan, 1.0)] for scan in scans])

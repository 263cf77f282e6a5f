"""Square matrices of the same nodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath
from brant_nipype.io.group_data.base import Stack
from brant_nipype.io.matrices import alike_matrices, read_edge_mask
from brant_nipype.io.region_names import name_columns
from brant_nipype.io.tables import write_table


def _is_symmetric(matrix: np.ndarray) -> bool:
    rounding = 1e-3 * np.abs(matrix[np.isfinite(matrix) & ~np.eye(len(matrix), dtype=bool)]).max(
        initial=0
    )
    return np.allclose(matrix, matrix.T, rtol=0, atol=rounding, equal_nan=True)


class MatrixStack(Stack):
    """A group's connectivity matrices.

    If all are symmetric, the elements are those above the diagonal; otherwise all off it.
    """

    noun = "edges"

    def __init__(
        self, paths: Sequence[str], labels_file: str | None, mask_file: str | None
    ) -> None:
        self.names, self._labels_file, self._mask_file = paths, labels_file, mask_file

    def prepare(self, scans: Sequence[int]) -> None:
        paths, self._matrices = [self.names[scan] for scan in scans], dict[int, np.ndarray]()
        for scan, found in zip(scans, alike_matrices(paths), strict=True):
            header, matrix = found
            above = np.triu_indices(size := len(matrix), 1)
            self._matrices[scan] = matrix[above] if _is_symmetric(matrix) else matrix
        self.nodes = list(name_columns(header, size, paths[0], self._labels_file).values())
        self.is_symmetric = all(values.ndim == 1 for values in self._matrices.values())
        self._above = np.triu(np.ones((size, size), dtype=bool), 1)
        self._taken = self._above if self.is_symmetric else self._above | self._above.T
        if self._mask_file:
            self._taken = self._taken & read_edge_mask(self._mask_file, size, self.is_symmetric)
            if not self._taken.any():
                raise InputError(f"{self._mask_file}: it has only a diagonal. Mark some edges.")
        self._ends = np.argwhere(self._taken)
        self.layout = Layout(len(self._ends), ends=self._ends)

    def _square(self, values: np.ndarray, places: np.ndarray, mirrored: bool) -> np.ndarray:
        """Return a matrix with the values at `places`, perhaps mirrored, and NaN elsewhere."""
        matrix = np.full(places.shape, np.nan)
        matrix[places] = values
        if mirrored:
            matrix.T[places] = values
        return matrix

    def read(self, scan: int) -> np.ndarray:
        values = self._matrices[scan]
        return (self._square(values, self._above, True) if values.ndim == 1 else values)[
            self._taken
        ]

    def write(self, path: StrPath, values: np.ndarray, outside: float = 0, mark: str = "") -> None:
        write_table(path, self.nodes, self._square(values, self._taken, self.is_symmetric))

    def keys(self) -> dict[str, Any]:
        return dict(zip(("source", "target"), np.array(self.nodes)[self._ends.T], strict=True))

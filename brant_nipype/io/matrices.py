"""Square matrices of anyone's making, with the names of their nodes."""

from collections.abc import Iterator, Sequence

import numpy as np

from brant_nipype.errors import InputError
from brant_nipype.io.arrays import read_array
from brant_nipype.io.files import StrPath
from brant_nipype.io.region_series import name_columns


def _counts_up(values: np.ndarray) -> bool:
    return bool((np.diff(values) > 0).all() and (values == np.round(values)).all())


def read_square(path: StrPath) -> tuple[list[str] | None, np.ndarray]:
    """Its nodes' names, if it has any, and its values."""
    names, matrix = read_array(path, is_matrix=True)
    if len(matrix) == matrix.shape[1] + 1 and not names and _counts_up(matrix[0]):
        names, matrix = [f"{number:.0f}" for number in matrix[0]], matrix[1:]
    elif not names and _is_numbered_both_ways(matrix):
        names, matrix = [f"{number:.0f}" for number in matrix[0, 1:]], matrix[1:, 1:]
    if names and np.isnan(matrix[:, len(matrix) :]).all():  # Empty last rows were not read.
        matrix = np.pad(
            matrix, ((0, max(len(names) - len(matrix), 0)), (0, 0)), constant_values=np.nan
        )
    if len(matrix) != matrix.shape[1]:
        raise InputError(
            f"{path}: it has {len(matrix)} rows and {matrix.shape[1]} columns. Give a square "
            "matrix, with a row and a column for each node."
        )
    return names, matrix


def _is_numbered_both_ways(matrix: np.ndarray) -> bool:
    """As a spreadsheet has it, with anything in the corner. No weights run 1, 2, 3 by chance."""
    numbers = np.arange(1, len(matrix))
    return len(matrix) > 10 and all(
        np.array_equal(v[1:], numbers) for v in (matrix[0], matrix.T[0])
    )


def read_named_square(
    path: StrPath, labels_file: StrPath | None = None
) -> tuple[list[str], np.ndarray]:
    """The names are distinct: the table's, the header's, or numbers from 1."""
    header, matrix = read_square(path)
    return list(name_columns(header, len(matrix), path, labels_file).values()), matrix


def read_matrices(paths: Sequence[StrPath]) -> tuple[list[str], Iterator[np.ndarray]]:
    """The regions' names, and each matrix in turn. All must have the same regions."""
    names, first = read_square(paths[0])

    def checked(path: StrPath) -> np.ndarray:
        own, matrix = read_square(path)
        if len(matrix) != len(first) or (own and names and own != names):
            raise InputError(
                f"{path}: its regions are not those of {paths[0]}. Give matrices of one atlas."
            )
        return matrix

    return names or [str(n + 1) for n in range(len(first))], map(checked, paths)

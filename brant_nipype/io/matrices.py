"""Square matrices of anyone's making, with the names of their nodes."""

from collections.abc import Iterator, Sequence

import numpy as np

from brant_nipype.errors import InputError
from brant_nipype.io.arrays import read_array
from brant_nipype.io.files import StrPath
from brant_nipype.io.region_names import describe_columns, name_columns
from brant_nipype.io.region_networks import RegionInfo


def _counts_up(values: np.ndarray) -> bool:
    return bool((np.diff(values) > 0).all() and (values == np.round(values)).all())


def read_square(path: StrPath) -> tuple[list[str] | None, np.ndarray]:
    """Read a square matrix: its nodes' names or None, and its values."""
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
    """Read a square matrix with distinct node names: the table's, the header's, or numbers."""
    header, matrix = read_square(path)
    return list(name_columns(header, len(matrix), path, labels_file).values()), matrix


def alike_matrices(paths: Sequence[StrPath]) -> Iterator[tuple[list[str] | None, np.ndarray]]:
    """Yield each matrix, with the first header that any has had. Their nodes must agree."""
    header, size = None, 0
    for path in paths:
        names, matrix = read_square(path)
        header, size = header or names, size or len(matrix)
        if len(matrix) != size or (names and names != header):
            raise InputError(
                f"{path}: its nodes are not those of {paths[0]}. "
                "Give matrices of one atlas, in one order."
            )
        yield header, matrix


def read_matrices(
    paths: Sequence[StrPath], labels_file: StrPath | None = None
) -> tuple[list[str], Iterator[np.ndarray]]:
    """Return the nodes' names, and an iterator that reads each matrix in turn."""
    names = read_named_square(paths[0], labels_file)[0]
    return names, (matrix for _, matrix in alike_matrices(paths))


def read_edge_mask(path: StrPath, size: int, is_symmetric: bool) -> np.ndarray:
    """Read a matrix whose nonzero values mark edges, mirrored if the data are symmetric."""
    wanted = np.nan_to_num(read_square(path)[1]) != 0
    if len(wanted) != size or not wanted.any():
        raise InputError(f"{path}: give a matrix of {size} nodes that is 1 at the edges to take.")
    return wanted | wanted.T if is_symmetric else wanted


def read_described_square(
    path: StrPath, labels_file: StrPath | None = None, is_mni: bool | None = None
) -> tuple[list[str], np.ndarray, RegionInfo]:
    """Read a square matrix with its nodes' names, and their networks, hemispheres and centres."""
    header, matrix = read_square(path)
    names = name_columns(header, len(matrix), path, labels_file)
    return list(names.values()), matrix, describe_columns(names, path, labels_file, is_mni)

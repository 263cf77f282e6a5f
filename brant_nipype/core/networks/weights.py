"""From any square matrix to the symmetric, non-negative weights that networks are cut from."""

from dataclasses import dataclass

import numpy as np

from brant_nipype.errors import InputError
from brant_nipype.settings.networks import EdgeSettings

FEWEST_NODES = 3
# As shares of the largest value: what rounding can explain, and what is a rounded zero.
_ASYMMETRY, _ZERO = 1e-3, 1e-12


@dataclass(frozen=True)
class Connectome:
    """A connectivity matrix made symmetric, without the nodes that have no values."""

    present: np.ndarray  # Whether each row of the input has any value.
    # Among those rows: signed and symmetric, with 0 on the diagonal and for NaN.
    values: np.ndarray
    weights: np.ndarray  # The sizes of the values that count.
    n_gaps: int  # Pairs of present nodes that had no value.


def _is_triangle(matrix: np.ndarray) -> bool:
    filled = np.nan_to_num(matrix) != 0
    return not (np.triu(filled, 1).any() and np.tril(filled, -1).any())


def symmetric(matrix: np.ndarray, symmetrize: str | None) -> np.ndarray:
    """Return a matrix made symmetric, with 0 on its diagonal, or refuse a directed one."""
    matrix = matrix.astype(float)
    np.fill_diagonal(matrix, 0)
    if symmetrize == "triangle" and _is_triangle(matrix):
        upper = np.triu(matrix if np.triu(np.nan_to_num(matrix), 1).any() else matrix.T, 1)
        return upper + upper.T
    with np.errstate(invalid="ignore"):
        mean, difference = matrix / 2 + matrix.T / 2, np.abs(matrix - matrix.T)
    difference[(matrix == matrix.T) | (np.isnan(matrix) & np.isnan(matrix.T))] = 0
    largest = np.abs(matrix[np.isfinite(matrix)]).max(initial=0)
    if symmetrize == "mean" or difference.max() <= _ASYMMETRY * largest:
        return mean
    row, column = np.unravel_index(difference.argmax(), matrix.shape)
    fix = '"triangle" to mirror it' if _is_triangle(matrix) else '"mean" to average the directions'
    raise InputError(
        f"it is not symmetric: row {row + 1}, column {column + 1} is {matrix[row, column]:g}, and "
        f"its mirror {matrix[column, row]:g}. Give an undirected matrix, or set symmetrize = {fix}."
    )


def signed_weights(values: np.ndarray, edges: str) -> np.ndarray:
    """Return the sizes of the values that `edges` selects by sign, and 0 for the others."""
    if edges == "absolute":
        return np.abs(values)
    return np.maximum(values if edges == "positive" else -values, 0)


def make_connectome(matrix: np.ndarray, options: EdgeSettings) -> Connectome:
    """Check a square matrix and turn it into edge weights. The diagonal is never read."""
    matrix = symmetric(matrix, options.symmetrize)
    present = (~np.isnan(matrix)).sum(axis=1) > 1
    if present.sum() < FEWEST_NODES:
        raise InputError(
            f"only {present.sum()} of its {len(matrix)} nodes have values. "
            f"A network needs {FEWEST_NODES}."
        )
    values = matrix[np.ix_(present, present)]
    gaps, sizes = np.isnan(values), np.abs(values)
    values[gaps | (sizes < _ZERO * sizes[np.isfinite(sizes)].max())] = 0
    return Connectome(present, values, signed_weights(values, options.edges), int(gaps.sum()) // 2)


def require_finite(connectome: Connectome) -> None:
    """Refuse a connectome that has an infinite weight, naming the first."""
    infinite_pairs = np.argwhere(np.isinf(connectome.weights))
    if len(infinite_pairs):
        row, column = np.flatnonzero(connectome.present)[infinite_pairs[0]] + 1
        raise InputError(
            f"row {row}, column {column} is infinite, which cannot be a weight. "
            "Give r in place of Fisher z, or leave out one of the two nodes."
        )

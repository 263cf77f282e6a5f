"""Which values a figure shows."""

import numpy as np

from brant_nipype.core.expressions import apply_expression
from brant_nipype.settings.expressions import parse_condition
from brant_nipype.settings.view import VALUE_NAMES, Thresholding


def shown_values(values: np.ndarray, options: Thresholding) -> np.ndarray:
    """Threshold values for display, with NaN for those that are hidden.

    0 is the background of a map, and no edge, so it is never shown.
    """
    is_shown = (values != 0) & ~np.isnan(values)
    if isinstance(options.threshold, str):
        tree = parse_condition(options.threshold, VALUE_NAMES)
        is_shown &= apply_expression(tree, dict.fromkeys(VALUE_NAMES, values)) != 0
    elif options.threshold:
        is_shown &= np.abs(values) >= options.threshold
    if options.sign != "both":
        is_shown &= (values > 0) == (options.sign == "positive")
    return np.where(is_shown, values, np.nan)


def strongest_edges(matrix: np.ndarray, share: float) -> np.ndarray:
    """Keep the strongest `share` of a symmetric matrix, and any ties; NaN for the rest."""
    sizes = np.abs(matrix[np.triu_indices(len(matrix), 1)])
    ranked = np.sort(sizes[~np.isnan(sizes)])[::-1][: max(round(share * len(sizes)), 1)]
    return np.where(np.abs(matrix) >= ranked.min(initial=np.inf), matrix, np.nan)


def undirected(matrix: np.ndarray) -> np.ndarray:
    """Symmetrise a matrix by the stronger of each pair's values, with NaN on the diagonal."""
    sizes = np.nan_to_num(np.abs(matrix), nan=-1)
    stronger = np.where(sizes >= sizes.T, matrix, matrix.T)
    lower = np.tril_indices(len(matrix))
    stronger[lower] = stronger.T[lower]
    np.fill_diagonal(stronger, np.nan)
    return stronger


def is_directed(matrix: np.ndarray) -> bool:
    """Return whether a matrix is asymmetric. A triangle alone counts as symmetric."""
    filled = np.nan_to_num(matrix, posinf=0, neginf=0)
    has_both = np.triu(filled, 1).any() and np.tril(filled, -1).any()
    return bool(has_both and not np.allclose(filled, filled.T, rtol=1e-4))

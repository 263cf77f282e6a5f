"""The intraclass correlation: the share of variance that lies between people."""

import numpy as np
from scipy.linalg import null_space

from brant_nipype.core.statistics.design import DEPENDENT, less_means, unit_columns
from brant_nipype.core.statistics.linear import NO_SPREAD
from brant_nipype.core.statistics.missing_data import by_pattern, in_blocks, take

_GRID, _HALVINGS = np.linspace(0, 1 - 1e-9, 41), 32


def _one_way(data: np.ndarray, people: np.ndarray) -> np.ndarray:
    sizes = np.unique(people, return_counts=True)[1]
    within, total = (less_means(data, people) ** 2).sum(axis=0), data.var(axis=0) * len(data)
    between, within = (total - within) / (len(sizes) - 1), within / (len(data) - len(sizes))
    n_each = (len(data) - (sizes**2).sum() / len(data)) / (len(sizes) - 1)
    return (between - within) / (between + (n_each - 1) * within)


class _RandomIntercept:
    """REML. Along the eigenvectors, the residuals are independent with variance 1 + ICC(λ − 1)."""

    def __init__(self, people: np.ndarray, covariates: np.ndarray) -> None:
        fixed = unit_columns(np.column_stack([np.ones(len(people)), covariates]))[0]
        free = null_space(fixed.T, DEPENDENT)
        values, vectors = np.linalg.eigh(free.T @ (people[:, None] == people) @ free)
        distinct, self._starts, counts = np.unique(values.round(9), True, return_counts=True)
        self._turn, self._excess, self._counts = free @ vectors, distinct[:, None] - 1, counts

    def fit(self, data: np.ndarray) -> np.ndarray:
        if len(self._counts) < 2:
            return np.full(data.shape[1], np.nan)
        squares, counts = np.add.reduceat((self._turn.T @ data) ** 2, self._starts), self._counts
        variances = 1 + self._excess * _GRID
        costs = counts.sum() * np.log(squares.T @ (1 / variances)) + counts @ np.log(variances)
        best = costs.argmin(axis=1)
        low, high = _GRID[np.maximum(best - 1, 0)], _GRID[np.minimum(best + 1, len(_GRID) - 1)]
        for _ in range(_HALVINGS):
            variances = 1 + self._excess * (middle := (low + high) / 2)
            rates, scaled = self._excess / variances, squares / variances
            falls = counts @ rates < counts.sum() * (scaled * rates).sum(axis=0) / scaled.sum(
                axis=0
            )
            low, high = np.where(falls, middle, low), np.where(falls, high, middle)
        return low


def intraclass(
    values: np.ndarray, people: np.ndarray, covariates: np.ndarray, method: str, min_share: float
) -> np.ndarray:
    """Return each element's ICC, from scans × elements.

    Participants may have different numbers of scans.
    """
    result = np.full(values.shape[1], np.nan)
    for present, elements in by_pattern(values, min_share):
        present_people = people[present]
        if not 1 < len(np.unique(present_people)) < len(present_people):
            continue
        mixed = _RandomIntercept(present_people, covariates[present]) if method == "mixed" else None
        for block in in_blocks(elements, len(values)):
            data = take(values, present, block)
            varies = data.var(axis=0) > NO_SPREAD * (data**2).mean(axis=0)
            data = data[:, varies]
            result[block[varies]] = mixed.fit(data) if mixed else _one_way(data, present_people)
    return result

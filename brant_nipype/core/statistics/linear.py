"""The general linear model, fitted at each element to the participants who have it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from brant_nipype.core.statistics.design import DEPENDENT, Design, less_means, unit_columns
from brant_nipype.core.statistics.missing_data import by_pattern, in_blocks, take

NO_SPREAD = 1e-20  # Residuals with this share of the data's squares are rounding.


class Bases(NamedTuple):
    """Orthonormal bases of a design's tested and nuisance parts, over the rows present."""

    tested: np.ndarray
    nuisance: np.ndarray
    estimators: np.ndarray  # Rows × the first contrast and the pairs; NaN if not estimable.
    df: int


def make_bases(design: Design, present: np.ndarray) -> Bases | None:
    """Split a design into its bases; None if these rows cannot estimate the contrast."""
    unit, lengths = unit_columns(design.matrix)
    basis, values, directions = np.linalg.svd(unit[present], full_matrices=False)
    rank, n_tested = int((values > DEPENDENT).sum()), len(design.contrast)
    basis, values, directions = basis[:, :rank], values[:rank], directions[:rank]
    contrasts = np.vstack([design.contrast, *design.pairs.values()]) / lengths
    missed = contrasts - contrasts @ directions.T @ directions
    is_estimable = np.linalg.norm(missed, axis=1) <= 1e-7 * np.linalg.norm(contrasts, axis=1)
    n_people = 0 if design.people is None else len(np.unique(design.people[present]))
    if (df := int(present.sum()) - rank - n_people) < 1 or not is_estimable[:n_tested].all():
        return None
    inner = directions @ contrasts.T / values[:, None]
    turn, triangle = np.linalg.qr(inner[:, :n_tested], mode="complete")
    turned = basis @ (turn * np.sign(triangle[0, 0]))
    estimators = np.where(is_estimable, basis @ inner, np.nan)
    chosen = [0, *range(n_tested, len(contrasts))]
    return Bases(turned[:, :n_tested], turned[:, n_tested:], estimators[:, chosen], df)


@dataclass(frozen=True, eq=False)
class Fit:
    """A linear model fitted at each element. An untestable one has NaN, and residuals of 0."""

    design: Design
    n: np.ndarray  # The rows that have the element.
    df: np.ndarray
    sd: np.ndarray  # Of the residuals.
    estimates: np.ndarray  # The first contrast and then the pairs × elements.
    scales: np.ndarray  # Their standard errors over `sd`.
    # Of the model without what is tested: rows × elements, of unit length and 0 where missing.
    residuals: np.ndarray
    loadings: np.ndarray  # Those residuals along the tested directions.
    incomplete: list[tuple[np.ndarray, np.ndarray]]  # The rows present, and their elements.

    @property
    def is_f(self) -> bool:
        return len(self.loadings) > 1

    @property
    def statistic(self) -> np.ndarray:
        if not self.is_f:
            return self.estimates[0] / (self.sd * self.scales[0])
        explained = (self.loadings**2).sum(axis=0)
        return explained / np.maximum(1 - explained, 1e-15) * self.df / len(self.loadings)


def fit_model(values: np.ndarray, design: Design, min_share: float) -> Fit:
    """Fit the design by least squares at each element that `min_share` of the rows have.

    `values` is rows × elements, with NaN for missing. If float32, it becomes the residuals.
    """
    n_rows, n_elements = values.shape
    n, is_tested = np.zeros(n_elements), np.zeros(n_elements, dtype=bool)
    df, sd = np.full((2, n_elements), np.nan)
    estimates, scales = np.full((2, 1 + len(design.pairs), n_elements), np.nan)
    loadings, incomplete = np.full((len(design.contrast), n_elements), np.nan), []
    residuals = values if values.dtype == np.float32 else np.zeros(values.shape, np.float32)
    for present, elements in by_pattern(values, 0, design.units):
        n[elements] = present.sum()
        if present.mean() < min_share - 1e-9 or not (bases := make_bases(design, present)):
            continue
        for block in in_blocks(elements, n_rows):
            data = take(values, present, block)
            squares = np.einsum("ij,ij->j", data, data)
            data = data if design.people is None else less_means(data, design.people[present])
            data = data - bases.nuisance @ (bases.nuisance.T @ data)
            along, lengths = bases.tested.T @ data, np.sqrt(np.einsum("ij,ij->j", data, data))
            left = data - bases.tested @ along
            unexplained = np.einsum("ij,ij->j", left, left)
            varies = unexplained > NO_SPREAD * squares
            testable = block[varies]
            is_tested[testable], df[testable] = True, bases.df
            sd[testable] = np.sqrt(unexplained[varies] / bases.df)
            estimates[:, testable] = (bases.estimators.T @ data)[:, varies]
            scales[:, testable] = np.linalg.norm(bases.estimators, axis=0)[:, None]
            loadings[:, testable] = along[:, varies] / lengths[varies]
            unit = np.zeros((n_rows, len(block)), np.float32)
            unit[present] = data / np.where(varies, lengths, np.inf)
            residuals[:, block] = unit
        if not present.all():
            incomplete.append((present, elements))
    residuals[:, ~is_tested] = 0
    return Fit(design, n, df, sd, estimates, scales, residuals, loadings, incomplete)

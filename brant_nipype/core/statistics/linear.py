"""The general linear model, fitted at each element to the participants who have it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from brant_nipype.core.statistics.design import DEPENDENT, Design, less_means, unit_columns
from brant_nipype.core.statistics.missing_data import by_pattern, in_blocks, take
from brant_nipype.core.statistics.sandwich import Sandwich
from brant_nipype.errors import InputError, format_list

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


def make_sandwich(design: Design, bases: Bases, present: np.ndarray) -> Sandwich:
    units = np.arange(len(present)) if design.units is None else design.units
    basis = np.column_stack([bases.tested, bases.nuisance])
    return Sandwich(basis, present, units, design.cells, design.is_repeated)


def _sandwich_fault(design: Design, bases: Bases, sandwich: Sandwich) -> str:
    """Say why the sandwich cannot test these rows; empty if it can."""
    if len(alone := sandwich.without_residual(bases.tested)):
        return (
            f"the model fits {format_list(design.rows[row].person for row in alone)} exactly, as "
            "it does the only one of a group or session, so their variance is unknown"
        )
    if sandwich.expected_reference(bases.tested)[1] < 1 - 1e-6:
        return f"{design.n_people} people are too few to estimate the variance of this effect"
    return ""


def require_variance(design: Design) -> None:
    """Refuse a design whose sandwich variance cannot be estimated."""
    everyone = np.ones(len(design.rows), dtype=bool)
    if not (design.has_sandwich and (bases := make_bases(design, everyone))):
        return
    if fault := _sandwich_fault(design, bases, make_sandwich(design, bases, everyone)):
        is_within = design.is_repeated and design.people is not None
        assumption = 'repeated = "classical"' if is_within else 'variance = "pooled"'
        is_between = design.people is None and design.n_people < len(design.rows)
        fix = "Give more people" + ("" if is_between else f", or set {assumption}")
        raise InputError(f"{fault}. {fix}.")


def _sandwich_tests(
    sandwich: Sandwich, bases: Bases, data: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """Return the three parts of a `Test`, each (1 + pairs) × elements."""
    pairs = bases.estimators[:, 1:] / np.linalg.norm(bases.estimators[:, 1:], axis=0)
    tests = np.full((3, 1 + pairs.shape[1], data.shape[1]), np.nan)
    for index, directions in enumerate([bases.tested, *pairs.T[:, :, None]]):
        if np.isfinite(directions).all():
            tests[:, index] = sandwich.test(directions, data, residuals)
    return tests


@dataclass(frozen=True, eq=False)
class Fit:
    """A linear model fitted at each element. An untestable one has NaN, and residuals of 0."""

    design: Design
    n: np.ndarray  # The rows that have the element.
    df: np.ndarray  # Of the residuals.
    sd: np.ndarray  # Of the residuals.
    estimates: np.ndarray  # The first contrast and then the pairs × elements.
    scales: np.ndarray  # Their pooled standard errors over `sd`.
    statistics: np.ndarray  # The t or F of the hypothesis, and then the pairs' t × elements.
    test_df: np.ndarray  # Their degrees of freedom; for F, the denominator's.
    numerator_df: np.ndarray  # Of F. With repeated scans, it shrinks as sphericity fails.
    # Of the model without what is tested: rows × elements, of unit length and 0 where missing.
    residuals: np.ndarray
    loadings: np.ndarray  # Those residuals along the tested directions.
    incomplete: list[tuple[np.ndarray, np.ndarray]]  # The rows present, and their elements.

    @property
    def is_f(self) -> bool:
        return len(self.loadings) > 1

    @property
    def statistic(self) -> np.ndarray:
        return self.statistics[0]

    def error(self, index: int) -> np.ndarray:
        """Return the standard error of one of the estimates."""
        pooled = self.sd * self.scales[index]
        if not self.design.has_sandwich:
            return pooled
        t = self.statistics[index]
        return np.divide(self.estimates[index], t, out=pooled, where=t != 0)


def fit_model(values: np.ndarray, design: Design, min_share: float) -> Fit:
    """Fit the design by least squares at each element that `min_share` of the rows have.

    `values` is rows × elements, with NaN for missing. If float32, it becomes the residuals.
    """
    n_rows, n_elements = values.shape
    n, is_tested = np.zeros(n_elements), np.zeros(n_elements, dtype=bool)
    df, sd = np.full((2, n_elements), np.nan)
    numerator_df = np.full(n_elements, float(len(design.contrast)))
    estimates, scales, statistics, test_df = np.full((4, 1 + len(design.pairs), n_elements), np.nan)
    loadings, incomplete = np.full((len(design.contrast), n_elements), np.nan), []
    residuals = values if values.dtype == np.float32 else np.zeros(values.shape, np.float32)
    for present, elements in by_pattern(values, 0, design.units):
        n[elements] = present.sum()
        if present.mean() < min_share - 1e-9 or not (bases := make_bases(design, present)):
            continue
        sandwich = make_sandwich(design, bases, present) if design.has_sandwich else None
        if sandwich and _sandwich_fault(design, bases, sandwich):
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
            if sandwich:
                tests = _sandwich_tests(sandwich, bases, data, left)
                varies &= np.isfinite(tests[0, 0])
                statistics[:, block[varies]], test_df[:, block[varies]] = tests[:2, :, varies]
                numerator_df[block[varies]] = tests[2, 0, varies]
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
    if not design.has_sandwich:
        statistics[:], test_df[:] = estimates / (sd * scales), df
        if len(loadings) > 1:
            explained = (loadings**2).sum(axis=0)
            statistics[0] = explained / np.maximum(1 - explained, 1e-15) * df / len(loadings)
    return Fit(
        design,
        n,
        df,
        sd,
        estimates,
        scales,
        statistics,
        test_df,
        numerator_df,
        residuals,
        loadings,
        incomplete,
    )

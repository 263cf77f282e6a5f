"""Checks of what a group test assumes: equal variances, symmetry, and comparable scans."""

from collections.abc import Mapping

import numpy as np

from brant_nipype.core.statistics.design import Design
from brant_nipype.core.statistics.distributions import f_to_p, t_to_p
from brant_nipype.core.statistics.linear import Bases, Fit, fit_model, make_bases
from brant_nipype.core.statistics.sample import Row, number

# The columns of `quality.tsv` that bias measures of connectivity and amplitude.
QUALITY_COLUMNS = ("percent_censored", "kept_seconds", "dof", "mean_fd_power", "coverage")

_LEVEL = 0.01  # Of each check as a whole, so that few sound tests get a warning.
_MOST_ELEMENTS = 4096
_MOST_SKEW = 0.08  # Of the estimate. At 0.15, the familywise error rate was doubled.
_MOST_ERROR_RATIO, _MOST_GROUP_RATIO = 1.1, 2.0  # Of variances; less hardly moves the error rate.


def _residuals(fit: Fit) -> tuple[np.ndarray, Bases] | None:
    """Return rows × some complete elements of the model's residuals, each of unit length."""
    complete = np.flatnonzero(np.isfinite(fit.df) & (fit.n == len(fit.residuals)))
    bases = make_bases(fit.design, np.ones(len(fit.residuals), dtype=bool))
    if not (bases and len(complete)):
        return None
    chosen = complete[:: 1 + len(complete) // _MOST_ELEMENTS]
    residuals = fit.residuals[:, chosen] - bases.tested @ fit.loadings[:, chosen]
    return residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-300), bases


def _spreads(fit: Fit) -> tuple[np.ndarray, np.ndarray] | None:
    """Return each row's relative variance over the elements, and its weight in the test."""
    if not (found := _residuals(fit)):
        return None
    residuals, bases = found
    weights = (bases.tested**2).sum(axis=1)
    left = (1 if fit.design.people is None else 0.5) - weights - (bases.nuisance**2).sum(axis=1)
    return (residuals**2).mean(axis=1) * bases.df / np.where(left > 1e-6, left, np.nan), weights


def harmful_skew(fit: Fit) -> float | None:
    """Return the residuals' skewness, if it breaks the symmetry that the wild bootstrap assumes.

    It cancels between groups of one size, and fades as they grow.
    """
    if (
        not fit.design.has_sandwich
        or fit.design.units is not None
        or not (found := _residuals(fit))
    ):
        return None
    (residuals, bases), n_rows = found, len(fit.residuals)
    cubes = (residuals**3).mean(axis=1) * n_rows**1.5
    lopsided = np.linalg.norm(np.einsum("is,it,iu->stu", *[bases.tested] * 3))
    if abs(cubes.mean()) * lopsided / np.sqrt(bases.tested.shape[1]) < _MOST_SKEW:
        return None
    t = cubes.mean() / np.sqrt(cubes.var(ddof=1) / n_rows)
    return float(cubes.mean()) if t_to_p(t, n_rows - 1, "both") <= _LEVEL else None


def misjudged_error(fit: Fit) -> float | None:
    """Return the true standard error over the pooled one, if the data contradict the pooling.

    This is Levene's test on each person's spread over the elements. People are its observations,
    so it holds however alike the elements are. The spread may depend on the variance group, or on
    the person's weight in the test, which is what makes a pooled standard error wrong.
    """
    design = fit.design
    if design.has_sandwich or design.is_repeated or not (found := _spreads(fit)):
        return None
    rows = np.unique([row.person for row in design.rows], return_index=True)[1]
    rows = rows[np.isfinite(found[0][rows])]
    variances, weights, cells = found[0][rows], found[1][rows], design.cells[rows]
    groups, spreads = np.eye(design.cells.max() + 1)[cells], np.sqrt(variances)
    predictors = np.column_stack([groups, weights / found[1].mean()])
    slopes, _, rank, _ = np.linalg.lstsq(predictors, spreads, rcond=1e-6)
    if rank < 2 or len(rows) <= rank or np.ptp(spreads) < 1e-6:
        return None
    unexplained = max(((spreads - predictors @ slopes) ** 2).sum(), 1e-300)
    explained = ((spreads - spreads.mean()) ** 2).sum() - unexplained
    f = explained / (rank - 1) / (unexplained / (len(rows) - rank))
    if not f_to_p(f, rank - 1, len(rows) - rank) <= _LEVEL:
        return None
    ratio = np.average(variances, weights=weights + 1e-300)
    by_group = [variances[cells == cell].mean() for cell in np.unique(cells)]
    is_misjudged = not 1 / _MOST_ERROR_RATIO < ratio < _MOST_ERROR_RATIO
    matters = is_misjudged or max(by_group) > _MOST_GROUP_RATIO * min(by_group)
    return float(np.sqrt(ratio)) if matters else None


def confounds(design: Design, scans: Mapping[int, Row]) -> dict[str, float]:
    """Return the measures of quality that show the tested effect themselves, with their p.

    Each is tested by the design itself, combined as the `scans` are. So one that the covariates
    account for is no confound.
    """
    if design.tests_mean and abs(sum(weight for _, weight in design.rows[0].parts)) > 1e-3:
        return {}  # Everyone moves, so a mean above 0 says nothing.
    in_model, columns = {name for term in design.terms for name in term}, {}
    for name in (name for name in QUALITY_COLUMNS if name not in in_model):
        cells = [[number(scans[scan][name]) for scan, _ in row.parts] for row in design.rows]
        values = np.array(cells, float)
        if np.isfinite(values).any() and np.nanmax(values) > np.nanmin(values):
            # Without any noise, a column that the effect explains whole would count as untestable.
            noise = np.random.default_rng(0).normal(0, 1e-4 * np.nanstd(values), len(values))
            columns[name] = values @ [weight for _, weight in design.rows[0].parts] + noise
    if not columns:
        return {}
    fit = fit_model(np.column_stack(list(columns.values())), design, min_share=0.5)
    if fit.is_f:
        p = f_to_p(fit.statistic, fit.numerator_df, fit.test_df[0])
    else:
        p = t_to_p(fit.statistic, fit.test_df[0], "both")
    return {name: own for name, own in zip(columns, p, strict=True) if own <= _LEVEL / len(columns)}

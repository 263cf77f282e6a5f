"""From statistics to probabilities. NaN stays NaN."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander
from scipy import special

_SMALLEST = 1e-300
_DF_NODES = 16


def for_each_df(function: Callable[[Any], Any], df: Any) -> np.ndarray:
    """Evaluate a function once for each distinct df, since quantiles are slow and df few."""
    distinct, places = np.unique(df, return_inverse=True)
    return np.asarray(function(distinct))[places]


def _by_tail(smaller: np.ndarray, statistic: np.ndarray, tail: str) -> np.ndarray:
    if tail == "both":
        return 2 * smaller
    return np.where((statistic > 0) == (tail == "greater"), smaller, 1 - smaller)


def t_to_p(t: np.ndarray, df: Any, tail: str) -> np.ndarray:
    """Return the p of t, for a `tail` of "both", "greater" or "less"."""
    return _by_tail(special.stdtr(df, -np.abs(t)), t, tail)


def z_to_p(z: np.ndarray, tail: str) -> np.ndarray:
    """Return the p of z, for a `tail` of "both", "greater" or "less"."""
    return _by_tail(special.ndtr(-np.abs(z)), z, tail)


def p_to_z(upper_tail: Any) -> np.ndarray:
    """Return the z that has this upper-tail probability, kept finite."""
    return -special.ndtri(np.clip(upper_tail, _SMALLEST, 1 - 1e-16))


def t_to_z(t: np.ndarray, df: Any) -> np.ndarray:
    """Return the z with the same sign and tail probability as t."""
    return np.sign(t) * p_to_z(special.stdtr(df, -np.abs(t)))


def f_to_p(f: np.ndarray, n_tested: Any, df: Any) -> np.ndarray:
    """Return the upper-tail p of F, with `n_tested` and `df` degrees of freedom."""
    return special.fdtrc(n_tested, df, f)


def t_quantile(upper_tail: float, df: Any) -> np.ndarray:
    """Return the t that has this upper-tail probability, for each df."""
    return for_each_df(lambda distinct: -special.stdtrit(distinct, upper_tail), df)


@cache
def _log_range_tail(n_groups: int) -> Callable[[np.ndarray], np.ndarray]:
    """Of the range of so many standard normal values, up to 60."""
    from scipy.interpolate import CubicSpline

    ranges, steps = np.linspace(0, 60, 1501)[:, None], np.linspace(-9, 9, 361)
    z = ranges / 2 + steps  # The largest of them.
    with np.errstate(divide="ignore"):
        below = np.minimum(special.log_ndtr(z - ranges) - special.log_ndtr(z), 0)
        some_below = np.log(-np.expm1((n_groups - 1) * np.log1p(-np.exp(below))))
    log_terms = -(z**2) / 2 + (n_groups - 1) * special.log_ndtr(z) + some_below
    logs = special.logsumexp(log_terms, axis=1)
    return CubicSpline(ranges[:, 0], logs - logs[0])


def _tukey(t: np.ndarray, n_groups: int, df: float) -> np.ndarray:
    """The studentised range's tail at √2 |t|. SciPy's takes milliseconds for each value."""
    from scipy.interpolate import CubicSpline

    at = np.linspace(0, np.arcsinh(max(np.nanmax(np.abs(t), initial=0), 1)), 400)
    q, steps = np.sqrt(2) * np.sinh(at)[:, None], np.linspace(-40, 12, 521) / np.sqrt(2 * df)
    log_s = steps - np.log1p(q**2 / (2 * df)) / 2  # Around the peak of the integrand.
    ranges = q * np.exp(log_s)
    tails = np.where(
        ranges < 60, _log_range_tail(n_groups)(np.minimum(ranges, 60)), -(ranges**2) / 4
    )
    logs = special.logsumexp(df * (log_s - np.exp(2 * log_s) / 2) + tails, axis=1)
    return np.minimum(np.exp(CubicSpline(at, logs - logs[0])(np.arcsinh(np.abs(t)))), 1)


def _tukey_by_df(t: np.ndarray, n_groups: int, df: np.ndarray) -> np.ndarray:
    """Return `_tukey` for each value's own df, interpolating if those are many, as Welch's are."""
    df = df.round(9)
    distinct, p = np.unique(df), np.empty(len(t))
    if len(distinct) <= _DF_NODES:
        for one_df in distinct:
            p[df == one_df] = _tukey(t[df == one_df], n_groups, one_df)
        return p
    low, high = np.log(distinct[[0, -1]])
    nodes, places = chebpts2(_DF_NODES), 2 * (np.log(df) - low) / (high - low) - 1
    shares = chebvander(places, _DF_NODES - 1) @ np.linalg.inv(chebvander(nodes, _DF_NODES - 1))
    node_dfs = np.exp(low + (high - low) * (nodes + 1) / 2)
    logs = [np.log(np.maximum(_tukey(t, n_groups, one_df), _SMALLEST)) for one_df in node_dfs]
    return np.minimum(np.exp((shares * np.transpose(logs)).sum(axis=1)), 1)


def pair_p(t: np.ndarray, df: np.ndarray, n_groups: int, method: str) -> np.ndarray:
    """Return the two-sided p of a post hoc t, adjusted for all pairs of the groups."""
    p, n_pairs = t_to_p(t, df, "both"), n_groups * (n_groups - 1) // 2
    if method == "tukey":
        tested = np.isfinite(t)
        p[tested] = _tukey_by_df(t[tested], n_groups, df[tested])
    if method == "scheffe":
        return f_to_p(t**2 / (n_groups - 1), n_groups - 1, df)
    if method == "sidak":
        with np.errstate(divide="ignore"):
            return -np.expm1(n_pairs * np.log1p(-p))
    return np.minimum(n_pairs * p, 1) if method == "bonferroni" else p

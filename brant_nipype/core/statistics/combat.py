"""Johnson's ComBat: each site's mean and variance, shrunk across elements, are taken out."""

from collections.abc import Iterator

import numpy as np

from brant_nipype.core.statistics.design import DEPENDENT, unit_columns
from brant_nipype.core.statistics.linear import NO_SPREAD
from brant_nipype.core.statistics.missing_data import by_pattern, in_blocks, take
from brant_nipype.errors import InputError

_MOST_ROUNDS, _SETTLED = 200, 1e-9


def _standardized(
    values: np.ndarray, sites: np.ndarray, covariates: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """The rows present and the elements; their scores, and the mean and SD that give them back."""
    n_sites, covariates = sites.max() + 1, unit_columns(covariates)[0]
    for present, elements in by_pattern(values, 0):
        members = np.eye(n_sites)[sites[present]]
        design = np.column_stack([members, covariates[present]])
        inverse = np.linalg.pinv(design, DEPENDENT)
        for block in in_blocks(elements, len(values)):
            data = take(values, present, block)
            slopes = inverse @ data
            variance = ((data - design @ slopes) ** 2).mean(axis=0)
            varies = variance > NO_SPREAD * (data**2).mean(axis=0)
            mean = members.mean(axis=0) @ slopes[:n_sites] + design[:, n_sites:] @ slopes[n_sites:]
            mean, sd = mean[:, varies], np.sqrt(variance[varies])
            yield present, block[varies], (data[:, varies] - mean) / sd, mean, sd


def _shrink(n: np.ndarray, mean: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One site's shift and variance at each element, under normal and inverse gamma priors."""
    known, variance = n > 1, squares / np.maximum(n - 1, 1)
    if known.sum() < 2 or not variance[known].var() > 0:
        raise InputError("ComBat needs two elements or more that vary within every site.")
    center, spread = mean[known].mean(), mean[known].var(ddof=1)
    m, s2 = variance[known].mean(), variance[known].var(ddof=1)
    shape, scale = (2 * s2 + m**2) / s2, (m * s2 + m**3) / s2
    variance = np.where(variance > 0, variance, m)
    for _ in range(_MOST_ROUNDS):
        shift = (n * spread * mean + variance * center) / (n * spread + variance)
        about_shift = squares + n * (mean - shift) ** 2
        before, variance = variance, (scale + about_shift / 2) / (n / 2 + shape - 1)
        if np.abs(variance / before - 1).max() < _SETTLED:
            break
    return shift, variance


def harmonize(values: np.ndarray, sites: np.ndarray, covariates: np.ndarray) -> None:
    """Remove site effects from scans × elements, in place.

    The covariates' effects stay, as does what never varies.
    """
    n, means, squares = np.zeros((3, sites.max() + 1, values.shape[1]))
    for present, block, scores, _, _ in _standardized(values, sites, covariates):
        for site in np.unique(sites[present]):
            site_scores = scores[sites[present] == site]
            n[site, block], means[site, block] = len(site_scores), site_scores.mean(axis=0)
            squares[site, block] = site_scores.var(axis=0) * len(site_scores)
    shifts, variances = map(np.array, zip(*map(_shrink, n, means, squares), strict=True))
    for present, block, scores, mean, sd in _standardized(values, sites, covariates):
        by_site = np.ix_(sites[present], block)
        adjusted = (scores - shifts[by_site]) / np.sqrt(variances[by_site])
        values[np.ix_(present, block)] = adjusted * sd + mean

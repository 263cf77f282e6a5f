"""DPABI's ten standardisations. They hold one subject's map at a time."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from brant_nipype.core.averages import running_mean
from brant_nipype.errors import InputError
from brant_nipype.settings.measures import Standardization

Maps = Callable[[], Iterator[np.ndarray]]  # Each call goes through the subjects again.

FEWEST_FOR_REGRESSION = 3


def _ranks(values: np.ndarray) -> np.ndarray:
    """From 0. Ties are ranked in the order in which they are stored."""
    return np.argsort(np.argsort(values, kind="stable"))


def _median_iqr(values: np.ndarray) -> np.ndarray:
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75], method="hazen")
    return (values - median) / (high - low)


def _gaussian_fit(values: np.ndarray) -> np.ndarray:
    """As z-scores of a Gaussian that is fitted to the top half of the histogram."""
    counts, edges = np.histogram(values, math.ceil(math.sqrt(len(values))))
    top = counts > counts.max() / 2
    if top.sum() < 3:
        return values * np.nan
    centers = (edges[1:] + edges[:-1])[top] / 2
    middle, width = centers.mean(), centers.std()
    a, b, _ = np.polyfit((centers - middle) / width, np.log(counts[top]), 2)
    return ((values - middle) / width + b / (2 * a)) * np.sqrt(-2 * a)


_ALONE: dict[Standardization, Callable[[np.ndarray], np.ndarray]] = {
    "z": lambda values: (values - values.mean()) / values.std(ddof=1),
    "mean_division": lambda values: values / values.mean(),
    "mean_subtraction": lambda values: values - values.mean(),
    "median_iqr": _median_iqr,
    "rank": lambda values: _ranks(values) + 1.0,
    "gaussian_fit": _gaussian_fit,
}


def _regressed(maps: Maps, covariate: np.ndarray) -> Maps:
    """Without their dependence on a number that each subject has. The group's mean stays."""
    centered = covariate - covariate.mean()
    if np.ptp(covariate) <= 1e-6 * np.abs(covariate).max():
        return maps
    slope = running_mean(m * c for m, c in zip(maps(), centered, strict=True)) / centered.var()
    return lambda: (m - c * slope for m, c in zip(maps(), centered, strict=True))


def standardize(maps: Maps, method: Standardization) -> Iterator[np.ndarray]:
    """Return each subject's standardised map in turn; not finite if it cannot be scaled."""
    if method in _ALONE:
        return map(_ALONE[method], maps())
    if method == "quantile":
        typical = running_mean(map(np.sort, maps()))
        return (typical[_ranks(values)] for values in maps())

    means, sds = np.array([(values.mean(), values.std(ddof=1)) for values in maps()]).T
    if len(means) < FEWEST_FOR_REGRESSION:
        raise InputError(
            f"{method} regresses across subjects, so it needs at least "
            f"{FEWEST_FOR_REGRESSION} maps. Give the whole group."
        )
    regressed, group = _regressed(maps, means), running_mean(maps())
    if method == "mean_regression":
        return regressed()
    if method == "mean_regression_sd_division":
        return ((m - group) / sd + group for m, sd in zip(regressed(), sds, strict=True))
    tiny = 1e-12 * sds.min()
    sizes = _regressed(
        lambda: (np.log(np.maximum(np.abs(m - group), tiny)) for m in regressed()), np.log(sds)
    )
    pairs = zip(regressed(), sizes(), strict=True)
    return (np.sign(m - group) * np.exp(size) + group for m, size in pairs)

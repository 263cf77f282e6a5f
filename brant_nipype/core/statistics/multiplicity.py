"""Corrections that need only the p values, and p values from a null distribution."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brant_nipype.core.statistics.adjacency import Layout

_ROUNDING = 1e-6  # Of a p that was stored in single precision.
_TIE = 1 - 1e-4  # Nulls are computed in float32, and one that repeats the data has to count.


def adjust(p: np.ndarray, layout: Layout) -> dict[str, np.ndarray]:
    """Return FDR and Bonferroni p values, within each family, over the tested elements."""
    from scipy.stats import false_discovery_control

    adjusted = {name: p.copy() for name in ("p_fdr", "p_fdr_by", "p_bonferroni")}
    for family in layout.families:
        if len(tested := family.start + np.flatnonzero(~np.isnan(p[family]))):
            family_p = np.clip(p[tested], 0, 1)
            adjusted["p_fdr"][tested] = false_discovery_control(family_p, method="bh")
            adjusted["p_fdr_by"][tested] = false_discovery_control(family_p, method="by")
            adjusted["p_bonferroni"][tested] = np.minimum(family_p * len(family_p), 1)
    return adjusted


def p_among(observed: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Return p values from a null distribution. The data count as a draw, so none is 0."""
    n_smaller = np.searchsorted(np.sort(null), observed * _TIE)
    return (1 + len(null) - n_smaller) / (1 + len(null))


@dataclass(frozen=True)
class Family:
    """One familywise correction, as far as a joint correction needs to know it."""

    least_p: float
    null: np.ndarray | None = None  # Each resampling's largest value.
    resamplings: str = ""  # The same for families that were resampled alike.


def joint_p(families: Sequence[Family], p: np.ndarray) -> np.ndarray:
    """Adjust familywise p values for all of these families.

    The result bounds the chance that any family has a p as small. Among families that were
    resampled alike, that is the share of resamplings whose least p is as small (Westfall and
    Young's min-p), so that correlated families cost little. The other chances are added.
    """
    least: dict[str, np.ndarray] = {}
    chance = np.zeros(np.shape(p))
    for family in families:
        if family.null is None:
            chance += p
            continue
        n_draws = len(family.null) + 1
        # A resampling is ranked among the others and the data, as the data are.
        n_as_large = np.rint(p_among(family.null, family.null) * n_draws) - 1
        n_as_large += n_as_large > round(family.least_p * n_draws) - 1
        ranks = n_as_large / n_draws
        least[family.resamplings] = np.minimum(least.get(family.resamplings, ranks), ranks)
    for ranks in least.values():
        n_as_small = np.searchsorted(np.sort(ranks), p * (1 + _ROUNDING), side="right")
        chance += (1 + n_as_small) / (1 + len(ranks))
    return np.minimum(np.maximum(chance, p), 1)

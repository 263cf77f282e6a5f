"""Corrections that need only the p values, and p values from a null distribution."""

import numpy as np

from brant_nipype.core.statistics.adjacency import Layout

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

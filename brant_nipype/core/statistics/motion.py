"""QC-FC: how much connectivity still follows head motion, across people."""

import numpy as np

from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.core.statistics.results import Result

_LEVEL = 0.05


def edge_lengths(centers: np.ndarray, layout: Layout) -> np.ndarray:
    """Return the distance between the centres of each edge's two nodes, in mm."""
    assert layout.ends is not None
    return np.linalg.norm(centers[layout.ends[:, 0]] - centers[layout.ends[:, 1]], axis=1)


def summarize_qcfc(result: Result, lengths: np.ndarray | None) -> dict[str, float]:
    """Return the QC-FC summaries: median |r|, shares significant, and distance dependence.

    `lengths` are the edges', in mm; NaN where a centre is unknown.
    """
    from scipy.stats import spearmanr

    r, p, p_fdr = (result.values[name][result.is_tested] for name in ("effect_size", "p", "p_fdr"))
    dependence = np.nan
    if lengths is not None:
        tested_lengths = lengths[result.is_tested]
        known = np.isfinite(tested_lengths)
        if len(np.unique(tested_lengths[known])) > 2:
            dependence = spearmanr(r[known], tested_lengths[known]).statistic
    return {
        "n_people": result.facts["RowCount"],
        "n_edges": len(r),
        "median_abs_r": float(np.median(np.abs(r))),
        "mean_r": r.mean(),
        "percent_p05": 100 * (p < _LEVEL).mean(),
        "percent_fdr05": 100 * (p_fdr <= _LEVEL).mean(),
        "distance_dependence": dependence,
    }

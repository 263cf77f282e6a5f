"""Correcting a statistic that was computed elsewhere."""

from typing import Any

import numpy as np

from brant_nipype.core.statistics import distributions
from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.core.statistics.clusters import ClusterFinder
from brant_nipype.core.statistics.multiplicity import adjust
from brant_nipype.core.statistics.permutation import in_tail
from brant_nipype.core.statistics.random_fields import forming_z
from brant_nipype.core.statistics.results import Result
from brant_nipype.errors import InputError
from brant_nipype.settings.statistics import Clustering


def _p_and_z(values: np.ndarray, kind: str, df: Any, tail: str) -> dict[str, np.ndarray]:
    """Check that the values suit their `kind`; return their p and, unless they are p, z."""
    low, high = np.nanmin(values), np.nanmax(values)
    if (kind in "pf" and low < 0) or (kind == "p" and high > 1):
        raise InputError(
            f"its values run from {low:.3g} to {high:.3g}, unlike {kind}. Correct statistic."
        )
    if kind != "p" and low >= 0 and high <= 1 and np.isfinite(values).sum() > 50:
        raise InputError(f'its values lie between 0 and 1, unlike {kind}. Set statistic = "p".')
    if kind in "tf" and np.size(df or ()) != (2 if kind == "f" else 1):
        raise InputError(
            f"{kind} needs {'two' if kind == 'f' else 'its'} degrees of freedom. Set df."
        )
    if kind == "t":
        return {"p": distributions.t_to_p(values, df, tail), "z": distributions.t_to_z(values, df)}
    if kind == "f":
        p = distributions.f_to_p(values, *df)
        return {"p": p, "z": distributions.p_to_z(p)}
    return {"p": values} if kind == "p" else {"p": distributions.z_to_p(values, tail), "z": values}


def from_statistic(
    values: np.ndarray,
    kind: str,
    df: Any,
    tail: str,
    layout: Layout,
    options: Clustering,
    is_masked: bool,
) -> Result:
    """Build a result, with adjusted p values, from a ready-made statistic.

    `kind` is t, f, z or p. Maps get clusters, unless they are of p, which has no sign.
    """
    found = _p_and_z(values, kind, df, tail)
    has_gaps = (values == 0).any() or np.isnan(values).any() or not is_masked
    if kind != "p" and has_gaps and not (np.abs(found["z"][values != 0]) < 1).any():
        raise InputError("it has no small values, as if thresholded. Give the whole statistic.")
    facts = {"DegreesOfFreedom": list(df) if kind == "f" else df} if kind in "tf" else {}
    found = {"stat": values} | found | adjust(found["p"], layout)
    result = Result(kind.replace("f", "F"), found, facts)
    if layout.mask is not None and kind != "p":
        finder = ClusterFinder(
            layout, np.array(forming_z(options.cluster_p, tail)), options.neighbors
        )
        result.clusters = finder.find(in_tail(found["z"], tail))
    return result

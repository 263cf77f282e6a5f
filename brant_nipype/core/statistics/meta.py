"""Meta-analysis of several sites' t statistics. A site that lacks an element is left out there."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.core.statistics.distributions import p_to_z, t_to_p, t_to_z, z_to_p
from brant_nipype.core.statistics.multiplicity import adjust
from brant_nipype.core.statistics.results import Result
from brant_nipype.errors import InputError


class Site(NamedTuple):
    """One site's t-test. `df`, `n` and `scale` may each be one number for all elements."""

    t: np.ndarray
    df: Any
    n: Any  # People.
    scale: Any  # Cohen's d over t; NaN if the effect is a correlation.
    residual_df: Any = None  # For the effect size, where `df` is Satterthwaite's.


def two_samples(first: float, second: float, df: float) -> tuple[float, float, float]:
    """Return a site's `df`, `n` and `scale` from group sizes. `second` and `df` may be 0."""
    sizes = [first, second] if second else [first]
    return df or sum(sizes) - len(sizes), sum(sizes), sum(1 / size for size in sizes) ** 0.5


@dataclass(frozen=True)
class Sites:
    """The t-tests of all sites. Each array is sites × elements."""

    t: np.ndarray
    df: np.ndarray
    n: np.ndarray
    scale: np.ndarray | None
    residual_df: np.ndarray

    @classmethod
    def of(cls, sites: Sequence[Site]) -> "Sites":
        filled = (s._replace(residual_df=s.df) if s.residual_df is None else s for s in sites)
        t, df, n, scale, left = np.array([np.broadcast_arrays(*s) for s in filled]).swapaxes(0, 1)
        is_slope = np.isnan(scale).all(axis=1)
        if is_slope.any() != is_slope.all():
            raise InputError(
                "some sites have a correlation, and others a difference. Give one kind."
            )
        t = np.where(np.isfinite(t), t, np.nan)
        return cls(t, df, n, None if is_slope.all() else scale, left)

    def effects(self) -> tuple[np.ndarray, np.ndarray]:
        """Hedges's g or Fisher's z, and its variance."""
        if self.scale is None:
            variances = 1 / np.maximum(self.residual_df - 1, 1e-9) + 0 * self.t
            return np.arcsinh(self.t / np.sqrt(self.residual_df)), variances
        g = self.t * self.scale * (1 - 3 / (4 * self.residual_df - 1))
        return g, self.scale**2 + g**2 / (2 * self.n)


def _pooled(sites: Sites, count: np.ndarray, mixed: bool, alpha: float) -> dict[str, np.ndarray]:
    effects, variances = sites.effects()

    def total(values: np.ndarray) -> np.ndarray:
        return np.nansum(values, axis=0) + 0 * count

    weights, spread = 1 / variances, {}
    if mixed:  # DerSimonian and Laird's.
        q = total(weights * (effects - total(weights * effects) / total(weights)) ** 2)
        excess = np.maximum(q - count + 1, 0)
        tau = excess / (total(weights) - total(weights**2) / total(weights))
        spread = {"tau_squared": tau, "i_squared": excess / np.maximum(q, 1e-300)}
        spread["heterogeneity_p"] = special.chdtrc(count - 1, q)
        weights = 1 / (variances + tau)
    effect, error = total(weights * effects) / total(weights), total(weights) ** -0.5
    margin = p_to_z(alpha / 2) * error
    limits = {"ci_low": effect - margin, "ci_high": effect + margin}
    return {"stat": effect / error, "effect": effect, **limits, **spread}


def combine_sites(sites: Sites, method: str, layout: Layout, tail: str, alpha: float) -> Result:
    """Combine the sites by one method of meta-analysis.

    With `tail="both"`, the three methods that combine p values take no notice of direction.
    """
    n_sites = (~np.isnan(sites.t)).sum(axis=0)
    count, facts = np.where(n_sites > 1, n_sites, np.nan), {"SiteCount": len(sites.t)}
    if method in ("fixed", "mixed"):
        name, values = "z", _pooled(sites, count, method == "mixed", alpha)
    elif method == "stouffer":
        name, values = "z", {"stat": np.nansum(t_to_z(sites.t, sites.df), axis=0) / np.sqrt(count)}
    elif method == "fisher":
        logs = np.log(np.maximum(t_to_p(sites.t, sites.df, tail), 1e-300))
        name, values = "chi2", {"stat": -2 * np.nansum(logs, axis=0) + 0 * count}
        values["p"] = special.chdtrc(2 * count, values["stat"])
    else:
        largest = np.fmax.reduce(t_to_p(sites.t, sites.df, tail)) + 0 * count
        name, values = (
            "max_p",
            {"stat": largest, "p": largest ** (count if method == "friston" else 1)},
        )
    p = values.pop("p") if "p" in values else z_to_p(values["stat"], tail)
    size = {"EffectSize": "fisher_z" if sites.scale is None else "g"} if "effect" in values else {}
    return Result(name, values | {"n": 1.0 * n_sites, "p": p} | adjust(p, layout), facts | size)

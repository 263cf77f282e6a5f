"""From a fitted model to its statistics, effect sizes and corrected p values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from brant_nipype.core.grid import neighbor_table
from brant_nipype.core.statistics import distributions
from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.core.statistics.clusters import ClusterFinder
from brant_nipype.core.statistics.linear import Fit
from brant_nipype.core.statistics.meta import Site
from brant_nipype.core.statistics.multiplicity import adjust, p_among
from brant_nipype.core.statistics.permutation import Permuter, observed_heights
from brant_nipype.core.statistics.random_fields import residual_smoothness
from brant_nipype.core.statistics.results import Result, correct_by_smoothness
from brant_nipype.core.statistics.tfce import enhance
from brant_nipype.settings.statistics import GroupTestSettings

# What each correction sums over a cluster.
_OF_VOXELS = {"cluster_size": "sizes", "cluster_mass": "masses"}
_OF_EDGES = {"nbs": "sizes", "nbs_mass": "masses"}


def effect_scale(fit: Fit, index: int = 0) -> np.ndarray:
    """Return Cohen's d over t, for each element.

    A paired d is in SDs of the differences, which are √2 times a scan's.
    """
    return fit.scales[index] / (np.sqrt(2) if fit.design.people is not None else 1)


def as_site(fit: Fit) -> Site:
    """Return a fitted t-test as one site of a meta-analysis."""
    people, scale = fit.design.people, effect_scale(fit)
    n_people = fit.n if people is None else fit.n * (people.max() + 1) / len(people)
    is_slope = fit.design.effect_size == "partial_r"
    return Site(fit.statistic, fit.df, n_people, np.nan * scale if is_slope else scale)


def _of_estimate(fit: Fit, index: int, alpha: float) -> dict[str, np.ndarray]:
    effect, error = fit.estimates[index], fit.sd * fit.scales[index]
    margin, t = distributions.t_quantile(alpha / 2, fit.df) * error, effect / error
    is_slope = fit.design.effect_size == "partial_r"
    return {
        "stat": t,
        "effect": effect,
        "ci_low": effect - margin,
        "ci_high": effect + margin,
        "effect_size": t / np.sqrt(t**2 + fit.df) if is_slope else t * effect_scale(fit, index),
    }


def parametric(fit: Fit, layout: Layout, tail: str, alpha: float) -> Result:
    """Return a fit's t or F, effect size and parametric p, with FDR and Bonferroni."""
    n_tested, df = len(fit.loadings), int(np.nanmax(fit.df))
    if fit.is_f:
        p = distributions.f_to_p(fit.statistic, n_tested, fit.df)
        values = {"stat": fit.statistic, "effect_size": (fit.loadings**2).sum(axis=0)}
        values["z"] = distributions.p_to_z(p)
    else:
        values, p = _of_estimate(fit, 0, alpha), distributions.t_to_p(fit.statistic, fit.df, tail)
        values["z"] = distributions.t_to_z(fit.statistic, fit.df)
    facts: dict[str, Any] = {
        "Tested": fit.design.description,
        "DegreesOfFreedom": [n_tested, df] if fit.is_f else df,
        "EffectSize": fit.design.effect_size,
        "RowCount": len(fit.residuals),
        "IncompleteCount": int((np.isfinite(fit.df) & (fit.n < len(fit.residuals))).sum()),
    }
    if not fit.is_f:  # For a later meta-analysis.
        site, fullest = as_site(fit), np.nanargmax(fit.df)
        facts["PeopleCount"] = round(np.ravel(site.n)[fullest])
        facts["EffectScale"] = None if np.isnan(scale := np.ravel(site.scale)[fullest]) else scale
    values |= {"n": fit.n, "df": fit.df, "p": p} | adjust(p, layout)
    return Result("F" if fit.is_f else "t", values, facts)


def post_hoc(
    fit: Fit, layout: Layout, options: GroupTestSettings
) -> Iterator[tuple[tuple[str, str], Result]]:
    """Yield each pair of an ANOVA's groups, with its post hoc t-test.

    Contrasts of the fitted model, so the means are adjusted for the covariates.
    """
    for index, pair in enumerate(fit.design.pairs, start=1):
        values, n_groups = _of_estimate(fit, index, options.alpha), len(fit.loadings) + 1
        p = distributions.pair_p(values["stat"], fit.df, n_groups, options.posthoc)
        facts = {
            "Tested": " minus ".join(pair),
            "DegreesOfFreedom": int(np.nanmax(fit.df)),
            "EffectSize": "d" if fit.design.people is None else "dz",
            "RowCount": len(fit.residuals),
        }
        yield pair, Result("t", values | {"df": fit.df, "p": p} | adjust(p, layout), facts)


def _forming_heights(fit: Fit, options: GroupTestSettings) -> np.ndarray:
    """Return each element's cluster-forming threshold, as t or the root of F."""
    if not fit.is_f:
        n_tails = 2 if options.tail == "both" else 1
        return distributions.t_quantile(options.cluster_p / n_tails, fit.df)
    return distributions.for_each_df(
        lambda df: np.sqrt(special.fdtri(len(fit.loadings), df, 1 - options.cluster_p)), fit.df
    )


def _permute(
    result: Result,
    fit: Fit,
    heights: np.ndarray,
    layout: Layout,
    finder: ClusterFinder | None,
    options: GroupTestSettings,
    n_threads: int,
) -> None:
    """Add the permutation p values to `result`: max-t, and any by cluster or TFCE."""
    sums = _OF_VOXELS if layout.mask is not None else _OF_EDGES if finder else {}
    sums = {name: kind for name, kind in sums.items() if name in options.corrections}
    table = None
    if layout.mask is not None and "tfce" in options.corrections:
        table = neighbor_table(layout.mask, options.neighbors)

    def summarize(maps: np.ndarray) -> dict[str, Any]:
        highest, lowest = (
            f.reduceat(maps, layout.starts, axis=1) for f in (np.maximum, np.minimum)
        )
        largest: dict[str, Any] = {"fwe": np.maximum(highest, -lowest)}
        if finder and sums:
            for clusters in map(finder.find, maps):
                for name, kind in sums.items():
                    largest.setdefault(name, []).append(getattr(clusters, kind).max())
        if table is not None:
            largest["tfce"] = [enhance(m, table).max() for m in maps]
        return largest

    permuter = Permuter(fit, options.tail)
    nulls = permuter.collect(summarize, options.n_permutations, options.seed, n_threads)
    untested = np.where(result.is_tested, 0, np.nan)
    result.values["p_fwe"] = untested + np.concatenate(
        [
            p_among(np.abs(heights[family]), null)
            for family, null in zip(layout.families, nulls["fwe"].T, strict=True)
        ]
    )
    for name, kind in sums.items():
        result.add_by_cluster(name, p_among(getattr(result.clusters, kind), nulls[name]))
    if table is not None:
        enhanced = enhance(heights, table)
        result.values["tfce"] = untested + np.sign(heights) * enhanced
        result.values["p_tfce"] = untested + p_among(enhanced, nulls["tfce"])


def infer(fit: Fit, layout: Layout, options: GroupTestSettings, n_threads: int = 1) -> Result:
    """Test a fitted model, with every correction that the options ask for."""
    result, finder = parametric(fit, layout, options.tail, options.alpha), None
    heights = observed_heights(fit, options.tail)
    if layout.mask is not None or layout.ends is not None:
        finder = ClusterFinder(layout, _forming_heights(fit, options), options.neighbors)
        result.clusters = finder.find(heights)
    if layout.mask is not None:
        smoothness, tail = residual_smoothness(fit, layout.mask), options.tail
        tail = "greater" if fit.is_f else tail
        correct_by_smoothness(
            result, layout, smoothness, options.corrections, tail, options, n_threads
        )
    if options.n_permutations:
        _permute(result, fit, heights, layout, finder, options, n_threads)
    return result

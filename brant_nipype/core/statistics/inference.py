"""From a fitted model to its statistics, effect sizes and corrected p values."""

import hashlib
import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import special

from brant_nipype.core.parallel import each_block
from brant_nipype.core.statistics import distributions
from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.core.statistics.bootstrap import Bootstrap
from brant_nipype.core.statistics.clusters import ClusterFinder
from brant_nipype.core.statistics.design import Design
from brant_nipype.core.statistics.linear import Fit
from brant_nipype.core.statistics.meta import Site
from brant_nipype.core.statistics.multiplicity import adjust, p_among
from brant_nipype.core.statistics.permutation import Permuter
from brant_nipype.core.statistics.random_fields import residual_smoothness
from brant_nipype.core.statistics.results import (
    Result,
    correct_by_smoothness,
)
from brant_nipype.core.statistics.shuffling import Shuffles
from brant_nipype.core.statistics.tfce import Enhancer
from brant_nipype.settings.statistics import GroupTestSettings

Progress = Callable[[int, int], None]  # Takes the resamplings that are done, and their total.

_AT_ONCE = 64  # Resamplings. Each such block has its own random numbers.
# What each correction sums over a cluster.
_OF_VOXELS = {"cluster_size": "sizes", "cluster_mass": "masses"}
_OF_EDGES = {"nbs": "sizes", "nbs_mass": "masses"}


def effect_scale(fit: Fit, index: int = 0) -> np.ndarray:
    """Return Cohen's d over t, for each element.

    A paired d is in SDs of the differences, which are √2 times a scan's.
    """
    scale = fit.error(index) / fit.sd if fit.design.has_sandwich else fit.scales[index]
    return scale / (np.sqrt(2) if fit.design.people is not None else 1)


def as_site(fit: Fit) -> Site:
    """Return a fitted t-test as one site of a meta-analysis."""
    design, scale = fit.design, effect_scale(fit)
    n_people = fit.n * design.n_people / len(design.rows)
    # Several scans of a person add nothing to what is known of a correlation's precision.
    left = np.minimum(fit.df, n_people - 1) if design.has_sandwich else fit.df
    is_slope = design.effect_size == "partial_r"
    return Site(
        fit.statistic, fit.test_df[0], n_people, np.nan * scale if is_slope else scale, left
    )


def _of_estimate(fit: Fit, index: int, alpha: float) -> dict[str, np.ndarray]:
    effect, df = fit.estimates[index], fit.test_df[index]
    margin = distributions.t_quantile(alpha / 2, df) * fit.error(index)
    pooled_t = effect / (fit.sd * fit.scales[index])
    if fit.design.effect_size == "partial_r":
        size = pooled_t / np.sqrt(pooled_t**2 + fit.df)
    else:
        size = fit.statistics[index] * effect_scale(fit, index)
    limits = {"ci_low": effect - margin, "ci_high": effect + margin}
    return {"stat": fit.statistics[index], "effect": effect, **limits, "effect_size": size}


def _typical_df(fit: Fit, index: int) -> float:
    """Return one number for all elements: the median of Satterthwaite's, or else the largest."""
    if fit.design.has_sandwich:
        return round(float(np.nanmedian(fit.test_df[index])), 2)
    return int(np.nanmax(fit.df))


def _describe_sample(design: Design) -> dict[str, Any]:
    """Return the facts that hold for a test and for its pairs."""
    return {
        "RowCount": len(design.rows),
        "PeopleCount": design.n_people,
        "ScanCount": sum(len(row.parts) for row in design.rows),
        "Variance": design.variance,
    }


def parametric(fit: Fit, layout: Layout, tail: str, alpha: float) -> Result:
    """Return a fit's t or F, effect size and parametric p, with FDR and Bonferroni."""
    n_tested: float = len(fit.loadings)
    df = fit.test_df[0]
    if fit.is_f:
        p = distributions.f_to_p(fit.statistic, fit.numerator_df, df)
        values = {"stat": fit.statistic, "effect_size": (fit.loadings**2).sum(axis=0)}
        values["z"] = distributions.p_to_z(p)
        if fit.design.variance == "sandwich":
            values["df_numerator"] = fit.numerator_df + 0 * df
            n_tested = round(float(np.nanmedian(values["df_numerator"])), 2)
    else:
        values, p = _of_estimate(fit, 0, alpha), distributions.t_to_p(fit.statistic, df, tail)
        values["z"] = distributions.t_to_z(fit.statistic, df)
    facts: dict[str, Any] = {
        "Tested": fit.design.description,
        "DegreesOfFreedom": [n_tested, _typical_df(fit, 0)] if fit.is_f else _typical_df(fit, 0),
        "EffectSize": fit.design.effect_size,
        **_describe_sample(fit.design),
        "IncompleteCount": int((np.isfinite(fit.df) & (fit.n < len(fit.residuals))).sum()),
    }
    if not fit.is_f:  # For a later meta-analysis.
        site, fullest = as_site(fit), fit.df == np.nanmax(fit.df)
        facts["EffectScale"] = None if np.isnan(scale := np.median(site.scale[fullest])) else scale
        facts["ResidualDegreesOfFreedom"] = float(site.residual_df[fullest].max())
    values |= {"n": fit.n, "df": df, "p": p} | adjust(p, layout)
    return Result("F" if fit.is_f else "t", values, facts)


def post_hoc(
    fit: Fit, layout: Layout, options: GroupTestSettings
) -> Iterator[tuple[tuple[str, str], Result]]:
    """Yield each pair of an ANOVA's groups, with its post hoc t-test.

    Contrasts of the fitted model, so the means are adjusted for the covariates.
    """
    for index, pair in enumerate(fit.design.pairs, start=1):
        values, n_groups = _of_estimate(fit, index, options.alpha), len(fit.loadings) + 1
        df = fit.test_df[index]
        p = distributions.pair_p(values["stat"], df, n_groups, options.posthoc)
        facts = {
            "Tested": " minus ".join(pair),
            "DegreesOfFreedom": _typical_df(fit, index),
            "EffectSize": "d" if fit.design.people is None else "dz",
            **_describe_sample(fit.design),
        }
        yield pair, Result("t", values | {"df": df, "p": p} | adjust(p, layout), facts)


def _forming_heights(fit: Fit, df: np.ndarray, options: GroupTestSettings) -> np.ndarray:
    """Return each element's cluster-forming threshold, as t or the root of F."""
    if not fit.is_f:
        n_tails = 2 if options.tail == "both" else 1
        return distributions.t_quantile(options.cluster_p / n_tails, df)
    return distributions.for_each_df(
        lambda one: np.sqrt(special.fdtri(len(fit.loadings), one, 1 - options.cluster_p)), df
    )


def _resample(
    design: Design,
    statistic: Permuter | Bootstrap,
    summarize: Callable[[np.ndarray], dict[str, Any]],
    options: GroupTestSettings,
    n_threads: int,
    progress: Progress | None,
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return each summary of every resampling, and the facts of those.

    Neither depends on the threads.
    """
    shuffles = Shuffles(design, options.n_permutations, options.seed)

    def some(draws: slice) -> tuple[dict[str, Any], np.ndarray, int]:
        places, signs = shuffles.draw(draws)
        signed_places = ((places + 1) * signs).astype("<i4")
        return summarize(statistic.heights(places, signs)), signed_places, draws.stop

    parts, digest = [], hashlib.sha256(json.dumps([row.person for row in design.rows]).encode())
    for part, signed_places, n_done in each_block(some, shuffles.count, _AT_ONCE, n_threads):
        parts.append(part)
        digest.update(signed_places.tobytes())
        if progress:
            progress(n_done, shuffles.count)
    scheme = "sign_flip" if design.flips_signs else "permutation"
    facts = {
        "Resampling": "wild_bootstrap" if design.has_sandwich else scheme,
        "ResamplingCount": shuffles.count,
        "Exhaustive": shuffles.is_exhaustive,
        "Resamplings": digest.hexdigest()[:32],
    }
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}, facts


def _permute(
    result: Result,
    design: Design,
    statistic: Permuter | Bootstrap,
    heights: np.ndarray,
    layout: Layout,
    finder: ClusterFinder | None,
    options: GroupTestSettings,
    n_threads: int,
    progress: Progress | None,
) -> None:
    """Add the permutation p values to `result`: max-t, and any by cluster or TFCE."""
    sums = _OF_VOXELS if layout.mask is not None else _OF_EDGES if finder else {}
    sums = {name: kind for name, kind in sums.items() if name in options.corrections}
    enhancer = None
    if layout.mask is not None and "tfce" in options.corrections:
        enhancer = Enhancer(layout, options.neighbors)

    def summarize(maps: np.ndarray) -> dict[str, Any]:
        highest, lowest = (
            f.reduceat(maps, layout.starts, axis=1) for f in (np.maximum, np.minimum)
        )
        largest: dict[str, Any] = {"fwe": np.maximum(highest, -lowest)}
        if finder and sums:
            for clusters in map(finder.find, maps):
                for name, kind in sums.items():
                    largest.setdefault(name, []).append(getattr(clusters, kind).max())
        if enhancer:
            largest["tfce"] = list(map(enhancer.largest, maps))
        return largest

    nulls, facts = _resample(design, statistic, summarize, options, n_threads, progress)
    result.facts |= facts
    result.nulls = {name: null.reshape(len(null), -1) for name, null in nulls.items()}
    untested = np.where(result.is_tested, 0, np.nan)
    result.values["p_fwe"] = untested + np.concatenate(
        [
            p_among(np.abs(heights[family]), null)
            for family, null in zip(layout.families, nulls["fwe"].T, strict=True)
        ]
    )
    for name, kind in sums.items():
        result.add_by_cluster(name, p_among(getattr(result.clusters, kind), nulls[name]))
    if enhancer:
        enhanced = enhancer.scores(heights)
        result.values["tfce"] = untested + np.sign(heights) * enhanced
        result.values["p_tfce"] = untested + p_among(enhanced, nulls["tfce"])


def infer(
    fit: Fit,
    layout: Layout,
    options: GroupTestSettings,
    n_threads: int = 1,
    progress: Progress | None = None,
) -> Result:
    """Test a fitted model, with every correction that the options ask for."""
    result, finder = parametric(fit, layout, options.tail, options.alpha), None
    statistic = (Bootstrap if fit.design.has_sandwich else Permuter)(fit, options.tail)
    heights = statistic.observed()
    if layout.mask is not None or layout.ends is not None:
        thresholds = _forming_heights(fit, statistic.df, options)
        finder = ClusterFinder(layout, thresholds, options.neighbors)
        result.clusters = finder.find(heights)
    if layout.mask is not None and not layout.is_surface:
        smoothness, tail = residual_smoothness(fit, layout.mask), options.tail
        tail = "greater" if fit.is_f else tail
        correct_by_smoothness(
            result, layout, smoothness, options.corrections, tail, options, n_threads
        )
    if options.n_permutations:
        _permute(
            result, fit.design, statistic, heights, layout, finder, options, n_threads, progress
        )
    return result

"""The group stage's methods in words, from the settings and sidecars in its folder."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from brant_nipype.io.named_atlases import DEFAULT_ANATOMY
from brant_nipype.measure_sentences import (
    atlas_work,
    describe_dual_regression,
    describe_group_ica,
    surface_neighbors,
)
from brant_nipype.plotting.reports.methods.denoising import describe_motion_filter
from brant_nipype.prose import Facts, listed, with_every_option
from brant_nipype.settings import Settings
from brant_nipype.settings.designs import Contrast
from brant_nipype.settings.quality import ExcludeSettings
from brant_nipype.settings.statistics import Inference

Row = dict[str, Any]
_TAILS = {
    "both": "two-sided",
    "greater": "one-sided for effects above 0",
    "less": "one-sided for effects below 0",
}
_VARIANCES = {
    "pooled": "a pooled variance",
    "unequal": "Welch's statistic for unequal variances",
    "sandwich": "a sandwich variance that allowed for any covariance within a participant",
    "classical": "the classical test, which assumes sphericity",
}
_RESAMPLINGS = {
    "permutation": "permutations",
    "sign_flip": "sign flips",
    "wild_bootstrap": "wild bootstrap samples",
}
_META = {
    "mixed": "a random-effects model",
    "fixed": "a fixed-effect model",
    **{name: f"{name.title()}'s method" for name in ("stouffer", "fisher", "friston", "nichols")},
}


def _exclusion(rules: ExcludeSettings) -> Iterator[str]:
    whose = rules.fd.replace("_", " ").title()
    limits = {
        "a translation over {:g} mm": rules.max_translation,
        "a rotation over {:g}°": rules.max_rotation,
        f"a mean framewise displacement ({whose}) over {{:g}} mm": rules.max_mean_fd,
        "a brain coverage under {:.0%}": rules.min_coverage,
        "an overlap with the group over {:g} SDs below the mean": rules.overlap_sd,
        "under {:g} s of data in their session": rules.min_seconds,
        "a visual rating under {:g}": rules.min_rating,
    }
    causes = [text.format(limit) for text, limit in limits.items() if limit is not None]
    if rules.poor_fits:
        causes.append("a flagged registration")
    if causes:
        yield f"Runs were excluded for {listed(causes, 'or')}."
    if rules.subjects_file:
        yield "Subjects, sessions or runs were chosen by a list."


@dataclass(frozen=True)
class GroupFacts:
    """What the group stage did, from its records."""

    n_included: int
    n_subjects: int
    summaries: Mapping[str, Sequence[Row]]  # By contrast. Each row also has its `sample`.
    combines_runs: bool = False
    reslices: bool = False
    has_common_mask: bool = False
    names_clusters: bool = False
    decompositions: Sequence[Facts] = ()  # The sidecar of each group ICA.
    n_joint: int = 0  # The families of the joint correction.
    states: Sequence[str] = ()  # The sentences about dynamic states.
    surface_parts: Sequence[str] = ()  # "cortex" and "subcortex", if maps lay on a surface.
    has_volumes: bool = False  # Whether others lay in a volume.


def count_families(summaries: Mapping[str, Sequence[Row]]) -> int:
    """Count what was corrected separately: each map, matrix, or measure of a table."""
    rows = (row for rows in summaries.values() for row in rows)
    return sum(int(r.get("n_families") or 1) for r in rows if r.get("tested") and not r.get("pair"))


def _sizes(rows: Sequence[Row]) -> str:
    """Give each test's number of participants, by its runs where the tests differ in that."""
    sizes: dict[str, set[tuple[int, int]]] = defaultdict(set)
    for row in rows:
        n_people = int(row.get("n_people") or row["n"])
        name = " ".join(filter(None, (row["sample"], row.get("filter"), row.get("meta"))))
        sizes[name].add((n_people, int(row.get("n_scans") or row["n"])))

    def words(found: Collection[tuple[int, int]]) -> str:
        return listed(
            (
                f"n = {n}" + (f" with {scans} scans" if scans != n else "")
                for n, scans in sorted(found)
            ),
            "or",
        ) + (", by the measure" if len(found) > 1 else "")

    if len({frozenset(found) for found in sizes.values()}) == 1:
        return words(next(iter(sizes.values())))
    return "; ".join(f"{words(found)} for {name}" for name, found in sizes.items())


def _model(options: Facts, rows: Sequence[Row]) -> str:
    """Describe a contrast's model, from its options and its rows of the summary."""
    tested = dict.fromkeys(row["tested"] for row in rows)
    text = f"A general linear model tested {listed(tested)}"
    if len(options["groups"]) == 1 or (options["groups"] and options["correlate"]):
        text += f" in {listed(options['groups'])}"
    text += f" ({_sizes(rows)})"
    if options["formula"]:
        text += f", as the term {options['effect']} of {options['formula']}"
    if options["conditions"]:
        combined = rows[0].get("combined") or f"a combination of {listed(options['conditions'])}"
        text += f", on {combined} of {options['condition_column']}, formed in the same way for "
        text += "any covariate that differed between those scans"
    if options["covariates"]:
        text += f", allowing for {listed(options['covariates'])}"
    if site := options["harmonize"]:
        text += f", after ComBat (Johnson et al., 2007) across {site}, which stayed in the model"
    if options["filter"]:
        text += f", for each {options['filter_column']} by itself"
    if options["meta"]:
        text += f", and these were combined by {listed(_META[name] for name in options['meta'])}"
    kinds = dict.fromkeys(row.get("variance") or "pooled" for row in rows)
    variance = listed((_VARIANCES[kind] for kind in kinds), "or")
    is_directed = any(row["statistic"] != "F" for row in rows)
    text += f". It was {_TAILS[options['tail']] + ', and ' if is_directed else 'an F test, and '}"
    text += "compared each participant's scans with " if options["paired"] else "used "
    return f"{text}{variance}."


def _contrast(contrast: Contrast, rows: Sequence[Row]) -> str:
    # The rows of the summary state these, as they were used.
    stated = {"name", "select", "variance", "repeated", "groups", "weights", "correlate"}
    stated |= {"condition_weights"}
    defaults = Contrast(name="x").model_dump(mode="json", exclude=stated)
    main = [row for row in rows if not row.get("pair")]
    text = with_every_option(partial(_model, rows=main), contrast.model_dump(mode="json"), defaults)
    if len(main) < len(rows):
        text += f" Its pairs were compared with the post hoc method {contrast.posthoc}."
    return text


def _on_surfaces(options: Facts, made: Collection[str], facts: GroupFacts) -> str:
    """Say what a cluster of surface data was, and how large."""
    neighbors = surface_neighbors(options | {"surface_parts": facts.surface_parts})
    extents = {
        "cortex": "its area (from the mean vertex areas of the runs' meshes)",
        "subcortex": "its volume to the power of 2/3 in the subcortex",
    }
    extent = listed((extents[part] for part in facts.surface_parts), "or")
    text = (
        f"In surface data, clusters joined {neighbors}, and the extent of a cluster was {extent}."
    )
    return f"{text} TFCE used that extent, with E = 1 and H = 2." if "tfce" in made else text


def _corrections(options: Facts, rows: Sequence[Row], facts: GroupFacts) -> str:
    """Describe the corrections within each family."""
    made = {name[2:] for row in rows for name, value in row.items() if value is not None}
    formed = f"formed at p < {options['cluster_p']:g}"
    clusters = f"clusters {formed}"
    if facts.has_volumes or not facts.surface_parts:
        clusters += f" among {options['neighbors']} neighbours"
    by_resampling = {
        "fwe": "the maximum statistic",
        "cluster_size": f"the size of {clusters}",
        "cluster_mass": f"the mass of {clusters}",
        "tfce": "threshold-free cluster enhancement (Smith and Nichols, 2009)",
        "nbs": f"the size of network components {formed} (Zalesky et al., 2010)",
        "nbs_mass": f"the mass of network components {formed} (Zalesky et al., 2010)",
    }
    sentences = [
        "Within each measure, p values were adjusted for the false discovery rate (Benjamini and "
        f"Hochberg, 1995) and by Bonferroni's method, at α = {options['alpha']:g}."
    ]
    if used := [text for name, text in by_resampling.items() if name in made]:
        resampled = (row for row in rows if row.get("n_fwe") is not None)
        schemes = dict.fromkeys(_resampling(row, options["n_permutations"]) for row in resampled)
        sentences.append(
            f"The familywise error was controlled by {listed(schemes, 'or')} (Winkler et al., "
            f"2014) of {listed(used)}."
        )
    if facts.surface_parts and made & {"cluster_size", "cluster_mass", "tfce"}:
        sentences.append(_on_surfaces(options, made, facts))
    parametric = {
        "grf": "Gaussian random field theory",
        "monte_carlo": f"{options['n_simulations']:,} Monte Carlo simulations",
    }
    if used := [text for name, text in parametric.items() if name in made]:
        sentences.append(f"The {clusters} were also tested by {listed(used)}.")
    return " ".join(sentences)


def _resampling(row: Row, n_asked: int) -> str:
    kind, count = _RESAMPLINGS[row.get("resampling") or "permutation"], row.get("n_resamplings")
    if row.get("exhaustive") == "yes":
        return f"all {int(count or 0) + 1:,} {kind}"
    return f"{int(count or n_asked):,} {kind}"


def _preparation(settings: Settings, facts: GroupFacts) -> Iterator[str]:
    """Say what was done to the participants' results before they were tested."""
    if facts.combines_runs:
        how = "averaged" if settings.combine.method == "mean" else "concatenated or else averaged"
        yield f"The included runs of each session were {how}, and counted as one scan."
    if facts.reslices:
        yield "Maps on other grids were linearly interpolated to the commonest grid."
    if facts.has_common_mask:
        yield (
            "Because the masks differed, maps were computed, normalised and smoothed within a "
            "common mask before they were compared."
        )
    if (fraction := settings.group_mask.fraction) < 1:
        noun = "Grayordinates" if facts.surface_parts else "Voxels"
        yield f"{noun} were kept if at least {fraction:.0%} of the runs had them."
    if methods := [name.replace("_", " ") for name in settings.standardize.methods]:
        yield f"Copies of the maps were standardised by {listed(methods)} (Yan et al., 2016)."


def _group_ica(settings: Settings, facts: GroupFacts) -> Iterator[str]:
    """Describe the group ICA, of which each task may have its own, and the dual regression."""
    decompositions, geometry = facts.decompositions, {"surface_parts": facts.surface_parts}
    first, stability = decompositions[0], [r for f in decompositions for r in f["Stability"]]
    yield describe_group_ica(first["Parameters"] | geometry)
    if decompositions[1:]:
        yield "Each task had components of its own."
    if strategy := next(iter(settings.denoisings)):
        yield f"The components of the strategy {strategy} served for every strategy."
    yield (
        "A component's mean correlation with its match in the other starts was "
        f"at least {math.floor(100 * min(stability)) / 100:.2f}."
    )
    if first["NamedByNetwork"]:
        yield "Components were named by the network (Seitzman et al., 2020) that they matched best."
    yield describe_dual_regression(dict(settings.group_ica) | geometry, "these components")
    if fwhm := first["Parameters"]["series_fwhm"]:
        yield f"The runs' maps were smoothed by {fwhm:g} mm FWHM."


def describe_group(settings: Settings, facts: GroupFacts) -> Iterator[str]:
    """Describe the group stage."""
    if settings.motion_filter.filters_motion:
        yield (
            "Wherever framewise displacement described or excluded runs, or was a covariate, it "
            "was that of the motion parameters after "
            f"{describe_motion_filter(settings.motion_filter)}."
        )
    yield from _exclusion(settings.exclude)
    yield f"Of {facts.n_subjects} subjects, {facts.n_included} had results that could be used."
    if facts.decompositions:
        yield from _group_ica(settings, facts)
    yield from _preparation(settings, facts)
    yield from facts.states
    every_row = []
    for contrast in settings.contrasts:
        if rows := [row for row in facts.summaries.get(contrast.name, ()) if row.get("tested")]:
            yield _contrast(contrast, rows)
            every_row += rows
    options = settings.statistics
    if every_row:
        if options.discard_incomplete:
            yield "Whoever lacked a value or a scan that a test needed was left out of it."
        values = options.model_dump(mode="json")
        defaults = Inference().model_dump(mode="json", include={"seed", "min_share"})
        defaults |= {"categorical": []}
        yield with_every_option(
            partial(_corrections, rows=every_row, facts=facts), values, defaults
        )
        yield _across_families(settings, facts)
    if facts.names_clusters:
        name = settings.cluster_atlas.name if settings.cluster_atlas else DEFAULT_ANATOMY
        work = f" ({work})" if (work := atlas_work(name)) else ""
        drawn = "" if settings.cluster_atlas else ", which was drawn on the Colin27 brain"
        yield f"Clusters and their peaks were named by the {name} atlas{work}{drawn}."
    if column := options.retest:
        model = "a one-way ANOVA" if options.retest_method == "anova" else "a random intercept"
        yield f"Reliability across {column} was measured by the intraclass correlation of {model}."


def _across_families(settings: Settings, facts: GroupFacts) -> str:
    count = count_families(facts.summaries)
    if facts.n_joint:
        return (
            f"The familywise p values were also corrected jointly, across the {facts.n_joint} "
            f"families of {listed(settings.joint_contrasts)}, by the least p of each resampling "
            "where tests shared those and otherwise by Bonferroni's bound."
        )
    if count == 1:
        return "One family of tests was examined."
    return f"No correction was made across the {count} families of tests."

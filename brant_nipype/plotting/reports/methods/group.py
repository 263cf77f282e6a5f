"""The group stage's methods in words, from the settings and sidecars in its folder."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from brant_nipype.prose import listed
from brant_nipype.settings import Settings
from brant_nipype.settings.designs import Contrast
from brant_nipype.settings.quality import ExcludeSettings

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
        "a visual rating under {:g}": rules.min_rating,
    }
    causes = [text.format(limit) for text, limit in limits.items() if limit is not None]
    if rules.poor_fits:
        causes.append("a flagged registration")
    if causes:
        yield f"Runs were excluded for {listed(causes, 'or')}."
    if rules.subjects_file:
        yield "Only the subjects on a list were taken."


def _contrast(contrast: Contrast, tested: Sequence[str]) -> str:
    text = f"A general linear model tested {listed(tested)}"
    if contrast.paired:
        text += " within people"
    if contrast.formula:
        text += f", in the model {contrast.formula}"
    if contrast.conditions:
        text += f", on a combination of {listed(contrast.conditions)}"
    if contrast.covariates:
        text += f", allowing for {listed(contrast.covariates)}"
    if site := contrast.harmonize:
        text += f", after ComBat (Johnson et al., 2007) across {site}, which stayed in the model"
    if contrast.filter:
        text += f", for each {contrast.filter_column} by itself"
    if contrast.meta:
        text += f", and these were combined by {listed(_META[name] for name in contrast.meta)}"
    return f"{text} ({'two-sided' if contrast.tail == 'both' else 'one-sided'})."


def _corrections(settings: Settings, made: set[str]) -> Iterator[str]:
    options = settings.statistics
    formed = f"formed at p < {options.cluster_p:g}"
    by_permutation = {
        "fwe": "the maximum statistic",
        "cluster_size": f"the size of clusters {formed}",
        "cluster_mass": f"the mass of clusters {formed}",
        "tfce": "threshold-free cluster enhancement (Smith and Nichols, 2009)",
        "nbs": f"the size of network components {formed} (Zalesky et al., 2010)",
        "nbs_mass": f"the mass of network components {formed} (Zalesky et al., 2010)",
    }
    yield (
        "Within each measure, p values were adjusted for the false discovery rate (Benjamini and "
        f"Hochberg, 1995) and by Bonferroni's method, at α = {options.alpha:g}."
    )
    if used := [text for name, text in by_permutation.items() if name in made]:
        yield (
            f"The familywise error was controlled by {options.n_permutations:,} permutations "
            f"(Winkler et al., 2014) of {listed(used)}."
        )
    parametric = {"grf": "Gaussian random field theory", "monte_carlo": "Monte Carlo simulation"}
    if used := [text for name, text in parametric.items() if name in made]:
        yield f"Clusters {formed} were also tested by {listed(used)}."
    yield "No correction was made across measures or contrasts."


def describe_group(
    settings: Settings, counts: tuple[int, int], summaries: Mapping[str, Sequence[dict[str, Any]]]
) -> Iterator[str]:
    """Describe the group stage. `counts` are of the included subjects, and of all."""
    yield from _exclusion(settings.exclude)
    yield "Of {1} subjects, {0} entered the group analysis.".format(*counts)
    if methods := [name.replace("_", " ") for name in settings.standardize.methods]:
        yield f"Copies of the maps were standardised by {listed(methods)} (Yan et al., 2016)."
    made = set[str]()
    for contrast in (c for c in settings.contrasts if c.name in summaries):
        rows = [row for row in summaries[contrast.name] if row.get("tested")]
        yield _contrast(
            contrast, list(dict.fromkeys(r["tested"] for r in rows if not r.get("pair")))
        )
        made |= {name[2:] for row in rows for name, value in row.items() if value is not None}
    if made:
        yield from _corrections(settings, made)
    if column := settings.statistics.retest:
        yield f"Reliability across {column} was measured by the intraclass correlation."

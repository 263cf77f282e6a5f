"""Unequal variances and repeated scans: against SciPy, statsmodels, plain algebra and the null."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.anova import AnovaRM
from statsmodels.stats.oneway import anova_oneway

from brant_nipype import InputError, Settings
from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.core.statistics.bootstrap import Bootstrap
from brant_nipype.core.statistics.distributions import pair_p
from brant_nipype.core.statistics.inference import infer
from brant_nipype.core.statistics.linear import fit_model
from brant_nipype.core.statistics.shuffling import shuffle
from brant_nipype.interfaces import MetaAnalysis, MultipleComparisons
from brant_nipype.notes import Code
from brant_nipype.workflows.group.enrolment import contrast_inputs
from cohorts import design_for, people, results_of, run_on_values, visits
from helpers import outputs, sidecar, table

FRAME = people(3)
VALUES = np.random.default_rng(1).normal(size=(36, 4)) * (1 + 2 * (FRAME[["group"]] == "a").values)
WELCH = {"variance": "unequal"}
WHOLE = visits(n=18, sessions=("1", "2", "3", "4")).assign(time=lambda f: f.ses.astype(int) ** 2)
DROPOUTS = WHOLE.drop([3, 6, 7, 13, 14, 15, 22, 43]).reset_index(drop=True)
MODELS = {
    "welch": (FRAME, {"groups": "a,b"} | WELCH),
    "covariates": (FRAME, {"groups": "a,b", "covariates": "age,site"} | WELCH),
    "anova": (FRAME, {"groups": "a,b,c"} | WELCH),
    "two factors": (FRAME, {"formula": "group + site + age", "effect": "group + site"} | WELCH),
    "slopes": (DROPOUTS, {"formula": "group * time", "effect": "group:time", "paired": True}),
    "visits": (DROPOUTS, {"formula": "ses + motion", "effect": "ses", "paired": True}),
    "between": (DROPOUTS, {"formula": "age + ses", "effect": "age", "paired": True}),
}


def fitted(frame, values, **options):
    design, _, order = design_for(frame, **options)
    return fit_model(values[order], design, 0)


@given(st.integers(0, 10**6), st.floats(0, 0.2), st.sampled_from([1e-9, 1, 1e9]))
def test_welchs_t_and_anova_of_those_who_have_each_element(seed, share, unit):
    rng, frame = np.random.default_rng(seed), people(seed, 49)
    values = rng.normal(5, 1, (49, 1)) * (1 + (frame[["group"]] == "a").values)
    values[rng.random(49) < share] = np.nan
    a, b, c = (values[(frame.group == g) & np.isfinite(values[:, 0]), 0] for g in "abc")
    t, expected = (
        fitted(frame, unit * values, groups="a,b", **WELCH),
        stats.ttest_ind(a, b, equal_var=False),
    )
    assert (t.statistic[0], t.test_df[0, 0]) == pytest.approx((expected.statistic, expected.df))
    f, expected = fitted(frame, unit * values, groups="a,b,c", **WELCH), anova_oneway([a, b, c])
    assert (f.statistic[0], f.test_df[0, 0]) == pytest.approx((expected.statistic, expected.df[1]))


def test_welchs_intervals_and_games_and_howells_pairs():
    groups = [VALUES[FRAME.group == group] for group in "abc"]
    found = results_of(FRAME, VALUES, groups="a,b", **WELCH)
    expected = stats.ttest_ind(*groups[:2], equal_var=False)
    np.testing.assert_allclose(
        found[["p", "ci_low", "ci_high"]].T, [expected.pvalue, *expected.confidence_interval()]
    )
    made = run_on_values(FRAME, VALUES, groups="a,b,c", **WELCH)
    first_pair = next(table(path) for path in made.pair_files if path.endswith("results.tsv"))
    tail = stats.studentized_range.sf(2**0.5 * np.abs(expected.statistic), 3, expected.df)
    np.testing.assert_allclose(first_pair.p, tail, rtol=1e-4)


def test_the_studentised_range_for_many_degrees_of_freedom():
    t, df = np.linspace(6, 0.5, 40), np.geomspace(2, 300, 40)
    expected = stats.studentized_range.sf(2**0.5 * t[::8], 4, df[::8])
    np.testing.assert_allclose(pair_p(t, df, 4, "tukey")[::8], expected, rtol=1e-3)


def test_any_model_has_statsmodels_hc2_errors():
    found = results_of(FRAME, VALUES, correlate="score", covariates="age,site", **WELCH).iloc[0]
    model = smf.ols("y ~ score + age + site", FRAME.assign(y=VALUES[:, 0]))
    assert found.stat == pytest.approx(model.fit(cov_type="HC2").tvalues.score)
    pooled = model.fit().tvalues.score
    assert found.effect_size == pytest.approx(pooled / np.hypot(pooled, 31**0.5))


@pytest.mark.parametrize(
    ("formula", "effect", "theirs"),
    [
        ("time + motion", "time", "participant_id + time + motion"),
        ("age + ses", "age", "age + ses"),
    ],
)
def test_repeated_scans_against_bell_and_mccaffreys_formulas(formula, effect, theirs):
    y = np.random.default_rng(0).normal(size=len(DROPOUTS))
    fit = fitted(DROPOUTS, y[:, None], formula=formula, effect=effect, paired=True)
    model = smf.ols(f"y ~ {theirs}", DROPOUTS.assign(y=y))
    inverse = np.linalg.pinv(model.exog)
    weights, leaves = inverse[model.exog_names.index(effect)], np.eye(len(y)) - model.exog @ inverse
    scores = []
    for rows in DROPOUTS.groupby("participant_id").indices.values():
        values, axes = np.linalg.eigh(leaves[np.ix_(rows, rows)])
        root = axes / np.sqrt(np.where(values > 1e-9, values, np.inf)) @ axes.T
        scores.append(weights[rows] @ root @ leaves[rows])
    parts = np.linalg.svd(scores, compute_uv=False) ** 2
    expected = weights @ y / np.linalg.norm(scores @ y), parts.sum() ** 2 / (parts**2).sum()
    assert (fit.statistic[0], fit.test_df[0, 0]) == pytest.approx(expected)


def test_a_complete_repeated_anova_is_greenhouse_and_geissers_and_its_pairs_are_paired_tests():
    y = np.random.default_rng(0).normal(size=(18, 4)) * [1, 1, 2, 4]
    options = {"group_column": "ses", "groups": "1,2,3,4", "paired": True, "posthoc": "lsd"}
    made = run_on_values(WHOLE, y.reshape(-1, 1), **options)
    f = (
        AnovaRM(WHOLE.assign(y=y.ravel()), "y", "participant_id", ["ses"])
        .fit()
        .anova_table.iloc[0, 0]
    )
    spread = np.cov((y - y.mean(axis=1, keepdims=True)).T)
    df = np.trace(spread) ** 2 / (spread**2).sum()
    found = table(made.results_file).iloc[0][["stat", "df_numerator", "df", "p"]]
    assert list(found) == pytest.approx([f, df, 17 * df, stats.f.sf(f, df, 17 * df)])
    first_pair = next(table(path) for path in made.pair_files if path.endswith("results.tsv"))
    assert first_pair.p[0] == pytest.approx(stats.ttest_rel(y[:, 0], y[:, 1]).pvalue)
    dropouts = table(run_on_values(DROPOUTS, y.reshape(-1, 1)[:64], **options).summary_file).iloc[0]
    assert list(dropouts[["n_people", "n_scans", "variance"]]) == [17, 63, "sandwich"]


def test_groups_in_a_complete_repeated_design_are_compared_as_by_welch():
    y, group = np.random.default_rng(0).normal(size=(18, 4)), WHOLE.group[::4].to_numpy()
    for term, effect, each in (
        ("ses", "group", y.mean(axis=1)),
        ("time", "group:time", np.polyfit([1, 4, 9, 16], y.T, 1)[0]),
    ):
        model = {"groups": "a,b", "formula": f"group * {term}", "effect": effect, "paired": True}
        fit = fitted(WHOLE, y.reshape(-1, 1), **model)
        expected = stats.ttest_ind(each[group == "a"], each[group == "b"], equal_var=False)
        assert (fit.statistic[0], fit.test_df[0, 0]) == pytest.approx(
            (expected.statistic, expected.df)
        )


@pytest.mark.parametrize("name", MODELS)
def test_each_wild_draw_against_a_refit(name):
    (frame, options), rng = MODELS[name], np.random.default_rng(0)
    design = design_for(frame, **options)[0]
    values = rng.normal(size=(len(design.rows), 6))
    values[rng.random(values.shape) < np.linspace(0, 0.06, 6)] = np.nan
    if name == "covariates":  # This element's model loses a column.
        values[[row["site"] == "x" for row in design.rows], 1] = np.nan
    fit, (places, signs) = fit_model(values.copy(), design, 0), shuffle(design, 8, rng)
    found = Bootstrap(fit, "both").heights(places, signs)
    residuals = np.where(np.isnan(values), np.nan, fit.residuals.astype(float))
    refits = [fit_model(residuals * own[:, None], design, 0) for own in signs]
    expected = np.array([refit.statistic for refit in refits])
    if fit.is_f and not design.is_repeated:  # Wald's statistic, with each one's own factor.
        q, noise = len(design.contrast), np.array([1 / (3 * r.test_df[0]) for r in refits])
        expected *= q + 2 * noise * q * (q - 1)
        expected *= found[0] ** 2 / expected[0]
    np.testing.assert_allclose(found**2 if fit.is_f else found, expected, rtol=2e-3, atol=1e-4)
    alone = Bootstrap(fit_model(values[:, :1].copy(), design, 0), "both").heights(places, signs)
    np.testing.assert_allclose(alone, found[:, :1], atol=1e-4)  # Complete data take a shorter way.
    if design.units is not None:
        assert (
            signs == signs[:, np.unique(design.units, return_index=True)[1]][:, design.units]
        ).all()


def untidy(name, rng, n):
    """Return a table, n columns of null data, the model, and the option that ignores the fault."""
    if name == "15 against 45":
        frame = people(n=60).assign(group=["a"] * 15 + ["b"] * 45)
        values = rng.normal(size=(60, n)) * np.where(frame.group == "a", 1.5, 1)[:, None]
        return frame, values, {"groups": "a,b"} | WELCH, {"variance": "pooled"}
    frame = visits(n=24, sessions=list("1234")).assign(group=np.repeat(list("ab"), 48))
    values, visit = rng.normal(size=(96, n)), frame.ses.to_numpy(int)
    if name == "two runs":
        frame = frame.assign(ses=(visit - 1) // 2, run=visit % 2)
        values += np.repeat(rng.normal(size=(48, n)), 2, axis=0)
        model = {"formula": "group * ses + run", "effect": "group:ses"}
    else:
        values += np.repeat(rng.normal(size=(24, n)), 4, axis=0) * (visit[:, None] - 2.5)
        frame = frame.assign(time=visit).drop([3, 6, 7, 50, 51, 59, 63, 67])
        model = {"formula": f"group * {name}", "effect": f"group:{name}"}
    return frame, values[frame.index], model | {"paired": True}, {"repeated": "classical"}


@pytest.mark.parametrize("name", ["15 against 45", "time", "ses", "two runs"])
def test_untidy_null_studies_hold_their_error_rate(name):
    frame, values, model, naive = untidy(name, np.random.default_rng(0), 8000)
    layout, rates = Layout(8000, np.arange(1000) * 8), []
    for options in (model, model | naive):
        design, settings, order = design_for(frame, **options, n_permutations=999)
        found = infer(fit_model(values[order], design, 0), layout, settings).values
        rates.append(
            [(p <= 0.05).mean() for p in (found["p"], found["p_fwe"].reshape(-1, 8).min(axis=1))]
        )
    assert rates[0][0] == pytest.approx(0.05, abs=0.01)
    assert rates[0][1] == pytest.approx(0.05, abs=0.022)
    assert rates[1][1] > 0.1


@pytest.mark.parametrize(("sd", "n_measures"), [(1, 1), (1, 200), (1.5, 200), (0.5, 200), (4, 1)])
def test_the_pooled_test_warns_where_variances_differ(sd, n_measures):
    frame = people(n=60).assign(group=["a"] * 15 + ["b"] * 45)
    values = np.random.default_rng(0).normal(size=(60, n_measures))
    values[:15] *= sd
    codes = sidecar(run_on_values(frame, values, groups="a,b").stat_file)["NoteCodes"]
    assert (Code.VARIANCES_UNEQUAL in codes) == (sd != 1)


@pytest.mark.parametrize(("n_first", "is_skewed"), [(15, True), (15, False), (30, True)])
def test_welchs_test_warns_of_skewed_values_in_unequal_groups(n_first, is_skewed):
    frame, rng = (
        people(n=60).assign(group=np.where(np.arange(60) < n_first, "a", "b")),
        np.random.default_rng(0),
    )
    values = rng.gamma(4, size=(60, 100)) if is_skewed else rng.normal(size=(60, 100))
    codes = sidecar(run_on_values(frame, values, groups="a,b", **WELCH).stat_file)["NoteCodes"]
    assert (Code.RESIDUALS_SKEWED in codes) == (is_skewed and n_first == 15)


def test_a_contrast_overrides_the_variance_of_its_study():
    contrasts = [{"name": "x"}, {"name": "y", "variance": "pooled"}]
    settings = Settings(statistics=WELCH, contrasts=contrasts)
    found = [contrast_inputs(settings, contrast)["variance"] for contrast in settings.contrasts]
    assert found == ["unequal", "pooled"]


def test_a_variance_that_cannot_be_known_is_refused_or_untested():
    lone = FRAME.assign(group=["a"] + ["b"] * 35)
    with pytest.raises(InputError, match=r'fits sub-00 exactly.*variance = "pooled"'):
        design_for(lone, groups="a,b", **WELCH)
    values = VALUES.copy()
    values[np.flatnonzero(FRAME.group == "a")[1:], 0] = np.nan
    assert list(np.isnan(fitted(FRAME, values, groups="a,b", **WELCH).statistic)) == [1, 0, 0, 0]


def test_later_steps_keep_the_size_of_a_slope_and_say_that_df_varies():
    frame, rng = people(n=300), np.random.default_rng(0)
    values = 0.5 * frame[["score"]].to_numpy() + rng.normal(size=(300, 20))
    options = {"correlate": "score", "filter_column": "site", "filter": "all", "meta": "fixed"}
    made = run_on_values(frame, values, **options, **WELCH)
    later = outputs(MetaAnalysis, in_files=made.stat_file, methods="fixed")
    within = next(path for path in made.meta_files if path.endswith("results.tsv"))
    for path in (within, later.results_file):
        assert table(path).effect.mean() == pytest.approx(np.arcsinh(0.5), abs=0.06)
    corrected = outputs(MultipleComparisons, in_file=made.stat_file[0])
    for path in (later.results_file, corrected.results_file):
        assert Code.DEGREES_OF_FREEDOM_VARY in sidecar(path)["NoteCodes"]

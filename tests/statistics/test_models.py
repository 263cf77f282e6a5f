"""Models, meta-analyses, ComBat and the ICC against statsmodels, SciPy, PyMARE and others."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from neuroCombat import neuroCombat
from pymare import estimators
from scipy import stats
from statsmodels.stats.anova import AnovaRM, anova_lm
from statsmodels.stats.multitest import multipletests

from brant_nipype.core.statistics.distributions import pair_p
from brant_nipype.core.statistics.linear import fit_model
from brant_nipype.interfaces import ICC, ComBat, MetaAnalysis, MotionConnectivity
from cohorts import (
    design_for,
    people,
    results_of,
    run_on_values,
    save_matrices,
    save_table,
    visits,
)
from helpers import outputs, sidecar, table

FRAME = people(3)
VALUES = np.random.default_rng(1).normal(size=(36, 5)) + 0.05 * FRAME[["age"]].to_numpy()
AB = FRAME.group != "c"
IN_PATSY = str.maketrans({"G": "C(group, Sum)", "S": "C(site, Sum)", "A": "center(age)"})


def ols(formula, frame=FRAME, values=VALUES, column=0):
    return smf.ols(f"y ~ {formula}", frame.assign(y=values[frame.index, column])).fit()


def assert_t(found, test, alpha=0.05):
    expected = [test.effect, test.tvalue, test.pvalue, test.df_denom, *test.conf_int(alpha).T]
    names = ["effect", "stat", "p", "df", "ci_low", "ci_high"]
    np.testing.assert_allclose(found[names].astype(float), np.hstack(list(map(np.ravel, expected))))


def of_pairs(made):
    return [table(path).iloc[0] for path in made.pair_files if path.endswith("results.tsv")]


def test_two_groups_with_covariates_and_every_adjustment():
    found = results_of(FRAME, VALUES, groups=["b", "a"], covariates=["age", "site"], alpha=0.1)
    fitted = ols("group + age + site", FRAME[AB])
    assert_t(found.iloc[0], fitted.t_test([0, 1, 0, 0, 0]), alpha=0.1)
    assert found.effect_size[0] == pytest.approx(fitted.params.iloc[1] / fitted.scale**0.5)
    np.testing.assert_allclose(found.z, np.sign(found.stat) * stats.norm.isf(found.p / 2))
    for ours, theirs in {"p_fdr": "fdr_bh", "p_fdr_by": "fdr_by", "p_bonferroni": "b"}.items():
        np.testing.assert_allclose(found[ours], multipletests(found.p, method=theirs)[1])


def test_one_sample_is_of_the_mean_whatever_the_covariates():
    found = results_of(FRAME, VALUES, covariates=["age", "group"]).iloc[0]
    fitted = ols("age + group")
    assert_t(found, fitted.t_test(fitted.model.exog.mean(axis=0)))
    assert found.effect == pytest.approx(VALUES[:, 0].mean())


def test_correlation_plain_and_partial():
    found = results_of(FRAME, VALUES, correlate="score").iloc[0]
    assert (found.effect_size, found.p) == pytest.approx(stats.pearsonr(FRAME.score, VALUES[:, 0]))
    found = results_of(FRAME, VALUES, correlate="score", covariates="age", groups="a,b,c").iloc[0]
    rest = [ols("age + group").resid, smf.ols("score ~ age + group", FRAME).fit().resid]
    assert found.effect_size == pytest.approx(np.corrcoef(rest)[0, 1])
    assert_t(found, ols("score + age + group").t_test("score"))


@pytest.mark.parametrize(
    ("formula", "effect", "theirs", "term"),
    [
        ("group * age + site", "group:age", "G * A + S", "G:A"),
        ("group * age + site", "group", "G * A + S", "G"),
        ("y ~ 1 + Group*`site`", "site", "G * S", "S"),
        ("group * site", "site:group", "G * S", "G:S"),
        ("group * age", "age", "G * A", "A"),
        ("age + age^2 + score", "age^2", "A + I(A ** 2) + score", "I(A ** 2)"),
    ],
)
def test_formulas_give_type_three_tests(formula, effect, theirs, term):
    found = results_of(FRAME, VALUES, formula=formula, effect=effect).iloc[0]
    expected = anova_lm(fitted := ols(theirs.translate(IN_PATSY)), typ=3).loc[
        term.translate(IN_PATSY)
    ]
    assert (found.p, found.df) == pytest.approx((expected["PR(>F)"], fitted.df_resid))
    if expected.df > 1:
        assert found.effect_size == pytest.approx(expected.sum_sq / (expected.sum_sq + fitted.ssr))


def test_an_interaction_of_two_groups_is_the_difference_in_slope():
    options = {"groups": ["b", "a"], "formula": "group * age", "effect": "group:age"}
    expected = ols("group * age", FRAME[AB]).t_test([0, 0, 0, 1])
    assert_t(results_of(FRAME, VALUES, **options).iloc[0], expected)


@pytest.mark.parametrize("weights", [[1, -0.5, -0.5], [0, 2, 0]])
def test_weights_sum_the_adjusted_means(weights):
    found = results_of(FRAME, VALUES, groups="a,b,c", weights=weights, covariates="age")
    assert_t(found.iloc[0], ols("0 + group + center(age)").t_test([*weights, 0]))


def test_pairs_are_of_adjusted_means():
    """DPABI's are of the raw means."""
    made = run_on_values(FRAME, VALUES, groups="a,b,c", covariates="age", posthoc="lsd")
    for found, row in zip(of_pairs(made), ([1, -1, 0], [1, 0, -1], [0, 1, -1]), strict=True):
        assert_t(found, ols("0 + group + age").t_test([*row, 0]))
    assert made.pair_files[0].endswith("group_pair-aVsb_stat.tsv")
    expected = stats.tukey_hsd(*(VALUES[FRAME.group == group, 0] for group in "abc")).pvalue
    found = [pair.p for pair in of_pairs(run_on_values(FRAME, VALUES, groups="a,b,c"))]
    np.testing.assert_allclose(found, expected[np.triu_indices(3, 1)], rtol=1e-6)


@given(st.floats(0, 6), st.integers(2, 30), st.sampled_from([1, 2, 5, 20, 100, 5000]))
def test_the_studentised_range(t, n_groups, df):
    found = pair_p(np.array([t, 40]), np.full(2, float(df)), n_groups, "tukey")
    expected = stats.studentized_range.sf(t * 2**0.5, n_groups, df)
    assert found[0] == pytest.approx(expected, rel=1e-4, abs=1e-9)
    alone = 2 * stats.t.sf(40, df)  # Far beyond SciPy's reach, it lies within these.
    assert 0.999 * alone <= found[1] <= 1.001 * alone * n_groups * (n_groups - 1) / 2


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_the_classical_f_of_repeated_measures():
    frame, values = visits(sessions=("t1", "t2", "t3")), VALUES
    options = {"group_column": "ses", "groups": "t1,t2,t3", "paired": True}
    options["repeated"] = "classical"
    expected = AnovaRM(frame.assign(y=values[:, 0]), "y", "participant_id", ["ses"]).fit()
    found = results_of(frame, values, **options).iloc[0]
    assert [found.stat, 2, found.df, found.p] == pytest.approx(list(expected.anova_table.iloc[0]))
    made = run_on_values(frame, values, covariates=["motion", "age"], posthoc="lsd", **options)
    fitted = ols("ses + motion + participant_id", frame)
    assert table(made.results_file).p[0] == pytest.approx(anova_lm(fitted, typ=2)["PR(>F)"].ses)
    assert of_pairs(made)[0].stat == pytest.approx(-fitted.tvalues["ses[T.t2]"])
    assert "age does not vary within people" in " ".join(sidecar(made.stat_file)["Notes"])
    model = {"formula": "group * ses", "effect": "group:ses", "repeated": "classical"}
    found = results_of(frame, values, paired=True, **model)
    models = (ols(f"participant_id + {rest}", frame) for rest in ("ses", "ses + group:ses"))
    assert found.p[0] == pytest.approx(anova_lm(*models)["Pr(>F)"][1])


def test_a_contrast_between_conditions_and_between_groups():
    frame = visits(n=18)
    change = VALUES[1::2] - VALUES[::2]
    options = {"condition_column": "ses", "conditions": ["post", "pre"]}
    found = results_of(frame, VALUES, groups="b,a", covariates="motion", **options).iloc[0]
    each = frame.groupby("participant_id").agg(
        {"group": "first", "motion": lambda m: np.diff(m)[0]}
    )
    each = each.reset_index()
    assert_t(found, ols("group + motion", each[each.group != "c"], change).t_test([0, 1, 0]))
    paired = results_of(frame, VALUES, group_column="ses", groups="post,pre", paired=True)
    pd.testing.assert_frame_equal(
        paired.drop(columns="n"), results_of(frame, VALUES, **options).drop(columns="n")
    )
    np.testing.assert_allclose(paired.effect_size, change.mean(axis=0) / change.std(axis=0, ddof=1))


@given(st.integers(0, 10**6), st.floats(0, 0.4), st.sampled_from([1e-9, 1, 1e9]))
def test_each_element_is_fitted_to_those_who_have_it(seed, share, unit):
    rng, frame = np.random.default_rng(seed), people(seed)
    values = np.where(rng.random((36, 3)) < share, np.nan, rng.normal(5, 1, (36, 3)))
    design, _, order = design_for(
        frame.assign(age=frame.age / unit), groups="b,a", covariates="age,site"
    )
    fit = fit_model(unit * values[order], design, 0)
    for column in range(3):
        fitted = ols("group + age + site", frame[frame.group != "c"], values, column)
        found = fit.statistic[column], fit.df[column], fit.n[column]
        assert found == pytest.approx((fitted.tvalues.iloc[1], fitted.df_resid, fitted.nobs))


def test_what_cannot_be_tested_is_counted_and_left_out_of_the_family():
    values = VALUES.copy()
    values[:, 1], values[FRAME.group == "b", 2], values[:3, 3], values[5:, 4] = (
        7,
        np.nan,
        np.inf,
        np.nan,
    )
    made = run_on_values(FRAME, values, groups="a,b", n_permutations=19)
    found = table(made.results_file)
    assert (
        list(found.p_fwe.notna()) == list(found.stat.notna()) == [True, False, False, True, False]
    )
    assert found.p_bonferroni[0] == pytest.approx(min(2 * found.p[0], 1))
    assert list(found.n) == list(np.isfinite(values[AB]).sum(axis=0))
    assert list(table(made.summary_file).iloc[0][["n_tested", "n_incomplete", "n_untested"]]) == [
        2,
        1,
        3,
    ]


def test_a_pair_that_lacks_an_element_in_one_scan_lacks_it():
    values = VALUES.copy()
    values[2, 0] = np.nan
    found = results_of(visits(n=18), values, group_column="ses", groups="post,pre", paired=True)
    expected = stats.ttest_rel(values[1::2, 0], values[::2, 0], nan_policy="omit")
    assert (found.stat[0], found.df[0]) == pytest.approx((expected.statistic, 16))


@pytest.mark.parametrize("model", [{"groups": "a,b", "covariates": "age"}, {"correlate": "score"}])
def test_meta_analyses_against_pymare(model):
    frame = people(n=90)
    values = np.random.default_rng(0).normal(size=(90, 8))
    values += np.outer((frame.site == "x") * (frame.score + (frame.group == "a")), np.arange(8) / 3)
    options = {"filter_column": "site", "filter": "all", "tail": "greater"}
    made = run_on_values(frame, values, meta="fixed,mixed,stouffer,fisher", **options, **model)
    sites = (
        pd.concat(map(table, made.results_file), keys=list("xyz")).drop(columns="measure").unstack()
    )
    if "groups" in model:
        effects = sites.effect_size * (1 - 3 / (4 * sites.df - 1))
        variances = (sites.effect_size / sites.stat) ** 2 + effects**2 / (2 * sites.n)
    else:
        effects, variances = np.arctanh(sites.effect_size), 1 / (sites.n - 3)
    fixed, mixed, stouffer, fisher = (
        table(p) for p in made.meta_files if p.endswith("results.tsv")
    )
    for found, kind in (
        (fixed, estimators.WeightedLeastSquares),
        (mixed, estimators.DerSimonianLaird),
    ):
        theirs = kind(small_sample_correction="wald").fit(
            y=effects.to_numpy(), v=variances.to_numpy(), X=np.ones((3, 1))
        )
        np.testing.assert_allclose(found.effect, theirs.params_["fe_params"][0])
        error = np.sqrt(theirs.params_["inv_cov"]).ravel()
        np.testing.assert_allclose(found.ci_high - found.effect, 1.959963985 * error)
    np.testing.assert_allclose(mixed.tau_squared, np.ravel(theirs.params_["tau2"]), atol=1e-9)
    assert mixed.tau_squared.max() > 0.1
    for found, name in ((stouffer, "StoufferCombinationTest"), (fisher, "FisherCombinationTest")):
        theirs = getattr(estimators, name)().fit(z=sites.z.to_numpy()).params_["p"]
        np.testing.assert_allclose(found.p, np.ravel(theirs), rtol=1e-6)
    later = outputs(MetaAnalysis, in_files=made.stat_file, tail="greater")
    pd.testing.assert_frame_equal(table(later.results_file), mixed, rtol=1e-8)


def site_effects(n=60, n_nodes=12):
    rng, frame = np.random.default_rng(0), people(n=n)
    site = frame.site.map({"x": 0, "y": 1, "z": 2}).to_numpy()
    shape = n_nodes, n_nodes
    noise = (
        rng.normal(size=(n, *shape)) * (1 + site[:, None, None])
        + rng.normal(1, 1, (3, *shape))[site]
    )
    return frame, noise + noise.swapaxes(1, 2) + 0.1 * frame.age.to_numpy()[:, None, None]


def test_combat_against_neurocombat():
    (frame, matrices), upper = site_effects(), np.triu_indices(12, 1)
    files = {"in_files": save_matrices(frame, matrices), "table_file": save_table(frame)}
    made = outputs(ComBat, **files, covariates=["age", "group"])
    found = np.array([table(path).to_numpy()[upper] for path in made.out_files])
    kept = {"categorical_cols": ["group"], "continuous_cols": ["age"]}
    covariates = frame[["site", "group", "age"]]
    expected = neuroCombat(matrices[:, *upper].T, covariates, "site", **kept)["data"].T
    np.testing.assert_allclose(found, expected, atol=2e-3)  # It stops iterating sooner.
    assert [path.rpartition("/")[2][:6] for path in made.out_files] == list(frame.participant_id)


def test_combat_leaves_gaps_and_constants_as_they_are():
    frame, matrices = site_effects()
    matrices[:, 0, 1] = matrices[:, 1, 0] = 3
    matrices[:9, 2] = matrices[:9, :, 2] = np.nan
    made = outputs(ComBat, in_files=save_matrices(frame, matrices), table_file=save_table(frame))
    found = np.array([table(path) for path in made.out_files])
    assert (found[:, 0, 1] == 3).all()
    np.testing.assert_array_equal(np.isnan(found[:, 2, 3:]), np.isnan(matrices[:, 2, 3:]))
    spreads = pd.DataFrame(found[:, 2, 3:]).groupby(frame.site).std().mean(axis=1)
    assert spreads.max() < 1.25 * spreads.min()


def test_harmonising_in_a_test_evens_the_sites_and_keeps_them_in_the_model():
    rng, frame = np.random.default_rng(0), people(n=90)
    values = rng.normal(size=(90, 200)) * np.where(frame.site == "z", 8, 1)[:, None]
    values += (frame.group == "a").to_numpy()[:, None]
    plain, evened = (
        results_of(frame, values, groups="a,b", **{key: "site"})
        for key in ("covariates", "harmonize")
    )
    assert list(plain.df) == list(evened.df)
    assert evened.stat.mean() > 2 * plain.stat.mean()


@pytest.mark.filterwarnings("ignore")
def test_the_mixed_icc_of_unequal_sessions_with_a_covariate():
    rng, frame = np.random.default_rng(0), visits(n=15, sessions=["1", "2", "3"])
    values = rng.normal(size=(45, 3)) + np.repeat(rng.normal(size=(15, 3)) * [0.7, 1, 3], 3, axis=0)
    frame = frame.join(pd.DataFrame(values + frame[["motion"]].to_numpy()).add_prefix("m")).drop(
        [2, 8, 20]
    )
    files = {
        "in_files": save_table(frame[["participant_id", "ses", "m0", "m1", "m2"]], "values.tsv")
    }
    made = outputs(ICC, **files, table_file=save_table(frame), method="mixed", covariates="motion")
    for name, found in table(made.icc_file).iloc[0].items():
        fitted = smf.mixedlm(f"{name} ~ motion", frame, groups="participant_id").fit()
        between = fitted.cov_re.iloc[0, 0]
        assert found == pytest.approx(between / (between + fitted.scale), abs=1e-3)


def test_qcfc_finds_motion_that_inflates_short_edges():
    rng, frame, upper = np.random.default_rng(0), people(n=50), np.triu_indices(15, 1)
    places = rng.normal(0, 30, (15, 3))
    lengths = np.linalg.norm(places[:, None] - places, axis=-1)
    noise = rng.normal(size=(50, 15, 15))
    matrices = (
        noise + noise.swapaxes(1, 2) + np.multiply.outer(frame.score.to_numpy(), 40 / (lengths + 9))
    )
    np.savetxt("places.txt", places)
    files = {"in_files": save_matrices(frame, matrices), "table_file": save_table(frame)}
    made = outputs(
        MotionConnectivity, **files, motion_column="score", coordinates_file="places.txt"
    )
    r, p = stats.pearsonr(matrices[:, *upper], frame[["score"]].to_numpy())
    np.testing.assert_allclose(table(made.qcfc_file).to_numpy()[upper], r)
    found, dependence = table(made.summary_file).iloc[0], stats.spearmanr(r, lengths[upper])[0]
    expected = np.median(np.abs(r)), 100 * (p < 0.05).mean(), dependence
    assert (found.median_abs_r, found.percent_p05, found.distance_dependence) == pytest.approx(
        expected
    )
    assert dependence < -0.5

"""The values that BRANT and DPABI gave."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from brant_nipype.interfaces import ICC, GroupTest, MetaAnalysis, MultipleComparisons
from cohorts import save_table, split_volumes
from helpers import BRANT, MASK, PEERS, assert_same_map, load, outputs, save, sidecar, table

MATRICES = sorted((BRANT / "inputs/mats").iterdir())
SUBJECTS = BRANT / "inputs/subjects.csv"
CORRECTIONS = {"fdrID": "p_fdr", "fdrN": "p_fdr_by", "bonf": "p_bonferroni"}
TAILS = {"right": "greater", "left": "less", "both": "both"}
METHODS = ["stouffer", "fisher", "friston", "nichols", "fixed", "mixed"]
EDGES = np.array([np.loadtxt(path, delimiter=",")[np.triu_indices(12, 1)] for path in MATRICES])


def on_matrices(**options):
    options = {"table_file": SUBJECTS, "groups": "pat,con", "n_permutations": 0} | options
    return outputs(GroupTest, in_files=MATRICES, remove_strings="_corr_z", **options)


def assert_brants(by_tail, expected):
    """BRANT's decisions are two one-sided tests."""
    for theirs, found in by_tail.items():
        np.testing.assert_allclose(found.p, expected[f"p_{theirs}"], rtol=1e-6)
    for theirs, ours in CORRECTIONS.items():
        right, left = (by_tail[side][ours] <= 0.05 for side in ("right", "left"))
        assert list(1 * right - left) == expected[f"h_per_tail_{theirs}"]


@pytest.mark.parametrize(
    ("name", "options"), [("two", {}), ("one", {"groups": "pat"}), ("paired", {"paired": True})]
)
def test_t_tests_of_matrices(name, options):
    expected = json.loads((BRANT / f"expected/ttest_matrix/{name}.json").read_text())
    by_tail = {k: table(on_matrices(tail=v, **options).results_file) for k, v in TAILS.items()}
    assert_brants(by_tail, expected)
    np.testing.assert_allclose(by_tail["both"].stat, expected["t"], rtol=1e-9)
    assert set(by_tail["both"].df) == {expected["df"]}


def test_the_matrix_has_brants_layout():
    path = BRANT / "expected/ttest_matrix/two_text/ttest2_pat_vs_con_tval.txt"
    found = table(on_matrices().stat_file).fillna(0)
    np.testing.assert_allclose(found, np.nan_to_num(np.loadtxt(path, delimiter=",")), atol=1e-9)


def test_covariates_are_in_one_model_with_the_group():
    """BRANT takes them out first, and keeps the degrees of freedom."""
    frame = pd.read_csv(SUBJECTS).assign(y=EDGES[:, 0])
    found = table(on_matrices(covariates="age,sex").results_file).iloc[0]
    fitted = smf.ols("y ~ group + age + sex", frame).fit()
    assert (found.stat, found.df) == pytest.approx((fitted.tvalues["group[T.pat]"], 20))
    by_pair = frame.set_index(["group", "paired_t_idx"])[["y", "age"]]
    fitted = smf.ols("y ~ age", by_pair.loc["pat"] - by_pair.loc["con"]).fit()
    found = table(on_matrices(covariates="age", paired=True).results_file).iloc[0]
    assert (found.stat, found.df) == pytest.approx((fitted.tvalues["Intercept"], 10))


def test_pairs_hold_within_each_filter():
    """BRANT mispairs them."""
    frame = pd.read_csv(path := BRANT / "inputs/subjects_two_filters.csv")
    made = on_matrices(table_file=path, paired=True, filter="a,b")
    for level, result in zip("ab", made.results_file, strict=True):
        own = frame[frame["filter"] == level].sort_values("paired_t_idx")
        expected = stats.ttest_rel(*(EDGES[own.index[own.group == g]] for g in ("pat", "con")))
        np.testing.assert_allclose(table(result).stat, expected.statistic, rtol=1e-9)


def test_t_test_of_volumes():
    folder, scans = BRANT / "expected/ttest_volume/two", list((BRANT / "inputs/vols").iterdir())
    options = {"table_file": SUBJECTS, "groups": ["pat", "con"], "n_permutations": 0}
    survivors = dict.fromkeys(CORRECTIONS, 0)
    for tail in ("greater", "less"):
        made = outputs(GroupTest, in_files=scans, mask_file=MASK, tail=tail, **options)
        for theirs, ours in CORRECTIONS.items():
            survivors[theirs] += load(made.stat_file) * (load(made.get()[f"{ours}_file"]) <= 0.05)
    assert_same_map(made.stat_file, folder / "ttest2_pat_vs_con.nii.gz")
    assert nib.load(made.stat_file).header["descrip"] == b"SPM{T_[22.0]}"
    for theirs, found in survivors.items():
        expected = np.nan_to_num(load(folder / f"{theirs}_0.050_ttest2_pat_vs_con.nii.gz"))
        np.testing.assert_allclose(found, expected, atol=1e-5)


def sites(ending, **options):
    files = sorted((BRANT / "inputs/ibma").glob(f"*{ending}"))
    return outputs(
        MetaAnalysis, in_files=files, table_file=BRANT / "inputs/ibma/centers.csv", **options
    )


@pytest.mark.parametrize("method", METHODS)
def test_meta_analysis_of_matrices(method):
    expected = json.loads((BRANT / "expected/ibma_matrix.json").read_text())[method]
    alone = {k: table(sites(".txt", methods=method, tail=v).results_file) for k, v in TAILS.items()}
    assert_brants(alone, expected)
    within = on_matrices(filter="all", meta=method).meta_files
    (within,) = (table(path) for path in within if path.endswith("results.tsv"))
    pd.testing.assert_frame_equal(within, alone["both"], rtol=1e-8)
    for theirs, ours in {"z": "stat", "effect": "effect", "heterogeneity_p": ""}.items():
        if theirs in expected:
            np.testing.assert_allclose(within[ours or theirs], expected[theirs], rtol=1e-8)


@pytest.mark.parametrize("tail", TAILS)
def test_meta_analysis_of_volumes(tail):
    """BRANT's fixed effects crash here, and ours are those of the matrices."""
    folder, inside = BRANT / "expected/ibma_volume", load(MASK) > 0
    made = sites(".nii.gz", methods=METHODS, tail=TAILS[tail], mask_file=MASK)
    for method, path in zip(METHODS[1:4], made.p_file[1:4], strict=True):
        expected = load(folder / f"meta_{method}_{tail}_tail_p.nii.gz")
        np.testing.assert_allclose(load(path)[inside], expected[inside], rtol=1e-4)
    assert_same_map(made.stat_file[0], folder / "meta_stouffers_z_t.nii.gz")
    assert_same_map(made.stat_file[5], folder / "meta_mem_t_t.nii.gz")
    assert_same_map(
        save("q.nii", load(made.heterogeneity_p_file) * inside), folder / "meta_mem_ES.nii.gz"
    )
    agreeing = inside & (load(made.tau_squared_file) == 0)
    np.testing.assert_array_equal(*(load(path)[agreeing] for path in made.stat_file[4:]))


def anova(mask="mask_small", **options):
    frame = pd.read_csv(PEERS / "inputs/group_design.csv")
    frame["participant_id"] = [f"sub-{n}" for n in frame.index]
    scans = split_volumes(PEERS / "inputs/group.nii.gz", frame)
    options |= {"mask_file": PEERS / f"inputs/{mask}.nii.gz", "n_permutations": 0}
    return outputs(
        GroupTest, in_files=scans, table_file=save_table(frame), groups=[1, 2, 3], **options
    )


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("tukey", "tukey-kramer"),
        ("sidak", "dunn-sidak"),
        *((n, n) for n in ("bonferroni", "scheffe", "lsd")),
    ],
)
def test_anova_and_its_pairs(ours, theirs):
    made, inside = anova(posthoc=ours), load(PEERS / "inputs/mask_small.nii.gz") > 0
    assert_same_map(made.stat_file, PEERS / "expected/dpabi_anova_F.nii.gz")
    for name, expected in (("p", f"p_{theirs}"), ("effect", "diff")):
        found = [load(p)[inside] for p in made.pair_files if p.endswith(f"_{name}.nii.gz")]
        expected = load(PEERS / f"expected/dpabi_anova_{expected}.nii.gz")[inside]
        np.testing.assert_allclose(np.transpose(found), expected, atol=1e-6)


def test_ancova_and_the_smoothness_of_its_residuals():
    made = anova(covariates="covariate")
    assert_same_map(made.stat_file, PEERS / "expected/dpabi_ancova_F.nii.gz")
    expected = json.loads((PEERS / "expected/dpabi_smoothness_residuals.json").read_text())
    found = sidecar(anova("mask", covariates="covariate").stat_file)["Smoothness"]
    assert found["FWHM"] == pytest.approx([expected[f"fwhm_{axis}_mm"] for axis in "xyz"], rel=1e-4)
    assert found["dLh"] == pytest.approx(expected["dLh"] / (1 - 0.002), rel=5e-4)


@pytest.mark.parametrize(("tail", "name"), [("greater", "1tail"), ("both", "2tail")])
def test_random_field_clusters(tail, name):
    made = outputs(
        MultipleComparisons,
        in_file=PEERS / "inputs/zmap.nii.gz",
        mask_file=PEERS / "inputs/mask.nii.gz",
        statistic="z",
        corrections="grf",
        cluster_p=0.01,
        tail=tail,
    )
    expected = json.loads((PEERS / "expected/dpabi_smoothness_zmap.json").read_text())
    facts = sidecar(made.p_grf_file)
    assert facts["Smoothness"]["dLh"] == pytest.approx(expected["dLh"], rel=1e-4)
    assert facts["SmallestCluster"]["grf"] == expected[f"min_cluster_{name}"]
    (kept,) = (path for path in made.thresholded_files if "grf" in path)
    assert_same_map(kept, PEERS / f"expected/dpabi_grf_{name}.nii.gz")


@pytest.mark.parametrize(
    ("method", "mask", "name"),
    [("anova", "mask", "anova"), ("mixed", "mask_small", "lmm"), ("mixed", "mask_small", "reml")],
)
def test_icc(method, mask, name):
    scans = []
    for session in "12":
        path = PEERS / f"inputs/retest{session}.nii.gz"
        ids = [f"sub-{n}" for n in range(nib.load(path).shape[3])]
        scans += split_volumes(path, pd.DataFrame({"participant_id": ids, "ses": session}))
    made = outputs(ICC, in_files=scans, method=method, mask_file=PEERS / f"inputs/{mask}.nii.gz")
    assert_same_map(made.icc_file, PEERS / f"expected/dpabi_icc_{name}.nii.gz")

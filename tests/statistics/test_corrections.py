"""Permutations, clusters and TFCE: against plain versions, under the null, and when planted."""

from collections import Counter
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.mass_univariate import permuted_ols
from scipy import ndimage, stats

from brant_nipype.core.grid import masked_values, to_volume
from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.core.statistics.clusters import ClusterFinder
from brant_nipype.core.statistics.inference import infer
from brant_nipype.core.statistics.linear import fit_model
from brant_nipype.core.statistics.permutation import Permuter
from brant_nipype.core.statistics.random_fields import simulate_largest
from brant_nipype.core.statistics.shuffling import log_arrangements, shuffle
from brant_nipype.core.statistics.tfce import Enhancer
from brant_nipype.interfaces import GroupTest, MultipleComparisons
from cohorts import design_for, people, results_of, save_maps, save_matrices, save_table, visits
from helpers import load, outputs, save, sidecar, table

FAMILIES = people().assign(family=np.arange(36) // 2, group=np.repeat(list("ab"), 18))
MODELS = {
    "two groups": (people(), {"groups": "a,b", "covariates": "age,site"}),
    "one sample": (people(), {"covariates": "age"}),
    "ancova": (people(), {"groups": "a,b,c", "covariates": "age"}),
    "within sites": (people(), {"correlate": "score", "covariates": "site,age", "blocks": "site"}),
    "families": (FAMILIES, {"groups": "a,b", "blocks": "family", "whole_blocks": True}),
    "paired": (
        visits(n=18),
        {"group_column": "ses", "groups": "post,pre", "paired": True, "covariates": "motion"},
    ),
}
STRUCTURES = {n: ndimage.generate_binary_structure(3, r) for r, n in enumerate((6, 18, 26), 1)}


def plain_height(design, values, places, signs):
    """Freedman and Lane's recipe, for one element."""
    present = np.isfinite(values)
    if design.people is not None or design.whole_blocks:
        present = ~np.isin(design.blocks, design.blocks[~present])
    own = (
        np.eye(len(values))[design.people]
        if design.people is not None
        else np.zeros((len(values), 0))
    )
    is_tested = design.contrast.any(axis=0)
    full, reduced = (
        np.column_stack([x, own])[present] for x in (design.matrix, design.matrix[:, ~is_tested])
    )

    def fit(matrix, y):
        slopes = np.linalg.lstsq(matrix, y)[0]
        return y - matrix @ slopes, slopes

    moved = np.zeros(len(values))
    for row, residual in zip(
        np.flatnonzero(present), fit(reduced, values[present])[0], strict=True
    ):
        place = places[row]
        while not present[place]:
            place = places[place]
        moved[place] = residual * signs[row]
    (left, slopes), without = fit(full, moved[present]), fit(reduced, moved[present])[0]
    f = (without @ without / (left @ left) - 1) * (len(left) - np.linalg.matrix_rank(full))
    sign = np.sign(slopes[is_tested.argmax()]) if is_tested.sum() == 1 else 1
    return sign * np.sqrt(f / is_tested.sum())


@pytest.mark.parametrize("name", MODELS)
def test_each_permutation_against_a_plain_refit(name):
    (frame, options), rng = MODELS[name], np.random.default_rng(0)
    design, _, order = design_for(frame, **options)
    values = (rng.normal(size=(36, 9)) + frame[["age"]].to_numpy())[order]
    values[rng.random(values.shape) < np.linspace(0, 0.2, 9)] = np.nan
    if not design.whole_blocks:  # This element's model loses a column.
        values[[row["site"] == "x" for row in design.rows], 1] = np.nan
    places, signs = shuffle(design, 6, rng)
    found = Permuter(fit_model(values.copy(), design, 0), "both").heights(places, signs)
    expected = [
        [plain_height(design, v, *own) for v in values.T] for own in zip(places, signs, strict=True)
    ]
    np.testing.assert_allclose(found, expected, atol=2e-5)


@pytest.mark.parametrize("name", MODELS)
def test_the_familywise_rate_under_the_null(name):
    """Each family is a study of its own, with strong nuisance effects and some missing values."""
    (frame, options), rng, n_studies = MODELS[name], np.random.default_rng(0), 1500
    design, settings, order = design_for(frame, **options, n_permutations=2999)
    shared = 2 * rng.normal(size=(36, 4 * n_studies))[design.blocks] * design.blocks.any()
    nuisance = design.matrix[:, ~design.contrast.any(axis=0)].sum(axis=1, keepdims=True)
    values = rng.normal(size=shared.shape) + shared + nuisance
    values[rng.random(len(order)) < 0.15, ::4] = np.nan
    layout = Layout(4 * n_studies, np.arange(n_studies) * 4)
    p = infer(fit_model(values, design, 0), layout, settings).values["p_fwe"]
    assert (p.reshape(-1, 4).min(axis=1) <= 0.05).mean() == pytest.approx(0.05, abs=0.018)


@pytest.mark.parametrize(
    ("options", "n_possible"),
    [
        ({"correlate": "age", "blocks": "pair"}, 8),
        ({"correlate": "age", "blocks": "pair", "whole_blocks": True}, 6),
        ({"blocks": "pair", "whole_blocks": True}, 8),
        ({}, 64),
    ],
)
def test_shuffles_respect_the_blocks_and_are_equally_likely(options, n_possible):
    design = design_for(people(n=6).assign(pair=list("pqrpqr")), **options)[0]
    places, signs = shuffle(design, 4000, np.random.default_rng(0))
    counts = Counter(map(tuple, (places + 1) * signs))
    assert len(counts) == n_possible == round(np.exp(log_arrangements(design)))
    assert stats.chisquare(list(counts.values())).pvalue > 0.001
    if "blocks" in options:
        assert (places[:, :3] % 3 == places[:, 3:] % 3).all()
        assert (signs[:, :3] == signs[:, 3:]).all()


def test_max_t_against_nilearn_and_an_exact_test():
    frame, rng = people(n=40), np.random.default_rng(0)
    values = rng.normal(size=(40, 30)) + np.outer(frame.score, np.linspace(-0.7, 0.7, 30))
    found = results_of(frame, values, correlate="score", covariates="age", n_permutations=5000)
    theirs = permuted_ols(
        frame[["score"]].values, values, frame[["age"]].values, n_perm=5000, random_state=0
    )
    np.testing.assert_allclose(found.p_fwe, 10 ** -theirs["logp_max_t"][0], atol=0.03)
    few = np.abs(values[:5, :1])  # Two of the 32 flips give this |t| again, and have to count.
    assert results_of(frame[:5], few, n_permutations=5000).p_fwe[0] == 2 / 32


def smooth_noise(rng, shape, n=None):
    noise = ndimage.gaussian_filter(rng.normal(size=(n or 1, *shape)), (0, 1, 1, 1), mode="wrap")
    return (noise / noise.std()).astype(np.float32)[slice(None) if n else 0]


def signed_clusters(volume, threshold, neighbors):
    for sign in (1, -1):
        labels, count = ndimage.label(sign * volume >= threshold, STRUCTURES[neighbors])
        yield from (labels == label + 1 for label in range(count))


@given(st.integers(0, 10**6), st.sampled_from([6, 18, 26]))
def test_clusters_and_tfce_against_scipy(seed, neighbors):
    rng = np.random.default_rng(seed)
    mask = rng.random((5, 6, 7)) < 0.8
    volume = np.round(4 * smooth_noise(rng, mask.shape) + rng.normal(size=mask.shape)) / 4 * mask
    heights = masked_values(volume, mask).astype(np.float32)
    found = ClusterFinder(Layout(mask.sum(), mask=mask), 0.6, neighbors).find(heights)
    expected = list(signed_clusters(volume, 0.6, neighbors))
    assert len(found.sizes) == len(expected) + 1
    for members in expected:
        (label,) = set(found.labels[masked_values(members, mask)])
        mass = (np.abs(volume[members]) - 0.6).sum()
        assert (found.sizes[label], found.masses[label]) == pytest.approx(
            (members.sum(), mass), rel=1e-5
        )
    integral = np.zeros(mask.shape)
    for height in np.arange(0.25, 8, 0.25):
        for members in signed_clusters(volume, height, neighbors):
            integral[members] += members.sum() ** 0.5 * (height**3 - (height - 0.25) ** 3) / 3
    np.testing.assert_allclose(
        to_volume(Enhancer(Layout(len(heights), mask=mask), neighbors).scores(heights), mask),
        integral,
    )


@given(st.integers(0, 10**6))
def test_components_against_networkx(seed):
    ends = np.transpose(np.triu_indices(14, 1))
    heights = np.random.default_rng(seed).normal(size=len(ends)).astype(np.float32)
    found = ClusterFinder(Layout(len(ends), ends=ends), 1.3, 26).find(heights)
    graphs = [nx.Graph(ends[sign * heights >= 1.3].tolist()) for sign in (1, -1)]
    sizes = [g.subgraph(nodes).size() for g in graphs for nodes in nx.connected_components(g)]
    assert sorted(found.sizes[1:]) == sorted(sizes)


def test_simulated_cluster_sizes_against_filtered_noise():
    rng, mask = np.random.default_rng(0), np.ones((14, 12, 10), dtype=bool)
    fields = smooth_noise(rng, (20, 18, 16), 600)[:, :14, :12, :10]
    expected = [max((c.sum() for c in signed_clusters(f, 2.5, 6)), default=0) for f in fields]
    found = simulate_largest(mask, np.full(3, 2.355), 2.5, "both", 6, 600, 0, 2)
    assert stats.mannwhitneyu(found, expected).pvalue > 0.01


@pytest.fixture
def planted():
    """The first group is higher in one box, and lower in another that touches it."""
    frame, effect = people(n=40), np.zeros((14, 12, 10), np.float32)
    effect[2:6, 2:6, 2:6], effect[6:9, 2:6, 2:6] = 3, -3
    volumes = smooth_noise(np.random.default_rng(0), effect.shape, 40)
    volumes[frame.group == "a"] += effect
    files = {"in_files": save_maps(frame, volumes), "table_file": save_table(frame)}
    return files | {"groups": "a,b", "covariates": "age", "n_permutations": 199}, effect


def test_every_correction_finds_both_boxes_and_names_them(planted):
    (inputs, effect), methods = (
        planted,
        ["cluster_size", "cluster_mass", "tfce", "grf", "monte_carlo"],
    )
    Path("names.csv").write_text("1,=up\n2,down\n")
    atlas = {
        "atlas_file": save("atlas.nii", (effect > 0) + 2.0 * (effect < 0)),
        "labels_file": "names.csv",
    }
    made = outputs(GroupTest, **inputs, **atlas, corrections=methods, n_simulations=99)
    far = ~ndimage.binary_dilation(effect != 0, STRUCTURES[26])
    assert len(made.thresholded_files) == len(methods) + 4
    for path in made.thresholded_files:
        assert (load(path) * effect > 0).sum() > 0.95 * (effect != 0).sum(), path
        assert "fdr" in path or not load(path)[far].any(), path
    found = table(made.clusters_file)[:2]
    assert (list(found.sign), list(found.peak_region)) == (
        ["positive", "negative"],
        ["'=up", "down"],
    )
    assert list(found.p_cluster_size) == [1 / 200] * 2
    peaks = tuple((found[["x", "y", "z"]].to_numpy().T / 3).astype(int))
    t = load(made.stat_file)
    assert list(t[peaks]) == [t.max(), t.min()] == pytest.approx(list(found.peak_stat))
    assert list(found.n_voxels) == [(load(made.cluster_labels_file) == n).sum() for n in (1, 2)]
    assert sidecar(made.stat_file)["Smoothness"]["FWHM"] == pytest.approx([3 * 2.355] * 3, rel=0.06)
    one_sided = outputs(GroupTest, **inputs, tail="less")
    assert set(table(one_sided.clusters_file).sign) == {"negative"}
    assert load(one_sided.p_fwe_file)[effect > 0].min() == 1


def test_the_seed_decides_and_neither_threads_nor_the_order_of_files_do(planted):
    def p_values(**changes):
        made = outputs(GroupTest, **planted[0] | changes, corrections="tfce")
        return load(made.p_tfce_file).tobytes()

    assert p_values(num_threads=1) == p_values(num_threads=3, in_files=planted[0]["in_files"][::-1])
    assert p_values() != p_values(seed=1)


def test_a_stored_statistic_is_corrected_as_in_its_test(planted):
    made = outputs(GroupTest, **planted[0], corrections="grf")
    for field in ("stat_file", "z_file"):
        again = outputs(MultipleComparisons, in_file=made.get()[field], corrections="grf")
        for name in ("p_grf_file", "p_fdr_file"):
            np.testing.assert_allclose(load(again.get()[name]), load(made.get()[name]), rtol=1e-4)
    Path(made.stat_file.replace(".nii.gz", ".json")).unlink()  # The header still has its df.
    for path in (made.stat_file, made.p_file):
        found = outputs(MultipleComparisons, in_file=path).p_bonferroni_file
        np.testing.assert_allclose(load(found), load(made.p_bonferroni_file), rtol=1e-4)
    residuals = list(np.array(planted[0]["in_files"])[people(n=40).group != "a"])
    for source in ({"fwhm": 7.065}, {"residual_files": residuals}):
        again = outputs(MultipleComparisons, in_file=made.stat_file, corrections="grf", **source)
        assert sidecar(again.p_grf_file)["Smoothness"]["FWHM"] == pytest.approx(
            [7.065] * 3, rel=0.08
        )


def test_the_network_based_statistic_finds_a_weak_subnetwork():
    frame, noise = people(n=60), np.random.default_rng(0).normal(size=(60, 30, 30))
    matrices = (noise + noise.swapaxes(1, 2)) / 2**0.5
    matrices[frame.group == "a", :8, :8] -= 0.9
    files = {"in_files": save_matrices(frame, matrices), "table_file": save_table(frame)}
    options = {"corrections": "nbs,nbs_mass", "cluster_p": 0.01, "n_permutations": 499}
    made = outputs(GroupTest, **files, groups="a,b", **options)
    first, edges = table(made.clusters_file).iloc[0], table(made.results_file)
    assert (first.sign, first.p_nbs < 0.01, first.p_nbs_mass < 0.01) == ("negative", True, True)
    found = edges[edges.p_nbs <= 0.05]
    assert (found.target <= 8).sum() > max(0.8 * first.n_edges, 2 * (edges.p_fwe <= 0.05).sum())

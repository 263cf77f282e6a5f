"""Changes, session labels, confounds, stacks of volumes, and what a test records of itself."""

import logging
from itertools import permutations

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from brant_nipype import InputError
from brant_nipype.core.statistics.assumptions import QUALITY_COLUMNS, confounds
from brant_nipype.core.statistics.shuffling import Shuffles
from brant_nipype.interfaces import GroupTest, ROIMap, SliceMap
from brant_nipype.io.participants import SCAN_ENTITIES
from brant_nipype.notes import Code
from brant_nipype.settings.designs import ENTITY_COLUMNS
from cohorts import design_for, people, results_of, run_on_values, save_maps, save_table, visits
from figures import draw
from helpers import load, outputs, save, sidecar, table

VALUES = np.random.default_rng(1).normal(size=(36, 3))
CHANGE = {"condition_column": "ses", "conditions": "post,pre"}


def test_a_score_takes_the_contrast_of_the_scans_and_a_constant_stays():
    frame = visits(n=18)
    frame.loc[1, "motion"] = frame.motion[0]  # This change is 0, though it looks like a constant.
    made = run_on_values(frame, VALUES, correlate="motion", **CHANGE)
    change, moved = VALUES[1::2, 0] - VALUES[::2, 0], np.diff(frame.motion)[::2]
    assert table(made.results_file).p[0] == pytest.approx(stats.pearsonr(moved, change).pvalue)
    facts = sidecar(made.stat_file)
    assert (facts["Combined"], facts["CombinedCovariates"]) == ("post minus pre", ["motion"])
    assert Code.COVARIATE_COMBINED in facts["NoteCodes"]
    found = results_of(frame, VALUES, correlate="age", **CHANGE)
    assert found.p[0] == pytest.approx(stats.pearsonr(frame.age[::2], change).pvalue)
    with pytest.raises(InputError, match="the scans of sub-00 differ in site"):
        design_for(
            frame.assign(site=frame.index % 3), covariates="site", categorical="site", **CHANGE
        )


def test_the_mean_change_with_a_changing_covariate_is_the_paired_test():
    frame = visits(n=18).assign(motion=lambda f: f.motion + (f.ses == "post"))
    paired = {"group_column": "ses", "groups": "post,pre", "paired": True}
    found, expected = (
        results_of(frame, VALUES, covariates="motion", **o) for o in (CHANGE, paired)
    )
    pd.testing.assert_frame_equal(found.drop(columns="n"), expected.drop(columns="n"))
    mean = results_of(frame, VALUES, covariates="motion", condition_weights=[0.5, 0.5], **CHANGE)
    np.testing.assert_allclose(mean.effect, VALUES.mean(axis=0))


def test_sessions_are_categories_whatever_they_are_called_unless_a_slope_is_asked_for():
    model = {"formula": "group * ses", "effect": "group:ses", "paired": True}
    named, numbered = visits(sessions=("t0", "t1", "t2")), visits(sessions=("00", "06", "12"))
    pd.testing.assert_frame_equal(*(results_of(f, VALUES, **model) for f in (named, numbered)))
    months = numbered.assign(months=numbered.ses.astype(int))
    for asked, plain in (
        (model | {"continuous": "ses"}, {"formula": "group * months", "effect": "group:months"}),
        ({"correlate": "ses"}, {"correlate": "months"}),
    ):
        designs = (design_for(months, **{"paired": True} | o)[0] for o in (asked, plain))
        np.testing.assert_allclose(*(design.matrix for design in designs))
    assert set(ENTITY_COLUMNS) == set(SCAN_ENTITIES)


def test_a_meta_analysis_refuses_the_same_people_twice():
    with pytest.raises(InputError, match="separate people, but several have sub-00"):
        design_for(visits(), filter_column="ses", filter="all", meta="fixed")


def test_an_effect_that_goes_with_censoring_gets_a_warning_unless_that_is_a_covariate():
    frame = people()
    censored = 30 * (frame.group == "a")
    quality = frame[["participant_id"]].assign(percent_censored=censored, coverage=1.0)
    quality["mean_fd_power"] = frame.score + 3 * (frame.group == "a")
    more = {"more_tables": save_table(quality, "quality.tsv"), "groups": "a,b"}

    def warning(**options):
        facts = sidecar(run_on_values(frame, VALUES, **more | options).stat_file)
        return dict(zip(facts["NoteCodes"], facts["Notes"], strict=True)).get(
            Code.EFFECT_CONFOUNDED, ""
        )

    assert "percent_censored" in warning()
    assert "mean_fd_power" in warning()
    assert "mean_fd_power" not in warning(covariates="mean_fd_power")
    assert not warning(groups="b,c")
    assert not warning(groups="a")


def test_few_sound_tests_get_that_warning():
    rng, count = np.random.default_rng(0), 0
    for _ in range(150):
        frame = people(n=30).assign(**{name: rng.lognormal(size=30) for name in QUALITY_COLUMNS})
        design = design_for(frame, groups="a,b,c")[0]
        count += bool(confounds(design, {row.parts[0][0]: row for row in design.rows}))
    assert count <= 6


@given(st.lists(st.integers(0, 2), min_size=3, max_size=5).filter(lambda x: len(set(x)) > 1))
def test_every_other_arrangement_is_used_once(scores):
    design = design_for(people(n=len(scores)).assign(score=scores), correlate="score")[0]
    shuffles = Shuffles(design, 5000, 0)
    places = shuffles.draw(slice(0, shuffles.count))[0]
    assert (np.sort(places) == np.arange(len(scores))).all()
    found = sorted(map(tuple, np.array(scores)[places].tolist()))
    assert found == sorted(set(permutations(scores)) - {tuple(scores)})
    assert not Shuffles(design, shuffles.count, 0).is_exhaustive


def test_few_permutations_give_scipys_exact_p():
    frame = people(n=9).assign(group=list("aaaabbbbb"))
    made = run_on_values(frame, VALUES[:9, :1], groups="a,b", tail="greater", n_permutations=5000)
    samples = VALUES[:4, 0], VALUES[4:9, 0]
    exact = stats.permutation_test(samples, lambda a, b: a.mean() - b.mean(), alternative="greater")
    assert exact.statistic > 0
    assert table(made.results_file).p_fwe[0] == pytest.approx(exact.pvalue)
    row = table(made.summary_file).iloc[0]
    assert list(row[["resampling", "n_resamplings"]]) == ["permutation", 125]
    assert sidecar(made.stat_file)["Exhaustive"] is True


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("onesample_1", {}),
        ("twosample_1", {"groups": "A,B"}),
        ("twosample_unbalanced", {"groups": "A,B"}),
        ("multisubpaired2cond_1", {"groups": "A,B", "paired": True, "pair_column": "who"}),
        ("multisubsimpleregression_1", {"correlate": "x"}),
        ("ANOVAbetween_1", {"groups": "A,B,C", "tail": "both"}),
    ],
)
def test_the_p_values_of_snpm(shared, name, model):
    folder = shared / "data/group_maps/snpm"
    listed = folder / name / "participants.tsv"
    maps = [folder / f"data/{person}.nii" for person in table(listed).participant_id]
    files = {"in_files": maps, "table_file": listed}
    made = outputs(GroupTest, **files, **{"tail": "greater"} | model)
    theirs = 10 ** -nib.load(folder / name / "lP_FWE+.hdr").get_fdata().squeeze()
    is_tested = np.isfinite(theirs)
    assert theirs[is_tested].min() < 1
    np.testing.assert_allclose(
        nib.load(made.p_fwe_file).get_fdata()[is_tested], theirs[is_tested], rtol=1e-5
    )


@pytest.mark.slow
def test_the_peak_of_real_contrast_maps(shared):
    maps = sorted((shared / "data/group_maps/wager2008/maps").glob("*.hdr"))
    made = outputs(GroupTest, in_files=maps, n_permutations=199)
    assert table(made.summary_file).n_tested[0] == 81_103
    peak = table(made.clusters_file).sort_values("peak_stat").iloc[-1]
    assert list(peak[["peak_stat", "x", "y", "z"]]) == pytest.approx(
        [7.2547, 6.9, 24.1, 54], abs=0.05
    )


def test_the_null_table_gives_the_p_values_and_its_digest_names_the_shuffles(caplog):
    def run(frame=None, values=VALUES, **options):
        frame = people() if frame is None else frame
        made = run_on_values(frame, values, **{"groups": "a,b,c", "n_permutations": 99} | options)
        return made, sidecar(made.null_file)["Resamplings"]

    with caplog.at_level(logging.INFO):
        made, digest = run()
    assert sum(record.name.endswith("progress") for record in caplog.records) == 2
    found, null = table(made.results_file), table(made.null_file)
    n_larger = (null[["fwe"]].to_numpy() ** 2 >= found.stat.to_numpy()).sum(axis=0)
    np.testing.assert_allclose(found.p_fwe, (1 + n_larger) / 100)
    assert run(values=VALUES**2, covariates="age")[1] == digest
    others = people().assign(participant_id=lambda f: f.participant_id + "x")
    changes = ({"seed": 1}, {"n_permutations": 98}, {"variance": "unequal"}, {"frame": others})
    assert digest not in [run(**change)[1] for change in changes]


def test_the_null_table_has_a_column_for_each_measure_of_a_table():
    keys = people(n=18)[["participant_id"]].merge(pd.DataFrame({"node": [1, 2]}), how="cross")
    path = save_table(keys.assign(degree=VALUES[:, 0], cp=VALUES[:, 1]))
    null = table(outputs(GroupTest, in_files=path, n_permutations=19).null_file)
    assert (list(null), len(null)) == (["fwe_degree", "fwe_cp"], 19)


def test_a_4d_image_is_tested_as_its_volumes_in_the_order_of_the_table():
    frame = visits(n=6).sample(frac=1, random_state=0)
    volumes = np.random.default_rng(0).normal(size=(12, 4, 4, 4))
    quality = save_table(frame[["participant_id", "ses", "motion"]].sort_index(), "quality.tsv")
    inputs = {"table_file": save_table(frame.drop(columns="motion")), "more_tables": quality}
    inputs |= CHANGE | {"covariates": "motion", "n_permutations": 19}
    expected = load(outputs(GroupTest, in_files=save_maps(frame, volumes), **inputs).p_fwe_file)
    made = outputs(GroupTest, in_files=save("all.nii.gz", np.moveaxis(volumes, 0, 3)), **inputs)
    np.testing.assert_array_equal(load(made.p_fwe_file), expected)
    assert Code.VOLUMES_MATCHED_BY_ORDER in sidecar(made.stat_file)["NoteCodes"]
    with pytest.raises(InputError, match=r"people\.tsv: it has 12 rows, but .* has 4 volumes"):
        outputs(GroupTest, in_files=save("few.nii", volumes[:4]), **inputs)


@pytest.mark.slow
def test_a_figure_of_clusters_shows_those_that_survive():
    volumes = np.random.default_rng(0).normal(size=(10, 10, 10, 20))
    volumes[2:5, 2:5, 2:5] += 2
    options = {"cluster_p": 0.02, "n_permutations": 99, "corrections": "cluster_size,tfce"}
    made = outputs(GroupTest, in_files=save("all.nii", volumes), **options)
    assert list(table(made.null_file)) == ["fwe", "cluster_size", "tfce"]
    sizes, path = table(made.clusters_file).n_voxels, made.cluster_labels_file
    assert len(sizes) > 3
    for more, expected in (({}, sizes[0]), ({"all_clusters": True}, sizes.sum())):
        figure = draw(SliceMap, in_file=path, template=False, n_slices=1, **more)
        assert sidecar(figure.png_file)["ShownVoxelCount"] == expected
    assert list(table(draw(ROIMap, in_file=path, views="left").colors_file)["index"]) == [1]

"""Matching files to rows, and what is refused before any work."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from brant_nipype import InputError, Settings
from brant_nipype.interfaces import ICC, ComBat, GroupTest, MetaAnalysis, MultipleComparisons
from brant_nipype.settings.formulas import parse_formula
from cohorts import people, run_on_values, save_maps, save_matrices, save_table, visits
from helpers import AFFINE, load, outputs, save, sidecar, table

FRAME = people(n=14)
VOLUMES = np.random.default_rng(0).normal(size=(14, 4, 4, 4))
EXPECTED = stats.ttest_ind(*(VOLUMES[FRAME.group == group] for group in "ab")).statistic
OF_A = FRAME.index[FRAME.group == "a"]


def run(frame=FRAME, scans=None, **options):
    inputs = {"in_files": scans or save_maps(FRAME, VOLUMES), "table_file": save_table(frame)}
    return outputs(GroupTest, **inputs | {"groups": "a,b", "n_permutations": 0} | options)


def changed(column, value, rows=OF_A[:1]):
    frame = FRAME.astype(object)
    frame.loc[rows, column] = value
    return frame


def notes(made):
    return " ".join(sidecar(made.stat_file)["Notes"])


@pytest.mark.parametrize(
    ("pattern", "options"),
    [
        ("{}.nii", {}),
        ("sub-{}_task-rest_stat-reho_boldmap.nii.gz", {}),
        ("s666ReHo_z_{}.nii", {}),
        ("szALFFMap_{}.nii", {}),
        ("my_{}_map.nii", {"remove_strings": "my_,_map"}),
        ("{}/rest/reho.nii", {}),
    ],
)
def test_files_find_their_rows_though_one_name_is_part_of_another(pattern, options):
    ids = ["1", "11", "01", "001", "111", "1a", "a1", "张1", "p.1", "2", "21", "12", "0", "00"]
    scans = [save(pattern.format(i), volume) for i, volume in zip(ids, VOLUMES, strict=True)]
    frame = FRAME.assign(participant_id=ids).rename(columns={"participant_id": "Name"})
    made = run(frame.sample(frac=1, random_state=0), scans[::-1], **options)
    np.testing.assert_allclose(load(made.stat_file), EXPECTED, rtol=1e-5)
    used = table(made.design_file).set_index("participant_id").group
    assert used.to_dict() == frame[frame.group != "c"].set_index("Name").group.to_dict()


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME[1:], {}, "no row lists: sub-00_map.nii"),
        (FRAME.assign(participant_id="x" + FRAME.participant_id), {}, "lists none of the files"),
        (pd.concat([FRAME, FRAME[3:4]]), {}, "sub-03 is listed twice"),
        (changed("age", np.nan), {"covariates": "age"}, f"age has no value for: sub-0{OF_A[0]}"),
        (changed("age", -9999), {"covariates": "age"}, "age has no value"),
        (changed("age", "41y"), {"covariates": "age"}, "age is '41y'"),
        (changed("group", "A"), {}, "both 'A' and 'a'"),
        (changed("group", np.nan), {}, "group has no value"),
        (FRAME, {"covariates": "agee"}, "Did you mean 'age'"),
        (FRAME, {"groups": "a,bb"}, "nobody has 'bb'.*Did you mean 'b'"),
        (
            FRAME.assign(site=FRAME.group),
            {"covariates": "site,age"},
            "confounded: group and site c",
        ),
        (FRAME.assign(days=FRAME.age * 365), {"covariates": "age,days"}, "age and days cannot"),
        (FRAME.assign(site=FRAME.group), {"blocks": "site"}, "does not vary within site"),
        (FRAME.assign(score=3), {"correlate": "score"}, "score does not vary"),
        (FRAME, {"correlate": "site"}, "site is a category"),
        (FRAME, {"formula": "group * age * score * site", "effect": "age"}, "no degree of freedom"),
        (FRAME, {"paired": True}, "a partner among a, b is missing for: sub-"),
        (FRAME.assign(paired_t_idx=1), {"paired": True}, "paired_t_idx 1 has several scans of"),
        (FRAME, {"groups": "a,b,c", "tail": "less"}, "is an F"),
        (FRAME.assign(filter=FRAME.group), {"filter": "all"}, "for a: nobody has 'b'"),
    ],
)
def test_a_fault_of_the_table_is_named_before_any_map_is_read(frame, options, message):
    scans = save_maps(FRAME, VOLUMES)
    for path in scans:
        path.write_text("not an image")
    with pytest.raises(InputError, match=rf"^\S*people\.tsv: .*{message}"):
        run(frame, scans, **options)
    assert not list(Path().glob("group_*"))


def test_those_who_are_incomplete_can_be_left_out_and_are_named():
    frame = pd.concat([changed("age", np.nan).drop(OF_A[1]), people(n=15)[14:]])
    made = run(frame, covariates="age", discard_incomplete=True)
    for text in (
        f"no value for: sub-0{OF_A[0]}",
        f"lists: sub-0{OF_A[1]}",
        "file: sub-14",
        "group c: sub-",
    ):
        assert text in notes(made)
    assert len(table(made.design_file)) == (FRAME.group != "c").sum() - 2


def test_a_misspelt_category_is_pointed_out():
    assert "check the spelling: x2." in notes(run(changed("site", "x2"), covariates="site"))


def test_the_saved_design_gives_the_statistic_again():
    made = run(FRAME.assign(site=FRAME.index % 3 + 1), covariates="age,site", categorical="site")
    design, facts = table(made.design_file), sidecar(made.design_file)
    values = [load(Path("scans", name))[0, 0, 0] for name in design.file]
    slopes = np.linalg.lstsq(design[facts["Columns"]], values)[0]
    assert facts["Contrast"] @ slopes == pytest.approx(load(made.effect_file)[0, 0, 0], rel=1e-5)
    assert (len(facts["Columns"]), facts["Tested"]) == (5, "a minus b")
    assert "site is taken as a number" in notes(
        run(FRAME.assign(site=FRAME.index % 3), covariates="site")
    )


def test_odd_files_are_named():
    scans, moved = save_maps(FRAME, VOLUMES), AFFINE + np.eye(4, k=3) * 3
    first, odd = scans[OF_A[0]], f"sub-0{OF_A[0]}"
    twin = shutil.copy(first, f"{odd}_run-2_map.nii")
    for files, message in (
        ([*scans, twin], f"{odd} has several scans"),
        ([*scans, first], "given twice"),
    ):
        with pytest.raises(InputError, match=message):
            run(scans=files)
    for data, affine, message in (
        (VOLUMES[0], moved, f"grid of {odd}_map.nii is not"),
        (VOLUMES[:2].T, AFFINE, "it has 2 volumes"),
    ):
        save(first, data, affine)
        with pytest.raises(InputError, match=message):
            run(scans=scans)


def test_zeros_are_values_unless_they_are_said_not_to_be():
    volumes = VOLUMES.copy()
    volumes[OF_A[0], 0] = 0
    scans = save_maps(FRAME, volumes)
    assert "set skip_zeros" in notes(run(scans=scans))
    masks = [save(f"mask{n}.nii", volume != 0) for n, volume in enumerate(volumes)]
    expected = stats.ttest_ind(VOLUMES[OF_A[1:], 0], VOLUMES[FRAME.group == "b", 0]).statistic
    for way in ({"skip_zeros": True}, {"own_masks": masks}):
        made = run(scans=scans, mask_file=save("mask.nii", np.indices((4, 4, 4))[0] < 3), **way)
        np.testing.assert_allclose(load(made.stat_file)[0], expected, rtol=1e-5)
        assert "16 voxels are missing in some" in notes(made)
        assert (load(made.p_file)[3] == 1).all()


def test_directed_matrices_a_mask_of_edges_and_other_nodes():
    matrices, off = VOLUMES[:, 0], ~np.eye(4, dtype=bool)
    scans = save_matrices(FRAME, matrices)
    np.testing.assert_allclose(
        table(run(scans=scans).stat_file), np.where(off, EXPECTED[0], np.nan)
    )
    np.savetxt("edges.txt", np.eye(4, k=1))
    found = table(run(scans=scans, mask_file="edges.txt").results_file)
    assert (list(found.source), list(found.target)) == ([1, 2, 3], [2, 3, 4])
    np.save(scans[OF_A[1]], np.eye(5))
    with pytest.raises(InputError, match=f"sub-0{OF_A[1]}_relmat.npy: its nodes are not"):
        run(scans=scans)


def test_tables_are_aligned_by_their_keys_and_each_measure_is_a_family():
    scans, keys = (
        [],
        pd.MultiIndex.from_product([[0.1, 0.2], ["n1", "n2"]], names=["threshold", "node"]),
    )
    for number, (person, volume) in enumerate(zip(FRAME.participant_id, VOLUMES, strict=True)):
        own = pd.DataFrame(volume[0, :, :2], keys, ["degree", "Cp"]).assign(module=number)
        scans.append(
            save_table(own.sample(frac=1, random_state=number).reset_index(), f"{person}.tsv")
        )
    found = (
        table(run(scans=scans).results_file)
        .set_index(["measure", "threshold", "node"])
        .sort_index()
    )
    np.testing.assert_allclose(found.stat.unstack(0)[["degree", "Cp"]], EXPECTED[0, :, :2])
    np.testing.assert_allclose(found.p_bonferroni, np.minimum(4 * found.p, 1))
    stacked = pd.concat(map(table, scans), keys=FRAME.participant_id).reset_index(0)
    again = table(run(scans=[save_table(stacked, "all.tsv")]).results_file)
    pd.testing.assert_frame_equal(again.set_index(found.index.names).sort_index(), found)


@pytest.mark.parametrize("delimiter", ["\n", " "])
def test_a_list_of_nodal_values_for_each_person(delimiter):
    scans = [f"{person}.txt" for person in FRAME.participant_id]
    for path, volume in zip(scans, VOLUMES, strict=True):
        np.savetxt(path, volume[0, :1], delimiter=delimiter)
    found = table(run(scans=scans).results_file).set_index("node")
    np.testing.assert_allclose(found.stat[[1, 2, 3, 4]], EXPECTED[0, 0])


def test_few_people_are_warned_of_few_permutations():
    made = run_on_values(FRAME[:4], VOLUMES[:4, 0, 0], n_permutations=99)
    assert "too few permutations" in notes(made)


def test_what_the_other_steps_refuse():
    scans, z = (
        save_maps(FRAME, VOLUMES),
        save("z.nii", np.random.default_rng(0).normal(size=(9, 9, 9))),
    )
    save("p.nii", stats.norm.sf(load(z))), save("cut.nii", load(z) * (load(z) > 2))
    lone = {"in_files": scans, "table_file": save_table(changed("site", "w"))}
    for step, inputs, message in (
        (MultipleComparisons, {"in_file": z}, "Set statistic"),
        (MultipleComparisons, {"in_file": z, "statistic": "t"}, "Set df"),
        (MultipleComparisons, {"in_file": z, "statistic": "p"}, "unlike p"),
        (MultipleComparisons, {"in_file": "p.nii", "statistic": "z"}, "between 0 and 1"),
        (MultipleComparisons, {"in_file": "cut.nii", "statistic": "z"}, "as if thresholded"),
        (MetaAnalysis, {"in_files": scans[:2]}, "Give table_file"),
        (MetaAnalysis, {"in_files": [scans[0], run().p_file]}, "it holds no t"),
        (
            ComBat,
            lone | {"table_file": save_table(changed("site", "w"), "lone.tsv")},
            "site of sub-0",
        ),
        (
            ICC,
            {"in_files": save_maps(visits()[:5], VOLUMES[:5])},
            "second scan is missing for: sub-02",
        ),
    ):
        with pytest.raises(InputError, match=message):
            outputs(step, **inputs)


@pytest.mark.parametrize(
    ("contrast", "message"),
    [
        ({"formula": "group"}, "formula and effect go together"),
        ({"formula": "group:age", "effect": "group:age"}, "needs age too"),
        ({"formula": "group", "effect": "age"}, "no term of the formula"),
        ({"formula": "C(site)", "effect": "site"}, "under categorical"),
        ({"formula": "__import__('os').system('x')", "effect": "a"}, "cannot read"),
        ({"formula": "a - 1", "effect": "a"}, "cannot read"),
        ({"groups": "a,b", "weights": [1]}, "a weight for each group"),
        ({"groups": "a", "weights": [-1]}, "two groups or more"),
        ({"groups": "a,b", "covariates": "group"}, "is tested"),
        ({"meta": "mixed"}, "levels of filter"),
        ({"covariate": "age"}, "Did you mean 'covariates'"),
    ],
)
def test_a_contrast_that_makes_no_sense(contrast, message):
    with pytest.raises(InputError, match=message):
        Settings(contrasts=[{"name": "x"} | contrast])


@given(st.text("ab`+*:^~12 ()@é.-", max_size=14))
def test_any_formula_is_read_or_refused(text):
    try:
        terms = parse_formula(text)
    except ValueError:
        return
    assert all(name in text for term in terms for name in term)


def test_a_product_brings_its_parts():
    assert parse_formula("a*`b c`:d + A^2") == [("a",), ("b c", "d"), ("a", "b c", "d"), ("a", "a")]

"""One result for a session's runs, against NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tiny import (
    A_AGAINST_B,
    IMAGES,
    SERIES,
    affine_of,
    go,
    one,
    put,
    sizes,
    verdicts,
    write_atlas,
    write_people,
    write_run,
    write_series,
)

from brant_nipype import Derivatives, status
from brant_nipype.core.averages import weighted_mean
from brant_nipype.core.grid import Grid
from brant_nipype.core.resampling import resample_within
from helpers import load, sidecar, table

ABOVE = np.triu_indices(3, 1)


def edges(path):
    return table(path).to_numpy()[ABOVE]


def fisher_z(series):
    return np.arctanh(np.corrcoef(series.T)[ABOVE])


def test_everyone_is_tested_once_whatever_their_runs_and_sessions_are_called():
    names = {
        0: ["ses-20240105_task-rest_run-1"],
        1: ["ses-20240211_task-rest_run-02"],
        2: ["ses-20240301_task-rest_run-1", "ses-20240301_task-rest_run-2"],
        3: ["ses-20240302_task-rest_dir-AP", "ses-20240302_task-rest_dir-PA"],
        4: ["ses-20240415_task-Rest_run-01"],
        5: ["task-rest", "task-rest_run-2"],
    }
    runs = {
        n: [write_series(f"sub-{n:02}_{name}", 30 + 25 * k) for k, name in enumerate(own)]
        for n, own in names.items()
    }
    write_people(6)
    assert go(SERIES | {"contrasts": A_AGAINST_B}, "all").ok
    expected = np.array(
        [np.average(list(map(fisher_z, r)), 0, [len(s) - 1 for s in r]) for r in runs.values()]
    )
    results = Derivatives("out")
    combined = results.select(subject="03", direction=None, stat="pearson")[0]
    np.testing.assert_allclose(edges(combined), np.tanh(expected[3]), atol=1e-10)
    assert results.select(subject="05", run="all", stat="pearsonz")
    assert sizes()["task-rest"] == 6
    found = table(one("group/statistics/g/task-rest_seg-a_stat-pearsonz/results.tsv"))
    difference = expected[::2].mean(0) - expected[1::2].mean(0)
    np.testing.assert_allclose(found.effect, difference, atol=1e-9)
    entries = table("out/group/statistics/g/participants.tsv").query("sample == 'task-rest_seg-a'")
    assert entries.n_runs.tolist() == [1, 1, 2, 2, 1, 2]

    # An excluded run leaves the combination, and no participant is computed again.
    put("list.tsv", "participant_id\trun\tincluded\nsub-02\t02\tno\n")
    changes = {"exclude": {"subjects_file": "list.tsv"}, "combine": {"per_run_tests": False}}
    assert go(SERIES | {"contrasts": A_AGAINST_B} | changes, "group").ok
    expected[2] = fisher_z(runs[2][0])
    found = table(one("group/statistics/g/*/results.tsv"))
    np.testing.assert_allclose(
        found.effect, expected[::2].mean(0) - expected[1::2].mean(0), atol=1e-9
    )


def test_series_are_concatenated_at_one_scale_and_the_group_can_choose_that_by_itself():
    runs = [write_series(f"sub-00_task-rest_run-{n}", 20 * n) for n in (1, 2)]
    path = "in/sub-00_task-rest_run-2_seg-a_timeseries.tsv"
    (1000 + 50 * table(path)).to_csv(path, sep="\t", index=False)
    assert go(SERIES).ok
    assert go(SERIES | {"combine": {"method": "concatenate"}}, "group").ok
    centred = [series - series.mean(0) for series in runs]
    expected = fisher_z(np.vstack([series / series.std() for series in centred]))
    mean = one("group/task-rest_seg-a_stat-pearsonz_desc-mean_relmat.tsv")
    np.testing.assert_allclose(edges(mean), expected, atol=1e-9)


def test_runs_with_other_regions_are_not_combined_and_a_missing_region_takes_the_other_run():
    first = write_series("sub-00_task-rest_run-1")
    for label in ("00", "01"):
        write_series(f"sub-{label}_task-rest_run-2")
    write_series("sub-01_task-rest_run-1")
    flat, renamed = (
        f"in/sub-{label}_task-rest_run-2_seg-a_timeseries.tsv" for label in ("00", "01")
    )
    table(flat).assign(C=0).to_csv(flat, sep="\t", index=False)
    table(renamed).rename(columns={"C": "D"}).to_csv(renamed, sep="\t", index=False)
    result = go(SERIES)
    assert result.ok
    assert "Its runs are not combined" in " ".join(result.subjects["01"].notes)
    found = edges(one("sub-*/func/*task-rest_seg-a_stat-pearsonz_relmat.tsv"))
    np.testing.assert_allclose(found[1:], fisher_z(first)[1:], atol=1e-10)


def without_a_slice(data, mask):
    mask[:, :, 0] = False


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mean", "concatenate"])
def test_images_are_combined_without_the_runs_that_fail_or_are_too_short(method):
    write_run("sub-00_task-rest_run-1", 60, jerks=[10, 20, 30, 40])
    write_run("sub-00_task-rest_run-2", 90, change=without_a_slice)
    write_run("sub-00_task-rest_run-3", 60, jerks=range(5, 55))
    write_run("sub-00_task-rest_run-4", change=lambda data, mask: data.fill(0))
    write_run("sub-00_task-motor", 1)
    write_atlas()
    settings = IMAGES | {
        "measures": ["alff", "reho", "network_metrics"],
        "skip": ["quality"],
        "denoise": {"strategy": "6P", "fd_threshold": 0.5, "min_seconds": 60},
        "network_metrics": {"n_nulls": 0, "sparsity": [0.67]},
        "combine": {"method": method},
        "report": {"enabled": True},
    }
    result = go(settings, "all", plugin="MultiProc", n_procs=2)
    assert (result.subjects["00"].status, result.group.status) == ("failed", "done")
    assert sorted(verdicts("quality")) == [
        f"sub-00_task-{name}" for name in ("motor", "rest_run-3", "rest_run-4")
    ]
    assert not verdicts()

    def of_runs(ending):
        return [one(f"sub-00/func/*rest_run-{n}_*{ending}") for n in (1, 2)]

    weights = [sidecar(p)["DegreesOfFreedomInBand"] for p in of_runs("confounds_timeseries.tsv")]
    mask = load(one("sub-00/func/*rest_space*_mask.nii.gz")) > 0
    assert mask.sum() == 900
    for ending in ("stat-alff_boldmap.nii.gz", "stat-alff_norm-z_boldmap.nii.gz"):
        expected = np.average(list(map(load, of_runs(ending))), 0, weights) * mask
        np.testing.assert_allclose(
            load(one(f"sub-00/func/*rest_space*{ending}")), expected, atol=1e-5
        )
    if method == "mean":
        expected = np.average(list(map(edges, of_runs("pearsonz_relmat.tsv"))), 0, weights)
    else:
        series = [load(path)[mask].T for path in of_runs("denoised_bold.nii.gz")]
        joined = np.vstack([(s - s.mean(0)) / (s - s.mean(0)).std() for s in series])
        labels = load("atlas.nii.gz")[mask]
        expected = fisher_z(np.column_stack([joined[:, labels == n].mean(1) for n in (1, 2, 3)]))
    found = edges(one("sub-00/func/*rest_space*pearsonz_relmat.tsv"))
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert one("sub-00/func/*rest_space*net-global_metrics.tsv")
    assert one("sub-00/func/*rest_space*stat-reho_fwhm-6_boldmap.nii.gz")
    assert "task-rest, of 2 runs" in one("sub-00.html").read_text()

    made = one("sub-00/func/*rest_space*pearsonz_relmat.tsv").stat().st_mtime_ns
    again = go(level="all")
    assert one("sub-00/func/*rest_space*pearsonz_relmat.tsv").stat().st_mtime_ns == made
    assert "earlier run" not in " ".join(again.subjects["00"].notes)
    assert "out of date" not in " ".join(status("out").group.notes)


def test_the_least_time_applies_to_a_session_and_not_to_each_run():
    for name, n_frames in (
        ("00_task-a_run-1", 30),
        ("00_task-a_run-2", 30),
        ("01_task-a_run-1", 50),
    ):
        write_series(f"sub-{name}", n_frames)
    settings = SERIES | {"input": {"tr": 2.0}, "exclude": {"min_seconds": 120.0}}
    assert go(settings, "all").ok
    assert list(verdicts()) == ["sub-01"]
    quality = table("out/group/quality.tsv")
    assert (quality.kept_seconds.tolist(), quality.dof.tolist()) == ([60, 60, 100], [29, 29, 49])


@given(st.integers(0, 2**32 - 1), st.integers(1, 4))
def test_a_weighted_mean_passes_over_missing_values(seed, n_runs):
    random = np.random.default_rng(seed)
    values, weights = random.uniform(-0.9, 0.9, (n_runs, 20)), random.uniform(1, 50, n_runs)
    values[random.random(values.shape) < 0.3] = np.nan
    expected = np.ma.average(np.ma.masked_invalid(np.arctanh(values)), 0, weights).filled(np.nan)
    np.testing.assert_allclose(weighted_mean(values, weights, True), np.tanh(expected))


def test_reslicing_keeps_a_gradient_and_does_not_lower_the_edge_of_a_mask():
    coarse, fine = Grid((10,) * 3, affine_of(14.0)), Grid((14,) * 3, affine_of(10.0))
    mask = np.zeros(coarse.shape, dtype=bool)
    mask[:, :, 3:] = True
    found = resample_within(np.where(mask, 5 + coarse.points()[..., 0], 0), mask, coarse, fine)
    assert np.isnan(found[:, :, :4]).all()
    expected = 5 + fine.points()[..., 0]
    np.testing.assert_allclose(found[:13, :13, 4:13], expected[:13, :13, 4:13], atol=1e-4)

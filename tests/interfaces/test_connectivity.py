"""Every kind of connectivity, between regions and to voxels, by condition and in windows."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from sklearn.covariance import LedoitWolf
from sklearn.decomposition import PCA

import oracles
from brant_nipype import InputError
from brant_nipype.core.conditions import condition_weights
from brant_nipype.interfaces import ROIConnectivity, SeedConnectivity, SeriesConnectivity
from helpers import (
    BRANT,
    CLEAN,
    MASK,
    assert_same_map,
    load,
    outputs,
    peer,
    save,
    save_events,
    sidecar,
    table,
)

SIGNALS = peer("inputs/roi.csv")
BLOCKS = [(onset, 30) for onset in (20, 100, 180)]
ATLAS = BRANT / "inputs/atlas.nii.gz"
REGIONS = {"in_file": CLEAN, "mask_file": MASK, "atlas_file": ATLAS}
NAMED = REGIONS | {"labels_file": BRANT / "inputs/atlas_labels.csv"}
INSIDE = load(MASK) > 0
CONN_KINDS = {
    "bivariate_correlation": "pearson",
    "semipartial_correlation": "semipartial",
    "bivariate_regression": "bivariate_regression",
    "multivariate_regression": "multivariate_regression",
}


def connect(signals, **options):
    np.savetxt("series.txt", signals)
    return outputs(SeriesConnectivity, in_file="series.txt", **options)


def test_condition_weights_match_conn():
    cases = [(BLOCKS, "hrf"), (BLOCKS, "hann"), ([(0, 240)], "hrf")]
    found = [condition_weights(np.array(events), range(120), 2, how) for events, how in cases]
    np.testing.assert_allclose(
        np.transpose(found), peer("expected/conn_weights.csv", skiprows=1), atol=1e-9
    )


@pytest.mark.parametrize("name", CONN_KINDS)
@pytest.mark.parametrize("weighting", ["hrf", "hann", "none"])
def test_every_kind_matches_conn(name, weighting):
    found = connect(
        SIGNALS[:, :8],
        kind=CONN_KINDS[name],
        sources="1:4",
        conditions="all",
        weighting=weighting.replace("none", "boxcar"),
        events_file=save_events("events.tsv", block=BLOCKS),
        tr=2,
    )
    whole = found.fisher_z_file if "correlation" in name else found.matrix_file
    for path, case in ((whole, "unweighted"), (found.condition_files[-1], f"block_{weighting}")):
        matrix = np.nan_to_num(table(path).to_numpy(), nan=np.nan, posinf=np.nan)
        np.testing.assert_allclose(matrix[:4], peer(f"expected/conn_{name}_{case}.csv"), atol=1e-7)
        assert np.isnan(matrix[4:]).all()


def test_partial_correlation_is_that_of_the_residuals():
    signals = SIGNALS[:, :7]
    found = table(connect(signals, kind="partial").matrix_file).to_numpy()
    for i, j in zip(*np.triu_indices(7, 1), strict=True):
        others = np.delete(signals, [i, j], axis=1)
        expected = oracles.partial_correlation(signals[:, i], signals[:, j], others)
        assert found[i, j] == found[j, i] == pytest.approx(expected, abs=1e-7)


def test_more_regions_than_frames_need_shrinkage():
    signals = SIGNALS[:20]
    with pytest.raises(InputError, match="30 regions have only 19 independent"):
        connect(signals, kind="partial")
    found = connect(signals, kind="partial", shrinkage="ledoit_wolf")
    precision = LedoitWolf().fit(signals / signals.std(axis=0)).precision_
    expected = 2 * np.eye(30) - precision / np.sqrt(np.outer(*[np.diag(precision)] * 2))
    np.testing.assert_allclose(table(found.matrix_file), expected, atol=1e-7)


@pytest.mark.parametrize("kind", ["pearson", "partial", "multivariate_regression"])
def test_a_flat_region_stays_in_its_column_and_changes_no_other(kind):
    expected = table(connect(SIGNALS[:, :5], kind=kind).matrix_file).to_numpy()
    found = connect(np.insert(SIGNALS[:, :5], 2, 0, axis=1), kind=kind).matrix_file
    expected = np.insert(np.insert(expected, 2, np.nan, axis=0), 2, np.nan, axis=1)
    np.testing.assert_allclose(table(found), expected, atol=1e-8)
    assert sidecar(found)["EmptyRegions"] == ["3"]


def test_windows_match_gretna_without_its_diagonal():
    found = connect(SIGNALS[:, :6], window_length=30, window_step=30)
    r, z = (peer(f"expected/gretna_window_{name}.csv").reshape(4, 6, 6) for name in "rz")
    z[:, np.eye(6, dtype=bool)] = np.nan
    np.testing.assert_allclose(np.load(found.windows_file), r, atol=1e-6)
    np.testing.assert_allclose(table(found.window_mean_file), z.mean(axis=0), atol=1e-7)
    np.testing.assert_allclose(table(found.variability_file), z.std(axis=0, ddof=1), atol=1e-7)


def test_brants_tab_separated_series_give_its_matrix():
    found = outputs(SeriesConnectivity, in_file=BRANT / "expected/roi/sub01_ts.txt")
    expected = np.loadtxt(BRANT / "expected/roi/sub01_corr_r.txt", delimiter=",")
    np.testing.assert_allclose(table(found.matrix_file), expected, atol=1e-5)


def test_a_seed_map_matches_brant():
    found = outputs(SeedConnectivity, **NAMED)
    for paths, name in ((found.connectivity, "r"), (found.fisher_z, "z")):
        assert "seed-RB" in paths[1]
        assert_same_map(paths[1], BRANT / f"expected/roi/seed_RB/sub01_corr_{name}.nii.gz")


def test_seed_maps_control_for_the_other_seeds_where_brant_passes_none():
    kinds = ["partial", "semipartial", "bivariate_regression", "multivariate_regression"]
    found = outputs(SeedConnectivity, **NAMED, kind=kinds)
    signals, voxels = table(found.timeseries_file).to_numpy(), load(CLEAN)[INSIDE]
    seed, others = signals[:, 0], signals[:, 1:]
    own = oracles.residuals(seed, others)
    expected = [
        [oracles.partial_correlation(seed, voxel, others) for voxel in voxels],
        np.corrcoef(own, voxels)[0, 1:],
        np.polyfit(seed, voxels.T, 1)[0],
        np.polyfit(own, voxels.T, 1)[0],
    ]
    for path, values in zip(found.connectivity[::6], expected, strict=True):
        assert_same_map(path, oracles.as_volume(values, INSIDE))


def test_seed_maps_by_condition_and_window():
    events = save_events("events.tsv", **{"a/b c": BLOCKS, "other": [(60, 20)]})
    options = {"conditions": ["a/b c"], "window_length": 40, "window_step": 40}
    found = outputs(SeedConnectivity, **NAMED, events_file=events, weighting="boxcar", **options)
    seed, voxels = table(found.timeseries_file).RA.to_numpy(), load(CLEAN)[INSIDE]

    def correlate(frames):
        return oracles.as_volume(np.corrcoef(seed[frames], voxels[:, frames])[0, 1:], INSIDE)

    during = peer("expected/conn_weights.csv", skiprows=1)[:, 0] > 0
    assert len(found.condition_maps) == 12
    assert_same_map(found.condition_maps[0], correlate(during))
    windows = np.arctanh([correlate(slice(start, start + 40)) for start in (0, 40, 80)])
    assert_same_map(found.variability[0], windows.std(axis=0, ddof=1))


def test_the_principal_component_follows_the_mean():
    found = table(outputs(ROIConnectivity, **REGIONS, signal="pca").timeseries_file)
    for name in found:
        voxels = load(CLEAN)[INSIDE & (load(ATLAS) == int(name))].T
        expected = PCA(1).fit_transform(voxels)[:, 0] / np.sqrt(voxels.shape[1])
        expected *= np.sign(expected @ voxels.mean(axis=1))
        np.testing.assert_allclose(found[name], expected, atol=1e-4)


def test_coverage_counts_what_lies_beyond_the_field_of_view():
    atlas = np.pad(load(ATLAS), [(0, 0), (0, 0), (0, 10)])
    atlas[..., 10:] = 2
    files = REGIONS | {"atlas_file": save("tall.nii", atlas, nib.load(ATLAS).affine)}
    assert table(outputs(ROIConnectivity, **files).matrix_file)["2"].isna().all()
    assert len(outputs(SeedConnectivity, **files).connectivity) == 5
    assert (
        table(outputs(ROIConnectivity, **files, min_coverage=0).matrix_file).notna().all(axis=None)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("onset\ttrial_type\n1\tblock\n", "no column 'duration'"),
        ("onset\tduration\ttrial_type\n1\t-2\tblock\n", "cannot read row 1"),
        ("onset\tduration\ttrial_type\n20000\t30000\tblock\n", "in seconds"),
        ("onset\tduration\ttrial_type\n20\t30\tblocks\n", "Did you mean 'blocks'"),
    ],
)
def test_a_bad_events_table_is_named(text, message):
    Path("events.tsv").write_text(text)
    with pytest.raises(InputError, match=rf"events\.tsv: .*{message}"):
        connect(SIGNALS, conditions=["block"], events_file="events.tsv", tr=2)


@pytest.mark.parametrize(
    ("n_regions", "high", "is_noted"), [(58, 0.08, True), (30, 0.08, False), (58, 1, False)]
)
def test_ready_made_series_with_too_little_freedom_for_partial_correlations(
    n_regions, high, is_noted
):
    spectrum = np.fft.rfft(np.random.default_rng(0).normal(size=(540, n_regions)), axis=0)
    frequency = np.fft.rfftfreq(540, 2)
    spectrum[(frequency < 0.01) | (frequency > high)] = 0
    series = np.fft.irfft(spectrum, axis=0)[180:360]
    np.savetxt("series.txt", series + 0.003 * np.random.default_rng(1).normal(size=series.shape))
    made = outputs(SeriesConnectivity, in_file="series.txt", kind="partial")
    assert ("shrinkage_needed" in sidecar(made.matrix_file)["NoteCodes"]) == is_noted

"""Group ICA and dual regression, against planted networks, CanICA and plain least squares."""

import json
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.optimize import linear_sum_assignment

from brant_nipype import InputError
from brant_nipype.core.components.group_ica import GroupPCA, reduce_run, unmix
from brant_nipype.core.parallel import limited_threads
from brant_nipype.errors import NothingLeftError
from brant_nipype.interfaces import DualRegression, GroupICA
from brant_nipype.notes import Code
from helpers import AFFINE, load, outputs, save, sidecar, table
from simulated import GRID, standard_head, standard_run, world_points

SHAPE = (16, 16, 10)
CENTERS = [(9, 9, 9), (36, 9, 18), (9, 36, 18), (36, 36, 9), (22, 22, 21)]
MASK = np.ones(SHAPE, dtype=bool)


@pytest.fixture(autouse=True)
def _one_thread():
    with limited_threads(1):
        yield


def blobs(shape=SHAPE, affine=AFFINE):
    """The planted networks, as x × y × z × networks."""
    offsets = world_points(shape, affine)[..., None, :] - CENTERS
    return np.exp(-(offsets**2).sum(axis=-1) / 50)


def simulated(seed, n_frames=60, strengths=(2, 2, 2, 2, 0), maps=None):
    random, maps = np.random.default_rng(seed), blobs() if maps is None else maps
    courses = random.normal(size=(5, n_frames)) * np.c_[list(strengths)]
    return (100 + maps @ courses + random.normal(size=(*maps.shape[:3], n_frames))).astype("f4")


def cohort(count=6):
    return [save(f"sub-{n}_bold.nii", simulated(n, 40 + 9 * n)) for n in range(count)]


def flat(volumes):
    return volumes.reshape(-1, volumes.shape[-1]).T


def paired(first, second):
    """The r of each of the first maps with its match among the second."""
    r = np.corrcoef(first, second)[: len(first), len(first) :]
    return r[linear_sum_assignment(np.abs(r), maximize=True)]


def components(files, **inputs):
    return outputs(GroupICA, in_files=files, **{"n_components": 4} | inputs).components_file


def test_planted_networks_come_back_as_canica_finds_them():
    from nilearn.decomposition import CanICA

    files, mask = cohort(), save("mask.nii", MASK)
    made = outputs(GroupICA, in_files=files, mask_file=mask, n_components=4)
    found, rows = flat(load(made.components_file)), table(made.table_file)
    assert paired(flat(blobs())[:4], found).min() > 0.95  # With the right sign.
    np.testing.assert_allclose([found.mean(axis=1), found.std(axis=1) - 1], 0, atol=1e-4)
    assert list(rows.name) == ["IC01", "IC02", "IC03", "IC04"]
    assert rows.stability.min() > 0.99
    assert rows.variance_share.is_monotonic_decreasing
    peer = CanICA(
        mask=mask, n_components=4, smoothing_fwhm=None, threshold=None, n_init=2, random_state=0
    )
    theirs = peer.fit(list(map(str, files))).components_img_.get_fdata()
    assert np.abs(paired(found, flat(theirs))).min() > 0.97


def test_sources_without_skew_are_found_too():
    random = np.random.default_rng(0)
    sources, pca = random.laplace(size=(6, 5000)), GroupPCA(5000, 6)
    for _ in range(3):
        pca.add(
            reduce_run(
                random.normal(size=(50, 6)) @ sources + random.normal(size=(50, 5000)) * 3, 6
            ),
            1,
        )
    assert np.abs(paired(sources, unmix(*pca.whitened(), 4, 0).maps)).min() > 0.9


def test_the_incremental_pca_spans_what_a_full_one_does_in_constant_memory():
    peaks, runs = [], [flat(simulated(n)) for n in range(16)]
    for count in (8, 16):
        tracemalloc.start()
        pca = GroupPCA(MASK.size, 4)
        for run in runs[:count]:
            pca.add(reduce_run(run.copy(), 4), 1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.05 * peaks[0]
    joined = np.vstack([reduce_run(run, 4) for run in runs])
    exact = np.linalg.eigh(joined @ joined.T)[1][:, -4:].T @ joined
    exact /= np.linalg.norm(exact, axis=1, keepdims=True)
    cosines = np.linalg.svd(exact @ pca.whitened()[0].T / np.sqrt(MASK.size))[1]
    assert cosines.min() > 0.999


def test_a_large_mask_is_reduced_as_well_as_by_an_exact_pca():
    maps = blobs((48, 48, 30), np.diag([1.0, 1, 1, 1]))
    series = flat(simulated(0, 80, maps=maps))
    exact = (series - series.mean(axis=0)) / series.std(axis=0)
    exact = np.linalg.eigh(exact @ exact.T)[1][:, -4:].T @ exact

    def explained(basis):
        return 1 - np.linalg.lstsq(np.c_[basis.T, np.ones(len(basis.T))], flat(maps)[:4].T)[1] / (
            flat(maps)[:4].var(axis=1) * len(basis.T)
        )

    assert (explained(reduce_run(series, 4)[:4]) > explained(exact)).all()


def test_neither_threads_nor_the_order_of_files_nor_the_seed_changes_the_result():
    files = cohort()
    first = load(components(files, num_threads=1))
    assert np.array_equal(first, load(components(files[::-1], num_threads=3)))
    np.testing.assert_allclose(first, load(components(files, seed=7)), atol=0.02)


def test_components_of_noise_are_called_unstable():
    facts = sidecar(components(cohort(), n_components=24))
    assert min(facts["Stability"][:4]) > 0.95
    assert min(facts["Stability"][4:]) < 0.8
    skewness = table("group_metrics.tsv").skewness
    assert skewness[:4].min() > 2 > 0.5 > skewness[4:].max()
    assert Code.COMPONENTS_UNSTABLE in facts["NoteCodes"]


def test_a_participant_with_many_long_runs_does_not_dominate():
    files = [save(f"sub-{n}_bold.nii", simulated(n, 40, (2, 2, 0, 0, 0))) for n in range(4)]
    for run in range(8):
        data = 50 * simulated(run, 80, (0, 0, 0, 0, 2))
        files.append(save(f"sub-9_run-{run}_bold.nii", data))
    found = components(files, n_components=2)
    assert paired(flat(blobs())[:2], flat(load(found))).min() > 0.9
    assert Code.ICA_RUNS_WEIGHTED in sidecar(found)["NoteCodes"]
    as_many = components(files, n_components=2, participant_ids=list("abcdefghijkl"))
    assert paired(flat(blobs())[4:], flat(load(as_many))).min() > 0.9


def test_other_grids_missing_voxels_and_censored_frames():
    files, coarse = cohort(3), np.diag([-4.0, 4, 4, 1])
    coarse[0, 3] = 48
    data = simulated(3, maps=blobs((13, 13, 8), coarse))
    files.append(save("sub-3_bold.nii", data, coarse))
    data = simulated(4)
    data[0, 0, :4], data[1, 1, 1, 5] = 0, np.nan
    data[..., 10:20] += 1e3 * blobs()[..., 4:]
    files.append(save("sub-4_bold.nii", data))
    record = {"FrameCount": 60, "CensoredFrames": list(range(11, 21))}
    Path("sub-4_bold.json").write_text(json.dumps(record))
    found = components(files, mask_file=save("mask.nii", MASK))
    assert paired(flat(blobs())[:4], flat(load(found))).min() > 0.93
    assert (load(found) == 0).all(axis=-1).sum() == 5
    assert {Code.GROUP_RESLICED, Code.VOXELS_WITHOUT_SIGNAL} <= {*sidecar(found)["NoteCodes"]}


def test_too_many_components_and_a_run_elsewhere_are_refused():
    with pytest.raises(InputError, match="only 9 independent signals, too few for 12"):
        components([save("short.nii", simulated(0, 10))], n_components=12)
    far = nib.affines.from_matvec(3 * np.eye(3), [900, 0, 0])
    with pytest.raises(InputError, match=r"sub-9_bold\.nii: with it, the runs share only 0"):
        components([*cohort(2), save("sub-9_bold.nii", simulated(0), far)])


@pytest.mark.parametrize("space", ["MNI152NLin6Asym", "MNIInfant"])
def test_components_are_named_in_adult_mni_space_alone(space):
    files = [
        save(f"sub-{n}_space-{space}_bold.nii", standard_run(n, 30), GRID.affine) for n in (0, 1)
    ]
    mask = save("mask.nii", standard_head()[1], GRID.affine)
    made = outputs(GroupICA, in_files=files, mask_file=mask, n_components=4)
    rows, maps = table(made.table_file), nib.load(made.components_file).get_fdata()
    if space == "MNIInfant":
        assert rows.network.isna().all()
        return
    for point, network in (((0, -52, 28), "DefaultMode"), ((14, -88, 4), "Visual")):
        voxel = nib.affines.apply_affine(np.linalg.inv(GRID.affine), point).round().astype(int)
        number = maps[tuple(voxel)].argmax()
        assert rows.name[number] == f"IC0{number + 1}_{network}"


def least_squares(series, maps):
    """Dual regression, written out. Takes frames × voxels and maps × voxels."""
    series = series - series.mean(axis=0)
    courses = np.linalg.lstsq(np.c_[maps.T, np.ones(maps.shape[1])], series.T)[0][:-1].T
    return courses, np.linalg.lstsq(courses / courses.std(axis=0, ddof=1), series)[0]


def regress(maps, data=None, affine=AFFINE, **inputs):
    bold = save("bold.nii", simulated(0) if data is None else data)
    source, mask = save("maps.nii", maps, affine), save("mask.nii", MASK)
    return outputs(DualRegression, in_file=bold, mask_file=mask, components_file=source, **inputs)


@pytest.mark.parametrize("maps", [blobs()[..., :4], blobs()[..., 0]], ids=["4D", "3D"])
def test_dual_regression_is_two_least_squares_fits(maps):
    made, series = regress(maps), flat(simulated(0)).astype(float)
    courses, betas = least_squares(series, flat(maps.reshape(*SHAPE, -1)))
    np.testing.assert_allclose(table(made.timeseries_file), courses, atol=1e-5)
    np.testing.assert_allclose(flat(load(made.maps_file)), betas, atol=1e-5)
    standardized = [load(path).ravel() for path in made.maps]
    np.testing.assert_allclose(standardized, betas / series.std(axis=0, ddof=1), atol=1e-5)
    np.testing.assert_allclose(table(made.matrix_file), np.corrcoef(courses.T), atol=1e-6)


def test_censored_frames_enter_neither_maps_nor_matrices():
    data, keep = simulated(0), np.arange(60) % 6 > 0
    courses, betas = least_squares(flat(data[..., keep]).astype(float), flat(blobs()))
    data[..., ~keep] += 500 * blobs().sum(axis=-1, keepdims=True)
    record = {"FrameCount": 60, "CensoredFrames": (np.flatnonzero(~keep) + 1).tolist()}
    Path("bold.json").write_text(json.dumps(record))
    made = regress(blobs(), data, kind="partial")
    np.testing.assert_allclose(flat(load(made.maps_file)), betas, atol=1e-5)
    precision = np.linalg.inv(np.cov(courses.T))
    partial = -precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1])
    assert table(made.matrix_file).iloc[0, 1] == pytest.approx(partial, abs=1e-6)
    assert len(table(made.timeseries_file)) == 60


def test_own_maps_on_another_grid_with_nan_an_empty_one_and_names():
    fine = np.diag([-1.5, 1.5, 1.5, 1])
    fine[0, 3] = 48
    maps = blobs((33, 33, 21), fine)
    maps[maps < 1e-3], maps[..., 2] = np.nan, np.nan
    Path("names.txt").write_text("left front\nb\nnone\nd\ne\n")
    made = regress(maps, affine=fine, labels_file="names.txt")
    courses = table(made.timeseries_file)
    expected = least_squares(flat(simulated(0)), flat(blobs()[..., [0, 1, 3, 4]]))[0]
    np.testing.assert_allclose(courses.drop(columns="none"), expected, atol=0.02)
    assert courses["none"].isna().all()
    assert [sidecar(path)["Entities"]["comp"] for path in made.maps] == ["leftfront", *"bde"]
    assert not load(made.maps_file)[..., 2].any()


def test_masks_that_tile_the_brain_give_their_mean_signals():
    labels = blobs().argmax(axis=-1)
    made = regress(np.eye(5, dtype="u1")[labels])
    means = np.array([simulated(0)[labels == n].mean(axis=0, dtype=float) for n in range(5)]).T
    np.testing.assert_allclose(table(made.timeseries_file), means - means.mean(axis=0), atol=1e-6)
    assert Code.MAP_LOOKS_LIKE_ATLAS in sidecar(regress(labels.astype("i2")).maps_file)["NoteCodes"]


def test_collinear_maps_are_refused_and_similar_ones_noted():
    maps = blobs().astype("f4")
    maps[..., 4] = maps[..., 0] - 2 * maps[..., 2]
    with pytest.raises(InputError, match=r"maps\.nii: the maps IC01, IC03, IC05 are collinear"):
        regress(maps)
    maps[..., 4] += 0.1 * blobs()[..., 4]
    assert sidecar(regress(maps).maps_file)["NoteCodes"] == [Code.MAPS_COLLINEAR]


def test_maps_elsewhere_and_runs_without_freedom_are_refused():
    with pytest.raises(InputError, match=r"maps\.nii: none of its maps has a value inside"):
        regress(blobs(), affine=nib.affines.from_matvec(3 * np.eye(3), [900, 0, 0]))
    with pytest.raises(NothingLeftError, match="only 3 independent signals"):
        regress(blobs(), np.tile(simulated(0, 4), 10))
    Path("bold.json").write_text('{"DegreesOfFreedomInBand": 4.6}')
    with pytest.raises(NothingLeftError, match="about 5 degrees of freedom"):
        regress(blobs(), ndimage.gaussian_filter1d(simulated(0), 4))


@pytest.mark.slow
def test_a_real_resting_run_on_the_surface_gives_the_same_components_with_any_seed(shared):
    run = shared / "data/surface/rest_fsaverage5.dtseries.nii"
    maps = [nib.load(components([run], n_components=20, seed=n)).get_fdata() for n in range(2)]
    assert paired(*maps).min() > 0.99
    made = outputs(DualRegression, in_file=run, components_file="group_components.dscalar.nii")
    betas = least_squares(nib.load(run).get_fdata(), maps[1])[1]
    np.testing.assert_allclose(nib.load(made.maps_file).get_fdata(), betas, atol=1e-4 * betas.max())
    names = " ".join(table(made.timeseries_file))
    assert all(network in names for network in ("Visual", "DefaultMode", "Somatomotor"))

"""Measures and smoothing on grayordinates, against their definitions and Workbench."""

import nibabel as nib
import numpy as np
import pytest
from scipy import stats
from scipy.sparse.csgraph import connected_components

import oracles
from brant_nipype import interfaces
from brant_nipype.errors import InputError
from brant_nipype.interfaces import FCD, DegreeCentrality, Denoise, ReHo, Smooth
from brant_nipype.io.images import open_image
from brant_nipype.io.timeline import read_timeline
from helpers import as_image, as_series, outputs, save_jerks, sidecar
from small_brain import (
    adjacency,
    load_cifti,
    models,
    positions,
    save_cifti,
    save_meshes,
    smooth_noise,
    workbench,
)

SERIES = smooth_noise(0, 40).astype(np.float32)
INSIDE = smooth_noise(1, 1)[0] > -1.2


@pytest.fixture
def inputs():
    return {
        "in_file": save_cifti("run.dtseries.nii", SERIES),
        "mask_file": save_cifti("mask.dscalar.nii", INSIDE),
        "mesh_files": save_meshes(),
    }


def test_reho_ranks_the_neighbours_within_a_structure(inputs):
    ranks, n = stats.rankdata(SERIES[:, INSIDE], axis=0), len(SERIES)
    members = adjacency()[INSIDE][:, INSIDE].toarray() | np.eye(INSIDE.sum(), dtype=bool)
    expected = 12 * n * (ranks @ members).var(axis=0) / (members.sum(axis=0) ** 2 * (n**3 - n))
    found = load_cifti(outputs(ReHo, **inputs).reho)
    np.testing.assert_allclose(found[INSIDE], expected, atol=1e-6)
    assert not found[~INSIDE].any()


@pytest.mark.parametrize(("threshold", "device"), [(0.05, "cpu"), (0.2, "blas")])
def test_fcd_counts_equal_numpy(inputs, threshold, device):
    edges = oracles.correlations(SERIES[:, INSIDE].T)
    is_sure = (np.abs(edges - threshold) > 1e-5).all(axis=1)
    links, local = adjacency()[INSIDE][:, INSIDE], []
    for seed in range(0, len(edges), 5):
        region = np.append(seed, np.flatnonzero(edges[seed] > threshold))
        parts = connected_components(links[region][:, region])[1]
        local.append((parts == parts[0]).sum() - 1)
    found = outputs(FCD, **inputs, threshold=threshold, device=device)
    gfcd, lfcd = (load_cifti(path)[INSIDE] for path in (found.gfcd, found.lfcd))
    assert is_sure.mean() > 0.9
    assert max(local) > 64  # A region that crosses patches.
    np.testing.assert_array_equal(gfcd[is_sure], (edges > threshold).sum(axis=1)[is_sure])
    np.testing.assert_array_equal(lfcd[::5][is_sure[::5]], np.array(local)[is_sure[::5]])


def test_degree_by_distance_uses_the_positions_of_vertices(inputs):
    points, edges = positions()[INSIDE], oracles.correlations(SERIES[:, INSIDE].T) > 0.4
    near = np.linalg.norm(points[:, None] - points, axis=2) < 29
    found = outputs(DegreeCentrality, **inputs, threshold=0.4, distance=29).positive_binary_short
    assert np.mean(load_cifti(found)[INSIDE] == (edges & near).sum(axis=1)) > 0.99


@pytest.mark.parametrize(
    ("step", "port"),
    [("ALFF", "falff"), ("Amplitude", "sd"), ("EigenvectorCentrality", "centrality")],
)
def test_a_measure_without_neighbours_needs_no_mesh_and_equals_the_volume(step, port):
    on_surface, in_volume = (
        getattr(outputs(getattr(interfaces, step), in_file=path), port)
        for path in (save_cifti("a.dtseries.nii", SERIES), as_image(SERIES))
    )
    np.testing.assert_allclose(load_cifti(on_surface), as_series(in_volume), rtol=1e-6)


def test_denoising_equals_the_volume_and_records_its_censoring():
    motion = save_jerks("motion.txt", np.isin(range(40), [9, 30]))
    options = {"motion_file": motion, "motion_terms": [], "tissue_terms": [], "fd_threshold": 0.5}
    on_surface, in_volume = (
        outputs(Denoise, in_file=path, **options, global_signal=True).out_file
        for path in (save_cifti("a.dtseries.nii", SERIES), as_image(SERIES))
    )
    np.testing.assert_allclose(load_cifti(on_surface), as_series(in_volume), atol=1e-6)
    ours, theirs = (read_timeline(open_image(path)) for path in (on_surface, in_volume))
    assert (~ours.keep).sum() >= 2
    np.testing.assert_array_equal(ours.keep, theirs.keep)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"acompcor": "pooled"}, "no white matter or CSF for acompcor"),
        ({"ica": "aggressive"}, "ICA-AROMA"),
        ({}, "Give them in confounds_file"),
    ],
)
def test_denoising_refuses_what_needs_a_volume(options, message):
    with pytest.raises(InputError, match=message):
        outputs(Denoise, in_file=save_cifti("a.dtseries.nii", SERIES), **options)


def test_smoothing_equals_workbench_in_every_structure(inputs):
    path, (left, right) = save_cifti("map.dscalar.nii", SERIES[0]), inputs["mesh_files"]
    on_cortex = models().surface_mask
    for fwhm, where in ((25, on_cortex), (5, ~on_cortex)):
        workbench(
            *("-cifti-smoothing", path, fwhm, fwhm, "COLUMN", "wb.dscalar.nii", "-fwhm"),
            *("-left-surface", left, "-right-surface", right, "-cifti-roi", inputs["mask_file"]),
        )
        options = {"mask_file": inputs["mask_file"], "mesh_files": [left, right], "fwhm": fwhm}
        (found,) = outputs(Smooth, in_files=[path], **options).out_files
        expected = load_cifti("wb.dscalar.nii")
        assert np.abs(expected - SERIES[0] * INSIDE)[where].max() > 0.5
        np.testing.assert_allclose(load_cifti(found)[where], expected[where], atol=0.02)


def test_smoothing_neither_crosses_structures_nor_spreads_a_missing_value():
    levels = np.unique(models().name, return_inverse=True)[1] + 1.0
    levels[::7] = np.nan
    path = save_cifti("map.dscalar.nii", levels)
    (found,) = outputs(Smooth, in_files=[path], mesh_files=save_meshes(), fwhm=20).out_files
    np.testing.assert_allclose(load_cifti(found), levels, rtol=1e-5)


def test_smoothing_a_whole_mesh_without_a_mask_warns_of_the_medial_wall():
    whole = nib.cifti2.BrainModelAxis.from_mask(np.ones(642), "CortexLeft")
    for axis, warns in ((whole, True), (models(), False)):
        path = save_cifti("map.dscalar.nii", np.ones(len(axis)), axis)
        (found,) = outputs(Smooth, in_files=[path], mesh_files=save_meshes()).out_files
        assert ("medial_wall_unknown" in sidecar(found)["NoteCodes"]) == warns


def test_real_areas_and_smoothing_equal_workbench(shared):
    folder = shared / "data/surface"
    path = folder / "L.seedmap.func.gii"
    (found,) = outputs(Smooth, in_files=[path], mask_file=folder / "L.roi.shape.gii").out_files
    expected = nib.load(folder / "L.seedmap.wb-smooth-fwhm6.func.gii").agg_data()
    np.testing.assert_allclose(load_cifti(found), expected, atol=5e-4)
    areas = open_image(path).grid.meshes["CORTEX_LEFT"].areas
    np.testing.assert_allclose(areas, nib.load(folder / "L.wb-areas.shape.gii").agg_data(), 1e-5)


def test_real_fcd_equals_numpy(shared):
    path = shared / "data/surface/rest_fsaverage5.dtseries.nii"
    series = stats.zscore(load_cifti(path), axis=0)
    some = series[:, ::40].T @ series / len(series)
    is_sure = (np.abs(some - 0.6) > 1e-5).all(axis=1)
    found = load_cifti(outputs(FCD, in_file=path).gfcd)[::40]
    assert is_sure.mean() > 0.8
    np.testing.assert_array_equal(found[is_sure], (some > 0.6).sum(axis=1)[is_sure] - 1)

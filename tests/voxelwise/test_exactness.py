"""The engine against float64, on the inputs that break single-precision code."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import oracles
from brant_nipype import InputError
from brant_nipype.core.filtering import band_pass_matrix
from brant_nipype.core.grid import masked_values, to_volume
from brant_nipype.core.voxelwise.factors import MAX_RANK_ERROR, factorize
from brant_nipype.core.voxelwise.lfcd import local_density
from brant_nipype.core.voxelwise.sparsity import threshold_for
from brant_nipype.interfaces import FCD, DegreeCentrality, EigenvectorCentrality, VoxelCorrelation
from helpers import BOLD, MASK, assert_same_map, load, outputs, save, sidecar

DATA = oracles.smooth_series(1, (9, 8, 7), 60, shared=0.8)
EVERYWHERE = np.ones(DATA.shape[:3], dtype=bool)


def assert_fcd_is_exact(found, data, mask, threshold=0.6, neighbors=26):
    matrix = oracles.correlations(data[mask])
    assert np.abs(matrix - threshold).min() > 1e-6, "choose data with no pair at the threshold"
    everywhere = (matrix > threshold).sum(axis=1)
    local = oracles.local_fcd(matrix, mask, threshold, neighbors)
    for path, expected in (
        (found.gfcd, everywhere),
        (found.lfcd, local),
        (found.lrfcd, everywhere - local),
    ):
        np.testing.assert_array_equal(load(path), oracles.as_volume(expected, mask))
    strength = np.arctanh(matrix * (matrix > threshold)).sum(axis=1) / (mask.sum() - 1)
    np.testing.assert_allclose(load(found.fcs)[mask], strength, rtol=2e-5)


def test_uncentred_data_that_brant_miscounts():
    assert_fcd_is_exact(outputs(FCD, in_file=BOLD, mask_file=MASK), load(BOLD), load(MASK) > 0)


@pytest.mark.parametrize(
    ("scale", "offset", "dtype"),
    [(1, 1e9, "f8"), (1, 1e5, "f4"), (1e-25, 0, "f4"), (1e25, 0, "f4"), (300, 2**30, "i4")],
)
def test_any_scale_and_offset(scale, offset, dtype):
    data = (DATA.astype(float) * scale + offset).astype(dtype)
    found = outputs(
        FCD, in_file=save("d.nii", data), mask_file=save("m.nii", EVERYWHERE), device="blas"
    )
    assert_fcd_is_exact(found, data, EVERYWHERE)


def test_constant_and_nan_voxels_are_excluded_and_counted():
    data, usable = DATA.copy(), EVERYWHERE.copy()
    data[4, :3, 3], data[2, 2, 2, 5], data[1, 1, 1, 0] = 7.1, np.nan, np.inf
    usable[4, :3, 3] = usable[2, 2, 2] = usable[1, 1, 1] = False
    found = outputs(
        FCD, in_file=save("d.nii", data), mask_file=save("m.nii", EVERYWHERE), neighbors=6
    )
    assert_fcd_is_exact(found, data, usable, neighbors=6)
    written = sidecar(found.gfcd)
    assert (written["ExcludedConstantVoxels"], written["ExcludedNaNVoxels"]) == (3, 2)


def test_a_frame_window():
    found = outputs(FCD, in_file=save("d.nii.gz", DATA), frames=(11, 45), device="blas")
    assert_fcd_is_exact(found, DATA[..., 10:45], EVERYWHERE)
    with pytest.raises(InputError, match="60 frames"):
        outputs(FCD, in_file="d.nii.gz", frames=(11, 61), device="blas")


@pytest.mark.parametrize("device", ["cpu", "blas"])
def test_tiny_masks(device):
    mask = np.zeros_like(EVERYWHERE)
    mask[3, 3, 3] = True
    with pytest.raises(InputError, match="needs two"):
        outputs(FCD, in_file=save("d.nii", DATA), mask_file=save("m.nii", mask), device=device)
    mask[3, 3, 4] = True
    found = outputs(
        FCD, in_file="d.nii", mask_file=save("m.nii", mask), threshold=0.3, device=device
    )
    assert_fcd_is_exact(found, DATA, mask, 0.3)
    assert all(np.isfinite(load(path)).all() for path in found.maps)


@pytest.mark.parametrize("device", ["cpu", "blas"])
def test_absolute_fcs_has_the_fisher_transform_that_brant_omits(device):
    data = DATA.copy()
    data[0, 0, 0], data[8, 7, 6] = data[4, 4, 4], -data[4, 4, 4]
    size = np.abs(oracles.correlations(data[EVERYWHERE]))
    size[size > 1 - 1e-9] = 0.99  # BRANT's stand-in for an infinite z.
    expected = np.arctanh(size * (size > 0.6)).sum(axis=1).reshape(EVERYWHERE.shape)
    found = outputs(FCD, in_file=save("d.nii", data), absolute=True, device=device)
    assert_same_map(found.fcs_abs_sum, expected)
    assert_same_map(found.fcs_abs, expected / (EVERYWHERE.sum() - 1))


def test_band_passed_data_is_reduced_in_rank_and_stays_exact():
    data = (
        oracles.smooth_series(2, (9, 8, 7), 230) @ band_pass_matrix(230, 2, 0.01, 0.08).T
    ).astype("f4")
    found = outputs(FCD, in_file=save("d.nii", data))
    assert_fcd_is_exact(found, data, EVERYWHERE)
    assert 60 < sidecar(found.gfcd)["Rank"] < 75
    assert sidecar(found.gfcd)["CorrelationErrorBound"] <= MAX_RANK_ERROR


@given(
    seed=st.integers(0, 999),
    rank=st.integers(1, 30),
    noise=st.sampled_from([0, 1e-4, 1e-3, 1e-2, 1]),
)
def test_the_rank_bound_holds_even_for_two_odd_voxels(seed, rank, noise):
    random = np.random.default_rng(seed)
    series = random.normal(size=(40, rank)) @ random.normal(size=(rank, 1500))
    series[:, :2] += noise * random.normal(size=(40, 1))
    series = series.astype(np.float32)
    expected = np.corrcoef(series.T.astype(float))
    factors = factorize(series, 2)
    vectors = factors.vectors.astype(float)
    assert factors.rank <= rank + 2
    assert factors.error_bound <= MAX_RANK_ERROR
    assert np.abs(vectors @ vectors.T - expected).max() < factors.error_bound + 1e-6


@given(
    seed=st.integers(0, 999),
    shape=st.tuples(*[st.integers(2, 9)] * 3),
    threshold=st.sampled_from([0.0, 0.1, 0.3, 0.6]),
    neighbors=st.sampled_from([6, 18, 26]),
)
def test_regions_grow_as_in_a_flood_fill(seed, shape, threshold, neighbors):
    mask = np.random.default_rng(seed).random(shape) < 0.8
    mask[0, 0] = True
    data = oracles.smooth_series(seed, shape, 15, width=0.7)
    vectors = factorize(masked_values_by_frame(data, mask)).vectors
    found = to_volume(local_density(vectors, mask, threshold, neighbors, 2), mask)[mask]
    matrix = oracles.correlations(data[mask])
    assert (oracles.local_fcd(matrix, mask, threshold + 1e-5, neighbors) <= found).all()
    assert (found <= oracles.local_fcd(matrix, mask, threshold - 1e-5, neighbors)).all()


def masked_values_by_frame(data, mask):
    return np.stack([masked_values(frame, mask) for frame in np.moveaxis(data, -1, 0)])


@settings(max_examples=12)
@given(seed=st.integers(0, 999), n_voxels=st.integers(20, 900), sparsity=st.floats(1e-4, 0.35))
def test_a_sparsity_threshold_keeps_that_many_pairs(seed, n_voxels, sparsity):
    series = np.random.default_rng(seed).normal(size=(25, n_voxels))
    pairs = np.corrcoef(series.T)[np.triu_indices(n_voxels, 1)]
    threshold = threshold_for(factorize(series).vectors, sparsity, 2)
    wanted = max(1, int(sparsity * len(pairs) + 0.5))
    assert (pairs > threshold + 1e-6).sum() <= wanted <= (pairs > threshold - 1e-6).sum()


def test_sparsity_through_the_interface():
    found = outputs(DegreeCentrality, in_file=save("d.nii", DATA), sparsity=0.05)
    assert load(found.positive_binary).sum() / 2 == round(0.05 * 504 * 503 / 2)
    assert sidecar(found.positive_binary)["Threshold"] == found.thresholds[0]
    with pytest.raises(InputError, match="cannot be reached"):
        outputs(DegreeCentrality, in_file="d.nii", sparsity=0.95, device="blas")


def test_distance_is_in_world_millimetres_on_an_oblique_grid():
    affine = np.eye(4)
    affine[:3, :3] = nib.eulerangles.euler2mat(0.3, 0.2, 0.1) * [2.4, 2.4, 3.6]
    found = outputs(
        DegreeCentrality, in_file=save("d.nii", DATA, affine), distance=7.2, signs=["absolute"]
    )
    steps = np.argwhere(EVERYWHERE) * [2, 2, 3]
    is_long = ((steps[:, None] - steps) ** 2).sum(axis=-1) >= 36
    expected = ((np.abs(oracles.correlations(DATA[EVERYWHERE])) > 0.25) & is_long).sum(axis=1)
    np.testing.assert_array_equal(
        nib.load(found.absolute_binary_long).get_fdata().ravel(), expected
    )


def test_eigenvector_centrality_equals_that_of_the_dense_matrix():
    weights = (1 + np.corrcoef(DATA[EVERYWHERE].astype(float))) / 2
    np.fill_diagonal(weights, 0)
    expected = np.abs(np.linalg.eigh(weights)[1][:, -1]).reshape(EVERYWHERE.shape)
    assert_same_map(
        outputs(EigenvectorCentrality, in_file=save("d.nii", DATA)).centrality, expected, 1e-6
    )


def test_conn_measures_with_a_mask_on_every_face_and_uneven_voxels():
    spacing = np.array([2.0, 3, 4])
    found = outputs(VoxelCorrelation, in_file=save("d.nii", DATA, np.diag([*spacing, 1])))
    rows = np.corrcoef(DATA[EVERYWHERE].astype(float)).reshape(-1, *EVERYWHERE.shape)
    sigma = 25 / np.sqrt(8 * np.log(2)) / spacing
    radius = np.minimum(np.round(3 * sigma), EVERYWHERE.shape).astype(int)
    smooth = ndimage.gaussian_filter(rows, sigma, radius=radius, axes=(1, 2, 3))

    def at_self(volumes):
        return np.diagonal(volumes.reshape(len(rows), -1)).reshape(EVERYWHERE.shape)

    def slopes(volumes):
        return [
            ndimage.correlate1d(volumes, [-0.5, 0, 0.5], axis, mode="nearest") for axis in (1, 2, 3)
        ]

    assert_same_map(found.local_correlation, at_self(smooth))
    assert_same_map(found.radial_contrast_axes, np.stack([at_self(s) for s in slopes(smooth)], -1))
    assert_same_map(
        found.radial_similarity_axes, np.stack([np.sqrt((s**2).mean(0)) for s in slopes(rows)], -1)
    )

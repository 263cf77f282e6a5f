"""The check of each OpenCL pass: on planted faults, at the threshold, and on Mesa's driver."""

from pathlib import Path

import numpy as np
import pytest
from test_kernels import EVERYTHING, assert_exact, problem

from brant_nipype import InputError
from brant_nipype.cl.edge_counter import EdgeCounter, list_devices
from brant_nipype.core.voxelwise.blas import total_edges
from brant_nipype.core.voxelwise.edges import EdgeQuery, EdgeTotals
from brant_nipype.core.voxelwise.factors import factorize
from brant_nipype.core.voxelwise.spot_check import find_mismatch
from brant_nipype.interfaces import FCD
from brant_nipype.notes import Code
from helpers import load, outputs, save, sidecar


@pytest.fixture(scope="module")
def right():
    series, positions = problem(2000, 30)
    vectors, positions = factorize(series).vectors, positions.astype(np.float32)
    return vectors, positions, total_edges(vectors, positions, EVERYTHING).values


# Of threshold × sign × reach × (count, weight) × voxel. The even steps keep each sum even.
FAULTS = {
    "the last tile is lost": (np.s_[..., -10:], lambda v: 0 * v),
    "a tile in the middle is lost": (np.s_[..., 768:1152], lambda v: 0 * v),
    "one voxel is lost": (np.s_[..., 777], lambda v: 0 * v),
    "two edges too many": (np.s_[..., 0, :], lambda v: v + 2),
    "weights are a little off": (np.s_[..., 1, :], lambda v: 1.002 * v),
    "only negative edges are lost": (np.s_[:, 1], lambda v: 0 * v),
    "only the top threshold is lost": (np.s_[2], lambda v: 0 * v),
    "short and long are swapped": (np.s_[:], lambda v: v[:, :, ::-1]),
    "voxels are shifted": (np.s_[:], lambda v: np.roll(v, 1, axis=-1)),
    "one edge has one end": (np.s_[0, 0, 0, 0, 777], lambda v: v + 1),
    "one weight is lost": (np.s_[1, 0, 1, 1, 777], lambda v: 0 * v),
    "one weight is no number": (np.s_[1, 0, 1, 1, 777], lambda v: np.nan),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_found(right, fault):
    (vectors, positions, values), (where, change) = right, FAULTS[fault]
    assert find_mismatch(vectors, positions, EVERYTHING, EdgeTotals(values)) is None
    wrong = values.copy()
    wrong[where] = change(values[where])
    assert find_mismatch(vectors, positions, EVERYTHING, EdgeTotals(wrong))


@pytest.mark.parametrize("rank", [12, 1200])
def test_correlations_at_the_threshold_raise_no_alarm(rank):
    """Every pair has r = 0, ±0.25, ±0.6 or ±1 but for rounding, and many are 20 mm apart."""
    random = np.random.default_rng(rank)
    axes = np.linalg.qr(random.normal(size=(rank, 4)))[0].T
    kinds = [
        axes[0],
        axes[1],
        0.6 * axes[0] + 0.8 * axes[2],
        0.25 * axes[1] + 0.9375**0.5 * axes[3],
    ]
    vectors = np.array(kinds)[random.integers(4, size=900)] * random.choice([-1, 1], (900, 1))
    vectors = np.float32(vectors * (1 + random.normal(0, 1e-7, (900, 1))))
    positions = (20 - 2e-4) * random.integers(3, size=(900, 3))
    with EdgeCounter(EVERYTHING, "cpu") as counter:
        found = counter.total(vectors, positions).counts(2)
    exact = (vectors.astype(float) @ vectors.T > np.float32(0.6)).sum(axis=1) - 1
    assert (found != exact).any()  # So the device did round some pairs the other way.


@pytest.fixture
def mesa(monkeypatch, tmp_path):
    """Offer Mesa's llvmpipe, which is preferred to PoCL for its compute units."""
    if not Path("/etc/OpenCL/vendors/rusticl.icd").exists():
        pytest.skip("mesa-opencl-icd is not installed")
    monkeypatch.setenv("RUSTICL_ENABLE", "llvmpipe")
    monkeypatch.setenv("POCL_DEVICES", "none")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    Path("home").mkdir()
    yield
    assert list(Path("home").iterdir()) == []


def test_mesa_offers_no_device_unless_it_is_enabled(monkeypatch):
    monkeypatch.delenv("RUSTICL_ENABLE", raising=False)
    assert not any("llvmpipe" in name for name in list_devices())


@pytest.mark.slow
def test_a_driver_that_passes_the_self_test_and_is_wrong(mesa):
    series = problem(800, 200)[0]
    bold = save("bold.nii", np.float32(series.T.reshape(10, 10, 8, 200)))
    found = outputs(FCD, in_file=bold, threshold=0.3, num_threads=1)
    expected = (np.corrcoef(series.T) > 0.3).sum(axis=1) - 1
    np.testing.assert_allclose(load(found.gfcd).ravel(), expected, atol=1)
    facts = sidecar(found.gfcd)
    note = facts["Notes"][facts["NoteCodes"].index(Code.DEVICE_FALLBACK)]
    assert "llvmpipe" in note
    assert "wrong results" in note
    assert found.device_used == facts["Device"] == "blas"
    with pytest.raises(InputError, match=r'device = "cpu" cannot be used: .*wrong results'):
        outputs(FCD, in_file=bold, threshold=0.3, device="cpu", num_threads=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tiling", "query"), [("gpu", EVERYTHING), ("gpu-small", EdgeQuery((0.3,)))]
)
def test_the_gpu_kernel_on_a_second_implementation(mesa, tiling, query):
    with EdgeCounter(query, "cpu", tiling=tiling) as counter:
        for n_voxels, n_frames in ((33, 30), (385, 30), (800, 200)):
            assert_exact(counter, query, n_voxels, n_frames)
    assert "llvmpipe" in counter.device_used

"""No map differs between participants because their masks do."""

import numpy as np
import pytest
from nipype import Workflow
from scipy import ndimage
from tiny import A_AGAINST_B, IMAGES, affine_of, go, one, write_atlas, write_people, write_run

from brant_nipype import Derivatives, Settings
from brant_nipype.workflows import init_group_wf
from helpers import load, save

MEASURES = ["alff", "reho", "fcd", "vmhc", "voxel_correlation", "seed_connectivity"]
SETTINGS = IMAGES | {
    "measures": MEASURES,
    "skip": ["quality"],
    "atlases": [],
    "seeds": [{"name": "low", "atlas_file": "seed.nii.gz"}],
    "fcd": {"threshold": 0.2, "device": "blas"},
    "smooth": {"fwhm": 20.0},
    "denoise": {"strategy": "none"},
    "contrasts": [{"name": "g", "select": ["norm-z_fwhm", "vmhcz_fwhm", "z_fwhm", "gcor"]}],
}


def write_twins(labels_and_cuts, n_runs=1):
    """Everyone has the same data, but some lack the lowest slices, and with them a corner."""
    for label, cut in labels_and_cuts.items():
        for run in range(1, n_runs + 1):

            def change(data, mask, cut=cut, run=run):
                noise = np.random.default_rng(0).normal(size=data.shape)[..., :: (-1) ** run]
                data[:] = 1000 + 100 * ndimage.gaussian_filter(noise, (0.7, 0.7, 0.7, 0))
                data *= np.linspace(1, 2, 10)[:, None]
                if cut:
                    mask[:, :, :2] = mask[:2, :2] = False

            write_run(f"sub-{label}_task-rest_run-{run}", change=change)
    seed = np.zeros((10, 10, 10), np.int16)
    seed[4:6, 4:6, 1:5] = 1
    save("seed.nii.gz", seed, affine_of(14.0))


def pairs_of_maps(first, second):
    found = sorted(one(f"group/common/sub-{first}").glob("*.nii.gz"))
    return {p.name: (load(p), load(str(p).replace(f"sub-{first}", f"sub-{second}"))) for p in found}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mean", "concatenate"])
def test_the_same_data_give_the_same_maps_under_any_mask(method):
    write_twins({"00": False, "01": True}, n_runs=2)
    # Few pairs lie near this threshold, so the rounding of a concatenation moves none across it.
    changes = {"combine": {"method": method}, "fcd": {"threshold": 0.38, "device": "blas"}}
    result = go(SETTINGS | changes, "all", plugin="MultiProc", n_procs=2)
    assert "more without sub-01" in " ".join(result.group.notes)
    pairs = pairs_of_maps("00", "01")
    for stat in ("alff", "reho", "gfcd", "lfcd", "vmhcz", "gcor", "pearsonz"):
        assert any(f"stat-{stat}_fwhm" in name and "_run-" not in name for name in pairs)
    for name, (whole, cut) in pairs.items():
        assert np.isfinite(whole).sum() > 500, name
        # A run joined to its reverse has each value twice, and rounding breaks ReHo's ties.
        atol = 1e-5 + 0.01 * np.nanstd(whole) * (method == "concatenate")
        np.testing.assert_allclose(cut, whole, rtol=1e-4, atol=atol, err_msg=name)
    own = [load(one(f"sub-0{n}/func/*run-1*stat-gfcd_boldmap.nii.gz")) for n in (0, 1)]
    assert not np.allclose(own[0][3:, 3:, 5:], own[1][3:, 3:, 5:])


def test_where_some_lack_tested_voxels_what_those_reach_is_left_out():
    write_twins({"00": False, "01": False, "02": True})
    settings = SETTINGS | {"measures": ["reho"], "seeds": [], "group_mask": {"fraction": 0.6}}
    go(settings | {"smooth": {"fwhm": 8.0}}, "all")
    for name, (whole, cut) in pairs_of_maps("00", "02").items():
        assert np.isfinite(whole).all()
        assert np.isnan(cut[:, :, :3]).all()
        assert np.isfinite(cut[5:, 5:, 6:]).all()
        has_value = np.isfinite(cut)
        np.testing.assert_allclose(cut[has_value], whole[has_value], atol=2e-3, err_msg=name)


def test_a_workflow_of_ones_own_tests_the_same_maps_as_the_study():
    for n in range(4):
        write_run(f"sub-{n:02}_task-rest", change=lambda data, mask, n=n: mask[:n].fill(False))
    write_people(4)
    write_atlas()
    contrasts = [A_AGAINST_B[0] | {"select": ["reho_norm-m_fwhm"]}]
    settings = SETTINGS | {"measures": ["reho"], "seeds": [], "contrasts": contrasts}
    assert go(settings, "all").ok
    group = init_group_wf(Settings(**settings))
    group.inputs.inputnode.in_files = Derivatives("out").select(stat="reho", norm="m", fwhm=20)
    group.inputs.inputnode.table_file = one("../in/participants.tsv").absolute()
    workflow = Workflow("own", base_dir="work")
    workflow.add_nodes([group])
    (test,) = (node for node in workflow.run() if node.name == "test_g")
    expected = load(one("group/statistics/g/*/stat.nii.gz"))
    assert np.count_nonzero(expected) == 700
    np.testing.assert_array_equal(load(test.result.outputs.stat_file), expected)

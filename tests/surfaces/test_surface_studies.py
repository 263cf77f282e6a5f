"""Whole studies of surface data, from their files to the group's tests."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from surface_studies import (
    brain_models,
    in_patch,
    is_wall,
    mesh_of,
    simulated_series,
    write_dtseries,
    write_fmriprep_surface,
    write_gifti,
    write_hcp_run,
    write_mesh,
)

from brant_nipype import Derivatives, run
from brant_nipype.io.images import open_image
from brant_nipype.workflows import init_group_wf, init_preprocessing_wf, init_study_wf
from helpers import sidecar, table
from studies import statuses

pytestmark = pytest.mark.slow

QUIET = {"report": {"enabled": False}}
SCALES = (0.7, 0.8, 0.9, 1.0, 1.1, 1.2)


def values(path):
    return nib.load(path).get_fdata()[0]


def launch(settings, level="all", **options):
    return run(
        "d", "out", QUIET | settings, level=level, progress=False, plugin="Linear", **options
    )


def left_areas(path):
    return open_image(path).grid.meshes["CORTEX_LEFT"].areas


def test_gifti_pairs_with_their_own_meshes_and_masks_reach_a_planted_patch():
    models, rows = brain_models(with_wall=True, with_voxels=False), ["participant_id\tgroup"]
    wall = np.concatenate([is_wall(hemi) for hemi in "LR"])
    lost = np.flatnonzero(~wall)[-40:]
    for number, scale in enumerate(SCALES, 1):
        series = simulated_series(models, number, effect=4 * (number % 2))
        series[:, lost] = np.nan if number == 2 else series[:, lost]
        write_fmriprep_surface("d", f"0{number}", number, gifti=True, series=series)
        rows.append(f"sub-0{number}\t{'ab'[number % 2]}")
        for hemi in "LR":
            start = f"d/sub-0{number}/anat/sub-0{number}_hemi-{hemi}_space-fsaverage3"
            write_mesh(f"{start}_midthickness.surf.gii", hemi, scale=scale, shift=20)
            cortex = [np.int32(~is_wall(hemi))]
            write_gifti(f"{start}_desc-cortex_mask.label.gii", cortex, hemi, ("label",))
    Path("d/participants.tsv").write_text("\n".join(rows))
    select = ["stat-alff_norm-z_fwhm", "stat-alff_norm-meansubtraction_fwhm"]
    settings = {
        "measures": ["alff"],
        "keep": "group",
        "standardize": {"method": ["mean_subtraction"]},
        "statistics": {"corrections": ["cluster_size"], "cluster_p": 0.01},
        "contrasts": [{"name": "g", "groups": ["b", "a"], "select": select}],
    }
    assert launch(settings).ok
    results = Derivatives("out")
    (mask,) = results.select(subject="02", desc="brain")
    assert mask.name == "sub-02_task-rest_space-fsaverage3_desc-brain_mask.dscalar.nii"
    assert set(np.flatnonzero(values(mask) == 0)) == {*np.flatnonzero(wall), *lost}
    mesh, template = open_image(mask).grid.meshes["CORTEX_LEFT"], mesh_of("L")
    np.testing.assert_allclose(mesh.areas, 0.8**2 * template.areas, rtol=1e-3)
    np.testing.assert_array_equal(mesh.mni_points, template.mni_points)
    assert not list(Path("out").rglob("*.dtseries.nii"))

    # The masks differ, so the tested maps are copies. Their clusters have the group's own areas.
    areas = np.mean(np.square(SCALES)) * template.areas
    folders = list(Path("out/group/statistics/g").glob("*stat-alff*"))
    assert len(folders) == 2
    for folder in folders:
        t = values(folder / "stat.dscalar.nii")
        assert np.median(t[in_patch(models)]) > 5
        assert not t[[*np.flatnonzero(wall), *lost]].any()
        largest = values(folder / "cluster_labels.dscalar.nii")[:642] == 1
        assert largest[in_patch(models)[:642]].mean() > 0.9
        area = table(folder / "clusters.tsv").area_mm2[0]
        assert area == pytest.approx(areas[largest].sum(), rel=1e-3)

    wf = init_group_wf(settings | {"contrasts": [{"name": "g", "groups": ["b", "a"]}]})
    wf.base_dir, given = str(Path("work").absolute()), wf.inputs.inputnode
    given.in_files = results.select(
        stat="alff", norm="z", fwhm=6, desc=None, analysis=None, contrast=None
    )
    given.table_file = str(Path("d/participants.tsv").absolute())
    wf.run("Linear")
    (embedded,) = Path("work").rglob("*clusters.tsv")
    assert table(embedded).area_mm2[0] == table(max(folders) / "clusters.tsv").area_mm2[0]

    assert launch(settings).n_computed == 0
    write_mesh("d/sub-01/anat/sub-01_hemi-L_space-fsaverage3_midthickness.surf.gii", "L")
    again = launch(settings, "participant", dry_run=True)
    assert [label for label, status in statuses(again).items() if status != "done"] == ["01"]


def test_the_hcps_runs_are_denoised_with_its_own_files_and_combined():
    for number, name in enumerate(("rfMRI_REST1_LR", "rfMRI_REST1_RL")):
        place = write_hcp_run("d/100307", name, seed=10 * number)
    for hemi in "LR":
        for space, scale in (("T1w", 0.9), ("MNINonLinear", 1.1)):
            start = f"d/100307/{space}/fsaverage_LR32k/100307.{hemi}"
            write_mesh(f"{start}.midthickness_MSMAll.32k_fs_LR.surf.gii", hemi, scale=scale)
    settings = {"measures": ["reho", "roi_connectivity"], "combine": {"method": "concatenate"}}
    settings["draw_rois"] = {"coordinates": [[-50, -66, 33], [-45, -55, 45], [50, 0, 0]]}
    settings["draw_rois"]["radius"] = 15
    assert launch(settings).ok
    results = Derivatives("out")
    regressors = results.load(dir="RL", desc="confounds")
    signal = np.loadtxt(place / "rfMRI_REST1_RL_WM.txt")
    np.testing.assert_allclose(regressors.white_matter, signal, rtol=1e-6)
    degrees = np.loadtxt(place / "Movement_Regressors.txt")[:, 3]
    np.testing.assert_allclose(np.abs(regressors.rot_x), np.abs(np.radians(degrees)), atol=1e-7)
    (joined,) = results.select(subject="100307", dir=None, suffix="bold")
    assert nib.load(joined).shape[0] == 160
    mesh = open_image(joined).grid.meshes["CORTEX_LEFT"]
    np.testing.assert_allclose(mesh.points / 0.9, mesh.mni_points / 1.1, atol=1e-4)
    assert (
        results.load(subject="100307", dir=None, stat="pearson", extension=".tsv").iloc[0, 1] > 0.8
    )
    assert table("out/group/quality.tsv").included.tolist() == ["yes", "yes"]


def test_files_that_list_different_vertices_make_one_group():
    for label, with_wall in (("a", False), ("b", False), ("c", True)):
        models = brain_models(with_wall=with_wall)
        write_dtseries(f"d/{label}/rest.dtseries.nii", simulated_series(models, ord(label)), models)
    contrast = {"name": "all", "select": ["stat-reho_norm-z_fwhm"]}
    result = launch({"measures": ["reho"], "contrasts": [contrast]})
    assert result.ok
    assert "list different vertices" in " ".join(result.group.notes)
    results, name = Derivatives("out"), "space-fsaverage3_stat-reho"
    own = [
        values(f"out/sub-{n}/func/sub-{n}_task-rest_run-1_{name}_boldmap.dscalar.nii")
        for n in "abc"
    ]
    own[2] = own[2][np.concatenate([~is_wall("L"), ~is_wall("R"), np.ones(27, dtype=bool)])]
    mean = values(f"out/group/task-rest_run-1_{name}_desc-mean_boldmap.dscalar.nii")
    assert (mean > 0).mean() > 0.95
    np.testing.assert_allclose(mean[mean > 0], np.mean(own, axis=0)[mean > 0], rtol=1e-5)
    assert results.select(contrast="all", suffix="stat")


def test_runs_on_their_own_mesh_get_maps_and_no_group():
    write_fmriprep_surface("d", "01", gifti=True)
    for path in Path("d").rglob("*fsaverage3*"):
        path.rename(str(path).replace("fsaverage3", "fsnative"))
    for hemi in "LR":
        write_mesh(f"d/sub-01/anat/sub-01_hemi-{hemi}_midthickness.surf.gii", hemi, scale=0.5)
    result = launch({"measures": ["reho", "roi_connectivity", "smooth_series"]})
    assert result.ok
    notes = " ".join(note for subject in result.subjects.values() for note in subject.notes)
    for text in ("Its mesh is its own", "no matrix or map of power264", "Nothing marks the medial"):
        assert text in notes
    assert "nothing is averaged" in " ".join(result.group.notes)
    assert Path("out/sub-01/func/sub-01_task-rest_stat-reho_boldmap.dscalar.nii").is_file()
    smoothed = "out/sub-01/func/sub-01_task-rest_desc-smoothed_bold.dtseries.nii"
    np.testing.assert_allclose(left_areas(smoothed), mesh_of("L").areas / 4, rtol=1e-3)


def test_the_workflows_take_surface_data(tmp_path):
    path = write_fmriprep_surface("d", "01")
    meshes = [write_mesh(f"{hemi}.surf.gii", hemi, scale=0.5) for hemi in "LR"]
    options = {"input": {"space": "fsaverage3", "mesh_files": meshes}}
    settings = options | {"measures": ["roi_connectivity"], "skip": ["denoise", "quality"]}
    init_study_wf("d", "out", settings | QUIET).run("Linear")
    assert Derivatives("out").load(stat="pearson", extension=".tsv").shape == (264, 264)
    wf = init_preprocessing_wf(options)
    wf.base_dir, wf.inputs.inputnode.bold_file = str(tmp_path), str(path.absolute())
    (node,) = (node for node in wf.run("Linear") if node.name == "surface_mask")
    np.testing.assert_allclose(
        left_areas(node.result.outputs.mask_file), mesh_of("L").areas / 4, 1e-3
    )


def test_the_real_run_reaches_every_default_map_and_matrix_without_settings(shared):
    result = run(shared / "data/surface", "out", level="all", progress=False)
    assert result.ok
    results = Derivatives("out")
    for stat in ("alff", "falff", "reho", "gfcd", "lfcd", "fcs"):
        (path,) = results.select(subject="surface", stat=stat, norm=None, fwhm=None)
        assert "_space-fsaverage5_" in path.name
        assert sidecar(path)["VoxelCount"] == len(values(path)) == 18_715
    assert results.select(subject="surface", stat="pearsonz", extension=".pconn.nii")

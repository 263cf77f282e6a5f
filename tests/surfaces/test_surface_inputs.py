"""Finding and checking runs on a surface: their layouts, meshes, medial wall and motion."""

import json
import shutil
import zipfile
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import requests
from scipy.spatial import ConvexHull
from surface_studies import (
    brain_models,
    mesh_of,
    simulated_motion,
    simulated_series,
    write_dtseries,
    write_fmriprep_surface,
    write_gifti,
    write_hcp_run,
    write_mesh,
)

from brant_nipype import InputError, Settings, run
from brant_nipype.cli.init import write_settings
from brant_nipype.interfaces import ALFF, FindScans, HeadMotion, JoinHemispheres
from brant_nipype.io.images import open_image
from brant_nipype.notes import Code
from helpers import outputs, save, sidecar, table
from studies import find_subjects

FUNC, ANAT = "d/sub-01/func/sub-01_task-rest", "d/sub-01/anat/sub-01"
FSLR = 32_492
MAPS = {"measures": ["alff"]}


@pytest.fixture(autouse=True)
def _empty_caches(tmp_path, monkeypatch):
    for variable, folder in (("TEMPLATEFLOW_HOME", "tf"), ("NILEARN_DATA", "nl"), ("HOME", "")):
        monkeypatch.setenv(variable, str(tmp_path / folder))
    monkeypatch.setenv("TEMPLATEFLOW_AUTOUPDATE", "off")
    monkeypatch.setattr(requests.Session, "send", lambda *_, **__: pytest.fail("It went online."))


def noise(n_elements, n_frames=4):
    return np.random.default_rng(0).normal(100, 1, (n_frames, n_elements)).astype(np.float32)


def pair(pattern, n_vertices=642, n_frames=4):
    return [write_gifti(pattern.format(h), noise(n_vertices, n_frames), h) for h in "LR"]


def cifti(path, n_frames=4, **options):
    models = brain_models(**options)
    return write_dtseries(path, noise(len(models), n_frames), models)


def sparse_cifti(path, n_vertices, n_frames=80):
    """A run that lists only 20 vertices of each hemisphere, and 27 voxels."""
    left, right = (
        nib.cifti2.BrainModelAxis.from_surface(np.arange(20), n_vertices, name)
        for name in ("CortexLeft", "CortexRight")
    )
    return write_dtseries(path, noise(67, n_frames), left + right + brain_models()[-27:])


def ball(path, hemi, n_vertices, radius=30.0):
    """A mesh with any number of vertices, of which only the first 50 are joined."""
    points = np.random.default_rng(0).normal(size=(n_vertices, 3))
    points *= radius / np.linalg.norm(points, axis=1, keepdims=True)
    arrays = [points.astype(np.float32), ConvexHull(points[:50]).simplices.astype(np.int32)]
    return write_gifti(path, arrays, hemi, ("pointset", "triangle"))


def only_run(source="d", **settings):
    ((scan,),) = (subject.runs for subject in find_subjects(source, **settings))
    assert not scan.problem
    return scan


def names(paths):
    return [path.name for path in paths]


def planned(source="d", level="participant", **settings):
    return run(source, "out", settings, level=level, dry_run=True, progress=False)


def notes_of(result):
    return " ".join(note for subject in result.subjects.values() for note in subject.notes)


@pytest.mark.parametrize(
    ("pattern", "space"),
    [
        ("hemi-{}_space-fsaverage3_bold.func.gii", "fsaverage3"),
        ("space-fsaverage3_hemi-{}_bold.func.gii", "fsaverage3"),
        ("space-fsaverage3_hemi-{}.func.gii", "fsaverage3"),
        ("bold_space-fsaverage3.{}.func.gii", "fsaverage3"),
        ("hemi-{}_space-fsaverage_den-1k_bold.func.gii", "fsaverage:den-1k"),
        ("hemi-{}_space-fsnative_bold.func.gii", "fsnative"),
        ("hemi-{}_bold.func.gii", "fsaverage3"),
    ],
)
def test_gifti_pairs_of_every_fmriprep_version(pattern, space):
    files = pair(f"{FUNC}_{pattern}")
    scan = only_run()
    assert (scan.prefix, scan.space) == (FUNC.removeprefix("d/"), space)
    assert names(scan.files) == names(files)
    assert (scan.open_run().n_frames, scan.open_run().grid.size) == (4, 1284)


@pytest.mark.parametrize(
    ("ending", "beside"),
    [
        ("space-fsLR_den-91k_bold", f"{FUNC}_space-fsLR_den-91k_bold.json"),
        ("space-fsLR_den-91k_bold", f"{FUNC}_space-fsLR_den-91k_bold.dtseries.json"),
        ("bold", "d/task-rest_bold.json"),
    ],
)
def test_a_dtseries_gets_its_sidecar_and_its_space(ending, beside):
    sparse_cifti(f"{FUNC}_{ending}.dtseries.nii", FSLR)
    sparse_cifti(f"{FUNC}_bold_desc-filtered_timeseries.dtseries.nii", FSLR)
    Path(beside).write_text('{"RepetitionTime": 0.8}')
    scan = only_run()
    assert (scan.space, scan.read_metadata()) == ("fsLR:den-91k", {"RepetitionTime": 0.8})


def test_volumes_are_taken_unless_a_surface_is_asked_for():
    sparse_cifti(f"{FUNC}_space-fsLR_den-91k_bold.dtseries.nii", FSLR)
    pair(f"{FUNC}_hemi-{{}}_space-fsaverage3_bold.func.gii")
    save(f"{FUNC}_space-T1w_desc-preproc_bold.nii.gz", np.ones((2, 2, 2, 4)))
    assert only_run().space == "fsLR:den-91k"
    save(f"{FUNC}_space-MNI152NLin6Asym_desc-preproc_bold.nii.gz", np.ones((2, 2, 2, 4)))
    assert only_run().space == "MNI152NLin6Asym"
    assert 'space = "fsLR:den-91k"' in find_subjects("d")[0].notes[-1].text
    for asked, space in (("fsLR", "fsLR:den-91k"), ("fsaverage3",) * 2, ("T1w",) * 2):
        assert only_run(input={"space": asked}).space == space
    with pytest.raises(InputError, match=r"no run in space 'fsaverage6'.*fsaverage3"):
        find_subjects("d", input={"space": "fsaverage6"})


@pytest.mark.parametrize("bids", [True, False])
def test_a_study_of_volumes_names_the_surfaces_that_it_leaves(bids):
    stem = "d/sub-0{0}/func/sub-0{0}_task-rest_bold" if bids else "d/0{0}/rest"
    save(stem.format(1) + ".nii.gz", np.ones((2, 2, 2, 4)))
    for number in (1, 2):
        cifti(stem.format(number) + ".dtseries.nii")
    both, other = find_subjects("d")
    assert not both.runs[0].surface
    assert 'space = "fsaverage"' in both.notes[0].text
    assert "the study is of volumes" in other.problems[0]
    found = find_subjects("d", input={"space": "fsaverage"})
    assert [subject.runs[0].space for subject in found] == ["fsaverage3"] * 2


def test_plain_folders_take_their_series_and_not_their_maps():
    cifti("d/a/rest.dtseries.nii")
    cifti("d/a/myelin.dtseries.nii", n_frames=2)
    pair("d/b/surf/rest.{}.func.gii")
    pair("d/b/thickness.{}.func.gii", n_frames=1)
    cifti("d/mean.dtseries.nii")
    found = {subject.label: names(subject.runs[0].files) for subject in find_subjects("d")}
    assert found == {"a": ["rest.dtseries.nii"], "b": ["rest.L.func.gii", "rest.R.func.gii"]}
    assert only_run("d/a").prefix == "sub-a/func/sub-a_task-rest_run-1"
    cifti("d/a/task.dtseries.nii")
    assert "it holds 2 series" in find_subjects("d")[0].problems[0]
    assert len(find_subjects("d/a", input={"bold": "*.dtseries.nii"})[0].runs) == 2


LEFT, RIGHT = (f"{FUNC}_hemi-{hemi}_space-fsaverage3_bold" for hemi in "LR")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda: Path(f"{RIGHT}.func.gii").unlink(), "other hemisphere is missing"),
        (lambda: write_gifti(f"{RIGHT}.func.gii", noise(642, 79), "R"), "80 frames, and .* 79"),
        (lambda: shutil.copy(f"{LEFT}.func.gii", f"{RIGHT}.func.gii"), "each hemisphere"),
        (lambda: write_gifti(f"{RIGHT}.func.gii", noise(600, 80), "R"), "642 and 600 vertices"),
        (lambda: Path(f"{RIGHT}.json").write_text('{"RepetitionTime": 1}'), "RepetitionTime"),
        (lambda: Path(f"{RIGHT}.func.gii").write_text("<GIFTI"), "not a GIFTI file"),
        (lambda: cut(Path(f"{RIGHT}.func.gii")), "truncated"),
    ],
)
def test_hemispheres_that_do_not_agree_are_refused_before_any_work(spoil, message):
    write_fmriprep_surface("d", "01", gifti=True)
    spoil()
    with pytest.raises(InputError, match=message):
        planned(**MAPS)


def cut(path):
    path.write_bytes(path.read_bytes()[:-9000])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"measures": ["vmhc"]}, "cannot have vmhc"),
        ({"measures": ["voxel_correlation"]}, "cannot have voxel_correlation"),
        ({"measures": ["alff", "morphometry"]}, "cannot have morphometry"),
        ({"denoise": {"acompcor": "pooled"}}, "no white matter or CSF for acompcor"),
        ({"denoise": {"ica": "aggressive"}}, "ICA-AROMA"),
        ({"denoise": {"wm_erosion": 1}}, "no tissue masks to erode"),
        ({"input": {"mesh_files": "none.surf.gii"}}, "no such file. Correct mesh_files"),
        (
            {"contrasts": [{"name": "a"}], "statistics": {"corrections": ["grf"]}},
            "In the contrast a: the grf correction needs a volume",
        ),
    ],
)
def test_what_a_surface_cannot_have_is_refused_before_any_work(settings, message):
    write_fmriprep_surface("d", "01")
    with pytest.raises(InputError, match=message):
        planned(**settings)


def test_only_the_default_strategy_does_without_tissue_signals():
    cifti("d/a/rest.dtseries.nii", n_frames=80)
    notes = notes_of(planned(**MAPS))
    assert "no tissue signal is regressed" in notes
    assert "By its number of vertices it is on fsaverage3" in notes
    with pytest.raises(InputError, match="the strategy needs tissue signals"):
        planned(**MAPS, denoise={"tissue_terms": ["signal"]})


def test_a_group_on_two_meshes_is_refused_before_any_work():
    cifti("d/a/rest.dtseries.nii", n_frames=80)
    cifti("d/b/rest.dtseries.nii", n_frames=80, n_vertices=2562)
    with pytest.raises(InputError, match=r"not on one mesh.*fsaverage3: sub-a; fsaverage4: sub-b"):
        planned(level="all", **MAPS)


def test_fmripreps_own_meshes_are_never_taken_for_mni_space():
    sparse_cifti(f"{FUNC}_space-fsLR_den-91k_bold.dtseries.nii", FSLR)
    settings = {"measures": ["alff", "roi_connectivity"]}
    with pytest.raises(InputError, match=r"no mesh of fsLR:den-91k.*download = true"):
        planned(**settings)
    for hemi in "LR":
        write_mesh(f"{ANAT}_hemi-{hemi}_midthickness.surf.gii", hemi)
        ball(f"{ANAT}_hemi-{hemi}_space-fsLR_den-32k_midthickness.surf.gii", hemi, FSLR)
    surface = only_run().surface
    assert all("fsLR" in name for name in names(surface.native_meshes))
    assert not surface.is_in_mni
    assert "no matrix or map of power264. Give a dlabel" in notes_of(planned(**settings))
    assert "not in MNI space" in " ".join(write_settings("d", Path("study.toml")))
    cached = [
        ball(f"tf/tpl-fsLR/tpl-fsLR_den-32k_hemi-{hemi}_midthickness.surf.gii", hemi, FSLR, 40)
        for hemi in "LR"
    ]
    assert names(only_run().surface.mni_meshes) == names(cached)
    assert "power264" not in notes_of(planned(**settings))


def test_the_users_meshes_win_and_must_fit():
    write_fmriprep_surface("d", "01", gifti=True)
    for hemi in "LR":
        write_mesh(f"{ANAT}_hemi-{hemi}_space-fsaverage3_midthickness.surf.gii", hemi)
        write_mesh(f"own/01.{hemi}.surf.gii", hemi, scale=0.8)
    assert "sub-01" in only_run().surface.native_meshes[0].name
    options = {"mesh_files": "own/{subject}.*.surf.gii"}
    surface = only_run(input=options).surface
    assert names(surface.native_meshes) == ["01.L.surf.gii", "01.R.surf.gii"]
    assert surface.is_in_mni
    assert not surface.mni_meshes
    found = outputs(FindScans, source="d", **options)
    assert [len(files) for files in (*found.bold_files, *found.meshes)] == [2, 2]
    write_mesh("own/01.R.surf.gii", "R", 2562)
    with pytest.raises(InputError, match="none of the meshes is of the cortex right with 642"):
        planned(input=options, **MAPS)


@pytest.mark.slow
def test_templateflow_is_asked_only_when_the_settings_allow_it(monkeypatch):
    skeleton = Path(find_spec("templateflow").origin).parent / "conf/templateflow-skel.zip"
    with zipfile.ZipFile(skeleton) as archive:
        archive.extractall("tf", [n for n in archive.namelist() if n.startswith("tpl-fsLR/")])
    sparse_cifti(f"{FUNC}_space-fsLR_den-91k_bold.dtseries.nii", FSLR)
    assert not only_run().surface.has_meshes
    asked = []

    def send(_, request, **__):
        asked.append(request.url.rpartition("/")[2])
        response = requests.Response()
        response.status_code, response._content, response._content_consumed = 200, b"x", True
        response.headers["content-length"] = "1"
        return response

    monkeypatch.setattr(requests.Session, "send", send)
    for _ in range(2):
        meshes = only_run(space={"download": True}).surface.mni_meshes
    assert [name for name in asked if "surf" in name] == names(meshes)
    assert len(meshes) == 2


@pytest.mark.slow
def test_a_step_finds_fsaverage6_in_nilearns_cache():
    path = sparse_cifti("rest.dtseries.nii", 40_962)
    with pytest.raises(InputError, match="no mesh is known"):
        _ = open_image(path).grid.meshes
    for hemi, side in (("L", "left"), ("R", "right")):
        for kind, radius in (("white", 30), ("pial", 34)):
            ball(f"nl/fsaverage6/{kind}_{side}.gii.gz", hemi, 40_962, radius)
    grid = open_image(path).grid
    assert grid.is_in_mni
    np.testing.assert_allclose(np.linalg.norm(grid.meshes["CORTEX_LEFT"].points, axis=1), 32, 1e-5)


@pytest.mark.parametrize("n_vertices", [642, 2562])
def test_the_coarse_fsaverages_are_closed_and_keep_their_orientation(n_vertices):
    mesh, finest = mesh_of("L", n_vertices), mesh_of("L", 10_242)
    edges = {(a, b) for face in mesh.faces for a, b in zip(face, np.roll(face, -1), strict=True)}
    assert len(edges) == 3 * len(mesh.faces) == 6 * (n_vertices - 2)
    assert edges == {(b, a) for a, b in edges}
    volumes = [np.linalg.det(m.points[m.faces]).sum() for m in (mesh, finest)]
    assert volumes[0] == pytest.approx(volumes[1], rel=0.1)


def whole_run(n_vertices):
    models = brain_models(n_vertices, with_wall=True, with_voxels=False)
    return write_dtseries("whole.dtseries.nii", simulated_series(models, n_frames=40), models)


def test_the_approximate_medial_wall_lies_within_the_true_one(shared):
    made = outputs(ALFF, in_file=whole_run(10_242), tr=2)
    left_out = nib.load(made.alff).get_fdata()[0] == 0
    true = np.concatenate(
        [nib.load(shared / f"data/surface/{h}.roi.shape.gii").agg_data() == 0 for h in "LR"]
    )
    assert true[left_out].mean() > 0.96
    assert left_out[true].mean() > 0.69
    assert sidecar(made.alff)["NoteCodes"] == [Code.MEDIAL_WALL_APPROXIMATE]


def test_a_blank_medial_wall_is_taken_as_it_is(shared):
    is_cortex = np.concatenate(
        [nib.load(shared / f"data/surface/{h}.roi.shape.gii").agg_data() > 0 for h in "LR"]
    )
    models = brain_models(10_242, with_wall=True, with_voxels=False)
    series = np.where(is_cortex, noise(len(models), 40), np.nan)
    made = outputs(ALFF, in_file=write_dtseries("rest.dtseries.nii", series, models), tr=2)
    np.testing.assert_array_equal(nib.load(made.alff).get_fdata()[0] > 0, is_cortex)
    assert Code.MEDIAL_WALL_APPROXIMATE not in sidecar(made.alff)["NoteCodes"]


def test_a_step_takes_the_medial_wall_from_templateflows_labels():
    path, keys = whole_run(2562), np.repeat(np.int32([0, 1, 2, 3]), [100, 200, 2000, 262])
    for hemi in "LR":
        name = f"tf/tpl-fsaverage/tpl-fsaverage_hemi-{hemi}_den-3k_atlas-Destrieux2009_dseg"
        image = nib.load(file := write_gifti(f"{name}.label.gii", [keys], hemi, ("label",)))
        for key, text in enumerate(["Unknown", "Medial_wall", "G_cuneus", "S_central"]):
            image.labeltable.labels.append(label := nib.gifti.GiftiLabel(key))
            label.label = text
        image.to_filename(file)
    made = outputs(ALFF, in_file=path, tr=2)
    np.testing.assert_array_equal(nib.load(made.alff).get_fdata()[0] > 0, np.tile(keys > 1, 2))
    assert not sidecar(made.alff)["Notes"]


def test_another_mesh_with_as_many_vertices_does_not_get_fsaverages_wall():
    meshes = [ball(f"{hemi}.surf.gii", hemi, 642) for hemi in "LR"]
    files = pair("rest_{}.func.gii", n_frames=40)
    joined = outputs(JoinHemispheres, in_files=files, mesh_files=meshes).out_file
    made = outputs(ALFF, in_file=joined, tr=2)
    assert nib.load(made.alff).get_fdata().all()
    assert sidecar(made.alff)["NoteCodes"] == [Code.MEDIAL_WALL_UNKNOWN]
    pair("d/a/rest.{}.func.gii")
    assert only_run(input={"mesh_files": meshes}).space == "fsnative"


def test_hemispheres_are_joined_left_first_with_their_sidecar():
    values = noise(1284)
    right, left = (
        write_gifti(f"{name}.func.gii", half, hemi)
        for name, hemi, half in (("a", "R", values[:, 642:]), ("b", "L", values[:, :642]))
    )
    Path("a.json").write_text(json.dumps({"RepetitionTime": 0.72, "StartTime": 0.3}))
    joined = outputs(JoinHemispheres, in_files=[right, left]).out_file
    image = nib.load(joined)
    np.testing.assert_array_equal(image.get_fdata(), values)
    assert image.header.get_axis(1) == brain_models(with_wall=True, with_voxels=False)
    assert (image.header.get_axis(0).step, sidecar(joined)["StartTime"]) == (0.72, 0.3)


def test_the_hcps_motion_is_in_degrees_and_has_derivatives():
    path = write_hcp_run("100307") / "Movement_Regressors.txt"
    change = np.abs(np.diff(simulated_motion(), axis=0))
    expected = change[:, :3].sum(axis=1) + 50 * change[:, 3:].sum(axis=1)
    found = table(outputs(HeadMotion, motion_file=path).out_file).fd_power
    np.testing.assert_allclose(found[1:], expected, atol=1e-5)


def test_the_hcps_runs_are_named_and_one_version_serves_the_study():
    versions = ("_Atlas", "_Atlas_MSMAll", "_Atlas_hp2000_clean", "_Atlas_MSMAll_hp2000_clean")
    for name in ("rfMRI_REST1_LR", "rfMRI_REST2_7T_AP"):
        write_hcp_run("d/100307", name, versions, n_frames=3)
    write_hcp_run("d/100307", "tfMRI_WM_RL", versions[:2], n_frames=3)
    write_hcp_run("d/100408", variants=versions[2:3], n_frames=3)
    for space in ("T1w", "MNINonLinear"):
        for name in ("L.midthickness", "R.midthickness"):
            for registration in ("", "_MSMAll"):
                start = f"d/100307/{space}/fsaverage_LR32k/100307.{name}{registration}"
                write_mesh(f"{start}.32k_fs_LR.surf.gii", name[0])
    first, second = find_subjects("d")
    assert {scan.run_name: scan.path.name.partition("_Atlas")[2] for scan in first.runs} == {
        "task-rest_dir-LR_run-1": "_MSMAll_hp2000_clean.dtseries.nii",
        "task-rest_acq-7T_dir-AP_run-2": "_MSMAll_hp2000_clean.dtseries.nii",
        "task-wm_dir-RL": "_MSMAll.dtseries.nii",
    }
    surface = first.runs[0].surface
    for meshes, space in ((surface.native_meshes, "T1w"), (surface.mni_meshes, "MNINonLinear")):
        assert [(p.parents[1].name, "MSMAll" in p.name) for p in meshes] == [(space, True)] * 2
    assert not second.runs
    assert "lack the study's version" in second.notes[-1].text
    chosen = find_subjects("d", input={"bold": "*_Atlas_hp2000_clean.dtseries.nii"})
    assert [len(subject.runs) for subject in chosen] == [2, 1]
    assert len(find_subjects("d/100307")[0].runs) == 3


def test_lifespans_visits_are_sessions_and_its_joined_runs_are_left():
    for visit in ("V1", "V2"):
        for name in ("rfMRI_REST1_AP", "rfMRI_REST"):
            write_hcp_run(f"d/HCA6002236_{visit}_MR", name, ["_Atlas_MSMAll_hp0_clean"], n_frames=3)
    (subject,) = find_subjects("d")
    assert [scan.prefix for scan in subject.runs] == [
        f"sub-HCA6002236/ses-{v}/func/sub-HCA6002236_ses-{v}_task-rest_dir-AP_run-1"
        for v in ("V1", "V2")
    ]


def test_cleaned_runs_are_not_denoised_twice_without_a_word():
    write_hcp_run("d/100307", variants=["_Atlas_MSMAll_hp2000_clean"])
    assert "no motion or tissue signal is regressed" in notes_of(planned(**MAPS))
    assert "does so again" in notes_of(planned(**MAPS, denoise={"strategy": "9P"}))
    write_settings("d", Path("study.toml"))
    assert "ICA-FIX" in Path("study.toml").read_text()
    assert Settings.from_file("study.toml").measures == Settings().measures


def test_the_hcps_own_grayordinates_find_their_places(shared):
    """The last row of that file's voxel-to-world matrix is all zeros."""
    grid = open_image(shared / "data/surface/91282_Greyordinates.dscalar.nii").grid
    np.testing.assert_array_equal(grid.places_in(grid), np.arange(91_282))

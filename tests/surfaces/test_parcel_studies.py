"""A study's parcels on a surface: its CIFTI copies, combined runs, and atlases that do not fit."""

import numpy as np
import pytest
from nibabel.affines import from_matvec
from surface_studies import brain_models, in_patch, is_wall, mesh_of, write_fmriprep_surface

from brant_nipype import Derivatives, run
from brant_nipype.errors import InputError
from helpers import save
from simulated import standard_run, write_fmriprep_run
from small_brain import load_cifti, save_cifti, workbench


def save_atlas(n_vertices=642):
    models = brain_models(n_vertices, with_wall=True)
    labels = np.where(models.surface_mask, 1 + in_patch(models), 3)
    names = {1: "cortex", 2: "patch", 3: "thalamus"}
    return str(save_cifti("mine.dlabel.nii", labels, models, names=names))


@pytest.mark.slow
def test_each_run_and_their_mean_get_cifti_copies_of_their_tables():
    for number in (1, 2):
        write_fmriprep_surface("in", "01", number, run=f"task-rest_run-{number}")
    settings = {"measures": ["roi_connectivity"], "atlases": [save_atlas()]}
    run("in", "out", settings, progress=False)
    results = Derivatives("out")
    for number in (1, 2, None):
        matrix = results.load(stat="pearson", run=number)
        (pconn,) = results.select(stat="pearson", run=number, extension=".pconn.nii")
        assert list(matrix) == ["cortex", "patch", "thalamus"]
        np.testing.assert_allclose(load_cifti(pconn), matrix, atol=1e-5)
        assert "thalamus" in workbench("-file-information", pconn)
    series = results.load(stat="mean", run=1, extension=".ptseries.nii").get_fdata()
    np.testing.assert_allclose(series, results.load(stat="mean", run=1), atol=1e-4)
    assert run("in", "out", settings, progress=False).n_computed == 0


@pytest.mark.parametrize("kind", ["dlabel", "volume"])
def test_an_atlas_without_networks_gets_them_from_the_meshes(kind):
    write_fmriprep_surface("in", "01")
    models, affine = brain_models(with_voxels=False), from_matvec(4 * np.eye(3), [-80, -110, -60])
    if kind == "dlabel":
        points = np.vstack([mesh_of(hemi).points[~is_wall(hemi)] for hemi in "LR"])
        labels = 1 + np.unique(points // 40, axis=0, return_inverse=True)[1].ravel()
        atlas = save_cifti("mine.dlabel.nii", labels, models, names={})
    else:
        blocks = np.arange(1, 126, dtype=np.int16).reshape(5, 5, 5)
        atlas = save("mine.nii", np.kron(blocks, np.ones((8, 10, 8), np.int16)), affine)
    settings = {"measures": ["network_connectivity"], "atlases": [str(atlas)]}
    assert run("in", "out", settings | {"report": {"enabled": False}}, progress=False).ok
    assert "DefaultMode" in set(Derivatives("out").load(net="systems").network)


def test_an_atlas_that_does_not_fit_is_refused_before_any_work(tmp_path):
    settings = {"atlases": [save_atlas(2562)]}
    write_fmriprep_surface("surfaces", "01")
    write_fmriprep_run(tmp_path / "volumes", "01", standard_run())
    for folder, message in (("surfaces", "2,562 vertices"), ("volumes", "is a volume")):
        with pytest.raises(InputError, match=f"mine.dlabel.nii: .*{message}"):
            run(folder, "out", settings, progress=False)
    assert not list(tmp_path.glob("out/sub-01/func/*"))

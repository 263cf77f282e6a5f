"""CIFTI and GIFTI files, against nibabel and Workbench."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from brant_nipype import interfaces
from brant_nipype.errors import InputError
from brant_nipype.interfaces import ReHo, Smooth
from brant_nipype.io.acquisition import header_tr
from brant_nipype.io.image_writer import write_series
from brant_nipype.io.images import open_image, read_mask
from helpers import outputs, save
from small_brain import (
    load_cifti,
    models,
    positions,
    save_cifti,
    save_meshes,
    smooth_noise,
    workbench,
)


@pytest.mark.parametrize("dtype", ["<f4", "<i2", "<f8"])
def test_a_dense_series_is_read_as_nibabel_reads_it(dtype):
    path = save_cifti("a.dtseries.nii", 100 + smooth_noise(0, 7), tr=0.72, dtype=dtype)
    image, expected = open_image(path), load_cifti(path)
    mask = (np.arange(len(models())) % 3 > 0).reshape(-1, 1, 1)
    assert header_tr(image) == 0.72
    np.testing.assert_allclose(list(image.frames(2, 5)), expected[2:5], rtol=1e-6)
    found = image.read_series(mask, np.array([1, 4]))
    np.testing.assert_allclose(found, expected[[1, 4]][:, mask.ravel()], rtol=1e-6)


def test_what_we_write_has_the_same_elements_and_carries_its_meshes():
    path = save_cifti("a.dtseries.nii", smooth_noise(0, 5), tr=0.8)
    meshes = save_meshes("meshes")
    (written,) = outputs(Smooth, in_files=[path], mesh_files=meshes[::-1], fwhm=0).out_files
    for mesh in meshes:
        mesh.unlink()
    image = nib.load(written)
    assert image.nifti_header.get_intent()[0] == "ConnDenseSeries"
    assert image.header.get_axis(0).step == 0.8
    assert image.header.get_axis(1) == models()
    np.testing.assert_array_equal(image.get_fdata(), load_cifti(path))
    np.testing.assert_allclose(open_image(written).grid.positions(), positions(), atol=1e-4)
    reho = outputs(ReHo, in_file=written).reho
    assert nib.load(reho).nifti_header.get_intent()[0] == "ConnDenseScalar"
    for ours in (written, reho):
        sums = workbench("-cifti-stats", ours, "-reduce", "SUM").split()
        expected = np.atleast_2d(load_cifti(ours)).sum(axis=1)
        np.testing.assert_allclose(np.array(sums, float), expected, rtol=1e-5, atol=1e-3)


def test_masked_elements_are_written_in_their_places():
    image = open_image(save_cifti("a.dtseries.nii", values := smooth_noise(0, 3)))
    mask = (values[0] > 0).reshape(image.grid.shape)
    write_series("b.dtseries.nii", image.read_series(mask), mask, image.grid, 2.0)
    np.testing.assert_allclose(load_cifti("b.dtseries.nii"), values * mask.ravel(), atol=1e-6)


def test_a_mask_may_list_other_elements_in_another_order():
    wanted = smooth_noise(1, 1)[0] > 0
    names = [name for name, _, _ in models().iter_structures()]
    rows = np.concatenate([np.flatnonzero(models().name == name)[::2] for name in names[::-1]])
    path = save_cifti("mask.dscalar.nii", wanted[rows], models()[rows])
    grid = open_image(save_cifti("a.dscalar.nii", wanted)).grid
    expected = wanted & np.isin(range(len(wanted)), rows)
    np.testing.assert_array_equal(read_mask(path, grid).ravel(), expected)


def test_cifti_1_is_read_as_workbench_converts_it():
    path = save_cifti("a.dtseries.nii", smooth_noise(0, 4), tr=0.72)
    workbench("-file-convert", "-cifti-version-convert", path, 1, "old.dtseries.nii")
    old, new = open_image("old.dtseries.nii"), open_image(path)
    assert old.grid.matches(new.grid)
    assert header_tr(old) == 0.72
    np.testing.assert_array_equal(old.read(), new.read())


@given(share=st.floats(0, 0.999), garbles=st.booleans())
def test_a_damaged_file_is_refused_by_name(tmp_path_factory, share, garbles):
    path = save_cifti(tmp_path_factory.mktemp("a") / "a.dscalar.nii", np.ones(len(models())))
    content = path.read_bytes()
    if garbles:
        at = 560 + int(share * (content.index(b"</CIFTI>") - 560))
        path.write_bytes(content[:at] + b"<<" + content[at + 2 :])
    else:
        path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match=r"a\.dscalar\.nii: .*(damaged|truncated)"):
        open_image(path)


@pytest.mark.parametrize(
    "step", ["VMHC", "VoxelCorrelation", "Realign", "SliceTiming", "Reslice", "BiasCorrect"]
)
def test_a_step_that_needs_a_volume_says_so_and_writes_nothing(step):
    path = save_cifti("in/a.dtseries.nii", smooth_noise(0, 20))
    with pytest.raises(InputError, match=f"a.dtseries.nii: {step} works on volumes"):
        outputs(getattr(interfaces, step), in_file=path)
    assert [p.name for p in Path().iterdir()] == ["in"]


def test_files_that_do_not_fit_are_named():
    path, meshes = save_cifti("a.dtseries.nii", smooth_noise(0, 9)), save_meshes()
    with pytest.raises(InputError, match="none of the meshes is of the cortex right"):
        outputs(ReHo, in_file=path, mesh_files=meshes[:1])
    finer = nib.cifti2.BrainModelAxis.from_mask(np.ones(2562), "CortexLeft")
    mask = save_cifti("mask.dscalar.nii", np.ones(2562), finer)
    with pytest.raises(InputError, match=r"mask.dscalar.nii: .*2,562 vertices.* 642"):
        outputs(ReHo, in_file=path, mask_file=mask, mesh_files=meshes)
    volume = save("bold.nii", np.random.default_rng(0).random((4, 4, 4, 9)))
    with pytest.raises(InputError, match=r"mask.dscalar.nii: it lies on a surface"):
        outputs(ReHo, in_file=volume, mask_file=mask)


def test_a_parcellated_file_is_no_dense_one(shared):
    with pytest.raises(InputError, match="not a dense series"):
        open_image(shared / "data/surface/wb.ptseries.nii")

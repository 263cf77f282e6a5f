"""Real heads and runs. They cannot be redistributed, so these tests skip without them."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn import datasets, image

from brant_nipype.core.motion import to_matrices
from brant_nipype.interfaces import BiasCorrect, BrainExtract, Normalize, Realign
from helpers import brant, load, outputs, save, sidecar

pytestmark = pytest.mark.slow


def template_correlation(path):
    template = datasets.load_mni152_template(resolution=2)
    brain = datasets.load_mni152_brain_mask(resolution=2).get_fdata() > 0
    warped = image.resample_to_img(path, template).get_fdata()
    return np.corrcoef(warped[brain], template.get_fdata()[brain])[0, 1]


def test_studyforrest(shared, tmp_path):
    finished = brant("run", shared / "data/studyforrest", "out")
    assert finished.returncode == 0, finished.stderr
    assert "Slice timing was skipped" in finished.stderr
    assert "POOR" not in finished.stderr

    def find(ending):
        return next(tmp_path.glob(f"out/sub-02/*/*{ending}.nii.gz"))

    assert template_correlation(find("Sym_desc-preproc_T1w")) >= 0.8
    assert sidecar(find("stat-gfcd_boldmap"))["Device"].startswith("OpenCL")
    mean = load(find("Sym_boldref"))
    assert mean[load(find("CSF_mask")) > 0].mean() > 1.15 * mean[load(find("WM_mask")) > 0].mean()

    series = nib.load(find("desc-denoised_bold"))
    points = nib.affines.apply_affine(
        series.affine, np.moveaxis(np.indices(series.shape[:3]), 0, -1)
    )
    cingulate, prefrontal, angular, insula = (
        series.get_fdata()[np.linalg.norm(points - center, axis=-1) < 8].mean(axis=0)
        for center in ((0, -52, 26), (0, 56, -2), (-46, -68, 32), (40, 10, 0))
    )
    correlations = np.corrcoef([cingulate, prefrontal, angular, insula])[0]
    assert min(correlations[1:3]) > 0.4 > correlations[3]


@pytest.mark.parametrize(
    ("name", "scale", "pose", "stripped"),
    [
        ("qap_3mm", 1, [0, 0, 0, 0, 0, 0], False),  # Its bright scalp attracts the template.
        ("niivue_chris_t1", 0.85, [50, -40, 45, -0.4, 0.1, 0], False),
        ("colin27_ch2", 1.1, [0, 0, 0, 0.2, 0, 0.2], True),
    ],
)
def test_other_heads_fit_by_their_brain(shared, name, scale, pose, stripped):
    head = nib.load(shared / f"data/t1w/{name}.nii.gz")
    data = head.get_fdata(dtype=np.float32)
    if stripped:
        data *= image.resample_to_img(
            datasets.load_mni152_brain_mask(), head, "nearest"
        ).get_fdata()
    affine = to_matrices(np.array([pose], float))[0] @ np.diag([scale] * 3 + [1]) @ head.affine
    corrected = outputs(BiasCorrect, in_file=save("t1w.nii", data, affine)).out_file
    extracted = outputs(BrainExtract, in_file=corrected)
    mask = nib.load(extracted.mask_file)
    litres = mask.get_fdata().sum() * np.prod(mask.header.get_zooms()) / 1e6 / scale**3
    assert 1.1 < litres < {"qap_3mm": 1.4, "niivue_chris_t1": 1.6, "colin27_ch2": 2.0}[name]
    corrected = outputs(BiasCorrect, in_file=corrected, mask_file=extracted.mask_file).out_file
    normalized = outputs(Normalize, in_file=corrected, affine_file=extracted.affine_file)
    assert template_correlation(normalized.out_file) > 0.75
    assert sidecar(normalized.out_file)["Notes"] == []


@pytest.mark.parametrize("study", ["studyforrest", "opennft"])
def test_motion_agrees_with_afni(shared, study):
    bold = next((shared / "data" / study).glob("sub-*/func/*_bold.nii.gz"))
    ours = to_matrices(pd.read_csv(outputs(Realign, in_file=bold).motion_file, sep="\t").to_numpy())
    # AFNI's matrices go from the reference to each frame, in LPS, with the header's tilt ignored.
    header = nib.load(bold)
    upright = np.diag([*np.sign(np.diag(header.affine)[:3]) * header.header.get_zooms()[:3], 1])
    upright[:3, 3] = header.affine[:3, 3]
    to_afni = np.diag([-1, -1, 1, 1]) @ upright @ np.linalg.inv(header.affine)
    theirs = np.loadtxt(shared / f"reference/afni/{study}_3dvolreg.aff12.1D").reshape(-1, 3, 4)
    voxels = np.random.default_rng(0).uniform(0.25, 0.75, (200, 3)) * header.shape[:3]
    points = np.c_[voxels, np.ones(200)] @ header.affine.T
    difference = (to_afni @ np.linalg.inv(ours))[:, :3] @ points.T - theirs @ to_afni @ points.T
    assert np.sqrt((difference**2).mean()) < 0.05

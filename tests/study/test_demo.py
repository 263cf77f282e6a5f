"""The whole path, from simulated raw scans to derivatives, against the planted truth."""

import json
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.image import resample_to_img

from brant_nipype import Settings
from brant_nipype.demo.dataset import demo_subjects
from brant_nipype.demo.simulation import NETWORKS
from brant_nipype.io.transforms import read_affine, read_warp
from helpers import ROOT, load, sidecar
from studies import find_output

SPACE = "space-MNI152NLin2009aSym"
SUBJECTS = demo_subjects(0)
for_each_subject = pytest.mark.parametrize("label", SUBJECTS, ids=["RAS", "LAS"])


def func(demo, label, name):
    return demo.out / f"sub-{label}/func/sub-{label}_task-rest_{name}"


def anat(demo, label, name):
    return demo.out / f"sub-{label}/anat/sub-{label}_{name}"


def near(path, center, radius=7):
    image = nib.load(path)
    points = nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape[:3]), 0, -1))
    return np.linalg.norm(points - center, axis=-1) < radius


def test_it_says_where_to_look_and_keeps_nipype_in_the_log(demo):
    assert "100%" in demo.finished.stderr
    assert "Where to look" in demo.finished.stdout
    assert "[Node]" not in demo.finished.stdout + demo.finished.stderr
    assert "[Node]" in next(demo.out.glob("logs/*/nipype.log")).read_text()
    named = [
        word for word in demo.finished.stdout.split() if word.startswith("sub-01_task-rest_space")
    ]
    assert [(demo.out / "sub-01/func" / name).is_file() for name in named] == [True] * 3


def test_it_ends_with_the_planted_difference_between_the_groups(demo):
    *_, planted, first, second, where, picture = demo.finished.stdout.splitlines()
    assert ("Planted: less" in planted, "Found: lower" in first, "Found: lower" in second) == (
        True,
    ) * 3
    assert Path(picture.removeprefix("  and ")).is_file()
    found = pd.read_csv(where.removeprefix("  See "), sep="\t").query("p_cluster_size <= 0.05")
    frontal, temporal = found.sort_values("y", ascending=False).regions
    assert re.match(r"Frontal_Inf_\w+_L", frontal)
    assert re.match(r"Temporal_\w+_L", temporal)
    assert (frontal in first + second, temporal in first + second) == (True, True)
    peaks = found.sort_values("y", ascending=False)[["x", "y", "z"]]
    assert np.linalg.norm(peaks - np.array(NETWORKS["language"]), axis=1).max() <= 12


def test_the_outputs_are_the_promised_ones_each_with_a_sidecar(demo):
    maps = [
        f"{SPACE}_stat-{stat}{norm}{fwhm}_boldmap.nii.gz"
        for stat in ("alff", "falff", "reho", "gfcd", "lfcd", "lrfcd", "fcs", "fcssum")
        for norm in (("",) if stat == "fcssum" else ("", "_norm-m", "_norm-z"))
        for fwhm in ("", "_fwhm-6")
    ]
    expected = (ROOT / "tests/study/expected_files.txt").read_text().split()
    expected += [f"func/sub-01_task-rest_{name}" for name in maps]
    folder = demo.out / "sub-01"
    found = {str(path.relative_to(folder)) for path in folder.glob("*/*")}
    assert found == {*expected, *(name.split(".")[0] + ".json" for name in expected)}
    for name in expected:
        written = sidecar(folder / name)
        assert all(
            (demo.raw / uri.removeprefix("bids:raw:")).is_file() for uri in written["Sources"]
        )
        assert {"Description", "Parameters", "GeneratedBy"} <= written.keys()
        assert ".work" not in json.dumps(written)
    assert Settings.from_file(demo.out / "settings.toml") == Settings()
    assert (
        json.loads((demo.out / "dataset_description.json").read_text())["DatasetType"]
        == "derivative"
    )
    assert list(pd.read_csv(demo.out / "status.tsv", sep="\t")["status"]) == ["done", "done"]


@for_each_subject
def test_the_series_is_on_brants_grid_with_its_timing(demo, label):
    path = func(demo, label, f"{SPACE}_desc-denoised_bold.nii.gz")
    image = nib.load(path)
    assert (image.shape, image.header.get_zooms()) == ((61, 73, 61, 120), (3, 3, 3, 2))
    assert list(image.affine[:3, 3]) == [-90, -126, -72]
    assert (sidecar(path)["DroppedVolumes"], sidecar(path)["SliceTimingCorrected"]) == (3, True)
    assert sidecar(func(demo, label, f"{SPACE}_stat-gfcd_boldmap.nii.gz"))["Device"].startswith(
        "OpenCL"
    )


@for_each_subject
def test_motion_comes_back(demo, label):
    table = pd.read_csv(func(demo, label, "desc-confounds_timeseries.tsv"), sep="\t")
    found, truth = (
        table[[f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]],
        SUBJECTS[label].motion,
    )
    assert np.abs(truth[:, :3]).max() > 0.5
    assert np.abs(found.to_numpy() - truth)[:, :3].max() < 0.1
    assert np.degrees(np.abs(found.to_numpy() - truth)[:, 3:]).max() < 0.1


@for_each_subject
def test_both_registrations_come_back(demo, label):
    subject = SUBJECTS[label]
    points = np.random.default_rng(0).uniform([-45, -70, -10], [45, 35, 45], (500, 3))
    warp = read_warp(anat(demo, label, "from-T1w_to-MNI152NLin2009aSym_mode-image_xfm.nii.gz"))
    inverse = read_warp(anat(demo, label, "from-MNI152NLin2009aSym_to-T1w_mode-image_xfm.nii.gz"))
    assert np.linalg.norm(subject.to_template(warp.move(points)) - points, axis=1).mean() < 1
    assert np.linalg.norm(inverse.move(warp.move(points)) - points, axis=1).mean() < 0.2
    both_ways = subject.bold_to_t1w @ read_affine(
        func(demo, label, "from-boldref_to-T1w_mode-image_xfm.txt")
    )
    assert np.linalg.norm(nib.affines.apply_affine(both_ways, points) - points, axis=1).max() < 0.7


@for_each_subject
def test_tissues_are_found(demo, label):
    subject = SUBJECTS[label]
    brain = nib.load(anat(demo, label, "desc-brain_mask.nii.gz"))
    for tissue, fraction in zip(("GM", "WM", "CSF"), subject.tissues(), strict=True):
        truth = resample_to_img(nib.Nifti1Image(fraction, subject.t1w_grid.affine), brain, "linear")
        found = nib.load(anat(demo, label, f"label-{tissue}_probseg.nii.gz"))
        ours, theirs = found.get_fdata() > 0.5, truth.get_fdata() > 0.5
        if tissue == "CSF":  # The film of CSF around the brain is outside the mask.
            theirs &= brain.get_fdata() > 0
        assert 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()) > 0.85
    mean = load(func(demo, label, f"{SPACE}_boldref.nii.gz"))
    for tissue, brightness in (("WM", 780), ("CSF", 1400)):
        mask = load(func(demo, label, f"{SPACE}_label-{tissue}_mask.nii.gz")) > 0
        assert mean[mask].mean() == pytest.approx(brightness, rel=0.1)


@for_each_subject
def test_the_planted_networks_are_found_and_left_stays_left(demo, label):
    path = func(demo, label, f"{SPACE}_desc-denoised_bold.nii.gz")
    series = load(path)
    centers = [(name, center) for name, centers in NETWORKS.items() for center in centers]
    matrix = np.corrcoef([series[near(path, center)].mean(axis=0) for _, center in centers])
    same = np.equal.outer(*[[name for name, _ in centers]] * 2)
    assert matrix[same].min() > 0.9
    assert np.abs(matrix[~same]).max() < 0.6
    for stat, ratio in (
        ("gfcd", 5),
        ("lfcd", 20),
        ("fcs", 5),
        ("reho", 3),
        ("alff", 1.5),
        ("falff", 1.3),
    ):
        values = load(func(demo, label, f"{SPACE}_stat-{stat}_boldmap.nii.gz"))
        for x, y, z in NETWORKS["language"]:
            assert (
                values[near(path, (x, y, z))].mean() > ratio * values[near(path, (-x, y, z))].mean()
            )


def test_its_pages_show_the_registrations_with_their_scores(demo, visit):
    page = visit(demo.out / "sub-01.html")
    for title, ending, key in (
        ("Brain and tissues", "01_desc-brain_mask", "AffineCorrelation"),
        ("T1w image on the template", "Sym_desc-preproc_T1w", "TemplateCorrelation"),
        ("Mean BOLD image on the T1w", "boldref_to-T1w_mode-image_xfm", "DetailCorrelation"),
    ):
        score = sidecar(find_output(ending, demo.out, "01"))[key]
        assert f"{score:.3g}" in page.locator("figure", has_text=title).first.inner_text()
    assert not page.locator(".warnings").count()
    assert (demo.out / "sub-01.html").stat().st_size < 8e6
    assert "Slice timing was corrected" in visit(demo.out / "index.html").inner_text("#methods")
    assert (demo.out.parent / "difference.png").read_bytes().startswith(b"\x89PNG")

"""fMRIPrep's derivatives, under the names of each of its generations."""

from pathlib import Path

import numpy as np
import pytest

from brant_nipype import InputError
from brant_nipype.interfaces import Denoise, DropVolumes
from helpers import load, outputs, save, table
from studies import find_subjects

START, MNI = "sub-01/ses-a/func/sub-01_ses-a_task-rest_", "space-MNI152NLin2009cAsym"
MOTION = "trans_x\ttrans_y\ttrans_z\trot_x\trot_y\trot_z"
GENERATIONS = {
    "1.0": (f"bold_{MNI}_preproc", f"bold_{MNI}_brainmask", "bold_confounds"),
    "1.5": (f"{MNI}_desc-preproc_bold", f"{MNI}_desc-brain_mask", "desc-confounds_regressors"),
    "24": (
        f"{MNI}_res-2_desc-preproc_bold",
        f"{MNI}_res-2_desc-brain_mask",
        "desc-confounds_timeseries",
    ),
}


def make(root, *endings):
    for path in (Path(root, START + ending) for ending in endings):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{MOTION}\tWhiteMatter\n" + "0\t0\t0\t0\t0\t0\t1\n" * 3)


@pytest.mark.parametrize("generation", GENERATIONS)
def test_each_run_is_found_with_its_mask_and_confounds(generation):
    bold, mask, confounds = GENERATIONS[generation]
    names = [f"{bold}.nii.gz", f"{mask}.nii.gz", f"{confounds}.tsv"]
    make("out/fmriprep", *names, bold.replace(MNI, "space-T1w") + ".nii.gz")
    ((run,),) = (subject.runs for subject in find_subjects("out"))
    assert [path.name for path in run.files] == [Path(START + name).name for name in names]
    assert (run.prefix, run.tissue_columns) == (START[:-1], ("white_matter",))
    assert run.space.startswith("MNI152NLin2009cAsym")


def test_the_space_is_chosen_by_name():
    spaces = (MNI, "space-MNI152NLin6Asym_res-2", "space-MNI152NLin6Asym_res-3")
    make("d", *(f"{space}_desc-preproc_bold.nii.gz" for space in spaces))
    make("d", "space-MNI152NLin6Asym_res-3_desc-smoothAROMAnonaggr_bold.nii.gz")
    (subject,) = find_subjects("d", input={"space": "MNI152NLin6Asym:res-3"})
    assert [run.path.name for run in subject.runs] == [
        f"sub-01_ses-a_task-rest_{spaces[2]}_desc-preproc_bold.nii.gz"
    ]
    with pytest.raises(InputError, match="no run in space 'MNI305'"):
        find_subjects("d", input={"space": "MNI305"})


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("hemi-L_space-fsaverage5_bold.func.gii", "other hemisphere is missing"),
        ("space-T1w_desc-preproc_bold.nii.gz", "--output-spaces MNI152NLin2009cAsym"),
        ("echo-1_desc-preproc_bold.nii.gz", "--output-spaces MNI152NLin2009cAsym"),
        ("desc-coreg_boldref.nii.gz", "--level full"),
        (f"{MNI}_desc-denoised_bold.nii.gz", "XCP-D"),
    ],
)
def test_what_cannot_be_used_is_named(ending, message):
    make("d", ending)
    assert message in find_subjects("d")[0].all_problems[0]


@pytest.mark.parametrize("space", ["", f"{MNI}_"])
def test_the_combination_of_echoes_is_the_run(space):
    bold, mask, confounds = GENERATIONS["24"]
    echoes = [f"echo-{n}_{space}desc-preproc_bold.nii.gz" for n in (1, 2, 3)]
    make("d", *echoes, f"{bold}.nii.gz", f"{mask}.nii.gz", f"{MNI}_T2starmap.nii.gz")
    make("d", f"{confounds}.tsv")
    (subject,) = find_subjects("d")
    (run,) = subject.runs
    assert (run.path.name, len(run.files)) == (Path(f"{START}{bold}.nii.gz").name, 3)
    assert (run.echoes, subject.all_problems) == ((), [])
    (note,) = (note.text for note in subject.notes if echoes[2] in note.text)
    assert "has combined" in note


def test_echoes_without_their_combination():
    make("d", f"echo-1_{MNI}_desc-preproc_bold.nii.gz", "echo-1_desc-confounds_regressors.tsv")
    ((run,),) = (subject.runs for subject in find_subjects("d"))
    assert (run.prefix, run.problem, bool(run.confounds)) == (START[:-1], "", True)
    make("d", f"echo-2_{MNI}_desc-preproc_bold.nii.gz")
    assert "preprocessed one by one" in find_subjects("d")[0].all_problems[0]


def test_a_run_of_another_cohort_is_named():
    make("d", "run-1_space-MNIInfant_cohort-1_res-1_desc-preproc_bold.nii.gz")
    make("d", "run-2_space-MNIInfant_cohort-1_res-2_desc-preproc_bold.nii.gz")
    make("d", "run-3_space-MNIInfant_cohort-2_res-1_desc-preproc_bold.nii.gz")
    (subject,) = find_subjects("d")
    assert [run.run_name[-5:] for run in subject.runs] == ["run-1", "run-2"]
    assert "run-3_space-MNIInfant_cohort-2" in str(subject.notes)


@pytest.mark.parametrize(
    ("pattern", "n_dropped", "column"),
    [
        ("ds000031/*.tsv", 0, "WhiteMatter"),
        ("fmridenoise/*.tsv", 0, "white_matter"),
        ("nilearn/no_nonsteady*.tsv", 0, "white_matter"),
        ("nilearn/test_*.tsv", 1, "white_matter"),
        ("nilearn/test-v21*.tsv", 3, "white_matter"),
    ],
)
def test_real_confounds_are_trimmed_and_regressed(shared, pattern, n_dropped, column):
    (path,) = (shared / "data/fmriprep_confounds").glob(pattern)
    theirs = table(path)
    signal = ((theirs[column] - theirs[column].mean()) / theirs[column].std()).to_numpy()
    noise = np.random.default_rng(0).normal(size=(4, 4, 4, len(signal)))
    kept = outputs(DropVolumes, in_file=save("bold.nii", noise + 50 * signal), confounds_file=path)
    assert kept.n_dropped == n_dropped
    moves = theirs.filter(regex="^(trans_[xyz]|[XYZ])$")[n_dropped:]
    np.testing.assert_allclose(table(kept.motion_file).iloc[:, :3], moves, atol=1e-9)
    denoised = outputs(
        Denoise,
        in_file=kept.out_file,
        confounds_file=kept.confounds_file,
        csf_mask=save("csf.nii", np.arange(64).reshape(4, 4, 4) == 0),
        tissue_terms=["signal"],
        motion_terms=["signal"],
    )
    residuals = load(denoised.unfiltered_file).reshape(64, -1)[1:]
    assert 0.5 < residuals.std() < 1
    np.testing.assert_allclose(residuals @ signal[n_dropped:] / len(signal), 0, atol=2e-5)

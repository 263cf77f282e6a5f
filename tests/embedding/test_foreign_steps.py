"""What a step does when another package's step has lost or outdated its metadata."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from chains import CENSORED, CENTERED, N_FRAMES, SHAPE, alone, censoring, write_small_run
from nilearn.image import index_img

from brant_nipype import InputError
from brant_nipype import interfaces as steps
from brant_nipype.io.sidecars import sidecar_path
from brant_nipype.notes import Code
from cohorts import people, save_maps, save_matrices, save_table
from helpers import load, save, sidecar, table

WINDOWS = {"window_length": 20, "window_step": 10}
MISFIT = r"foreign\.\w+: its record of censored frames .* CensoredFrames and FrameCount"


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    run = write_small_run(folder)
    made = alone(censoring(run), folder / "denoised").outputs
    run.unfiltered, run.cut = made.unfiltered_file, made.out_file
    return run


def foreign(path, start=0, header=True, with_sidecar=False):
    """Copy a series from frame `start` on, with its header as nilearn does, or with a new one."""
    image = index_img(path, slice(start, None))
    if header:
        image.to_filename("foreign.nii")
    else:
        save("foreign.nii", image.get_fdata(dtype="f4"), image.affine)
    if with_sidecar:
        shutil.copy(sidecar_path(path), "foreign.json")
    return Path("foreign.nii").absolute()


def regions(run, **inputs):
    return steps.ROIConnectivity(atlas_file=run.atlas, mask_file=run.mask, **inputs)


def codes(interface, **inputs):
    return alone(interface, **inputs).runtime.note_codes


def variance_of(path):
    return load(alone(steps.Amplitude(in_file=path)).outputs.variance)


def kept_variance(path, censored):
    return np.delete(load(path), np.array(censored, int) - 1, axis=3).var(axis=3, ddof=1)


@pytest.mark.parametrize(("header", "with_sidecar"), [(True, False), (True, True), (False, True)])
def test_a_trimmed_series_is_refused_by_each_step_that_needs_its_record(
    small, header, with_sidecar
):
    trimmed = foreign(small.unfiltered, 5, header, with_sidecar)
    for step in (
        steps.ALFF(),
        steps.Amplitude(),
        steps.ReHo(frames=(1, 30)),
        steps.VMHC(frames=(1, 30)),
        steps.DropVolumes(n_volumes=1),
        steps.Denoise(strategy="none"),
        regions(small, **WINDOWS),
    ):
        with pytest.raises(InputError, match=MISFIT):
            alone(step, in_file=trimmed)


def test_a_step_that_needs_no_record_runs_and_hands_on_the_doubt(small):
    made = alone(regions(small), in_file=foreign(small.cut, 5))
    assert made.runtime.notes == []
    later = steps.SeriesConnectivity(in_file=made.outputs.timeseries_file, **WINDOWS)
    assert codes(later) == [Code.CENSORING_ASSUMED]


@pytest.mark.parametrize(("header", "with_sidecar"), [(True, False), (False, True)])
def test_either_the_header_or_the_sidecar_is_enough(small, header, with_sidecar):
    found = variance_of(foreign(small.unfiltered, 0, header, with_sidecar))
    np.testing.assert_allclose(found, kept_variance(small.unfiltered, CENSORED), rtol=1e-4)
    expected, found = (
        table(alone(regions(small, **WINDOWS), in_file=path).outputs.window_mean_file)
        for path in (small.cut, foreign(small.cut, 0, header, with_sidecar))
    )
    pd.testing.assert_frame_equal(found, expected)
    with pytest.raises(InputError, match="censored frames were cut"):
        alone(steps.ALFF(in_file="foreign.nii"))


def test_the_record_that_the_refusal_asks_for_is_used(small):
    trimmed, censored = foreign(small.unfiltered, 5), [frame - 5 for frame in CENSORED]
    Path("foreign.json").write_text(json.dumps({"FrameCount": 75, "CensoredFrames": censored}))
    np.testing.assert_allclose(variance_of(trimmed), kept_variance(trimmed, censored), rtol=1e-4)


def test_a_denoised_series_without_any_record_gets_a_note(small):
    bare, masked = foreign(small.unfiltered, header=False), {"mask_file": small.mask}
    smoothed = alone(steps.Smooth(in_files=bare)).outputs.out_files
    for step in (steps.ALFF(**masked), steps.Amplitude(**masked), regions(small, **WINDOWS)):
        for path in (bare, smoothed):
            assert set(codes(step, in_file=path)) - {Code.TR_SOURCE} == {Code.CENSORING_ASSUMED}
    Path("foreign.json").write_text('{"RepetitionTime": 2}')
    assert codes(steps.ALFF(**masked), in_file=bare) == [Code.CENSORING_ASSUMED]


def test_a_series_that_was_never_censored_gets_no_note_of_censoring(small):
    raw, alff = save("raw.nii", load(small.bold), CENTERED), steps.ALFF(mask_file=small.mask)
    denoised = alone(steps.Denoise(in_file=raw, strategy="none")).outputs.unfiltered_file
    assert (codes(alff, in_file=raw), codes(alff, in_file=denoised)) == ([Code.TR_SOURCE], [])


@pytest.mark.parametrize(
    ("step", "field", "output"),
    [
        (steps.SliceTiming(), "in_file", "out_file"),
        (steps.Smooth(fwhm=2), "in_files", "out_files"),
        (steps.Reslice(voxel_size=4), "in_file", "out_file"),
        (steps.ScaleVoxels(), "in_file", "out_file"),
        (steps.ImageCalculator(expression="i1+1000"), "in_files", "out_file"),
        (steps.Denoise(strategy="none"), "in_file", "unfiltered_file"),
        (steps.Realign(), "in_file", "out_file"),
        (steps.ResampleBOLD(), "in_file", "out_file"),
    ],
    ids=lambda value: type(value).__name__ if not isinstance(value, str) else "",
)
def test_our_steps_keep_the_record_in_header_and_sidecar(small, step, field, output):
    level = save("level.nii", load(small.bold).mean(axis=3), CENTERED)
    adding = steps.ImageCalculator(in_files=[level, small.unfiltered], expression="i1+i2")
    made = getattr(alone(step, **{field: alone(adding).outputs.out_file}).outputs, output)
    (made,) = np.ravel(made)
    facts = sidecar(made)
    assert (facts["CensoredFrames"], facts["DroppedVolumes"]) == (CENSORED, 2)
    found, expected = variance_of(foreign(made)), kept_variance(made, CENSORED)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "censored"),
    [({"n_volumes": 12}, [14, 29, 49]), ({"n_volumes": 1, "keep_volumes": 8}, [])],
)
def test_dropping_volumes_moves_the_record(small, options, censored):
    made = alone(steps.DropVolumes(in_file=small.unfiltered, **options)).outputs.out_file
    facts = sidecar(made)
    assert facts["CensoredFrames"] == censored
    assert facts["KeptSeconds"] == 2 * (load(made).shape[3] - len(censored))
    np.testing.assert_allclose(variance_of(made), kept_variance(made, censored), rtol=1e-4)
    with pytest.raises(InputError, match=r"dropped after it was censored.*`frames`"):
        alone(steps.ALFF(in_file=made))


def test_dropping_volumes_of_a_cut_series_counts_the_censored_among_them(small):
    made = alone(steps.DropVolumes(in_file=small.cut, n_volumes=12)).outputs.out_file
    assert sidecar(made)["DroppedVolumes"] == 2 + 13
    signals = alone(regions(small, in_file=made, **WINDOWS)).outputs
    times = np.delete(np.arange(N_FRAMES), np.array(CENSORED) - 1)[12:] - 13
    second = table(signals.timeseries_file)[(times >= 10) & (times < 30)]
    np.testing.assert_allclose(np.load(signals.windows_file)[1], second.corr(), atol=1e-5)


def test_slice_timing_refuses_a_cut_series(small):
    with pytest.raises(InputError, match="censored frames were cut"):
        alone(steps.SliceTiming(in_file=small.cut))


def test_a_table_of_region_series(small):
    written = alone(regions(small, in_file=small.cut)).outputs.timeseries_file
    table(written)[5:].to_csv("foreign.tsv", sep="\t", index=False)
    windows = steps.SeriesConnectivity(in_file="foreign.tsv", **WINDOWS)
    assert codes(windows) == [Code.CENSORING_ASSUMED]
    shutil.copy(sidecar_path(written), "foreign.json")
    with pytest.raises(InputError, match=MISFIT):
        alone(windows)
    assert codes(steps.SeriesConnectivity(in_file="foreign.tsv")) == []


def test_events_after_the_count_of_dropped_volumes_is_lost_or_outdated(small):
    Path("raw.json").write_text("{}")
    raw = save("raw.nii", load(small.bold), CENTERED)
    inputs = {"mask_file": small.mask, "events_file": small.events}
    readers = (
        steps.FirstLevel(**inputs),
        steps.Denoise(strategy="none", task_terms=["signal"], **inputs),
        regions(small, conditions="all", events_file=small.events),
    )
    for options in ({}, {"keep_volumes": 70}):
        dropped = alone(steps.DropVolumes(in_file=raw, n_volumes=5, **options)).outputs.out_file
        for step in readers:
            assert Code.START_ASSUMED not in codes(step, in_file=dropped)
            with pytest.raises(InputError, match="Correct DroppedVolumes and SourceVolumes"):
                alone(step, in_file=foreign(dropped, 3, with_sidecar=True))
    Path("foreign.json").unlink()
    denoised = alone(steps.Denoise(in_file=foreign(dropped), strategy="none")).outputs.out_file
    for step in readers:
        assert Code.START_ASSUMED in codes(step, in_file=Path("foreign.nii").absolute())
    assert codes(readers[-1], in_file=denoised) == [Code.START_ASSUMED]


def test_the_repetition_time_and_the_slice_times(small):
    image = nib.load(small.unfiltered)
    nib.Nifti1Image(image.get_fdata(), image.affine).to_filename("bare.nii")
    with pytest.raises(InputError, match='Add "RepetitionTime"'):
        alone(steps.ALFF(in_file="bare.nii"))
    (note,) = alone(steps.SliceTiming(in_file=foreign(small.unfiltered))).runtime.notes
    assert "SliceTiming or slice_order" in note
    halved = save("halved.nii", load(small.bold)[..., ::2], CENTERED, tr=4)
    shutil.copy(sidecar_path(small.bold), "halved.json")
    assert codes(steps.ALFF(in_file=halved, mask_file=small.mask)) == [Code.TR_SOURCE]
    assert codes(steps.ALFF(in_file=halved, mask_file=small.mask, tr=4)) == []


def test_the_center_of_a_motion_table(small):
    written = alone(steps.Realign(in_file=small.bold)).outputs.motion_file
    dropped = alone(steps.DropVolumes(in_file=small.bold, motion_file=written, n_volumes=3))
    assert sidecar(dropped.outputs.motion_file)["VolumeCenter"] == [-1.5] * 3
    bare = Path(shutil.copy(written, "motion.tsv")).absolute()
    assert Code.CENTER_ASSUMED in codes(steps.HeadMotion(motion_file=bare))
    placed = steps.HeadMotion(motion_file=bare, reference_file=small.mask)
    assert Code.CENTER_ASSUMED not in codes(placed)


def test_a_statistics_smoothness_is_not_trusted_after_smoothing():
    frame = people(n=12)
    maps = save_maps(frame, np.random.default_rng(0).normal(size=(12, *SHAPE)))
    test = steps.GroupTest(
        in_files=maps, table_file=save_table(frame), n_permutations=0, corrections=["grf"]
    )
    stat, correct = alone(test).outputs.stat_file, steps.MultipleComparisons(corrections=["grf"])
    assert Code.SMOOTHNESS_FROM_MAP not in codes(correct, in_file=stat)
    smoothed = alone(steps.Smooth(in_files=stat)).outputs.out_files
    assert Code.SMOOTHNESS_FROM_MAP in codes(correct, in_file=smoothed)
    bare = Path(shutil.copy(stat, "t.nii.gz")).absolute()
    assert Code.SMOOTHNESS_FROM_MAP in codes(correct, in_file=bare)
    with pytest.raises(InputError, match="Set statistic"):
        alone(correct, in_file=save("anew.nii", load(stat)))


def test_coordinates_of_other_regions_are_not_used():
    frame, random = people(n=12), np.random.default_rng(0)
    paths = save_matrices(frame, [np.corrcoef(random.normal(size=(4, 30))) for _ in range(12)])
    sidecar_path(paths[0]).write_text(json.dumps({"RegionCenters": np.eye(5, 3).tolist()}))
    step = steps.MotionConnectivity(
        in_files=paths, table_file=save_table(frame), motion_column="score"
    )
    assert "Give coordinates_file" in alone(step).runtime.notes[-1]
    with pytest.raises(InputError, match="nodes_file"):
        alone(steps.NetworkView(matrix_file=paths[0]))

"""Any chain of our steps gives in plain Nodes and MapNodes what it gives alone.

Every workflow here has Nipype's default configuration, which deletes what is not connected.
"""

import copy
import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from chains import CENTERED, SHAPE, alone, censoring, write_small_run
from nipype import Function, MapNode, Node, Workflow, config
from traits.api import TraitError

from brant_nipype import interfaces as steps
from brant_nipype.interfaces.base.series import SeriesStep
from brant_nipype.interfaces.base.specs import leaves
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.sidecars import sidecar_path
from cohorts import people, save_maps, save_table
from fibres import save_crossing
from helpers import load, save, sidecar

WINDOWS = {"window_length": 20, "window_step": 10}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    run = write_small_run(folder)
    run.censored = alone(censoring(run), folder / "denoised").outputs.unfiltered_file
    return run


def series_writers(run, series):
    """Each step that writes a series, set to read `series`, with the output that holds it."""
    volumes = nib.four_to_three(nib.load(series))
    paths = [Path(f"volume{number:02}.nii").absolute() for number in range(len(volumes))]
    for volume, path in zip(volumes, paths, strict=True):
        volume.to_filename(path)
    return {
        "MergeVolumes": (steps.MergeVolumes(in_files=paths, metadata=sidecar(series)), "out_file"),
        "DropVolumes": (steps.DropVolumes(in_file=series, n_volumes=3), "out_file"),
        "SliceTiming": (steps.SliceTiming(in_file=series), "out_file"),
        "Realign": (steps.Realign(in_file=series), "out_file"),
        "ResampleBOLD": (steps.ResampleBOLD(in_file=series), "out_file"),
        "Reslice": (steps.Reslice(in_file=series, reference_file=run.mask), "out_file"),
        "Smooth": (steps.Smooth(in_files=series, fwhm=2), "out_files"),
        "ScaleVoxels": (steps.ScaleVoxels(in_file=series, factor=1), "out_file"),
        "ImageCalculator": (steps.ImageCalculator(in_files=series, expression="2*i1"), "out_file"),
        "Denoise": (censoring(run, in_file=series), "unfiltered_file"),
        "Denoise-cut": (censoring(run, in_file=series), "out_file"),
    }


WRITERS = [
    *("MergeVolumes", "DropVolumes", "SliceTiming", "Realign", "ResampleBOLD", "Reslice"),
    *("Smooth", "ScaleVoxels", "ImageCalculator", "Denoise", "Denoise-cut"),
]
NEED_EVEN_FRAMES = ("SliceTiming", "Denoise", "ALFF", "FirstLevel")


def series_readers(run):
    """Each step that reads a series, with the parameters that make it rely on the metadata."""
    masked, events = {"mask_file": run.mask}, {"events_file": run.events}
    part = masked | {"frames": (6, 50)}
    regions = masked | events | WINDOWS | {"atlas_file": run.atlas, "conditions": "all"}
    return [
        steps.DropVolumes(n_volumes=2),
        steps.SliceTiming(),
        steps.Realign(),
        steps.ResampleBOLD(),
        steps.Reslice(voxel_size=4),
        steps.Smooth(),
        steps.ScaleVoxels(),
        steps.ImageCalculator(expression="i1+1"),
        steps.Denoise(strategy="none", task_terms=["signal"], **masked, **events),
        steps.FirstLevel(**masked, **events),
        steps.ALFF(**part),
        steps.Amplitude(**part),
        steps.PerAF(**part, mean_file=save("level.nii", np.full(SHAPE, 1e3), CENTERED)),
        steps.ReHo(**part),
        steps.VMHC(**part),
        steps.FCD(**part, device="blas", threshold=0.3),
        steps.DegreeCentrality(**part, device="blas"),
        steps.EigenvectorCentrality(**part),
        steps.VoxelCorrelation(**part),
        steps.ROIConnectivity(**regions),
        steps.SeedConnectivity(**regions),
        steps.GroupICA(**masked, n_components=2),
        steps.DualRegression(**masked, components_file=run.atlas),
    ]


def main_input(interface):
    return next(n for n in ("in_file", "in_files", "matrix_file") if hasattr(interface.inputs, n))


def contents(values):
    """What a step made: each file's name, bytes and sidecar, without the paths of its sources."""
    found = {}
    for path in map(Path, (v for v in leaves(values) if isinstance(v, str) and v[:1] == "/")):
        facts = json.loads(sidecar_path(path).read_text())
        found[path.name] = path.read_bytes(), facts | {"Sources": None}
    assert found
    return found


def assert_same_in_nodes(first, links, iterfield=None):
    """Check `links` of (first's output, a later step, its input), in nodes and alone."""
    wf = Workflow("chain", base_dir=str(Path.cwd()))
    assert config.getboolean("execution", "remove_unnecessary_outputs")
    wf.config["execution"]["crashdump_dir"] = wf.base_dir

    def node(interface, field, name):
        interface = copy.deepcopy(interface)
        return MapNode(interface, field, name) if iterfield else Node(interface, name)

    start, made = node(first, iterfield, "first"), alone(first, num_threads=1).outputs
    for number, (output, later, field) in enumerate(links):
        wf.connect(start, output, node(later, field, f"later{number}"), field)
    results = {node.name: node.result.outputs for node in wf.run()}
    for number, (output, later, field) in enumerate(links):
        expected = alone(later, num_threads=1, **{field: getattr(made, output)}).outputs
        found = results[f"later{number}"]
        found = dict(found.items()) if iterfield else found.trait_get()
        assert contents(found) == contents(expected.trait_get()), type(later).__name__


def test_the_pairs_below_cover_every_step_that_relies_on_a_series_timing(small):
    exported = [getattr(steps, name) for name in steps.__all__]
    assert all(step.run is Step.run for step in exported)
    covered = {type(step) for step in series_readers(small)}
    covered |= {steps.MergeVolumes, steps.SeriesConnectivity}  # They read no image of a series.
    covered |= {steps.JoinHemispheres}  # surfaces/test_surface_inputs.py has it.
    covered.add(steps.CombineEchoes)  # It reads several, and has its own test below.
    assert {step for step in exported if issubclass(step, SeriesStep)} <= covered
    assert list(series_writers(small, small.bold)) == WRITERS


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
def test_every_writer_of_a_series_before_every_reader(small, name):
    first, output = series_writers(small, small.bold)[name]
    refusing = NEED_EVEN_FRAMES if name == "Denoise-cut" else ()
    # These need the mean that denoising takes out.
    refusing += ("Realign", "ResampleBOLD", "FirstLevel") if name.startswith("Denoise") else ()
    readers = [step for step in series_readers(small) if type(step).__name__ not in refusing]
    assert_same_in_nodes(first, [(output, step, main_input(step)) for step in readers])


@pytest.mark.parametrize("iterfield", [None, "in_file"], ids=["Node", "MapNode"])
def test_slice_timing_after_dropping_volumes(small, iterfield):
    first = steps.DropVolumes(in_file=small.bold, n_volumes=3)
    assert_same_in_nodes(first, [("out_file", steps.SliceTiming(), "in_file")], iterfield)
    (timed,) = Path("chain").rglob("*timed.nii.gz")
    assert np.abs(load(timed) - load(small.bold)[..., 3:]).max() > 10


def test_echoes_keep_their_timing_through_dropping_and_combining(small):
    image = nib.load(small.bold)
    late = save("late.nii", image.get_fdata(dtype=np.float32) / 2, image.affine)
    first = steps.DropVolumes(in_file=small.bold, echo_files=[late], n_volumes=3)
    combining = steps.CombineEchoes(echo_times=[0.015, 0.04])
    assert_same_in_nodes(first, [("echo_files", combining, "in_files")])
    facts = sidecar(next(Path("chain").rglob("*combined.nii.gz")))
    assert facts["DroppedVolumes"] == sidecar(small.bold)["DroppedVolumes"] + 3
    assert facts["SliceTiming"] == sidecar(small.bold)["SliceTiming"]


@pytest.mark.parametrize("iterfield", [None, "in_file"], ids=["Node", "MapNode"])
def test_region_series_and_matrices(small, iterfield):
    cut = alone(censoring(small)).outputs.out_file
    first = steps.ROIConnectivity(in_file=cut, atlas_file=small.atlas, mask_file=small.mask)
    timed = steps.SeriesConnectivity(**WINDOWS, conditions="all", events_file=small.events)
    networks = steps.NetworkMetrics(n_nulls=0, sparsity=0.5, metrics=["degree"])
    links = [("timeseries_file", timed, "in_file"), ("matrix_file", networks, "matrix_file")]
    assert_same_in_nodes(first, links, iterfield)


@pytest.mark.slow
def test_motion_tables_and_coordinates(small):
    jenkinson = steps.Denoise(in_file=small.bold, strategy="6P", fd="jenkinson")
    links = [
        ("motion_file", steps.HeadMotion(), "motion_file"),
        ("motion_file", steps.MotionSummary(participant_ids="sub-01"), "in_files"),
        ("motion_file", steps.DropVolumes(in_file=small.bold), "motion_file"),
        ("motion_file", jenkinson, "motion_file"),
    ]
    assert_same_in_nodes(steps.Realign(in_file=small.bold), links)
    first = steps.ROIConnectivity(in_file=small.bold, atlas_file=small.atlas)
    view = steps.NetworkView(views=["superior"], dpi=50)
    assert_same_in_nodes(first, [("matrix_file", view, "matrix_file")])


def test_maps_before_smoothing_and_standardizing(small):
    scaling = steps.Standardize(mask_file=small.mask, method="mean_division")
    links = [("alff", steps.Smooth(), "in_files"), ("alff", scaling, "in_files")]
    assert_same_in_nodes(steps.ALFF(in_file=small.bold, mask_file=small.mask), links)


def test_a_statistic_before_its_correction():
    frame = people(n=12)
    maps = save_maps(frame, np.random.default_rng(0).normal(size=(12, *SHAPE)))
    first = steps.GroupTest(
        in_files=maps, table_file=save_table(frame), n_permutations=0, corrections=["grf"]
    )
    later = steps.MultipleComparisons(corrections=["grf"])
    assert_same_in_nodes(first, [("stat_file", later, "in_file")])


@pytest.mark.slow
def test_a_diffusion_series_keeps_its_gradient_table():
    first = steps.EddyCorrect(in_file=save_crossing(), align=False)
    assert_same_in_nodes(first, [("out_file", steps.FitTensor(), "in_file")])


def test_nipype_still_deletes_what_is_not_connected(small, tmp_path):
    def foreign(in_file):
        from pathlib import Path

        for name in ("own.nii", "own.json"):
            Path(name).touch()
        return str(Path("own.nii").absolute())

    wf, alff = Workflow("chain", base_dir=tmp_path), Node(steps.ALFF(in_file=small.bold), "alff")
    wf.connect(alff, "alff", Node(Function(["in_file"], ["out"], foreign), "foreign"), "in_file")
    wf.run()
    left = {path.name for path in Path("chain").glob("*/[bo]*")}
    assert left == {"bold_stat-alff.nii.gz", "bold_stat-alff.json", "own.nii"}


def test_a_map_node_is_not_answered_from_the_cache_after_a_sidecar_is_edited(small, tmp_path):
    bold, results = save("bold.nii", load(small.bold), tr=None), []
    for tr in (1, 3):
        Path("bold.json").write_text(json.dumps({"RepetitionTime": tr}))
        node = MapNode(steps.ALFF(), "in_file", "alff", base_dir=tmp_path)
        node.inputs.in_file = [bold]
        results.append(sidecar(node.run().outputs.alff[0])["RepetitionTime"])
    assert results == [1, 3]


def test_lists_of_one_from_a_map_node_feed_a_step_that_takes_one_list(small, tmp_path):
    wf, smooth = Workflow("chain", base_dir=tmp_path), MapNode(steps.Smooth(), "in_files", "smooth")
    smooth.inputs.in_files = [save(f"{n}.nii", np.full(SHAPE, n, "f4")) for n in (1, 3)]
    wf.connect(smooth, "out_files", Node(steps.AverageImages(), "mean"), "in_files")
    wf.run()
    (mean,) = Path("chain/mean").glob("*.nii.gz")
    assert load(mean)[4, 4, 4] == pytest.approx(2, rel=1e-3)


def test_a_smoothed_series_feeds_a_step_that_takes_one_file(small):
    links = [("out_files", steps.ALFF(mask_file=small.mask), "in_file")]
    assert_same_in_nodes(steps.Smooth(in_files=small.bold), links)


@pytest.mark.parametrize("name", steps.__all__)
def test_every_file_input_takes_one_file_and_a_list_of_one(small, name):
    inputs = getattr(steps, name)().inputs
    for field in inputs.trait_names(is_input_file=True):
        forms = (small.mask, [small.mask], [[str(small.mask)]])
        found = [inputs.validate_trait(field, form) for form in forms]
        assert found == [found[0]] * 3
        assert found[0] in (str(small.mask), [str(small.mask)])


def test_several_files_for_an_input_that_takes_one(small):
    with pytest.raises(TraitError, match=r"in_file is given a list of 2 .* MapNode"):
        steps.ALFF(in_file=[small.bold, small.bold])

"""Group ICA and dual regression in whole studies, on a simulated cohort with planted networks."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from surface_studies import brain_models, in_patch, write_surface_study
from tiny import (
    A_AGAINST_B,
    QUIET,
    affine_of,
    go,
    one,
    put,
    sizes,
    write_people,
    write_run,
    write_series,
)

from brant_nipype import Derivatives, InputError, Settings
from brant_nipype.workflows import init_postprocessing_wf
from brant_nipype.workflows.wiring import connected_outputs
from helpers import brant, load, save, sidecar, table
from simulated import world_points
from studies import config, statuses

STEP = 10.0
NETWORKS = {
    "DefaultMode": ((0, -52, 28), (0, 48, 8)),
    "Visual": ((-14, -78, 4), (14, -78, 4)),
    "Somatomotor": ((-40, -22, 56), (40, -22, 56)),
}
JOINS_IN_A = (-43, -61, 30)  # In group a, this place belongs to the first network.
PLAIN = QUIET | {"skip": ["quality"], "denoise": {"strategy": "6P", "low_pass": 0}}
ICA = PLAIN | {"measures": ["group_ica"], "group_ica": {"n_components": 3}}


def spots(centers, step=STEP):
    points = world_points((round(140 / step),) * 3, affine_of(step))
    return sum(np.exp(-((points - center) ** 2).sum(axis=-1) / 300) for center in centers)


def planted(step=STEP):
    return np.stack([spots(centers, step) for centers in NETWORKS.values()], axis=-1)


def write_scan(name, in_a=False, step=STEP, cut=0, **options):
    """In group a, the first network is larger, and the other two are correlated."""

    def change(data, mask):
        courses = np.random.default_rng(list(name.encode())).normal(size=(3, data.shape[3]))
        courses, maps = ndimage.gaussian_filter1d(courses, 0.5), planted(step)
        if in_a:
            maps[..., 0] += 0.8 * spots([JOINS_IN_A], step)
            courses[2] = 0.7 * courses[1] + 0.7 * courses[2]
        data += 25 * maps @ courses
        data *= 1 + 2 * in_a  # Another scanner's gain, which must not count as a difference.
        mask[:, :, :cut] = False

    write_run(name, step=step, change=change, **options)


def numbers_of(components):
    """The component that is each planted network, and their correlation."""
    maps = load(components)
    inside = maps.any(axis=-1)
    r = np.corrcoef(planted()[inside].T, maps[inside].T)[:3, 3:]
    return r.argmax(axis=1), r.max(axis=1)


@pytest.mark.slow
def test_planted_networks_and_their_group_differences_are_recovered():
    write_people(12)
    for n in range(12):
        write_scan(f"sub-{n:02}_task-rest", in_a=n % 2 == 0, n_frames=70 + 5 * (n % 3))
    statistics = {"n_permutations": 500, "corrections": [], "joint": ["all"]}
    asked = ICA | {"contrasts": A_AGAINST_B, "statistics": statistics, "report": {}}
    done = brant("run", "in", "out", "all", config(**asked), "--plugin=Linear")
    assert done.returncode == 0, done.stderr
    results = Derivatives("out")
    numbers, r = numbers_of(*results.select(suffix="components"))
    assert r.min() > 0.9
    names = results.load(suffix="metrics", seg="ica").name[numbers].tolist()
    assert all(network in name for network, name in zip(NETWORKS, names, strict=True))
    assert len(results.select(seg="ica", stat="pearsonz")) == 12  # Without their mean.
    assert len(table("out/group/statistics/g/summary.tsv")) == 3 + 1

    near = spots([JOINS_IN_A]) > 0.1
    for number in numbers:
        p = results.load(comp=f"0{number + 1}", suffix="p_fwe", analysis=None).get_fdata()
        found = (p > 0) & (p < 0.01)
        assert found[near].sum() >= 5 if number == numbers[0] else not found.any()
    edges = table(one("group/statistics/g/*pearsonz/results.tsv")).query("p_fwe < 0.05")
    assert [{edge.source, edge.target} for edge in edges.itertuples()] == [{*names[1:]}]
    page = Path("out/index.html").read_text()
    assert all(text in page for text in ("Smith SM, et al. (2014)", "Nickerson LD", *names))


@pytest.mark.slow
def test_an_untidy_study_and_its_later_launches():
    write_people(6)
    write_scan("sub-00_task-rest_run-1", n_frames=80, jerks=(9, 30))
    write_scan("sub-00_task-rest_run-2", n_frames=45)
    write_scan("sub-01_task-rest", step=8.75)
    write_scan("sub-02_task-rest", cut=2)
    write_scan("sub-03_task-rest")
    write_scan("sub-04_task-rest", jerks=range(2, 50, 8))
    denoise = PLAIN["denoise"] | {"fd_threshold": 0.5}
    asked = ICA | {"denoise": denoise, "exclude": {"max_mean_fd": 0.1}, "keep": "group"}
    asked |= {
        "contrasts": A_AGAINST_B,
        "statistics": {"n_permutations": 0, "discard_incomplete": True},
    }
    assert go(asked, "all").group.status == "done"
    components = one("group/ica/*components*")
    facts = sidecar(components)
    assert (facts["ParticipantCount"], facts["RunCount"]) == (4, 5)
    assert numbers_of(components)[1].min() > 0.85
    assert not load(components)[:, :, :2].any()
    assert sizes() == {"task-rest": 4}

    results, wanted = Derivatives("out"), {"subject": "00", "comp": "01", "fwhm": None}
    mean, *runs = (results.select(run=run, **wanted)[0] for run in (None, 1, 2))
    weights = sidecar(mean)["RunWeights"]
    assert weights[0] > 1.5 * weights[1]
    np.testing.assert_allclose(load(mean), np.average([*map(load, runs)], 0, weights), atol=1e-6)

    before = {path: path.stat().st_mtime_ns for path in mean.parents[1].rglob("*.*")}
    go(asked, "all")
    assert before == {path: path.stat().st_mtime_ns for path in before}

    write_scan("sub-05_task-rest")
    shutil.rmtree("in/sub-03")
    assert go(asked, "all").group.status == "done"
    assert sorted(path.name[4:] for path in Path("out/group/ica").glob("sub-*")) == [
        "00",
        "01",
        "02",
        "05",
    ]
    assert all(path.stat().st_mtime_ns != before[path] for path in (components.absolute(), mean))


@pytest.mark.slow
def test_own_maps_need_no_group_ica_and_are_tested_within_the_common_mask():
    write_people(4)
    for name in ("00_task-rest_run-1", "00_task-rest_run-2", "01_task-rest", "02_task-rest"):
        write_scan(f"sub-{name}")
    write_scan("sub-03_task-rest", cut=2)
    save("maps.nii.gz", planted(7.0), affine_of(7.0))
    put("names.txt", "\n".join(NETWORKS))
    maps = {"components_file": "maps.nii.gz", "labels_file": "names.txt"}
    asked = PLAIN | {"measures": ["dual_regression"], "dual_regression": maps, "report": {}}
    assert set(statuses(go(asked)).values()) == {"done"}
    results = Derivatives("out")
    own = results.load(subject="00", run=None, comp="Visual", fwhm=None).get_fdata()
    assert np.corrcoef(own.ravel(), planted()[..., 1].ravel())[0, 1] > 0.5
    assert list(results.load(subject="00", run=None, stat="pearsonz")) == list(NETWORKS)

    assert go(asked | {"contrasts": A_AGAINST_B}, "group").group.status == "done"
    assert list(table("out/group/statistics/g/summary.tsv").n.dropna()) == [4] * (3 + 1)
    sources = sidecar(one("group/statistics/g/task-rest_space*pearsonz/stat*"))["Sources"]
    assert all("group/common" in source for source in sources)


@pytest.mark.slow
def test_series_that_were_not_kept_are_made_again_for_a_later_ica():
    for n in range(2):
        write_scan(f"sub-0{n}_task-rest")
    lean = PLAIN | {"measures": ["alff"], "keep": "group", "skip": ["quality", "smooth"]}
    go(lean)
    asked = lean | {"measures": ["alff", "group_ica"], "group_ica": {"n_components": 3}}
    assert "it was not kept, and group ICA needs it" in go(asked, "group").group.reason
    assert go(asked, "all").group.status == "done"
    assert nib.load(one("group/ica/*components*")).shape[3] == 3


@pytest.mark.slow
def test_a_study_on_the_surface_without_denoising():
    write_surface_study("in", 3)
    asked = ICA | {"skip": ["denoise", "quality"], "denoise": {}, "group_ica": {"n_components": 2}}
    assert go(asked, "all").group.status == "done"
    results, patch = Derivatives("out"), in_patch(brain_models())
    first = nib.load(*results.select(suffix="components")).get_fdata()[0]
    assert np.corrcoef(first, patch)[0, 1] > 0.9
    planted_in, lacking = (
        nib.load(*results.select(subject=label, comp="01", fwhm=None)).get_fdata()[0, patch].mean()
        for label in ("01", "02")
    )
    assert planted_in > 0.7 > 0.3 > lacking


def test_own_maps_in_a_workflow_keep_clear_of_the_regions():
    maps = {"components_file": save("maps.nii", planted(), affine_of(STEP))}
    settings = {"measures": ["dual_regression"], "dual_regression": maps}
    ports = connected_outputs(init_postprocessing_wf(settings))
    assert {"dual_regression_smoothed", "dual_regression_matrices"} <= set(ports)
    assert not {"matrices", "timeseries_file"} & set(ports)


def test_what_cannot_work_is_refused_before_any_work():
    with pytest.raises(InputError, match="go together"):
        Settings(measures=["dual_regression"])
    write_run("sub-01_task-rest")
    with pytest.raises(InputError, match=r"is 30, but no run will have over 1[0-9] degrees"):
        go(
            QUIET
            | {
                "measures": ["group_ica"],
                "denoise": {"strategy": "6P"},
                "group_ica": {"n_components": 30},
            },
            "all",
        )
    save("maps.nii", planted()[..., [0, 1, 0]], affine_of(STEP))
    own = {"measures": ["dual_regression"], "dual_regression": {"components_file": "maps.nii"}}
    with pytest.raises(InputError, match=r"maps\.nii: the maps IC01, IC03 are collinear"):
        go(PLAIN | own)
    shutil.rmtree("in")
    write_series("sub-01_task-rest")
    with pytest.raises(InputError, match="needs BOLD images in a standard space"):
        go(QUIET | {"measures": ["roi_connectivity", "group_ica"]}, "all")
    assert not list(Path("out").glob("sub-*"))

"""Dynamic states: the counting, planted states in a simulated cohort, and ABIDE."""

import json
import shutil
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tiny
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from brant_nipype import Derivatives, InputError, Settings, run
from brant_nipype.core.regions.states import NO_STATE, Dynamics
from brant_nipype.core.regions.windows import Windows, sample_windows, window_frames
from brant_nipype.interfaces import DynamicStates, SeriesConnectivity
from brant_nipype.notes import Code
from brant_nipype.settings.states import DynamicStatesSettings
from helpers import ROOT, brant, outputs, sidecar, table

# In each planted state, the 18 regions fall into other modules.
MODULES = np.array([np.arange(18) // 6, np.arange(18) % 3, np.arange(18) // 2 % 3])
PLANTED = 0.7 * (MODULES[:, :, None] == MODULES[:, None]) + 0.3 * np.eye(18)
UPPER = np.triu_indices(18, 1)
QUICK = {"n_states": 3, "window_seconds": 30.0, "max_states": 4, "n_restarts": 5}


def write_run(name, visits, tr=2.0, censored=(), flat=()):
    """Save a simulated run that goes through these states, each for so many seconds."""
    rng = np.random.default_rng(list(name.encode()))
    states = np.concatenate([np.full(round(seconds / tr), state) for state, seconds in visits])
    noise = rng.normal(size=(len(states), 18, 1))
    values = (np.linalg.cholesky(PLANTED)[states] @ noise)[..., 0]
    values[:, list(flat)], values[list(censored)] = 0, np.nan
    path = f"in/{name}_seg-a_timeseries.tsv"
    frame = pd.DataFrame(values).add_prefix("R")
    tiny.put(path, frame.to_csv(sep="\t", index=False, na_rep="n/a", float_format="%.5f"))
    if tr:
        tiny.put(path.replace(".tsv", ".json"), json.dumps({"RepetitionTime": tr}))
    return path


def write_few(count=4, **options):
    visits = [(0, 160), (1, 100), (2, 60)]
    return [write_run(f"sub-{n:02}_task-rest", visits, **options) for n in range(count)]


def planted_likeness(paths):
    """Found states × planted states: the correlation of their edges."""
    found = [table(path).to_numpy()[UPPER] for path in paths]
    return np.corrcoef([*found, *(state[UPPER] for state in PLANTED)])[: len(found), len(found) :]


@given(
    st.lists(st.tuples(st.lists(st.integers(-1, 2), max_size=12), st.floats(0.5, 3)), max_size=3)
)
def test_visits_and_transitions_end_at_gaps_and_at_the_end_of_a_run(runs):
    found = Dynamics.of_runs([(np.array(states, dtype=int), step) for states, step in runs], 3)
    visits = [(s, step * len(list(same))) for states, step in runs for s, same in groupby(states)]
    pairs = [(p, step) for states, step in runs for p in pairwise(states) if NO_STATE not in p]
    for state in range(3):
        own = [seconds for visited, seconds in visits if visited == state]
        np.testing.assert_allclose(found.dwell[state], np.mean(own) if own else np.nan)
        left = [pair[1] for pair, _ in pairs if pair[0] == state != pair[1]]
        counts = np.bincount(left, minlength=3)
        np.testing.assert_allclose(found.probabilities[state], counts / (len(left) or np.nan))
        np.testing.assert_allclose(
            found.rates[state], counts / (sum(t for _, t in pairs) or np.nan)
        )


def test_windows_last_as_long_and_follow_as_fast_at_every_tr():
    trs = [0.72, 1.5, 3.0]
    for tr, (length, step) in zip(trs, window_frames(DynamicStatesSettings(), trs), strict=True):
        starts = Windows.of_run(np.ones(round(600 / tr), dtype=bool), length, step, 0).starts
        assert abs(length * tr - 44) <= tr / 2
        assert np.abs(starts * tr - 3 * np.arange(186)).max() <= tr / 2 + 1e-9


def test_a_long_scan_has_no_more_say_in_the_states():
    runs = [Windows.of_run(np.ones(n, dtype=bool), 10, 1, 0) for n in (2000, 100, 300, 300, 5)]
    chosen = sample_windows(runs, list("abccd"), 150, 0)
    assert list(map(len, chosen)) == [50, 50, 25, 25, 0]
    assert np.ptp(np.diff(chosen[0])) <= 1


@pytest.mark.parametrize("distance", ["euclidean", "correlation"])
def test_the_states_are_k_means_of_the_windows_that_connectivity_saves(distance):
    paths = write_few()
    options = {"window_length": 15, "window_step": 2}
    settings = QUICK | options | {"window_seconds": None, "distance": distance}
    found = outputs(DynamicStates, in_files=paths, **settings)
    saved = (outputs(SeriesConnectivity, in_file=path, **options).windows_file for path in paths)
    edges = np.arctanh(np.concatenate([np.load(path)[:, *UPPER] for path in saved]))
    features = edges if distance == "euclidean" else stats.zscore(edges, axis=1)
    expected = KMeans(3, n_init=10, random_state=1).fit(features)
    states = table(found.windows_file).state
    assert adjusted_rand_score(states, expected.labels_) > 0.98
    for state, path in enumerate(found.state_files, start=1):
        mean = edges[states == state].mean(axis=0)
        np.testing.assert_allclose(table(path).to_numpy()[UPPER], mean, atol=1e-5)
    assert planted_likeness(found.state_files).diagonal().min() > 0.95  # By falling occupancy.
    choice = table(found.choice_file).set_index("n_states")
    explained = 1 - expected.inertia_ / features.var(axis=0).sum() / len(features)
    assert choice.variance_explained[3] == pytest.approx(explained, abs=2e-3)
    assert choice.silhouette.idxmax() == 3


def test_the_order_of_files_the_threads_and_the_seed_change_nothing():
    paths = write_few()
    first = table(outputs(DynamicStates, in_files=paths, **QUICK, num_threads=1).windows_file)
    again = outputs(DynamicStates, in_files=paths[::-1], **QUICK, num_threads=2, seed=7)
    pd.testing.assert_frame_equal(table(again.windows_file), first)


def test_untidy_runs():
    steady = [(0, 200)]
    paths = [
        *write_few(6),
        write_run("sub-gap_task-rest", steady, censored=range(40, 50)),
        write_run("sub-two_task-rest_run-1", steady),
        write_run("sub-two_task-rest_run-2", [(1, 200)], tr=1.0, flat=[3]),
        write_run("sub-short_task-rest", [(0, 20)]),
        write_run("sub-blind_task-rest", steady, flat=range(12)),
        filled := write_run("sub-filled_task-rest", [(0, 80), (2, 20), (0, 100)]),
    ]
    record = {"RepetitionTime": 2, "FrameCount": 100, "CensoredFrames": list(range(41, 51))}
    tiny.put(filled.replace(".tsv", ".json"), json.dumps(record))
    found = outputs(DynamicStates, in_files=paths, runs=["rest"] * 12, min_share=0.8, **QUICK)
    metrics = table(found.metrics_file).set_index(["participant_id", "state"])
    switches = table(found.transitions_file).query("transition == 'any'")
    switches = switches.set_index("participant_id").per_minute
    # Of 86 windows of 15 frames, 18 have over three censored. The rest are two visits.
    for name in ("sub-gap", "sub-filled"):
        np.testing.assert_allclose(metrics.loc[name].dwell_seconds, [68, np.nan, np.nan])
        assert list(metrics.loc[name].occupancy) == [1, 0, 0]
    np.testing.assert_allclose(metrics.loc["sub-two"].dwell_seconds, [172, 172, np.nan])
    assert list(switches[["sub-gap", "sub-filled", "sub-two"]]) == [0, 0, 0]
    assert metrics.loc[["sub-short", "sub-blind"]].occupancy.isna().all()
    assert Code.RUNS_WITHOUT_STATES in sidecar(found.metrics_file)["NoteCodes"]

    found = outputs(DynamicStates, in_files=paths, **QUICK)  # Two runs of 12 lack R3.
    assert sidecar(found.state_files[0])["EmptyRegions"] == ["R3"]
    assert list(table(found.state_files[0]).isna().all()) == [n == 3 for n in range(18)]


def test_a_state_of_one_participant_is_pointed_out():
    paths = [write_run(f"sub-{n}", [(0, 100), (1 + (n == 4), 100)]) for n in range(5)]
    found = outputs(DynamicStates, in_files=paths, **QUICK)
    assert list(table(found.summary_file).n_participants) == [5, 4, 1]
    assert Code.STATE_OF_ONE_PARTICIPANT in sidecar(found.summary_file)["NoteCodes"]


def test_runs_that_cannot_be_clustered_are_refused():
    paths = write_few(2)
    with pytest.raises(InputError, match="no run holds a window"):
        outputs(DynamicStates, in_files=paths, window_seconds=400.0)
    with pytest.raises(InputError, match="4 windows are too few for 4 states"):
        outputs(DynamicStates, in_files=paths, window_seconds=318.0)
    Path(paths[1].replace(".tsv", ".json")).unlink()
    with pytest.raises(InputError, match="1 of 2 lack it"):
        outputs(DynamicStates, in_files=paths)
    with pytest.raises(InputError, match="1 of 2 lack it"):
        tiny.go({"measures": ["dynamic_states"]}, "all")
    assert not Path("out/sub-00").exists()
    found = outputs(DynamicStates, in_files=paths, window_length=15, max_states=2)
    assert "dwell_frames" in table(found.metrics_file)
    Path(paths[1]).write_text(Path(paths[1]).read_text().replace("R17", "other"))
    with pytest.raises(InputError, match=r"sub-01\S+: its regions are not those of"):
        outputs(DynamicStates, in_files=paths, window_length=15)


def test_a_study_takes_its_own_sliding_windows_unless_the_states_have_others():
    own = {"window_length": 30, "window_step": 5}
    assert Settings(roi_connectivity=own).state_options == DynamicStatesSettings(**own)
    both = Settings(roi_connectivity=own, dynamic_states={"window_seconds": 60})
    assert both.state_options == DynamicStatesSettings(window_seconds=60)


def write_cohort():
    """Group a stays twice as long in state 0. Returns each participant's true occupancy."""
    rng, truth = np.random.default_rng(0), {}
    for number in range(17):
        means = np.array([180 if number % 2 == 0 else 90, 90, 60]) * rng.uniform(0.85, 1.15, 3)
        means[2] *= number not in (2, 3)  # They never visit it.
        visits = [(s, means[s]) for s in np.roll([0, 1, 2], number) if means[s]]
        name, tr = f"sub-{number:02}", 1.0 if number % 4 < 2 else 2.0
        for run_number in (1, 2) if number < 6 else (1,):
            write_run(
                f"{name}_task-rest_run-{run_number}",
                visits * (2 if number < 6 else 4),
                tr,
                censored=range(100, 112) if number == 7 else (),
                flat=[5] if number == 8 else (),
            )
        truth[name] = means / means.sum()
    write_run("sub-17_task-rest_run-1", [(0, 24)])  # Shorter than a window.
    tiny.write_people(18, site=np.resize(["x", "x", "y", "y"], 18))
    return truth


STUDY = """
measures = ["dynamic_states"]

[dynamic_states]
n_states = 3
window_seconds = 30

[exclude]
subjects_file = "chosen.tsv"

[combine]
per_run_tests = false

[statistics]
n_permutations = 500

[[contrasts]]
name = "g"
groups = ["a", "b"]
covariates = ["site"]
select = ["stat-state"]
"""


@pytest.mark.slow
def test_planted_states_and_their_group_differences_are_recovered_by_brant_run():
    truth = write_cohort()
    tiny.put("chosen.tsv", "participant_id\tincluded\nsub-16\tno\n")
    tiny.put("study.toml", STUDY)
    command = ("run", "in", "out", "all", "--config", "study.toml", "--n-procs", "1")
    assert "3 dynamic states" in brant(*command, "--dry-run").stdout
    assert (finished := brant(*command)).returncode == 0, finished.stderr

    results = Derivatives("out")
    assert planted_likeness(results.select(stat="statez")).diagonal().min() > 0.99
    assert results.load(stat="statez", state=1).loc["R0", "R1"] > 0.7
    choice = results.load(suffix="choice").set_index("n_states")
    assert choice.silhouette.idxmax() == 3
    assert choice.split_half_agreement[3] > 0.95 > choice.split_half_agreement[4]
    assert "sub-16" not in set(results.load(suffix="sequences").participant_id)
    metrics = results.load(stat="states", suffix="metrics", run=None)
    by_state = metrics.pivot(index="participant_id", columns="state")
    np.testing.assert_allclose(by_state.occupancy, list(truth.values())[:16], atol=0.05)
    assert by_state.dwell_seconds.state3[["sub-02", "sub-03"]].isna().all()
    longest = by_state.dwell_seconds.state1.to_numpy()
    assert (longest[::2].mean(), longest[1::2].mean()) == pytest.approx((180, 90), rel=0.15)

    folder = "out/group/statistics/g/task-rest_seg-a_stat-state"
    found = table(f"{folder}s/results.tsv").set_index(["measure", "state"])
    for measure in ("occupancy", "dwell_seconds"):
        assert found.stat[measure, "state1"] > 5
        assert found.p_fwe[measure, "state1"] < 0.01
    assert found.p_fwe["dwell_seconds"][["state2", "state3"]].min() > 0.05
    assert found.df["dwell_seconds", "state3"] == found.df["dwell_seconds", "state1"] - 2 == 11
    absent = table("out/group/statistics/g/participants.tsv").query("included == 'no'")
    assert set(absent.participant_id) == {"sub-16", "sub-17"}
    switching = table(f"{folder}transitions/results.tsv").set_index(["measure", "transition"])
    assert switching.stat["per_minute", "any"] < -3
    page = Path("out/index.html").read_text()
    assert all(text in page for text in ("State 3, ", "Allen EA", "windows of 30 s"))

    settings = Settings.from_file("study.toml")
    assert tiny.go(settings, "all").n_computed == 0
    fewer = settings.model_dump() | {"dynamic_states": {"n_states": 2, "max_states": 2}}
    assert tiny.go(fewer, "group").ok
    assert len(list(Path("out/group/states").rglob("*statez_relmat.tsv"))) == 2


@pytest.mark.slow
def test_sessions_of_images_share_their_states_and_the_group_alone_can_add_them():
    tiny.write_atlas()
    for number in range(4):
        for session in ("pre", "post"):
            tiny.write_run(f"sub-{number:02}_ses-{session}_task-rest", n_frames=90, jerks=[40])
    tiny.write_people(4)
    denoise = {"strategy": "none", "fd_threshold": 0.5, "censoring": "interpolate"}
    settings = tiny.IMAGES | {"denoise": denoise, "drop_volumes": {"n_volumes": 0}}
    assert tiny.go(settings).ok
    contrast = {"name": "g", "group_column": "ses", "groups": ["post", "pre"], "paired": True}
    settings |= {
        "measures": ["dynamic_states"],
        "dynamic_states": {"n_states": 2, "max_censored": 0},
        "contrasts": [contrast | {"select": ["stat-state"]}],
    }
    assert tiny.go(settings, "group").ok
    runs = table(tiny.one("group/states/*/*_runs.tsv"))
    assert (len(runs), *set(runs.window_frames), *set(runs.n_left_out)) == (8, 22, 22)
    assert list(table("out/group/statistics/g/summary.tsv").n_people) == [4, 4]


@pytest.mark.slow
def test_the_components_of_each_tasks_ica_have_states_of_their_own():
    tiny.write_atlas()
    for name in (f"sub-{n:02}_task-{task}" for n in range(2) for task in ("a", "b")):
        tiny.write_run(name, n_frames=90, jerks=[40])
    settings = tiny.IMAGES | {
        "measures": ["dynamic_states", "group_ica"],
        "denoise": {"strategy": "none", "fd_threshold": 0.5},
        "drop_volumes": {"n_volumes": 0},
        "group_ica": {"n_components": 3},
        "dynamic_states": {"n_states": 2, "max_states": 2, "max_censored": 0},
    }
    assert tiny.go(settings, "all").ok
    results = Derivatives("out")
    assert len(results.load(suffix="runs", seg="slabs")) == 4
    for task in ("a", "b"):
        runs = results.load(suffix="runs", seg="ica", task=task)
        assert (list(runs.run), set(runs.n_left_out)) == ([f"task-{task}"] * 2, {22})
        assert len(results.load(stat="states", seg="ica", task=task)) == 4


@pytest.mark.slow
def test_the_example_on_a_part_of_abide(shared):
    source = shared / "data/abide_cc200"
    people = table(source / "participants.tsv").groupby(["site", "group"]).head(1)
    Path("abide").mkdir()
    for name in ("participants.tsv", *(people.file_id + "_rois_cc200.1D")):
        shutil.copy(source / name, "abide")
    example = Settings.from_file(ROOT / "examples/abide_states.toml").model_dump()
    example |= tiny.QUIET | {"contrasts": []}
    example["dynamic_states"] |= {"window_step": 6, "max_states": 2}
    assert run("abide", "out", example, level="all", plugin="Linear", progress=False).ok
    results = Derivatives("out")
    runs = results.load(suffix="runs")
    assert sorted(runs.n_windows) == sorted((people.n_volumes - 22) // 6 + 1)
    assert results.load(stat="statez", state=1).shape == (200, 200)

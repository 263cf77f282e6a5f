"""Longitudinal studies: covariates of visits, exclusions by session, and who enters each test."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tiny import (
    A_AGAINST_B,
    IMAGES,
    SERIES,
    go,
    one,
    put,
    sizes,
    verdicts,
    write_atlas,
    write_people,
    write_run,
    write_series,
)

from brant_nipype import InputError
from brant_nipype.interfaces import SelectSubjects
from commanding import command
from helpers import load, outputs, table
from studies import config


def test_sessions_named_by_dates_are_compared_by_their_order_or_by_a_column():
    first_edge, mood = np.empty((6, 2)), np.random.default_rng(0).normal(size=(6, 2)).round(3)
    for n in range(6):
        labels = [f"12{n:02}2023", f"01{n:02}2024"]  # Their labels sort the wrong way round.
        for k, label in enumerate(labels):
            series = write_series(f"sub-{n:02}_ses-{label}_task-rest")
            first_edge[n, k] = np.arctanh(np.corrcoef(series.T)[0, 1])
        rows = {"session_id": [f"ses-{label}" for label in labels], "time": ["pre", "post"]}
        rows |= {"acq_time": ["2023-12-01", "2024-01-09"], "mood": mood[n]}
        put(f"in/sub-{n:02}_sessions.tsv", pd.DataFrame(rows).to_csv(sep="\t", index=False))
    write_people(6, mood=[0] * 6)
    contrasts = [
        {"name": "order", "group_column": "visit", "groups": [2, 1], "paired": True},
        {"name": "named", "group_column": "time", "groups": ["post", "pre"], "paired": True},
        {"name": "mood", "correlate": "mood"},
    ]
    result = go(SERIES | {"contrasts": contrasts}, "all")
    assert "mood is taken from the tables of sessions" in " ".join(result.group.notes)
    for name in ("order", "named"):
        found = table(one(f"group/statistics/{name}/*/results.tsv"))
        assert found.stat[0] == pytest.approx(stats.ttest_rel(*first_edge.T[::-1]).statistic)
    found = table(one("group/statistics/mood/ses-visit2*/results.tsv"))
    assert found.p[0] == pytest.approx(stats.pearsonr(first_edge[:, 1], mood[:, 1]).pvalue)


def test_a_column_of_scans_is_weighted_over_the_included_runs():
    for n in range(4):
        for k in (1, 2, 3):
            write_series(f"sub-{n:02}_task-rest_run-{k}", 10 * k + 1)
        rows = "".join(
            f"func/sub-{n:02}_task-rest_run-0{k}_bold.nii.gz\t{n * k}\n" for k in (1, 2, 3)
        )
        put(f"in/sub-{n:02}/sub-{n:02}_scans.tsv", f"filename\tsleepy\n{rows}")
    put("list.tsv", "participant_id\tincluded\nsub-03_run-1\tno\n")
    settings = {"contrasts": [{"name": "g", "correlate": "sleepy"}]}
    settings |= {"exclude": {"subjects_file": "list.tsv"}, "combine": {"per_run_tests": False}}
    assert go(SERIES | settings, "all").ok
    design = table(one("group/statistics/g/*/design.tsv"))
    np.testing.assert_allclose(design.sleepy, [0, 14 / 6, 28 / 6, 3 * 13 / 5])
    assert one("group/combined/sub-03/*pearsonz_relmat.tsv")


@pytest.mark.parametrize(
    ("key", "text", "kept"),
    [
        ("subjects_file", "participant_id\tses\tincluded\nsub-01\t01\tyes\n", [0, 1]),
        ("subjects_file", "participant_id\tsession_id\tincluded\n01\tses-2\tno\n", [0, 1, 3]),
        ("subjects_file", "participant_id,run,included\n01,,yes\n01,2,no\n", [0, 2]),
        ("subjects_file", "sub-01_ses-2\nsub-02\n", [2, 3]),
        ("ratings_file", "participant_id,ses,run,rating\n01,,,5\n01,1,,1\n01,1,2,4\n", [1, 2]),
    ],
)
def test_lists_and_ratings_work_by_session_and_by_run(key, text, kept):
    runs = ["ses-1_task-rest_run-1", "ses-1_task-rest_run-2", "ses-2_task-rest", "ses-1_task-rest"]
    rows = pd.DataFrame({"participant_id": ["sub-01"] * 3 + ["sub-02"], "run": runs})
    rows.to_csv("quality.tsv", sep="\t", index=False)
    put("choices.txt", text)
    rules = {key: "choices.txt"} | ({"min_rating": 3.0} if key == "ratings_file" else {})
    found = table(outputs(SelectSubjects, in_files="quality.tsv", **rules).table_file)
    assert np.flatnonzero(found.included == "yes").tolist() == kept


def test_the_first_dry_run_checks_each_contrast_and_says_who_is_in(capfd):
    for n, runs in enumerate(([1], [1, 2], [2], [1, 2], [1])):
        for run in runs:
            write_series(f"sub-{n:02}_task-rest_run-{run}")
    write_people(5, group=list("ababc"))
    assert go(SERIES | {"contrasts": A_AGAINST_B}, dry_run=True, progress=True).ok
    printed = capfd.readouterr().out
    assert "g on task-rest_seg-a: 4 participants, with 6 runs." in printed
    assert "In: sub-00 (1 run), sub-01 (2 runs), sub-02 (1 run), sub-03 (2 runs)" in printed
    assert "Its group is c, which is not tested. sub-04" in printed

    wrong = [{"name": "x", "groups": ["patients", "b"]}, {"name": "y", "correlate": "aeg"}]
    assert command("run", "in", "out", config(**SERIES, contrasts=wrong), "--dry-run") == 2
    said = capfd.readouterr().err
    assert "nobody has 'patients'" in said
    assert "no column 'aeg'" in said
    with pytest.raises(InputError, match="patients"):
        go(SERIES | {"contrasts": wrong}, "all")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 7))]
)
def test_in_a_random_study_everyone_is_tested_once_in_each_cell_or_has_a_reason(seed):
    random, n_people = np.random.default_rng(seed), 7
    n_sessions, is_dated = 1 + seed % 2, seed % 3 == 2
    usable, excluded = Counter(), []
    for n in range(n_people):
        for visit in range(1, 1 + (n_sessions if n < 5 else 1)):
            label = f"2024{n:02}{visit:02}" if is_dated else f"{visit:0{random.integers(1, 3)}}"
            for run in random.choice([1, 2, 3], random.integers(1, 4), replace=False):
                name = f"sub-{n:02}_ses-{label}_task-rest_run-{run:0{random.integers(1, 3)}}"
                fate = random.choice(["good", "corrupt", "excluded"], p=[0.8, 0.1, 0.1])
                write_series(name, 1 if fate == "corrupt" else random.integers(10, 30))
                usable[f"sub-{n:02}", visit] += fate == "good"
                excluded += [name] if fate == "excluded" else []
    put("list.tsv", "participant_id\tincluded\nsub-00_run-9\tno\n")
    with Path("list.tsv").open("a") as file:
        file.writelines(f"{name}\tno\n" for name in excluded)
    settings = {"contrasts": [{"name": "g"}], "exclude": {"subjects_file": "list.tsv"}}
    settings |= {"combine": {"per_run_tests": False}, "input": {"layout": "series"}}
    assert go(SERIES | settings, "all").group.status == "done"

    entries = table("out/group/statistics/g/participants.tsv")
    samples = sorted(entries["sample"].unique(), key=lambda name: name.replace("ses-0", "ses-"))
    assert len(samples) == n_sessions
    for visit, sample in enumerate(samples, start=1):
        expected = {who: n for (who, v), n in usable.items() if v == visit and n}
        design = table(one(f"group/statistics/g/{sample}_*/design.tsv"))
        assert sorted(design.participant_id) == sorted(expected)
        rows = entries[entries["sample"] == sample]
        tested = rows.query("included == 'yes'")
        assert dict(zip(tested.participant_id, tested.n_runs, strict=True)) == expected
        assert rows.participant_id.nunique() == n_people
        assert rows.query("included == 'no'").reason.notna().all()


@pytest.mark.slow
def test_an_untidy_study_goes_from_one_command_to_a_planted_change_in_one_group(capfd):
    """Two sites on two grids; in group a, one slab's amplitude rises with each visit."""
    random, scans = np.random.default_rng(0), Counter()
    for n in range(12):
        step = 14.0 if n < 8 else 17.5
        for visit in range(1, 3 if n in (4, 9) else 4):

            def plant(data, mask, gain=1 + 0.5 * (visit - 1) * (n % 2 == 0)):
                half = len(data) // 2
                data[:half] = 1000 + gain * (data[:half] - 1000)

            for run in range(1, 2 + (n + visit) % 3):
                name = f"sub-{n:02}_ses-{visit}_task-rest_run-{run}"
                path = write_run(name, random.integers(40, 60), step, change=plant)
                scans[f"sub-{n:02}", visit] += 1
                if (n, visit, run) == (1, 1, 2):
                    path.write_bytes(path.read_bytes()[:2000])
                    scans["sub-01", 1] -= 1
        write_run(f"sub-{n:02}_ses-1_task-motor", 30, step)
    del scans["sub-02", 2]
    put("list.tsv", "participant_id\tses\tincluded\nsub-02\t2\tno\n")
    write_people(12, site=["x"] * 8 + ["y"] * 4)
    write_atlas()
    contrast = {"name": "g", "formula": "group * ses", "effect": "group:ses", "paired": True}
    settings = IMAGES | {
        "measures": ["alff", "roi_connectivity"],
        "contrasts": [contrast | {"select": ["stat-alff", "pearsonz"]}],
        "exclude": {"subjects_file": "list.tsv"},
        "combine": {"per_run_tests": False},
    }
    assert command("run", "in", "out", "all", config(**settings), "--task-id", "rest") == 1
    said = capfd.readouterr().err
    before_the_work = said[: said.index("steps [")]
    assert "10 × 10 × 10 voxels of 14 × 14 × 14 mm" in before_the_work
    assert f"12 participants, with {scans.total()} runs" in before_the_work
    assert not verdicts()
    for measure in ("stat-alff", "pearsonz"):
        design = table(one(f"group/statistics/g/task-rest_space*{measure}/design.tsv"))
        assert sorted(zip(design.participant_id, design.ses, strict=True)) == sorted(scans)
    assert set(sizes()) == {"task-rest"}
    p = load(one("group/statistics/g/*stat-alff/p.nii.gz"))
    assert np.median(p[1:3, 1:8, 1:8]) < 0.01
    assert np.median(p[6:9, 1:8, 1:8]) > 0.3
    assert table(one("group/statistics/g/*pearsonz/results.tsv")).p_fdr.min() > 0.05

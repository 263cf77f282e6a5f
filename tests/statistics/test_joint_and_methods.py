"""The correction across measures and contrasts, and a methods text that says what ran."""

import html
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from tiny import SERIES, go, one, write_people, write_series

from brant_nipype import Settings
from brant_nipype.catalog.fields import section_fields
from brant_nipype.core.statistics.multiplicity import Family, joint_p, p_among
from brant_nipype.interfaces import GroupTest, ReHo
from brant_nipype.plotting.reports.methods.subject import describe_step
from commanding import command
from helpers import CLEAN, MASK, load, outputs, save, sidecar, table


def methods():
    text = html.unescape(re.sub("<[^>]+>", " ", one("index.html").read_text()))
    return " ".join(text.partition("Written from the records")[2].split())


def families_of(maxima, resamplings):
    """The first row holds the data's own maxima."""
    p = [p_among(column[:1], column[1:])[0] for column in maxima.T]
    return np.array(p), list(map(Family, p, maxima[1:].T, resamplings))


def test_the_joint_p_is_min_p_among_shared_resamplings_and_a_sum_among_others():
    maxima = np.random.default_rng(0).normal(size=(200, 4)) + [[2.5]] * np.eye(200, 1)
    p, families = families_of(maxima, "aaaa")
    ranks = (maxima[None] >= maxima[:, None]).mean(axis=1)
    expected = (ranks.min(axis=1) <= p[:, None] + 1e-9).mean(axis=1)
    np.testing.assert_allclose(joint_p(families, p), expected)
    np.testing.assert_allclose(joint_p(families[:1] * 5, p[:1]), p[:1])
    p, apart = families_of(maxima, "abcd")
    assert (joint_p(apart, p) >= np.minimum(4 * p, 1) - 1e-9).all()
    np.testing.assert_allclose(joint_p([Family(0.01)] * 3, np.array([0.01, 0.5])), [0.03, 1])


def test_the_joint_correction_holds_its_error_rate_and_beats_bonferroni():
    random, found = np.random.default_rng(0), []
    for _ in range(1000):
        maxima = random.normal(size=(400, 1)) + 0.5 * random.normal(size=(400, 6))
        p, families = families_of(maxima, "a" * 6)
        found.append([joint_p(families, p).min() <= 0.05, p.min() <= 0.05, 6 * p.min() <= 0.05])
    joint, uncorrected, bonferroni = np.mean(found, axis=0)
    assert bonferroni < 0.03 < joint < 0.064 < 0.09 < uncorrected


def test_a_study_is_corrected_jointly_and_its_methods_give_each_tests_own_size():
    for n in range(8):
        for run in {0: [1], 1: [2]}.get(n, [1, 2]):
            write_series(f"sub-{n:02}_task-rest_run-{run}")
    write_people(8)
    change = {"condition_column": "run", "conditions": [2, 1], "tail": "greater"}
    settings = SERIES | {
        "measures": ["network_metrics"],
        "network_metrics": {"n_nulls": 0, "sparsity": [0.34, 0.67], "weighted": True},
        "roi_connectivity": {"shrinkage": 0.2},
        "contrasts": [
            {"name": "g", "groups": ["a", "b"], "select": ["pearsonz", "net-globalauc"]},
            {"name": "change", "select": "pearsonz", **change},
        ],
        "statistics": {"discard_incomplete": True, "joint": "all", "seed": 7},
        "combine": {"per_run_tests": False},
        "report": {"enabled": True},
    }
    assert go(settings, "all").ok
    summary = table("out/group/joint/summary.tsv").query("correction == 'fwe'")
    assert (summary.least_p_joint >= summary.least_p).all()
    own = table(one("group/statistics/g/*pearsonz/results.tsv"))
    joint = table(one("group/joint/contrast-g*pearsonz_joint.tsv"))
    np.testing.assert_allclose(
        joint.p_joint_bonferroni, np.minimum(own.p_bonferroni * len(summary), 1)
    )
    assert len(summary) > 3
    text = methods()
    for words in (
        "tested a minus b (n = 8)",
        "(n = 6 with 12 scans)",
        "one-sided for effects above 0",
        "all 70 permutations or all 64 sign flips",
        "their results were averaged, weighted by their degrees of freedom, with correlations as",
        f"across the {len(summary)} families of g and change",
        "seed = 7",
    ):
        assert words in text
    assert go(level="group").n_computed == 0


STEPS = {"ALFF": "alff", "ReHo": "reho", "FCD": "fcd", "ROIConnectivity": "roi_connectivity"}
STEPS |= {"Denoise": "denoise", "RunNetworks": "network_metrics", "ResampleBOLD": "resample"}
STEPS |= {"SliceTiming": "slice_timing", "Realign": "realign", "VMHC": "vmhc"}


@pytest.mark.parametrize("step", STEPS)
def test_each_option_that_changes_a_number_changes_the_methods(step):
    section = getattr(Settings(), STEPS[step])
    facts = section.model_dump(mode="json") | {"seg": "x", "space": "MNI", "desc": "denoised"}
    facts |= {"others": []}
    n_changed = 0
    for field in section_fields(type(section)):
        number = isinstance(field.default, float | int) and field.kind != "switch"
        for value in [*field.choices, *[True, False] * (field.kind == "switch"), 0.03, 3]:
            if (number and isinstance(value, str)) or field.name in ("device", "graphml"):
                continue
            try:
                changed = type(section)(**{field.name: value}).model_dump(mode="json")
            except ValueError:
                continue
            if changed[field.name] != facts[field.name]:
                assert describe_step(step, facts | changed) != describe_step(step, facts), (
                    field.name
                )
                n_changed += 1
    assert n_changed


def test_a_test_of_maps_that_depend_on_differing_masks_says_so(tmp_path):
    maps = []
    for n in range(3):
        mask = load(MASK) > 0
        mask[: 3 * n] = False
        mask_file = save(f"{n}/mask.nii", mask, nib.load(MASK).affine)
        made = ReHo(in_file=CLEAN, mask_file=mask_file).run(cwd=str(tmp_path / str(n)))
        maps.append(made.outputs.reho)
    found = outputs(GroupTest, in_files=maps, skip_zeros=True, n_permutations=0)
    assert "masks_differ" in sidecar(found.stat_file)["NoteCodes"]


def test_init_suggests_one_result_of_each_measure_and_unequal_variances(study):
    assert command("init", study.raw) == 0
    text = Path("study.toml").read_text()
    start = text.index("# [[contrasts]]")
    Path("study.toml").write_text(text[:start] + text[start:].replace("# ", ""))
    settings = Settings.from_file("study.toml")
    assert (settings.statistics.variance, settings.combine.per_run_tests) == ("unequal", False)
    patterns = settings.contrasts[0].select
    assert len(patterns) == len(settings.measures)
    for pattern in patterns:
        found = study.out.glob(f"sub-01/func/*{pattern}*")
        assert len([path for path in found if path.suffix != ".json"]) == 1

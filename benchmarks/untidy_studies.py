"""Simulated studies that are untidy as real ones are, for error_rates.py."""

import logging
import tempfile
from collections.abc import Callable
from contextlib import chdir
from functools import cache
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from scipy import ndimage, signal

from brant_nipype import interfaces
from brant_nipype.core.grid import Grid, masked_values
from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.interfaces.common_ground import MapsOnGround
from simulated_groups import ball, smooth_maps

MASK = ball(800)
LAYOUT = Layout(800, mask=MASK, grid=Grid(MASK.shape, np.eye(4)))
BLOB = masked_values(
    np.linalg.norm(np.indices(MASK.shape) - MASK.shape[0] // 2, axis=0) < 2.5, MASK
)
N_RUNS, N_FRAMES, TARGET_DOF = 200, 200, 25


class Study(NamedTuple):
    maps: np.ndarray  # Scans × voxels, without any effect.
    people: dict[str, Any]
    planted: np.ndarray  # What each scan gains in the blob, when there is an effect.
    model: dict[str, Any]
    naive: dict[str, Any]  # The options that take no notice of what is untidy.
    naive_maps: np.ndarray | None = None


def noise(rng: np.random.Generator, count: int) -> np.ndarray:
    maps = smooth_maps(rng, MASK, count, fwhm=3)
    return maps / maps.std()


def unequal_groups(rng: np.random.Generator) -> Study:
    is_patient = np.arange(60) < 15
    maps = noise(rng, 60) * np.where(is_patient, 1.5, 1)[:, None]
    model = {"groups": "True,False", "variance": "unequal"}
    return Study(maps, {"group": is_patient}, 1.5 * is_patient, model, {"variance": "pooled"})


def skewed_groups(rng: np.random.Generator) -> Study:
    """The same groups with one variance, and χ² noise whose skewness is 1."""
    maps = sum(noise(rng, 60) ** 2 for _ in range(8)) / 4
    return unequal_groups(rng)._replace(maps=np.asarray(maps))


def unequal_sites(rng: np.random.Generator) -> Study:
    """Three groups at three sites. Most of the first is at the noisy site."""
    group, site = np.repeat([0, 1, 2], [15, 20, 25]), np.arange(60) % 3
    site[:10], age = 0, rng.normal(size=60)
    maps = noise(rng, 60) * np.array([2, 1, 1])[site, None] + 0.3 * age[:, None]
    people = {"group": group, "site": np.array(list("xyz"))[site], "age": age}
    model = {"groups": "0,1,2", "covariates": "site,age", "variance": "unequal"}
    return Study(maps, people, 2.0 * (group == 0), model, {"variance": "pooled"})


def four_visits(rng: np.random.Generator, term: str) -> Study:
    """Each of 24 people has their own level and slope, and about a third drop out."""
    person, visit = np.divmod(np.arange(96), 4)
    maps = noise(rng, 24)[person] + 0.7 * noise(rng, 24)[person] * (visit[:, None] - 1.5)
    maps += noise(rng, 96)
    stays = visit < rng.choice([2, 3, 4], 24, p=[0.15, 0.15, 0.7])[person]
    people = {"person": person, "group": person % 2, "ses": visit, "time": 6 * visit}
    model = {"formula": f"group * {term}", "effect": f"group:{term}", "categorical": "group"}
    return Study(
        maps[stays],
        {name: column[stays] for name, column in people.items()},
        (1.5 * (person % 2) * visit)[stays],
        model | {"paired": True, "pair_column": "person"},
        {"repeated": "classical"},
    )


def two_runs_twice(rng: np.random.Generator) -> Study:
    person, day, run = np.arange(96) // 4, np.arange(96) // 2, np.arange(96) % 2
    maps = noise(rng, 24)[person] + noise(rng, 48)[day] + noise(rng, 96)
    people = {"person": person, "group": person % 2, "ses": day % 2, "run": run}
    model = {"formula": "group * ses + run", "effect": "group:ses", "categorical": "group"}
    model |= {"paired": True, "pair_column": "person"}
    return Study(maps, people, 2.5 * (person % 2) * (day % 2), model, {"repeated": "classical"})


def change_with_motion(rng: np.random.Generator) -> Study:
    """People move more at the second visit, and motion raises every voxel."""
    person, visit = np.divmod(np.arange(48), 2)
    motion = rng.normal(size=48) + visit
    maps = noise(rng, 24)[person] + noise(rng, 48) + motion[:, None]
    averaged = motion.reshape(24, 2).mean(axis=1)[person]
    people = {"person": person, "ses": visit, "motion": motion, "averaged": averaged}
    model = {"conditions": "1,0", "condition_column": "ses", "pair_column": "person"}
    return Study(
        maps, people, 1.5 * visit, model | {"covariates": "motion"}, {"covariates": "averaged"}
    )


def numbered_sessions(rng: np.random.Generator) -> Study:
    """The planted effect is at the middle visit alone, so it has no slope."""
    person, visit = np.divmod(np.arange(72), 3)
    people = {"person": person, "group": person % 2, "ses": [f"{6 * v:02}" for v in visit]}
    model = {"formula": "group * ses", "effect": "group:ses", "categorical": "group"}
    model |= {"paired": True, "pair_column": "person"}
    maps, planted = noise(rng, 24)[person] + noise(rng, 72), 2.0 * (person % 2) * (visit == 1)
    return Study(maps, people, planted, model, {"continuous": "ses"})


def save(name: str, data: np.ndarray) -> str:
    image = nib.Nifti1Image(data.astype(np.float32), np.diag([3.0, 3, 3, 1]))
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = 2
    image.to_filename(name)
    return name


def measures_of_run(rng: np.random.Generator, share: float) -> dict[str, np.ndarray]:
    """Denoise a run by the default model. Jerks censor `share` of it, two frames at a time."""

    def run(name: str, **inputs: Any) -> Any:
        return getattr(interfaces, name)(num_threads=1, mask_file=mask, **inputs).run().outputs

    white = ndimage.gaussian_filter(rng.normal(size=(*MASK.shape, N_FRAMES)), (0.7, 0.7, 0.7, 0))
    bad = np.repeat(np.r_[False, rng.permutation(N_FRAMES // 2 - 1) < share * N_FRAMES / 2], 2)
    drift = np.cumsum(rng.normal(size=(N_FRAMES, 6)), 0) * [0.01, 0.01, 0.01, 2e-4, 2e-4, 2e-4]
    np.savetxt("rp.txt", drift + np.outer(np.cumsum(bad) % 2, [0.8, 0, 0, 0, 0, 0]))
    mask, x = save("mask.nii", MASK), np.indices(MASK.shape)[0]
    files = {
        "in_file": save("bold.nii", 1000 + 100 * signal.lfilter([1], [1, -0.4], white)),
        "wm_mask": save("wm.nii", MASK & (x == x[MASK].min())),
        "csf_mask": save("csf.nii", MASK & (x == x[MASK].max())),
    }
    found = {}
    for name, more in (("gfcd", {}), ("equalised", {"target_dof": TARGET_DOF})):
        clean = run("Denoise", **files, motion_file="rp.txt", fd_threshold=0.5, **more)
        made = {name: run("FCD", in_file=clean.out_file, device="blas").gfcd}
        made |= {} if more else {"alff": run("ALFF", in_file=clean.unfiltered_file).alff}
        found |= {k: masked_values(nib.load(path).get_fdata(), MASK) for k, path in made.items()}
    return found


@cache
def censored_runs() -> dict[str, np.ndarray]:
    """Each measure as whole and censored × runs × voxels. All studies draw from these."""
    rng = np.random.default_rng(0)
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        runs = [[measures_of_run(rng, share) for _ in range(N_RUNS)] for share in (0, 0.3)]
    found = {name: np.array([[run[name] for run in part] for part in runs]) for name in runs[0][0]}
    print({name: round(float(m[1].mean() / m[0].mean()), 3) for name, m in found.items()})
    return found


def one_group_censored(rng: np.random.Generator, measure: str, naive: str) -> Study:
    """Twenty people in each group, whose own level of the measure has an SD of 10%."""
    group, levels = np.repeat([0, 1], 20), rng.normal(1, 0.1, (40, 1))
    chosen = np.concatenate([rng.choice(N_RUNS, 20, replace=False) for _ in range(2)])
    maps, naive_maps = (censored_runs()[name][group, chosen] * levels for name in (measure, naive))
    planted = 1.5 * maps[:, BLOB].std(axis=0).mean() * group
    model = {"groups": "1,0", "variance": "unequal"}
    return Study(maps, {"group": group}, planted, model, {}, naive_maps)


def maps_of_a_mask(rng: np.random.Generator, is_cut: bool) -> dict[str, np.ndarray]:
    """Smoothed mALFF and mReHo within MASK: of the run's own mask, and on that common ground."""
    lowest = np.flatnonzero(MASK.any(axis=(0, 1)))[0]
    below = np.indices(MASK.shape)[2] <= lowest + 2  # A slab under the ball, which some runs lack.
    own, common = save("own.nii", MASK if is_cut else MASK | below), save("common.nii", MASK)
    white = ndimage.gaussian_filter(rng.normal(size=(*MASK.shape, 100)), (0.7, 0.7, 0.7, 0))
    inputs, found = {"in_file": save("bold.nii", 1000 + 100 * white), "num_threads": 1}, {}
    for name, step in (("alff", interfaces.ALFF), ("reho", interfaces.ReHo)):
        of_own = step(**inputs, mask_file=own).run().outputs.maps
        (smoothed,) = interfaces.Smooth(in_files=of_own[1], mask_file=own).run().outputs.out_files
        found[f"own {name}"] = masked_values(nib.load(smoothed).get_fdata(), MASK)
        maps = of_own if name == "alff" else step(**inputs, mask_file=common).run().outputs.maps
        finish = MapsOnGround(in_files=maps, run_mask=own, ground_file=common, core_file=common)
        smoothed = finish.run().outputs.out_files[3]  # The smoothed m map.
        found[name] = masked_values(nib.load(smoothed).get_fdata(), MASK)
    return found


@cache
def cut_runs() -> dict[str, np.ndarray]:
    """Each measure as whole and cut × runs × voxels. All studies draw from these."""
    rng = np.random.default_rng(0)
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        runs = [[maps_of_a_mask(rng, cut) for _ in range(N_RUNS)] for cut in (False, True)]
    return {name: np.array([[run[name] for run in part] for part in runs]) for name in runs[0][0]}


def one_group_cut(rng: np.random.Generator, measure: str) -> Study:
    """Twenty people in each group. One group lacks the lowest part of the brain."""
    group = np.repeat([0, 1], 20)
    chosen = np.concatenate([rng.choice(N_RUNS, 20, replace=False) for _ in range(2)])
    maps, naive_maps = (cut_runs()[name][group, chosen] for name in (measure, f"own {measure}"))
    planted = 1.5 * maps[:, BLOB].std(axis=0).mean() * group
    return Study(maps, {"group": group}, planted, {"groups": "1,0"}, {}, naive_maps)


STUDIES: dict[str, Callable[[np.random.Generator], Study]] = {
    "Masks differ, mALFF": lambda rng: one_group_cut(rng, "alff"),
    "Masks differ, mReHo": lambda rng: one_group_cut(rng, "reho"),
    "15 against 45": unequal_groups,
    "Skewed values": skewed_groups,
    "Three groups, a noisy site": unequal_sites,
    "Group × time": lambda rng: four_visits(rng, "time"),
    "Group × visit": lambda rng: four_visits(rng, "ses"),
    "Two runs in two sessions": two_runs_twice,
    "Post minus pre, with motion": change_with_motion,
    "Sessions 00, 06, 12": numbered_sessions,
    "Censored, ALFF": lambda rng: one_group_censored(rng, "alff", "alff"),
    "Censored, gFCD": lambda rng: one_group_censored(rng, "equalised", "gfcd"),
}

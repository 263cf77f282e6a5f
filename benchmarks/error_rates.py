"""How often each correction finds anything, over random splits that have nothing to find.

python benchmarks/error_rates.py [--abide FOLDER] [--frames BOLD MASK] [--splits 500]
python benchmarks/error_rates.py --surface DTSERIES
python benchmarks/error_rates.py --untidy [PART OF A STUDY'S NAME ...]

With none of those, it splits simulated maps.
"""

import argparse
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.image import index_img, smooth_img
from scipy.stats import binom
from untidy_studies import BLOB, LAYOUT, STUDIES

from brant_nipype.core.grid import Grid, masked_values
from brant_nipype.core.networks.analysis import analyze, areas
from brant_nipype.core.networks.weights import make_connectome
from brant_nipype.core.regions.connectivity import effective_frames
from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.core.statistics.results import Result
from brant_nipype.core.statistics.summaries import corrected
from brant_nipype.io.images import open_series
from brant_nipype.settings.networks import NetworkMetricsSettings
from measure import print_row
from simulated_groups import ball, run_test, smooth_maps

LEVEL = 0.05
SHUFFLES = 199  # With the data, 200 draws: so a level of 0.05 is met exactly.
BY_PERMUTATION = ("p_fwe", "p_cluster_size", "p_cluster_mass", "p_tfce", "p_nbs", "p_nbs_mass")
Findings = dict[tuple[str, str], bool]


def anything(case: str, result: Result) -> Findings:
    return {(case, name): np.nanmin(p) <= LEVEL for name, p in corrected(result).items()}


def split_of_maps(seed: int) -> Findings:
    """New noise each time: 40 people, 12,000 voxels, an FWHM of 3 voxels, and an effect of age."""
    rng, mask = np.random.default_rng(seed), ball(12_000)
    layout = Layout(12_000, mask=mask, grid=Grid(mask.shape, np.eye(4)))
    people = {"group": rng.permutation(40) % 2, "age": rng.normal(size=40)}
    maps = smooth_maps(rng, mask, 40, fwhm=3) + 0.1 * people["age"][:, None]
    return on_maps("Simulated maps", maps, people, layout, seed)


def on_maps(case: str, maps: np.ndarray, people: Any, layout: Layout, seed: int) -> Findings:
    options = {"groups": "1,0", "covariates": "age", "n_permutations": SHUFFLES, "seed": seed}
    methods, found = "cluster_size,cluster_mass,grf,monte_carlo", {}
    for cluster_p, more in ((0.001, ",tfce"), (0.01, "")):
        own = {"cluster_p": cluster_p, "corrections": methods + more, "n_simulations": SHUFFLES}
        found |= anything(
            f"{case}, {cluster_p}", run_test(maps.copy(), people, layout, **options, **own)
        )
    return found


@cache
def real_frames(bold: Path, mask_file: Path) -> tuple[np.ndarray, Layout]:
    """Every third frame of a run, smoothed by 6 mm, stands for a person."""
    image = smooth_img(index_img(bold, slice(0, None, 3)), 6)
    mask = nib.load(mask_file).get_fdata() > 0
    maps = np.array([masked_values(frame, mask) for frame in np.moveaxis(image.get_fdata(), 3, 0)])
    return maps, Layout(maps.shape[1], mask=mask, grid=Grid(mask.shape, image.affine))


def split_of_frames(bold: Path, mask_file: Path, seed: int) -> Findings:
    maps, layout = real_frames(bold, mask_file)
    people = {"group": np.random.default_rng(seed).permutation(len(maps)) % 2}
    return on_maps("Real frames", maps, people | {"age": np.arange(len(maps))}, layout, seed)


@cache
def surface_frames(path: Path) -> tuple[np.ndarray, Layout]:
    """Every fourth frame of a run on fsaverage5 stands for a person."""
    image = open_series(path)
    mask = np.ones(image.grid.shape, dtype=bool)
    return image.read_series(mask)[::4], Layout(image.grid.size, mask=mask, grid=image.grid)


def split_on_surface(path: Path, seed: int) -> Findings:
    """Also whether a patch within 15 mm of a random vertex is found, at a Cohen's d of 1.5."""
    rng, (maps, layout) = np.random.default_rng(seed), surface_frames(path)
    people = {"group": rng.permutation(len(maps)) % 2}
    options = {"groups": "1,0", "corrections": "cluster_size,cluster_mass,tfce", "seed": seed}
    options["n_permutations"] = SHUFFLES
    found = anything("Real surface frames", run_test(maps.copy(), people, layout, **options))
    points = layout.grid.positions(layout.mask)
    patch = np.linalg.norm(points - rng.choice(points), axis=1) < 15
    planted = maps + np.outer(people["group"], 1.5 * maps.std(axis=0) * patch)
    for name, p in corrected(run_test(planted, people, layout, **options)).items():
        found["Planted patch, power", name[2:]] = p[patch].min() <= LEVEL
    return found


@cache
def controls(folder: Path) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Their table, their edges as Fisher z, and their nodal efficiency's area."""
    people = pd.read_csv(folder / "participants.tsv", sep="\t").query("group == 'control'")
    options = NetworkMetricsSettings(metrics=("global_efficiency",), n_nulls=0)
    matrices = [np.corrcoef(np.loadtxt(folder / f"{n}_rois_cc200.1D").T) for n in people.file_id]
    networks = (next(areas(analyze(make_connectome(m, options), options))) for m in matrices)
    nodal = np.array([columns.nodal["nodal_efficiency"] for *_, columns in networks])
    return people, np.arctanh(np.array(matrices)[:, *np.triu_indices(200, 1)]), nodal


def split_of_abide(folder: Path, seed: int) -> Findings:
    table, edges, nodal = controls(folder)
    people = {name: table[name] for name in ("site", "age", "mean_fd")}
    people["group"] = np.random.default_rng(seed).permutation(len(table)) % 2
    options = {"groups": "1,0", "covariates": "site,age,mean_fd", "seed": seed}
    options |= {"n_permutations": SHUFFLES, "corrections": "nbs,nbs_mass"}
    found = anything("ABIDE nodes", run_test(nodal, people, Layout(200), **options))
    layout = Layout(edges.shape[1], ends=np.transpose(np.triu_indices(200, 1)))
    for cluster_p in (0.001, 0.01):
        result = run_test(edges, people, layout, cluster_p=cluster_p, **options)
        found |= anything(f"ABIDE edges, {cluster_p}", result)
    return found


def untidy_study(name: str, seed: int) -> dict[str, bool]:
    """What a study finds without an effect and with one; and what max-t finds if it is naive."""
    study = STUDIES[name](np.random.default_rng(seed))
    options = study.model | {"n_permutations": SHUFFLES, "seed": seed, "cluster_p": 0.01}
    naive_maps = study.maps if study.naive_maps is None else study.naive_maps
    effect = np.outer(study.planted, BLOB)

    def finds(maps: np.ndarray, where: Any, **more: Any) -> dict[str, bool]:
        result = run_test(maps.copy(), study.people, LAYOUT, **options | {"corrections": ()} | more)
        return {k: np.nanmin(p[where]) <= LEVEL for k, p in corrected(result).items()}

    found = finds(study.maps, ..., corrections="cluster_size,cluster_mass,tfce")
    return {name: found[name] for name in BY_PERMUTATION[:4]} | {
        "power": finds(study.maps + effect, BLOB)["p_fwe"],
        "naive": finds(naive_maps, ..., **study.naive)["p_fwe"],
        "naive power": finds(naive_maps + effect, BLOB, **study.naive)["p_fwe"],
    }


def partial_correlations(seed: int) -> dict[str, bool]:
    """Whether band-passed series with about 50 degrees of freedom count as too many."""
    spectrum = np.fft.rfft(np.random.default_rng(seed).normal(size=(540, 58)), axis=0)
    frequency = np.fft.rfftfreq(540, 2)
    spectrum[(frequency < 0.01) | (frequency > 0.08)] = 0
    series = np.fft.irfft(spectrum, axis=0)[180:360]
    return {f"{n} regions": n > effective_frames(series[:, :n]) for n in (30, 58)}


def report_untidy(parts: list[str], n_studies: int) -> None:
    cases = {name: partial(untidy_study, name) for name in STUDIES}
    for name, case in (cases | {"Partial correlations, noted": partial_correlations}).items():
        if any(part in name for part in parts or [""]):
            shares = pd.DataFrame(map(case, range(n_studies))).mean()
            print_row(name, *(f"{column} {share:.3f}" for column, share in shares.items()))


def report(split: Callable[[int], Findings], n_splits: int) -> None:
    counts = Counter[tuple[str, str]]()
    with ProcessPoolExecutor() as pool:
        for findings in pool.map(split, range(n_splits), chunksize=10):
            counts.update({key: int(found) for key, found in findings.items()})
    low, high = binom.interval(0.95, n_splits, LEVEL)
    print(f"The binomial 95% interval is {low / n_splits:.3f} to {high / n_splits:.3f}.")
    for (case, name), count in counts.items():
        verdict = "within" if low <= count <= high else "OUTSIDE"
        print_row(case, name, f"{count / n_splits:.3f}", verdict * (name in BY_PERMUTATION))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--abide", type=Path, help="its CC200 series, with participants.tsv")
    parser.add_argument("--frames", type=Path, nargs=2, help="a preprocessed run, and its mask")
    parser.add_argument("--surface", type=Path, help="a dtseries on fsaverage5")
    parser.add_argument("--untidy", nargs="*", help="simulated studies of these kinds, or of all")
    parser.add_argument("--splits", type=int, default=500)
    arguments = parser.parse_args()
    if arguments.abide:
        report(partial(split_of_abide, arguments.abide), arguments.splits)
    if arguments.frames:
        report(partial(split_of_frames, *arguments.frames), arguments.splits)
    if arguments.surface:
        report(partial(split_on_surface, arguments.surface), arguments.splits)
    if arguments.untidy is not None:
        report_untidy(arguments.untidy, arguments.splits)
    elif not (arguments.abide or arguments.frames or arguments.surface):
        report(split_of_maps, arguments.splits)

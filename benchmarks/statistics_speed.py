"""Permutation tests against their peers, on one thread each; and the memory of a large test.

python benchmarks/statistics_speed.py [peers] [sandwich] [memory]
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from threadpoolctl import threadpool_limits

from brant_nipype.core.grid import Grid, to_volume
from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.io.tables import write_table
from measure import against, describe_machine, measure, print_row
from simulated_groups import ball, run_test, smooth_maps

LARGE_TEST = """
from glob import glob
from brant_nipype.interfaces import GroupTest
files = {"in_files": glob("sub-*.nii"), "table_file": "people.tsv", "mask_file": "mask.nii"}
GroupTest(**files, groups="a,b", covariates="age,site", n_permutations=1000).run()
"""


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def report(name: str, peer: str, target: int, ours: Any, theirs: Any, their_count: int) -> None:
    """Each takes the number of permutations. A slow peer does fewer, and is extrapolated."""
    ours(1)  # Compiles.
    own, other = seconds(lambda: ours(1000)), seconds(lambda: theirs(their_count))
    if their_count < 1000:
        setup = seconds(lambda: theirs(1))
        other = setup + (other - setup) / (their_count - 1) * 999
    verdict = f"{target}{' MISSED' * (other / own < target)}"
    print_row(name, f"{own:.2f}", peer, f"{other:.1f}", f"{other / own:.0f}", verdict)


def compare_with_peers() -> None:
    import bct
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    warnings.simplefilter("ignore")
    rng, mask = np.random.default_rng(0), ball(50_000)
    group, age, motion = np.arange(60) % 2, *rng.normal(size=(2, 60))
    people = {"group": group, "age": age, "motion": motion}
    maps = smooth_maps(rng, mask, 60, fwhm=3)
    layout = Layout(maps.shape[1], mask=mask, grid=Grid(mask.shape, np.eye(4)))
    masker = NiftiMasker(nib.Nifti1Image(mask.astype(np.uint8), np.eye(4))).fit()
    in_their_order = np.array([to_volume(own, mask)[mask] for own in maps])

    def on_maps(**options: Any) -> Callable[[int], Any]:
        options |= {"groups": "1,0", "covariates": "age,motion"}
        return lambda n: run_test(maps.copy(), people, layout, n_permutations=n, **options)

    def nilearns(**options: Any) -> Callable[[int], Any]:
        model = group[:, None], in_their_order, np.column_stack([age, motion])
        return lambda n: permuted_ols(*model, n_perm=n, random_state=0, verbose=0, **options)

    matrices = rng.normal(size=(200, 200, 60))
    matrices += matrices.swapaxes(0, 1)
    upper = np.triu_indices(200, 1)
    edges = Layout(len(upper[0]), ends=np.transpose(upper))

    def our_nbs(n: int) -> Any:
        values = np.ascontiguousarray(matrices[upper].T)
        return run_test(values, people, edges, groups="1,0", cluster_p=0.004, n_permutations=n)

    def their_nbs(n: int) -> Any:
        with redirect_stdout(StringIO()):
            return bct.nbs_bct(matrices[..., ::2], matrices[..., 1::2], 3.0, k=n, seed=0)

    print_row("1,000 permutations", "s", "Peer", "Its s", "Times as fast", "Target")
    with threadpool_limits(1):
        report("Max-t", "nilearn", 8, on_maps(corrections=()), nilearns(), 1000)
        their_tfce = nilearns(masker=masker, tfce=True)
        for n in (6, 26):
            ours = on_maps(corrections="tfce", neighbors=n)
            report(f"TFCE, {n} neighbours", "nilearn, 6", 10, ours, their_tfce, 21)
        report("NBS", "bctpy", 100, our_nbs, their_nbs, 11)


def compare_with_pooled() -> None:
    """The wild bootstrap against the pooled test's permutations, in processor time."""
    rng, mask = np.random.default_rng(0), ball(50_000)
    layout = Layout(50_000, mask=mask, grid=Grid(mask.shape, np.eye(4)))
    maps = smooth_maps(rng, mask, 96, fwhm=3)
    gappy = maps.copy()
    for person in range(10):
        gappy[person, rng.random(50_000) < 0.01] = np.nan
    people = {"group": np.arange(60) % 4 == 0, "three": np.arange(60) % 3}
    people |= dict(zip(("age", "motion"), rng.normal(size=(2, 60)), strict=True))
    person, visit = np.divmod(np.arange(96), 4)
    visits = {"person": person, "group": person % 2, "ses": visit, "time": visit}
    two, welch = {"groups": "True,False"}, ({}, {"variance": "unequal"})
    covariates, repeated = {"covariates": "age,motion"}, ({"repeated": "classical"}, {})
    paired = {"paired": True, "pair_column": "person"}
    cases = {
        "Two groups": (maps[:60], people, two, welch),
        "With two covariates": (maps[:60], people, two | covariates, welch),
        "And missing voxels": (gappy[:60], people, two | covariates, welch),
        "Three groups": (maps[:60], people, {"groups": "0,1,2", "group_column": "three"}, welch),
    }
    cases["With two covariates, F"] = (
        maps[:60],
        people,
        cases["Three groups"][2] | covariates,
        welch,
    )
    for name in ("time", "ses"):
        model = paired | {"formula": f"group * {name}", "effect": f"group:{name}"}
        cases[f"Group × {name}, four visits"] = (maps, visits, model, repeated)
    print_row("5,000 permutations", "Pooled, s", "Sandwich, s", "Ratio")
    for name, (values, table, model, kinds) in cases.items():
        times = []
        for kind in kinds:
            with threadpool_limits(1):
                run_test(values.copy(), table, layout, n_permutations=1, **model, **kind)
                start = time.process_time()
                run_test(values.copy(), table, layout, **model, **kind)
                times.append(time.process_time() - start)
        print_row(name, *(f"{t:.1f}" for t in times), against(times[1] / times[0], 3))


def fit_a_thousand() -> None:
    """One person in ten lacks a slice."""
    rng, mask = np.random.default_rng(0), ball(230_000)
    with tempfile.TemporaryDirectory() as scratch:
        folder, rows = Path(scratch), []
        nib.save(nib.Nifti1Image(mask.astype(np.uint8), np.eye(4)), folder / "mask.nii")
        for n in range(1000):
            volume = to_volume(smooth_maps(rng, mask, 1, fwhm=3)[0], mask)
            volume[..., rng.integers(15) if n % 10 == 0 else slice(0)] = np.nan
            nib.save(nib.Nifti1Image(volume, np.eye(4)), folder / f"sub-{n}.nii")
            rows.append((f"sub-{n}", "ab"[n % 2], rng.uniform(20, 70), "vwxyz"[n % 5]))
        write_table(folder / "people.tsv", ("participant_id", "group", "age", "site"), rows)
        done = measure([sys.executable, "-c", LARGE_TEST], folder)
    print_row(
        f"1,000 people × {mask.sum():,} voxels", f"{done.seconds:.0f} s", f"{done.peak_gb:.2f} GB"
    )


if __name__ == "__main__":
    print(describe_machine())
    parts = {"peers": compare_with_peers, "sandwich": compare_with_pooled, "memory": fit_a_thousand}
    for part in sys.argv[1:] or parts:
        parts[part]()

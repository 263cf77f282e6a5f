"""Group ICA beside nilearn's CanICA, on simulated runs of 50,000 voxels × 200 frames.

    python benchmarks/group_ica.py [--people 40] [--many 400] [--components 20] [--fwhm 0] [--gzip]

Each program runs in a process of its own, on one thread, and is timed from the files to the
written components. Both make ten restarts and get the same mask and smoothing. The large group is
links to the same files.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.optimize import linear_sum_assignment

from measure import against, describe_machine, measure, print_row

SHAPE, N_VOXELS, N_FRAMES, N_NETWORKS = (45, 54, 45), 50_000, 200, 20
AFFINE = np.diag([3.0, 3, 3, 1])

CLOCK = {
    "start": "import time; wall, cpu = time.perf_counter(), time.process_time()",
    "stop": "print('took', time.perf_counter() - wall, time.process_time() - cpu)",
}
OURS = """
from brant_nipype.interfaces import GroupICA
{start}
made = GroupICA(in_files={files}, mask_file="mask.nii", n_components={count}, series_fwhm={fwhm},
                num_threads=1).run().outputs
{stop}
import os; os.replace(made.components_file, "{name}.nii.gz")
"""
CANICA = """
from nilearn.decomposition import CanICA
{start}
ica = CanICA(mask="mask.nii", n_components={count}, smoothing_fwhm={fwhm} or None, threshold=None,
             n_init=10, random_state=0, standardize="zscore_sample").fit({files})
ica.components_img_.to_filename("{name}.nii.gz")
{stop}
"""


def simulate(folder: Path, n_people: int, extension: str) -> tuple[np.ndarray, np.ndarray]:
    """Write runs of overlapping networks in noise. Returns the mask, and networks × voxels."""
    random, points = np.random.default_rng(0), np.moveaxis(np.indices(SHAPE), 0, -1)
    radius = np.linalg.norm((points - (np.array(SHAPE) - 1) / 2) / SHAPE, axis=-1)
    mask = np.zeros(SHAPE, dtype=bool)
    mask.flat[np.argsort(radius, axis=None)[:N_VOXELS]] = True
    nib.save(nib.Nifti1Image(mask.astype("u1"), AFFINE), folder / "mask.nii")
    inside = points[mask]
    centers = inside[random.choice(N_VOXELS, (N_NETWORKS, 3), replace=False)]
    networks = np.array(
        [sum(np.exp(-((inside - c) ** 2).sum(axis=1) / 14) for c in own) for own in centers], "f4"
    )
    volume = np.zeros((*SHAPE, N_FRAMES), "f4", order="F")
    for person in range(n_people):
        courses = ndimage.gaussian_filter1d(random.normal(size=(N_NETWORKS, N_FRAMES)), 2)
        courses *= random.uniform(0.5, 1.5, (N_NETWORKS, 1)) / courses.std()
        noise = random.standard_normal((N_VOXELS, N_FRAMES), "f4")
        volume[mask] = networks.T @ courses.astype("f4") + noise
        nib.save(nib.Nifti1Image(volume, AFFINE), folder / f"sub-{person}_bold{extension}")
    return mask, networks


def matched(first: np.ndarray, second: np.ndarray) -> str:
    """Give the least and the median |r| of maps that are paired one to one."""
    correlations = np.abs(np.corrcoef(first, second)[: len(first), len(first) :])
    paired = correlations[linear_sum_assignment(correlations, maximize=True)]
    return f"{paired.min():.3f}, {np.median(paired):.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in (("people", 40), ("many", 400), ("components", N_NETWORKS), ("fwhm", 0)):
        parser.add_argument(f"--{flag}", type=int, default=default)
    parser.add_argument("--gzip", action="store_true")
    options = parser.parse_args()
    os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    extension = ".nii.gz" if options.gzip else ".nii"
    print(describe_machine())
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        mask, networks = simulate(folder, options.people, extension)
        files = [f"sub-{n}_bold{extension}" for n in range(max(options.people, options.many))]
        for number in range(options.people, options.many):
            (folder / files[number]).symlink_to(files[number % options.people])
        os.sync()
        for name in files[: options.people]:  # Or the first program would pay for the cache.
            (folder / name).read_bytes()
        print_row(
            "Program", "People", "Seconds", "CPU seconds", "GB", "Least and median r, planted"
        )
        trials = [("GroupICA", OURS, options.people), ("CanICA", CANICA, options.people)]
        trials += [("GroupICA", OURS, options.many)] if options.many else []
        results = []
        for name, script, n_people in trials:
            values = {"count": options.components, "fwhm": options.fwhm, "name": name}
            text = script.format(files=files[:n_people], **values, **CLOCK)
            taken = measure([sys.executable, "-c", text], folder)
            wall, cpu = map(float, taken.output.rpartition("took")[2].split()[:2])
            maps = nib.load(folder / f"{name}.nii.gz").get_fdata()
            results.append((wall, cpu, maps[mask].T))
            memory = against(taken.peak_gb, 2 if script is OURS else None)
            times = f"{wall:.1f}", f"{cpu:.1f}"
            print_row(name, n_people, *times, memory, matched(networks, results[-1][2]))
    ours, theirs = results[:2]
    print(f"Share of CanICA's time: {against(ours[0] / theirs[0], 0.2)}")
    print(f"Share of CanICA's CPU time: {against(ours[1] / theirs[1], 0.2)}")
    print(f"Least and median r with CanICA: {matched(ours[2], theirs[2])}")


if __name__ == "__main__":
    main()

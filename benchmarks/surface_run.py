"""A simulated run of the HCP's size, from its file to all default outputs, on two cores.

python benchmarks/surface_run.py GRAYORDINATES LEFT_MESH RIGHT_MESH [--frames 1200]

GRAYORDINATES is any dense CIFTI file of the 91,282, and the meshes are fsLR's midthickness.
"""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from brant_nipype.core.grid import Grid
from brant_nipype.core.maps import smooth_frames
from brant_nipype.core.motion import MOTION_COLUMNS
from brant_nipype.io.image_writer import write_series
from brant_nipype.io.images import open_image
from brant_nipype.io.masked import with_meshes
from measure import against, describe_machine, measure

TARGET_SECONDS, TARGET_GB = 90, 2.5
TR, N_NETWORKS, TILE = 0.72, 12, 2048


def simulate(grid: Grid, n_frames: int) -> np.ndarray:
    """Frames × grayordinates: noise with an FWHM of 4 mm, and networks with slow time courses."""
    random, mask = np.random.default_rng(0), np.ones(grid.shape, dtype=bool)

    def fields(count: int, fwhm: float) -> np.ndarray:
        values = random.standard_normal((count, grid.size), dtype=np.float32)
        smooth_frames(values, mask, grid, fwhm, 2)
        return values / values.std(axis=0)

    networks = np.maximum(fields(N_NETWORKS, 15) - 0.8, 0)
    courses = pd.DataFrame(random.standard_normal((n_frames, N_NETWORKS))).ewm(span=12).mean()
    series = fields(n_frames, 4)
    series += (courses / courses.std()).to_numpy(np.float32) @ networks
    return 10_000 + 100 * series


def write_study(folder: Path, grayordinates: Path, meshes: list[Path], n_frames: int) -> Path:
    """Write one run in fMRIPrep's layout, and settings that name the meshes. Returns the run."""
    grid, run = open_image(grayordinates).grid, folder / "in/sub-01/func/sub-01_task-rest"
    path = Path(f"{run}_space-fsLR_den-91k_bold.dtseries.nii")
    series = simulate(with_meshes(grid, meshes, None), n_frames)
    write_series(path, series, np.ones(grid.shape, dtype=bool), grid, TR)
    Path(f"{run}_space-fsLR_den-91k_bold.json").write_text(json.dumps({"RepetitionTime": TR}))
    columns = [*MOTION_COLUMNS, "white_matter", "csf"]
    drift = np.random.default_rng(1).normal(0, 1e-4, (n_frames, len(columns))).cumsum(axis=0)
    confounds = pd.DataFrame(drift * [50, 50, 50, 1, 1, 1, 1e4, 1e4], columns=columns)
    confounds.to_csv(f"{run}_desc-confounds_timeseries.tsv", sep="\t", index=False)
    listed = json.dumps([str(mesh.absolute()) for mesh in meshes])
    (folder / "settings.toml").write_text(f"[input]\nmesh_files = {listed}\n")
    return path


def upper_triangle_seconds(path: Path) -> float:
    """Time nibabel's reading, and a bare matrix product of all pairs, from a twentieth of them."""
    start = time.perf_counter()
    series = nib.load(path, mmap=False).get_fdata(dtype=np.float32).T
    reading, n_pairs = time.perf_counter() - start, len(series) ** 2 / 2
    n_tiles, start = int(n_pairs / 20 / TILE**2), time.perf_counter()
    for _ in range(n_tiles):
        np.matmul(series[:TILE], series[TILE : 2 * TILE].T)
    return reading + (time.perf_counter() - start) * n_pairs / (n_tiles * TILE**2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("grayordinates", type=Path)
    parser.add_argument("meshes", type=Path, nargs=2)
    parser.add_argument("--frames", type=int, default=1200)
    arguments = parser.parse_args()

    print(describe_machine())
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        path = write_study(folder, arguments.grayordinates, arguments.meshes, arguments.frames)
        peer = upper_triangle_seconds(path)
        command = ["-m", "brant_nipype", "run", "in", "out", "--config", "settings.toml"]
        found = measure([sys.executable, *command, "--n-procs", 2], folder)
        n_maps = len(list(folder.glob("out/sub-01/func/*boldmap.dscalar.nii")))
        print(f"{n_maps} maps in {against(found.seconds, TARGET_SECONDS)} s, and", end=" ")
        print(f"{against(found.peak_gb, TARGET_GB)} GB.")
        print(f"That is {found.seconds / peer:.2f} of a bare product of all pairs, {peer:.0f} s.")


if __name__ == "__main__":
    main()

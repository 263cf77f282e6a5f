"""FCD, from .nii to maps, against a bare SGEMM over the upper triangle in the same run.

python benchmarks/voxelwise.py [CASE ...] [--repeats N] [--real BOLD MASK]
"""

import argparse
import json
import statistics
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from measure import against, describe_machine, measure, print_row
from simulated_runs import write_run


@dataclass(frozen=True)
class Case:
    n_voxels: int
    n_frames: int
    target: float | None
    target_gb: float | None = None
    threshold: float = 0.6
    band_passed: bool = True
    tr: float = 2.0
    device: str = "cpu"
    tiling: str | None = None  # In place of the one that suits the device.


CASES = {
    "band-passed": Case(50_000, 230, 0.7, 0.8),
    "full-rank": Case(50_000, 230, 1.3, band_passed=False),
    "low-threshold": Case(50_000, 230, 2, threshold=0.25),
    "avx2": Case(50_000, 230, None, tiling="avx2"),
    "blas": Case(50_000, 230, None, device="blas"),
    "2mm": Case(230_000, 230, 0.45, 2.5),
    "hcp": Case(230_000, 1200, 0.35, 3 * 230_000 * 1200 * 4 / 1e9, tr=0.72),
}

# A fresh process each time, as on a cluster. Only the imports are left out of the time.
_TIMED_FCD = """
import functools, json, sys, time
from brant_nipype.interfaces import FCD
from brant_nipype.interfaces.spon import fcd
fcd.EdgeCounter = functools.partial(fcd.EdgeCounter, tiling=sys.argv[1] or None)
start = time.perf_counter()
outputs = FCD(**json.loads(sys.argv[2])).run().outputs
print(json.dumps([time.perf_counter() - start, outputs.gfcd, outputs.lfcd]))
"""


def time_numpy(n_voxels: int, n_frames: int, tile: int, threshold: float | None = None) -> float:
    """Multiply the upper triangle's tiles. Given a threshold, also count edges as NumPy would."""
    vectors = np.random.default_rng(0).standard_normal((n_voxels, n_frames), dtype=np.float32)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    space, counts = np.zeros(tile * tile, dtype=np.float32), np.zeros(n_voxels, dtype=int)
    start = time.perf_counter()
    for i in range(0, n_voxels, tile):
        for j in range(i, n_voxels, tile):
            rows, columns = vectors[i : i + tile], vectors[j : j + tile]
            product = space[: len(rows) * len(columns)].reshape(len(rows), -1)
            np.matmul(rows, columns.T, out=product)
            if threshold is not None:
                edges = product > threshold
                counts[i : i + tile] += edges.sum(axis=1, dtype=np.uint16)
                if i != j:
                    counts[j : j + tile] += edges.sum(axis=0, dtype=np.uint16)
    return time.perf_counter() - start


def run_case(name: str, case: Case, bold: Path, mask: Path, folder: Path, repeats: int) -> None:
    inputs = {
        "in_file": str(bold),
        "mask_file": str(mask),
        "threshold": case.threshold,
        "device": case.device,
    }
    command = [sys.executable, "-c", _TIMED_FCD, case.tiling or ""]
    measure(
        [*command, json.dumps(inputs | {"threshold": 0.9, "frames": [1, 20]})], folder
    )  # Warm up.
    ours, bare, peak_gb = [], [], 0.0
    for _ in range(
        repeats if case.n_voxels < 100_000 else 1
    ):  # In turn, so both meet the same load.
        bare.append(time_numpy(case.n_voxels, case.n_frames, 2048))
        measured = measure([*command, json.dumps(inputs)], folder)
        seconds, gfcd, lfcd = json.loads(measured.output.splitlines()[-1])
        ours.append(seconds)
        peak_gb = max(peak_gb, measured.peak_gb)
    seconds, ratio = statistics.median(ours), statistics.median(np.divide(ours, bare))
    found = json.loads(Path(gfcd.replace(".nii.gz", ".json")).read_text())
    means = [nib.load(path).get_fdata().sum() / case.n_voxels for path in (gfcd, lfcd)]
    print_row(
        f"{name}: {case.n_voxels:,} × {case.n_frames}, r > {case.threshold}",
        found["KernelTiling"] or "BLAS",
        found["Rank"],
        "{:.0f}, {:.0f}".format(*means),
        f"{seconds:.2f}",
        f"{statistics.median(bare):.2f}",
        against(ratio, case.target),
        against(peak_gb, case.target_gb),
    )
    if name in ("band-passed", "full-rank"):
        tiled = time_numpy(case.n_voxels, case.n_frames, 1024, case.threshold)
        print_row(
            "tiled NumPy, gFCD alone, no files",
            "",
            "",
            "",
            f"{tiled:.2f}",
            "",
            f"{tiled / seconds:.1f}× ours",
            "",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of: {', '.join(CASES)}")
    parser.add_argument("--repeats", type=int, default=5, help="for cases under 100,000 voxels")
    parser.add_argument("--real", nargs=2, type=Path, metavar=("BOLD", "MASK"))
    arguments = parser.parse_args()

    print(describe_machine())
    print_row("Case", "Tile", "Rank", "Mean gFCD, lFCD", "FCD, s", "SGEMM, s", "Ratio", "Peak GB")
    print_row(*["---"] * 8)
    for name in arguments.cases or ([] if arguments.real else CASES):
        case = CASES[name]
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            write_run(folder, case.n_voxels, case.n_frames, case.tr, case.band_passed)
            run_case(
                name, case, folder / "bold.nii", folder / "mask.nii", folder, arguments.repeats
            )
    if arguments.real:
        bold, mask = (path.absolute() for path in arguments.real)
        size = int((nib.load(mask).get_fdata() > 0.5).sum()), nib.load(bold).shape[3]
        with tempfile.TemporaryDirectory() as temporary:
            plain = Path(temporary, "bold.nii")
            nib.save(nib.load(bold), plain)
            for threshold in (0.6, 0.25):
                case = Case(*size, target=None, threshold=threshold)
                run_case("real", case, plain, mask, Path(temporary), arguments.repeats)


if __name__ == "__main__":
    main()

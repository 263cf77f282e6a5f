"""What it costs to check an OpenCL pass against NumPy, as a share of that pass in the same run.

python benchmarks/device_check.py [CASE ...] [--repeats N]
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil

from brant_nipype.cl import edge_counter
from brant_nipype.core.parallel import limited_threads
from brant_nipype.core.voxelwise.edges import EdgeQuery
from brant_nipype.core.voxelwise.factors import factorize
from brant_nipype.core.voxelwise.spot_check import find_mismatch, sample_voxels
from brant_nipype.io.images import open_series, read_mask
from brant_nipype.io.masked import read_masked
from measure import against, describe_machine, print_row
from simulated_runs import write_run

TARGET_PERCENT = 2
USUAL = EdgeQuery((0.6,), fisher=True)
CASES = {  # Voxels, whether they are band-passed, and the query.
    "small": (20_000, True, USUAL),
    "band-passed": (50_000, True, USUAL),
    "full-rank": (50_000, False, USUAL),
    "low-threshold": (50_000, True, EdgeQuery((0.25,), fisher=True)),
    "everything": (50_000, True, EdgeQuery((0.0, 0.25, 0.6), negative=True, distance=75)),
    "2mm": (230_000, True, USUAL),
}


def simulate(n_voxels: int, band_passed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the vectors and positions of a simulated run of 230 frames."""
    with tempfile.TemporaryDirectory() as folder:
        write_run(Path(folder), n_voxels, 230, 2.0, band_passed)
        image = open_series(Path(folder, "bold.nii"))
        mask = read_mask(Path(folder, "mask.nii"), image.grid)
        series, voxels = read_masked(image, mask, None, None)
    positions = voxels.positions()
    return factorize(series).vectors, (positions - positions.mean(axis=0)).astype(np.float32)


def cpu_seconds() -> float:
    """Return the CPU time of this process and of its OpenCL worker."""
    workers = psutil.Process().children()
    return time.process_time() + sum(sum(worker.cpu_times()[:2]) for worker in workers)


def run_case(name: str, repeats: int) -> None:
    n_voxels, band_passed, query = CASES[name]
    vectors, positions = simulate(n_voxels, band_passed)
    passes, checks = [], []
    with edge_counter.EdgeCounter(query, "cpu") as counter:
        for _ in range(repeats if n_voxels < 100_000 else 1):
            start = cpu_seconds()
            with patch.object(edge_counter, "find_mismatch", return_value=None):
                totals = counter.total(vectors, positions)
            passes.append(cpu_seconds() - start)
            start = time.process_time()
            assert find_mismatch(vectors, positions, query, totals) is None
            checks.append(time.process_time() - start)
    print_row(
        f"{name}: {n_voxels:,} voxels",
        vectors.shape[1],
        len(sample_voxels(totals.counts(0), 0)),
        f"{statistics.median(passes):.2f}",
        f"{1000 * statistics.median(checks):.0f}",
        against(100 * statistics.median(np.divide(checks, passes)), TARGET_PERCENT),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of: {', '.join(CASES)}")
    parser.add_argument("--repeats", type=int, default=3, help="for cases under 100,000 voxels")
    arguments = parser.parse_args()

    print(describe_machine())
    print_row("Case", "Rank", "Voxels checked", "Pass, CPU s", "Check, CPU ms", "Percent")
    print_row(*["---"] * 6)
    with limited_threads(1):
        for name in arguments.cases or CASES:
            run_case(name, arguments.repeats)


if __name__ == "__main__":
    main()

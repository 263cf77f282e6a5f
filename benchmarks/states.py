"""Processor time and peak memory of dynamic states, by the number of simulated participants.

python benchmarks/states.py [--people 100 400] [--regions 264] [--frames 200]
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from measure import cpu_seconds, describe_machine, measure, print_row

STEP = """
from glob import glob
from brant_nipype.interfaces import DynamicStates
DynamicStates(in_files=sorted(glob("sub-*.npy"))[:{}], tr=2, num_threads=1).run()
"""


def write_people(folder: Path, count: int, n_regions: int, n_frames: int) -> None:
    """Each participant goes through four states, in which the regions follow other signals."""
    rng = np.random.default_rng(0)
    modules = rng.integers(7, size=(4, n_regions))
    for number in range(count):
        states = np.repeat(rng.integers(4, size=n_frames), 40)[:n_frames]
        shared = np.take_along_axis(rng.normal(size=(n_frames, 7)), modules[states], axis=1)
        np.save(folder / f"sub-{number:04}.npy", shared + rng.normal(size=shared.shape))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, nargs="+", default=[100, 400])
    parser.add_argument("--regions", type=int, default=264)
    parser.add_argument("--frames", type=int, default=200)
    options = parser.parse_args()
    print(describe_machine())
    print_row("Participants", "Processor seconds", "Peak GB")
    with tempfile.TemporaryDirectory() as scratch:
        write_people(Path(scratch), max(options.people), options.regions, options.frames)
        for count in options.people:
            before = cpu_seconds()
            found = measure([sys.executable, "-c", STEP.format(count)], Path(scratch))
            print_row(count, f"{cpu_seconds() - before:.0f}", f"{found.peak_gb:.2f}")


if __name__ == "__main__":
    main()

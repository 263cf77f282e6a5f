"""Planning and submitting 100 and 1,000 subjects to real schedulers, with the jobs on hold.

sudo .ci/with-schedulers python benchmarks/study_size.py
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import psutil

from brant_nipype import Settings
from brant_nipype.demo.dataset import write_dataset
from measure import describe_machine, measure, print_row

SIZES = (100, 1000)
HOLD_AND_CLEAR = {
    "SLURMGraph": ("--hold", ["scancel", "--user=root"]),
    "SGEGraph": ("-h", ["qdel", "-u", "root"]),
}


def write_study(source: Path, folder: Path, n_subjects: int) -> None:
    """Every subject links to one simulated subject's scans, and has its own sidecar."""
    metadata = json.loads((source / "task-rest_bold.json").read_text())
    for number in range(n_subjects):
        subject = f"sub-{number:04}"
        for scan in source.glob("sub-01/*/*.nii.gz"):
            link = folder / str(scan.relative_to(source)).replace("sub-01", subject)
            link.parent.mkdir(parents=True)
            link.symlink_to(scan)
        (folder / f"{subject}/func/{subject}_task-rest_bold.json").write_text(json.dumps(metadata))


def memory_while_running(command: list[object], folder: Path) -> float:
    """The peak, in GB, of a controller that stays, over its first 45 seconds."""
    process = psutil.Popen(list(map(str, command)), cwd=folder, stderr=subprocess.DEVNULL)
    peak = 0
    for _ in range(450):
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.1)
    process.send_signal(signal.SIGINT)
    process.wait()
    return peak / 1e9


def main() -> None:
    if not os.environ.get("BRANT_TEST_CLUSTER"):
        raise SystemExit("This cancels all of root's jobs, so run it under .ci/with-schedulers.")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # If ignored, children ignore it too.
    print(describe_machine())
    print_row(
        "Plugin", "Subjects", "Submit, s", "Controller, GB", "Status, s", "Ratio (target ≤ 12)"
    )
    print_row(*["---"] * 6)
    brant = [sys.executable, "-m", "brant_nipype"]
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        write_dataset(folder / "source", 0)
        for size in SIZES:
            write_study(folder / "source", folder / str(size), size)
        for plugin, (hold, clear) in HOLD_AND_CLEAR.items():
            (folder / "hold.toml").write_text(Settings(cluster={"extra_args": hold}).to_toml())
            seconds = []
            for size in SIZES:
                out, options = f"{plugin}{size}", ["--plugin", plugin, "--config", "hold.toml"]
                submitted = measure([*brant, "run", size, out, *options], folder)
                asked = measure([*brant, "status", out], folder)
                subprocess.run(clear, check=True, capture_output=True)
                if f"{size} queued" not in asked.output:
                    raise SystemExit(asked.output)
                seconds.append(submitted.seconds)
                figures = (
                    submitted.seconds,
                    submitted.own_peak_gb,
                    asked.seconds,
                    seconds[-1] / seconds[0],
                )
                print_row(plugin, size, *(f"{figure:.2f}" for figure in figures))
        for plugin, size in product(("SLURM", "MultiProc"), SIZES):
            command = [*brant, "run", size, f"{plugin}{size}", "--plugin", plugin]
            print_row(plugin, size, "", f"{memory_while_running(command, folder):.2f}", "", "")


if __name__ == "__main__":
    main()

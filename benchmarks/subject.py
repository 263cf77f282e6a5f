"""One whole subject on two cores, against ANTs SyN on its T1w alone, and each step's memory.

python benchmarks/subject.py BIDS [--ants-python PYTHON]

antspyx pins old NumPy and SciPy, so it needs an environment of its own.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import nibabel as nib
from nipype.utils.filemanip import loadpkl

from brant_nipype.external.normalization import template_at
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.image_writer import write_image
from brant_nipype.nodes import StepNode
from measure import describe_machine, measure, print_row

TARGET_GB = 3

_ANTS = """
import os, sys, time
os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "2"
import ants
fixed, head, mask = (ants.image_read(path) for path in sys.argv[1:])
start = time.perf_counter()
fit = ants.registration(fixed, head * mask, "SyNCC")
seconds = time.perf_counter() - start
ants.image_write(ants.apply_transforms(fixed, head, fit["fwdtransforms"]), "ants.nii")
print(seconds)
"""
_ONE_STEP = """
import sys, brant_nipype.interfaces
from nipype.utils.filemanip import loadpkl
loadpkl(sys.argv[1]).interface.run()
"""


def compare_with_ants(python: Path, folder: Path, our_seconds: float) -> None:
    """ANTs gets the easier job: our bias-corrected, extracted brain."""
    template = template_at(2)
    write_image(folder / "template.nii", template.volume, template.grid)
    head = min(
        folder.glob("out/sub-*/**/anat/*_desc-preproc_T1w.nii.gz"), key=lambda p: len(p.name)
    )
    mask = head.with_name(head.name.replace("preproc_T1w", "brain_mask"))
    seconds = float(
        measure([python, "-c", _ANTS, "template.nii", head, mask], folder).output.split()[-1]
    )
    score = template.score(nib.load(folder / "ants.nii").get_fdata())
    print(
        f"ANTs SyN (CC), T1w alone: {seconds:.0f} s, r = {score:.2f}. "
        f"Ratio {our_seconds / seconds:.2f} (target < 1)."
    )


def compare_estimates(folder: Path) -> None:
    print_row("Step", "Seconds", "Peak GiB", "Estimate")
    print_row(*["---"] * 4)
    for saved in sorted(folder.glob("out/.work/**/_node.pklz"), key=lambda p: p.stat().st_mtime):
        node = loadpkl(saved)
        if isinstance(node.interface, Step):
            peak = measure([sys.executable, "-c", _ONE_STEP, saved], folder).peak_gb * 1e9 / 2**30
            estimate = StepNode(node.interface, "step").mem_gb
            verdict = "" if peak <= estimate else " TOO LOW"
            print_row(
                node.name,
                f"{node.result.runtime.duration:.1f}",
                f"{peak:.2f}",
                f"{estimate}{verdict}",
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bids", type=Path, help="a dataset of one subject with one run")
    parser.add_argument("--ants-python", type=Path, help="a Python that has antspyx")
    parser.add_argument("--steps", action="store_true", help="also measure each step's memory")
    arguments = parser.parse_args()

    print(describe_machine())
    command = [
        sys.executable,
        "-m",
        "brant_nipype",
        "run",
        arguments.bids.absolute(),
        "out",
        "--n-procs",
        2,
    ]
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        first, again = measure(command, folder), measure(command, folder)
        print(
            f"Whole subject: {first.seconds:.0f} s, {first.peak_gb:.2f} GB (target < {TARGET_GB})."
        )
        print(f"Rerun: {again.seconds:.1f} s. {again.output.splitlines()[-2]}", flush=True)
        if arguments.ants_python:
            compare_with_ants(arguments.ants_python.absolute(), folder, first.seconds)
        if arguments.steps:
            compare_estimates(folder)


if __name__ == "__main__":
    main()

"""Headers that claim too much are refused at once, in a process with little memory or time."""

import gzip
import io
import struct
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.io import savemat

from brant_nipype import InputError, limits
from brant_nipype.interfaces import BiasCorrect, SeriesConnectivity
from brant_nipype.io.atlases import read_atlas
from helpers import ROOT, outputs, python, save

CAPPED = """
import resource, sys
from brant_nipype import InputError
from brant_nipype.io.arrays import read_array
from brant_nipype.io.images import open_image
import scipy.io
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (int(sum(resource.getrusage(0)[:2])) + 4,) * 2)
for path in sys.argv[1:]:
    try:
        open_image(path).read() if ".nii" in path else read_array(path)
    except InputError as error:
        print(error)
"""


def claiming(shape, kind=nib.Nifti1Header):
    header = kind()
    header.set_data_shape(shape)
    header["vox_offset"] = header.sizeof_hdr + 4
    return header.binaryblock + bytes(1000)


def test_nothing_that_is_claimed_is_allocated():
    array, matlab = io.BytesIO(), io.BytesIO()
    layout = {"descr": "<f8", "fortran_order": False, "shape": (19_000, 19_000)}
    np.lib.format.write_array_header_1_0(array, layout)
    savemat(matlab, {"a": np.zeros((3, 5))})
    forged = gzip.compress(claiming((512, 512, 512, 8)))[:-4] + struct.pack("<I", 352)
    files = {
        "voxels.nii": (claiming((30_000,) * 3), "limits are"),
        "frames.nii": (claiming((2, 2, 2, 10**9), nib.Nifti2Header), "limits are"),
        "overflow.nii": (claiming((2**32,) * 3, nib.Nifti2Header), ""),
        "short.nii": (claiming((400, 400, 400, 100)), "truncated"),
        "short.nii.gz": (gzip.compress(claiming((400, 400, 400, 100))), "truncated"),
        "forged.nii.gz": (forged, "truncated"),
        "short.npy": (array.getvalue(), "can be read"),
        "large.mat": (
            matlab.getvalue().replace(struct.pack("<2i", 3, 5), struct.pack("<2i", 10**5, 10**5)),
            "limits are",
        ),
        "wide.csv": ((b"1.5," * (limits.NODES + 1) + b"\n") * 2, "limits are"),
        "wider.csv": ((b"1.5," * 25_000 + b"1\n") * 200, "limits are"),
        "heavy.csv": ((b"1.5," * 999 + b"1\n") * 4000, "GiB of memory"),
        "long.csv": (b"", "limit for text"),
    }
    for name, (content, _) in files.items():
        Path(name).write_bytes(content)
    with Path("long.csv").open("wb") as file:
        file.truncate(limits.TEXT_BYTES + 1)
    finished = python("-c", CAPPED, *files, OPENBLAS_NUM_THREADS=1)
    assert finished.returncode == 0, finished.stderr
    for line, (name, (_, cause)) in zip(finished.stdout.splitlines(), files.items(), strict=True):
        assert line.startswith(f"{name}: ")
        assert cause in line


def test_a_matrix_that_would_not_fit_is_refused(monkeypatch):
    np.save("series.npy", np.random.default_rng(0).normal(size=(5, 19_000)))
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "4096")
    with pytest.raises(InputError, match=r"series\.npy: a matrix of its 19,000 regions needs"):
        outputs(SeriesConnectivity, in_file="series.npy")


def test_a_head_of_200_metres_and_an_atlas_of_every_voxel_are_refused():
    head = save("head.nii", np.ones((20, 20, 20), "f4"), np.diag([1e4, 1e4, 1e4, 1]))
    with pytest.raises(InputError, match=r"head\.nii.*units"):
        outputs(BiasCorrect, in_file=head)
    with pytest.raises(InputError, match="27,000 regions"):
        read_atlas(save("atlas.nii", np.arange(1, 27_001, dtype="i4").reshape(30, 30, 30)))


def test_the_manual_states_them():
    page = (ROOT / "docs/inputs.md").read_text()
    assert all(f"{value:,}" in page for name, value in vars(limits).items() if name.isupper())

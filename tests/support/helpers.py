"""Paths and small tools for the tests. Files are read and written with nibabel, not our `io`."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from brant_nipype.notes import noting

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
BRANT = ROOT / "data/reference/brant"
PEERS = ROOT / "data/reference/peers"
BOLD, CLEAN = (BRANT / f"inputs/sub01/{name}.nii.gz" for name in ("bold", "clean"))
MASK = BRANT / "inputs/mask.nii.gz"
MOTION = BRANT / "inputs/sub01/rp_bold.txt"
NUISANCE = {
    "in_file": BOLD,
    "mask_file": MASK,
    "motion_file": MOTION,
    "wm_mask": BRANT / "inputs/wm.nii.gz",
    "csf_mask": BRANT / "inputs/csf.nii.gz",
}
AFFINE = np.diag([3.0, 3, 3, 1])


def load(path):
    """An image's values in RAS order."""
    return nib.as_closest_canonical(nib.load(path)).get_fdata()


def save(path, data, affine=AFFINE, tr=2.0):
    data = np.asarray(data)
    image = nib.Nifti1Image(data.astype(np.uint8) if data.dtype == bool else data, affine)
    if data.ndim == 4 and tr:
        image.header["pixdim"][4] = tr
        image.header.set_xyzt_units("mm", "sec")
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)
    return Path(path).absolute()


def sidecar(path):
    path = Path(path)
    return json.loads(path.with_name(path.name.split(".")[0] + ".json").read_text())


def table(path):
    return pd.read_csv(path, sep="\t", dtype={"participant_id": str})


def outputs(interface, **inputs):
    return interface(**inputs).run().outputs


@contextmanager
def noted():
    """Collect the codes of what the readers note."""
    codes = []
    with noting(lambda _, code: codes.append(code)):
        yield codes


def assert_same_map(found, expected, tolerance=1e-5):
    """Equal within a fraction of the largest value. BRANT's NaN outside the mask is our 0."""
    expected = np.nan_to_num(expected if isinstance(expected, np.ndarray) else load(expected))
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(
        load(found), expected, rtol=0, atol=tolerance * np.abs(expected).max()
    )


def python(*arguments, prefix=(), timeout=900, **environment):
    return subprocess.run(
        [*prefix, sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        env={**os.environ, **{name: str(value) for name, value in environment.items()}},
    )


def brant(*arguments, **options):
    return python("-m", "brant_nipype", *arguments, **options)


def peer(name, **options):
    """A table of the DPABI, GRETNA and CONN reference set."""
    return np.loadtxt(PEERS / name, delimiter=",", **options)


def as_image(series, path="series.nii"):
    """Frames × signals as a row of voxels."""
    return save(path, np.asarray(series, dtype=np.float32).T[:, None, None])


def as_series(path):
    return load(path)[:, 0, 0].T


def save_jerks(path, flagged):
    """A motion file whose displacement is 1 mm at the flagged frames, and 0 at the others."""
    np.savetxt(path, np.outer(np.cumsum(flagged), np.eye(6)[0]))
    return Path(path).absolute()


def save_events(path, **blocks):
    rows = [(onset, length, kind) for kind, spans in blocks.items() for onset, length in spans]
    pd.DataFrame(rows, columns=["onset", "duration", "trial_type"]).to_csv(
        path, sep="\t", index=False
    )
    return Path(path).absolute()

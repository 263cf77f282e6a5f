"""Transforms in ITK's formats, which ANTs reads. ITK's world is LPS; ours is RAS."""

import re

import nibabel as nib
import numpy as np
from isal import igzip

from brant_nipype.core.warps import Warp
from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath, replacing, write_text
from brant_nipype.io.images import open_image
from brant_nipype.text import read_text

RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_FLIP_VECTOR = np.array([-1, -1, 1], dtype=np.float32)


def write_affine(path: StrPath, pull: np.ndarray) -> None:
    """Write an affine as ITK's text. `pull` takes points of the fixed image to the moving."""
    matrix = RAS_TO_LPS @ pull @ RAS_TO_LPS
    parameters = " ".join(f"{v:.12g}" for v in (*matrix[:3, :3].ravel(), *matrix[:3, 3]))
    write_text(
        path,
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {parameters}\nFixedParameters: 0 0 0\n",
    )


def read_affine(path: StrPath) -> np.ndarray:
    """Read an affine in ITK's text form, as a 4 × 4 matrix in RAS."""
    try:
        parameters, center = (
            np.array(line.split(), dtype=float)
            for line in re.findall(r"^(?:Fixed)?Parameters:(.*)$", read_text(path), re.MULTILINE)
        )
        matrix = np.eye(4)
        matrix[:3, :3] = parameters[:9].reshape(3, 3)
        matrix[:3, 3] = parameters[9:].reshape(3) + center - matrix[:3, :3] @ center
    except ValueError:
        raise InputError(f"{path}: not an affine transform. Give one in ITK's text form.") from None
    return RAS_TO_LPS @ matrix @ RAS_TO_LPS


def write_warp(path: StrPath, warp: Warp) -> None:
    """Write a warp as ITK's displacement field, in NIfTI."""
    vectors = (warp.displacement.astype(np.float32) * _FLIP_VECTOR)[:, :, :, None, :]
    image = nib.Nifti1Image(vectors, warp.grid.affine)
    image.set_qform(warp.grid.affine, warp.grid.space_code or 2)
    image.set_sform(warp.grid.affine, warp.grid.space_code or 2)
    image.header.set_xyzt_units("mm")
    image.header.set_intent("vector")
    content = image.to_bytes()
    with replacing(path) as partial:
        partial.write_bytes(
            igzip.compress(content, 1, mtime=0) if str(path).endswith(".gz") else content
        )


def read_warp(path: StrPath) -> Warp:
    """Read a displacement field in ITK's form, as a warp in RAS."""
    image = open_image(path)
    if image.header.get_data_shape()[3:] != (1, 3):
        raise InputError(f"{path}: not a displacement field. Give one in ITK's form, x×y×z×1×3.")
    return Warp(image.read() * _FLIP_VECTOR, image.grid)

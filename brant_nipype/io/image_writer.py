"""Writing images: NIfTI-1 frame by frame, or CIFTI for data on a surface."""

from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any, Literal

import nibabel as nib
import numpy as np
from isal import igzip

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid
from brant_nipype.io.acquisition import header_tr
from brant_nipype.io.cifti_writer import write_dense
from brant_nipype.io.files import StrPath, replacing
from brant_nipype.io.images import Image

Kind = Literal["map", "series", "labels"]

_CIFTI_EXTENSIONS = {"map": ".dscalar.nii", "series": ".dtseries.nii", "labels": ".dlabel.nii"}


def image_name(stem: str, grid: Grid, kind: Kind = "map") -> str:
    """Return a name with the extension that an image on this grid needs."""
    return stem + (_CIFTI_EXTENSIONS[kind] if isinstance(grid, Grayordinates) else ".nii.gz")


def kind_of_image(image: Image) -> Kind:
    """Return whether an image's frames are a series in time, or maps. Only CIFTI tells."""
    is_series = image.n_frames > 1 and not image.path.name.endswith(_CIFTI_EXTENSIONS["map"])
    return "series" if is_series else "map"


def write_frames(
    path: StrPath,
    frames: Iterable[np.ndarray],
    n_frames: int | None,
    grid: Grid,
    *,
    dtype: type = np.float32,
    tr: float | None = None,
    description: str = "",
    comment: str = "",
) -> None:
    """Write 3D or flat frames; as one 3D image if `n_frames` is None."""
    if isinstance(grid, Grayordinates):
        values = np.fromiter(map(np.ravel, frames), (np.float32, grid.size), n_frames or 1)
        marks: Any = {"description": description, "comment": comment}
        write_dense(path, values, grid, tr=tr, is_mask=dtype is np.uint8, **marks)
        return
    header = nib.Nifti1Header()
    header.set_data_shape(grid.shape if n_frames is None else (*grid.shape, n_frames))
    header.set_data_dtype(dtype)
    header.set_sform(grid.affine, grid.space_code or 2)
    header.set_qform(grid.affine, grid.space_code or 2)
    header.set_xyzt_units("mm", "sec" if tr else "unknown")
    header["pixdim"][4] = tr or 0
    _mark(header, description, comment)
    _write(path, header, (np.asarray(frame, dtype=dtype).tobytes(order="F") for frame in frames))


def _mark(header: nib.Nifti1Header, description: str = "", comment: str = "") -> None:
    header["descrip"] = description
    if comment:
        header.extensions.append(nib.nifti1.Nifti1Extension("comment", comment.encode()))


def _write(path: StrPath, header: nib.Nifti1Header, frames: Iterable[bytes]) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        # No name or time in the gzip header, so that a rerun seldom changes a file.
        stream: Any = nullcontext(file)
        if str(path).endswith(".gz"):
            stream = igzip.IGzipFile(filename="", mode="wb", compresslevel=1, fileobj=file, mtime=0)
        with stream as output:
            header.write_to(output)
            for frame in frames:
                output.write(frame)


def copy_frames(image: Image, frames: range, path: StrPath, tr: float | None) -> None:
    """Copy some frames of a NIfTI-1 image, with its own header, data type and scaling."""
    source: Any = nib.load(image.path)
    header = source.header.copy()
    header.extensions.clear()
    header.set_data_shape((*image.grid.shape, len(frames)) if len(frames) > 1 else image.grid.shape)
    header.set_slope_inter(source.dataobj.slope, source.dataobj.inter)
    header.set_data_offset(0)
    header["pixdim"][4] = tr or 0
    stored = source.dataobj.get_unscaled().reshape(-1, image.n_frames, order="F")
    _write(path, header, (stored[:, frame].tobytes() for frame in frames))


def rewrite_image(
    image: Image, path: StrPath, grid: Grid, blank: np.ndarray | None = None, **marks: str
) -> None:
    """Write an image again on `grid`, in its own data type and scaling, with 0 in `blank`.

    No text of its header is kept, apart from the `marks` that are given.
    """
    source: Any = nib.load(image.path)
    stored, header = np.array(source.dataobj.get_unscaled()), nib.Nifti1Header()
    slope, intercept = source.dataobj.slope, source.dataobj.inter
    stored = stored.reshape(*image.grid.shape, -1, order="F").astype(stored.dtype.newbyteorder("="))
    if blank is not None:
        whole = np.iinfo(stored.dtype) if stored.dtype.kind in "iu" else None
        zero = -intercept / slope
        stored[blank] = np.clip(round(zero), whole.min, whole.max) if whole else zero
    header.set_data_shape(stored.shape if image.n_frames > 1 else stored.shape[:3])
    header.set_data_dtype(stored.dtype)
    header.set_slope_inter(slope, intercept)
    header.set_sform(grid.affine, grid.space_code or 2)
    header.set_qform(grid.affine, grid.space_code or 2)
    if image.n_frames > 1:
        header["pixdim"][4] = header_tr(image) or 0
    header.set_xyzt_units("mm", "sec")
    _mark(header, **marks)
    _write(path, header, (stored[..., frame].tobytes("F") for frame in range(image.n_frames)))


def write_image(path: StrPath, data: np.ndarray, grid: Grid, tr: float | None = None) -> None:
    """Write a 3D or 4D array: masks as bytes, labels as they are, the rest as float32."""
    whole = {"bool": np.uint8, "int16": np.int16, "int32": np.int32}
    dtype = whole.get(data.dtype.name, np.float32)
    if data.ndim == 3:
        write_frames(path, [data], None, grid, dtype=dtype)
    else:
        write_frames(path, np.moveaxis(data, 3, 0), data.shape[3], grid, dtype=dtype, tr=tr)


def write_series(
    path: StrPath,
    series: np.ndarray,
    mask: np.ndarray,
    grid: Grid,
    tr: float | None,
    **marks: Any,
) -> None:
    """Write frames × masked voxels, with 0 outside the mask."""
    if isinstance(grid, Grayordinates):
        write_dense(path, series, grid, mask, tr=tr, **marks)
        return
    voxels, volume = np.flatnonzero(mask.T), np.zeros(grid.size, dtype=np.float32)

    def filled(frame: np.ndarray) -> np.ndarray:
        volume[voxels] = frame
        return volume

    write_frames(path, map(filled, series), len(series), grid, tr=tr, **marks)

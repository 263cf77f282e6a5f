"""Reading images. Series are streamed frame by frame, so only what is asked for is held."""

import logging
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.openers import ImageOpener

from brant_nipype import limits
from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid, commonest_grid
from brant_nipype.errors import InputError, format_list, prefix_errors
from brant_nipype.io.cifti import SurfaceData, cifti_header, describe_cifti, read_rows
from brant_nipype.io.files import StrPath
from brant_nipype.io.gifti import read_gifti
from brant_nipype.notes import Code, warn_once

logger = logging.getLogger(__name__)

_READ_ERRORS: tuple[Any, ...] = (EOFError, OSError, isal_zlib.error)
COMMENT_START = "brant-nipype "  # Of our header extension.
_FEWEST_SLICES = 8
_GZIP_RATIO = 1032  # The most that it can compress.
_MM_PER_UNIT = {"meter": 1000.0, "micron": 0.001}


@dataclass(frozen=True)
class Image:
    """An image file whose header has been read and checked."""

    path: Path
    grid: Grid
    n_frames: int
    header: Any
    _proxy: Any

    @property
    def n_bytes(self) -> int:
        return self._proxy.offset + self.grid.size * self.n_frames * self._proxy.dtype.itemsize

    @property
    def description(self) -> str:
        return self.header["descrip"].item().decode("ascii", errors="ignore")

    @property
    def comment(self) -> str:
        contents = (extension.content for extension in getattr(self.header, "extensions", ()))
        ours = (content for content in contents if content.startswith(COMMENT_START.encode()))
        return next(ours, b"").decode("ascii", errors="ignore").rstrip("\0")

    @property
    def marks(self) -> dict[str, Any]:
        """What a copy of it, frame for frame, has to keep in its header."""
        return {"description": self.description, "comment": self.comment}

    def check_complete(self) -> None:
        """Refuse a file that is shorter than its header says, without reading it if possible."""
        data_file = Path(self._proxy.file_like)
        with self._reporting_damage():
            if data_file.suffix not in (".gz", ".bz2", ".zst"):
                if data_file.stat().st_size < self.n_bytes:
                    raise EOFError
            elif (
                data_file.suffix == ".gz" and data_file.stat().st_size * _GZIP_RATIO < self.n_bytes
            ):
                raise EOFError
            elif _gzip_length(data_file) != self.n_bytes % 2**32:
                # The trailer is not proof: a file may be several streams joined, or padded.
                with self._open() as stream:
                    if sum(map(len, iter(lambda: stream.read(2**22), b""))) < self.n_bytes:
                        raise EOFError

    def frames(
        self, start: int = 0, stop: int | None = None, voxels: np.ndarray | None = None
    ) -> Iterator[np.ndarray]:
        """Each frame's scaled values, flat in file order; only `voxels` of them if given."""
        dtype, slope, intercept = self._proxy.dtype, self._proxy.slope, self._proxy.inter
        frame_bytes = self.grid.size * dtype.itemsize
        with self._reporting_damage(), self._open() as stream:
            stream.seek(self._proxy.offset + start * frame_bytes)
            for _ in range(start, self.n_frames if stop is None else stop):
                content = stream.read(frame_bytes)
                if len(content) < frame_bytes:
                    raise EOFError
                values = np.frombuffer(content, dtype)
                if voxels is not None:
                    values = values.take(voxels)
                yield values if (slope, intercept) == (1, 0) else values * float(slope) + intercept
            while isinstance(stream, igzip.IGzipFile) and stream.read(2**22):
                pass  # gzip verifies its checksum only at the end.

    def volumes(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        """Each frame in 3D, as floats that hold its stored values."""
        for frame in self.frames(start, stop):
            yield frame.astype(np.result_type(frame, np.float32)).reshape(
                self.grid.shape, order="F"
            )

    def finite_volumes(self) -> Iterator[np.ndarray]:
        """Each frame in 3D as float32, with 0 for NaN and infinity."""
        for volume in self.volumes():
            yield _make_finite(volume.astype(np.float32, copy=False))

    def read_series(self, mask: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """The masked voxels as frames × voxels: float32, unless that would round stored values."""
        voxels = np.flatnonzero(mask.T)
        rows = np.arange(self.n_frames) if rows is None else rows
        dtype = np.float32 if np.can_cast(self._proxy.dtype, np.float32) else np.float64
        series = np.empty((len(rows), len(voxels)), dtype=dtype)
        start, stop = int(rows[0]), int(rows[-1]) + 1
        wanted = compress(self.frames(start, stop, voxels), np.isin(range(start, stop), rows))
        for index, frame in enumerate(wanted):
            series[index] = frame
        return series

    def read_voxels(self, voxels: np.ndarray) -> np.ndarray:
        """Frames × these places in a flat frame, as float32."""
        return np.fromiter(self.frames(voxels=voxels), (np.float32, len(voxels)), self.n_frames)

    def read(self, dtype: type = np.float32) -> np.ndarray:
        """The whole image: 3D if it has one frame, otherwise 4D."""
        data: np.ndarray = np.empty((self.n_frames, self.grid.size), dtype=dtype)
        for index, frame in enumerate(self.frames()):
            data[index] = frame
        data = data.T.reshape(*self.grid.shape, self.n_frames, order="F")
        return data[..., 0] if self.n_frames == 1 else data

    def read_finite(self) -> np.ndarray:
        """The whole image, with 0 for NaN and infinity."""
        return _make_finite(self.read())

    def _open(self) -> Any:
        data_file = str(self._proxy.file_like)
        return igzip.open(data_file) if data_file.endswith(".gz") else ImageOpener(data_file)

    @contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except _READ_ERRORS:
            raise InputError(
                f"{self.path}: the file is truncated or damaged: its header promises "
                f"{self.n_bytes:,} bytes, which cannot all be read. Copy or convert it again."
            ) from None


@dataclass(frozen=True)
class SurfaceImage(Image):
    """A CIFTI or GIFTI file, seen as an image of n × 1 × 1 voxels."""

    grid: Grayordinates
    labels: Sequence[Mapping[int, str]]  # If it holds atlases, the names in each.
    _rows: Callable[[], Iterator[np.ndarray]]  # Blocks of elements × frames.

    @property
    def n_bytes(self) -> int:
        n_values = self.grid.size * self.n_frames
        return int(self.header["vox_offset"]) + n_values * self.header.get_data_dtype().itemsize

    def check_complete(self) -> None:
        with self._reporting_damage():
            if self.header["vox_offset"] and self.path.stat().st_size < self.n_bytes:
                raise EOFError

    def frames(
        self, start: int = 0, stop: int | None = None, voxels: np.ndarray | None = None
    ) -> Iterator[np.ndarray]:
        """These files hold each element's series in one piece, so all frames are read at once."""
        mask = np.full(self.grid.size, voxels is None)
        if voxels is not None:
            mask[voxels] = True
            voxels = np.cumsum(mask)[voxels] - 1
        for frame in self.read_series(mask, np.arange(self.n_frames)[start:stop]):
            yield frame if voxels is None else frame.take(voxels)

    def read_series(self, mask: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        rows = np.arange(self.n_frames) if rows is None else rows
        dtype = np.result_type(self.header.get_data_dtype(), np.float32)
        series, wanted = np.empty((len(rows), mask.sum()), dtype), mask.ravel()
        start = place = 0
        with self._reporting_damage():
            for block in self._rows():
                kept = block[wanted[start : start + len(block)]]
                series[:, place : place + len(kept)] = kept.T[rows]
                start, place = start + len(block), place + len(kept)
        return series


def surface_image(
    path: Path, data: SurfaceData, header: Any, rows: Callable[[], Iterator[np.ndarray]]
) -> SurfaceImage:
    """Give surface data the header that a volume of their shape and TR would have."""
    header = header.copy()
    _check_size(path, data.grid.size, data.n_frames)
    header.set_data_shape((*data.grid.shape, data.n_frames))
    header.set_xyzt_units("mm", "sec")
    header["pixdim"][4], header["qform_code"] = data.tr or 0, 0
    image = SurfaceImage(path, data.grid, data.n_frames, header, None, data.labels, rows)
    image.check_complete()
    return image


def _gzip_length(path: Path) -> int:
    with path.open("rb") as stream:
        stream.seek(-4, os.SEEK_END)
        return int.from_bytes(stream.read(4), "little")


def open_image(path: StrPath) -> Image:
    """Open a NIfTI, Analyze, CIFTI or GIFTI image, and check its header and length."""
    path = Path(path)
    if not path.exists():
        fix = "It links to a missing file; fetch that." if path.is_symlink() else "Check the path."
        raise InputError(f"{path}: no such file. {fix}")
    if path.suffix != ".gz" and (header := cifti_header(path)):  # CIFTI is never compressed.
        data = describe_cifti(path, header)
        return surface_image(path, data, header, partial(read_rows, path, header, data.n_frames))
    try:
        image: Any = nib.load(path)
    except PermissionError:
        raise InputError(f"{path}: permission denied. Make the file readable.") from None
    except Exception:  # nibabel, gzip and NumPy each have their own errors for a bad header.
        image = None
    if isinstance(image, nib.GiftiImage):
        (data, values), header = read_gifti(path, image), nib.Nifti2Header()
        header.set_data_dtype(values.dtype)
        return surface_image(path, data, header, lambda: iter([values]))
    if not isinstance(image, nib.AnalyzeImage):
        raise InputError(
            f"{path}: this is not a NIfTI, CIFTI or GIFTI image, or it is truncated or damaged. "
            "Copy or convert it again."
        )
    shape, dtype = (*image.shape, 1, 1, 1), image.get_data_dtype()
    if min(shape) < 1 or sum(n > 1 for n in shape[3:]) > 1 or dtype.kind not in "iuf":
        raise InputError(
            f"{path}: it holds {dtype} values in shape {image.shape}. "
            "Give a 3D or 4D image of real numbers."
        )
    n_voxels, n_frames = (math.prod(map(int, part)) for part in (shape[:3], shape[3:]))
    _check_size(path, n_voxels, n_frames)
    grid = _grid(image, tuple(int(n) for n in shape[:3]))
    if not np.isfinite(grid.affine).all() or np.linalg.matrix_rank(grid.affine) < 4:
        raise InputError(f"{path}: its voxel-to-world matrix is singular. Convert it again.")
    opened = Image(path, grid, n_frames, image.header, image.dataobj)
    opened.check_complete()
    if _has_mirrored_forms(image.header):
        warn_once(
            f"{path}: its qform and sform are mirror images. The sform says which is left.",
            Code.ORIENTATION_UNCERTAIN,
        )
    return opened


def _check_size(path: Path, n_voxels: int, n_frames: int) -> None:
    if n_voxels > limits.VOXELS or n_frames > limits.FRAMES or n_voxels * n_frames > limits.VALUES:
        raise InputError(
            f"{path}: its header claims {n_voxels:,} voxels × {n_frames:,} frames. The limits are "
            f"{limits.VOXELS:,} and {limits.FRAMES:,}, and {limits.VALUES:,} values in all. "
            "If that is true, crop or split it; if not, convert it again."
        )


def _make_finite(values: np.ndarray) -> np.ndarray:
    """In place, and in fewer passes than `np.nan_to_num`."""
    if not (is_finite := np.isfinite(values)).all():
        values[~is_finite] = 0
    return values


def _has_mirrored_forms(header: Any) -> bool:
    """A shift or a turn between them is usual, after SPM's registrations."""
    if not (isinstance(header, nib.Nifti1Header) and header["qform_code"] and header["sform_code"]):
        return False
    return bool((header["pixdim"][0] < 0) != (np.linalg.det(header.get_sform()) < 0))


def why_too_thin(image: Image) -> str:
    """Return why a scan has too few slices to be registered well; empty if it has enough."""
    if min(image.grid.shape) >= _FEWEST_SLICES:
        return ""
    return (
        f"{image.path}: with shape {image.grid.shape} it is too thin to register. "
        f"Give at least {_FEWEST_SLICES} slices."
    )


def note_before_registering(image: Image) -> None:
    """Warn of what makes a scan's registration doubtful. A study refuses the worst of these."""
    note_orientation(image)
    if reason := why_too_thin(image):
        warn_once(reason, Code.FEW_SLICES)


def note_orientation(image: Image) -> None:
    """Warn where a scan's header leaves its position or its left side in doubt."""
    header, text = image.header, ""
    if not isinstance(header, nib.Nifti1Header):
        if not image.path.with_suffix(".mat").is_file():
            text = (
                "Analyze files do not say which side is left. As in SPM, the first voxel is taken "
                "to be on the right."
            )
    elif not image.grid.space_code:
        text = "Its header has neither a qform nor an sform, so left and right are unknown."
    elif header["qform_code"] and header["sform_code"] and not _has_mirrored_forms(header):
        try:
            qform, sform = header.get_qform(), header.get_sform()
            agree = np.abs(qform - sform).max() < 1e-4  # As is usual, and quick to see.
            if not agree:
                rigid = nib.Nifti1Header()
                rigid.set_qform(sform)  # A qform cannot hold the sform's shear.
                agree = np.allclose(qform, rigid.get_qform(), atol=0.05)
        except (ValueError, np.linalg.LinAlgError, nib.spatialimages.HeaderDataError):
            agree = False
        text = "" if agree else "Its qform and sform disagree; the sform is used."
    if text:
        warn_once(text, Code.ORIENTATION_UNCERTAIN)


def _grid(image: Any, shape: tuple[int, ...]) -> Grid:
    affine = np.array(image.affine, dtype=float)
    if not isinstance(image.header, nib.Nifti1Header):
        return Grid(shape, affine, 0)
    spatial_unit = nib.nifti1.unit_codes.label.get(int(image.header["xyzt_units"]) % 8)
    affine[:3] *= _MM_PER_UNIT.get(str(spatial_unit), 1.0)
    return Grid(shape, affine, int(image.header["sform_code"] or image.header["qform_code"]))


def open_series(path: StrPath) -> Image:
    """Open a time series, which must have at least three frames."""
    image = open_image(path)
    if image.n_frames < 3:
        found = "a 3D image" if image.n_frames == 1 else "only 2 volumes"
        raise InputError(f"{path}: this is {found}, not a time series. Give the 4D BOLD file.")
    note_orientation(image)
    return image


def open_volume(path: StrPath) -> Image:
    """Open an image that must be a single 3D volume."""
    image = open_image(path)
    if image.n_frames > 1:
        raise InputError(f"{path}: it has {image.n_frames} volumes. Give a single 3D image.")
    return image


def open_volumes(paths: Sequence[StrPath]) -> list[Image]:
    """Open the 3D images of one run. Their positions may differ a little, but not their axes."""
    first, *others = images = [open_volume(path) for path in paths]
    for image in others:
        change = np.abs(image.grid.affine - first.grid.affine)[:3, :3] / first.grid.spacing
        if image.grid.shape != first.grid.shape or change.max() > 0.2:
            raise InputError(
                f"{image.path}: its grid is not that of {first.path.name}, so they are not one "
                "run. Choose the run's files more narrowly."
            )
    note_orientation(first)
    return images


def grid_of_all(images: Sequence[Image]) -> Grid:
    """Return the grid that the images share, or refuse those that differ from most."""
    commonest = commonest_grid([image.grid for image in images])[0]
    model = next(image for image in images if image.grid is commonest)
    if odd := [image.path for image in images if not image.grid.matches(model.grid)]:
        raise InputError(
            f"{odd[0]}: the grid of {format_list(path.name for path in odd)} is not that of "
            f"{model.path}. Reslice to that."
        )
    return model.grid


def shared_grid(paths: Sequence[StrPath]) -> Grid:
    """Open images and return the grid that they must all share."""
    return grid_of_all(list(map(open_image, paths)))


def read_volume(path: StrPath) -> tuple[np.ndarray, Grid]:
    """Read a 3D image, with 0 for NaN, and its grid."""
    image = open_volume(path)
    return image.read_finite(), image.grid


def put_on_grid(volume: np.ndarray, source: Image, grid: Grid, order: int = 0) -> np.ndarray:
    """Return a mask's or atlas's values on `grid`, resliced if it has another."""
    if source.grid.matches(grid):
        return volume
    from brant_nipype.core.resampling import resample, resample_labels

    if not (isinstance(source, SurfaceImage) or isinstance(grid, Grayordinates)):
        logger.warning("%s is on another grid than the data, and is resliced.", source.path)
    with prefix_errors(source.path):
        if order:
            resampled = resample(volume, source.grid, grid, order=order)
        else:
            resampled = resample_labels(volume, source.grid, grid)
    if volume.any() and not resampled.any():
        raise InputError(
            f"{source.path}: it does not overlap the data. Give one in the data's space."
        )
    return resampled


def read_on_grid(path: StrPath, grid: Grid, order: int = 0) -> np.ndarray:
    """Read a 3D image onto `grid`, as float64 with 0 for NaN."""
    image = open_volume(path)
    return put_on_grid(np.nan_to_num(image.read(np.float64)), image, grid, order)


def read_mask(path: StrPath, grid: Grid, threshold: float = 0.5, order: int = 0) -> np.ndarray:
    """Read the voxels above `threshold` as a mask on `grid`, and refuse an empty one."""
    mask = read_on_grid(path, grid, order) > threshold
    if not mask.any():
        raise InputError(
            f"{path}: the mask is empty. Give one with values above {threshold:g} inside it."
        )
    return mask

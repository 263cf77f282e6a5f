"""Opening the two GIFTI files of a run as one series."""

import os
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import nibabel as nib
import numpy as np

from brant_nipype.core.grayordinates import LEFT, RIGHT, Grayordinates, Structure
from brant_nipype.errors import InputError
from brant_nipype.io.cifti import SurfaceData
from brant_nipype.io.files import StrPath
from brant_nipype.io.images import SurfaceImage, open_image, surface_image
from brant_nipype.io.meshes import hemisphere_of, standard_meshes

_ENDING_BYTES = 200


def _describe(path: Path) -> tuple[Structure, int]:
    """Return a GIFTI file's cortex and its number of frames. Only its two ends are read."""
    try:
        with path.open("rb") as file:
            events = ElementTree.iterparse(file, ("start", "end"))
            root = next(events)[1]
            first = next(e for event, e in events if (event, e.tag) == ("end", "DataArray"))
            file.seek(max(file.seek(0, os.SEEK_END) - _ENDING_BYTES, 0))
            if b"</GIFTI>" not in file.read():
                raise ValueError
        n_vertices = int(first.attrib["Dim0"])
        n_frames = int(root.attrib["NumberOfDataArrays"]) * int(first.get("Dim1", 1))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Fetch it, or check the path.") from None
    except (ElementTree.ParseError, StopIteration, LookupError, ValueError):
        raise InputError(
            f"{path}: this is not a GIFTI file, or it is truncated or damaged. Copy it again."
        ) from None
    pairs = (pair for part in (first, root) for pair in part.iterfind("MetaData/MD"))
    meta = {pair.findtext("Name"): pair.findtext("Value") for pair in pairs}
    name = hemisphere_of(path, SimpleNamespace(meta=meta, darrays=[]))
    return Structure(name, np.arange(n_vertices), n_vertices), n_frames


def count_frames(path: Path) -> int:
    """Return the number of frames in a GIFTI or CIFTI file, without reading its values."""
    return _describe(path)[1] if path.suffix == ".gii" else open_image(path).n_frames


def structures_of(path: Path) -> Sequence[Structure]:
    """Return the structures of a GIFTI or CIFTI file, without reading its values."""
    if path.suffix == ".gii":
        return [_describe(path)[0]]
    return image.grid.structures if isinstance(image := open_image(path), SurfaceImage) else ()


def _values(paths: Sequence[Path], n_frames: int) -> Iterator[np.ndarray]:
    for image in map(open_image, paths):
        if image.n_frames != n_frames:
            raise InputError(
                f"{image.path}: it has {image.n_frames} frames, and its header promises "
                f"{n_frames}. Copy or write it again."
            )
        yield image.read_series(np.ones(image.grid.shape, dtype=bool)).T


def open_hemispheres(paths: Sequence[StrPath]) -> SurfaceImage:
    """Open a run's left and right GIFTI series, in any order. The values are read when needed."""
    described = [(*_describe(path), path) for path in map(Path, paths)]
    cortices, counts, files = zip(*sorted(described, key=lambda found: found[0].name), strict=True)
    if [cortex.name for cortex in cortices] != [LEFT, RIGHT]:
        raise InputError(
            f"{paths[0]}: the run's files are of the {' and the '.join(c.title for c in cortices)}"
            ". Give one GIFTI file for each hemisphere."
        )
    if counts[0] != counts[1]:
        raise InputError(
            f"{files[0]}: it has {counts[0]} frames, and {files[1].name} has {counts[1]}. Give "
            "the two hemispheres of one run."
        )
    if counts[0] < 3:
        raise InputError(f"{files[0]}: this is no time series. Give the BOLD files.")
    grid = Grayordinates(cortices, None, partial(standard_meshes, cortices, files[0]))
    data, rows = SurfaceData(grid, counts[0]), partial(_values, files, counts[0])
    return surface_image(files[0], data, nib.Nifti2Header(), rows)

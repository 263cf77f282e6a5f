"""The headers of CIFTI files, and reading their dense data.

The XML is handled here: nibabel takes twenty times as long over it, for each of a group's maps, and
refuses CIFTI-1, in which the HCP's early files are.
"""

import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import nibabel as nib
import numpy as np

from brant_nipype.core.grayordinates import Grayordinates, Meshes, Midthickness, Structure
from brant_nipype.core.grid import Grid
from brant_nipype.errors import InputError
from brant_nipype.io.meshes import standard_meshes

MESH_CODE, COMMENT_CODE, CIFTI_CODE = 0, 6, 32  # Of NIfTI extensions.
_INTENTS = range(3000, 3100)
_STRUCTURE, _INDEX_TYPE = "CIFTI_STRUCTURE_", "CIFTI_INDEX_TYPE_"
_SECONDS = {"NIFTI_UNITS_SEC": 1.0, "NIFTI_UNITS_MSEC": 1e-3, "NIFTI_UNITS_USEC": 1e-6}
_MESH_MARK = b"brant-nipype meshes "
_VALUES_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class SurfaceData:
    """What the header of a dense CIFTI file, or of a GIFTI file, says."""

    grid: Grayordinates
    n_frames: int
    tr: float | None = None
    labels: Sequence[Mapping[int, str]] = ()  # If it holds atlases, the names in each.


def cifti_header(path: Path) -> nib.Nifti2Header | None:
    """Return a file's NIfTI header if it is a CIFTI file's."""
    try:
        with path.open("rb") as file:
            if not nib.Nifti2Header.may_contain_header(file.read(540)):
                return None
            file.seek(0)
            header = nib.Nifti2Header.from_fileobj(file, check=False)
    except (OSError, ValueError, nib.spatialimages.HeaderDataError):
        return None
    return header if header["intent_code"] in _INTENTS else None


def describe_cifti(path: Path, header: nib.Nifti2Header) -> SurfaceData:
    """Read and check the XML of a dense CIFTI file."""
    contents = {extension.code: extension.content for extension in header.extensions}
    try:
        root = ElementTree.fromstring(contents[CIFTI_CODE].rstrip(b"\0"))
        axes = {
            int(dimension): axis
            for axis in root.iter("MatrixIndicesMap")
            for dimension in axis.attrib["AppliesToMatrixDimension"].split(",")
        }
        frames, elements = axes[0], axes[1]
        n_frames, n_elements = map(int, header["dim"][5:7])
        if root.get("Version", "").startswith("1"):  # It numbers the dimensions the other way.
            frames, elements, n_frames, n_elements = elements, frames, n_elements, n_frames
        kinds = [axis.get("IndicesMapToDataType") for axis in (frames, elements)]
        if len(axes) > 2 or [kind == f"{_INDEX_TYPE}BRAIN_MODELS" for kind in kinds] != [0, 1]:
            raise InputError(
                f"{path}: this CIFTI file is not a dense series, map or atlas. Give a dtseries, "
                "dscalar or dlabel file."
            )
        structures, volume = _read_structures(elements), _read_volume(root.find(".//Volume"))
        _check_structures(structures, volume, n_elements)
        tr, labels = _read_tr(frames), _read_labels(frames)
    except InputError:
        raise
    except (ElementTree.ParseError, LookupError, TypeError, ValueError):
        raise InputError(f"{path}: its CIFTI header is damaged. Copy or write it again.") from None
    has_meshes = contents.get(MESH_CODE, b"").startswith(_MESH_MARK)
    find = partial(_unpack, path) if has_meshes else partial(standard_meshes, structures, path)
    # A group's headers are held all at once, and these two are large.
    header.extensions[:] = [e for e in header.extensions if e.code == COMMENT_CODE]
    return SurfaceData(Grayordinates(structures, volume, find, has_meshes), n_frames, tr, labels)


@lru_cache(maxsize=64)  # A study's files list the same elements, and can share one array.
def _indices(text: str, n_columns: int) -> np.ndarray:
    indices = np.array(text.split(), dtype=int)
    indices.flags.writeable = False
    return indices.reshape(-1, n_columns) if n_columns > 1 else indices


def _read_structures(axis: Element) -> list[Structure]:
    structures = []
    for model in sorted(axis.iter("BrainModel"), key=lambda m: int(m.attrib["IndexOffset"])):
        name = model.attrib["BrainStructure"].removeprefix(_STRUCTURE)
        text = "".join(model.itertext())
        if model.attrib["ModelType"].endswith("VOXELS"):
            structures.append(Structure(name, _indices(text, 3)))
            continue
        count = int(model.get("SurfaceNumberOfVertices") or model.attrib["SurfaceNumberOfNodes"])
        if not len(indices := _indices(text, 1)):  # CIFTI-1 may leave out a list of all vertices.
            indices = np.arange(int(model.attrib["IndexCount"]))
        structures.append(Structure(name, indices, count))
    return structures


def _read_volume(volume: Element | None) -> Grid | None:
    if volume is None:
        return None
    shape = tuple(map(int, volume.attrib["VolumeDimensions"].split(",")))
    affine = np.array("".join(volume.itertext()).split(), dtype=float).reshape(4, 4)
    affine[:3] *= 10.0 ** (int(volume[0].get("MeterExponent", -3)) + 3)
    affine[3] = 0, 0, 0, 1  # The HCP's early files have only zeros there.
    if not np.linalg.det(affine):
        raise ValueError
    return Grid(shape, affine, space_code=4)


def _check_structures(structures: Sequence[Structure], volume: Grid | None, count: int) -> None:
    for structure in structures:
        ends: Any = structure.n_vertices or (volume.shape if volume else 0)
        if (structure.indices < 0).any() or (structure.indices >= ends).any():
            raise ValueError
    if not 0 < count == sum(len(structure.indices) for structure in structures):
        raise ValueError


def _read_tr(axis: Element) -> float | None:
    if axis.get("SeriesUnit") == "SECOND":
        return float(axis.attrib["SeriesStep"]) * 10.0 ** int(axis.get("SeriesExponent", 0))
    unit = _SECONDS.get(axis.get("TimeStepUnits", ""))
    return float(axis.attrib["TimeStep"]) * unit if unit else None


def _read_labels(axis: Element) -> list[dict[int, str]]:
    return [
        {int(label.attrib["Key"]): (label.text or "").strip() for label in table.iter("Label")}
        for table in axis.findall("NamedMap/LabelTable")
    ]


def read_rows(path: Path, header: nib.Nifti2Header, n_frames: int) -> Iterator[np.ndarray]:
    """Yield the scaled values in blocks of elements × frames, which is their order on disk."""
    dtype, (slope, intercept) = header.get_data_dtype(), header.get_slope_inter()
    n_rows = int(header["dim"][5] * header["dim"][6]) // n_frames
    at_once = 1 + _VALUES_AT_ONCE // n_frames
    with path.open("rb") as file:
        file.seek(int(header["vox_offset"]))
        for start in range(0, n_rows, at_once):
            count = min(at_once, n_rows - start) * n_frames
            block = np.fromfile(file, dtype, count)
            if len(block) < count:
                raise EOFError
            if slope is not None and (slope, intercept) != (1, 0):
                block = block * slope + intercept
            yield block.reshape(-1, n_frames)


def make_axis(dimensions: str, kind: str, **attributes: Any) -> Element:
    """Start the XML of an axis of a matrix."""
    named = {"AppliesToMatrixDimension": dimensions, "IndicesMapToDataType": _INDEX_TYPE + kind}
    return Element("MatrixIndicesMap", named | {k: str(v) for k, v in attributes.items()})


def add_numbers(parent: Element, tag: str, numbers: np.ndarray, **attributes: str) -> None:
    """Add an element that lists numbers, a line for each row."""
    n_rows, n_columns = np.atleast_2d(numbers).shape
    layout = "\n".join([" ".join(["%s"] * n_columns)] * n_rows)  # Much faster than row by row.
    SubElement(parent, tag, attributes).text = layout % tuple(numbers.ravel().tolist())


def add_volume(axis: Element, volume: Grid) -> None:
    element = SubElement(axis, "Volume", VolumeDimensions=",".join(map(str, volume.shape)))
    tag = "TransformationMatrixVoxelIndicesIJKtoXYZ"
    add_numbers(element, tag, volume.affine, MeterExponent="-3")


def structure_name(structure: Structure) -> str:
    return _STRUCTURE + structure.name


def pack_meshes(meshes: Meshes) -> bytes:
    """Return meshes as the content of a NIfTI extension, which other programs pass over."""
    arrays = {
        f"{name}.{key}": getattr(mesh, key).astype(np.int32 if key == "faces" else np.float32)
        for name, mesh in meshes.items()
        for key in ("points", "faces", "areas", "mni_points")
        if getattr(mesh, key) is not None
    }
    np.savez(archive := io.BytesIO(), allow_pickle=False, **arrays)
    # Readers strip the zeros that pad an extension, and an archive ends in some.
    return _MESH_MARK + archive.getvalue() + b"."


def _unpack(path: Path) -> Meshes:
    header: Any = cifti_header(path)
    content = next(e.content for e in header.extensions if e.code == MESH_CODE)
    archive = content.rstrip(b"\0")[len(_MESH_MARK) : -1]
    parts: dict[str, dict[str, np.ndarray]] = {}
    for key, array in np.load(io.BytesIO(archive), allow_pickle=False).items():
        name, _, field_name = key.partition(".")
        parts.setdefault(name, {})[field_name] = array
    return {name: Midthickness(**arrays) for name, arrays in parts.items()}

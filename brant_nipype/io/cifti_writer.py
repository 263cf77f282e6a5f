"""Writing CIFTI-2 files: dense series, maps and atlases, and the series and matrices of parcels."""

import colorsys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import nibabel as nib
import numpy as np

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.errors import InputError
from brant_nipype.io.cifti import (
    CIFTI_CODE,
    COMMENT_CODE,
    MESH_CODE,
    add_numbers,
    add_volume,
    cifti_header,
    make_axis,
    pack_meshes,
    structure_name,
)
from brant_nipype.io.files import StrPath, replacing, split_extension

_INTENTS = {
    ".dtseries.nii": (3002, "ConnDenseSeries"),
    ".pconn.nii": (3003, "ConnParcels"),
    ".ptseries.nii": (3004, "ConnParcelSries"),
    ".dscalar.nii": (3006, "ConnDenseScalar"),
    ".dlabel.nii": (3007, "ConnDenseLabel"),
}
_ROWS_AT_ONCE = 2048
_GOLDEN_RATIO = 0.618034


def write_dense(
    path: StrPath,
    values: np.ndarray,
    grid: Grayordinates,
    mask: np.ndarray | None = None,
    *,
    tr: float | None = None,
    names: Mapping[int, str] | None = None,
    is_mask: bool = False,
    description: str = "",
    comment: str = "",
) -> None:
    """Write frames × masked elements, with 0 for the others. The name's ending gives the kind.

    Series and masks carry the meshes that they were given, so that later steps have them. Maps do
    not, which would triple their size.
    """
    stem, extension = split_extension(path)
    if extension == ".dtseries.nii":
        frames = _series_axis(len(values), tr)
    elif extension == ".dlabel.nii":
        frames = _labels_axis(stem, names or {n: str(n) for n in np.unique(values).astype(int)})
    elif extension == ".dscalar.nii":
        frames = make_axis("0", "SCALARS")
        for number in range(1, len(values) + 1):
            name = SubElement(SubElement(frames, "NamedMap"), "MapName")
            name.text = stem if len(values) == 1 else f"{stem} {number}"
    else:
        raise InputError("this step writes volumes, and the data lie on a surface. Give a volume.")
    extras = [(COMMENT_CODE, comment.encode())] if comment else []
    if grid.has_own_meshes and (is_mask or extension == ".dtseries.nii"):
        extras.append((MESH_CODE, pack_meshes(grid.meshes)))
    kept = np.ones(grid.size, dtype=bool) if mask is None else mask.ravel()
    before = np.append(0, np.cumsum(kept))

    def rows(start: int) -> np.ndarray:
        inside = kept[start : start + _ROWS_AT_ONCE]
        block = np.zeros((len(inside), len(values)), dtype=np.float32)
        block[inside] = values[:, before[start] : before[start + len(inside)]].T
        return block

    blocks = map(rows, range(0, grid.size, _ROWS_AT_ONCE))
    _write(path, [frames, _dense_axis(grid)], (len(values), grid.size), blocks, description, extras)


class Parcels(NamedTuple):
    """The regions of a surface atlas, for the header of a ptseries or pconn file."""

    grid: Grayordinates
    elements: Mapping[str, np.ndarray]  # By the region's name.


def write_parcel_series(
    path: StrPath, signals: np.ndarray, parcels: Parcels, tr: float | None
) -> None:
    """Write frames × parcels as a ptseries file."""
    axes = [_series_axis(len(signals), tr), _parcels_axis("1", parcels)]
    _write(path, axes, signals.shape, [signals.T])


def write_parcel_matrix(path: StrPath, matrix: np.ndarray, parcels: Parcels) -> None:
    """Write parcels × parcels as a pconn file, whose rows in Workbench are the matrix's rows."""
    _write(path, [_parcels_axis("0,1", parcels)], matrix.shape, [matrix])


def write_matrix_like(path: StrPath, matrix: np.ndarray, model: StrPath) -> None:
    """Write a pconn file of the parcels that another has."""
    header: Any = cifti_header(Path(model))
    axes = ElementTree.fromstring(header.extensions[0].content).findall(".//MatrixIndicesMap")
    _write(path, axes, matrix.shape, [matrix])


def _series_axis(n_frames: int, tr: float | None) -> Element:
    return make_axis(
        "0",
        "SERIES",
        NumberOfSeriesPoints=n_frames,
        SeriesExponent=0,
        SeriesStart=0,
        SeriesStep=tr or 0,  # A step of 1 would be read as a TR.
        SeriesUnit="SECOND",
    )


def _labels_axis(title: str, names: Mapping[int, str]) -> Element:
    axis = make_axis("0", "LABELS")
    named = SubElement(axis, "NamedMap")
    SubElement(named, "MapName").text = title
    table = SubElement(named, "LabelTable")
    for key, name in sorted({**names, 0: "???"}.items()):
        color = (*colorsys.hsv_to_rgb(key * _GOLDEN_RATIO % 1, 0.7, 0.9), float(key != 0))
        channels = zip(("Red", "Green", "Blue", "Alpha"), color, strict=True)
        attributes = {channel: f"{value:.3f}" for channel, value in channels}
        SubElement(table, "Label", attributes, Key=str(key)).text = name
    return axis


def _dense_axis(grid: Grayordinates) -> Element:
    axis = make_axis("1", "BRAIN_MODELS")
    if grid.volume:
        add_volume(axis, grid.volume)
    for part, places in grid.parts():
        model = SubElement(
            axis,
            "BrainModel",
            IndexOffset=str(places.start),
            IndexCount=str(len(part.indices)),
            BrainStructure=structure_name(part),
            ModelType=f"CIFTI_MODEL_TYPE_{'SURFACE' if part.n_vertices else 'VOXELS'}",
        )
        if part.n_vertices:
            model.set("SurfaceNumberOfVertices", str(part.n_vertices))
        add_numbers(model, "VertexIndices" if part.n_vertices else "VoxelIndicesIJK", part.indices)
    return axis


def _parcels_axis(dimensions: str, parcels: Parcels) -> Element:
    axis, grid = make_axis(dimensions, "PARCELS"), parcels.grid
    if grid.volume:
        add_volume(axis, grid.volume)
    for cortex in grid.cortices:
        count = str(cortex.n_vertices)
        SubElement(
            axis, "Surface", BrainStructure=structure_name(cortex), SurfaceNumberOfVertices=count
        )
    for name, elements in parcels.elements.items():
        mask = np.zeros(grid.size, dtype=bool)
        mask[elements] = True
        parcel, voxels = SubElement(axis, "Parcel", Name=name), []
        for part, _ in grid.parts(mask):
            if part.n_vertices:
                add_numbers(parcel, "Vertices", part.indices, BrainStructure=structure_name(part))
            else:
                voxels.append(part.indices)
        if voxels:
            add_numbers(parcel, "VoxelIndicesIJK", np.concatenate(voxels))
    return axis


def _write(
    path: StrPath,
    axes: Sequence[Element],
    shape: Sequence[int],
    blocks: Iterable[np.ndarray],
    description: str = "",
    extras: Sequence[tuple[int, bytes]] = (),
) -> None:
    """Write blocks of rows. A row runs along the first axis."""
    root = Element("CIFTI", Version="2")
    SubElement(root, "Matrix").extend(axes)
    header = nib.Nifti2Header()
    header.set_data_shape((1, 1, 1, 1, *shape))
    header.set_data_dtype(np.float32)
    header.set_xyzt_units("mm", "sec")
    header["intent_code"], header["intent_name"] = _INTENTS[split_extension(path)[1]]
    header["descrip"] = description
    for code, content in [(CIFTI_CODE, ElementTree.tostring(root, "utf-8")), *extras]:
        header.extensions.append(nib.nifti1.Nifti1Extension(code, content))
    with replacing(path) as partial, partial.open("wb") as file:
        header.write_to(file)
        for block in blocks:
            file.write(np.ascontiguousarray(block, dtype=np.float32).data)

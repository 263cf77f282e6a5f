"""Images of spatial maps, such as a group's components; and the runs that those are found in."""

from itertools import chain, compress

import numpy as np

from brant_nipype.core.grid import masked_values, to_volume
from brant_nipype.core.resampling import resample
from brant_nipype.errors import InputError, prefix_errors
from brant_nipype.io.entities import entity_labels
from brant_nipype.io.files import StrPath
from brant_nipype.io.image_writer import write_image
from brant_nipype.io.images import Image, open_image
from brant_nipype.io.label_tables import name_values
from brant_nipype.io.masked import Voxels
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.notes import Code, warn_once


def component_numbers(count: int) -> list[str]:
    """Return the `comp` entity of each component: 01, 02 and so on."""
    return [f"{number:0{max(len(str(count)), 2)}}" for number in range(1, count + 1)]


def open_maps(path: StrPath) -> Image:
    """Open a 3D or 4D image of maps, and warn if it looks like an atlas of numbered regions."""
    image = open_image(path)
    if image.n_frames == 1:
        values = np.unique(image.read_finite())
        if np.count_nonzero(values) > 1 and values[0] >= 0 and (values == values.round()).all():
            warn_once(
                f"{path}: it has only whole numbers, like an atlas, and is taken as one map with "
                "those weights. For a map of each region, give a volume for each.",
                Code.MAP_LOOKS_LIKE_ATLAS,
            )
    return image


def name_maps(image: Image, labels_file: StrPath | None) -> dict[str, str]:
    """Return each map's name by its `comp` entity: from a table, the sidecar, or its number."""
    if labels_file:
        wanted = range(1, image.n_frames + 1)
        named = name_values(labels_file, set(wanted), image.path).names
        return entity_labels(named[number] for number in wanted)
    numbers = component_numbers(image.n_frames)
    stated = read_sidecar(image.path).get("ComponentNames")
    names = list(dict.fromkeys(map(str, stated))) if isinstance(stated, list) else []
    if len(names) != len(numbers):
        names = [f"IC{number}" for number in numbers]
    return dict(zip(numbers, names, strict=True))


def read_maps(image: Image, voxels: Voxels) -> np.ndarray:
    """Read maps × these voxels, with 0 for NaN. Another grid is interpolated linearly."""
    volumes = image.finite_volumes()
    if not image.grid.matches(voxels.grid):
        volumes = (resample(volume, image.grid, voxels.grid) for volume in volumes)
    with prefix_errors(image.path):
        maps = np.array([masked_values(volume, voxels.mask) for volume in volumes])
    if not maps.any():
        raise InputError(
            f"{image.path}: none of its maps has a value inside the series' mask. Give maps in "
            "the same space."
        )
    return maps


def read_changes(image: Image, mask: np.ndarray, rows: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Read these frames × masked voxels, less the first of them, into the flat array `room`.

    A group's runs take turns in it, since new memory for each costs as much as the reading.
    """
    voxels = np.flatnonzero(mask.T)
    series = room[: len(rows) * len(voxels)].reshape(len(rows), len(voxels))
    frames = compress(image.frames(voxels=voxels), np.isin(range(image.n_frames), rows))
    first = next(frames)
    dtype = np.result_type(first, np.float32)
    with np.errstate(invalid="ignore"):  # Infinity becomes NaN.
        for row, frame in zip(series, chain([first], frames), strict=True):
            np.subtract(frame, first, out=row, dtype=dtype)
    return series


def write_maps(path: StrPath, maps: np.ndarray, voxels: Voxels) -> None:
    """Write maps × voxels as one image, with a volume for each."""
    volumes = [to_volume(values.astype(np.float32), voxels.mask) for values in maps]
    write_image(path, np.stack(volumes, axis=-1), voxels.grid)

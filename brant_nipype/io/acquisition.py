"""Facts about how a run was acquired. They come from its sidecar or header, never a default."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np

from brant_nipype.errors import InputError
from brant_nipype.io.images import Image

SHORTEST_TR, LONGEST_TR = 0.01, 30.0
# In the header, because Nipype deletes sidecars from the folders of nodes that are not ours.
CENSORED_MARK = "censored: frames are not evenly spaced"

_SECONDS_PER_UNIT = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def header_tr(image: Image) -> float | None:
    # Through text, so that a float32 0.72 is 0.72 and not 0.7200000286.
    step = float(str(np.float32(image.header["pixdim"][4])))
    unit = "unknown"
    if isinstance(image.header, nib.Nifti1Header):
        unit = str(nib.nifti1.unit_codes.label.get(int(image.header["xyzt_units"]) & 56, unit))
    if unit == "unknown" and step == 1:  # What writers leave when they were told nothing.
        return None
    seconds = step * _SECONDS_PER_UNIT.get(unit, 1.0)
    return seconds if SHORTEST_TR <= seconds <= LONGEST_TR else None


def find_tr(image: Image, metadata: Mapping[str, Any]) -> float | None:
    """The repetition time in seconds, from the sidecar, then the header."""
    tr = metadata.get("RepetitionTime")
    if tr is None:
        return header_tr(image)
    if not (_is_number(tr) and SHORTEST_TR <= tr <= LONGEST_TR):
        raise InputError(
            f"{image.path}: RepetitionTime in its sidecar is {tr!r}. "
            f"Give it as a number of seconds, from {SHORTEST_TR:g} to {LONGEST_TR:g}."
        )
    return float(tr)


def require_tr(image: Image, metadata: Mapping[str, Any]) -> float:
    tr = find_tr(image, metadata)
    if tr is None:
        raise InputError(
            f"{image.path}: neither its sidecar nor its header gives a usable repetition time "
            '(TR). Add "RepetitionTime", in seconds, to its JSON sidecar.'
        )
    return tr


def require_even_sampling(image: Image) -> None:
    if CENSORED_MARK in image.description:
        raise InputError(
            f"{image.path}: censored frames were cut from this series, so it has no spectrum. "
            "Give Denoise's unfiltered_file, which keeps the timing."
        )


@dataclass(frozen=True)
class SliceTimes:
    seconds: np.ndarray  # One for each slice, in array order.
    axis: int


def slice_direction(image: Image, metadata: Mapping[str, Any]) -> str:
    header_axis = image.header.get_dim_info()[2] if "dim_info" in image.header else None
    direction = metadata.get(
        "SliceEncodingDirection", "ijk"[2 if header_axis is None else header_axis]
    )
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        raise InputError(
            f"{image.path}: SliceEncodingDirection in its sidecar is {direction!r}. "
            "Give i, j or k, with a minus sign after it for the reverse order."
        )
    return direction


def find_slice_times(image: Image, metadata: Mapping[str, Any], tr: float) -> SliceTimes | None:
    times = metadata.get("SliceTiming")
    if times is None or times == []:
        return None
    direction = slice_direction(image, metadata)
    axis = "ijk".index(direction[0])
    if not (isinstance(times, list) and all(_is_number(t) and 0 <= t <= tr for t in times)):
        raise InputError(
            f"{image.path}: SliceTiming in its sidecar must list times from 0 to the TR "
            f"({tr:g} s). Give them in seconds."
        )
    if len(times) != image.grid.shape[axis]:
        raise InputError(
            f"{image.path}: it has {image.grid.shape[axis]} slices along {direction[0]}, but "
            f"SliceTiming in its sidecar lists {len(times)}. Give one time for each slice."
        )
    return SliceTimes(np.array(times[::-1] if direction.endswith("-") else times, float), axis)

"""Facts about how a run was acquired. They come from its sidecar or header, never a default."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeGuard

import nibabel as nib
import numpy as np

from brant_nipype.core.timing import times_from_order
from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath
from brant_nipype.io.images import Image
from brant_nipype.notes import Code, warn_once
from brant_nipype.settings.preprocessing import SliceTimingSettings

SHORTEST_TR, LONGEST_TR = 0.01, 30.0
# In the header, which other packages' steps often keep where they lose the sidecar.
CENSORED_MARK = "censored: frames are not evenly spaced"

DIRECTIONS = ("i", "j", "k", "i-", "j-", "k-")
# These name the axes of the scanner's grid, and mean nothing on another.
AXIS_KEYS = ("SliceTiming", "SliceEncodingDirection", "PhaseEncodingDirection")

_DISTORTION_KEYS = ("PhaseEncodingDirection", "TotalReadoutTime", "EffectiveEchoSpacing")
_SECONDS_PER_UNIT = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}


def is_json_number(value: Any) -> TypeGuard[float]:
    """Return whether a JSON value is a finite number, and not a boolean."""
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def header_tr(image: Image) -> float | None:
    """Return the header's repetition time in seconds; None if it is unset or implausible."""
    is_volume = len(image.header.get_data_shape()) < 4 or image.header.get_data_shape()[3] == 1
    if is_volume and "xyzt_units" not in image.header:
        return None  # An Analyze volume holds whatever its writer left there.
    # Through text, so that a float32 0.72 is 0.72 and not 0.7200000286.
    step = float(str(np.float32(image.header["pixdim"][4])))
    unit = "unknown"
    if isinstance(image.header, nib.Nifti1Header):
        unit = str(nib.nifti1.unit_codes.label.get(int(image.header["xyzt_units"]) & 56, unit))
    # What writers leave when they were told nothing. SPM does, and still names the unit.
    if step == 1 and (unit == "unknown" or is_volume):
        return None
    seconds = step * _SECONDS_PER_UNIT.get(unit, 1.0)
    return seconds if SHORTEST_TR <= seconds <= LONGEST_TR else None


def find_tr(image: Image, metadata: Mapping[str, Any]) -> float | None:
    """Return the repetition time in seconds, from the sidecar, then the header; or None."""
    tr = metadata.get("RepetitionTime")
    if tr is None:
        return header_tr(image)
    if not (is_json_number(tr) and SHORTEST_TR <= tr <= LONGEST_TR):
        raise InputError(
            f"{image.path}: RepetitionTime in its sidecar is {tr!r}. "
            f"Give it as a number of seconds, from {SHORTEST_TR:g} to {LONGEST_TR:g}."
        )
    if (in_header := header_tr(image)) and abs(in_header - tr) > 1e-3:
        text = f"The stated TR of {tr:g} s is used, not the header's {in_header:g} s."
        warn_once(text, Code.TR_SOURCE)
    return float(tr)


def require_tr(image: Image, metadata: Mapping[str, Any], *, trust_header: bool = False) -> float:
    """Return the repetition time in seconds, and refuse an image that has none.

    Headers often hold a default, so their use is noted, unless `trust_header` is set.
    """
    if "VolumeTiming" in metadata:
        raise InputError(
            f"{image.path}: unevenly timed runs are not supported. Leave this one out."
        )
    tr = find_tr(image, metadata)
    if tr is None:
        raise InputError(
            f"{image.path}: neither its sidecar nor its header gives a usable repetition time "
            '(TR). Add "RepetitionTime", in seconds, to its JSON sidecar, or set tr '
            "(in a study, under [input])."
        )
    if metadata.get("RepetitionTime") is None and not trust_header:
        warn_once(f"No sidecar gives a TR; the header's {tr:g} s is used.", Code.TR_SOURCE)
    return tr


def stated_tr(path: StrPath, metadata: Mapping[str, Any]) -> float | None:
    """Return a table's repetition time in seconds; None if its sidecar gives none."""
    return None if metadata.get("RepetitionTime") is None else table_tr(path, metadata)


def table_tr(path: StrPath, metadata: Mapping[str, Any]) -> float:
    """Return a table's repetition time in seconds, from its sidecar, which must have one."""
    tr = metadata.get("RepetitionTime")
    if not (is_json_number(tr) and SHORTEST_TR <= tr <= LONGEST_TR):
        raise InputError(
            f"{path}: its repetition time (TR) in seconds is needed. Set tr (in a study, "
            'under [input]), or add "RepetitionTime" to its JSON sidecar.'
        )
    return float(tr)


@dataclass(frozen=True)
class SliceTimes:
    """When each slice was acquired within the TR, and the axis that the slices lie along."""

    seconds: np.ndarray  # One for each slice, in array order.
    axis: int
    overrules_sidecar: bool = False


def slice_direction(image: Image, metadata: Mapping[str, Any]) -> str:
    """Return the slice-encoding direction: the sidecar's, the header's, or else "k"."""
    header_axis = image.header.get_dim_info()[2] if "dim_info" in image.header else None
    direction = metadata.get(
        "SliceEncodingDirection", "ijk"[2 if header_axis is None else header_axis]
    )
    if direction not in DIRECTIONS:
        raise InputError(
            f"{image.path}: SliceEncodingDirection in its sidecar is {direction!r}. "
            "Give i, j or k, with a minus sign after it for the reverse order."
        )
    return direction


def find_slice_times(image: Image, metadata: Mapping[str, Any], tr: float) -> SliceTimes | None:
    """Return the sidecar's slice times, checked against the image; None if it has none."""
    times = metadata.get("SliceTiming")
    if times is None or times == []:
        return None
    direction = slice_direction(image, metadata)
    axis = "ijk".index(direction[0])
    if not (isinstance(times, list) and all(is_json_number(t) and 0 <= t <= tr for t in times)):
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


def choose_slice_times(
    image: Image, metadata: Mapping[str, Any], tr: float, options: SliceTimingSettings
) -> SliceTimes | None:
    """Return the slice times from the order that the user typed, or else from the sidecar."""
    if not options.order:
        times = find_slice_times(image, metadata, tr)
    else:
        direction = slice_direction(image, metadata)
        axis, seconds = (
            "ijk".index(direction[0]),
            times_from_order(options.order, options.multiband, tr),
        )
        if len(seconds) != image.grid.shape[axis]:
            raise InputError(
                f"{image.path}: it has {image.grid.shape[axis]} slices along {direction[0]}, but "
                f"slice_order and multiband describe {len(seconds)}. Correct them."
            )
        times = SliceTimes(seconds, axis)
        with suppress(InputError):  # A typed order is how a faulty sidecar is put right.
            if stated := find_slice_times(image, metadata, tr):
                differs = np.abs(stated.seconds - seconds).max() > 0.1 * tr
                times = SliceTimes(seconds, axis, bool(differs))
    if times and (options.reference_slice or 0) > len(times.seconds):
        raise InputError(
            f"{image.path}: it has {len(times.seconds)} slices, but reference_slice is "
            f"{options.reference_slice}. Lower it."
        )
    return times


def with_header_facts(image: Image, metadata: Mapping[str, Any]) -> dict[str, Any]:
    """Return the metadata with the header's TR and slice direction added.

    Our headers are written from scratch, so what the old one said goes in the sidecar.
    """
    facts = dict(metadata)
    if tr := find_tr(image, metadata):
        facts["RepetitionTime"] = tr
    direction = slice_direction(image, metadata)
    if metadata.get("SliceTiming") or direction != "k":
        facts["SliceEncodingDirection"] = direction
    return facts


def distortion_metadata(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """Return the metadata that a run's mean needs for a field map to be applied to it."""
    return {key: metadata[key] for key in _DISTORTION_KEYS if key in metadata}

"""From a map of the magnetic field to the distortion of an EPI image."""

import numpy as np
from scipy import ndimage

from brant_nipype.core.grid import Grid
from brant_nipype.core.resampling import sample_within
from brant_nipype.core.warps import Warp

HERTZ_PER_UNIT = {"Hz": 1.0, "rad/s": 1 / (2 * np.pi), "T": 42.577478e6}
_SMOOTHING_SIGMA_MM = 2.0


def to_radians(phase: np.ndarray) -> np.ndarray:
    """Rescale a phase image to radians.

    Scanners store −π to π as whole numbers, such as 0 to 4095 or −4096 to 4094.
    """
    low, high = float(phase.min()), float(phase.max())
    if max(-low, high) <= 2 * np.pi + 0.01:
        return phase
    # Without noise round the head the extremes are not reached, so the range is rounded up.
    top = 2.0 ** np.ceil(np.log2(max(-low, high)))
    is_thousandths = low < 0 and abs(max(-low, high) - 1000 * np.pi) < 3  # As GE stores it.
    if is_thousandths:
        return phase / 1000
    return phase * np.pi / top if low < 0 else (2 * phase / top - 1) * np.pi


def wrap(phase: np.ndarray) -> np.ndarray:
    """Wrap a phase in radians into the range from −π to π."""
    return (phase + np.pi) % (2 * np.pi) - np.pi


def to_hertz(unwrapped: np.ndarray, mask: np.ndarray, echo_gap: float) -> np.ndarray:
    """Convert an unwrapped phase difference to Hz. `echo_gap` is in seconds.

    Unwrapping leaves whole turns open. The scanner tunes to the head, so take the fewest.
    """
    turns = unwrapped / (2 * np.pi)
    return (turns - np.round(np.median(turns[mask]))) / echo_gap


def extend_field(field: np.ndarray, mask: np.ndarray, grid: Grid) -> np.ndarray:
    """Continue the field beyond the mask, where it is noise; remove spikes; smooth a little."""
    nearest = ndimage.distance_transform_edt(
        ~mask, sampling=grid.spacing, return_distances=False, return_indices=True
    )
    despiked = ndimage.median_filter(field[tuple(nearest)], 3, mode="nearest")
    return ndimage.gaussian_filter(despiked, _SMOOTHING_SIGMA_MM / grid.spacing, mode="nearest")


def shift_along(voxels: np.ndarray, grid: Grid, axis: int) -> Warp:
    """Return the warp that shifts each voxel along one array axis, by a map in voxels."""
    return Warp(voxels[..., None] * grid.affine[:3, axis].astype(np.float32), grid)


def undistort(volume: np.ndarray, warp: Warp) -> np.ndarray:
    """Resample an EPI volume through a warp, and scale its intensity by the Jacobian."""
    points, gain = warp.move_with_gain(warp.grid.points())
    return np.maximum(sample_within(volume, warp.grid, points, order=3) * gain, 0)

"""Finding the head in an image, and growing or shrinking masks by millimetres."""

import numpy as np
from scipy import ndimage

from brant_nipype.core.grid import Grid


def largest_component(mask: np.ndarray) -> np.ndarray:
    """Return the largest face-connected part of a mask."""
    labels, count = ndimage.label(mask)
    return labels == np.argmax(np.bincount(labels.ravel())[1:]) + 1 if count else mask


def erode(mask: np.ndarray, grid: Grid, distance: float) -> np.ndarray:
    """Shrink a mask by `distance` mm."""
    return ndimage.distance_transform_edt(mask, sampling=grid.spacing) > distance


def peel(mask: np.ndarray, layers: int) -> np.ndarray:
    """Take off the voxels that have a face to the outside, this many times."""
    return ndimage.binary_erosion(mask, iterations=layers) if layers else mask


def dilate(mask: np.ndarray, grid: Grid, distance: float) -> np.ndarray:
    """Grow a mask by `distance` mm."""
    return ~erode(~mask, grid, distance)


def foreground(volume: np.ndarray, grid: Grid) -> np.ndarray:
    """Mask the head, or in a BOLD image mostly the brain: the largest bright object, filled."""
    blurred = ndimage.gaussian_filter(volume, 2.0 / grid.spacing)
    bright = blurred[blurred > blurred.mean()]
    if not bright.size:
        return np.zeros(volume.shape, dtype=bool)
    return ndimage.binary_fill_holes(largest_component(blurred > 0.3 * np.median(bright)))


def stripped_brain(volume: np.ndarray) -> np.ndarray:
    """Mask a skull-stripped image, less the halo that interpolation leaves."""
    level = 0.1 * np.median(volume[volume > volume.mean()]) if np.ptp(volume) else np.inf
    return ndimage.binary_fill_holes(largest_component(volume > level))


def brain_center(head: np.ndarray, grid: Grid) -> np.ndarray:
    """Estimate the brain's centre in world mm, as that of the head's top 130 mm."""
    points = grid.to_world(np.argwhere(head))
    top = np.percentile(points[:, 2], 99.9)
    return points[points[:, 2] > top - 130].mean(axis=0)

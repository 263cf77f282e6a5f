"""Locating the face in a head image, for defacing."""

import numpy as np

from brant_nipype.core.grid import Grid

# A line in the template's midplane, as y and z: from above the brow to behind the jaw.
_BROW, _JAW = np.array([78.0, 22.0]), np.array([0.0, -68.0])


def face_side(grid: Grid, to_head: np.ndarray) -> np.ndarray:
    """Return a mask of the voxels in front of and below the line from brow to jaw.

    `to_head` is the affine from the template.
    """
    along = _BROW - _JAW
    normal = np.array([0, along[1], -along[0], 0.0])
    normal[3] = -normal[1:3] @ _JAW
    return grid.across(normal @ np.linalg.inv(to_head)) > 0

"""Head motion in SPM's convention: x, y, z in mm, then pitch, roll, yaw in radians.

A row's matrix takes a point of that frame to the same tissue in the reference frame, in RAS
millimetres about the world's origin. A head that moved 1 mm to the right has x = −1.
"""

import numpy as np
from scipy.spatial.transform import Rotation

MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
HEAD_RADIUS_MM = 50.0

# SPM writes +sin above the diagonal for all three axes, which turns x and z clockwise.
_HANDEDNESS = np.array([-1.0, 1.0, -1.0])


def to_matrices(motion: np.ndarray) -> np.ndarray:
    matrices = np.tile(np.eye(4), (len(motion), 1, 1))
    matrices[:, :3, :3] = Rotation.from_euler("XYZ", motion[:, 3:] * _HANDEDNESS).as_matrix()
    matrices[:, :3, 3] = motion[:, :3]
    return matrices


def from_matrices(matrices: np.ndarray) -> np.ndarray:
    angles = Rotation.from_matrix(matrices[:, :3, :3]).as_euler("XYZ") * _HANDEDNESS
    return np.column_stack([matrices[:, :3, 3], angles])


def framewise_displacement(motion: np.ndarray) -> np.ndarray:
    """Power's displacement from the frame before, in mm; 0 for the first frame."""
    change = np.abs(np.diff(motion, axis=0, prepend=motion[:1]))
    return change[:, :3].sum(axis=1) + HEAD_RADIUS_MM * change[:, 3:].sum(axis=1)

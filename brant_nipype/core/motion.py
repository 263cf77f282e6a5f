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
# AFNI's columns are roll, pitch, yaw in degrees, then mm towards superior, left and posterior.
_AFNI_ANGLE_SIGNS = np.array([1.0, -1.0, -1.0])
_AFNI_SHIFT_SIGNS = np.array([-1.0, -1.0, 1.0])


def to_matrices(motion: np.ndarray) -> np.ndarray:
    """Convert frames × 6 parameters to frames × 4 × 4 matrices."""
    matrices = np.tile(np.eye(4), (len(motion), 1, 1))
    matrices[:, :3, :3] = Rotation.from_euler("XYZ", motion[:, 3:] * _HANDEDNESS).as_matrix()
    matrices[:, :3, 3] = motion[:, :3]
    return matrices


def from_matrices(matrices: np.ndarray) -> np.ndarray:
    """Convert frames × 4 × 4 rigid matrices to frames × 6 parameters."""
    angles = Rotation.from_matrix(matrices[:, :3, :3]).as_euler("XYZ") * _HANDEDNESS
    return np.column_stack([matrices[:, :3, 3], angles])


def framewise_displacement(motion: np.ndarray, radius: float = HEAD_RADIUS_MM) -> np.ndarray:
    """Return Power's framewise displacement (FD), in mm; 0 for the first frame."""
    change = np.abs(np.diff(motion, axis=0, prepend=motion[:1]))
    return change[:, :3].sum(axis=1) + radius * change[:, 3:].sum(axis=1)


def afni_to_matrices(rows: np.ndarray) -> np.ndarray:
    """Convert rows of `3dvolreg -1Dfile` to matrices about the centre of the volume."""
    matrices = np.tile(np.eye(4), (len(rows), 1, 1))
    rotations = Rotation.from_euler("zxy", rows[:, :3] * _AFNI_ANGLE_SIGNS, degrees=True)
    matrices[:, :3, :3] = rotations.as_matrix()
    matrices[:, :3, 3] = rows[:, [4, 5, 3]] * _AFNI_SHIFT_SIGNS
    return matrices


def matrices_to_afni(matrices: np.ndarray) -> np.ndarray:
    """Convert matrices about the centre of the volume to rows of `3dvolreg -1Dfile`."""
    angles = Rotation.from_matrix(matrices[:, :3, :3]).as_euler("zxy", degrees=True)
    shifts = matrices[:, :3, 3] * _AFNI_SHIFT_SIGNS
    return np.column_stack([angles * _AFNI_ANGLE_SIGNS, shifts[:, [2, 0, 1]]])


def from_fsl(rows: np.ndarray) -> np.ndarray:
    """Convert the rows of MCFLIRT's `.par` to SPM's parameters.

    They must be of an axial image, whose x points left. The pivot stays MCFLIRT's.
    """
    return rows[:, [3, 4, 5, 0, 1, 2]] * [-1, 1, 1, 1, 1, -1]

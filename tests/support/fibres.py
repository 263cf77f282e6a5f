"""Simulated diffusion series. Their fibres are oblique, so that any wrong sign shows."""

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from helpers import save
from simulated import centered_affine, textured_head, world_points

BUNDLES = (
    np.array([[2, 1, 0.5], [-1, 2, 0.6]])
    / np.linalg.norm([[2, 1, 0.5], [-1, 2, 0.6]], axis=1)[:, None]
)
_TILT = Rotation.from_euler("xyz", [15, -10, 20], degrees=True).as_matrix()
LAYOUTS = {
    "RAS": np.diag([2.0, 2, 2]),
    "LAS": np.diag([-2.0, 2, 2]),
    "tilted": _TILT @ np.diag([2.0, 2, 2.4]),
    "sagittal": _TILT @ np.array([[0, 0, 2.4], [2.0, 0, 0], [0, -2.0, 0]]),
}


def spread(count, b=2000):
    """A b0, and directions on a spiral over half the sphere."""
    z, turn = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    ring = np.sqrt(1 - z**2)
    vectors = np.column_stack([ring * np.cos(turn), ring * np.sin(turn), z])
    return np.r_[0, [b] * count], np.vstack([np.zeros(3), vectors])


def fibre_signal(values, vectors, along):
    return np.exp(-values * (3e-4 + 1.4e-3 * (along @ vectors.T) ** 2))


def save_dwi(path, data, affine, values, vectors):
    """By BIDS: along the array's axes, with x negated if those are right-handed."""
    path = save(path, np.float32(data), affine)
    own = np.linalg.solve(affine[:3, :3] / nib.affines.voxel_sizes(affine), vectors.T)
    own[0] *= -1 if np.linalg.det(affine) > 0 else 1
    np.savetxt(path.with_suffix(".bval"), [values], fmt="%g")
    np.savetxt(path.with_suffix(".bvec"), own, fmt="%.6f")
    return path


def in_bundles(points, radius=6):
    return np.stack([np.linalg.norm(np.cross(points, own), axis=-1) < radius for own in BUNDLES])


def save_crossing(layout="RAS", scheme=None, path="dwi.nii", noise=15):
    """Two straight bundles that cross at the origin, in a ball of 24 mm of isotropic tissue."""
    values, vectors = scheme or spread(48)
    shape = (28, 28, 28)
    affine = centered_affine(LAYOUTS[layout], shape)
    points = world_points(shape, affine)
    inside = in_bundles(points)
    shares = inside / np.maximum(inside.sum(axis=0), 1)
    data = np.tensordot(shares, fibre_signal(values, vectors, BUNDLES), (0, 0))
    data[~inside.any(axis=0)] = np.exp(-values * 8e-4)
    data *= 1000 * (np.linalg.norm(points, axis=-1) < 24)[..., None]
    real, imaginary = np.random.default_rng(0).normal(0, noise, (2, *data.shape))
    return save_dwi(path, np.hypot(data + real, imaginary), affine, values, vectors)


def save_moving_head(to_head, layout, scheme, path="dwi.nii"):
    """Each volume's points are taken to the head by its matrix. Its fibres all run one way."""
    (values, vectors), shape = scheme, (38, 42, 38)
    affine = centered_affine(1.5 * LAYOUTS[layout], shape)
    points, volumes = world_points(shape, affine), []
    for matrix, value, vector in zip(to_head, values, vectors, strict=True):
        left, _, right = np.linalg.svd(matrix[:3, :3])
        signal = fibre_signal(value, left @ right @ vector, BUNDLES[0])
        head = textured_head(nib.affines.apply_affine(matrix, points))
        volumes.append(head * signal * np.linalg.det(matrix))
    noise = np.random.default_rng(0).normal(0, 4, (*shape, len(values)))
    return save_dwi(path, np.abs(np.stack(volumes, axis=-1) + noise), affine, values, vectors)


def angles(found, truth):
    lengths = np.maximum(np.linalg.norm(found, axis=-1), 1e-9)
    return np.degrees(np.arccos(np.clip(np.abs(found @ truth) / lengths, 0, 1)))

"""A simulated subject, made from the template: anatomy, motion and networks are all known."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from brant_nipype.core.grid import Grid, move_points
from brant_nipype.core.motion import to_matrices
from brant_nipype.core.resampling import blur_for, sample
from brant_nipype.io.templates import read_brain_mask, read_priors

TR = 2.0
N_NON_STEADY = 3
NETWORK_RADIUS_MM = 12
# Centres in MNI millimetres. "language" is on the left alone, so that a flip would show.
NETWORKS = {
    "default": ((0, -52, 28), (0, 52, 8), (-46, -66, 32), (46, -66, 32)),
    "motor": ((-40, -22, 56), (40, -22, 56), (0, -8, 56)),
    "visual": ((-14, -88, 4), (14, -88, 4)),
    "language": ((-50, 22, 8), (-56, -40, 6)),
}
# Brightness of grey matter, white matter, CSF, skull and scalp.
_T1W_CONTRAST = np.array([600, 950, 200, 60, 1000], dtype=np.float32)
_BOLD_CONTRAST = np.array([1000, 780, 1400, 40, 250], dtype=np.float32)


@cache
def _phantom() -> tuple[np.ndarray, Grid]:
    """The fraction of each tissue in a head around the template's brain."""
    grid = Grid.spanning([-96, -128, -100], [96, 96, 106], 1.5, space_code=4)
    brain = read_brain_mask(grid)
    outside = ndimage.distance_transform_edt(~brain, sampling=grid.spacing)
    x, y, z = np.moveaxis(grid.points(), -1, 0)
    neck = (np.hypot(x, y + 30) < 50) & (z < -30)
    fractions = np.zeros((5, *grid.shape), dtype=np.float32)
    fractions[:3] = read_priors(grid) * brain
    fractions[2] += ~brain & (outside <= 2)
    fractions[3] = (outside > 2) & (outside <= 7)
    fractions[4] = (outside > 7) & ((outside <= 13) | neck)
    return fractions, grid


def _scanner_grid(
    shape: tuple[int, ...], spacing: float, center: tuple[float, ...], las: bool
) -> Grid:
    affine = np.diag([-spacing if las else spacing, spacing, spacing, 1.0])
    affine[:3, 3] = center - affine[:3, :3] @ (np.array(shape) - 1) / 2
    return Grid(shape, affine)


@dataclass(frozen=True, eq=False)
class SimulatedSubject:
    seed: tuple[int, ...]
    las: bool = False  # Store the first axis from right to left.
    n_frames: int = 120  # After the non-steady ones.

    def _random(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([*self.seed, purpose])

    @property
    def t1w_grid(self) -> Grid:
        return _scanner_grid((124, 152, 140), 1.5, (0, -12, 0), self.las)

    @property
    def bold_grid(self) -> Grid:
        return _scanner_grid((52, 62, 48), 3.5, (0, -14, 10), self.las)

    @property
    def slice_times(self) -> np.ndarray:
        """Interleaved, ascending."""
        n_slices = self.bold_grid.shape[2]
        return np.argsort(np.r_[0:n_slices:2, 1:n_slices:2]) * TR / n_slices

    def to_template(self, points: np.ndarray) -> np.ndarray:
        """Where points of the T1w image lie in the template: an affine and a smooth ripple."""
        random = self._random(0)
        affine = np.eye(4)
        tilt = Rotation.from_euler("xyz", random.uniform(-7, 7, 3), degrees=True)
        affine[:3, :3] = tilt.as_matrix() * random.uniform(1.02, 1.12, 3)
        affine[:3, 3] = random.uniform(-4, 4, 3)
        phase = random.uniform(0, 2 * np.pi, 3).astype(np.float32)
        return move_points(affine, points) + 2 * np.sin(points[..., [1, 2, 0]] / 18 + phase)

    @property
    def bold_to_t1w(self) -> np.ndarray:
        """The head's shift between the two scans."""
        return to_matrices(self._random(1).uniform(-1, 1, (1, 6)) * [3, 3, 3, 0.05, 0.05, 0.05])[0]

    @property
    def motion(self) -> np.ndarray:
        """SPM's parameters for the steady-state frames: a slow wander and one jerk."""
        random = self._random(2)
        wander = np.cumsum(random.normal(0, 0.04, (self.n_frames, 6)), axis=0)
        wander[self.n_frames // 2 :] += random.uniform(-0.4, 0.4, 6)
        return (wander - wander[0]) * [1, 1, 1, *np.radians([1, 1, 1])]

    def tissues(self) -> np.ndarray:
        """The true fraction of grey matter, white matter and CSF in each T1w voxel."""
        fractions, grid = _phantom()
        points = self.to_template(self.t1w_grid.points())
        return np.stack([sample(fraction, grid, points) for fraction in fractions[:3]])

    def _head(self, contrast: np.ndarray) -> np.ndarray:
        fractions, grid = _phantom()
        points = self.to_template(self.t1w_grid.points())
        return sample(np.tensordot(contrast, fractions, 1), grid, points)

    def t1w(self) -> np.ndarray:
        random = self._random(3)
        bias = np.exp(self.t1w_grid.points() @ random.uniform(-0.003, 0.003, 3))
        noise = random.normal(0, 15, self.t1w_grid.shape)
        return np.abs(self._head(_T1W_CONTRAST) * bias + noise).astype(np.int16)

    def _network_signals(self, seconds: np.ndarray) -> np.ndarray:
        """Unit-variance signals of 0.015 to 0.07 Hz. The first row, for no network, is 0."""
        random = self._random(4)
        shape = (len(NETWORKS), 1, 30)
        angles = random.uniform(0.015, 0.07, shape) * seconds[:, None] + random.uniform(0, 1, shape)
        signals = np.sin(2 * np.pi * angles).sum(axis=-1) / np.sqrt(shape[-1] / 2)
        return np.vstack([np.zeros(len(seconds)), signals])

    def bold_frames(self) -> Iterator[np.ndarray]:
        random, grid = self._random(5), self.bold_grid
        head = blur_for(self._head(_BOLD_CONTRAST), self.t1w_grid, 1.5 * grid.spacing[0])
        in_template = self.to_template(self.t1w_grid.points())
        networks = np.zeros(head.shape, dtype=np.uint8)
        for number, centers in enumerate(NETWORKS.values(), start=1):
            for center in np.array(centers, dtype=np.float32):
                networks[np.linalg.norm(in_template - center, axis=-1) < NETWORK_RADIUS_MM] = number

        points, slices = grid.points(), np.arange(grid.shape[2])
        matrices = self.bold_to_t1w @ to_matrices(self.motion)
        for frame in range(-N_NON_STEADY, self.n_frames):
            moved = move_points(matrices[max(frame, 0)], points)
            signals = self._network_signals(frame * TR + self.slice_times)
            activity = signals[sample(networks, self.t1w_grid, moved, order=0), slices]
            gain = 1 + 0.04 * max(-frame, 0) + 0.005 * frame / self.n_frames
            volume = sample(head, self.t1w_grid, moved) * gain * (1 + 0.015 * activity)
            yield np.abs(volume + random.normal(0, 10, grid.shape)).round()

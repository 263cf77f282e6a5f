"""Fitting a head to the template."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from brant_nipype.core.grid import Grid, move_points
from brant_nipype.core.morphology import brain_center, erode, foreground, largest_component
from brant_nipype.core.resampling import downsample, resample, upright_grid
from brant_nipype.core.similarity import correlation
from brant_nipype.core.warps import Warp
from brant_nipype.external import greedy
from brant_nipype.io.templates import read_template

# Scale, and pitch in degrees.
_STARTS = ((0.9, 0), (0.75, 0), (1.05, 0), (0.9, -25), (0.9, 25))

COARSE_WARP = "-m NCC 2x2x2 -n 40x20x0 -s 2vox 0.7vox"
FINE_WARP = "-m NCC 2x2x2 -n 40x30x15 -s 1.5vox 0.5vox"

# Real heads score 0.55 to 0.7 after the affine, and 0.8 to 0.9 after the warp.
POOR_AFFINE_SCORE = 0.4
POOR_WARP_SCORE = 0.7


@dataclass(frozen=True, eq=False)
class Template:
    volume: np.ndarray
    inside: np.ndarray  # The share of each voxel that is brain.
    grid: Grid

    @property
    def brain(self) -> np.ndarray:
        return self.inside > 0.5

    @property
    def edgeless(self) -> np.ndarray:
        """The volume without the step at its outline.

        The template has no skull, and a bright scalp fits that step better than the brain does.
        """
        return self.volume / np.maximum(self.inside, 0.05)

    def score(self, volume: np.ndarray) -> float:
        """The correlation, inside the brain, with a volume on this grid."""
        return correlation(self.volume[self.brain], volume[self.brain])

    def interior_score(self, volume: np.ndarray) -> float:
        """The same away from the outline, which only a fit of the brain itself can raise."""
        interior = erode(self.brain, self.grid, 4)
        return correlation(self.edgeless[interior], volume[interior])


@cache
def template_at(spacing: float) -> Template:
    """The template, cropped to the standard bounding box and a margin below the brain stem."""
    volume, grid = read_template("t1")
    target = Grid.spanning([-90, -126, -84], [90, 90, 108], spacing, grid.space_code)
    return Template(downsample(volume, grid, target), downsample(volume > 0, grid, target), target)


def _clip_to_brain(volume: np.ndarray, grid: Grid, center: np.ndarray) -> np.ndarray:
    """Scale to the white matter's brightness, and cut off fat and vessels above it."""
    core = np.linalg.norm(grid.points() - center, axis=-1) < 45
    return np.clip(volume / max(float(np.percentile(volume[core], 98)), 1e-12), 0, 1)


def _shrunk(volume: np.ndarray, grid: Grid, spacing: float) -> tuple[np.ndarray, Grid]:
    target = upright_grid(grid, spacing)
    return downsample(volume, grid, target), target


def find_affine(volume: np.ndarray, grid: Grid, n_threads: int) -> np.ndarray:
    """The matrix from the template to a head: the best of several starts, refined."""
    coarse, coarse_grid = _shrunk(volume, grid, 4)
    center = brain_center(foreground(coarse, coarse_grid), coarse_grid)
    coarse = _clip_to_brain(coarse, coarse_grid, center)
    template = template_at(4)
    template_center = brain_center(template.brain, template.grid)
    starts = []
    for scale, pitch in _STARTS:
        start = np.eye(4)
        start[:3, :3] = scale * Rotation.from_euler("x", pitch, degrees=True).as_matrix()
        start[:3, 3] = center - start[:3, :3] @ template_center
        starts.append(start)
    pair = greedy.Pair(template.edgeless, template.brain, template.grid, coarse, coarse_grid)
    fits = greedy.refine_affines(pair, starts, "-dof 12 -m WNCC 2x2x2 -n 40x20", n_threads)
    return max(
        (fit for fit in (*fits, starts[0]) if np.linalg.det(fit) > 0),
        key=lambda fit: template.interior_score(resample(coarse, coarse_grid, template.grid, fit)),
    )


@dataclass(frozen=True, eq=False)
class Normalization:
    affine: np.ndarray
    warp: Warp
    inverse: Warp

    def to_subject(self) -> Warp:
        """From each template voxel to the head: what pulls an image onto the template."""
        grid = self.warp.grid
        return Warp.to_points(move_points(self.affine, self.warp.destinations(grid)), grid)

    def to_template(self, grid: Grid) -> Warp:
        """From the space of `grid` to the template."""
        coarse = upright_grid(grid, 2)
        points = self.inverse.move(move_points(np.linalg.inv(self.affine), coarse.points()))
        return Warp.to_points(points, coarse)


def fit_to_template(
    volume: np.ndarray, grid: Grid, affine: np.ndarray, options: str, n_threads: int
) -> Normalization:
    """Add a diffeomorphism at 2 mm to an affine fit."""
    template = template_at(2)
    aligned = downsample(volume, grid, template.grid, affine)
    aligned = _clip_to_brain(aligned, template.grid, brain_center(template.brain, template.grid))
    # Give both sides the same surroundings: the scalp fades out, so that the warp cannot pull
    # it in, and the template's black becomes the grey of the CSF and dura around a real brain.
    distance = ndimage.distance_transform_edt(~template.brain, sampling=template.grid.spacing)
    far = np.clip((distance - 2) / 6, 0, 1)
    moving = np.maximum(aligned * (1 - far), 0.25 * far)
    fixed = template.volume + 0.45 * (1 - template.inside)
    pair = greedy.Pair(fixed, template.brain, template.grid, moving, template.grid)
    return Normalization(affine, *greedy.fit_warp(pair, options, n_threads))


def brain_mask(fit: Normalization, grid: Grid) -> np.ndarray:
    """The template's brain, carried to the head."""
    template = template_at(2)
    warp = fit.to_template(grid)
    inside = warp.pull(template.inside, template.grid, warp.grid)
    return largest_component(resample(inside, warp.grid, grid) > 0.5)

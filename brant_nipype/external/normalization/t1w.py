"""Comparing a T1w head with the template."""

from functools import cached_property

import numpy as np

from brant_nipype.core.grid import Grid
from brant_nipype.core.morphology import brain_center, dilate, erode, foreground
from brant_nipype.core.resampling import downsample, resample, upright_grid
from brant_nipype.core.similarity import correlation
from brant_nipype.external import greedy
from brant_nipype.external.normalization.fitter import Fitter

COARSE_WARP = "-m NCC 2x2x2 -n 40x20x0 -s 2vox 0.7vox"


def _clip_to_brain(volume: np.ndarray, grid: Grid, center: np.ndarray) -> np.ndarray:
    """Scale to the white matter's brightness, and cut off fat and vessels above it."""
    core = np.linalg.norm(grid.points() - center, axis=-1) < 45
    white = float(np.percentile(volume[core], 98)) if core.any() else 0
    return np.clip(volume / max(white, 1e-12), 0, 1)


class T1wFitter(Fitter):
    """Registers a human T1w head, with or without its skull, to the template."""

    DOUBTFUL_AFFINE_SCORE = 0.48
    POOR_AFFINE_SCORE = 0.4
    POOR_WARP_SCORE = 0.7
    AFFINE_OPTIONS = "-dof 12 -m WNCC 2x2x2 -n 40x20"
    WARP_OPTIONS = "-m NCC 2x2x2 -n 40x30x20 -s 1.5vox 0.5vox"
    STIFF_WARP_OPTIONS = "-m NCC 2x2x2 -n 40x30x15 -s 2vox 1vox"

    @cached_property
    def _coarse(self) -> tuple[np.ndarray, Grid]:
        grid = upright_grid(self.grid, 4)
        return downsample(self.volume, self.grid, grid), grid

    @cached_property
    def center(self) -> np.ndarray:
        volume, grid = self._coarse
        return brain_center(foreground(volume, grid), grid)

    @cached_property
    def affine_pair(self) -> greedy.Pair:
        (volume, grid), template = self._coarse, self.template(4)
        clipped = _clip_to_brain(volume, grid, self.center)
        return greedy.Pair(template.edgeless, template.brain, template.grid, clipped, grid)

    def affine_score(self, affine: np.ndarray) -> float:
        """The correlation away from the outline, which only a fit of the brain itself can raise."""
        pair, template = self.affine_pair, self.template(4)
        moved = resample(pair.moving, pair.moving_grid, template.grid, affine)
        compared = template.interior & ~self._cut_off(moved, 4)
        if compared.sum() < 0.6 * template.interior.sum():
            compared = template.interior
        return correlation(template.edgeless[compared], moved[compared])

    def unscanned(self, affine: np.ndarray) -> np.ndarray:
        return self._cut_off(resample(self.volume, self.grid, self.template().grid, affine), 2)

    def _cut_off(self, aligned: np.ndarray, spacing: float) -> np.ndarray:
        """Blank regions that reach deep into the brain. Round a stripped brain, they do not."""
        template, blank = self.template(spacing), aligned <= 0
        deep = blank & erode(template.brain, template.grid, 9)
        if deep.sum() * spacing**3 < 5000:
            return np.zeros_like(blank)
        return dilate(blank & dilate(deep, template.grid, 30), template.grid, spacing + 1)

    def _aligned(self, affine: np.ndarray) -> np.ndarray:
        template = self.template()
        aligned = downsample(self.volume, self.grid, template.grid, affine)
        return _clip_to_brain(aligned, template.grid, template.center)

    def warp_pair(self, affine: np.ndarray) -> greedy.Pair:
        template, unscanned = self.template(), self.unscanned(affine)
        # Give both sides the same surroundings: the scalp fades out, so that the warp cannot pull
        # it in, and the template's black becomes the grey of the CSF and dura around a real brain.
        far = np.clip((template.distance - 2) / 6, 0, 1)
        fixed = template.volume + 0.45 * (1 - template.inside)
        moving = np.maximum(self._aligned(affine) * (1 - far), 0.25 * far)
        moving[unscanned] = fixed[unscanned]
        return greedy.Pair(fixed, template.brain & ~unscanned, template.grid, moving, template.grid)

    def brain_pair(self, affine: np.ndarray) -> greedy.Pair:
        template = self.template()
        moving = self._aligned(affine) * (template.distance < 3)
        return greedy.Pair(template.volume, template.brain, template.grid, moving, template.grid)

    def warp_score(self, warped: np.ndarray, scanned: np.ndarray) -> float:
        compared = self.template().brain & scanned
        return correlation(self.template().volume[compared], warped[compared])

"""Comparing an animal's head with a template of the same contrast."""

from types import ModuleType

import numpy as np

from brant_nipype.core.grid import Grid
from brant_nipype.core.resampling import downsample, resample
from brant_nipype.core.similarity import detail_correlation
from brant_nipype.external import greedy
from brant_nipype.external.normalization.t1w import T1wFitter
from brant_nipype.io.images import read_volume
from brant_nipype.io.spaces import TemplateFiles

_SURROUNDINGS_MM = 6


class AnimalFitter(T1wFitter):
    """Registers an animal's head to its template.

    Its scores leave out slow changes of brightness, which surface coils leave in templates.
    """

    POOR_WARP_SCORE = 0.5
    WARP_OPTIONS = "-m NCC 3x3x3 -n 40x30x15 -s 2.5vox 1vox"
    STIFF_WARP_OPTIONS = "-m NCC 3x3x3 -n 30x20x0 -s 4vox 3vox"

    def affine_score(self, affine: np.ndarray) -> float:
        pair, template = self.affine_pair, self.template(4)
        moved = resample(pair.moving, pair.moving_grid, template.grid, affine)
        return detail_correlation(template.edgeless, moved, template.interior, template.grid)

    def warp_pair(self, affine: np.ndarray) -> greedy.Pair:
        """With what lies round the brain, if the template shows that."""
        template, unscanned = self.template(), self.unscanned(affine)
        volume, grid = read_volume(str(self._files.template_file))
        fixed = downsample(volume, grid.scaled(self._files.scale), template.grid)
        near = template.distance < _SURROUNDINGS_MM
        if (fixed[near & (template.distance > _SURROUNDINGS_MM / 2)] > 0).mean() < 0.5:
            near, fixed = template.interior, template.edgeless
        fixed = np.clip(fixed / np.percentile(fixed[template.brain], 98), 0, 1)
        moving = np.where(unscanned, fixed, self._aligned(affine))
        return greedy.Pair(fixed, near & ~unscanned, template.grid, moving, template.grid)

    def warp_score(self, warped: np.ndarray, scanned: np.ndarray) -> float:
        template = self.template()
        compared = template.interior & scanned
        return detail_correlation(template.edgeless, warped, compared, template.grid)


def head_fitter(
    volume: np.ndarray,
    grid: Grid,
    files: TemplateFiles,
    n_threads: int,
    suite: ModuleType | None = None,
) -> T1wFitter:
    """Return the fitter for an anatomical image: an animal's, or that for a human T1w."""
    is_animal = files.template_file and (files.scale != 1 or files.contrast != "T1w")
    return (AnimalFitter if is_animal else T1wFitter)(volume, grid, files, n_threads, suite)

"""Tractography, and counting the streamlines that join two regions."""

from collections.abc import Iterator

import numpy as np

from brant_nipype.core.diffusion.scheme import rotation_of
from brant_nipype.core.grid import Grid, move_points
from brant_nipype.core.regions.shapes import positions_in
from brant_nipype.core.resampling import values_at
from brant_nipype.settings.modalities import TrackSettings

_SEEDS_AT_ONCE = 20_000


def track(
    peaks: np.ndarray,
    fa: np.ndarray,
    seed_mask: np.ndarray,
    grid: Grid,
    options: TrackSettings,
    n_threads: int,
) -> Iterator[np.ndarray]:
    """Yield streamlines, as points × 3 in world mm, by DIPY's EuDX.

    `peaks` is a volume of up to several vectors.
    """
    from dipy.data import default_sphere
    from dipy.direction.peaks import PeaksAndMetrics
    from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
    from dipy.tracking.tracker import eudx_tracking
    from scipy.spatial import KDTree

    # DIPY wants directions along the array's axes, and a grid without tilt.
    vectors = peaks.reshape(*grid.shape, -1, 3) @ rotation_of(grid.affine)
    sphere = default_sphere.subdivide(n=2)
    sizes = np.linalg.norm(vectors, axis=-1)
    nearest = KDTree(np.vstack([sphere.vertices, -sphere.vertices])).query(
        vectors[sizes > 0] / sizes[sizes > 0, None]
    )[1]
    directions = PeaksAndMetrics()
    directions.sphere, directions.peak_values = sphere, np.zeros((*grid.shape, 5))
    directions.peak_indices = np.full((*grid.shape, 5), -1)
    directions.peak_values[..., : sizes.shape[-1]] = sizes > 0
    directions.peak_indices[..., : sizes.shape[-1]][sizes > 0] = nearest % len(sphere.vertices)

    voxels = np.argwhere(seed_mask & (fa >= options.stop_fa)).repeat(options.seeds_per_voxel, 0)
    jitter = np.random.default_rng(options.seed).uniform(-0.5, 0.5, voxels.shape)
    seeds = (voxels + jitter) * grid.spacing
    upright, step = np.diag([*grid.spacing, 1]), float(grid.spacing.min()) / 2
    stop = ThresholdStoppingCriterion(np.ascontiguousarray(fa, float), options.stop_fa)
    if not len(seeds):
        return
    lines = eudx_tracking(
        seeds,
        stop,
        upright,
        pam=directions,
        sphere=sphere,
        min_len=0,
        max_len=int(options.max_length + 4 * step) + 1,  # So that none that it cuts short is kept.
        step_size=step,
        max_angle=options.max_angle,
        nbr_threads=n_threads,
        random_seed=1,
        seed_buffer_fraction=min(_SEEDS_AT_ONCE / len(seeds), 1),
    )
    for line in lines:
        if max(options.min_length, step) <= (len(line) - 1) * step <= options.max_length:
            yield move_points(grid.affine @ np.linalg.inv(upright), line).astype(np.float32)


def count_links(
    ends: np.ndarray,
    lengths: np.ndarray,
    labels: np.ndarray,
    grid: Grid,
    numbers: list[int],
    reach: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the streamline count and mean length between regions, as regions × regions.

    `ends` is streamlines × 2 × 3.
    """
    found = values_at(ends.reshape(-1, 3), np.where(labels > 0, labels, np.nan), grid, reach, True)
    first, second = positions_in(np.nan_to_num(found).astype(int), numbers).reshape(-1, 2).T
    size = len(numbers)
    joins = (np.maximum(first, second) < size) & (first != second)
    cells = first[joins] * size + second[joins]
    counts, total = (
        np.bincount(cells, w, size**2).reshape(size, size) for w in (None, lengths[joins])
    )
    counts, total = counts + counts.T, total + total.T
    return counts.astype(float), total / np.maximum(counts, 1)


def per_millilitre(counts: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """Divide counts by the mean volume of each two regions; NaN for an empty one."""
    volumes = np.where(volumes, volumes, np.nan)
    return 2 * counts / (volumes + volumes[:, None])

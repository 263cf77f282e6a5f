"""Head motion by any back end, and resampling a series through it."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from types import ModuleType

import numpy as np

from brant_nipype.core.grid import move_points
from brant_nipype.core.resampling import SPLINE_ORDERS, sample_within
from brant_nipype.core.timing import mean_and_minimum
from brant_nipype.external import niimath
from brant_nipype.external.process import scratch_folder
from brant_nipype.io.image_writer import write_frames
from brant_nipype.io.images import Image, open_image
from brant_nipype.settings.preprocessing import RealignSettings


def _resampled(
    series: Image, motion: np.ndarray, points: np.ndarray, order: int, margin: float, n_threads: int
) -> Iterator[np.ndarray]:
    def resample(volume: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        return sample_within(volume, series.grid, move_points(matrix, points), order, margin)

    work = zip(series.finite_volumes(), np.linalg.inv(motion), strict=True)
    with ThreadPoolExecutor(n_threads) as pool:
        while batch := list(islice(work, n_threads)):
            yield from pool.map(resample, *zip(*batch, strict=True))


@contextmanager
def resample_series(
    series: Image, motion: np.ndarray, points: np.ndarray, interpolation: str, n_threads: int
) -> Iterator[Image]:
    """Yield the series at `points` of its reference frame, by one interpolation.

    It can be read only while the block lasts.

    `motion` holds each frame's world matrix to that frame. Outside the field of view it is 0.
    """
    if interpolation == "cubic":  # Several times faster than SciPy.
        with niimath.resample_series(series, motion, points, n_threads) as resampled:
            yield resampled
        return
    frames = _resampled(series, motion, points, SPLINE_ORDERS[interpolation], 0.5, n_threads)
    with scratch_folder() as folder:
        write_frames(folder / "out.nii", frames, series.n_frames, niimath.any_grid(points), tr=1)
        yield open_image(folder / "out.nii")


@contextmanager
def realign(
    series: Image, options: RealignSettings, suite: ModuleType | None, n_threads: int
) -> Iterator[tuple[np.ndarray, Iterator[np.ndarray]]]:
    """Yield each frame's world matrix to the first, and the realigned frames.

    The frames can be read only while the block lasts.
    """
    if options == RealignSettings():
        with niimath.realign(series, n_threads) as (matrices, realigned):
            yield matrices, realigned.frames()
        return

    def aligned(matrices: np.ndarray, order: int) -> Iterator[np.ndarray]:
        # The margin keeps the outer slices from going dark in half of the frames.
        frames = _resampled(series, matrices, series.grid.points(), order, 1.5, n_threads)
        return (frame.ravel("F") for frame in frames)

    estimate = (suite or niimath).estimate_motion
    matrices = estimate(series, next(series.finite_volumes()), n_threads)
    if options.reference == "mean":
        mean, _ = mean_and_minimum(aligned(matrices, 1), series.grid.shape)
        matrices = estimate(series, mean, n_threads)
    matrices = np.linalg.inv(matrices[0]) @ matrices
    yield matrices, aligned(matrices, SPLINE_ORDERS[options.interpolation or "cubic"])

"""Non-steady frames, slice timing, and summaries over time of a whole, unmasked run."""

from collections.abc import Iterable, Sequence

import numpy as np

from brant_nipype.errors import InputError
from brant_nipype.settings.preprocessing import DropVolumesSettings, SliceTimingSettings

STEADY_STATE_FRAMES = 50


def count_non_steady(frames: Iterable[np.ndarray]) -> int:
    """Count the leading frames that are brighter than the steady state."""
    means = np.array([frame[np.isfinite(frame)].sum(dtype=float) / frame.size for frame in frames])
    level = np.median(means)
    spread = 1.4826 * np.median(np.abs(means - level))
    # The floor keeps a very quiet run's ordinary fluctuation from counting.
    bright = means - level > max(3.5 * spread, 0.005 * abs(level))
    return int(np.argmin(bright))


def kept_frames(n_frames: int, options: DropVolumesSettings, n_unsteady: int = 0) -> range:
    """Return the range of frames that is left once the leading ones are dropped."""
    first, count = options.n_volumes or n_unsteady, options.keep_volumes
    if n_frames - first < (count or 3):
        wish = f"drop {first}" + (f" and keep {count}" if count else "")
        raise InputError(
            f"it has {n_frames} volumes, too few to {wish}. Lower n_volumes or keep_volumes."
        )
    if count and options.n_volumes is None:
        first = n_frames - count
    return range(first, first + count if count else n_frames)


def shift_matrix(n_frames: int, delay: float) -> np.ndarray:
    """Return the frames × frames matrix that delays a series by part of a frame, as in SPM12.

    The series is padded with a line from its last value back to its first, so that the Fourier
    shift meets no jump.
    """
    length = 2 ** n_frames.bit_length()
    padding = np.zeros((length, n_frames))
    padding[:n_frames] = np.eye(n_frames)
    towards_first = np.linspace(0, 1, length - n_frames) if length > n_frames + 1 else np.ones(1)
    padding[n_frames:, 0] += towards_first
    padding[n_frames:, -1] += 1 - towards_first
    phase = np.exp(-2j * np.pi * np.arange(length // 2 + 1) * delay / length)
    return np.fft.irfft(np.fft.rfft(padding, axis=0) * phase[:, None], length, axis=0)[:n_frames]


def times_from_order(order: Sequence[int], multiband: int, tr: float) -> np.ndarray:
    """Return each slice's time in seconds, when the slices in `order` fill the TR evenly."""
    return np.tile(np.argsort(order) * tr / len(order), multiband)


def reference_time(seconds: np.ndarray, options: SliceTimingSettings) -> float:
    """Return the time within the TR, in seconds, that all slices are shifted to."""
    if options.reference_slice:
        return float(seconds[options.reference_slice - 1])
    return float(seconds.min() + options.reference * np.ptp(seconds))


def shift_slices(data: np.ndarray, delays: np.ndarray, axis: int) -> None:
    """Shift a 4D series in place. `delays` are slice times less the reference time, in TRs."""
    slices = np.moveaxis(data, axis, 0)
    for delay in np.unique(delays):
        matrix = shift_matrix(data.shape[3], float(delay))
        for index in np.flatnonzero(delays == delay):
            plane = slices[index]
            plane[...] = (plane.reshape(-1, data.shape[3]) @ matrix.T).reshape(plane.shape)


def mean_and_minimum(
    frames: Iterable[np.ndarray], shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the minimum of flat frames, as volumes of this shape."""
    total, minimum, count = np.zeros(np.prod(shape)), np.full(np.prod(shape), np.inf), 0
    for frame in frames:
        total += frame
        np.minimum(minimum, frame, out=minimum)
        count += 1
    return (total / count).reshape(shape, order="F"), minimum.reshape(shape, order="F")

"""Work along time on a whole, unmasked run."""

from collections.abc import Iterable

import numpy as np

STEADY_STATE_FRAMES = 50


def count_non_steady(frames: Iterable[np.ndarray]) -> int:
    """How many of these leading frames are brighter than the steady state."""
    means = np.array([frame[np.isfinite(frame)].sum(dtype=float) / frame.size for frame in frames])
    level = np.median(means)
    spread = 1.4826 * np.median(np.abs(means - level))
    # The floor keeps a very quiet run's ordinary fluctuation from counting.
    bright = means - level > max(3.5 * spread, 0.005 * abs(level))
    return int(np.argmin(bright))


def shift_matrix(n_frames: int, delay: float) -> np.ndarray:
    """The frames × frames matrix that delays a series by a fraction of a frame, as SPM12 does.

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


def correct_slice_times(
    data: np.ndarray, seconds: np.ndarray, axis: int, tr: float, reference: float
) -> float:
    """Shift a 4D series in place to a time between the first slice's (0) and the last's (1).

    Returns that time in seconds.
    """
    start = float(seconds.min() + reference * np.ptp(seconds))
    delays = (seconds - start) / tr
    slices = np.moveaxis(data, axis, 0)
    for delay in np.unique(delays):
        matrix = shift_matrix(data.shape[3], float(delay))
        for index in np.flatnonzero(delays == delay):
            plane = slices[index]
            plane[...] = (plane.reshape(-1, data.shape[3]) @ matrix.T).reshape(plane.shape)
    return start


def mean_and_minimum(
    frames: Iterable[np.ndarray], shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Two summary volumes of flat frames."""
    total, minimum, count = np.zeros(np.prod(shape)), np.full(np.prod(shape), np.inf), 0
    for frame in frames:
        total += frame
        np.minimum(minimum, frame, out=minimum)
        count += 1
    return (total / count).reshape(shape, order="F"), minimum.reshape(shape, order="F")

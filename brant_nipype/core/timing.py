"""Corrections along time that come before realignment."""

import numpy as np

STEADY_STATE_FRAMES = 50


def count_non_steady(means: np.ndarray) -> int:
    """How many leading frames are brighter than the steady state, from each frame's mean."""
    means = np.asarray(means[:STEADY_STATE_FRAMES], dtype=float)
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


def correct_slice_times(data: np.ndarray, delays: np.ndarray, axis: int) -> None:
    """Shift a 4D series in place. `delays` is each slice's time after the reference, in frames."""
    slices = np.moveaxis(data, axis, 0)
    for delay in np.unique(delays):
        matrix = shift_matrix(data.shape[3], float(delay))
        for index in np.flatnonzero(delays == delay):
            plane = slices[index]
            plane[...] = (plane.reshape(-1, data.shape[3]) @ matrix.T).reshape(plane.shape)

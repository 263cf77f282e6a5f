"""Amplitude of low-frequency fluctuations, by BRANT's definition."""

import numpy as np
from scipy import fft

from brant_nipype.core.filtering import next_power_of_two
from brant_nipype.core.parallel import over_blocks
from brant_nipype.errors import InputError


def band_bins(n_frames: int, tr: float, high_pass: float, low_pass: float) -> np.ndarray:
    """Which bins of the zero-padded spectrum lie in the band, edges included."""
    frequency = fft.rfftfreq(next_power_of_two(n_frames), tr)
    slack = 1e-6 * frequency[1]
    band = (frequency >= high_pass - slack) & (frequency <= (low_pass or np.inf) + slack)
    if not band[1:].any():
        raise InputError(
            f"ALFF's band from {high_pass:g} to {low_pass:g} Hz holds no frequency of {n_frames} "
            f"frames at TR {tr:g} s. Widen the band, or check the TR."
        )
    return band


def alff(
    series: np.ndarray, window: range, band: np.ndarray, n_threads: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """ALFF and fALFF of each voxel in a window of frames, for the bins that `band_bins` chose.

    The mean that is removed is the whole run's, as when BRANT is given a denoised series.
    """
    n_frames, n_voxels = len(window), series.shape[1]

    def measure(voxels: slice) -> np.ndarray:
        block = series[:, voxels].T.astype(np.float64, order="C")
        block = block[:, window.start : window.stop] - block.mean(axis=1, keepdims=True)
        amplitude = np.abs(fft.rfft(block, next_power_of_two(n_frames))) * (2 / n_frames)
        in_band = amplitude[:, band].sum(axis=1)
        return np.stack([in_band / band.sum(), in_band / np.maximum(amplitude.sum(axis=1), 1e-300)])

    amplitude, fraction = np.hstack(over_blocks(measure, n_voxels, 512, n_threads))
    return amplitude, fraction

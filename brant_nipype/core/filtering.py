"""BRANT's ideal band-pass filter, as a matrix."""

import math

import numpy as np

from brant_nipype.errors import InputError


def next_power_of_two(n: int) -> int:
    return 1 << (n - 1).bit_length()


def _round_half_up(value: float) -> int:
    return math.floor(value + 0.5)


def pass_band_bins(
    n_frames: int, tr: float, high_pass: float, low_pass: float
) -> tuple[int, int, int]:
    """The padded length, and the first and last Fourier bin that the filter keeps."""
    length = next_power_of_two(3 * n_frames)
    first = _round_half_up(length * high_pass * tr)
    # BRANT's upper edge falls two bins short of the nominal frequency.
    last = _round_half_up(length * min(low_pass * tr, 0.5)) - 2 if low_pass else length // 2
    if first > last:
        raise InputError(
            f"the band from {high_pass:g} to {low_pass:g} Hz holds no frequency of {n_frames} "
            f"frames at TR {tr:g} s. Widen the band, or check the TR."
        )
    return length, first, last


def band_pass_matrix(n_frames: int, tr: float, high_pass: float, low_pass: float) -> np.ndarray:
    """The frames × frames matrix that keeps a band. An edge of 0 is no edge."""
    if not high_pass and not low_pass:
        return np.eye(n_frames)
    length, first, last = pass_band_bins(n_frames, tr, high_pass, low_pass)
    forward = np.arange(n_frames)
    mirrored = np.resize(np.concatenate([forward[::-1], forward]), length)
    spectrum = np.fft.rfft(np.eye(n_frames)[mirrored], axis=0)
    spectrum[:first] = spectrum[last + 1 :] = 0
    return np.fft.irfft(spectrum, length, axis=0)[n_frames : 2 * n_frames]


def pass_band_fraction(n_frames: int, tr: float, high_pass: float, low_pass: float) -> float:
    """The share of the spectrum that the filter keeps."""
    length, first, last = pass_band_bins(n_frames, tr, high_pass, low_pass)
    return (last - first + 1) / (length // 2 + 1)

"""Ideal band-pass filters, as matrices. The toolkits differ in their padding and their edges."""

import math

import numpy as np
from scipy import fft

from brant_nipype.core.parallel import over_blocks
from brant_nipype.errors import InputError
from brant_nipype.settings.denoising import Filter

_SLACK = 1e-9  # An edge that lies on a bin stays there, whatever the rounding.


def next_power_of_two(n: int) -> int:
    """Return the smallest power of two that is at least `n`."""
    return 1 << (n - 1).bit_length()


def _round_half_up(value: float) -> int:
    return math.floor(value + 0.5)


def _padded_length(n_frames: int, convention: Filter | None) -> int:
    if convention == "gretna":
        return min(k * next_power_of_two(-(-n_frames // k)) for k in (1, 3, 5, 15))
    return {
        "brant": next_power_of_two(3 * n_frames),
        "dpabi": next_power_of_two(n_frames),
        "conn": 2 * n_frames,
        None: n_frames,
    }[convention]


def pass_band_bins(
    n_frames: int, tr: float, high_pass: float, low_pass: float, convention: Filter | None = "brant"
) -> tuple[int, int, int]:
    """Return the padded length, and the first and last Fourier bin that is kept.

    A `convention` of None pads nothing.
    """
    length = _padded_length(n_frames, convention)
    low, high = length * high_pass * tr, length * low_pass * tr
    if convention == "brant":  # Its upper edge falls two bins short of the nominal frequency.
        first, last = _round_half_up(low), _round_half_up(min(high, length / 2)) - 2
    else:
        first = math.ceil(low - _SLACK)
        last = math.floor(high + (-_SLACK if convention == "conn" else _SLACK))
    last = min(last, length // 2) if low_pass else length // 2
    if first > last:
        raise InputError(
            f"the band from {high_pass:g} to {low_pass:g} Hz holds no frequency of {n_frames} "
            f"frames at TR {tr:g} s. Widen the band, or check the TR."
        )
    return length, first, last


def band_pass_matrix(
    n_frames: int, tr: float, high_pass: float, low_pass: float, convention: Filter = "brant"
) -> np.ndarray:
    """Return the frames × frames matrix that keeps a band, in Hz. An edge of 0 is no edge."""
    if not high_pass and not low_pass:
        return np.eye(n_frames)
    length, first, last = pass_band_bins(n_frames, tr, high_pass, low_pass, convention)
    forward, is_mirrored = np.arange(n_frames), convention in ("brant", "conn")
    mirrored = np.resize(np.concatenate([forward[::-1], forward]), length)
    unpadded = forward + n_frames if is_mirrored else forward

    def responses(frames: slice) -> np.ndarray:
        if is_mirrored:
            padded = (forward[frames, None] == mirrored) * 1.0
        else:
            padded = (forward[frames, None] == forward) - 1 / n_frames
        spectrum = fft.rfft(padded, length)
        spectrum[:, :first] = spectrum[:, last + 1 :] = 0
        return fft.irfft(spectrum, length)[:, unpadded]

    return np.vstack(over_blocks(responses, n_frames, 256, 1)).T


def pass_band_fraction(
    n_frames: int, tr: float, high_pass: float, low_pass: float, convention: Filter | None = "brant"
) -> float:
    """Return the share of the spectrum that the filter keeps."""
    length, first, last = pass_band_bins(n_frames, tr, high_pass, low_pass, convention)
    return (last - first + 1) / (length // 2 + 1)


def stop_band_waves(n_frames: int, tr: float, high_pass: float, low_pass: float) -> np.ndarray:
    """Return frames × the sines and cosines outside the band. Regressing them is filtering."""
    _, first, last = pass_band_bins(n_frames, tr, high_pass, low_pass, None)
    bins = np.r_[1:first, last + 1 : n_frames // 2 + 1]
    angles = 2 * np.pi / n_frames * np.outer(np.arange(n_frames), bins)
    return np.hstack([np.cos(angles), np.sin(angles[:, 2 * bins < n_frames])])

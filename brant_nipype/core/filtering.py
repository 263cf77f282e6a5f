"""Temporal filters: band-pass filters as matrices, and the filter of the motion parameters.

The toolkits' ideal filters differ in their padding and their edges.
"""

import math

import numpy as np
from scipy import fft

from brant_nipype.core.parallel import over_blocks
from brant_nipype.errors import InputError
from brant_nipype.settings.denoising import Filter, MotionFilter

_SLACK = 1e-9  # An edge that lies on a bin stays there, whatever the rounding.
_MOTION_FILTER_ORDER = 2  # Each way, which makes 4.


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


def _butterworth(tr: float, high_pass: float, low_pass: float, order: int) -> np.ndarray | None:
    """Return a Butterworth filter's second-order sections; None if it would remove nothing."""
    from scipy.signal import butter

    nyquist = (1 - _SLACK) / (2 * tr)
    if high_pass >= nyquist:
        raise InputError(
            f"at TR {tr:g} s, it has no frequency above {high_pass:g} Hz. Lower high_pass, or "
            "check the TR."
        )
    if not 0 < low_pass < nyquist:
        return butter(order, high_pass, "highpass", output="sos", fs=1 / tr) if high_pass else None
    edges, kind = ([high_pass, low_pass], "bandpass") if high_pass else (low_pass, "lowpass")
    return butter(order, edges, kind, output="sos", fs=1 / tr)


def _forward_and_back(sections: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Filter frames × signals without a delay. As in XCP-D, each end's value is the padding."""
    from scipy.signal import sosfiltfilt

    return sosfiltfilt(sections, signals, axis=0, padtype="constant", padlen=len(signals) - 1)


def butterworth_matrix(
    n_frames: int, tr: float, high_pass: float, low_pass: float, order: int
) -> np.ndarray:
    """Return the frames × frames matrix of a zero-phase Butterworth filter, with edges in Hz."""
    sections, impulses = _butterworth(tr, high_pass, low_pass, order), np.eye(n_frames)
    if sections is None:
        return impulses
    return np.hstack(
        over_blocks(lambda some: _forward_and_back(sections, impulses[:, some]), n_frames, 256, 1)
    )


def butterworth_fraction(tr: float, high_pass: float, low_pass: float, order: int) -> float:
    """Return the share of white noise's degrees of freedom that a zero-phase Butterworth keeps."""
    from scipy.signal import sosfreqz

    if (sections := _butterworth(tr, high_pass, low_pass, order)) is None:
        return 1.0
    power = np.abs(sosfreqz(sections, 4096)[1]) ** 4
    return float(power.mean() ** 2 / (power**2).mean())


def motion_stop_band(options: MotionFilter, tr: float) -> tuple[float, float]:
    """Return the band, in Hz, that is taken out of motion parameters that are sampled at this TR.

    Breathing that is faster than the Nyquist frequency appears at its alias, so a notch goes there.
    """
    assert options.band_stop_min
    nyquist, low = 1 / (2 * tr), options.band_stop_min / 60
    if not options.band_stop_max:
        if low >= nyquist * (1 - _SLACK):
            raise InputError(
                f"at TR {tr:g} s, it has no frequency above {60 * nyquist:.3g} breaths per minute, "
                "so the low-pass motion_filter would remove nothing. Lower band_stop_min."
            )
        return low, nyquist
    edges = np.array([low, options.band_stop_max / 60]) / nyquist
    folds = np.arange(math.ceil(edges[0] - _SLACK), math.floor(edges[1] + _SLACK) + 1)
    if (folds % 2 == 0).any():
        raise InputError(
            f"at TR {tr:g} s, {options.band_stop_min:g} to {options.band_stop_max:g} breaths per "
            "minute are aliased to 0 Hz, so a notch would remove the head's slow motion. Set "
            'motion_filter = "low_pass", or narrow the band.'
        )
    aliases = nyquist * np.abs(edges - 2 * np.round(edges / 2))
    return float(aliases.min()), nyquist if len(folds) else float(aliases.max())


def filter_motion(motion: np.ndarray, options: MotionFilter, tr: float) -> np.ndarray:
    """Take respiration out of frames × motion parameters (Fair et al., 2020; Gratton et al., 2020).

    A notch that reaches the Nyquist frequency is a low-pass filter.
    """
    from scipy.signal import butter, iirnotch

    low, high = motion_stop_band(options, tr)
    if high < 1 / (2 * tr):
        center = (low + high) / 2
        sections = np.concatenate(iirnotch(center, center / (high - low), fs=1 / tr))[None]
    else:
        sections = butter(_MOTION_FILTER_ORDER, low, output="sos", fs=1 / tr)
    return _forward_and_back(sections, motion)

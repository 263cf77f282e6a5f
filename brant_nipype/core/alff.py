"""Fluctuation amplitude: ALFF and fALFF from the spectrum, and deviations from the mean."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from brant_nipype.core.denoising.censoring import bridge_lines
from brant_nipype.core.filtering import next_power_of_two
from brant_nipype.core.parallel import over_blocks
from brant_nipype.errors import InputError

# Where a part of the spectrum is nearly empty, the estimate of its power is mostly error.
_LARGEST_GAIN = 2.0


def band_bins(n_frames: int, tr: float, high_pass: float, low_pass: float) -> np.ndarray:
    """Return a mask of the zero-padded spectrum's bins in the band (Hz), edges included."""
    frequency = fft.rfftfreq(next_power_of_two(n_frames), tr)
    slack = 1e-6 * frequency[1]
    band = (frequency >= high_pass - slack) & (frequency <= (low_pass or np.inf) + slack)
    if not band[1:].any():
        raise InputError(
            f"ALFF's band from {high_pass:g} to {low_pass:g} Hz holds no frequency of {n_frames} "
            f"frames at TR {tr:g} s. Widen the band, or check the TR."
        )
    return band


def _autocorrelation(rows: np.ndarray) -> np.ndarray:
    n_frames = rows.shape[-1]
    length = fft.next_fast_len(2 * n_frames, real=True)
    return fft.irfft(np.abs(fft.rfft(rows, length)) ** 2, length)[..., :n_frames]


def _lag_weights(keep: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """From the kept frames' lagged products to the power that each part would have without gaps.

    Each lag is scaled up by the share of its pairs that is missing, as Parzen did.
    """
    lags, n_pairs = np.arange(len(keep)), _autocorrelation(keep * 1.0).round()
    scale = np.divide(len(keep) - lags, n_pairs, out=np.zeros(len(keep)), where=n_pairs > 0)
    cosines = fft.fft(parts.T * 1.0, next_power_of_two(len(keep))).real[:, : len(keep)]
    return (cosines * scale * np.where(lags, 2, 1)).T


def alff(
    series: np.ndarray,
    keep: np.ndarray,
    window: range,
    bands: Sequence[np.ndarray],
    detrend: bool = False,
    n_threads: int = 1,
) -> tuple[np.ndarray, np.ndarray]:
    """Return ALFF and fALFF, each bands × voxels, for the bins that `band_bins` chose.

    The mean that is removed is the whole run's, as when BRANT is given a denoised series.
    Lines across censored frames move power to low frequencies, so the spectrum below, in and
    above the band is scaled to the power that the kept frames alone show there.
    """
    n_frames, span = len(window), slice(window.start, window.stop)
    kept = keep[span]
    parts = np.column_stack(
        [p for b in bands for p in (np.cumsum(b) == 0, b, (np.cumsum(b) > 0) & ~b)]
    )
    time = np.flatnonzero(kept)
    line = np.linalg.qr(np.column_stack([np.ones(len(time)), time]))[0]
    lag_weights = None if kept.all() else _lag_weights(kept, parts)

    def measure(voxels: slice) -> np.ndarray:
        block = series[:, voxels].T.astype(np.float64, order="C")
        block = block[:, span] - block.mean(axis=1, keepdims=True, where=keep)
        if detrend:
            block[:, kept] -= block[:, kept] @ line @ line.T
        whole = block if lag_weights is None else bridge_lines(block.T[kept], kept).T
        amplitude = np.abs(fft.rfft(whole, next_power_of_two(n_frames)))
        sums = amplitude @ parts
        if lag_weights is not None:
            power = _autocorrelation(block * kept) @ lag_weights
            gain = np.sqrt(np.maximum(power, 0) / np.maximum(amplitude**2 @ parts, 1e-300))
            sums *= np.clip(gain, 1 / _LARGEST_GAIN, _LARGEST_GAIN)
        return sums

    sums = np.vstack(over_blocks(measure, series.shape[1], 256, n_threads))
    sums = sums.T.reshape(len(bands), 3, -1)
    amplitude = sums[:, 1] * (2 / n_frames) / np.sum(bands, axis=1, keepdims=True)
    return amplitude, sums[:, 1] / np.maximum(sums.sum(axis=1), 1e-300)


def censoring_gains(
    imitations: tuple[np.ndarray, np.ndarray],
    keep: np.ndarray,
    window: range,
    bands: Sequence[np.ndarray],
    detrend: bool,
) -> np.ndarray:
    """Return the factors that undo what censoring costs ALFF and fALFF, as 2 × bands × 1.

    `imitations` are the residuals of one noise, regressed with and without censoring.
    """
    censored = alff(imitations[0], keep, window, bands, detrend)
    whole = alff(imitations[1], np.ones_like(keep), window, bands, detrend)
    return np.mean(whole, axis=2, keepdims=True) / np.mean(censored, axis=2, keepdims=True)


def fluctuation(series: np.ndarray, n_threads: int = 1) -> np.ndarray:
    """Return each voxel's mean, mean absolute deviation and variance, as 3 × voxels."""

    def measure(voxels: slice) -> np.ndarray:
        block = series[:, voxels].astype(np.float64)
        mean = block.mean(axis=0)
        block -= mean
        variance = np.einsum("tv,tv->v", block, block) / (len(block) - 1)
        return np.stack([mean, np.abs(block).mean(axis=0), variance])

    return np.hstack(over_blocks(measure, series.shape[1], 512, n_threads))

"""Random correlation matrices, as nulls that have the clustering which correlation itself makes."""

import numpy as np

from brant_nipype.errors import InputError

_MOST_SAMPLES = 10_000
_SAME_CORRELATION = 1e-3


def _cosines(signals: np.ndarray) -> np.ndarray:
    unit = signals / np.linalg.norm(signals, axis=0)
    return unit.T @ unit


class RandomCorrelations:
    """Random correlation matrices by the method of Hirschberger, Qi and Steuer.

    Each is a product of Gaussian samples, scaled to a unit diagonal.
    """

    def __init__(self, correlations: np.ndarray) -> None:
        values = correlations[np.triu_indices(len(correlations), 1)]
        if np.abs(values).max() > 1 + 1e-6:
            raise InputError(
                f'it holds {np.abs(values).max():g}, and null_model = "correlation" needs '
                "correlations. Give r, or choose rewired nulls."
            )
        self._n_nodes, self._mean = len(correlations), np.clip(values.mean(), 0, 1)
        # The variance of such a correlation, to first order, is this over the number of samples.
        spread = (1 - self._mean) ** 2 * (1 + 2 * self._mean - self._mean**2)
        self._n_samples = int(np.clip(round(spread / max(values.var(), 1e-12)), 2, _MOST_SAMPLES))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        shape = self._n_samples, self._n_nodes
        return _cosines(rng.normal(np.sqrt(self._mean), np.sqrt(1 - self._mean), shape))


class RandomPhases:
    """Correlation matrices of phase-randomised series, which keep each region's spectrum."""

    def __init__(self, series: np.ndarray, correlations: np.ndarray) -> None:
        centered = series - series.mean(axis=0)
        with np.errstate(invalid="ignore"):
            difference = np.triu(np.abs(_cosines(centered) - correlations), 1)
        if not difference.max() <= _SAME_CORRELATION:
            raise InputError(
                'it is not the Pearson correlation of the series, as null_model = "time_series" '
                "needs. Give the matrix and the series of one run, or choose another null_model."
            )
        self._n_frames, self._spectra = len(series), np.fft.rfft(centered, axis=0)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        turns = np.exp(2j * np.pi * rng.random(self._spectra.shape))
        if self._n_frames % 2 == 0:  # The highest frequency is real, and can only change sign.
            turns[-1] = np.sign(turns[-1].real)
        return _cosines(np.fft.irfft(self._spectra * turns, self._n_frames, axis=0))


Surrogates = RandomCorrelations | RandomPhases

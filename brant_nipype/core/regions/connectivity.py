"""Correlation and regression between signals, with weighted frames as in CONN. Rows are sources."""

from collections.abc import Iterator

import numpy as np

from brant_nipype.core.parallel import over_blocks
from brant_nipype.errors import InputError
from brant_nipype.settings.connectivity import CONDITIONAL, CORRELATIONS, SYMMETRIC, Kind, Shrinkage

# Below this eigenvalue, an inverse reflects the filter's leakage and rounding, not the data.
_SINGULAR = 1e-7
_NEARLY_ONE = 1 - 1e-7


def unit_signals(signals: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted frames, centred and of unit length; and that length, NaN if there is none."""
    used, weights = signals[weights > 0].astype(np.float64), weights[weights > 0]
    used = used - used[0]
    used = weights[:, None] * (used - weights @ used / weights.sum())
    lengths = np.linalg.norm(used, axis=0)
    lengths[~(lengths > 0)] = np.nan
    return used / lengths, lengths


def _without(unit: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weights themselves are a regressor, as the intercept is without them."""
    direction = weights[weights > 0] / np.linalg.norm(weights)
    return unit - np.outer(direction, direction @ unit)


class Sources:
    """Source signals, frames × sources, prepared for connectivity with any targets.

    A missing one gets a row of NaN.
    """

    def __init__(
        self, signals: np.ndarray, weights: np.ndarray, kind: Kind, shrinkage: Shrinkage = 0.0
    ) -> None:
        unit, lengths = unit_signals(signals, weights)
        self._usable, self._weights, self._kind = np.isfinite(lengths), weights, kind
        self._unit, self._lengths = unit[:, self._usable], lengths[self._usable]
        self.shrinkage = 0.0
        if kind in CONDITIONAL and self._usable.any():
            self._unit = _without(self._unit, weights)
            self.shrinkage = _ledoit_wolf(self._unit) if isinstance(shrinkage, str) else shrinkage
            self._precision = self._invert()

    def _invert(self) -> np.ndarray:
        gram = self._unit.T @ self._unit
        gram = (1 - self.shrinkage) * gram + self.shrinkage * np.diag(np.diag(gram))
        values, vectors = np.linalg.eigh(gram)
        if values[0] < _SINGULAR:
            raise InputError(
                f"its {len(gram)} regions have only {(values >= _SINGULAR).sum()} independent "
                f'signals, so kind "{self._kind}" is undefined. Use fewer regions, or set '
                'shrinkage = "ledoit_wolf".'
            )
        return vectors / values @ vectors.T

    def to_targets(self, targets: np.ndarray) -> np.ndarray:
        """Sources × targets."""
        result = np.full((len(self._usable), targets.shape[1]), np.nan)
        if not self._usable.any():
            return result
        unit, lengths = unit_signals(targets, self._weights)
        slopes = values = self._unit.T @ unit
        if self._kind in CONDITIONAL:
            products = (1 - self.shrinkage) * slopes
            slopes = self._precision @ products
            values = slopes / np.sqrt(np.diag(self._precision))[:, None]
        if self._kind == "partial":
            whole = (_without(unit, self._weights) ** 2).sum(axis=0)
            unexplained = np.maximum(whole - (slopes * products).sum(axis=0), 0)
            values = values / np.sqrt(unexplained + values**2 + 1e-14)
        result[self._usable] = self._scaled(values, slopes, lengths)
        return result

    def among_themselves(self) -> np.ndarray:
        """Return sources × sources. Each target is left out of its own sources."""
        result = np.full((len(self._usable),) * 2, np.nan)
        if not self._usable.any():
            return result
        slopes = values = self._unit.T @ self._unit
        if self._kind in CONDITIONAL:
            precision, diagonal = self._precision, np.diag(self._precision)
            slopes, values = (
                -precision / diagonal,
                -precision / np.sqrt(np.outer(diagonal, diagonal)),
            )
        if self._kind == "semipartial":
            values = values / np.sqrt(diagonal * np.maximum(1 - values**2, 1e-300))
        matrix = self._scaled(values, slopes, self._lengths)
        is_symmetric = self._kind in SYMMETRIC
        np.fill_diagonal(matrix, 1 if is_symmetric else np.nan)
        result[np.ix_(self._usable, self._usable)] = (
            (matrix + matrix.T) / 2 if is_symmetric else matrix
        )
        return result

    def _scaled(self, values: np.ndarray, slopes: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        if self._kind in CORRELATIONS:
            return np.clip(values, -1, 1)
        return slopes * lengths / self._lengths[:, None]

    def to_voxels(self, series: np.ndarray, n_threads: int = 1) -> np.ndarray:
        """Sources × voxels, as float32."""
        result = np.empty((len(self._usable), series.shape[1]), dtype=np.float32)

        def fill(voxels: slice) -> None:
            result[:, voxels] = self.to_targets(series[:, voxels])

        over_blocks(fill, series.shape[1], 512, n_threads)
        return result


def _ledoit_wolf(unit: np.ndarray) -> float:
    from sklearn.covariance import ledoit_wolf_shrinkage

    return float(ledoit_wolf_shrinkage(unit, assume_centered=True))


def connectivity_matrix(
    signals: np.ndarray,
    weights: np.ndarray,
    kind: Kind,
    is_source: np.ndarray,
    shrinkage: Shrinkage = 0.0,
) -> tuple[np.ndarray, float]:
    """Return the regions × regions connectivity, and the shrinkage that was used.

    `signals` is frames × regions. The rows of regions that are no source are NaN.
    """
    sources = Sources(signals[:, is_source], weights, kind, shrinkage)
    matrix = np.full((len(is_source),) * 2, np.nan)
    matrix[np.ix_(is_source, is_source)] = sources.among_themselves()
    matrix[np.ix_(is_source, ~is_source)] = sources.to_targets(signals[:, ~is_source])
    return matrix, sources.shrinkage


def effective_frames(signals: np.ndarray) -> float:
    """Return Bartlett's degrees of freedom of frames × signals, from their mean autocorrelation.

    For band-passed series, this is about the number of frames times the band's share.
    """
    unit, n_frames = unit_signals(signals, np.ones(len(signals)))[0], len(signals)
    power = np.mean(np.abs(np.fft.rfft(unit, 2 * n_frames, axis=0)) ** 2, axis=1)
    # Each lag's sum has fewer terms than the last, which is undone once for its square.
    lagged = np.fft.irfft(power)[1:n_frames] ** 2 / (1 - np.arange(1, n_frames) / n_frames)
    return float(n_frames / (1 + 2 * lagged.sum()))


def fisher_z(correlations: np.ndarray) -> np.ndarray:
    """Return Fisher's z; infinite for a correlation of ±1."""
    with np.errstate(divide="ignore"):
        return np.arctanh(correlations)


def finite_fisher_z(correlations: np.ndarray) -> np.ndarray:
    """Return Fisher's z kept finite, for maps and averages, which one infinity would spoil."""
    return np.arctanh(np.clip(correlations.astype(np.float64), -_NEARLY_ONE, _NEARLY_ONE))


def window_starts(n_frames: int, length: int, step: float) -> np.ndarray:
    """Return the first frame of each whole window. A step need not be a whole number of frames."""
    starts = np.round(np.arange(0, n_frames, step)).astype(int)
    return starts[starts + length <= n_frames]


def sliding_windows(
    frames: np.ndarray, n_frames: int, length: int, step: int
) -> Iterator[np.ndarray | None]:
    """Yield each window's weights for a run's stored `frames`; None if over half was cut."""
    if length > n_frames - step:
        raise InputError(
            f"its {n_frames} frames do not hold two windows of {length}, {step} apart. "
            "Lower window_length or window_step."
        )
    for start in window_starts(n_frames, length, step):
        inside = (frames >= start) & (frames < start + length)
        yield inside * 1.0 if inside.sum() >= max(length / 2, 4) else None


class Variability:
    """The mean and SD of Fisher z over windows, one window at a time."""

    def __init__(self) -> None:
        self.count, self.mean, self._squares = 0, np.zeros(()), np.zeros(())

    def add(self, correlations: np.ndarray) -> None:
        change = finite_fisher_z(correlations) - self.mean
        self.count += 1
        self.mean = self.mean + change / self.count
        self._squares = self._squares + change**2 * (1 - 1 / self.count)

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self._squares / (self.count - 1))

"""Group ICA: an incremental PCA of runs that are concatenated in time, and then spatial ICA.

The PCA is MIGP (Smith et al., 2014), and the ICA is the symmetric fixed-point iteration of FastICA
(Hyvärinen, 1999).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brant_nipype.core.parallel import over_blocks
from brant_nipype.errors import SettingError

_NEGLIGIBLE = 1e-6  # Of the largest eigenvalue. Below it lies the rounding of float32.
# The most iterations and the tolerance: of each restart, and then of the best one.
_SEARCH, _POLISH = (200, 1e-5), (1000, 1e-9)
_ROUNDING = 1e-6  # Of the contrast.
_FEWEST_BINS = 10_000
_LEAST_NOISE = 0.02  # Of a voxel's variance, since a short run may leave none.
_NETWORK_RADIUS_MM = 12.0
_WEAKEST_MATCH = 0.1


def dimensions_per_run(n_components: int) -> int:
    """Return how many principal components of each run are kept. The group keeps twice as many."""
    return max(3 * n_components // 2, 30)


def _principal_axes(rows: np.ndarray, count: int) -> np.ndarray:
    """Return at most `count` × rows: the weights that give the principal spatial components."""
    vectors = np.linalg.eigh((rows @ rows.T).astype(np.float64))[1]
    return vectors[:, : -count - 1 : -1].T.astype(rows.dtype)


def _binned(rows: np.ndarray, scales: np.ndarray | float = 1.0) -> np.ndarray:
    """Add up two or four neighbouring voxels at a time, each times its scale, if there are many.

    Networks are smooth, so these give nearly the same principal axes for a fraction of the work.
    """
    n_halvings = sum(rows.shape[1] >= width * _FEWEST_BINS for width in (2, 4))
    sums = np.empty((len(rows), rows.shape[1] // 2**n_halvings), rows.dtype)
    for row, out in zip(rows, sums, strict=True):  # One at a time, so that it stays in the cache.
        values = row * scales
        for _ in range(n_halvings):
            values = values[:-1:2] + values[1::2]
        out[:] = values
    return sums


def reduce_run(series: np.ndarray, n_components: int) -> np.ndarray:
    """Reduce frames × voxels to dimensions × voxels. `series` is overwritten.

    Each voxel is scaled by its noise: what the first `n_components` leave of it. Its whole SD
    would flatten the peaks by which ICA knows a network. The run is then scaled as a whole, so that
    neither its gain nor its number of frames gives it more weight. A voxel that is 0 throughout,
    or is ever not finite, becomes NaN.
    """
    with np.errstate(invalid="ignore"):
        series -= np.full(len(series), 1 / len(series), series.dtype) @ series
    lengths = np.sqrt(np.einsum("tv,tv->v", series, series))
    usable = np.isfinite(lengths) & (lengths > 0)
    series[:, ~np.isfinite(lengths)] = 0
    scales = 1 / np.where(usable, lengths, np.inf)
    reduced = _principal_axes(_binned(series, scales), dimensions_per_run(n_components)) @ series
    reduced *= scales
    signal = reduced[:n_components]
    noise = np.maximum(1 - np.einsum("dv,dv->v", signal, signal), 0) + _LEAST_NOISE
    if usable.any():
        reduced /= np.sqrt(noise * np.mean(1 / noise[usable]))
        reduced -= reduced.sum(axis=1, keepdims=True) / int(usable.sum())
    reduced[:, ~usable] = np.nan
    return reduced


class GroupPCA:
    """The principal spatial components of any number of runs, in a fixed amount of memory."""

    def __init__(self, n_voxels: int, n_components: int) -> None:
        self._n_components, self._n_kept = n_components, 2 * dimensions_per_run(n_components)
        self._rows, self._n_rows = np.empty((3 * self._n_kept, n_voxels), np.float32), 0
        self.shared = np.ones(n_voxels, dtype=bool)  # The voxels that every run has had.

    def add(self, reduced: np.ndarray, weight: float) -> None:
        """Add what `reduce_run` made of a run, with NaN at the voxels that it lacks."""
        if self._n_rows + len(reduced) > len(self._rows):
            rows = self._rows[: self._n_rows]
            self._rows[: self._n_kept] = _principal_axes(_binned(rows), self._n_kept) @ rows
            self._n_rows = self._n_kept
        start, self._n_rows = self._n_rows, self._n_rows + len(reduced)
        np.multiply(reduced, np.float32(np.sqrt(weight)), out=self._rows[start : self._n_rows])
        self.shared &= np.isfinite(reduced[0])
        if not self.shared.all():
            self._rows[: self._n_rows, ~self.shared] = 0

    def whitened(self) -> tuple[np.ndarray, np.ndarray]:
        """Return components × shared voxels, each with mean 0 and SD 1; and their variances."""
        count = self._n_components
        rows = self._rows[: self._n_rows].compress(self.shared, axis=1)
        rows -= rows.mean(axis=1, keepdims=True)
        rows = (_principal_axes(rows, count) @ rows).astype(np.float64)
        variances, vectors = np.linalg.eigh(rows @ rows.T / rows.shape[1])
        if (rank := (variances > _NEGLIGIBLE * variances[-1]).sum()) < count:
            raise SettingError(
                f"The runs hold only {rank} independent signals, too few for {count} components. "
                "Lower n_components."
            )
        return ((vectors / np.sqrt(variances)).T @ rows).astype(np.float32), variances


@dataclass(frozen=True, eq=False)
class GroupComponents:
    """Independent components, from the one with the most variance down."""

    maps: np.ndarray  # Components × voxels, as z-scores with the longer tail upwards.
    stability: np.ndarray  # Each one's mean |r| with its match in the other restarts.
    skewness: np.ndarray  # Near 0 for a map of noise.
    variance: np.ndarray  # Its share of the variance that all of them have.
    converged: bool


def _orthogonal(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def _rotate(
    whitened: np.ndarray, unmixing: np.ndarray, most_iterations: int, tolerance: float
) -> tuple[float, np.ndarray, bool]:
    """Maximise the mean of max(y, 0)³ over the maps y. Returns it, the rotation, and if it settled.

    That contrast rewards skew as well as heavy tails. Networks have both, and the symmetric
    contrasts, log cosh and kurtosis, have far more local maxima in real data.
    """
    n_voxels, tails = whitened.shape[1], np.empty_like(whitened)
    damping, reached = 0.1, 0.0
    for _ in range(most_iterations):
        np.matmul(unmixing.astype(np.float32), whitened, out=tails)
        curvature = 2 * np.maximum(tails, 0, out=tails).mean(axis=1)
        gradient = np.square(tails, out=tails) @ whitened.T / np.float64(n_voxels)
        contrast = np.einsum("ij,ij->i", gradient, unmixing)
        # Newton's step can oscillate among nearly Gaussian maps. A fall shows that it overshot.
        damping *= 1.5 if contrast.mean() < reached - _ROUNDING else 1
        excess, reached = contrast - curvature, float(contrast.mean())
        shift = curvature - np.maximum(0.02 - excess, 0) - damping * np.abs(excess).mean()
        before, unmixing = unmixing, _orthogonal(gradient - shift[:, None] * unmixing)
        if 1 - np.abs(np.einsum("ij,ij->i", before, unmixing)).min() < tolerance:
            return reached, unmixing, True
    return reached, unmixing, False


def _matches(unmixing: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return each map's |r| with one of another rotation's, when all are paired one to one."""
    from scipy.optimize import linear_sum_assignment

    correlations = np.abs(unmixing @ other.T)
    return correlations[linear_sum_assignment(correlations, maximize=True)]


def unmix(
    whitened: np.ndarray, variances: np.ndarray, n_restarts: int, seed: int, n_threads: int = 1
) -> GroupComponents:
    """Run ICA on `GroupPCA.whitened` from several random starts, and keep the best."""
    starts = np.random.default_rng(seed).normal(size=(n_restarts, len(whitened), len(whitened)))

    def search(one: slice) -> tuple[float, np.ndarray, bool]:
        return _rotate(whitened, _orthogonal(starts[one.start]), *_SEARCH)

    found = sorted(over_blocks(search, n_restarts, 1, n_threads), key=lambda result: -result[0])
    best, *others = (rotation for _, rotation, _ in found)
    _, unmixing, converged = _rotate(whitened, best, *_POLISH)
    stability = np.mean([_matches(unmixing, other) for other in others], axis=0)
    share = unmixing**2 @ variances / variances.sum()
    order = np.argsort(-share, kind="stable")
    maps = unmixing[order].astype(np.float32) @ whitened
    skewness = np.einsum("cv,cv,cv->c", maps, maps, maps, dtype=np.float64) / maps.shape[1]
    maps[skewness < 0] *= -1
    return GroupComponents(maps, stability[order], np.abs(skewness), share[order], converged)


def match_networks(
    maps: np.ndarray, positions: np.ndarray, centers: np.ndarray, networks: Sequence[str]
) -> tuple[list[str], np.ndarray]:
    """Return the network that each map correlates with best, and that correlation.

    `maps` is components × voxels, as z-scores. A network is the voxels near its `centers`, so that
    white matter and ventricles belong to none. A map that fits none gets "".
    """
    from scipy.spatial import KDTree

    nearest = KDTree(centers).query(positions, distance_upper_bound=_NETWORK_RADIUS_MM)[1]
    of_voxels, names = np.array([*networks, ""])[nearest], list(dict.fromkeys(networks))
    correlations = np.zeros((len(maps), len(names)))
    for column, name in enumerate(names):
        if 0 < (share := (inside := of_voxels == name).mean()) < 1:
            correlations[:, column] = maps[:, inside].mean(axis=1) * np.sqrt(share / (1 - share))
    best, fit = correlations.argmax(axis=1), correlations.max(axis=1)
    return [names[n] if r >= _WEAKEST_MATCH else "" for n, r in zip(best, fit, strict=True)], fit

"""Cluster sizes in smooth Gaussian noise: by random field theory, and by simulation."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.ndimage import find_objects

from brant_nipype.core.grid import masked_values, neighbor_table
from brant_nipype.core.parallel import over_blocks
from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.core.statistics.clusters import ClusterFinder
from brant_nipype.core.statistics.distributions import p_to_z, t_to_z
from brant_nipype.core.statistics.linear import Fit, make_bases
from brant_nipype.core.statistics.permutation import in_tail

_FEWEST_DF = 6  # Below this, the integral in `_roughening` is too unsteady to use.


@dataclass(frozen=True)
class Smoothness:
    """The spatial smoothness of a statistic map's noise."""

    fwhm: np.ndarray  # In voxels, along each axis of the array.
    df: float | None = None  # Of the t field that it describes; None for a Gaussian one.

    @property
    def roughness(self) -> float:
        """FSL's and DPABI's dLh: the root of the determinant of the derivatives' covariance."""
        return (4 * np.log(2)) ** 1.5 / self.fwhm.prod() * np.sqrt(_roughening(self.df))


def _roughening(df: float | None) -> float:
    """Worsley's λ: how much rougher a t field is, once it is turned into z."""
    from scipy import stats

    if df is None:
        return 1
    if df < _FEWEST_DF:
        return 1.1**2
    steps = np.linspace(0, np.arcsinh(25 if df > 50 else 1000), 4001)
    t = np.sinh(steps)
    logs = 3 * stats.t.logpdf(t, df) - 2 * stats.norm.logpdf(t_to_z(t, df))
    integrand = (t**2 + df - 1) ** 2 * np.exp(logs) * np.cosh(steps) / ((df - 1) * (df - 2))
    return 2 * np.trapezoid(integrand, steps)


def estimate_fwhm(chunks: Iterable[np.ndarray], mask: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Estimate the FWHM along each axis, in voxels, from the correlation of neighbours.

    Each chunk is maps × masked voxels. The result is NaN without usable neighbours.
    """
    before = neighbor_table(mask, 6)[:, 2::-1]
    interior = np.flatnonzero(usable & np.append(usable, False)[before].all(axis=1))
    products, squares = np.zeros(3), np.zeros(3)
    for chunk in chunks:
        here, power = chunk.take(interior, axis=1), np.einsum("ij,ij->j", chunk, chunk, dtype=float)
        for axis, others in enumerate(before[interior].T):
            products[axis] += np.einsum("ij,ij->", here, chunk.take(others, axis=1), dtype=float)
            squares[axis] += (power[interior].sum() + power[others].sum()) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(-2 * np.log(2) / np.log(np.clip(np.abs(products / squares), 1e-9, 1 - 1e-9)))


def standardized(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return maps × voxels as z-scores across the maps, and the voxels that have any."""
    with np.errstate(invalid="ignore", divide="ignore"):
        scores = (residuals - residuals.mean(axis=0)) / residuals.std(axis=0)
    return scores, np.isfinite(scores).all(axis=0)


def residual_smoothness(fit: Fit, mask: np.ndarray) -> Smoothness:
    """Estimate the smoothness of a fit's residuals, over the voxels that everyone has."""
    n_rows = len(fit.residuals)
    bases = make_bases(fit.design, np.ones(n_rows, dtype=bool))
    assert bases
    loadings = np.nan_to_num(fit.loadings)
    lengths = np.sqrt(np.maximum(1 - (loadings**2).sum(axis=0), 1e-12))

    def residuals() -> Iterator[np.ndarray]:
        for rows in (slice(start, start + 16) for start in range(0, n_rows, 16)):
            yield (fit.residuals[rows] - bases.tested[rows] @ loadings) / lengths

    usable = (fit.n == n_rows) & np.isfinite(fit.df)
    return Smoothness(estimate_fwhm(residuals(), mask, usable), bases.df)


def forming_z(cluster_p: float, tail: str) -> float:
    """Return the z threshold for a cluster-forming p, two-sided if `tail` is "both"."""
    return float(p_to_z(cluster_p / (2 if tail == "both" else 1)))


def random_field_p(
    sizes: np.ndarray, n_voxels: int, smoothness: Smoothness, cluster_p: float, tail: str
) -> np.ndarray:
    """Return Friston's probability of a cluster so large anywhere; doubled if two-sided."""
    u = forming_z(cluster_p, tail)
    expected = n_voxels * smoothness.roughness * (u**2 - 1) * np.exp(-(u**2) / 2) / (2 * np.pi) ** 2
    beta = (special.gamma(2.5) * expected / (n_voxels * special.ndtr(-u))) ** (2 / 3)
    one_sided = -np.expm1(-expected * np.exp(-beta * sizes ** (2 / 3)))
    return np.where(sizes > 0, np.minimum(one_sided * (2 if tail == "both" else 1), 1), 1)


def _smoothing(length: int, fwhm: float) -> np.ndarray:
    """The root of a Gaussian autocorrelation, so that the variance is 1 right up to the faces."""
    apart = np.subtract.outer(np.arange(length), np.arange(length))
    values, vectors = np.linalg.eigh(np.exp(-2 * np.log(2) * (apart / fwhm) ** 2))
    return (vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T).astype(np.float32)


def simulate_largest(
    mask: np.ndarray,
    fwhm: np.ndarray,
    threshold: float,
    tail: str,
    neighbors: int,
    count: int,
    seed: int,
    n_threads: int,
) -> np.ndarray:
    """Return the size of the largest cluster in each of `count` maps of smooth noise."""
    mask = mask[find_objects(mask.astype(np.uint8))[0]]
    along_x, along_y, along_z = map(_smoothing, mask.shape, fwhm)
    finder = ClusterFinder(Layout(int(mask.sum()), mask=mask), np.array(threshold), neighbors)

    def largest(draw: slice) -> float:
        noise = np.random.default_rng([seed, draw.start]).standard_normal(mask.shape[::-1], "f4")
        field = np.tensordot(along_z, along_y @ noise @ along_x, 1).T
        return finder.find(in_tail(masked_values(field, mask), tail)).sizes.max()

    return np.array(over_blocks(largest, count, 1, n_threads))

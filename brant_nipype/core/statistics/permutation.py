"""Freedman and Lane's permutations: the residuals without the effect are shuffled, and refitted.

The residuals have unit length, so a statistic needs only their products with the shuffled basis of
the design. That is one matrix product for many rearrangements, and all elements.
"""

import numpy as np

from brant_nipype.core.parallel import compiled
from brant_nipype.core.statistics.design import DEPENDENT, less_means
from brant_nipype.core.statistics.linear import Fit, make_bases

_ELEMENTS_AT_ONCE = 1024
LEAST_UNEXPLAINED = 1e-3  # Closer to a perfect fit, float32 cannot rank two statistics.
LIMITS = {"both": (-np.inf, np.inf), "greater": (0, np.inf), "less": (-np.inf, 0)}


def in_tail(heights: np.ndarray, tail: str) -> np.ndarray:
    """Return the statistics with 0 for what is untested, or on the side that does not count."""
    return np.clip(np.nan_to_num(heights), *LIMITS[tail]).astype(np.float32)


@compiled
def _heights(
    products: np.ndarray, n_tested: int, scale: np.ndarray, low: float, high: float, out: np.ndarray
) -> None:
    """From rearrangements × directions × elements: t, or the root of F."""
    n_draws, n_directions, n_elements = products.shape
    tested, left = np.empty(n_elements, np.float32), np.empty(n_elements, np.float32)
    least, lowest, highest = np.float32(LEAST_UNEXPLAINED), np.float32(low), np.float32(high)
    for draw in range(n_draws):
        left[:] = 1
        for direction in range(n_directions):
            for element in range(n_elements):
                left[element] -= products[draw, direction, element] ** 2
        for element in range(n_elements):
            tested[element] = products[draw, 0, element]
        for direction in range(1, n_tested):
            for element in range(n_elements):
                tested[element] = np.sqrt(
                    tested[element] ** 2 + products[draw, direction, element] ** 2
                )
        for element in range(n_elements):
            rest = left[element] if left[element] > least else least
            height = tested[element] * np.sqrt(scale[element] / rest)
            height = height if height > lowest else lowest
            out[draw, element] = height if height < highest else highest


@compiled
def _allow_for_missing(
    products: np.ndarray,
    residuals: np.ndarray,
    basis: np.ndarray,
    places: np.ndarray,
    sources: np.ndarray,
    patterns: np.ndarray,
    absent: np.ndarray,
    transforms: np.ndarray,
) -> None:
    """Turn the products into those with each element's own model, shuffled among its own people.

    Whoever meets an absent row goes on to the row that this one meets. So every shuffle of those
    present is as likely, and neighbours that lack other people still share most of it.
    """
    n_directions, mended = basis.shape[1], np.empty(basis.shape[1])
    for element in np.flatnonzero(patterns >= 0):
        is_absent, transform = absent[patterns[element]], transforms[patterns[element]]
        absentees = np.flatnonzero(is_absent)
        for draw in range(len(places)):
            for direction in range(n_directions):
                mended[direction] = products[draw, direction, element]
            for row in absentees:
                source, onward = sources[draw, row], row
                if not is_absent[source]:
                    while is_absent[onward]:
                        onward = places[draw, onward]
                    for direction in range(n_directions):
                        change = basis[onward, direction] - basis[row, direction]
                        mended[direction] += residuals[source, element] * change
            for direction in range(n_directions):
                total = 0.0
                for other in range(n_directions):
                    total += transform[direction, other] * mended[other]
                products[draw, direction, element] = total


class Permuter:
    """Computes the statistic of a fitted model under many permutations or sign flips."""

    def __init__(self, fit: Fit, tail: str) -> None:
        """Keep only the directions of the design that a permutation can change."""
        design, n_rows = fit.design, len(fit.residuals)
        bases = make_bases(design, np.ones(n_rows, dtype=bool))
        assert bases
        self._fit, self._tail, self._n_tested = fit, tail, bases.tested.shape[1]
        self.df = fit.df  # At which clusters form.
        self._scale = np.nan_to_num(fit.df / self._n_tested).astype(np.float32)
        moving, still = bases.nuisance, bases.nuisance[:, :0]
        if not design.flips_signs and moving.size:
            # No shuffle moves the residuals along a direction that is constant in each block.
            blocks = np.zeros_like(design.blocks) if design.whole_blocks else design.blocks
            varying = less_means(moving, blocks)
            _, values, turn = np.linalg.svd(varying, full_matrices=False)
            moving, still = (
                moving @ turn[(values > DEPENDENT) == side].T for side in (True, False)
            )
        self._basis = np.column_stack([bases.tested, moving])
        self._prepare_incomplete(np.column_stack([self._basis, still]))

    def _prepare_incomplete(self, whole: np.ndarray) -> None:
        """Find, for each pattern of missing rows, the map from the whole basis to its basis."""
        fit, size = self._fit, self._basis.shape[1]
        self._patterns = np.full(len(fit.n), -1)
        self._absent = np.zeros((len(fit.incomplete), len(whole)), dtype=bool)
        self._transforms = np.zeros((len(fit.incomplete), size, size))
        for number, (present, elements) in enumerate(fit.incomplete):
            bases = make_bases(fit.design, present)
            assert bases
            pattern_basis = np.column_stack([bases.tested, bases.nuisance])
            mixes = np.linalg.lstsq(whole[present], pattern_basis, rcond=DEPENDENT)[0][:size].T
            # Only the squares of the other directions are summed, so they can be packed.
            packed = np.linalg.qr(mixes[self._n_tested :, self._n_tested :], mode="r")
            self._transforms[number, : self._n_tested] = mixes[: self._n_tested]
            self._transforms[number, self._n_tested :][: len(packed), self._n_tested :] = packed
            self._patterns[elements], self._absent[number] = number, ~present

    def observed(self) -> np.ndarray:
        """Return the data's t, or root of F, capped as the permuted ones are."""
        fit = self._fit
        explained = (fit.loadings**2).sum(axis=0)
        unexplained = np.maximum(1 - explained, LEAST_UNEXPLAINED)
        sizes = np.sqrt(explained * fit.df / self._n_tested / unexplained)
        return in_tail(sizes if fit.is_f else sizes * np.sign(fit.loadings[0]), self._tail)

    def heights(self, places: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """Rearrangements × elements."""
        residuals, sources = self._fit.residuals, np.argsort(places, axis=1)
        shuffled = self._basis.astype(np.float32)[places] * signs[..., None]
        stacked = shuffled.transpose(0, 2, 1).reshape(-1, len(residuals))
        result = np.empty((len(places), residuals.shape[1]), np.float32)
        for start in range(0, residuals.shape[1], _ELEMENTS_AT_ONCE):
            block = slice(start, start + _ELEMENTS_AT_ONCE)
            products = (stacked @ residuals[:, block]).reshape(
                len(places), -1, len(self._scale[block])
            )
            if self._fit.incomplete:
                _allow_for_missing(
                    products,
                    residuals[:, block],
                    self._basis,
                    places,
                    sources,
                    self._patterns[block],
                    self._absent,
                    self._transforms,
                )
            out = np.empty(products.shape[::2], np.float32)
            low, high = map(float, LIMITS[self._tail])
            _heights(products, self._n_tested, self._scale[block], low, high, out)
            result[:, block] = out
        return result

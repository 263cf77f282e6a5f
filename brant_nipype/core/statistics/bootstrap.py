"""The wild bootstrap of a sandwich statistic: each unit's residuals keep or change their sign.

The residuals are those without the effect, and the model and its sandwich are fitted again each
time. Both are sums over units of a sign times something fixed, so many draws are one matrix
product. In the notation of `Sandwich.weights`, with c the draw's coefficients, a unit's score is
its sign times its first score, less `fitted` times c.
"""

import numpy as np

from brant_nipype.core.parallel import compiled
from brant_nipype.core.statistics.linear import Fit, make_bases, make_sandwich
from brant_nipype.core.statistics.permutation import LEAST_UNEXPLAINED, LIMITS
from brant_nipype.core.statistics.sandwich import unit_slots

_VALUES_AT_ONCE = 2**16  # They stay in the processor's cache.


@compiled
def _unit_terms(residuals: np.ndarray, patterns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From elements × rows × units, to elements × terms × units: what each sign multiplies."""
    n_elements, n_rows, n_units = residuals.shape
    terms = np.zeros((n_elements, weights.shape[1], n_units), np.float32)
    for element in range(n_elements):
        pattern = patterns[element]
        for term in range(weights.shape[1]):
            for row in range(n_rows):
                for unit in range(n_units):
                    terms[element, term, unit] += (
                        weights[pattern, term, row, unit] * residuals[element, row, unit]
                    )
    return terms


@compiled
def _heights(
    sums: np.ndarray,
    first_variances: np.ndarray,
    patterns: np.ndarray,
    quadratics: np.ndarray,
    factors: np.ndarray,
    n_tested: int,
) -> np.ndarray:
    """From elements × terms × draws, to elements × draws: t, or the root of F.

    Wald's statistic is found by Cholesky's method, for all draws at once.
    """
    n_elements, _, n_draws = sums.shape
    n_columns = quadratics.shape[2]
    heights = np.zeros((n_elements, n_draws), np.float32)
    lower = np.empty((n_tested, n_tested, n_draws), np.float32)  # Its diagonal is inverted.
    solved = np.empty((n_tested, n_draws), np.float32)
    cell, part = np.empty(n_draws, np.float32), np.empty(n_draws, np.float32)
    for element in range(n_elements):
        pattern, pair = patterns[element], 0
        if first_variances[element, 0] == 0:
            continue
        for s in range(n_tested):
            for t in range(s + 1):
                cell[:] = first_variances[element, pair]
                for k in range(n_columns):
                    mixed, weight = (pair + 1) * n_columns + k, quadratics[pattern, pair, k, k]
                    for draw in range(n_draws):
                        part[draw] = weight * sums[element, k, draw] - sums[element, mixed, draw]
                    for other in range(k):
                        weight = quadratics[pattern, pair, k, other]
                        if weight != 0:
                            for draw in range(n_draws):
                                part[draw] += weight * sums[element, other, draw]
                    for draw in range(n_draws):
                        cell[draw] += part[draw] * sums[element, k, draw]
                for k in range(t):
                    for draw in range(n_draws):
                        cell[draw] -= lower[s, k, draw] * lower[t, k, draw]
                if t < s:
                    for draw in range(n_draws):
                        lower[s, t, draw] = cell[draw] * lower[t, t, draw]
                else:
                    least = np.float32(LEAST_UNEXPLAINED) * first_variances[element, pair]
                    for draw in range(n_draws):
                        pivot = cell[draw] if cell[draw] > least else least
                        lower[s, s, draw] = np.float32(1) / np.sqrt(pivot)
                pair += 1
            for draw in range(n_draws):
                solved[s, draw] = sums[element, s, draw] * lower[s, s, draw]
            for k in range(s):
                for draw in range(n_draws):
                    solved[s, draw] -= lower[s, k, draw] * solved[k, draw] * lower[s, s, draw]
        if n_tested == 1:
            for draw in range(n_draws):
                heights[element, draw] = solved[0, draw]
            continue
        cell[:] = 0
        for s in range(n_tested):
            for draw in range(n_draws):
                cell[draw] += solved[s, draw] * solved[s, draw]
        for draw in range(n_draws):
            heights[element, draw] = np.sqrt(cell[draw] * factors[pattern])
    return heights


class Bootstrap:
    """Computes the sandwich statistic of a fitted model under many sign flips.

    The data's own degrees of freedom are correlated with their statistic, which would favour the
    data over the draws. So F's factor and `df`, at which clusters form, come from the design.
    """

    def __init__(self, fit: Fit, tail: str) -> None:
        """Prepare the weights of each pattern of missing rows."""
        design, n_rows = fit.design, len(fit.residuals)
        self._fit, self._tail, self._n_tested = fit, tail, len(design.contrast)
        self._slots = unit_slots(np.arange(n_rows) if design.units is None else design.units)
        self._pairs = np.tril_indices(self._n_tested)
        self._patterns = np.zeros(len(fit.n), int)
        for number, (_, elements) in enumerate(fit.incomplete, start=1):
            self._patterns[elements] = number
        presences = [np.ones(n_rows, dtype=bool), *(present for present, _ in fit.incomplete)]
        scores, self._weights, self._quadratics, self._factors, df = (
            np.array(parts, np.float32)
            for parts in zip(*map(self._prepare, presences), strict=True)
        )
        self.df = np.where(np.isnan(fit.df), np.nan, df[self._patterns])
        size = max(_VALUES_AT_ONCE // (self._weights.shape[1] * len(self._slots)), 64)
        self._blocks = [slice(start, start + size) for start in range(0, len(fit.n), size)]
        self._first_variances = np.empty((len(fit.n), len(self._pairs[0])), np.float32)
        for block in self._blocks:
            first = _unit_terms(self._residuals(block), self._patterns[block], scores)
            self._first_variances[block] = (first @ first.swapaxes(1, 2))[:, *self._pairs]

    def _prepare(self, present: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return a pattern's weights for the scores and the terms, quadratics, factor and df."""
        bases = make_bases(self._fit.design, present)
        assert bases
        sandwich, (s, t) = make_sandwich(self._fit.design, bases, present), self._pairs
        scores, fitted = sandwich.weights(bases.tested)
        # Where the absent rows take a column of the design with them, it is filled up with 0.
        lost = ((0, 0), (0, 0), (0, len(self._fit.design.names) - fitted.shape[2]))
        basis, fitted = np.pad(sandwich.basis, lost), np.pad(fitted, lost)
        mixed = np.einsum("urs,utk->stkru", scores, fitted)
        mixed = (mixed[s, t] + mixed[t, s]).reshape(-1, *mixed.shape[3:])
        products = np.einsum("upk,upl->pkl", fitted[:, s], fitted[:, t])
        quadratics = np.tril(products) + np.triu(products, 1).swapaxes(1, 2)
        quadratics[np.abs(quadratics) < 1e-12] = 0  # Balanced designs have many, which are skipped.
        reference = map(np.array, sandwich.expected_reference(bases.tested))
        return scores.T.copy(), np.concatenate([basis.T, mixed]), quadratics, *reference

    def _residuals(self, block: slice) -> np.ndarray:
        """Return elements × rows × units. A row that fills a unit up has a weight of 0."""
        return self._fit.residuals[:, block].T.take(self._slots.T, axis=1)

    def observed(self) -> np.ndarray:
        """Return the data's t, or root of F, computed just as that of the draws."""
        signs = np.ones((1, len(self._fit.residuals)), np.float32)
        return self.heights(np.arange(signs.size)[None], signs)[0]

    def heights(self, places: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """Return draws × elements. No row changes its place."""
        unit_signs = np.ascontiguousarray(signs[:, self._slots[:, 0]].T)
        result = np.empty((len(places), len(self._patterns)), np.float32)
        for block in self._blocks:
            patterns = self._patterns[block]
            terms = _unit_terms(self._residuals(block), patterns, self._weights)
            sums = terms.reshape(-1, len(unit_signs)) @ unit_signs
            result[:, block] = _heights(
                sums.reshape(*terms.shape[:2], -1),
                self._first_variances[block],
                patterns,
                self._quadratics,
                self._factors,
                self._n_tested,
            ).T
        return result if self._tail == "both" else result.clip(*LIMITS[self._tail], out=result)

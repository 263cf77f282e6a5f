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

_VALUES_AT_ONCE = 2**17  # They stay in the processor's cache.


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
def _variances(
    sums: np.ndarray, first: np.ndarray, patterns: np.ndarray, quadratics: np.ndarray
) -> np.ndarray:
    """From elements × terms × draws, to elements × the variance's entries × draws."""
    n_elements, n_terms, n_draws = sums.shape
    n_entries, n_columns = quadratics.shape[1], quadratics.shape[2]
    variances = np.empty((n_elements, n_entries, n_draws), np.float32)
    for element in range(n_elements):
        pattern = patterns[element]
        for entry in range(n_entries):
            for draw in range(n_draws):
                variances[element, entry, draw] = first[element, entry]
            for k in range(n_columns):
                mixed = (entry + 1) * n_columns + k
                if mixed < n_terms:
                    for draw in range(n_draws):
                        product = sums[element, mixed, draw] * sums[element, k, draw]
                        variances[element, entry, draw] -= product
                for other in range(k + 1):
                    weight = quadratics[pattern, entry, k, other]
                    if weight != 0:
                        for draw in range(n_draws):
                            product = sums[element, other, draw] * sums[element, k, draw]
                            variances[element, entry, draw] += weight * product
    return variances


@compiled
def _by_trace(
    sums: np.ndarray, variances: np.ndarray, least: np.ndarray, n_tested: int
) -> np.ndarray:
    """Return elements × draws: t, or the root of the ANOVA-type F."""
    n_elements, _, n_draws = sums.shape
    heights = np.zeros((n_elements, n_draws), np.float32)
    for element in range(n_elements):
        floor = least[element, 0]
        for s in range(n_tested):
            for draw in range(n_draws):
                heights[element, draw] += sums[element, s, draw] * sums[element, s, draw]
        for draw in range(n_draws):
            variance = variances[element, 0, draw]
            height = np.sqrt(heights[element, draw] / (variance if variance > floor else floor))
            is_negative = (n_tested == 1) & (sums[element, 0, draw] < 0)
            heights[element, draw] = -height if is_negative else height
    return heights


@compiled
def _by_inverse(
    sums: np.ndarray, variances: np.ndarray, least: np.ndarray, n_tested: int
) -> np.ndarray:
    """Return elements × draws: Wald's statistic, by elimination. It overwrites its inputs."""
    n_elements, _, n_draws = sums.shape
    walds = np.zeros((n_elements, n_draws), np.float32)
    inverse, ratio = np.empty(n_draws, np.float32), np.empty(n_draws, np.float32)
    for element in range(n_elements):
        for k in range(n_tested):
            pivot = k * (k + 3) // 2  # The entries are the lower triangle's, row by row.
            floor = least[element, pivot]
            for draw in range(n_draws):
                variance = variances[element, pivot, draw]
                inverse[draw] = np.float32(1) / (variance if variance > floor else floor)
            for draw in range(n_draws):
                estimate = sums[element, k, draw]
                walds[element, draw] += estimate * estimate * inverse[draw]
            for s in range(k + 1, n_tested):
                row = s * (s + 1) // 2
                for draw in range(n_draws):
                    ratio[draw] = variances[element, row + k, draw] * inverse[draw]
                for draw in range(n_draws):
                    sums[element, s, draw] -= ratio[draw] * sums[element, k, draw]
                for t in range(k + 1, s + 1):
                    above = t * (t + 1) // 2 + k
                    for draw in range(n_draws):
                        change = ratio[draw] * variances[element, above, draw]
                        variances[element, row + t, draw] -= change
    return walds


class Bootstrap:
    """Computes the sandwich statistic of a fitted model under many sign flips.

    The data's own degrees of freedom are correlated with their statistic, which would favour the
    data over the draws. So F's factor and `df`, at which clusters form, come from the design.
    """

    def __init__(self, fit: Fit, tail: str) -> None:
        """Prepare the weights of each pattern of missing rows."""
        design, n_rows = fit.design, len(fit.residuals)
        self._fit, self._tail, self._n_tested = fit, tail, len(design.contrast)
        self._inverts = fit.is_f and not design.is_repeated
        self._slots = unit_slots(np.arange(n_rows) if design.units is None else design.units)
        self._patterns = np.zeros(len(fit.n), int)
        for number, (_, elements) in enumerate(fit.incomplete, start=1):
            self._patterns[elements] = number
        presences = [np.ones(n_rows, dtype=bool), *(present for present, _ in fit.incomplete)]
        prepared = zip(*map(self._prepare, presences), strict=True)
        scores, weights, self._quadratics, factors, df = (np.array(p, "f4") for p in prepared)
        n_columns = len(design.names)
        self._weights = weights if weights[:, n_columns:].any() else weights[:, :n_columns].copy()
        self._factors = factors[self._patterns, None]
        self.df = np.where(np.isnan(fit.df), np.nan, df[self._patterns])

        size = max(_VALUES_AT_ONCE // (self._weights.shape[1] * max(len(self._slots), 64)), 32)
        self._blocks = [slice(start, start + size) for start in range(0, len(fit.n), size)]
        self._first = np.empty((len(fit.n), self._quadratics.shape[1]), np.float32)
        for block in self._blocks:
            first = _unit_terms(self._residuals(block), self._patterns[block], scores)
            self._first[block] = self._entries(np.einsum("esu,etu->ste", first, first)).T
        # An untested element has residuals of 0, and must get a height of 0.
        self._least = np.maximum(np.float32(LEAST_UNEXPLAINED) * self._first, np.float32(1e-30))

    def _entries(self, products: np.ndarray) -> np.ndarray:
        """From directions × directions × anything, take what the statistic needs of a variance."""
        if self._inverts:
            return products[np.tril_indices(self._n_tested)]
        return np.trace(products)[None]

    def _prepare(self, present: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return a pattern's weights for the scores and the terms, quadratics, factor and df."""
        bases = make_bases(self._fit.design, present)
        assert bases
        sandwich = make_sandwich(self._fit.design, bases, present)
        scores, fitted = sandwich.weights(bases.tested)
        # Where the absent rows take a column of the design with them, it is filled up with 0.
        lost = ((0, 0), (0, 0), (0, len(self._fit.design.names) - fitted.shape[2]))
        basis, fitted = np.pad(sandwich.basis, lost).T, np.pad(fitted, lost)
        mixed = np.einsum("urs,utk->stkru", scores, fitted)
        mixed = self._entries(mixed + mixed.swapaxes(0, 1))
        products = self._entries(np.tensordot(fitted, fitted, (0, 0)).swapaxes(1, 2))
        # In a model of groups alone, the mixed terms are mere sums of the coefficients.
        along = np.tensordot(mixed, basis, ((2, 3), (1, 2)))
        if np.allclose(np.tensordot(along, basis, 1), mixed, rtol=0, atol=1e-12):
            products, mixed = products - along, 0 * mixed
        quadratics = np.tril(products) + np.triu(products, 1).swapaxes(1, 2)
        quadratics[np.abs(quadratics) < 1e-12] = 0  # Balanced designs have many, which are skipped.
        weights = np.concatenate([basis, mixed.reshape(-1, *basis.shape[1:])])
        reference = map(np.array, sandwich.expected_reference(bases.tested))
        return scores.T.copy(), weights, quadratics, *reference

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
        # For complete elements with a row for each unit, it is faster to sign the weights.
        signed = (self._weights[0, :, 0].T[..., None] * unit_signs[:, None]).reshape(
            len(unit_signs), -1
        )
        for block in self._blocks:
            patterns = self._patterns[block]
            if self._fit.design.units is None and not patterns.any():
                sums = self._fit.residuals[:, block].T @ signed
            else:
                terms = _unit_terms(self._residuals(block), patterns, self._weights)
                sums = terms.reshape(-1, len(unit_signs)) @ unit_signs
            sums = sums.reshape(len(patterns), -1, len(places))
            variances = _variances(sums, self._first[block], patterns, self._quadratics)
            if self._inverts:
                walds = _by_inverse(sums, variances, self._least[block], self._n_tested)
                result[:, block] = np.sqrt(walds * self._factors[block]).T
            else:
                result[:, block] = _by_trace(sums, variances, self._least[block], self._n_tested).T
        return result if self._tail == "both" else result.clip(*LIMITS[self._tail], out=result)

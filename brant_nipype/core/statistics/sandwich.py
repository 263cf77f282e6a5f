"""Tests that assume neither equal variances nor independent scans within a person.

The estimate is that of least squares. Its variance is the sandwich of Bell and McCaffrey (2002),
known as HC2 for single scans and as CR2 for several of each person. The degrees of freedom are
Satterthwaite's, from each variance group's share of that variance. Without covariates, this gives
Welch's t, Welch's ANOVA and, for repeated measures, Hotelling's T².
"""

from typing import Any, NamedTuple

import numpy as np

_NO_RESIDUAL = 1e-8  # One minus a leverage that is 1, but for rounding.
_SINGULAR = 1e-12  # Of a variance's smallest eigenvalue, over the residuals' mean square.


class Wald(NamedTuple):
    """The test of a hypothesis at each element; NaN where its variance is singular."""

    statistic: np.ndarray  # t, or F.
    df: np.ndarray  # Of t, or of F's denominator.


def unit_slots(units: np.ndarray) -> np.ndarray:
    """Return units × their rows, filled up with −1."""
    order, sizes = np.argsort(units, kind="stable"), np.bincount(units)
    slots = np.full((len(sizes), sizes.max()), -1)
    slots[np.arange(sizes.max()) < sizes[:, None]] = order
    return slots


def _second_moment(matrices: np.ndarray) -> np.ndarray:
    """Return tr(M²) + tr(M)², the total variance of a Wishart estimate of M times its df."""
    squared = np.einsum("...st,...ts->...", matrices, matrices)
    return squared + np.einsum("...ss->...", matrices) ** 2


class Sandwich:
    """The sandwich variance of a design, over the rows that are present.

    A unit is what is independent: a person, a family, or else a single row. A hypothesis is given
    as orthonormal directions, present rows × their number, that lie within the design.
    """

    def __init__(
        self,
        basis: np.ndarray,
        present: np.ndarray,
        units: np.ndarray,
        cells: np.ndarray,
        is_repeated: bool,
    ) -> None:
        """Take the design's orthonormal basis, and every row's unit and variance group."""
        self._present, self._slots = present, unit_slots(units)
        self._is_repeated = is_repeated
        self._cells = np.eye(cells.max() + 1)[cells[self._slots[:, 0]]].T  # Groups × units.
        self.basis = self.by_unit(basis)
        identity = np.eye(self._slots.shape[1])
        left, axes = np.linalg.eigh(identity - self.basis @ self.basis.swapaxes(1, 2))
        roots = np.where(left > _NO_RESIDUAL, left, np.inf) ** -0.5
        self._adjustment = axes * roots[:, None] @ axes.swapaxes(1, 2)
        self._exact_fits = axes * (left <= _NO_RESIDUAL)[:, None]

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """Turn present rows × columns into units × their rows × columns, filled up with 0."""
        padded = np.zeros((len(self._present) + 1, values.shape[1]))
        padded[:-1][self._present] = values
        return padded[self._slots]

    def without_residual(self, directions: np.ndarray) -> np.ndarray:
        """Return a row of each unit that counts in the hypothesis, but is fitted exactly.

        Nothing shows the variance of such a unit, so the hypothesis cannot be tested.
        """
        lost = self._exact_fits.swapaxes(1, 2) @ self.by_unit(directions)
        return self._slots[np.abs(lost).max(axis=(1, 2)) > 1e-6, 0]

    def weights(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what turns a unit's residuals into its score, and that times the basis.

        They are units × rows × directions, and units × directions × the basis's columns.
        """
        weights = self._adjustment @ self.by_unit(directions)
        return weights, weights.swapaxes(1, 2) @ self.basis

    def _group_moments(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each group's expected part of the variance, and the total variance of that part.

        Both are for independent errors of variance 1, as Bell and McCaffrey take them.
        """
        weights, fitted = self.weights(directions)
        shared = fitted @ fitted.swapaxes(1, 2)
        own = weights.swapaxes(1, 2) @ weights - shared
        products = np.tensordot(fitted, fitted, (0, 0))
        with_all = np.tensordot(fitted, products + products.transpose(2, 1, 0, 3), 2)
        spread = (with_all * fitted).sum(axis=(1, 2)) - _second_moment(shared) + _second_moment(own)
        return np.tensordot(self._cells, own, 1), self._cells @ spread

    def _reference(self, noise: Any, n_tested: int) -> tuple[Any, Any]:
        """Return the factor from Wald's statistic to F, and F's denominator degrees of freedom.

        `noise` is half the total variance of the variance's estimate, relative to itself.
        """
        q = n_tested
        if not self._is_repeated:  # Johansen's (1980), which is Welch's.
            return 1 / (q + 2 * noise - 6 * noise / (q + 2)), q * (q + 2) / (3 * noise)
        wishart_df = np.maximum(q * (q + 1) / (2 * noise), q - 1 + 1e-3)  # Hotelling's.
        return (wishart_df - q + 1) / (wishart_df * q), wishart_df - q + 1

    def expected_reference(self, directions: np.ndarray) -> tuple[float, float]:
        """Return that factor and those degrees of freedom, as the design alone gives them."""
        return self._reference(self._group_moments(directions)[1].sum() / 2, directions.shape[1])

    def test(self, directions: np.ndarray, data: np.ndarray, residuals: np.ndarray) -> Wald:
        """Test a hypothesis, given the data and the model's residuals as rows × elements."""
        n_tested, estimates = directions.shape[1], (directions.T @ data).T
        scores = self.weights(directions)[0].swapaxes(1, 2) @ self.by_unit(residuals)
        parts = np.array([np.einsum("use,ute->est", *[scores[c > 0]] * 2) for c in self._cells])
        variance = parts.sum(axis=0)
        is_regular = np.linalg.eigvalsh(variance)[:, 0] > _SINGULAR * (residuals**2).mean(axis=0)
        precision = np.linalg.inv(np.where(is_regular[:, None, None], variance, np.eye(n_tested)))
        precision[~is_regular] = np.nan

        expected, spread = self._group_moments(directions)
        inverse_df = spread / np.maximum(_second_moment(expected), 1e-20)
        factor, df = self._reference(inverse_df @ _second_moment(precision @ parts) / 2, n_tested)
        if n_tested == 1:
            return Wald(estimates[:, 0] * np.sqrt(precision[:, 0, 0]), df)
        return Wald(factor * np.einsum("es,est,et->e", estimates, precision, estimates), df)

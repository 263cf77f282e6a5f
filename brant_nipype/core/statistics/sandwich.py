"""Tests that assume neither equal variances nor independent scans within a person.

The estimate is that of least squares. Its variance is the sandwich of Bell and McCaffrey (2002),
known as HC2 for single scans and as CR2 for several of each person. The degrees of freedom are
Satterthwaite's, from each variance group's share of that variance. Without covariates, t is
Welch's.

With one value for each person, F is Johansen's (1980), which extends Welch's ANOVA. Repeated scans
have too many covariances to invert in a small sample, so their F is the ANOVA-type statistic of
Brunner, Dette and Munk (1997), which extends Greenhouse and Geisser's test.
"""

from typing import Any, NamedTuple

import numpy as np

_NO_RESIDUAL = 1e-8  # One minus a leverage that is 1, but for rounding.
_SINGULAR = 1e-12  # Of a variance's smallest eigenvalue, over the residuals' mean square.


class Test(NamedTuple):
    """The test of a hypothesis at each element; NaN where its variance is singular."""

    statistic: np.ndarray  # t, or F.
    df: np.ndarray  # Of t, or of F's denominator.
    numerator_df: np.ndarray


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


def _johansen(noise: Any, q: int) -> tuple[Any, Any]:
    """Return the factor from Wald's statistic to F, and F's denominator degrees of freedom.

    `noise` is half the total variance of the variance's estimate, relative to itself.
    """
    return 1 / (q + 2 * noise - 6 * noise / (q + 2)), q * (q + 2) / (3 * noise)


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
        self.is_repeated = is_repeated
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

    def expected_reference(self, directions: np.ndarray) -> tuple[float, float]:
        """Return F's factor and denominator degrees of freedom, as the design alone gives them."""
        q, noise = directions.shape[1], self._group_moments(directions)[1].sum() / 2
        return (1, q**2 * (q + 1) / (2 * noise)) if self.is_repeated else _johansen(noise, q)

    def test(self, directions: np.ndarray, data: np.ndarray, residuals: np.ndarray) -> Test:
        """Test a hypothesis, given the data and the model's residuals as rows × elements."""
        q, estimates = directions.shape[1], (directions.T @ data).T
        scores = self.weights(directions)[0].swapaxes(1, 2) @ self.by_unit(residuals)
        parts = np.array([np.einsum("use,ute->est", *[scores[c > 0]] * 2) for c in self._cells])
        variance, least = parts.sum(axis=0), _SINGULAR * (residuals**2).mean(axis=0)
        expected, spread = self._group_moments(directions)
        inverse_df = spread / np.maximum(_second_moment(expected), 1e-20)
        if q == 1 or self.is_repeated:
            total = np.einsum("ess->e", variance)
            total = np.where(total > least, total, np.nan)
            f = (estimates**2).sum(axis=1) / total
            return Test(
                estimates[:, 0] / np.sqrt(total) if q == 1 else f,
                total**2 / (inverse_df @ (parts**2).sum(axis=(2, 3))),
                total**2 / (variance**2).sum(axis=(1, 2)),
            )
        is_regular = np.linalg.eigvalsh(variance)[:, 0] > least
        precision = np.linalg.inv(np.where(is_regular[:, None, None], variance, np.eye(q)))
        precision[~is_regular] = np.nan
        factor, df = _johansen(inverse_df @ _second_moment(precision @ parts) / 2, q)
        wald = np.einsum("es,est,et->e", estimates, precision, estimates)
        return Test(factor * wald, df, np.full(len(df), q))

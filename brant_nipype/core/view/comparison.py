"""Groups side by side: their means, the errors of those, and the tests between them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

STARS = (0.05, 0.01, 0.001)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The groups' values and the p values between them, for a plot."""

    values: Mapping[str, np.ndarray]  # By group: people × elements.
    p: np.ndarray  # Of each element; NaN where it is not tested.
    pairs: Mapping[tuple[str, str], np.ndarray]  # The p of each pair of groups.
    error: str

    def summary(self, group: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each element's count of people, their mean, and its error."""
        is_known = np.isfinite(values := self.values[group])
        n = is_known.sum(axis=0)
        with np.errstate(all="ignore"):
            mean = values.sum(axis=0, where=is_known) / n
            squares = ((values - mean) ** 2).sum(axis=0, where=is_known)
            sd = np.sqrt(squares / np.where(n > 1, n - 1, np.nan))
            factors = {"sd": 1, "sem": n**-0.5, "ci": special.stdtrit(n - 1, 0.975) / np.sqrt(n)}
        return n, mean, sd * factors[self.error]

    def varies(self) -> np.ndarray:
        values = np.vstack(list(self.values.values()))
        known = np.where(np.isfinite(values), values, np.nan)
        return np.fmax.reduce(known) > np.fmin.reduce(known)


def stars(p: float) -> str:
    """Return one asterisk for each level of significance that p reaches."""
    return "*" * sum(p <= level for level in STARS)

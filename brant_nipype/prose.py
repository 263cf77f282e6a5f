"""Lists, numbers and frequency bands in words, for the sentences of the methods text."""

from collections.abc import Iterable
from typing import Any

import numpy as np

Facts = dict[str, Any]  # A step's parameters, with `space` and `seg` from its output's record.


def listed(items: Iterable[str], last: str = "and") -> str:
    """Join items as in "a, b and c"."""
    *others, final = list(items) or [""]
    return f"{', '.join(others)} {last} {final}" if others else final


def amount(values: Any, between: str = "") -> str:
    """Write a number, a list of them, or an even series by its ends and step."""
    numbers = np.atleast_1d(values).astype(float)
    steps = np.diff(numbers)
    if between:
        return f" {between} ".join(f"{n:g}" for n in numbers)
    if len(numbers) > 3 and np.allclose(steps, steps[0]):
        return f"{numbers[0]:g} to {numbers[-1]:g} in steps of {steps[0]:.6g}"
    return listed(f"{n:g}" for n in numbers)


def band_of(low: float, high: float) -> str:
    """Describe a frequency band in Hz. An edge of 0 is open."""
    if low and high:
        return f"{low:g}–{high:g} Hz"
    if low:
        return f"frequencies above {low:g} Hz"
    return f"frequencies below {high:g} Hz" if high else ""

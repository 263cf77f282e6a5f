"""Lists, numbers and frequency bands in words, for the sentences of the methods text."""

import json
from collections.abc import Callable, Iterable
from contextlib import suppress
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


def as_setting(name: str, value: Any) -> str:
    """Write an option as a settings file has it."""
    return f"{name} = {json.dumps(value, ensure_ascii=False)}"


def with_every_option(describe: Callable[[Facts], str], facts: Facts, defaults: Facts) -> str:
    """Return a description, and name each option that was changed and that it does not show.

    An option is shown if the text would be another with its default.
    """
    text, unstated = describe(facts), []
    for name, default in defaults.items():
        if name not in facts or as_setting(name, facts[name]) == as_setting(name, default):
            continue
        with suppress(ValueError):  # That default does not go with the other options.
            if describe(facts | {name: default}) != text:
                continue
        unstated.append(as_setting(name, facts[name]))
    return f"{text[:-1]} (with {'; '.join(unstated)})." if text and unstated else text

"""A task's contrasts. nilearn would evaluate their text, so it is given only their weights."""

import re
from collections.abc import Sequence

import numpy as np

from brant_nipype.core.expressions import apply_expression
from brant_nipype.errors import InputError
from brant_nipype.settings.expressions import parse_expression

_WORDS = {"-": "Minus", "+": "Plus"}


def _label(text: str) -> str:
    parts = (_WORDS.get(part, part) for part in re.findall(r"[^\W_]+|[-+]", text))
    return "".join(part[0].upper() + part[1:] if n else part for n, part in enumerate(parts))[:40]


def _weights(text: str, kinds: Sequence[str]) -> np.ndarray:
    """A trial type may have spaces or signs in its name, so each is first given a plain one."""
    names = {kind: f"_{place}" for place, kind in enumerate(kinds)}
    longest_first = "|".join(map(re.escape, sorted(kinds, key=len, reverse=True)))
    plain = re.sub(rf"(?<![\w.])({longest_first})(?![\w.])", lambda found: names[found[0]], text)
    # At 0, at each trial type alone, and at a mixture, which a sum has to predict.
    mixture = np.random.default_rng(0).uniform(1, 2, len(kinds))
    probes = np.vstack([np.zeros(len(kinds)), np.eye(len(kinds)), mixture])
    try:
        tree = parse_expression(plain, list(names.values()))
    except ValueError:
        raise InputError(
            f"cannot read the contrast '{text}'. Its trial types are: {', '.join(kinds)}."
        ) from None
    found = apply_expression(tree, dict(zip(names.values(), probes.T, strict=True)))
    start, *weights, mixed = np.broadcast_to(found, len(probes))
    if start != 0 or not np.isclose(mixed, mixture @ weights) or not np.any(weights):
        raise InputError(f"the contrast '{text}' is no weighted sum of trial types. Correct it.")
    return np.array(weights)


def contrast_weights(texts: Sequence[str], kinds: Sequence[str]) -> dict[str, np.ndarray]:
    """Parse contrasts into a weight for each trial type, keyed by label.

    `name = sum` gives its own label. Without `texts`, each trial type is a contrast.
    """
    found: dict[str, np.ndarray] = {}
    for place, text in enumerate(texts or kinds):
        name, _, expression = text.rpartition("=") if texts else (text, "", "")
        label = _label(name or expression)
        if not label or label in found:
            raise InputError(
                f"the contrast '{text}' needs a name of its own. Write it as name = ..."
            )
        found[label] = _weights(expression.strip(), kinds) if texts else np.eye(len(kinds))[place]
    return found

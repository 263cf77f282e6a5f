"""Applying a parsed expression to arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from brant_nipype.settings.expressions import Tree

_OPERATIONS: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "~": np.logical_not,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "log": np.log,
    "log10": np.log10,
    "exp": np.exp,
    "isnan": np.isnan,
    "min": np.minimum,
    "max": np.maximum,
}


def apply_expression(tree: Tree, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """Evaluate a parsed expression on named arrays. True is 1.

    It uses the arrays' own precision, so that a float32 0.1 equals a typed 0.1.
    """
    dtype = np.result_type(np.float32, *arrays.values())

    def value(part: Tree) -> np.ndarray:
        if isinstance(part, tuple):
            return np.asarray(_OPERATIONS[part[0]](*map(value, part[1:])), dtype)
        return np.asarray(arrays[part] if isinstance(part, str) else part, dtype)

    with np.errstate(all="ignore"):
        return value(tree)

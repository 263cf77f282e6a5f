"""Summaries over subjects, which hold one subject at a time."""

from collections.abc import Iterable
from functools import reduce

import numpy as np


def common_mask(masks: Iterable[np.ndarray]) -> np.ndarray:
    return reduce(np.logical_and, masks)


def running_mean(arrays: Iterable[np.ndarray]) -> np.ndarray:
    total, count = np.zeros(()), 0
    for array in arrays:
        total, count = total + array.astype(np.float64), count + 1
    return total / count

"""Mean connectivity within and between networks, and system segregation (Chan et al., 2014)."""

from typing import NamedTuple

import numpy as np

from brant_nipype.core.networks.graph import ratio


class Segregation(NamedTuple):
    """Mean connectivity within and between networks, and (within − between) / within."""

    within: np.ndarray
    between: np.ndarray
    segregation: np.ndarray


class NetworkMeans(NamedTuple):
    """The mean of each block as networks × networks, and the summaries of each and of all."""

    pairs: np.ndarray
    each: Segregation
    whole: Segregation
    n_nodes: np.ndarray  # Of each network, those that have any value.


def _within_and_between(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return 2 × (networks + 1) means from the blocks' sums and counts; the last is of all."""
    parts = [np.array([np.diag(t), t.sum(axis=1) - np.diag(t)]) for t in (sums, counts)]
    totals, n_edges = (np.column_stack([part, part.sum(axis=1)]) for part in parts)
    return ratio(totals, n_edges)


def network_means(matrix: np.ndarray, labels: np.ndarray, keep_negative: bool) -> NetworkMeans:
    """Average a symmetric matrix over the edges of each pair of networks.

    `labels` numbers each node's network from 1, with 0 for none. The diagonal and values that are
    not finite do not count, and a mean of no edges is NaN. The means are signed. For segregation,
    negative values are first set to 0, unless they are kept; it is NaN unless the mean within is
    positive.
    """
    is_edge = np.isfinite(matrix) & ~np.eye(len(matrix), dtype=bool)
    values = np.where(is_edge, matrix, 0)
    members = (np.arange(1, labels.max() + 1)[:, None] == labels).astype(float)
    counts, sums, weights = (
        members @ block @ members.T
        for block in (is_edge, values, values if keep_negative else np.maximum(values, 0))
    )
    inner, outer = _within_and_between(weights, counts)
    segregation = (inner - outer) / np.where(inner > 0, inner, np.nan)
    summary = np.vstack([_within_and_between(sums, counts), segregation])
    return NetworkMeans(
        ratio(sums, counts),
        Segregation(*summary[:, :-1]),
        Segregation(*summary[:, -1]),
        members @ is_edge.any(axis=1),
    )

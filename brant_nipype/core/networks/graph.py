"""A network as a list of edges, with the other forms that the measures read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from brant_nipype.core.parallel import compiled
from brant_nipype.core.union_find import root_of

Value = TypeVar("Value")
NODE = np.uint32  # Unsigned, so that Numba does not test each index for being negative.


class lazy(Generic[Value]):
    """`cached_property` without its lock, which in Python 3.11 all instances wait for."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value


class NeighborLists(NamedTuple):
    """Adjacency lists: node i's neighbours are `nodes[starts[i]:starts[i + 1]]`."""

    starts: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray


@compiled
def _degrees(n_nodes: int, ends: np.ndarray) -> np.ndarray:
    degrees = np.zeros(n_nodes, np.int64)
    for edge in range(len(ends)):
        degrees[ends[edge, 0]] += 1
        degrees[ends[edge, 1]] += 1
    return degrees


@compiled
def _sum_at_ends(n_nodes: int, ends: np.ndarray, values: np.ndarray) -> np.ndarray:
    sums = np.zeros(n_nodes)
    for edge in range(len(ends)):
        sums[ends[edge, 0]] += values[edge]
        sums[ends[edge, 1]] += values[edge]
    return sums


@compiled
def _bit_rows(n_nodes: int, ends: np.ndarray) -> np.ndarray:
    bits = np.zeros((n_nodes, (n_nodes + 63) // 64), np.uint64)
    for edge in range(len(ends)):
        a, b = np.uint64(ends[edge, 0]), np.uint64(ends[edge, 1])
        bits[a, b >> np.uint64(6)] |= np.uint64(1) << (b & np.uint64(63))
        bits[b, a >> np.uint64(6)] |= np.uint64(1) << (a & np.uint64(63))
    return bits


@compiled
def _neighbor_lists(
    degrees: np.ndarray, ends: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the arrays of `NeighborLists`, with each edge listed at both of its ends."""
    starts = np.zeros(len(degrees) + 1, NODE)
    starts[1:] = np.cumsum(degrees)
    free, nodes, listed_weights = starts.copy(), np.empty(ends.size, NODE), np.empty(ends.size)
    for edge in range(len(ends)):
        for side in range(2):
            node = ends[edge, side]
            nodes[free[node]], listed_weights[free[node]] = ends[edge, 1 - side], weights[edge]
            free[node] += 1
    return starts, nodes, listed_weights


@compiled
def spanning_forest(n_nodes: int, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of a spanning forest, and the first node of each node's component.

    Edges are taken in order: each is kept if it joins what those before it had not.
    """
    parents, joining, count = np.arange(n_nodes), np.empty(n_nodes, np.int64), 0
    for edge in range(len(ends)):
        a, b = root_of(parents, np.int64(ends[edge, 0])), root_of(parents, np.int64(ends[edge, 1]))
        if a != b:
            parents[max(a, b)], joining[count] = min(a, b), edge
            count += 1
            if count == n_nodes - 1:
                break
    for node in range(n_nodes):
        parents[node] = parents[parents[node]]
    return joining[:count], parents


@dataclass(frozen=True, eq=False)
class Graph:
    """An undirected network, as a list of edges. Its other forms are made on first use."""

    n_nodes: int
    ends: np.ndarray  # Edges × 2, of type NODE. No loops, and no pair twice.
    weights: np.ndarray  # Positive. All 1 unless `weighted`.
    weighted: bool

    @classmethod
    def of(cls, matrix: np.ndarray, weighted: bool) -> "Graph":
        """From the positive elements of the upper triangle."""
        ends = np.argwhere(np.triu(matrix > 0, 1))
        weights = matrix[tuple(ends.T)].astype(float) if weighted else np.ones(len(ends))
        return cls(len(matrix), np.ascontiguousarray(ends, NODE), weights, weighted)

    @property
    def n_edges(self) -> int:
        return len(self.ends)

    @lazy
    def degrees(self) -> np.ndarray:
        return _degrees(self.n_nodes, self.ends)

    @lazy
    def strengths(self) -> np.ndarray:
        return self.sum_at_nodes(self.weights) if self.weighted else self.degrees.astype(float)

    @lazy
    def bits(self) -> np.ndarray:
        """The adjacency matrix, with 64 columns in a word."""
        return _bit_rows(self.n_nodes, self.ends)

    @lazy
    def lists(self) -> NeighborLists:
        return NeighborLists(*_neighbor_lists(self.degrees, self.ends, self.weights))

    @lazy
    def components(self) -> np.ndarray:
        """Each node's, as its first node."""
        return spanning_forest(self.n_nodes, self.ends)[1]

    @property
    def n_components(self) -> int:
        return int((self.components == np.arange(self.n_nodes)).sum())

    def sum_at_nodes(self, edge_values: np.ndarray) -> np.ndarray:
        return _sum_at_ends(self.n_nodes, self.ends, edge_values)

    def matrix(self) -> np.ndarray:
        matrix = np.zeros((self.n_nodes, self.n_nodes))
        a, b = self.ends.T.astype(np.intp)
        matrix[a, b] = matrix[b, a] = self.weights
        return matrix


def ratio(numerator: Any, denominator: Any, otherwise: float = np.nan) -> Any:
    """Divide elementwise, with `otherwise` where the denominator is 0."""
    result = np.full(np.broadcast(numerator, denominator).shape, otherwise, dtype=float)
    return np.divide(numerator, denominator, out=result, where=denominator != 0)[()]

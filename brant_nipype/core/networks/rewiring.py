"""Maslov and Sneppen's random networks, in which every node keeps its degree."""

import numpy as np

from brant_nipype.core.networks.graph import Graph, spanning_forest
from brant_nipype.core.parallel import compiled

_U = np.uint64
_STEP = _U(0x9E3779B97F4A7C15)
_DRAWN_AHEAD = 256


@compiled
def _scrambled(state: np.uint64) -> np.uint64:
    """SplitMix64. A call to NumPy's generators would take longer than the swap."""
    state = (state ^ (state >> _U(30))) * _U(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> _U(27))) * _U(0x94D049BB133111EB)
    return state ^ (state >> _U(31))


@compiled
def _try_swaps(ends: np.ndarray, taken: np.ndarray, n_tries: int, state: np.uint64) -> int:
    """Exchange two random ends, unless that makes a loop or repeats an edge. Returns how often."""
    n_ends, n_swaps, picks = _U(len(ends)), 0, np.empty((2, _DRAWN_AHEAD), np.uint32)
    for start in range(0, n_tries, _DRAWN_AHEAD):
        count = min(_DRAWN_AHEAD, n_tries - start)
        for k in range(count):
            state += _STEP
            random = _scrambled(state)
            picks[0, k] = (random >> _U(32)) * n_ends >> _U(32)
            picks[1, k] = (random & _U(0xFFFFFFFF)) * n_ends >> _U(32)
        for k in range(count):
            p, q = _U(picks[0, k]), _U(picks[1, k])
            a, b, c, d = ends[p], ends[p ^ _U(1)], ends[q], ends[q ^ _U(1)]
            if not taken[c, b] | taken[a, d]:
                taken[c, b] = taken[b, c] = taken[a, d] = taken[d, a] = 1
                taken[a, b] = taken[b, a] = taken[c, d] = taken[d, c] = 0
                ends[p], ends[q], n_swaps = c, a, n_swaps + 1
    return n_swaps


@compiled
def _mark(taken: np.ndarray, edges: np.ndarray, value: int) -> None:
    for edge in range(len(edges)):
        taken[edges[edge, 0], edges[edge, 1]] = taken[edges[edge, 1], edges[edge, 0]] = value


@compiled
def _rewire(
    n_nodes: int, edges: np.ndarray, n_tries: int, most_components: int, state: np.uint64
) -> int:
    """Swaps are checked in batches. One that splits the network is undone, and the next halved."""
    taken = np.eye(n_nodes, dtype=np.uint8)
    _mark(taken, edges, 1)
    ends, n_swaps = edges.reshape(edges.size), 0
    if most_components >= n_nodes:
        return _try_swaps(ends, taken, n_tries, state)
    batch = n_tries // 2 + 1
    while n_tries > 0:
        before, batch = edges.copy(), min(batch, n_tries)
        n_new = _try_swaps(ends, taken, batch, state)
        state += _U(batch) * _STEP
        if not n_new or n_nodes - len(spanning_forest(n_nodes, edges)[0]) <= most_components:
            n_tries, n_swaps, batch = n_tries - batch, n_swaps + n_new, batch + batch // 4 + 1
        else:
            _mark(taken, edges, 0)
            _mark(taken, before, 1)
            for end, node in enumerate(before.flat):
                ends[end] = node
            n_tries, batch = n_tries - (batch == 1), max(batch // 2, 1)
    return n_swaps


def rewire(graph: Graph, tries_per_edge: float, connected: bool, seed: int) -> tuple[Graph, int]:
    """Return a rewired null and its number of swaps. Each edge carries its weight along.

    Refused swaps count too: so it always ends, and no arrangement is favoured over another.
    """
    edges, n_tries = graph.ends.copy(), round(tries_per_edge * graph.n_edges)
    most_components = graph.n_components if connected else graph.n_nodes
    n_swaps = _rewire(graph.n_nodes, edges, n_tries, most_components, _U(seed))
    return Graph(graph.n_nodes, edges, graph.weights, graph.weighted), n_swaps

"""Shortest paths in binary networks, by breadth-first search over bit sets."""

import numpy as np

from brant_nipype.core.bits import count_ones, lowest_one
from brant_nipype.core.networks.graph import Graph
from brant_nipype.core.parallel import compiled

_ONE = np.uint64(1)


@compiled
def _search_from_each(
    bits: np.ndarray, members: np.ndarray, sums: np.ndarray, distances: np.ndarray
) -> None:
    """Search breadth-first from each of `members`, through `members` alone.

    Fills each one's sums of d and 1/d and, if it has rows, `distances`.
    """
    n_words, n_members = len(members), 0
    unseen, level, fresh = np.empty_like(members), np.empty_like(members), np.empty_like(members)
    for word in range(n_words):
        n_members += count_ones(members[word])
    for source in range(len(bits)):
        source_bit = _ONE << np.uint64(source & 63)
        if not members[source >> 6] & source_bit:
            continue
        for word in range(n_words):
            unseen[word], fresh[word] = members[word], members[word] & bits[source, word]
        unseen[source >> 6] ^= source_bit
        n_unseen, hops, total, inverse = n_members - 1, 0, 0.0, 0.0
        while True:
            count, hops = 0, hops + 1
            for word in range(n_words):
                count += count_ones(fresh[word])
                unseen[word] ^= fresh[word]
                level[word], fresh[word] = fresh[word], 0
            total, inverse, n_unseen = (
                total + count * hops,
                inverse + count / hops,
                n_unseen - count,
            )
            for word in range(n_words if len(distances) else 0):
                rest = level[word]
                while rest:
                    distances[source, 64 * word + lowest_one(rest)] = hops
                    rest &= rest - _ONE
            if not (count and n_unseen):
                break
            # The next level is found from whichever side has fewer nodes.
            for word in range(n_words):
                rest = level[word] if count < n_unseen else unseen[word]
                while rest:
                    place = lowest_one(rest)
                    node = np.uint64(64 * word + place)
                    rest &= rest - _ONE
                    if count < n_unseen:
                        for other in range(n_words):
                            fresh[other] |= bits[node, other] & unseen[other]
                    else:
                        shared = np.uint64(0)
                        for other in range(n_words):
                            shared |= bits[node, other] & level[other]
                        fresh[word] |= np.uint64(shared != 0) << np.uint64(place)
        sums[0, source], sums[1, source] = np.inf if n_unseen else total, inverse


@compiled
def _search_all(bits: np.ndarray, distances: np.ndarray) -> np.ndarray:
    members, sums = np.zeros(bits.shape[1], np.uint64), np.empty((2, len(bits)))
    for node in range(len(bits)):
        members[node >> 6] |= _ONE << np.uint64(node & 63)
    _search_from_each(bits, members, sums, distances)
    return sums


@compiled
def _neighborhood_sums(bits: np.ndarray) -> np.ndarray:
    totals, no_distances = np.empty(len(bits)), np.empty((0, 0))
    for node in range(len(bits)):
        sums = np.zeros((2, len(bits)))
        _search_from_each(bits, bits[node], sums, no_distances)
        totals[node] = sums[1].sum()
    return totals


def hop_sums(graph: Graph) -> np.ndarray:
    """Return each node's sum of d, and of 1/d, over the others, as 2 × nodes."""
    return _search_all(graph.bits, np.empty((0, 0)))


def hop_distances(graph: Graph) -> np.ndarray:
    """Return the nodes × nodes shortest path lengths, in edges; infinite without a path."""
    distances = np.full((graph.n_nodes,) * 2, np.inf)
    np.fill_diagonal(distances, 0)
    _search_all(graph.bits, distances)
    return distances


def neighborhood_hop_sums(graph: Graph) -> np.ndarray:
    """Sum 1/d over ordered pairs of each node's neighbours, within their subgraph."""
    return _neighborhood_sums(graph.bits)

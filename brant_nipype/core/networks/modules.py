"""Finding modules, and each node's role among them."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from brant_nipype.core.networks.graph import Graph
from brant_nipype.core.parallel import compiled

_NO_GAIN = 1e-10  # In modularity.
_TIE = 1e-12  # Two leaves of one node tie whatever their weights, and rounding may not decide.


@compiled
def _best_partner(
    links: np.ndarray, strengths: np.ndarray, total: float, module: int
) -> tuple[int, float]:
    """Among the later modules that it has edges to."""
    partner, best = -1, -np.inf
    for other in range(module + 1, len(links)):
        if links[module, other] > 0:
            score = _danon_score(links[module, other], strengths[module], strengths[other], total)
            if score > best + _TIE:
                partner, best = other, score
    return partner, best


@compiled
def _danon_score(link: float, first: float, second: float, total: float) -> float:
    return (link - first * second / total) / min(first, second)


@compiled
def _greedy(links: np.ndarray) -> np.ndarray:
    """Danon's merging, which destroys `links`. The first pair wins a tie."""
    n_nodes, strengths = len(links), links.sum(axis=1)
    total, partners, scores = strengths.sum(), np.empty(n_nodes, np.int64), np.empty(n_nodes)
    for module in range(n_nodes):
        partners[module], scores[module] = _best_partner(links, strengths, total, module)
    labels, best_labels, gained, most_gained = np.arange(n_nodes), np.arange(n_nodes), 0.0, 0.0
    while scores.max() > -np.inf:
        kept = (scores >= scores.max() - _TIE).argmax()
        gone = partners[kept]
        gained += 2 * (links[kept, gone] * total - strengths[kept] * strengths[gone]) / total**2
        strengths[kept] += strengths[gone]
        for other in range(n_nodes):
            links[other, kept] = links[kept, other] = links[kept, other] + links[gone, other]
            labels[other] = kept if labels[other] == gone else labels[other]
        links[gone], links[:, gone], partners[gone], scores[gone] = 0, 0, -1, -np.inf
        for module in range(gone):
            if partners[module] in (kept, gone):
                partners[module], scores[module] = _best_partner(links, strengths, total, module)
            elif module < kept and links[module, kept] > 0:
                score = _danon_score(links[module, kept], strengths[module], strengths[kept], total)
                if score > scores[module] + (-_TIE if kept < partners[module] else _TIE):
                    partners[module], scores[module] = kept, score
        if gained > most_gained + _NO_GAIN:
            best_labels[:], most_gained = labels, gained
    return best_labels


@compiled
def _refine(gains: np.ndarray, sides: np.ndarray) -> None:
    """Kernighan and Lin's pass: move every node once, the best first, and keep the best state."""
    trial, pull, moved = sides.copy(), np.zeros(len(sides)), np.zeros(len(sides), np.bool_)
    for node in range(len(sides)):
        pull += sides[node] * gains[node]
    gained, most_gained = 0.0, 0.0
    for _ in range(len(sides)):
        chosen, best = -1, -np.inf
        for node in range(len(sides)):
            gain = gains[node, node] - trial[node] * pull[node]
            if gain > best + 1e-14 and not moved[node]:
                chosen, best = node, gain
        trial[chosen], moved[chosen], gained = -trial[chosen], True, gained + best
        for node in range(len(sides)):
            pull[node] += 2 * trial[chosen] * gains[chosen, node]
        if gained > most_gained + _NO_GAIN:
            sides[:], most_gained = trial, gained


def _spectral(links: np.ndarray) -> np.ndarray:
    """Newman's bisection by the leading eigenvector, for as long as modularity rises."""
    shares = links.sum(axis=1) / links.sum()
    whole, labels = links / links.sum() - np.outer(shares, shares), np.arange(len(links))
    waiting = [np.flatnonzero(shares)]
    while waiting:
        members = waiting.pop()
        labels[members] = members[0]
        gains = whole[members][:, members].copy()
        gains[np.diag_indices(len(members))] -= gains.sum(axis=1)
        leading = eigh(gains, subset_by_index=[len(members) - 1] * 2, check_finite=False)[1][:, 0]
        # Neither its sign nor the rounding of its zeros may decide a side.
        leading[np.abs(leading) < 1e-10] = 0
        sides = np.where(leading * leading[np.flatnonzero(leading)[0]] >= 0, 1.0, -1.0)
        if sides @ gains @ sides > _NO_GAIN:
            _refine(gains, sides)
            waiting += [members[sides > 0], members[sides < 0]]
    return labels


def _louvain(links: np.ndarray, seed: int) -> np.ndarray:
    import networkx as nx

    labels = np.empty(len(links), dtype=int)
    for members in nx.community.louvain_communities(nx.from_numpy_array(links), seed=seed):
        labels[list(members)] = min(members)
    return labels


def find_modules(graph: Graph, method: str | None, nodes: str | None, seed: int) -> np.ndarray:
    """Return each node's module, numbered from 1 by first node; 0 for a node left out."""
    links, inside = graph.matrix(), np.ones(graph.n_nodes, dtype=bool)
    if nodes == "largest_component" and graph.n_components > 1:
        inside = graph.components == np.bincount(graph.components).argmax()
        links = links[np.ix_(inside, inside)]
    if not graph.n_edges:
        firsts = np.arange(len(links))
    elif method == "louvain":
        firsts = _louvain(links, seed)
    else:
        firsts = _greedy(links) if method == "greedy" else _spectral(links)
    labels = np.zeros(graph.n_nodes, dtype=np.int64)
    labels[inside] = np.unique(firsts, return_inverse=True)[1] + 1
    return labels


class Roles(NamedTuple):
    """A partition's modularity, and each node's participation and within-module z-score."""

    modularity: float
    participation: np.ndarray
    within_module_degree: np.ndarray


@compiled
def _roles(
    ends: np.ndarray, weights: np.ndarray, labels: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    n_nodes, n_labels = len(labels), labels.max() + 1
    toward = np.zeros((n_nodes, n_labels))
    for edge in range(len(ends)):
        a, b = ends[edge, 0], ends[edge, 1]
        toward[a, np.uint64(labels[b])] += weights[edge]
        toward[b, np.uint64(labels[a])] += weights[edge]
    participation, within = np.zeros(n_nodes), np.empty(n_nodes)
    sizes, inner, whole, spread = np.zeros((4, n_labels))
    for node, label in enumerate(labels):
        strength, squares = 0.0, 0.0
        for other in range(n_labels):
            strength += toward[node, other]
            squares += toward[node, other] ** 2
        participation[node] = 1 - squares / strength**2 if strength else 0
        sizes[label] += 1
        inner[label] += toward[node, label]
        whole[label] += strength
    for node, label in enumerate(labels):
        within[node] = toward[node, label] - inner[label] / sizes[label]
        spread[label] += within[node] ** 2 / sizes[label]
    for node, label in enumerate(labels):
        varies = spread[label] > (1e-10 * inner[label] / sizes[label]) ** 2
        within[node] = within[node] / np.sqrt(spread[label]) if varies else 0
        if not label:
            participation[node] = within[node] = np.nan
    total = whole[1:].sum()
    return inner[1:].sum() / total - (whole[1:] ** 2).sum() / total**2, participation, within


def roles(graph: Graph, labels: np.ndarray) -> Roles:
    """Return the modularity and the nodes' roles, over the nodes that have a module."""
    counts = (labels[graph.ends] > 0).all(axis=1)
    return Roles(*_roles(graph.ends[counts], graph.weights[counts], labels))

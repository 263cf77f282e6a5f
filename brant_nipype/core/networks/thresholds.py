"""Thresholding a matrix of weights into networks, by sparsity or intensity."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from brant_nipype.core.networks.graph import NODE, Graph, spanning_forest
from brant_nipype.settings.networks import GraphSettings, Threshold


def count_pairs(n_nodes: int) -> int:
    """Count the unordered pairs of nodes."""
    return n_nodes * (n_nodes - 1) // 2


class Ranking:
    """The edges in the order in which they are kept: any backbone, then from the strongest down.

    Equal weights follow the order of the matrix. A weight of 0 is never an edge.
    """

    def __init__(self, weights: np.ndarray, backbone: bool) -> None:
        whole = Graph.of(weights, weighted=True)
        order = np.argsort(-whole.weights, kind="stable")
        self.n_nodes, self.n_backbone = len(weights), 0
        if backbone:
            tree = spanning_forest(self.n_nodes, whole.ends[order])[0]
            order, self.n_backbone = np.r_[order[tree], np.delete(order, tree)], len(tree)
        self.ends: np.ndarray = np.ascontiguousarray(whole.ends[order], NODE)
        self.weights: np.ndarray = whole.weights[order]

    def count_from(self, weight: float) -> int:
        return self.n_backbone + int((self.weights[self.n_backbone :] >= weight).sum())

    def asked_for(self, sparsity: float, options: GraphSettings) -> int:
        exact = Fraction(repr(sparsity)) * count_pairs(self.n_nodes)  # 0.1 × 6670 is 667.
        return math.ceil(exact) if options.edge_rounding == "up" else int(exact + Fraction(1, 2))

    def count_at(self, threshold: Threshold, options: GraphSettings) -> int:
        if threshold.kind == "intensity":
            return self.count_from(threshold.value)
        count = min(self.asked_for(threshold.value, options), len(self.weights))
        if count <= self.n_backbone:
            return self.n_backbone
        return self.count_from(self.weights[count - 1]) if options.ties == "keep" else count

    def cutoff(self, count: int) -> float:
        """The weakest edge that is kept for its weight."""
        return self.weights[count - 1] if count > self.n_backbone else np.nan

    def graph(self, count: int, weighted: bool) -> Graph:
        weights = self.weights[:count] if weighted else np.ones(count)
        return Graph(self.n_nodes, self.ends[:count], weights, weighted)


def estimate_thresholds(weights: np.ndarray, intensities: Sequence[float]) -> dict[str, float]:
    """Return the thresholds that a matrix allows, and the sparsity of each intensity."""
    ranking, n_pairs = Ranking(weights, backbone=False), count_pairs(len(weights))
    upper = weights[np.triu_indices(len(weights), 1)]
    tree = spanning_forest(len(weights), ranking.ends)[0]
    joining = ranking.weights[tree[-1]] if len(tree) == len(weights) - 1 else np.nan
    sparsities = {f"sparsity_at_{i:.14g}": ranking.count_from(i) / n_pairs for i in intensities}
    return {
        "min_intensity": upper.min(),
        "max_intensity": upper.max(),
        "connected_intensity": joining,
        "connected_sparsity": np.nan
        if np.isnan(joining)
        else ranking.count_from(joining) / n_pairs,
        "full_sparsity": len(ranking.weights) / n_pairs,
        "min_sparsity": min(sparsities.values(), default=np.nan),
        "max_sparsity": max(sparsities.values(), default=np.nan),
        **sparsities,
    }

"""Measuring random null networks, and comparing the real ones with them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from brant_nipype.core.networks.degrees import rich_club
from brant_nipype.core.networks.graph import Graph, ratio
from brant_nipype.core.networks.measures import Measures
from brant_nipype.core.networks.rewiring import rewire
from brant_nipype.core.networks.surrogates import Surrogates
from brant_nipype.core.networks.thresholds import Ranking
from brant_nipype.core.parallel import each_block
from brant_nipype.settings.networks import NetworkMetricsSettings

_CAN_BE_NEGATIVE = ("assortativity", "hierarchy")  # So a ratio would mean nothing.


class _Sample(NamedTuple):
    whole: dict[str, Any]
    club: np.ndarray | None


class NullComparison:
    """The measures of one network's nulls. A null's undefined values are left out."""

    def __init__(self, real_club: np.ndarray | None, options: NetworkMetricsSettings) -> None:
        self._options, self._real_club = options, real_club
        self._values: dict[str, list[float]] = defaultdict(list)
        self._club_sum: Any = 0
        self._n_clubs: Any = 0
        self._n_richer: Any = 0

    def add(self, sample: _Sample) -> None:
        for name, value in sample.whole.items():
            if not np.isnan(value):
                self._values[name].append(value)
        if sample.club is not None and self._real_club is not None:
            is_defined = ~np.isnan(sample.club)
            self._club_sum += np.where(is_defined, sample.club, 0)
            self._n_clubs += is_defined
            self._n_richer += sample.club >= self._real_club * (1 - 1e-12)

    def _mean(self, name: str) -> float:
        return ratio(sum(self._values[name]), len(self._values[name]))

    def _ratio(self, real: float, name: str) -> float:
        mean = self._mean(name)
        return ratio(real, mean) if np.isfinite(real + mean) else np.nan

    def _z(self, real: float, name: str) -> float:
        spread = np.std(self._values[name], ddof=1) if len(self._values[name]) > 1 else 0
        return (real - self._mean(name)) / spread if spread > 1e-10 * abs(real) + 1e-300 else np.nan

    def whole_columns(self, real: dict[str, Any]) -> dict[str, Any]:
        is_harmonic = self._options.small_world_path == "harmonic"
        path = "harmonic_path_length" if is_harmonic else "path_length"
        gamma, lambda_ = (self._ratio(real[name], name) for name in ("clustering", path))
        columns = {"gamma": gamma, "lambda": lambda_, "sigma": gamma / lambda_}
        columns |= {f"{name}_null": self._mean(name) for name in ("clustering", path)}
        for name in (name for name in self._options.compared if name != "rich_club"):
            columns[f"{name}_null"] = self._mean(name)
            if name not in _CAN_BE_NEGATIVE:
                columns[f"{name}_ratio"] = self._ratio(real[name], name)
            columns[f"{name}_z"] = self._z(real[name], name)
        return columns | ({"n_swaps": self._mean("n_swaps")} if "n_swaps" in self._values else {})

    def club_columns(self) -> dict[str, np.ndarray]:
        if "rich_club" not in self._options.compared:
            return {}
        mean = ratio(self._club_sum, self._n_clubs)
        p = np.where(self._n_clubs, (1 + self._n_richer) / (1 + self._n_clubs), np.nan)
        return {
            "rich_club_null": mean,
            "rich_club_ratio": ratio(self._real_club, mean),
            "rich_club_p": p,
        }


def _rewired(
    graphs: Sequence[Graph], number: int, options: NetworkMetricsSettings
) -> Iterator[tuple[Graph, dict[str, int]]]:
    for graph in graphs:
        # Not by its place in the list: a threshold's nulls do not depend on the other thresholds.
        seeds = np.random.SeedSequence(options.seed, spawn_key=(number, graph.n_edges))
        seed = seeds.generate_state(1, np.uint64)[0]
        null, n_swaps = rewire(graph, options.swaps_per_edge, bool(options.connected_nulls), seed)
        yield null, {"n_swaps": n_swaps}


def _from_surrogate(
    graphs: Sequence[Graph], values: np.ndarray, options: NetworkMetricsSettings
) -> Iterator[tuple[Graph, dict[str, int]]]:
    """Each has the real network's number of edges, and its weights, given out by rank."""
    signed = {"absolute": np.abs, "positive": np.positive, "negative": np.negative}[options.edges]
    ranking = Ranking(2 + signed(values), bool(options.backbone))
    for graph in graphs:
        null = ranking.graph(graph.n_edges, graph.weighted)
        if graph.weighted:
            weights = np.empty(graph.n_edges)
            weights[np.argsort(null.weights)] = np.sort(graph.weights)
            null = replace(null, weights=weights)
        yield null, {}


def measure_nulls(
    graphs: Sequence[Graph],
    comparisons: Sequence[NullComparison],
    options: NetworkMetricsSettings,
    surrogates: Surrogates | None,
    n_threads: int,
) -> None:
    """Measure each graph's nulls, and add them to its comparison.

    Every null has its own seed, and they are added in order.
    """
    metrics = ("clustering", "path_length", *options.compared)

    def sample(numbers: slice) -> list[_Sample]:
        nulls = _rewired(graphs, numbers.start, options)
        if surrogates:
            values = surrogates.draw(np.random.default_rng([options.seed, numbers.start]))
            nulls = _from_surrogate(graphs, values, options)
        return [
            _Sample(
                Measures(null, options).of(metrics).whole | facts,
                rich_club(null, options.rich_club)[0] if "rich_club" in metrics else None,
            )
            for null, facts in nulls
        ]

    for samples in each_block(sample, options.n_nulls, 1, n_threads):
        for comparison, one in zip(comparisons, samples, strict=True):
            comparison.add(one)

"""Network analysis of one matrix: the measures at each threshold, and their areas (AUC)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np

from brant_nipype.core.networks.degrees import resilience, rich_club
from brant_nipype.core.networks.graph import Graph
from brant_nipype.core.networks.measures import Columns, Measures
from brant_nipype.core.networks.nulls import NullComparison, measure_nulls
from brant_nipype.core.networks.surrogates import RandomCorrelations, RandomPhases, Surrogates
from brant_nipype.core.networks.thresholds import Ranking, count_pairs
from brant_nipype.core.networks.weights import Connectome, make_connectome, require_finite
from brant_nipype.core.parallel import over_blocks
from brant_nipype.errors import InputError
from brant_nipype.settings.networks import NetworkMetricsSettings, Threshold

_NO_AREA = ("module", "n_swaps")


@dataclass
class Level:
    """The network at one threshold."""

    threshold: Threshold
    graph: Graph
    facts: dict[str, Any]  # About its making.
    n_asked: int | None  # The edges that its sparsity stands for.
    columns: Columns
    rich_club: dict[str, np.ndarray] = field(default_factory=dict)
    resilience: dict[str, np.ndarray] = field(default_factory=dict)


def prepare(
    connectome: Connectome, options: NetworkMetricsSettings, series: np.ndarray | None
) -> Surrogates | None:
    """Check the inputs, and return the source of null networks; None if they are rewired.

    It raises what the analysis would.
    """
    if options.weighted:
        require_finite(connectome)
    if not options.n_nulls or options.null_model == "rewired":
        return None
    if options.null_model == "correlation":
        return RandomCorrelations(connectome.values)
    if series is None or series.shape[1] != len(connectome.present):
        raise InputError(
            f'null_model = "time_series" needs the series of its {len(connectome.present)} '
            "regions, with a column for each. Give those, or choose another null_model."
        )
    return RandomPhases(series[:, connectome.present], connectome.values)


def _measure(
    ranking: Ranking,
    threshold: Threshold,
    options: NetworkMetricsSettings,
    modules: np.ndarray | None,
) -> Level:
    count = ranking.count_at(threshold, options)
    graph = ranking.graph(count, options.weighted)
    facts = {
        "n_nodes": graph.n_nodes,
        "n_edges": count,
        "density": count / count_pairs(graph.n_nodes),
        "cutoff": ranking.cutoff(count),
        "n_components": graph.n_components,
    }
    asked = ranking.asked_for(threshold.value, options) if threshold.kind == "sparsity" else None
    columns = Measures(graph, options, modules).of(options.measured)
    # A new graph, so that the large forms which the measures made are not kept.
    level = Level(threshold, ranking.graph(count, options.weighted), facts, asked, columns)
    if "resilience" in options.measured:
        level.resilience = dict(zip(("strength", "share"), resilience(graph), strict=True))
    return level


def analyze(
    connectome: Connectome,
    options: NetworkMetricsSettings,
    surrogates: Surrogates | None = None,
    n_threads: int = 1,
    modules: np.ndarray | None = None,
) -> list[Level]:
    """Measure the network at every threshold, and compare it with its nulls.

    `modules` has those of the present nodes, as `Measures` takes them.
    """
    options = options.resolved()
    ranking, thresholds = Ranking(connectome.weights, bool(options.backbone)), options.thresholds
    levels = over_blocks(
        lambda one: _measure(ranking, thresholds[one.start], options, modules),
        len(thresholds),
        1,
        n_threads,
    )
    graphs, has_club = [level.graph for level in levels], "rich_club" in options.measured
    clubs = [rich_club(graph, options.rich_club) if has_club else None for graph in graphs]
    comparisons = [NullComparison(club[0] if club else None, options) for club in clubs]
    measure_nulls(graphs, comparisons, options, surrogates, n_threads)
    for level, club, comparison in zip(levels, clubs, comparisons, strict=True):
        if options.n_nulls:
            level.columns.whole.update(comparison.whole_columns(level.columns.whole))
        if club:
            curves, ks = {"rich_club": club[0]} | comparison.club_columns(), club[1]
            level.rich_club = {"k": ks} | {name: curve[ks] for name, curve in curves.items()}
    return levels


@cache
def load_loops(weighted: bool) -> None:
    """Load the compiled loops ahead of use, by analysing a tiny matrix.

    Numba takes a third as long to load them as a usual matrix takes to analyse.
    """
    options = NetworkMetricsSettings(weighted=weighted, sparsity=(0.5,), n_nulls=1)
    analyze(make_connectome(np.ones((4, 4)), options), options)


def _area(values: Sequence[Any], at: Sequence[float]) -> np.ndarray:
    """NaN unless every value is finite."""
    return np.trapezoid(np.where(np.isfinite(values), values, np.nan), at, axis=0)


def areas(levels: Sequence[Level]) -> Iterator[tuple[Threshold, Threshold, Columns]]:
    """Yield the area under each measure's curve, by the trapezoid rule.

    For each kind of threshold that has several: the first, the last, and the areas.
    """
    for _, group in groupby(levels, lambda level: level.threshold.kind):
        of_kind = list(group)
        if len(of_kind) > 1:
            at = [level.threshold.value for level in of_kind]
            whole, nodal = (
                {
                    name: _area([table[name] for table in tables], at)
                    for name in tables[0]
                    if name not in _NO_AREA
                }
                for tables in zip(*(level.columns for level in of_kind), strict=True)
            )
            yield of_kind[0].threshold, of_kind[-1].threshold, Columns(whole, nodal)

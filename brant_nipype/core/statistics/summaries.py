"""A result in a few rows: its clusters, and how much survives each correction."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.core.statistics.results import Result

_OF_CLUSTERS = ("p_cluster_size", "p_cluster_mass", "p_grf", "p_monte_carlo", "p_nbs", "p_nbs_mass")
_MOST_REGIONS = 5
# The columns of a group test's summary that say how it was done, by the fact that each repeats.
_OF_METHOD = {
    "PeopleCount": "n_people",
    "ScanCount": "n_scans",
    "Combined": "combined",
    "Variance": "variance",
    "Resampling": "resampling",
    "ResamplingCount": "n_resamplings",
}
# A cluster survives by the first of these that was computed.
_JUDGES = (
    *("p_cluster_size", "p_cluster_mass", "p_nbs", "p_nbs_mass", "p_tfce"),
    *("p_grf", "p_monte_carlo", "p_fwe", "p_fdr"),
)


def corrected(result: Result) -> dict[str, np.ndarray]:
    """Return a result's corrected p values, by name."""
    return {name: p for name, p in result.values.items() if name.startswith("p_")}


def count_survivors(result: Result, alpha: float) -> dict[str, Any]:
    """Return a summary row, with the number of elements significant by each correction."""
    df = result.facts.get("DegreesOfFreedom", np.nan)
    counts = {
        "tested": result.facts.get("Tested", ""),
        "statistic": result.statistic,
        "n": result.facts.get("RowCount", result.facts.get("SiteCount", np.nan)),
        "df": df[-1] if isinstance(df, list) else df,
        "n_tested": result.is_tested.sum(),
        "n_incomplete": result.facts.get("IncompleteCount", np.nan),
        "n_untested": (~result.is_tested).sum(),
    }
    levels = {"p_uncorrected": result.values["p"]} | corrected(result)
    counts |= {f"n{name[1:]}": (p <= alpha).sum() for name, p in levels.items()}
    counts |= {name: result.facts[k] for k, name in _OF_METHOD.items() if k in result.facts}
    if "Exhaustive" in result.facts:
        counts["exhaustive"] = "yes" if result.facts["Exhaustive"] else "no"
    return counts


def surviving_clusters(result: Result, alpha: float) -> dict[str, Any]:
    """Return the facts of which clusters have a significant element, and by what correction."""
    name, labels = next(name for name in _JUDGES if name in result.values), ranked_labels(result)
    surviving = np.unique(labels[(result.values[name] <= alpha) & (labels > 0)])
    return {"SurvivingClusters": surviving.tolist(), "SurvivingBy": name, "SurvivingAt": alpha}


def ranked_labels(result: Result) -> np.ndarray:
    """Return each element's cluster, numbered from the largest down."""
    assert result.clusters
    labels, sizes, masses = result.clusters
    ranks = np.zeros(len(sizes), np.int32)
    ranks[1 + np.lexsort((-masses[1:], -sizes[1:]))] = np.arange(1, len(sizes))
    return ranks[labels]


def _shares(regions: np.ndarray, names: Mapping[int, str]) -> str:
    found, counts = np.unique(regions[regions > 0], return_counts=True)
    largest = np.argsort(-counts, kind="stable")[:_MOST_REGIONS]
    return "; ".join(f"{names[found[n]]} ({counts[n] / len(regions):.0%})" for n in largest)


def _surface_columns(
    grid: Grayordinates, mask: np.ndarray, members: Sequence[np.ndarray], peaks: np.ndarray
) -> dict[str, Any]:
    """Return each cluster's structure, size and peak. Its position is given in MNI space alone."""
    titles, vertices = np.empty(mask.sum(), dtype=object), np.full(mask.sum(), -1)
    for part, places in grid.parts(mask):
        titles[places], vertices[places] = part.title, part.indices if part.n_vertices else -1
    sizes, on_cortex = grid.extents(mask).sizes, vertices[peaks] >= 0
    counts = np.array(list(map(len, members)), dtype=int)
    totals = np.round([sizes[elements].sum() for elements in members], 1)
    points = grid.positions(mask)[peaks].round(2)
    points[on_cortex & (not grid.is_in_mni)] = np.nan
    return {
        "structure": titles[peaks],
        "n_vertices": np.where(on_cortex, counts, 0),
        "area_mm2": np.where(on_cortex, totals, np.nan),
        "n_voxels": np.where(on_cortex, 0, counts),
        "volume_mm3": np.where(on_cortex, np.nan, totals),
        "peak_vertex": np.array([v if v >= 0 else np.nan for v in vertices[peaks]], dtype=object),
        **dict(zip("xyz", points.T, strict=True)),
    }


def cluster_table(
    result: Result, layout: Layout, regions: np.ndarray | None, names: Mapping[int, str]
) -> dict[str, Any]:
    """Return the columns of a table with a row for each cluster of either sign.

    `regions` holds each voxel's atlas label.
    """
    assert result.clusters
    labels, stat = ranked_labels(result), result.values["stat"]
    inside = np.flatnonzero(labels)
    inside = inside[np.lexsort((-np.abs(stat[inside]), labels[inside]))]
    members = np.split(inside, np.flatnonzero(np.diff(labels[inside])) + 1) if len(inside) else []
    peaks = np.array([elements[0] for elements in members], int)
    sizes = np.array(list(map(len, members)))
    table: dict[str, Any] = {
        "cluster": labels[peaks],
        "sign": ["positive" if value > 0 else "negative" for value in stat[peaks]],
    }
    if layout.ends is not None:
        table |= {"n_edges": sizes, "n_nodes": [len(np.unique(layout.ends[m])) for m in members]}
        table["peak_edge"] = [f"{names[a]}~{names[b]}" for a, b in layout.ends[peaks]]
    elif layout.mask is not None and isinstance(layout.grid, Grayordinates):
        table |= _surface_columns(layout.grid, layout.mask, members, peaks)
    elif layout.mask is not None and layout.grid:
        volume = 1000 * layout.grid.voxel_ml
        table |= {"n_voxels": sizes, "volume_mm3": np.round(sizes * volume, 3)}
        points = layout.grid.positions(layout.mask)[peaks].round(2)
        table |= dict(zip("xyz", points.T, strict=True))
    if regions is not None:
        table["peak_region"] = [names.get(region, "") for region in regions[peaks]]
        table["regions"] = [_shares(regions[elements], names) for elements in members]
    table["mass"] = result.clusters.masses[result.clusters.labels[peaks]]
    table |= {name: result.values[name][peaks] for name in _OF_CLUSTERS if name in result.values}
    at_peak = ("stat", "effect_size", "p", "p_fdr", "p_fwe", "p_tfce")
    return table | {f"peak_{n}": result.values[n][peaks] for n in at_peak if n in result.values}

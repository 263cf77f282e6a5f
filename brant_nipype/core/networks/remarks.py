"""Notes on a network: missing nodes, thresholds that were not met, and unusable nulls."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from brant_nipype.core.networks.analysis import Level
from brant_nipype.core.networks.weights import Connectome
from brant_nipype.notes import Code

_TIES_THAT_MATTER = 1.01


def on_matrix(connectome: Connectome) -> Iterator[tuple[str, Code]]:
    """Yield the text and code of each note on a matrix's missing or isolated nodes and edges."""
    present = connectome.present
    if not present.all():
        yield (
            f"{(~present).sum()} of {len(present)} nodes have no values. They are n/a, and the "
            f"network is that of the other {present.sum()}.",
            Code.NODES_MISSING,
        )
    if connectome.n_gaps:
        yield (
            f"{connectome.n_gaps} pairs of nodes have no value, and so no edge.",
            Code.EDGES_MISSING,
        )
    if n_empty := int((~connectome.weights.any(axis=1)).sum()):
        yield (
            f"{n_empty} nodes have no edge at any threshold. They count, as isolated nodes.",
            Code.NODES_ISOLATED,
        )


def _is_short(level: Level) -> bool:
    return level.graph.n_edges < (level.n_asked or 0)


def _is_backbone_alone(level: Level) -> bool:
    is_over = level.n_asked is not None and level.graph.n_edges > level.n_asked
    return is_over and bool(np.isnan(level.facts["cutoff"]))


def _is_tied(level: Level) -> bool:
    if level.n_asked is None or _is_backbone_alone(level):
        return False
    return level.graph.n_edges > _TIES_THAT_MATTER * level.n_asked + 1


def _has_no_lambda(level: Level) -> bool:
    return level.facts["n_components"] == 1 and np.isnan(level.columns.whole.get("lambda", 1))


def _has_no_gamma(level: Level) -> bool:
    return level.columns.whole.get("clustering_null") == 0


def _is_disconnected(level: Level) -> bool:
    """Return whether the network is in pieces, and its path length was measured."""
    return level.facts["n_components"] > 1 and "path_length" in level.columns.whole


def _has_no_swaps(level: Level) -> bool:
    """Return whether rewiring left the null networks unchanged."""
    return level.columns.whole.get("n_swaps") == 0


_REMARKS: dict[str, tuple[Callable[[Level], bool], Code]] = {
    "the matrix has too few edges, so the network is sparser than asked": (
        _is_short,
        Code.NETWORK_TOO_SPARSE,
    ),
    "the backbone alone is denser than asked": (_is_backbone_alone, Code.BACKBONE_TOO_DENSE),
    "tied weights make the network denser than asked": (_is_tied, Code.TIED_WEIGHTS),
    "the network is disconnected, so path_length is Inf; see harmonic_path_length": (
        _is_disconnected,
        Code.NETWORK_DISCONNECTED,
    ),
    'some nulls are disconnected, so lambda is n/a unless small_world_path = "harmonic"': (
        _has_no_lambda,
        Code.NULLS_DISCONNECTED,
    ),
    "the nulls have no triangles, so gamma and sigma are n/a": (
        _has_no_gamma,
        Code.NULLS_WITHOUT_TRIANGLES,
    ),
    "no edges could be swapped, so the nulls equal the network": (
        _has_no_swaps,
        Code.NULLS_NOT_REWIRED,
    ),
}


def on_levels(levels: Sequence[Level]) -> Iterator[tuple[str, Code]]:
    """Yield the text and code of each note on the thresholded networks.

    A note names the first threshold that it applies to, and counts the others.
    """
    for remark, (applies, code) in _REMARKS.items():
        if found := [f"{lv.threshold.kind} {lv.threshold.value:g}" for lv in levels if applies(lv)]:
            more = f" and {len(found) - 1} more" if len(found) > 1 else ""
            yield f"At {found[0]}{more}, {remark}.", code

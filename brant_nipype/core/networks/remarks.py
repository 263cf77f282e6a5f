"""What a reader of a network's tables has to know."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from brant_nipype.core.networks.analysis import Level
from brant_nipype.core.networks.weights import Connectome

_TIES_THAT_MATTER = 1.01


def on_matrix(connectome: Connectome) -> Iterator[str]:
    present = connectome.present
    if not present.all():
        yield (
            f"{(~present).sum()} of {len(present)} nodes have no values. They are n/a, and the "
            f"network is that of the other {present.sum()}."
        )
    if connectome.n_gaps:
        yield f"{connectome.n_gaps} pairs of nodes have no value, and so no edge."
    if n_empty := int((~connectome.weights.any(axis=1)).sum()):
        yield f"{n_empty} nodes have no edge at any threshold. They count, as isolated nodes."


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


_REMARKS: dict[str, Callable[[Level], bool]] = {
    "the matrix has too few edges, so the network is sparser than asked": _is_short,
    "the backbone alone is denser than asked": _is_backbone_alone,
    "tied weights make the network denser than asked": _is_tied,
    "the network is disconnected, so path_length is Inf; see harmonic_path_length": (
        lambda level: level.facts["n_components"] > 1 and "path_length" in level.columns.whole
    ),
    'some nulls are disconnected, so lambda is n/a unless small_world_path = "harmonic"': (
        _has_no_lambda
    ),
    "the nulls have no triangles, so gamma and sigma are n/a": _has_no_gamma,
    "no edges could be swapped, so the nulls equal the network": (
        lambda level: level.columns.whole.get("n_swaps") == 0
    ),
}


def on_levels(levels: Sequence[Level]) -> Iterator[str]:
    for remark, applies in _REMARKS.items():
        if found := [f"{lv.threshold.kind} {lv.threshold.value:g}" for lv in levels if applies(lv)]:
            yield f"At {found[0]}{f' and {len(found) - 1} more' * (len(found) > 1)}, {remark}."

"""Networks for other programs: NetworkX and GraphML."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from brant_nipype.core.networks.graph import Graph
from brant_nipype.io.files import StrPath, replacing

if TYPE_CHECKING:
    import networkx as nx

_NOT_IN_XML = re.compile("[\x00-\x1f\ufffe\uffff]")


def as_networkx(
    graph: Graph,
    names: Sequence[str],
    whole: Mapping[str, Any],
    nodal: Mapping[str, np.ndarray],
) -> "nx.Graph":
    """Convert a network and its measures to a NetworkX graph.

    An edge has `weight`, and `length` for the functions that take a distance.
    """
    import networkx as nx

    names = [_NOT_IN_XML.sub("_", name) for name in names]
    result = nx.Graph(**{name: np.asarray(value).item() for name, value in whole.items()})
    for node, name in enumerate(names):
        result.add_node(name, **{column: values[node].item() for column, values in nodal.items()})
    for (a, b), weight in zip(graph.ends.tolist(), graph.weights.tolist(), strict=True):
        result.add_edge(names[a], names[b], weight=weight, length=1 / weight)
    return result


def write_graphml(path: StrPath, graph: "nx.Graph") -> None:
    """Write a NetworkX graph as GraphML.

    Values that are not finite are left out, since programs do not agree on their spelling.
    """
    import networkx as nx

    for values in (graph.graph, *graph.nodes.values()):
        for name in [n for n, v in values.items() if isinstance(v, float) and not np.isfinite(v)]:
            del values[name]
    with replacing(path) as partial:
        nx.write_graphml_xml(graph, partial)

"""Exporting a thresholded connectivity matrix as a NetworkX graph."""

import os
from itertools import compress
from typing import Any

import networkx as nx
import numpy as np

from brant_nipype.core.networks.thresholds import Ranking
from brant_nipype.core.networks.weights import make_connectome, require_finite
from brant_nipype.errors import InputError, prefix_errors
from brant_nipype.io.files import StrPath
from brant_nipype.io.graphs import as_networkx
from brant_nipype.io.matrices import read_named_square
from brant_nipype.io.region_names import name_columns
from brant_nipype.settings.arguments import checks_arguments, wrong_argument
from brant_nipype.settings.messages import make_section
from brant_nipype.settings.networks import GraphSettings


@checks_arguments
def to_networkx(matrix: Any, *, labels_file: StrPath | None = None, **options: Any) -> nx.Graph:
    """The network that `NetworkMetrics` measures at one `sparsity` or `intensity`.

    `matrix` is a file, an array or a DataFrame. `options` are those inputs of `NetworkMetrics`
    that make the network: `edges`, `weighted`, `convention`, `backbone` and so on.
    """
    settings = make_section(GraphSettings, options).resolved()
    if len(settings.thresholds) != 1:
        raise InputError("A graph has one threshold. Give one sparsity, or one intensity.")
    if isinstance(matrix, str | os.PathLike):
        source, (names, values) = matrix, read_named_square(matrix, labels_file)
    else:
        try:
            source, values = "The matrix", np.asarray(matrix, dtype=float)
        except (TypeError, ValueError):
            raise wrong_argument("matrix", matrix, "a file, or a square table of numbers") from None
        if values.ndim != 2 or len(values) != values.shape[1]:
            raise InputError(f"{source} has the shape {values.shape}. Give a square one.")
        header = list(map(str, getattr(matrix, "columns", ())))
        names = list(name_columns(header, len(values), source, labels_file).values())
    with prefix_errors(source):
        connectome = make_connectome(values, settings)
        if settings.weighted:
            require_finite(connectome)
    ranking, (threshold,) = (
        Ranking(connectome.weights, bool(settings.backbone)),
        settings.thresholds,
    )
    graph = ranking.graph(ranking.count_at(threshold, settings), settings.weighted)
    about = {"threshold_type": threshold.kind, "threshold": threshold.value}
    return as_networkx(graph, list(compress(names, connectome.present)), about, {})

"""Random networks for the tests."""

import numpy as np
from hypothesis import strategies as st

from brant_nipype.core.networks.graph import Graph
from brant_nipype.core.networks.measures import Measures
from brant_nipype.settings.networks import NetworkMetricsSettings

# Around the 64 nodes of a word and the 16 of a padded row; from scattered edges to all of them.
_SIZES, _DEGREES = (3, 5, 16, 17, 30, 64, 66), (0.7, 2, 4, 9, 20, 99)


def random_matrix(seed, n_nodes, degree, kind="real"):
    """Lengths of 1, 2 and 4 give paths that tie exactly."""
    rng = np.random.default_rng(seed)
    shape = n_nodes, n_nodes
    weights = {
        "binary": np.ones(shape),
        "real": rng.uniform(0.02, 1, shape),
        "tied": rng.choice([0.25, 0.5, 1], shape),
    }[kind]
    upper = np.triu(weights * (rng.random(shape) < degree / n_nodes), 1)
    upper[0, 1] = upper[1, 2] = 1
    return upper + upper.T


def matrices(kinds=("binary", "real", "tied"), largest=66):
    sizes = [size for size in _SIZES if size <= largest]
    choices = map(st.sampled_from, (sizes, _DEGREES, kinds))
    return st.builds(random_matrix, st.integers(0, 10**6), *choices)


def as_graph(matrix):
    return Graph.of(matrix, weighted=not np.isin(matrix, (0, 1)).all())


def measured(matrix, *metrics, **options):
    settings = NetworkMetricsSettings(**options).resolved()
    return Measures(as_graph(matrix), settings).of(metrics or settings.measured)


def modular_series(seed=0, n_nodes=40, n_frames=150):
    """Four systems, each of every fourth node."""
    rng = np.random.default_rng(seed)
    systems = rng.normal(size=(n_frames, 4))[:, np.arange(n_nodes) % 4]
    return systems + rng.normal(size=systems.shape) + 0.5 * rng.normal(size=(n_frames, 1))

"""What network analysis needs. That follows from its options, and not from an image's size."""

from brant_nipype.settings.networks import NetworkMetricsSettings

_NANOSECOND = 1e-9


def _measuring(metrics: tuple[str, ...], n: int, density: float, weighted: bool) -> float:
    """In nanoseconds, rounded up from `benchmarks/networks.py`."""
    if weighted:
        each = {"path_length": 0.12, "hierarchy": 0.15 * density}
        each["local_efficiency"] = 0.15 * n * density**3
    else:
        each = {"path_length": 0.02 * density, "local_efficiency": 0.0005 * n * density}
    each |= {"synchronization": 0.2, "modularity": 1, "betweenness": 0.4, "vulnerability": 1.5}
    each["fault_tolerance"] = 0 if "vulnerability" in metrics else 1.5
    return 2e5 + 40 * n**2 * density + n**3 * sum(each.get(metric, 0) for metric in metrics)


def network_seconds(options: NetworkMetricsSettings, n_nodes: int) -> float:
    """On one core. An intensity is taken to keep half of the pairs."""
    total = 0.0 if options.null_model == "rewired" else 300 * n_nodes**2 * options.n_nulls
    for kind, value in options.thresholds:
        network = n_nodes, value if kind == "sparsity" else 0.5, options.weighted
        swapping = 8 * options.swaps_per_edge * n_nodes**2 * network[1]
        null = swapping + _measuring(("path_length", *options.compared), *network)
        total += _measuring(options.measured, *network) + options.n_nulls * null
    return total * _NANOSECOND

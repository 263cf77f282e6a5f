"""What a group test needs. That follows from the people, the elements and the corrections."""

from brant_nipype.settings.statistics import Inference

_COLUMNS = 10  # Of a usual design.


def contrast_seconds(options: Inference, n_scans: int, n_elements: int) -> float:
    """On one core, rounded up from `benchmarks/statistics_speed.py`."""
    per_shuffle = 0.06 * n_scans * _COLUMNS + 6 + 200 * ("tfce" in options.corrections)
    simulating = 150 * options.n_simulations * ("monte_carlo" in options.corrections)
    nanoseconds = 500 * n_scans + 20_000 + options.n_permutations * per_shuffle + simulating
    return n_elements * nanoseconds * 1e-9


def contrast_memory_gb(n_scans: int, n_elements: int, n_threads: int) -> float:
    """The data in float32 or, while that is small, also in float64; and each thread's shuffles."""
    n_values = n_scans * n_elements
    return (
        0.3
        + (4 * n_values + 12 * min(n_values, 2**26) + 600 * n_elements * (1 + n_threads)) / 2**30
    )

"""The result of a statistical test, and its cluster corrections by smoothness."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from brant_nipype.core.grid import to_volume
from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.core.statistics.clusters import Clusters
from brant_nipype.core.statistics.multiplicity import p_among
from brant_nipype.core.statistics.random_fields import (
    Smoothness,
    forming_z,
    random_field_p,
    simulate_largest,
)
from brant_nipype.errors import InputError
from brant_nipype.settings.statistics import Clustering

PARAMETRIC = ("grf", "monte_carlo")


@dataclass
class Result:
    """A test's statistics and p values at each element, with its metadata and clusters."""

    statistic: str  # What `values["stat"]` is: t, F, z and so on.
    values: dict[str, np.ndarray]  # For each element; NaN where it is untested.
    facts: dict[str, Any] = field(default_factory=dict)
    clusters: Clusters | None = None
    # By correction, each resampling's largest value: resamplings × families.
    nulls: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def is_tested(self) -> np.ndarray:
        return ~np.isnan(self.values["stat"])

    def add_by_cluster(self, name: str, p: np.ndarray) -> None:
        """Store `p_<name>`: each element gets its cluster's p, or 1 if it is in none."""
        assert self.clusters
        element_p = np.where(self.clusters.labels > 0, p[self.clusters.labels], 1)
        self.values[f"p_{name}"] = np.where(self.is_tested, element_p, np.nan)


def check_surface_corrections(corrections: Collection[str]) -> None:
    """Refuse the corrections that rest on a lattice."""
    if asked := [name for name in PARAMETRIC if name in corrections]:
        raise InputError(
            f"the {asked[0]} correction needs a volume, and these maps lie on a surface. "
            'Use "cluster_size", "cluster_mass" or "tfce", which permute.'
        )


def correct_by_smoothness(
    result: Result,
    layout: Layout,
    smoothness: Smoothness,
    methods: tuple[str, ...],
    tail: str,
    options: Clustering,
    n_threads: int,
) -> None:
    """Add the smoothness to `result`, and any GRF or Monte Carlo cluster p values."""
    assert layout.mask is not None
    assert layout.grid
    assert result.clusters
    methods = tuple(method for method in methods if method in PARAMETRIC)
    if not np.isfinite(smoothness.fwhm).all():
        if methods:
            raise InputError(
                f"the mask is too thin or ragged for a smoothness, which {methods[0]} needs. "
                "Give a solid mask, or correct by permutation."
            )
        return
    result.facts["Smoothness"] = {
        "FWHM": (smoothness.fwhm * layout.grid.spacing).tolist(),
        "DegreesOfFreedom": smoothness.df,
        "dLh": float(smoothness.roughness),
    }
    n_voxels, every_size = int(result.is_tested.sum()), np.arange(layout.n_elements + 1.0)
    for method in methods:
        if method == "grf":
            p = random_field_p(every_size, n_voxels, smoothness, options.cluster_p, tail)
        else:
            largest = simulate_largest(
                to_volume(result.is_tested, layout.mask),
                smoothness.fwhm,
                forming_z(options.cluster_p, tail),
                tail,
                options.neighbors,
                options.n_simulations,
                options.seed,
                n_threads,
            )
            p = p_among(every_size, largest)
        result.add_by_cluster(method, p[result.clusters.sizes.astype(int)])
        smallest = np.flatnonzero(p <= options.alpha)[:1].tolist()
        result.facts.setdefault("SmallestCluster", {})[method] = next(iter(smallest), None)

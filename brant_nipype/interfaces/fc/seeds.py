"""Seed-based functional connectivity, from regions to every voxel."""

import numpy as np

from brant_nipype.core.regions.connectivity import Sources, Variability, finite_fisher_z
from brant_nipype.interfaces.base.masked import MapOutputs, MapStep, with_maps
from brant_nipype.interfaces.base.specs import output_file, with_parameters
from brant_nipype.interfaces.fc.base import RegionInputs, RegionStep
from brant_nipype.io.entities import entity_labels
from brant_nipype.io.images import open_series
from brant_nipype.io.masked import Voxels
from brant_nipype.io.tables import write_table
from brant_nipype.settings.connectivity import CORRELATIONS, SeedConnectivitySettings

_SEEDS_AT_ONCE = 16


@with_parameters(SeedConnectivitySettings)
class SeedConnectivityInputs(RegionInputs):
    pass


@with_maps(
    normalized=False,
    connectivity="A seed's connectivity to each voxel.",
    fisher_z="The Fisher z of that correlation.",
    condition_maps="A seed's connectivity within a condition, and its Fisher z.",
    variability="The standard deviation of Fisher z over the sliding windows.",
)
class SeedConnectivityOutputs(MapOutputs):
    timeseries_file = output_file("Each seed's signal; n/a for a seed that is missing.")


class SeedConnectivity(RegionStep, MapStep):
    """Map each region of an atlas to every voxel. The other seeds are what is controlled for.

    A seed with too little coverage gets no map.
    """

    input_spec = SeedConnectivityInputs
    output_spec = SeedConnectivityOutputs
    revision = 3

    def compute(self) -> None:
        options, image = self.options(SeedConnectivitySettings), open_series(self.inputs.in_file)
        weights = self.weigh_image(options, image)
        names, signals, series, voxels = self.read_regions(image, options)
        usable = np.isfinite(signals[0])
        seeds = [
            seed
            for seed, ok in zip(entity_labels(names.values()).items(), usable, strict=True)
            if ok
        ]
        self.check_freedom(options, signals[:, usable])
        fitted = {
            (condition, kind): Sources(signals[:, usable], frame_weights, kind, options.shrinkage)
            for condition, frame_weights in weights.conditions.items()
            for kind in options.kinds
        }
        path = self.output("timeseries_file", "timeseries.tsv", weights.timing)
        write_table(path, list(names.values()), signals)
        for (condition, kind), sources in fitted.items():
            stat, entities = kind.replace("_", ""), {"cond": condition} if condition else {}
            for seed, values in zip(seeds, sources.to_voxels(series, self.n_threads), strict=True):
                versions = [("connectivity", stat, values)]
                if kind in CORRELATIONS:
                    versions.append(("fisher_z", f"{stat}z", finite_fisher_z(values)))
                for name, label, version in versions:
                    name = "condition_maps" if condition else name
                    self._save(name, version, voxels, seed, entities | {"stat": label})

        windows = [window for window in weights.windows if window is not None]
        if not windows:
            return
        for start in range(0, len(seeds), _SEEDS_AT_ONCE):
            some, variability = slice(start, start + _SEEDS_AT_ONCE), Variability()
            for window in windows:
                sources = Sources(signals[:, usable][:, some], window, "pearson")
                variability.add(sources.to_voxels(series, self.n_threads))
            for seed, values in zip(seeds[some], variability.sd, strict=True):
                self._save("variability", values, voxels, seed, {"stat": "windowsdz"})

    def _save(
        self,
        name: str,
        values: np.ndarray,
        voxels: Voxels,
        seed: tuple[str, str],
        entities: dict[str, str],
    ) -> None:
        entities = {"seed": seed[0]} | entities
        self.save_map(name, np.nan_to_num(values), voxels, entities, {"Seed": seed[1]})

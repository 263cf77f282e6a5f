"""Functional connectivity density (FCD) and degree centrality, which count voxels' edges."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from nipype.interfaces.base import traits

from brant_nipype.cl.edge_counter import EdgeCounter
from brant_nipype.core.voxelwise.edges import EdgeQuery, EdgeTotals
from brant_nipype.core.voxelwise.fcd import density_maps
from brant_nipype.core.voxelwise.sparsity import threshold_for
from brant_nipype.interfaces.base.masked import MapOutputs, MapStep, with_maps
from brant_nipype.interfaces.base.specs import MaskedSeriesInputs, MeshInputs, with_parameters
from brant_nipype.io.entities import number_label
from brant_nipype.io.images import open_series
from brant_nipype.io.masked import Voxels
from brant_nipype.notes import Code
from brant_nipype.settings.measures import DegreeCentralitySettings, FCDSettings, VoxelGraph


class EdgeOutputs(MapOutputs):
    device_used = traits.Str(desc='The OpenCL device that counted the edges, or "blas".')
    thresholds = traits.List(traits.Float, desc="The thresholds used, in the order of the maps.")


@dataclass(frozen=True, eq=False)
class EdgeThreshold:
    """One threshold: its place in the totals, and how its maps are labelled."""

    index: int
    threshold: float
    entities: dict[str, str]


class EdgeStep(MapStep):
    """A step that counts each voxel's correlations above a threshold."""

    def count_edges(
        self, options: VoxelGraph, query: EdgeQuery
    ) -> tuple[np.ndarray, Voxels, EdgeTotals, list[EdgeThreshold]]:
        """Count edges in one pass over all voxel pairs.

        The query's thresholds are replaced by the options'.
        """
        image, thresholds = open_series(self.inputs.in_file), options.thresholds
        with EdgeCounter(query, options.device, self.n_threads) as counter:
            series, voxels = self.read_masked(image, options.frames)
            counter.await_device()
            vectors = self.factorize(series)
            del series
            if options.sparsity:
                thresholds = (threshold_for(vectors, options.sparsity, self.n_threads),)
            query = replace(query, thresholds=tuple(sorted(thresholds)))
            positions = voxels.positions() if query.distance else np.zeros((len(voxels), 3))
            totals = counter.total(vectors, positions, query)
        for warning in counter.warnings:
            self.note(warning, Code.DEVICE_FALLBACK)
        self._results |= {"device_used": counter.device_used, "thresholds": list(thresholds)}
        self.findings |= {"Device": counter.device_used, "KernelTiling": counter.tiling_used}

        def entities(threshold: float) -> dict[str, str]:
            return {"thresh": number_label(threshold)} if len(thresholds) > 1 else {}

        levels = [EdgeThreshold(query.thresholds.index(t), t, entities(t)) for t in thresholds]
        return vectors, voxels, totals, levels


@with_parameters(FCDSettings)
class FCDInputs(MaskedSeriesInputs, MeshInputs):
    pass


@with_maps(
    gfcd="gFCD: the number of voxels correlated above the threshold.",
    lfcd="lFCD: those of them in the region that grows from the voxel.",
    lrfcd="lrFCD: gFCD minus lFCD.",
    fcs="FCS: Fisher z summed over edges, divided by the number of other voxels.",
    fcs_abs="FCS of absolute correlations, if `absolute` is set.",
)
@with_maps(
    normalized=False,
    fcs_sum="Fisher z summed over edges.",
    fcs_abs_sum="Fisher z of absolute correlations summed over edges, if `absolute` is set.",
)
class FCDOutputs(EdgeOutputs):
    pass


class FCD(EdgeStep):
    """BRANT's functional connectivity density and strength. Give it an unsmoothed series.

    With several thresholds, each output is a list in their order.
    """

    input_spec = FCDInputs
    output_spec = FCDOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        options = self.options(FCDSettings)
        query = EdgeQuery(fisher=True, negative=options.absolute)
        vectors, voxels, totals, levels = self.count_edges(options, query)
        for level in levels:
            maps = density_maps(
                vectors,
                voxels.mask,
                voxels.grid,
                totals,
                level.index,
                level.threshold,
                options.neighbors,
                self.n_threads,
            )
            for name, values in maps.items():
                self.save_map(name, values, voxels, level.entities, {"Threshold": level.threshold})


@with_parameters(DegreeCentralitySettings)
class DegreeCentralityInputs(MaskedSeriesInputs, MeshInputs):
    pass


_SIGNS = {"positive": "r > threshold", "negative": "r < −threshold", "absolute": "|r| > threshold"}
_WEIGHTINGS = {"binary": "The number of", "weighted": "The sum of |r| over"}
_REACHES = {"all": "", "short": ", nearer than `distance`", "long": ", at `distance` or further"}


def _degree_name(sign: str, weighting: str, reach: str) -> str:
    return f"{sign}_{weighting}_{reach}".removesuffix("_all")


@with_maps(
    normalized=True,
    **{
        _degree_name(
            sign, weighting, reach
        ): f"{_WEIGHTINGS[weighting]} voxels with {_SIGNS[sign]}{_REACHES[reach]}."
        for sign, weighting, reach in product(_SIGNS, _WEIGHTINGS, _REACHES)
    },
)
class DegreeCentralityOutputs(EdgeOutputs):
    pass


class DegreeCentrality(EdgeStep):
    """DPABI's degree centrality or, with all `signs` and a `distance`, GRETNA's 18 maps.

    With several thresholds, each output is a list in their order.
    """

    input_spec = DegreeCentralityInputs
    output_spec = DegreeCentralityOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        options = self.options(DegreeCentralitySettings)
        query = EdgeQuery(negative=set(options.signs) != {"positive"}, distance=options.distance)
        _, voxels, totals, levels = self.count_edges(options, query)
        reaches = list(_REACHES) if options.distance else ["all"]
        signs = dict.fromkeys(options.signs)
        for level, sign, weighting, reach in product(levels, signs, _WEIGHTINGS, reaches):
            total = totals.counts if weighting == "binary" else totals.weights
            entities = {"stat": "degree", "sign": sign, "edges": weighting, "range": reach}
            self.save_map(
                _degree_name(sign, weighting, reach),
                total(level.index, sign, reach),
                voxels,
                entities | level.entities,
                {"Threshold": level.threshold},
            )

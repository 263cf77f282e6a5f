"""Eigenvector centrality, and other unthresholded measures of voxel-to-voxel correlation."""

import numpy as np

from brant_nipype.core.voxelwise.voxel_correlation import eigenvector_centrality, voxel_correlations
from brant_nipype.interfaces.base.masked import MapOutputs, MapStep, with_maps
from brant_nipype.interfaces.base.specs import MaskedSeriesInputs, with_parameters
from brant_nipype.io.images import open_series
from brant_nipype.settings.measures import EigenvectorCentralitySettings, VoxelCorrelationSettings


@with_parameters(EigenvectorCentralitySettings)
class EigenvectorCentralityInputs(MaskedSeriesInputs):
    pass


@with_maps(centrality="The leading eigenvector of (1 + r) / 2, with unit length.")
class EigenvectorCentralityOutputs(MapOutputs):
    pass


class EigenvectorCentrality(MapStep):
    """Eigenvector centrality of the complete graph of voxels, with weights (1 + r) / 2."""

    input_spec = EigenvectorCentralityInputs
    output_spec = EigenvectorCentralityOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        options = self.options(EigenvectorCentralitySettings)
        series, voxels = self.read_masked(open_series(self.inputs.in_file), options.frames)
        centrality = eigenvector_centrality(self.factorize(series), self.n_threads)
        self.save_map("centrality", centrality, voxels, {"stat": "ecm"})


@with_parameters(VoxelCorrelationSettings)
class VoxelCorrelationInputs(MaskedSeriesInputs):
    pass


@with_maps(
    local_correlation="Local correlation: the Gaussian-weighted mean of r around the voxel.",
    radial_contrast="Radial correlation contrast: the length of that local pattern's gradient.",
    intrinsic_connectivity="Intrinsic connectivity: the root mean square of r.",
    radial_similarity="Radial similarity contrast: how fast the whole pattern of r changes.",
)
@with_maps(
    normalized=False,
    global_correlation="Global correlation: the mean of r.",
    radial_contrast_axes="Radial correlation contrast along each array axis, as three volumes.",
    radial_similarity_axes="Radial similarity contrast along each array axis, as three volumes.",
)
class VoxelCorrelationOutputs(MapOutputs):
    pass


class VoxelCorrelation(MapStep):
    """CONN's five voxel-to-voxel measures, without its loss of components unless asked."""

    input_spec = VoxelCorrelationInputs
    output_spec = VoxelCorrelationOutputs
    revision = 1

    def compute(self) -> None:
        options = self.options(VoxelCorrelationSettings)
        series, voxels = self.read_masked(open_series(self.inputs.in_file), options.frames)
        vectors = self.factorize(series, options.n_components)
        found = voxel_correlations(
            vectors, voxels.mask, voxels.grid.spacing, options.kernel_fwhm, self.n_threads
        )
        for name, stat, values in (
            ("local_correlation", "lcor", found.local),
            ("global_correlation", "gcor", found.global_mean),
            ("intrinsic_connectivity", "intrinsic", found.intrinsic),
            ("radial_contrast", "rcc", np.linalg.norm(found.radial_contrast, axis=0)),
            ("radial_contrast_axes", "rccaxes", found.radial_contrast),
            ("radial_similarity", "rsc", np.linalg.norm(found.radial_similarity, axis=0)),
            ("radial_similarity_axes", "rscaxes", found.radial_similarity),
        ):
            self.save_map(name, values, voxels, {"stat": stat})

"""Regional homogeneity (ReHo)."""

import numpy as np

from brant_nipype.core.grid import masked_values
from brant_nipype.core.reho import reho
from brant_nipype.interfaces.base.masked import MapOutputs, MapStep, each_window, with_maps
from brant_nipype.interfaces.base.specs import (
    MaskedSeriesInputs,
    MeshInputs,
    with_parameters,
)
from brant_nipype.io.images import SurfaceImage, open_series
from brant_nipype.settings.measures import (
    ReHoSettings,
)


@with_parameters(ReHoSettings)
class ReHoInputs(MaskedSeriesInputs, MeshInputs):
    pass


@with_maps(reho="ReHo: Kendall's concordance of each voxel with its neighbours.")
class ReHoOutputs(MapOutputs):
    pass


class ReHo(MapStep):
    """Regional homogeneity. Give it an unsmoothed series."""

    input_spec = ReHoInputs
    output_spec = ReHoOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        options, image = self.options(ReHoSettings), open_series(self.inputs.in_file)
        for frames, named in each_window(options):
            series, voxels = self.read_masked(image, frames)
            values = reho(
                series, voxels.grid.neighbors(voxels.mask, options.neighbors), self.n_threads
            )
            if options.zero_border and not isinstance(image, SurfaceImage):
                inner = np.pad(np.ones(np.maximum(np.subtract(image.grid.shape, 2), 0), bool), 1)
                values, voxels = voxels.narrowed(values, masked_values(inner, voxels.mask))
            self.save_map("reho", values, voxels, named)

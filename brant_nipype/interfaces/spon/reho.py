"""Regional homogeneity (ReHo)."""

import numpy as np

from brant_nipype.core.grid import masked_values
from brant_nipype.core.reho import reho
from brant_nipype.interfaces.base.masked import MapOutputs, MapStep, each_window, with_maps
from brant_nipype.interfaces.base.specs import (
    MaskedSeriesInputs,
    with_parameters,
)
from brant_nipype.io.images import open_series
from brant_nipype.settings.measures import (
    ReHoSettings,
)


@with_parameters(ReHoSettings)
class ReHoInputs(MaskedSeriesInputs):
    pass


@with_maps(reho="ReHo: Kendall's concordance of each voxel with its neighbours.")
class ReHoOutputs(MapOutputs):
    pass


class ReHo(MapStep):
    """Regional homogeneity. Give it an unsmoothed series."""

    input_spec = ReHoInputs
    output_spec = ReHoOutputs
    revision = 1

    def compute(self) -> None:
        options, image = self.options(ReHoSettings), open_series(self.inputs.in_file)
        inner = np.pad(np.ones(np.maximum(np.subtract(image.grid.shape, 2), 0), dtype=bool), 1)
        for frames, named in each_window(options):
            series, voxels = self.read_masked(image, frames)
            values = reho(series, voxels.mask, options.neighbors, self.n_threads)
            if options.zero_border:
                values, voxels = voxels.narrowed(values, masked_values(inner, voxels.mask))
            self.save_map("reho", values, voxels, named)

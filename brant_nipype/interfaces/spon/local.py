"""Measures of one voxel, or of a voxel and its neighbours."""

from brant_nipype.core.alff import alff, band_bins
from brant_nipype.core.reho import reho
from brant_nipype.interfaces.base.masked import MapOutputs, MapStep, with_maps
from brant_nipype.interfaces.base.specs import MaskedSeriesInputs, tr_input, with_parameters
from brant_nipype.io.acquisition import require_even_sampling, require_tr
from brant_nipype.io.images import open_series
from brant_nipype.io.masked import frame_range
from brant_nipype.settings.steps import ALFFSettings, ReHoSettings


@with_parameters(ALFFSettings)
class ALFFInputs(MaskedSeriesInputs):
    tr = tr_input()


@with_maps(
    alff="ALFF: the mean amplitude in the band.",
    falff="fALFF: the band's share of the amplitude at all frequencies.",
)
class ALFFOutputs(MapOutputs):
    pass


class ALFF(MapStep):
    """Amplitude of low-frequency fluctuations. fALFF needs a series that was not band-passed."""

    input_spec = ALFFInputs
    output_spec = ALFFOutputs

    def compute(self) -> None:
        options, image = self.options(ALFFSettings), open_series(self.inputs.in_file)
        require_even_sampling(image)
        self.findings["RepetitionTime"] = tr = require_tr(image, self.metadata())
        if "PassBand" in self.metadata():
            self.note("The series is band-passed, so fALFF is not meaningful. Use unfiltered_file.")
        window = frame_range(image, options.frames)
        band = band_bins(len(window), tr, options.high_pass, options.low_pass)
        series, voxels = self.read_masked(image)
        amplitude, fraction = alff(series, window, band, self.n_threads)
        self.save_map("alff", amplitude, voxels)
        self.save_map("falff", fraction, voxels)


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

    def compute(self) -> None:
        options = self.options(ReHoSettings)
        series, voxels = self.read_masked(open_series(self.inputs.in_file), options.frames)
        self.save_map("reho", reho(series, voxels.mask, options.neighbors, self.n_threads), voxels)

"""The amplitude of each voxel's fluctuations: ALFF, fALFF, Amplitude and PerAF."""

import numpy as np

from brant_nipype.core.alff import alff, band_bins, censoring_gains, fluctuation
from brant_nipype.core.denoising.imitation import imitate, regressed_directions
from brant_nipype.core.grid import masked_values
from brant_nipype.errors import InputError
from brant_nipype.interfaces.base.masked import MapOutputs, MapStep, each_window, with_maps
from brant_nipype.interfaces.base.specs import (
    InputFile,
    MaskedSeriesInputs,
    tr_input,
    with_parameters,
)
from brant_nipype.io.acquisition import require_tr
from brant_nipype.io.images import open_series, read_on_grid
from brant_nipype.io.timeline import read_timeline, require_even_sampling
from brant_nipype.notes import Code
from brant_nipype.settings.measures import (
    ALFFSettings,
    AmplitudeSettings,
    PerAFSettings,
)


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
    revision = 2
    takes_surfaces = True

    def compute(self) -> None:
        options, image = self.options(ALFFSettings), open_series(self.inputs.in_file)
        require_even_sampling(image)
        self.findings["RepetitionTime"] = tr = require_tr(image, self.metadata())
        if "PassBand" in self.metadata():
            self.note(
                "The series is band-passed, so fALFF is not meaningful. Use unfiltered_file.",
                Code.FALFF_AFTER_FILTER,
            )
        timeline = read_timeline(image)
        if timeline.is_trimmed and "PassBand" not in self.metadata():
            raise InputError(
                "volumes were dropped after it was censored, and ALFF needs all of them to correct "
                "for the censoring. Give Denoise's whole unfiltered_file and choose a part with "
                "`frames`, or drop the volumes before Denoise."
            )
        windows = [(timeline.window(frames), named) for frames, named in each_window(options)]
        bands = [[band_bins(len(w), tr, *e) for e in options.edges.values()] for w, _ in windows]
        series, voxels = self.read_masked(image)
        self.question_censoring(timeline, series)
        imitations = self._imitate(series, timeline.keep)
        for (window, named), bins in zip(windows, bands, strict=True):
            how = timeline.keep, window, bins, options.detrend
            maps = np.array(alff(series, *how, self.n_threads))
            if imitations:
                maps *= censoring_gains(imitations, *how)
                maps[1] = np.minimum(maps[1], 1)
            for (band, edges), *values in zip(options.edges.items(), *maps, strict=True):
                entities = ({"band": band} if band else {}) | named
                for name, value in zip(("alff", "falff"), values, strict=True):
                    self.save_map(name, value, voxels, entities, {"Band": edges})

    def _imitate(
        self, series: np.ndarray, keep: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return noise that shows what the regression of a censored run has cost, if it is one."""
        if keep.all():
            return None
        basis, n_kept = regressed_directions(series, keep), int(keep.sum())
        # A filter, or voxels that repeat each other, also leave directions without variance.
        fewest_left = self.metadata().get("DegreesOfFreedom", n_kept / 2)
        if basis is None or "PassBand" in self.metadata() or n_kept - basis.shape[1] < fewest_left:
            self.note(
                "The regression takes more from a censored run, so its ALFF may be too low. To "
                f"correct that, give the unfiltered series of at least {2 * n_kept} voxels.",
                Code.CENSORING_NOT_CORRECTED,
            )
            return None
        self.findings["CorrectedForCensoring"] = True
        return imitate(series, keep, basis)


@with_parameters(AmplitudeSettings)
class AmplitudeInputs(MaskedSeriesInputs):
    pass


@with_maps(
    am="AM: the mean absolute deviation from the mean.",
    sd="The standard deviation over time.",
    variance="The variance over time.",
)
class AmplitudeOutputs(MapOutputs):
    pass


class Amplitude(MapStep):
    """How much each voxel fluctuates. Nothing is detrended, and censored frames do not count."""

    input_spec = AmplitudeInputs
    output_spec = AmplitudeOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        image = open_series(self.inputs.in_file)
        for frames, named in each_window(self.options(AmplitudeSettings)):
            series, voxels = self.read_masked(image, frames, with_censored=False)
            _, deviation, variance = fluctuation(series, self.n_threads)
            for name, values in (("am", deviation), ("sd", variance**0.5), ("variance", variance)):
                self.save_map(name, values, voxels, named)


@with_parameters(PerAFSettings)
class PerAFInputs(MaskedSeriesInputs):
    mean_file = InputFile("The mean that denoising took out. Unset: the series' own.")


@with_maps(peraf="PerAF: the mean absolute deviation, in percent of the voxel's mean.")
class PerAFOutputs(MapOutputs):
    pass


class PerAF(MapStep):
    """Percent amplitude of fluctuation. Censored frames do not count."""

    input_spec = PerAFInputs
    output_spec = PerAFOutputs
    revision = 1
    takes_surfaces = True

    def compute(self) -> None:
        image, path = open_series(self.inputs.in_file), self.given("mean_file")
        level = read_on_grid(path, image.grid) if path else None
        for frames, named in each_window(self.options(PerAFSettings)):
            series, voxels = self.read_masked(image, frames, with_censored=False)
            mean, deviation, _ = fluctuation(series, self.n_threads)
            mean = mean if level is None else masked_values(level, voxels.mask)
            has_level = mean > deviation
            if has_level.mean() < 0.5:
                raise InputError(
                    f"{path or image.path}: its mean has been removed, so there is no percent. "
                    "Give the mean from before denoising as mean_file."
                )
            if not has_level.all():
                self.note(
                    f"Left out {(~has_level).sum()} voxels whose mean is about 0 or less.",
                    Code.VOXEL_MEAN_NOT_POSITIVE,
                )
            percent = 100 * deviation / np.where(has_level, mean, 1)
            self.save_map("peraf", *voxels.narrowed(percent, has_level), named)

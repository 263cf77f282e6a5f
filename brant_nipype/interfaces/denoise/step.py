"""Denoise: nuisance regression, censoring and temporal filtering."""

from bisect import bisect_left
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from nipype.interfaces.base import TraitedSpec

from brant_nipype.core.denoising import aroma, censoring, compcor, ica, nuisance
from brant_nipype.core.denoising.cleaning import Cleaning, band_fraction, clean, plan_cleaning
from brant_nipype.core.denoising.despiking import despike
from brant_nipype.core.denoising.imitation import effective_dof, estimate_memory
from brant_nipype.core.grid import masked_values, to_volume
from brant_nipype.core.motion import MOTION_COLUMNS
from brant_nipype.core.resampling import SPLINE_ORDERS
from brant_nipype.errors import InputError, NothingLeftError
from brant_nipype.interfaces.base.series import CENSORED
from brant_nipype.interfaces.base.specs import output_file
from brant_nipype.interfaces.denoise.sources import MASK_INPUTS, DenoiseInputs, SourceReader
from brant_nipype.io.acquisition import require_tr
from brant_nipype.io.image_writer import image_name, write_image, write_series
from brant_nipype.io.images import open_series
from brant_nipype.io.masked import Voxels
from brant_nipype.io.tables import write_table
from brant_nipype.io.timeline import Timeline, read_timeline, require_even_sampling
from brant_nipype.notes import Code
from brant_nipype.settings.denoising import DenoiseSettings, with_recipe

FEW_DEGREES_OF_FREEDOM = 15
_LEAST_SHARE_IN_BRAIN = 0.5
_VOXELS_FOR_MEMORY = 2000


class DenoiseOutputs(TraitedSpec):
    out_file = output_file("The denoised series, with zero mean.")
    unfiltered_file = output_file(
        "The residuals of the regression alone, with every frame in its place."
    )
    regressors_file = output_file("Nuisance signals, regressors and censoring, for every frame.")
    mean_file = output_file("The mean of the kept frames, which denoising takes out.")
    components_file = output_file("With `ica`, each component's map, in robust SDs.")
    features_file = output_file("With `ica`, each component's features, and if it is motion.")
    gsr_out_file = output_file("With `both`, the series that has the global signal regressed.")
    gsr_unfiltered_file = output_file("Its residuals.")
    gsr_regressors_file = output_file("Its regressors.")


@dataclass
class _Run:
    series: np.ndarray
    voxels: Voxels
    tr: float
    keep: np.ndarray
    tissues: dict[str, np.ndarray]  # Which of the voxels each signal is taken from.
    signals: dict[str, np.ndarray]
    regressors: dict[str, np.ndarray]  # Those that are not made from signals.
    first: np.ndarray | None = None
    features: dict[str, np.ndarray] = field(default_factory=dict)


class Denoise(SourceReader):
    """Remove nuisance signals and unwanted frequencies. The defaults are BRANT's.

    Censored frames take no part in any fit, and are bridged for the filter.
    """

    input_spec = DenoiseInputs
    output_spec = DenoiseOutputs
    revision = 2
    takes_surfaces = True

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**with_recipe(inputs))

    def compute(self) -> None:
        # For the sidecar, if the strategy was set after the interface was made.
        self.inputs.trait_set(**with_recipe(self.inputs.get_traitsfree()))
        options = self.options(DenoiseSettings).resolved()
        image = open_series(self.inputs.in_file)
        require_even_sampling(image)
        tr = require_tr(image, self.metadata())
        band_fraction(options, image.n_frames, tr)
        sources = self.read_sources(image, options, tr)
        brain = self.mask_on(
            image, self.inputs.mask_threshold, SPLINE_ORDERS[options.mask_interpolation]
        )
        series, voxels = self.read_masked(image, mask=brain)
        tissues = {name: self._usable(name, mask, voxels) for name, mask in sources.masks.items()}
        keep = self._censor(series, sources.signals, options, tr, read_timeline(image).keep)
        run = _Run(series, voxels, tr, keep, tissues, sources.signals, sources.regressors)

        if options.despike:
            self.findings["DespikedShare"] = round(despike(series, keep, self.n_threads), 5)
        self._take_signals(run, options)
        if options.target_dof:
            self._shorten(
                run, next(iter(options.each_global_signal().values())), options.target_dof
            )
        components = self._find_motion(run, options) if options.ica != "none" else None
        plans = [self._plan(run, variant) for variant in options.each_global_signal().values()]
        for prefix, (regressors, cleaning) in zip(("", "gsr_"), plans, strict=False):
            self._save(prefix, run, options, regressors, cleaning)
        mean = to_volume(
            series.mean(axis=0, where=run.keep[:, None], dtype=np.float64), voxels.mask
        )
        write_image(
            self.output("mean_file", image_name("keptmean", voxels.grid)), mean, voxels.grid
        )
        if components:
            path = self.output("components_file", "components.nii.gz")
            write_series(path, components.maps, voxels.mask, voxels.grid, None)
            rows = zip(range(len(components.maps)), *run.features.values(), strict=True)
            path = self.output("features_file", "components_features.tsv")
            write_table(path, ["component", *run.features], rows)

    def _usable(self, signal: str, mask: np.ndarray, voxels: Voxels) -> np.ndarray:
        """Return which of the brain's usable voxels lie in a tissue mask."""
        inside = masked_values(mask, voxels.mask)
        if not inside.any():
            raise InputError(
                f"{self.given(MASK_INPUTS[signal])}: none of it lies on usable voxels of the "
                "brain mask. Check that both are in the space of the series."
            )
        if (share := inside.sum() / mask.sum()) < _LEAST_SHARE_IN_BRAIN:
            self.note(
                f"Only {share:.0%} of {MASK_INPUTS[signal]} is in the brain. Check its space.",
                Code.TISSUE_MASK_OUTSIDE_BRAIN,
            )
        return inside

    def _censor(
        self,
        series: np.ndarray,
        signals: dict[str, np.ndarray],
        options: DenoiseSettings,
        tr: float,
        kept_before: np.ndarray,
    ) -> np.ndarray:
        """Return which frames to keep, by framewise displacement (FD) and DVARS.

        Frames that an earlier denoising censored hold no data, and stay censored.
        """
        flagged = np.zeros(len(series), dtype=bool)
        if options.fd_threshold:
            moved = signals.get(f"fd_{options.fd}", signals["framewise_displacement"])
            flagged |= moved >= options.fd_threshold
        if options.dvars_threshold:
            change = censoring.dvars(series, options.dvars_unit, self.n_threads)
            signals["dvars_percent" if options.dvars_unit == "percent" else "std_dvars"] = change
            flagged |= change >= options.dvars_threshold
        keep = ~censoring.with_neighbors(flagged, options.censor_before, options.censor_after)
        keep &= kept_before
        if (seconds := keep.sum() * tr) < (options.min_seconds or 0) - 1e-6:
            raise NothingLeftError(
                f"{keep.sum()} of its {len(keep)} frames are kept, which is {seconds:g} s; "
                f"min_seconds is {options.min_seconds:g}."
            )
        finds_components = options.tcompcor or {options.acompcor, options.ica} != {"none"}
        if keep.sum() < (nuisance.count_regressors(options) + 5 if finds_components else 3):
            raise _too_few(keep)
        if not keep.all():
            self.note(f"Censored {(~keep).sum()} of {len(keep)} frames.", Code.FRAMES_CENSORED)
        self._record_kept(keep, tr)
        return keep

    def _record_kept(self, keep: np.ndarray, tr: float) -> None:
        self.findings["CensoredFrames"] = (np.flatnonzero(~keep) + 1).tolist()
        self.findings["KeptSeconds"] = round(float(keep.sum() * tr), 3)

    def _shorten(self, run: _Run, options: DenoiseSettings, target: float) -> None:
        """Censor the run's last frames, until its effective degrees of freedom reach the target."""
        regressors, cleaning = self._plan(run, options)
        sample = run.series[:, :: 1 + run.series.shape[1] // _VOXELS_FOR_MEMORY]
        basis = nuisance.nuisance_basis(nuisance.design_matrix(regressors, run.keep))
        memory = estimate_memory(clean(cleaning.unfiltered, sample, run.keep), run.keep, basis)

        def first_frames(count: int) -> np.ndarray:
            return run.keep & (np.cumsum(run.keep) <= count)

        @cache
        def dof_of(count: int) -> float:
            keep = first_frames(count)
            if count <= len(regressors) + 2:
                return 0
            try:
                chain = self._plan(replace(run, keep=keep), options)[1].denoised
            except NothingLeftError:
                return 0
            return effective_dof(chain, keep, memory)

        if dof_of(n_kept := int(run.keep.sum())) < target:
            raise NothingLeftError(
                f"it has {dof_of(n_kept):.1f} effective degrees of freedom; "
                f"target_dof is {target:g}."
            )
        count = bisect_left(range(n_kept), target, key=dof_of)
        self.findings["EffectiveDegreesOfFreedom"] = round(dof_of(count), 1)
        self.findings["EqualizingFrameCount"] = n_kept - count
        run.keep = first_frames(count)
        self._record_kept(run.keep, run.tr)
        if count < n_kept:
            self.note(f"Cut the last {n_kept - count} frames, for target_dof.", Code.RUN_SHORTENED)

    def _take_signals(self, run: _Run, options: DenoiseSettings) -> None:
        """Add the global and tissue mean signals, interpolated over censored frames if asked."""
        everywhere: dict[str, Any] = {nuisance.GLOBAL_COLUMN: True}
        means = {
            name: run.series.mean(axis=1, where=inside, dtype=np.float64)
            for name, inside in (everywhere | run.tissues).items()
        }
        run.signals = means | run.signals
        if options.bridge_signals:
            for name in MASK_INPUTS.keys() & run.signals:
                run.signals[name] = censoring.bridge_lines(run.signals[name][run.keep], run.keep)

    def _find_motion(self, run: _Run, options: DenoiseSettings) -> ica.Components:
        """Run ICA, classify its motion components, and arrange for their removal."""
        place, keep = (run.voxels.mask, run.voxels.grid), run.keep
        found = ica.decompose(run.series, keep, *place, options.ica_components, options.seed)
        if "csf" not in run.tissues:
            self.note(
                "There is no csf_mask, so no component is judged by its share in CSF.",
                Code.ICA_WITHOUT_CSF_MASK,
            )
        csf = run.tissues.get("csf", np.zeros(len(run.voxels), dtype=bool))
        motion = np.column_stack([run.signals[name] for name in MOTION_COLUMNS])
        run.features = aroma.component_features(
            found, motion, keep, run.tr, *place, csf, options.seed
        )
        is_motion = run.features["is_motion"]
        courses = {
            f"ica_{'motion' if is_motion[number] else 'other'}_{number:02}": course
            for number, course in enumerate(censoring.bridge_lines(found.courses, keep).T)
        }
        run.signals |= courses
        if options.ica == "aggressive":
            run.regressors |= {name: c for name, c in courses.items() if "motion" in name}
        else:
            run.first = aroma.partial_removal(found.courses, is_motion)
        self.findings["MotionComponents"] = np.flatnonzero(is_motion).tolist()
        self.findings["ICAConverged"] = found.converged
        self.note(
            f"{is_motion.sum()} of {len(is_motion)} independent components were removed.",
            Code.ICA_COMPONENTS_REMOVED,
        )
        return found

    def _plan(self, run: _Run, options: DenoiseSettings) -> tuple[dict[str, np.ndarray], Cleaning]:
        keep, count = run.keep, options.compcor_components
        regressors = nuisance.trends(len(keep), options.trend_order or 0)
        regressors |= nuisance.expand(run.signals, nuisance.signal_terms(options)) | run.regressors
        components = compcor.temporal_compcor(run.series, keep, count) if options.tcompcor else {}
        if options.acompcor and options.acompcor != "none":
            tissues = {name: run.tissues[name] for name in nuisance.TISSUE_COLUMNS}
            known = nuisance.design_matrix(regressors, keep)
            if known.shape[1] + count + 2 > keep.sum():
                raise _too_few(keep)
            components |= compcor.anatomical_compcor(
                run.series, keep, tissues, options.acompcor, count, known
            )
        regressors |= {name: censoring.bridge_lines(c, keep) for name, c in components.items()}
        design = nuisance.design_matrix(regressors, keep)
        cleaning = plan_cleaning(options, design, keep, run.tr, run.first)
        if cleaning.dof < 2 or cleaning.dof_in_band < 1:
            raise _too_few(keep)
        return regressors, cleaning

    def _save(
        self,
        prefix: str,
        run: _Run,
        options: DenoiseSettings,
        regressors: dict[str, np.ndarray],
        cleaning: Cleaning,
    ) -> None:
        """Write the unfiltered series, the denoised series and the table of regressors."""
        keep = run.keep
        in_band = self.findings.get("EffectiveDegreesOfFreedom", round(cleaning.dof_in_band, 1))
        if in_band < FEW_DEGREES_OF_FREEDOM:
            self.note(
                f"Only about {in_band:.0f} degrees of freedom are left after denoising.",
                Code.FEW_DEGREES_OF_FREEDOM,
            )
        if cleaning.spends_band:
            self.note(
                "The model has as many regressors as the band has frequencies, so what is left "
                "lies mostly at the filter's edges. Use fewer regressors, or widen the band.",
                Code.FEW_DEGREES_OF_FREEDOM,
            )
        if options.censoring == "spikes":
            frames = enumerate(np.flatnonzero(~keep))
            spikes = {f"motion_outlier{n:02}": (np.arange(len(keep)) == f) * 1.0 for n, f in frames}
            regressors = regressors | spikes
        facts = {
            "Regressors": list(regressors),
            "DegreesOfFreedom": cleaning.dof,
            "DegreesOfFreedomInBand": in_band,
        }
        metadata = self.series_metadata(CENSORED) | {
            "RepetitionTime": run.tr,
            "SkullStripped": True,
        }
        band = [options.high_pass, options.low_pass]
        for name, ending, chain, filtering in (
            ("unfiltered_file", "residuals", cleaning.unfiltered, {}),
            ("out_file", "denoised", cleaning.denoised, {"PassBand": band} if any(band) else {}),
        ):
            is_cut = name == "out_file" and options.censoring == "cut"
            write_series(
                self.output(
                    prefix + name,
                    image_name(prefix + ending, run.voxels.grid, "series"),
                    metadata | facts | filtering,
                ),
                clean(chain, run.series, keep, self.n_threads),
                run.voxels.mask,
                run.voxels.grid,
                run.tr,
                **Timeline(keep, is_cut).header_marks(),
            )
        columns = run.signals | regressors | {"censored": ~keep * 1.0}
        path = self.output(f"{prefix}regressors_file", f"{prefix}regressors.tsv", facts)
        write_table(path, list(columns), np.column_stack(list(columns.values())))


def _too_few(keep: np.ndarray) -> NothingLeftError:
    return NothingLeftError(
        f"{keep.sum()} of its {len(keep)} frames are kept, too few for this model to leave any "
        "degree of freedom. Use fewer regressors, widen the band, or censor less."
    )

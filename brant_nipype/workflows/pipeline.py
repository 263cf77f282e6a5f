"""Which steps a run takes. That follows from the settings, and from what the run came with."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from brant_nipype.core.denoising.nuisance import TISSUE_COLUMNS
from brant_nipype.datasets.run_files import EVENTS
from brant_nipype.datasets.scans import Scan, ScanKind, SurfaceFiles
from brant_nipype.interfaces.denoise.sources import MASK_INPUTS
from brant_nipype.io.files import is_surface_data
from brant_nipype.io.spaces import TemplateFiles, find_template, is_mni
from brant_nipype.io.surface_templates import NATIVE
from brant_nipype.measures import MAIN_STEPS
from brant_nipype.notes import Code, Note
from brant_nipype.settings import Settings
from brant_nipype.settings.connectivity import Connectivity
from brant_nipype.settings.denoising import STRATEGIES, DenoiseSettings
from brant_nipype.settings.inputs import RegionsIn
from brant_nipype.settings.networks import NetworkConnectivitySettings, NetworkMetricsSettings
from brant_nipype.settings.preprocessing import DEFAULT_SPACE, ResampleBOLDSettings
from brant_nipype.settings.regions import Atlas

TISSUE_MASKS = {tissue: MASK_INPUTS[tissue] for tissue in TISSUE_COLUMNS}


def study_template(settings: Settings) -> TemplateFiles:
    """Find the template that a study's runs are normalised to."""
    is_unused = "normalize" in settings.skip or settings.input.space
    species = settings.species
    files = TemplateFiles() if is_unused else find_template(settings.space, species.contrast)
    return replace(files, scale=species.magnification, contrast=species.contrast)


def needs_mni(atlas: Atlas, on_surface: bool) -> bool:
    """Return whether regions need data in MNI space. A surface needs that for any but its own."""
    if not on_surface:
        return atlas.needs_mni
    files = [atlas.atlas_file] if atlas.atlas_file else atlas.merge_files
    return not (files and all(map(is_surface_data, files)))


@dataclass(frozen=True)
class OnSurface:
    """What decides the steps of a run that lies on a surface."""

    in_hemispheres: bool = False
    is_in_mni: bool = True
    has_signal_files: bool = False
    is_cleaned: bool = False

    @classmethod
    def of(cls, files: SurfaceFiles) -> "OnSurface":
        return cls(bool(files.hemispheres), files.is_in_mni, bool(files.signals), files.is_cleaned)


@dataclass(frozen=True)
class RunPipeline:
    """The settings, and the facts about a run that decide its steps. Equal runs share stages."""

    settings: Settings
    template: TemplateFiles = field(default_factory=TemplateFiles)
    has_t1w: bool = True
    has_fieldmap: bool = False
    has_pepolar: bool = False
    has_echoes: bool = False
    in_parts: bool = False
    realigned: bool = False
    input_space: str = ""
    given_motion: bool = False
    given_confounds: bool = False
    tissue_columns: tuple[str, ...] = ()
    user_files: tuple[str, ...] = ()
    kind: ScanKind = ScanKind.BOLD
    regions_in: RegionsIn = "auto"
    surface: OnSurface | None = None

    @classmethod
    def of(
        cls, run: Scan, has_t1w: bool, settings: Settings, template: TemplateFiles
    ) -> "RunPipeline":
        return cls(
            settings,
            template,
            has_t1w=has_t1w and not run.space,
            has_fieldmap=bool(run.fieldmap),
            has_pepolar=bool(run.pepolar),
            has_echoes=bool(run.echoes),
            in_parts=bool(run.parts),
            realigned=run.realigned,
            input_space=run.space,
            given_motion=bool(run.motion or run.confounds),
            given_confounds=bool(run.confounds or (run.surface and run.surface.signals)),
            tissue_columns=run.tissue_columns,
            user_files=tuple(dict(run.user_files)),
            kind=run.kind,
            regions_in=settings.input.regions_in if run.regions_in == "auto" else run.regions_in,
            surface=OnSurface.of(run.surface) if run.surface else None,
        )

    def is_enabled(self, step: str) -> bool:
        """Return whether a step that the settings can skip is to run."""
        return step not in self.settings.skip and not (step == "segment" and self.is_animal)

    @property
    def is_animal(self) -> bool:
        """Whether it is an animal's, for which the built-in template's tissue maps are useless."""
        return self.settings.species.is_animal

    @property
    def is_cleaned(self) -> bool:
        return bool(self.surface and self.surface.is_cleaned)

    @property
    def lacks_tissues(self) -> bool:
        if self.surface:
            return len(self.tissue_columns) < len(TISSUE_MASKS)
        return self.is_animal and len(self.available_files(*TISSUE_MASKS.values())) < len(
            TISSUE_MASKS
        )

    @property
    def realigns(self) -> bool:
        return self.is_enabled("realign") and not self.realigned

    @property
    def normalizes(self) -> bool:
        return self.is_enabled("normalize") and not self.input_space

    @property
    def has_motion(self) -> bool:
        return self.realigns or self.given_motion

    @property
    def space(self) -> str:
        """The space of the outputs. Empty on the run's own grid or mesh."""
        if self.surface and self.input_space == NATIVE:
            return ""
        return self.input_space or (self.settings.space.name if self.normalizes else "")

    @property
    def is_mni(self) -> bool:
        return self.surface.is_in_mni if self.surface else is_mni(self.space.partition(":")[0])

    @property
    def fitted_space(self) -> str:
        """The space that Normalize registers to. A run in its own space still needs one."""
        return self.space if self.normalizes else DEFAULT_SPACE

    def available_files(self, *fields: str) -> tuple[str, ...]:
        """Return those of these fields for which the user gave the run a file."""
        return tuple(field for field in fields if field in self.user_files)

    @cached_property
    def denoisings(self) -> dict[str, DenoiseSettings]:
        """Each strategy by label, without the task or default motion terms if the run has none."""
        denoisings = (
            self.settings.denoisings
            if self.is_enabled("denoise") and not self.kind.is_table
            else {}
        )
        for label, options in denoisings.items():
            changes: dict[str, Any] = {} if self.available_files(EVENTS) else {"task_terms": ()}
            lacking = {"motion_terms": not self.has_motion, "tissue_terms": self.lacks_tissues}
            for key in (key for key, lacks in lacking.items() if lacks or self.is_cleaned):
                if options.strategy == "brant" and not getattr(options, key):
                    changes[key] = ()
            denoisings[label] = options.model_copy(update=changes)
        return denoisings

    def masks_for(self, options: DenoiseSettings) -> list[str]:
        """List the tissues whose masks a strategy reads. The others come from the run's table."""
        options, needed = options.resolved(), []
        for tissue, layers in zip(
            TISSUE_MASKS, (options.wm_erosion, options.csf_erosion), strict=True
        ):
            in_table = tissue in self.tissue_columns and not (
                layers or self.available_files(TISSUE_MASKS[tissue])
            )
            has_components = options.acompcor != "none" or (
                tissue == "csf" and options.ica != "none"
            )
            if has_components or (options.tissue_terms and not in_table):
                needed.append(tissue)
        return needed

    @property
    def needs_tissue_masks(self) -> bool:
        tissues = (tissue for o in self.denoisings.values() for tissue in self.masks_for(o))
        return any(not self.available_files(TISSUE_MASKS[tissue]) for tissue in tissues)

    def regions_of(self, measure: str) -> list[Atlas]:
        atlases = self.settings.regions_of(measure)
        return [atlas for atlas in atlases if self.is_mni or not self._needs_mni(atlas)]

    def _needs_mni(self, atlas: Atlas) -> bool:
        return needs_mni(atlas, bool(self.surface))

    def settings_for(self, measure: str) -> Settings:
        """Return the settings for a measure, without conditions if the run has no events."""
        options = getattr(self.settings, measure)
        if self.available_files(EVENTS) or not isinstance(options, Connectivity):
            return self.settings
        return self.settings.model_copy(
            update={measure: options.model_copy(update={"conditions": ()})}
        )

    @property
    def has_networks(self) -> bool:
        """Whether its graphs are measured. A matrix's are, unless something else is asked for."""
        measures = self.settings.measures
        is_idle = self.kind is ScanKind.MATRIX and "network_connectivity" not in measures
        return is_idle or "network_metrics" in measures

    @property
    def measures(self) -> tuple[str, ...]:
        """The measures that are taken of its denoised series, or of its region series."""
        if self.kind.is_table:
            return () if self.kind is ScanKind.MATRIX else ("roi_connectivity",)
        return tuple(
            measure
            for measure in dict.fromkeys(self.settings.measures)
            if (self.regions_of(measure) or not self.settings.regions_of(measure))
            and (self.space or measure != "vmhc")
            and MAIN_STEPS[measure].is_postprocessing
        )

    def notes(self) -> Iterator[Note]:
        """Point out where the run gets other than the settings would suggest."""
        settings = self.settings
        named = [atlas.name for atlas in settings.regions_of("diffusion") if atlas.needs_mni]
        if self.kind is ScanKind.DWI and named and not self.is_mni:
            text = f"It is not in MNI space, so it has no matrix of {', '.join(named)}."
            yield Note(text, Code.NOT_IN_STANDARD_SPACE)
        if self.kind in (ScanKind.DWI, ScanKind.T1W):
            return
        if settings.uses_events and not self.available_files(EVENTS):
            text = "It has no events table, so it gets no task model or conditions."
            yield Note(text, Code.NO_EVENTS)
        if settings.network_metrics != NetworkMetricsSettings() and not self.has_networks:
            text = '[network_metrics] is not used, since measures lacks "network_metrics".'
            yield Note(text, Code.SETTING_UNUSED)
        is_asked = "network_connectivity" in settings.measures
        if settings.network_connectivity != NetworkConnectivitySettings() and not is_asked:
            text = "[network_connectivity] is not used, since measures lacks it."
            yield Note(text, Code.SETTING_UNUSED)
        if self.kind.is_table:
            asked = {"denoise", "strategies", "atlases", "seeds"}
            if any(settings.model_dump(include=asked, exclude_defaults=True).values()):
                text = "It is a table, so denoising, atlases and seeds do not apply."
                yield Note(text, Code.SETTING_UNUSED)
            return
        if self.normalizes and self.is_enabled("anatomy") and not self.has_t1w:
            anatomy = settings.species.contrast
            text = f"There is no {anatomy} image, so the run itself is fitted to the template."
            yield Note(text, Code.NO_T1W)
        if self.input_space and settings.resample != ResampleBOLDSettings():
            text = "It is already in a standard space, so [resample] does not apply."
            yield Note(text, Code.SETTING_UNUSED)
        yield from self._denoising_notes()
        yield from self._measure_notes()

    def _denoising_notes(self) -> Iterator[Note]:
        asked = self.settings.denoisings
        if self.is_cleaned and self.denoisings:
            yield self._cleaning_note()
        elif any(
            options.resolved().motion_terms != asked[label].resolved().motion_terms
            for label, options in self.denoisings.items()
        ):
            yield Note("Its head motion is not known, so none is regressed.", Code.NO_MOTION)
        if self.lacks_tissues and self.denoisings and not self.is_cleaned:
            what = (
                "white-matter and CSF signals" if self.surface else "tissue masks under [run_files]"
            )
            text = f"It has no {what}, so no tissue signal is regressed."
            yield Note(text, Code.NO_TISSUE_MASKS)
        if self.settings.denoise.global_signal is False:
            for name in {o.strategy for o in self.denoisings.values() if not o.global_signal}:
                if STRATEGIES[name]["global_signal"]:
                    text = f"global_signal = false under [denoise] takes that out of {name}."
                    yield Note(text, Code.GLOBAL_SIGNAL_REMOVED)
        if self.tissue_columns and self.needs_tissue_masks:
            text = "Its tissue masks are the template's, unless you give others under [run_files]."
            yield Note(text, Code.TEMPLATE_TISSUE_MASKS)

    def _cleaning_note(self) -> Note:
        models = [options.resolved() for options in self.denoisings.values()]
        if any(options.motion_terms or options.tissue_terms for options in models):
            text = (
                "ICA-FIX has denoised it, and your strategy does so again, which can put noise "
                'back. To start before ICA-FIX, set bold = "*_Atlas_MSMAll.dtseries.nii" under '
                "[input]."
            )
        else:
            text = "ICA-FIX has denoised it, so no motion or tissue signal is regressed."
        return Note(text, Code.ALREADY_PROCESSED)

    def _measure_notes(self) -> Iterator[Note]:
        asked = [atlas for m in self.settings.measures for atlas in self.settings.regions_of(m)]
        if not self.is_mni and (named := [atlas.name for atlas in asked if self._needs_mni(atlas)]):
            text = (
                "The regions are in MNI space and the run is not, so it has no matrix or map of "
                f"{', '.join(dict.fromkeys(named))}."
            )
            if self.surface:
                text += " Give a dlabel atlas, or meshes in MNI space as mesh_files under [input]"
                text += "; download = true under [space] fetches those." if self.space else "."
            yield Note(text, Code.NOT_IN_STANDARD_SPACE)
        if self.surface and not self.space:
            text = (
                "Its mesh is its own, so the group has no mean or test of it. If everyone has the "
                "same mesh, name that as space under [input]."
            )
            yield Note(text, Code.NOT_IN_STANDARD_SPACE)
        if not self.space and not all(map(self._needs_mni, asked)):
            text = "It is not in a standard space. Your regions are taken to be in its own."
            yield Note(text, Code.NOT_IN_STANDARD_SPACE)
        if not self.space and self.settings.dual_regression.components_file:
            text = "It is not in a standard space. Your maps are taken to be in its own."
            yield Note(text, Code.NOT_IN_STANDARD_SPACE)
        if "vmhc" in self.settings.measures and not self.space:
            text = "It is not in a standard space, so it has no VMHC."
            yield Note(text, Code.NOT_IN_STANDARD_SPACE)
        elif "vmhc" in self.settings.measures and "Sym" not in self.space:
            text = f"VMHC assumes a symmetric template, which {self.space} may not be."
            yield Note(text, Code.TEMPLATE_NOT_SYMMETRIC)

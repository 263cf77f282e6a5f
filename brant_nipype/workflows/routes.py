"""Which steps a run takes. That follows from the settings, and from what the run came with."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from brant_nipype.core.denoising.nuisance import TISSUE_COLUMNS
from brant_nipype.datasets.run_files import EVENTS
from brant_nipype.datasets.scans import Scan
from brant_nipype.interfaces.denoise.sources import MASK_INPUTS
from brant_nipype.io.spaces import TemplateFiles, find_template, is_mni
from brant_nipype.settings import Settings
from brant_nipype.settings.connectivity import Connectivity
from brant_nipype.settings.denoising import STRATEGIES, DenoiseSettings
from brant_nipype.settings.networks import NetworkMetricsSettings
from brant_nipype.settings.preprocessing import DEFAULT_SPACE, ResampleBOLDSettings
from brant_nipype.settings.regions import Atlas
from brant_nipype.settings.study import BEFORE_DENOISING, OTHER_SCANS

TISSUE_MASKS = {tissue: MASK_INPUTS[tissue] for tissue in TISSUE_COLUMNS}


def study_template(settings: Settings) -> TemplateFiles:
    is_unused = "normalize" in settings.skip or settings.input.space
    species = settings.species
    files = TemplateFiles() if is_unused else find_template(settings.space, species.contrast)
    return replace(files, scale=species.magnification, contrast=species.contrast)


@dataclass(frozen=True)
class Route:
    settings: Settings
    template: TemplateFiles = field(default_factory=TemplateFiles)
    has_t1w: bool = True
    has_fieldmap: bool = False
    in_parts: bool = False
    realigned: bool = False
    input_space: str = ""
    given_motion: bool = False
    given_confounds: bool = False
    tissue_columns: tuple[str, ...] = ()
    user_files: tuple[str, ...] = ()
    is_table: bool = False
    is_matrix: bool = False
    modality: str = "bold"

    @classmethod
    def of(cls, run: Scan, has_t1w: bool, settings: Settings, template: TemplateFiles) -> "Route":
        return cls(
            settings,
            template,
            has_t1w=has_t1w and not run.space,
            has_fieldmap=bool(run.fieldmap),
            in_parts=bool(run.parts),
            realigned=run.realigned,
            input_space=run.space,
            given_motion=bool(run.motion or run.confounds),
            given_confounds=bool(run.confounds),
            tissue_columns=run.tissue_columns,
            user_files=tuple(dict(run.user_files)),
            is_table=run.kind.is_table,
            is_matrix=run.kind == "matrix",
            modality={"t1w": "anat", "dwi": "dwi"}.get(run.kind, "bold"),
        )

    def does(self, step: str) -> bool:
        return step not in self.settings.skip and not (step == "segment" and self.is_animal)

    @property
    def is_animal(self) -> bool:
        """Then the built-in template, with its tissue maps, is of no use."""
        return self.settings.species.is_animal

    @property
    def lacks_tissues(self) -> bool:
        return self.is_animal and len(self.having(*TISSUE_MASKS.values())) < len(TISSUE_MASKS)

    @property
    def realigns(self) -> bool:
        return self.does("realign") and not self.realigned

    @property
    def normalizes(self) -> bool:
        return self.does("normalize") and not self.input_space

    @property
    def has_motion(self) -> bool:
        return self.realigns or self.given_motion

    @property
    def space(self) -> str:
        """Of the outputs. Empty on the run's own grid."""
        return self.input_space or (self.settings.space.name if self.normalizes else "")

    @property
    def is_mni(self) -> bool:
        return is_mni(self.space.partition(":")[0])

    @property
    def fitted_space(self) -> str:
        """What Normalize fits to. A run that stays put gets its masks from the built-in one."""
        return self.space if self.normalizes else DEFAULT_SPACE

    def having(self, *fields: str) -> tuple[str, ...]:
        """Those of the user's files that the run has."""
        return tuple(field for field in fields if field in self.user_files)

    @cached_property
    def denoisings(self) -> dict[str, DenoiseSettings]:
        """By label, without what the run cannot have: its task, and the default's motion terms."""
        denoisings = self.settings.denoisings if self.does("denoise") and not self.is_table else {}
        for label, options in denoisings.items():
            changes: dict[str, Any] = {} if self.having(EVENTS) else {"task_terms": ()}
            if not self.has_motion and options.strategy == "brant" and not options.motion_terms:
                changes["motion_terms"] = ()
            if self.lacks_tissues and options.strategy == "brant" and not options.tissue_terms:
                changes["tissue_terms"] = ()
            denoisings[label] = options.model_copy(update=changes)
        return denoisings

    def masks_for(self, options: DenoiseSettings) -> list[str]:
        """The tissues whose masks a denoising reads. It takes the others from the run's table."""
        options, needed = options.resolved(), []
        for tissue, layers in zip(
            TISSUE_MASKS, (options.wm_erosion, options.csf_erosion), strict=True
        ):
            in_table = tissue in self.tissue_columns and not (
                layers or self.having(TISSUE_MASKS[tissue])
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
        return any(not self.having(TISSUE_MASKS[tissue]) for tissue in tissues)

    def regions_of(self, measure: str) -> list[Atlas]:
        return [a for a in self.settings.regions_of(measure) if self.is_mni or not a.needs_mni]

    def settings_for(self, measure: str) -> Settings:
        """Without conditions, if the run has no events."""
        options = getattr(self.settings, measure)
        if self.having(EVENTS) or not isinstance(options, Connectivity):
            return self.settings
        return self.settings.model_copy(
            update={measure: options.model_copy(update={"conditions": ()})}
        )

    @property
    def has_networks(self) -> bool:
        return self.is_matrix or "network_metrics" in self.settings.measures

    @property
    def measures(self) -> tuple[str, ...]:
        """Those that read the series."""
        if self.is_table:
            return () if self.is_matrix else ("roi_connectivity",)
        return tuple(
            measure
            for measure in dict.fromkeys(self.settings.measures)
            if (self.regions_of(measure) or not self.settings.regions_of(measure))
            and (self.space or measure != "vmhc")
            and measure not in ("network_metrics", *OTHER_SCANS, *BEFORE_DENOISING)
        )

    def remarks(self) -> list[str]:
        """Where the run gets other than the settings would suggest."""
        settings, remarks = self.settings, []
        if self.modality != "bold":
            named = [atlas.name for atlas in settings.regions_of("diffusion") if atlas.needs_mni]
            is_lost = self.modality == "dwi" and named and not self.is_mni
            return [f"It is not in MNI space, so it has no matrix of {', '.join(named)}."] * bool(
                is_lost
            )
        if settings.uses_events and not self.having(EVENTS):
            remarks.append("It has no events table, so it gets no task model or conditions.")
        if settings.network_metrics != NetworkMetricsSettings() and not self.has_networks:
            remarks.append('[network_metrics] is not used, since measures lacks "network_metrics".')
        if self.is_table:
            asked = {"denoise", "strategies", "atlases", "seeds"}
            if any(settings.model_dump(include=asked, exclude_defaults=True).values()):
                remarks.append("It is a table, so denoising, atlases and seeds do not apply.")
            return remarks
        if self.normalizes and self.does("anatomy") and not self.has_t1w:
            anatomy = settings.species.contrast
            remarks.append(
                f"There is no {anatomy} image, so the run itself is fitted to the template."
            )
        if self.input_space and settings.resample != ResampleBOLDSettings():
            remarks.append("It is already in a standard space, so [resample] does not apply.")
        return [*remarks, *self._on_denoising(), *self._on_measures()]

    def _on_denoising(self) -> Iterator[str]:
        asked = self.settings.denoisings
        if any(
            o.resolved().motion_terms != asked[k].resolved().motion_terms
            for k, o in self.denoisings.items()
        ):
            yield "Its head motion is not known, so none is regressed."
        if self.lacks_tissues and self.denoisings:
            yield "It has no tissue masks under [run_files], so no tissue signal is regressed."
        if self.settings.denoise.global_signal is False:
            for name in {o.strategy for o in self.denoisings.values() if not o.global_signal}:
                if STRATEGIES[name]["global_signal"]:
                    yield f"global_signal = false under [denoise] takes that out of {name}."
        if self.tissue_columns and self.needs_tissue_masks:
            yield "Its tissue masks are the template's, unless you give others under [run_files]."

    def _on_measures(self) -> Iterator[str]:
        asked = [atlas for m in self.settings.measures for atlas in self.settings.regions_of(m)]
        if not self.is_mni and (named := [atlas.name for atlas in asked if atlas.needs_mni]):
            yield (
                "The regions are in MNI space and the run is not, so it has no matrix or map of "
                f"{', '.join(dict.fromkeys(named))}."
            )
        if not self.space and not all(atlas.needs_mni for atlas in asked):
            yield "It is not in a standard space. Your regions are taken to be in its own."
        if "vmhc" in self.settings.measures and not self.space:
            yield "It is not in a standard space, so it has no VMHC."
        elif "vmhc" in self.settings.measures and "Sym" not in self.space:
            yield f"VMHC assumes a symmetric template, which {self.space} may not be."

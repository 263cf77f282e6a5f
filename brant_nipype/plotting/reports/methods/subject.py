"""A subject's methods in words, from what its files' sidecars say was done to them."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid
from brant_nipype.io.files import is_surface_data
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.measures import MEASURES
from brant_nipype.notes import Code
from brant_nipype.plotting.reports.methods.denoising import describe_denoising
from brant_nipype.plotting.reports.methods.preprocessing import PREPROCESSING
from brant_nipype.prose import Facts, as_setting, with_every_option
from brant_nipype.settings import Settings
from brant_nipype.settings.denoising import MotionFilter
from brant_nipype.state.index import step_notes
from brant_nipype.state.outputs import Output, OutputKind

COMBINATION: dict[str, Callable[[Facts], str]] = {
    "AverageRuns": lambda facts: (
        "Where a session had several runs, their results were averaged"
        + (", weighted by their degrees of freedom" if facts["is_weighted"] else "")
        + (", with correlations as Fisher z." if facts["has_correlations"] else ".")
    ),
    "ConcatenateRuns": lambda facts: (
        "Where a session had several runs, their series were centred, scaled to one SD and "
        "concatenated for the measures that do not depend on the order of frames."
    ),
}
SENTENCES = (
    PREPROCESSING
    | {"Denoise": describe_denoising}
    | {step: measure.methods for step, measure in MEASURES.items()}
    | COMBINATION
)
_ORDER = {step: place for place, step in enumerate(SENTENCES)}
# These have no file of their own in the output folder.
_KNOWN_BY_LATER_FILES = ("DropVolumes", "SliceTiming", "CombineEchoes", "BiasCorrect")
_SUPPLIED = "confound_"
# The section of the settings behind each step that is not named after its measure.
_SECTIONS = {
    "DropVolumes": "drop_volumes",
    "SliceTiming": "slice_timing",
    "Realign": "realign",
    "BrainExtract": "brain_extract",
    "Segment": "segment",
    "Normalize": "normalize",
    "Coregister": "coregister",
    "ResampleBOLD": "resample",
    "Denoise": "denoise",
    "Smooth": "smooth",
}
_WITHOUT_EFFECT = ("device", "graphml", "download")
_ALWAYS_STATED = tuple(MotionFilter.model_fields)  # None of them can take its default alone.


def surface_parts(grid: Grid) -> list[str]:
    """Return which of "cortex" and "subcortex" surface data have. A volume has neither."""
    if not isinstance(grid, Grayordinates):
        return []
    return ["cortex"] * bool(grid.cortices) + ["subcortex"] * grid.has_voxels


def _steps(output: Output, parts: list[str]) -> Iterator[tuple[str, Facts]]:
    """Yield the steps that made a file, each with the facts for its sentence."""
    sidecar, entities = read_sidecar(output), output.entities
    named: Facts = {key: entities.get(key, "") for key in ("space", "seg")}
    named["image"] = "mean b0 image" if entities.get("mod") == "dwi" else "mean BOLD image"
    named["what"] = "series" if output.suffix == "bold" else "maps"
    named["surface_parts"] = parts
    named["is_corrected"] = sidecar.get("CorrectedForCensoring", False)
    named["region_signal"] = sidecar.get("RegionSignal")
    named["network_source"] = sidecar.get("NetworkSource")
    named["is_fisher_z"] = sidecar.get("FisherTransformed")
    if (step := sidecar.get("Step")) == "Denoise":
        if output.field != "denoised_file":
            return
        others = [
            n.removeprefix(_SUPPLIED) for n in sidecar["Regressors"] if n.startswith(_SUPPLIED)
        ]
        named |= {
            "desc": entities["desc"],
            "others": sidecar["Parameters"]["confound_columns"] or others,
        }
    elif step == "SurfaceMask":
        named["meshes"] = sidecar.get("Meshes", "")
        named["excludes_wall"] = Code.MEDIAL_WALL_UNKNOWN not in sidecar["NoteCodes"]
        named["space"] += f":den-{entities['den']}" if "den" in entities else ""
    elif step == "AverageRuns":
        correlations = sidecar["Parameters"]["correlations"]
        if entities.get("stat") not in (*correlations, *(f"{stat}z" for stat in correlations)):
            correlations = ()
        named["is_weighted"] = output.measure != "ImportMatrix"
        named["has_correlations"] = bool(correlations)
    elif step == "ConcatenateRuns" and output.stage != "concatenation":
        return  # The mean of matrices comes with the runs' series, but is not made of them.
    elif step == "Normalize":
        named["space"] = entities.get("to") or entities.get("space", "")
        if named["space"] in ("T1w", "boldref", "dwiref"):
            return
    if step in SENTENCES:
        yield step, sidecar["Parameters"] | named
    for earlier in sidecar.get("EarlierSteps", []):
        was_skipped = any(note.code == Code.SLICE_TIMING_SKIPPED for note in step_notes(earlier))
        if earlier["Step"] in _KNOWN_BY_LATER_FILES and not was_skipped:
            yield earlier["Step"], earlier["Parameters"]


@cache
def _defaults(step: str) -> Facts:
    """Return the default of each of a step's options that can change its numbers."""
    name = _SECTIONS.get(step) or (MEASURES[step].name if step in MEASURES else "")
    values = getattr(Settings(), name).model_dump(mode="json") if name else {}
    return {k: v for k, v in values.items() if k not in (*_WITHOUT_EFFECT, *_ALWAYS_STATED)}


def describe_step(step: str, facts: Facts) -> str:
    """Return a step's sentence, with every option that was changed."""
    return with_every_option(SENTENCES[step], facts, _defaults(step))


def _other_settings(settings: Settings) -> str:
    """Name the settings that no sidecar holds: of the regions, the masks and the input."""
    wanted: Any = dict.fromkeys(("atlases", "seeds", "draw_rois", "run_files", "species"), True)
    wanted |= {"space": {"template_file", "template_mask_file"}}
    wanted |= {"input": {"select", "ignore", "tr", "t1w_per", "mesh_files"}}
    named = []
    for section, found in settings.model_dump(include=wanted, exclude_defaults=True).items():
        for values in [found] if isinstance(found, dict) else found:
            place = values.get("name", section) if section in ("atlases", "seeds") else section
            named += [
                as_setting(f"{place}.{key}", _without_folders(key, value))
                for key, value in values.items()
                if key not in _WITHOUT_EFFECT and (key != "name" or place == section == "species")
            ]
    return f"Further settings were: {'; '.join(named)}." if named else ""


def _without_folders(key: str, value: Any) -> Any:
    if key.endswith("_files"):
        return [Path(path).name for path in value]
    return Path(value).name if key.endswith("_file") else value


def describe_subject(outputs: Sequence[Output], settings: Settings | None) -> list[tuple[int, str]]:
    """Return the sentences of a subject's methods, each with the place of its step.

    `settings` are those that it was run with, if they are still known.
    """
    masks = (o for o in outputs if o.kind is OutputKind.MASK and not o.is_deleted)
    parts = next((surface_parts(mask.geometry) for mask in masks if is_surface_data(mask)), [])
    steps = {json.dumps(found): found for output in outputs for found in _steps(output, parts)}
    sentences = [(_ORDER[step], describe_step(step, facts)) for step, facts in steps.values()]
    if settings and sentences:
        sentences.append((len(_ORDER), _other_settings(settings)))
    return sorted({sentence for sentence in sentences if sentence[1]})

"""A subject's methods in words, from what its files' sidecars say was done to them."""

import json
from collections.abc import Callable, Iterable, Iterator

from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.measures import MEASURES
from brant_nipype.notes import Code
from brant_nipype.plotting.reports.methods.denoising import describe_denoising
from brant_nipype.plotting.reports.methods.preprocessing import PREPROCESSING
from brant_nipype.prose import Facts
from brant_nipype.state.index import step_notes
from brant_nipype.state.outputs import Output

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
_KNOWN_BY_LATER_FILES = ("DropVolumes", "SliceTiming", "BiasCorrect")
_SUPPLIED = "confound_"


def _steps(output: Output) -> Iterator[tuple[str, Facts]]:
    """Yield the steps that made a file, each with the facts for its sentence."""
    sidecar, entities = read_sidecar(output), output.entities
    named: Facts = {key: entities.get(key, "") for key in ("space", "seg")}
    named["image"] = "mean b0 image" if entities.get("mod") == "dwi" else "mean BOLD image"
    named["what"] = "series" if output.suffix == "bold" else "maps"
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


def describe_subject(outputs: Iterable[Output]) -> list[tuple[int, str]]:
    """Return the sentences of a subject's methods, each with the place of its step."""
    steps = {json.dumps(found): found for output in outputs for found in _steps(output)}
    sentences = ((_ORDER[step], SENTENCES[step](facts)) for step, facts in steps.values())
    return sorted({sentence for sentence in sentences if sentence[1]})

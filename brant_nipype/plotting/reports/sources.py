"""The saved files that a subject's report is drawn from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from brant_nipype.io.spaces import TemplateFiles
from brant_nipype.notes import Note
from brant_nipype.settings import Settings
from brant_nipype.state.index import RunOutputs
from brant_nipype.state.outputs import Output

Files = Mapping[str, Output]  # By the field of a stage's outputnode.

_BEFORE_MEASURES = ("preprocessing", "quality", "masking", "diffusion", "morphometry")


def by_field(outputs: Sequence[Output]) -> dict[str, Output]:
    return {output.field: output for output in outputs}


@dataclass(frozen=True)
class RunFiles:
    """A run's outputs, sorted by their part in the report."""

    name: str  # Without the subject.
    files: Files  # Of preprocessing and quality control.
    denoisings: Sequence[Files]
    results: Sequence[Output]  # Of the measures.
    anatomy: Files = field(default_factory=dict)  # Of the T1w image that it is registered to.

    @classmethod
    def of(cls, run: RunOutputs) -> "RunFiles":
        files, results, strategies = [], [], list[list[Output]]()
        for output in run.outputs:
            if output.field == "denoised_file":  # Each strategy's outputs start with this one.
                strategies.append([output])
            elif output.stage == "denoising":
                strategies[-1].append(output)
            elif output.stage in _BEFORE_MEASURES and not output.measure:
                files.append(output)
            else:
                results.append(output)
        return cls(
            run.name,
            by_field(files),
            list(map(by_field, strategies)),
            results,
            by_field(run.anatomy),
        )

    @classmethod
    def of_combination(cls, name: str, outputs: Sequence[Output]) -> "RunFiles":
        """Sort the outputs of a session's runs together."""
        masks = [output for output in outputs if output.field == "mask_file"]
        results = [output for output in outputs if output.measure]
        return cls(f"{name}, of {len(outputs[0].combines)} runs", by_field(masks), [], results)


@dataclass(frozen=True)
class SubjectFiles:
    """All that a subject's report shows."""

    subject_id: str
    status: str
    reason: str
    notes: Sequence[Note]
    log: str  # Relative to the output folder.
    anatomies: Mapping[str, Files]  # Of each T1w image, by its stage's name.
    runs: Sequence[RunFiles]
    combinations: Sequence[RunFiles]
    template: TemplateFiles
    outputs: Sequence[Output]  # All of them. A single step's belong to no run.
    settings: Settings | None = None  # Unless the folder has had others since.

"""One contrast on the files of several measures. Internal: only `init_group_wf` uses it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from brant_nipype.errors import SettingError, format_list
from brant_nipype.interfaces.base.group import GroupStep
from brant_nipype.interfaces.stat.group_test import GroupTest, GroupTestInputs, GroupTestOutputs
from brant_nipype.interfaces.stat.results import write_summary
from brant_nipype.notes import Code
from brant_nipype.settings.statistics import GroupTestSettings
from brant_nipype.state.index import look_up
from brant_nipype.state.outputs import Output, without
from brant_nipype.state.samples import COMBINED, COMMON, RESLICED, Sample, split_samples

_ATLAS = ("atlas_file", "labels_file")


class MeasureTestsInputs(GroupTestInputs):
    select = traits.List(traits.Str, usedefault=True, hash_files=False, desc="As in a contrast.")
    mask_fraction = traits.Float(1.0, usedefault=True, desc="`fraction` of [group_mask].")
    atlas_needs_mni = traits.Bool(False, usedefault=True, desc="The atlas is in MNI space.")


class MeasureTests(GroupStep):
    """Run GroupTest on each measure among the files, just as a study's group stage does.

    A file in a study's output folder brings its record, and so its participant's own mask.
    """

    input_spec = MeasureTestsInputs
    output_spec = GroupTestOutputs
    revision = 3
    takes_surfaces = True

    def compute(self) -> None:
        outputs = [replace(o, entities=_tested_as(o)) for o in look_up(self.inputs.in_files)]
        samples = split_samples(outputs, self.options(GroupTestSettings).columns)
        chosen = [s for s in samples if s.is_selected(self.inputs.select, _prefix(s))]
        if not chosen:
            names = format_list(map(_prefix, samples))
            raise SettingError(f"select fits none of the measures: {names}. Correct it.")
        rows = []
        for sample in chosen:
            step = GroupTest(**self._inputs_for(sample))
            step.measure = _prefix(sample)
            made = step.run(cwd=str(Path.cwd()))
            rows += step.summary_rows
            for text, code in zip(made.runtime.notes, made.runtime.note_codes, strict=True):
                self.note(text, Code(code))
            for name, paths in step.written.items():
                if name != "summary_file":
                    kept = [path for path in paths if path != made.outputs.summary_file]
                    self._results.setdefault(name, []).extend(kept)
        write_summary(self.output("summary_file", "summary.tsv", None, "group", "files"), rows)

    def _inputs_for(self, sample: Sample) -> dict[str, Any]:
        shared = GroupTestInputs().copyable_trait_names()
        inputs = {k: v for k, v in self.inputs.get_traitsfree().items() if k in shared}
        inputs |= sample.inputs(self.inputs.mask_fraction) | {"num_threads": self.n_threads}
        if self.inputs.skip_zeros:
            inputs["skip_zeros"] = True
        is_from_a_study = bool(sample.outputs[0].stage)
        if is_from_a_study and not sample.takes_atlas(self.inputs.atlas_needs_mni):
            return {name: value for name, value in inputs.items() if name not in _ATLAS}
        return inputs


def _tested_as(output: Output) -> dict[str, str]:
    """Return the entities by which a file is sorted. The group's copy stands for its original."""
    if "sub" not in output.entities:
        return {}
    is_copy = output.entities.get("analysis") in (COMBINED, COMMON, RESLICED)
    return without(output.entities, "analysis") if is_copy else output.entities


def _prefix(sample: Sample) -> str:
    """Return what a sample's results are named after: its files' name without the subject."""
    suffix = sample.outputs[0].suffix
    return sample.name if suffix in ("", "values") else f"{sample.name}_{suffix}"

"""Base classes for steps that take many subjects' files at once."""

from typing import Any

from brant_nipype.errors import SettingError
from brant_nipype.interfaces.base.specs import InputLabels, StepInputs
from brant_nipype.interfaces.base.step import Step
from brant_nipype.io.entities import guess_names

FIRST_COLUMNS = ("participant_id", "run", "file")


class GroupStep(Step):
    spans_subjects = True

    def history(self, source: str) -> list[Any]:
        return []  # Each subject has its own.

    def usual_source(self) -> str:
        return "group"


class NamedInputs(StepInputs):
    participant_ids = InputLabels(
        "Whose each file is. Unset: from BIDS names, or else the first folder that differs."
    )
    runs = InputLabels("Each file's run. Unset: from BIDS names, if any.")


class NamedStep(GroupStep):
    def names(self, distinct: bool = True) -> list[tuple[str, str]]:
        """Each file's subject and run."""
        paths = self.inputs.in_files
        guessed_ids, guessed_runs = zip(*guess_names(paths), strict=True)
        ids, runs = self.given("participant_ids") or guessed_ids, self.given("runs") or guessed_runs
        if not len(ids) == len(runs) == len(paths):
            raise SettingError("participant_ids and runs need an item for each of in_files.")
        names = list(zip(ids, runs, strict=True))
        if distinct and len(set(names)) < len(names):
            raise SettingError("Two of in_files have one name. Set participant_ids and runs.")
        return names

    def first_cells(self) -> list[tuple[str, str, str]]:
        """For a table that starts with `FIRST_COLUMNS`."""
        return [
            (*name, path)
            for name, path in zip(self.names(False), self.inputs.in_files, strict=True)
        ]

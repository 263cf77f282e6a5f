"""The base class and inputs of the steps for group statistics."""

from collections.abc import Sequence
from importlib import import_module

from brant_nipype.core.statistics.sample import Row
from brant_nipype.interfaces.base.group import GroupStep
from brant_nipype.interfaces.base.specs import InputFile, StepInputs, input_files, skip_zeros_input
from brant_nipype.io.group_data import Stack, open_stack
from brant_nipype.io.participants import SubjectTable, match_rows
from brant_nipype.settings.designs import Matching


class MaskInputs(StepInputs):
    mask_file = InputFile(
        "The voxels to take; or a matrix that is not 0 at the edges to take. Unset: all that have "
        "a value."
    )


class StackInputs(MaskInputs):
    in_files = input_files(
        "A map, matrix or table for each scan; or one table with a column `participant_id`."
    )
    table_file = InputFile("A row for each person or scan, such as `participants.tsv`.")
    more_tables = input_files("Further columns, such as a study's `quality.tsv`.", False)
    own_masks = input_files("For maps, where each has a value.", False)
    skip_zeros = skip_zeros_input()


class StackStep(GroupStep):
    """A step that reads many participants' maps, matrices or tables."""

    takes_surfaces = True

    def preload(self) -> None:
        for module in ("pandas", "scipy.interpolate", "scipy.stats"):
            import_module(module)

    def open(self, paths: Sequence[str], labels_file: str | None = None) -> Stack:
        """Open the participants' files as one stack, within the step's masks."""
        subject_masks = self.given("own_masks") or ()
        return open_stack(
            paths,
            self.given("mask_file"),
            subject_masks,
            self.inputs.skip_zeros,
            labels_file,
            self.mesh_files,
        )

    def tables(self, options: Matching) -> list[SubjectTable]:
        first, more = self.given("table_file"), self.given("more_tables") or ()
        tables = [SubjectTable(first, options.id_column)] if first else []
        return [*tables, *map(SubjectTable, more)]

    def match(self, stack: Stack, options: Matching) -> list[Row]:
        return match_rows(stack.names, self.tables(options), options, self.note)

    @property
    def table_name(self) -> str:
        """What a fault of the design is laid to."""
        return self.given("table_file") or self.inputs.in_files[0]

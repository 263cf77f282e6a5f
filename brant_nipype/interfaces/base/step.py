"""The base class of every interface."""

import hashlib
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from nipype.interfaces.base import SimpleInterface, isdefined

from brant_nipype.core.parallel import limited_threads
from brant_nipype.errors import InputError, SettingError
from brant_nipype.interfaces.base.code_version import code_version
from brant_nipype.io.derivatives import GENERATED_BY
from brant_nipype.io.files import split_extension
from brant_nipype.io.machine import available_cores
from brant_nipype.io.sidecars import read_sidecar, sidecar_path, write_json
from brant_nipype.notes import Code
from brant_nipype.settings.messages import make_section
from brant_nipype.settings.section import Section

logger = logging.getLogger(__name__)

Options = TypeVar("Options", bound=Section)

_LONGEST_NAME = 140  # In bytes.
_NOT_PARAMETERS = ("num_threads", "code_version", "metadata", "participant_ids", "runs")
_PROVENANCE = (
    "Description",
    "Sources",
    "GeneratedBy",
    "Step",
    "Parameters",
    "EarlierSteps",
    "Notes",
    "NoteCodes",
)


class Step(SimpleInterface):
    """Subclasses implement `compute`: read through `io`, call `core`, write through `io`.

    This class bounds the threads, names the outputs and writes their sidecars.
    """

    spans_subjects = False  # Whether a batch gives it everyone's files at once.

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**inputs)
        interface: type = type(self)
        self.inputs.code_version = code_version(interface)

    def compute(self) -> None:
        raise NotImplementedError

    def preload(self) -> None:
        """Called in a process that is about to fork workers, for what each would otherwise load."""

    def _run_interface(self, runtime: Any) -> Any:
        self._results: dict[str, Any] = {}
        self._folder = Path.cwd()
        self._outputs_written: list[tuple[Path, str, dict[str, Any]]] = []
        self._notes: dict[str, Code] = {}
        # What `compute` found out; written to the sidecar of each output.
        self.findings: dict[str, Any] = {}
        try:
            with limited_threads(self.n_threads):
                self.compute()
        except SettingError:
            raise
        except InputError as error:
            files = self.inputs.files()
            if not files or str(error).startswith((*files, *map(str, map(sidecar_path, files)))):
                raise
            raise error.about(files[0]) from None  # The core knows no file names.
        self._write_sidecars()
        runtime.notes, runtime.note_codes = list(self._notes), list(self._notes.values())
        return runtime

    @property
    def n_threads(self) -> int:
        if isdefined(self.inputs.num_threads):
            return self.inputs.num_threads
        # A node that was given no `n_procs` is scheduled as one thread, and tells us nothing.
        return 1 if (self._folder / "_node.pklz").exists() else available_cores()

    def given(self, name: str) -> Any:
        """An optional input, or None."""
        value = getattr(self.inputs, name)
        return value if isdefined(value) else None

    def options(self, section: type[Options]) -> Options:
        """The inputs that belong to a settings section, checked against each other."""
        values = self.inputs.get_traitsfree()
        return make_section(section, {k: values[k] for k in section.model_fields if k in values})

    def metadata(self) -> dict[str, Any]:
        """The main input's sidecar, with this step's `metadata` and `tr` inputs laid over it."""
        values = self.inputs.get_traitsfree()
        metadata = read_sidecar(self.inputs.files()[0]) | values.get("metadata", {})
        return metadata | ({"RepetitionTime": values["tr"]} if "tr" in values else {})

    def carried_metadata(self) -> dict[str, Any]:
        """What still describes the data after a step that keeps it a series."""
        return {key: value for key, value in self.metadata().items() if key not in _PROVENANCE}

    def note(self, message: str, code: Code = Code.OTHER) -> None:
        """Tell the user something: in the log, the sidecars and the study's `status.tsv`."""
        if message not in self._notes:
            logger.warning("%s: %s", type(self).__name__, message)
            self._notes[message] = code

    def output(
        self,
        name: str,
        ending: str,
        metadata: Mapping[str, Any] | None = None,
        source: str | None = None,
        listed_in: str = "",
    ) -> Path:
        """The path to write an output to: its source's name, then `ending`.

        `listed_in` is a further output, which gathers several kinds of file.
        """
        source = source or self.usual_source()
        path = self._folder / f"{_short_name(source)}_{ending}"
        trait = self.output_spec.class_traits()[name]
        if trait.is_list:
            self._results.setdefault(name, []).append(str(path))
        else:
            self._results[name] = str(path)
        if listed_in:
            self._results.setdefault(listed_in, []).append(str(path))
        self._outputs_written.append(
            (path, source, {"Description": trait.desc, **(metadata or {})})
        )
        return path

    def usual_source(self) -> str:
        """What the outputs are named after."""
        return next(iter(self.inputs.files()), type(self).__name__)

    def require_distinct_names(self) -> None:
        """For a step that names an output after each of its `in_files`."""
        if len({split_extension(path)[0] for path in self.inputs.in_files}) < len(
            self.inputs.in_files
        ):
            raise InputError("two of in_files share a name, so their outputs would. Use a MapNode.")

    def history(self, source: str) -> list[Any]:
        """The steps that made an input."""
        sidecar = read_sidecar(source)
        keys = ("Step", "Parameters", "Notes", "NoteCodes")
        last = {key: sidecar[key] for key in keys if key in sidecar}
        return [*sidecar.get("EarlierSteps", []), last] if "Step" in sidecar else []

    def _write_sidecars(self) -> None:
        not_parameters = (*_NOT_PARAMETERS, *self.inputs.trait_names(is_input_file=True))
        inputs = sorted(self.inputs.get_traitsfree().items())
        provenance = {
            "Sources": self.inputs.files(),
            "GeneratedBy": [GENERATED_BY],
            "Step": type(self).__name__,
            "Parameters": {name: value for name, value in inputs if name not in not_parameters},
            "Notes": list(self._notes),
            "NoteCodes": list(self._notes.values()),
        }
        for path, source, metadata in self._outputs_written:
            history = {"EarlierSteps": self.history(source)}
            write_json(sidecar_path(path), metadata | self.findings | provenance | history)


def _short_name(path: str) -> str:
    """Names grow with every step. One that is cut keeps a digest, to stay distinct."""
    name = split_extension(path)[0].encode(errors="replace")
    if len(name) > _LONGEST_NAME:
        name = name[: _LONGEST_NAME - 12] + hashlib.sha256(name).hexdigest()[:12].encode()
    return name.decode(errors="ignore")

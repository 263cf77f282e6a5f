"""The base class of every interface."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from nipype.interfaces.base import SimpleInterface, isdefined

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid
from brant_nipype.core.parallel import limited_threads
from brant_nipype.errors import InputError, SettingError, as_failure
from brant_nipype.interfaces.base.results import ResultWithSidecars
from brant_nipype.interfaces.base.revision import revision_of
from brant_nipype.io.derivatives import GENERATED_BY
from brant_nipype.io.files import is_surface_data, split_extension
from brant_nipype.io.images import Image
from brant_nipype.io.machine import available_cores
from brant_nipype.io.masked import with_meshes
from brant_nipype.io.sidecars import read_sidecar, sidecar_path, write_json
from brant_nipype.io.spaces import lies_in_mni
from brant_nipype.notes import Code, Failure, Note, noting
from brant_nipype.settings.messages import make_section
from brant_nipype.settings.section import Section

logger = logging.getLogger(__name__)

Options = TypeVar("Options", bound=Section)

_LONGEST_NAME = 140  # In bytes.
_NOT_PARAMETERS = (
    *("num_threads", "code_version", "metadata", "participant_ids", "runs", "rows"),
    *("run_files", "run_pconn_files", "suffixes", "zero_is_missing"),
)
_PROVENANCE = (
    "Description",
    "Output",
    "Sources",
    "GeneratedBy",
    "Step",
    "Parameters",
    "EarlierSteps",
    "Notes",
    "NoteCodes",
)


class KeepsFailure(SimpleInterface):
    """An interface that keeps its error as a record. Nipype passes on only a traceback's text."""

    failure: Failure | None = None
    inputnode_fields: Mapping[str, str] = {}  # By input, where one of our workflows feeds it.

    def execute(self, runtime: Any) -> None:
        raise NotImplementedError

    def preload(self) -> None:
        """Load what each worker would otherwise load, in a process that is about to fork them."""

    def _check_mandatory_inputs(self) -> None:
        for name, field in self.inputnode_fields.items():
            if self.inputs.trait(name).mandatory and not isdefined(getattr(self.inputs, name)):
                raise InputError(
                    f"{type(self).__name__} needs the workflow's inputnode.{field}, which has no "
                    "value. Connect or set it."
                )
        super()._check_mandatory_inputs()

    def _run_interface(self, runtime: Any) -> Any:
        self.failure = None
        try:
            self.execute(runtime)
        except Exception as error:
            self.failure = as_failure(error)
            raise
        return runtime


class Step(KeepsFailure):
    """Subclasses implement `compute`: read through `io`, call `core`, write through `io`.

    This class bounds the threads, names the outputs and writes their sidecars. Each step declares
    a `revision`, which is raised whenever the same inputs would give other results.
    """

    revision: ClassVar[int]
    spans_subjects = False  # Whether a batch gives it everyone's files at once.
    takes_surfaces = False  # Whether its images may be CIFTI or GIFTI files.

    def __init__(self, **inputs: Any) -> None:
        super().__init__(**inputs)
        interface: type = type(self)
        self.inputs.code_version = f"{interface.__name__} {revision_of(interface)}"

    def run(self, *arguments: Any, **inputs: Any) -> Any:
        """Run the step. In a Node, its outputs keep their sidecars whatever Nipype cleans up."""
        result = super().run(*arguments, **inputs)
        if result.outputs and self.is_in_node:
            return ResultWithSidecars(result, self._folder)
        return result

    def compute(self) -> None:
        raise NotImplementedError

    def execute(self, runtime: Any) -> None:
        self._results: dict[str, Any] = {}
        self._folder = Path.cwd()
        self._outputs_written: list[tuple[Path, str, dict[str, Any]]] = []
        self._notes: dict[str, Code] = {}
        # What `compute` found out; written to the sidecar of each output.
        self.findings: dict[str, Any] = {}
        try:
            with limited_threads(self.n_threads), noting(self.note):
                self._refuse_surfaces()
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

    def _refuse_surfaces(self) -> None:
        if not self.takes_surfaces:
            for path in filter(is_surface_data, self.inputs.files()):
                raise InputError(
                    f"{path}: {type(self).__name__} works on volumes, and these data lie on a "
                    "surface. Give a NIfTI volume."
                )

    def geometry(self, image: Image) -> Grid:
        """Return an image's grid. Surface data get the meshes of `mesh_files` or `mask_file`."""
        return with_meshes(
            image.grid, self.mesh_files, self.inputs.get_traitsfree().get("mask_file")
        )

    @property
    def mesh_files(self) -> Sequence[str]:
        return self.inputs.get_traitsfree().get("mesh_files", ())

    @property
    def n_threads(self) -> int:
        if isdefined(self.inputs.num_threads):
            return self.inputs.num_threads
        # A node that was given no `n_procs` is scheduled as one thread, and tells us nothing.
        return 1 if self.is_in_node else available_cores()

    @property
    def is_in_node(self) -> bool:
        return (self._folder / "_node.pklz").exists()

    def given(self, name: str) -> Any:
        """Return an optional input, or None if it is unset."""
        value = getattr(self.inputs, name)
        return value if isdefined(value) else None

    def is_in_mni(self, path: str, geometry: Grid | None = None) -> bool:
        """Return the input `mni` or, if that is unset, what an image shows of its space.

        On a surface, the meshes of its `geometry` decide.
        """
        if isinstance(geometry, Grayordinates):
            return geometry.is_in_mni
        return lies_in_mni(path) if self.given("mni") is None else self.inputs.mni

    def options(self, section: type[Options]) -> Options:
        """Return the inputs that belong to a settings section, checked against each other."""
        values = self.inputs.get_traitsfree()
        return make_section(section, {k: values[k] for k in section.model_fields if k in values})

    def metadata(self) -> dict[str, Any]:
        """Return the main input's sidecar, overridden by the `metadata` and `tr` inputs."""
        values = self.inputs.get_traitsfree()
        metadata = read_sidecar(self.inputs.files()[0]) | values.get("metadata", {})
        return metadata | ({"RepetitionTime": values["tr"]} if "tr" in values else {})

    def carried_metadata(self) -> dict[str, Any]:
        """Return the metadata that still describe the data after a step that keeps it a series."""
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
        """Return the path to write an output to: its source's name, then `ending`.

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
            (path, source, {"Description": trait.desc, **(metadata or {}), "Output": name})
        )
        return path

    def usual_source(self) -> str:
        """Return what the outputs are named after."""
        return next(iter(self.inputs.files()), type(self).__name__)

    def require_distinct_names(self) -> None:
        """Refuse `in_files` that share a name, for a step that names an output after each."""
        if len({split_extension(path)[0] for path in self.inputs.in_files}) < len(
            self.inputs.in_files
        ):
            raise InputError("two of in_files share a name, so their outputs would. Use a MapNode.")

    def history(self, source: str) -> list[Any]:
        """List the steps that made an input."""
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


def notes_of(runtime: Any) -> list[Note]:
    """Return the notes that a step left in its runtime. Another package's interface has none."""
    texts = getattr(runtime, "notes", [])
    codes = getattr(runtime, "note_codes", [Code.OTHER] * len(texts))
    return [Note(text, code) for text, code in zip(texts, codes, strict=True)]


def _short_name(path: str) -> str:
    """Shorten a name, which grows with every step. A digest keeps it distinct."""
    name = split_extension(path)[0].encode(errors="replace")
    if len(name) > _LONGEST_NAME:
        name = name[: _LONGEST_NAME - 12] + hashlib.sha256(name).hexdigest()[:12].encode()
    return name.decode(errors="ignore")

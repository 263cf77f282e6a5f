"""Making the group's stages, most of which are one step on everyone's files."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from nipype import Workflow

from brant_nipype.interfaces.stat.tables import WriteTable
from brant_nipype.io.entities import join_entities
from brant_nipype.io.records import digest
from brant_nipype.notes import Code, Note
from brant_nipype.settings import Settings
from brant_nipype.state.jobs import GROUP, Launch
from brant_nipype.state.outputs import Destination, Entities, Output, OutputName
from brant_nipype.workflows.stages import InputsFrom, Stage, StageSpec
from brant_nipype.workflows.wiring import connect, identity_node, node_maker

# On a cluster, this job settles what is tested. The others then run side by side.
SAMPLE_JOB, MEANS_JOB = "sample", "means"
REFUSALS = (Code.BAD_INPUT, Code.BAD_SETTING)


def paths(outputs: Iterable[Output]) -> list[str]:
    return [output.__fspath__() for output in outputs]


def files_digest(outputs: Iterable[Output]) -> dict[str, str]:
    """Identify files by the launch that made them, which holds when the folder is copied."""
    return {"the included results": digest([[output.name, output.launch] for output in outputs])}


def stage_name(kind: str, label: str) -> str:
    """Return a name that is short enough for a file, however long the label is."""
    return f"{kind}_{digest(label)[:12]}"


def destination(
    folder: str, entities: Entities, sources: Iterable[Output], run: str = ""
) -> Destination:
    """Return the place for files that start with these entities, in a folder of the group's."""
    uris = tuple(source.uri for source in sources)
    return Destination(
        f"{GROUP}/{folder}".rstrip("/"), join_entities(entities), entities, uris, run
    )


def _init_step_wf(
    settings: Settings,
    node_name: str,
    interface: partial[Any],
    inputs: Sequence[str],
    outputs: Mapping[str, str],
    *,
    name: str,
    n_procs: int = 1,
) -> Workflow:
    wf, node = Workflow(name), node_maker(settings, n_procs)(interface(), node_name)
    connect(wf, identity_node("inputnode", inputs), node, *inputs)
    connect(wf, node, identity_node("outputnode", outputs.values()), *outputs.items())
    return wf


class StageBuilder:
    """Makes stages of one step. Those that differ only in their files share a `StageSpec`."""

    def __init__(self, launch: Launch) -> None:
        self.launch, self.settings = launch, launch.settings
        self._specs: dict[str, StageSpec] = {}

    def step(
        self,
        kind: str,
        label: str,
        interface: partial[Any],
        files: Sequence[Output],
        saved: Mapping[str, tuple[str, OutputName]],
        to: Destination,
        *,
        job: str = MEANS_JOB,
        inputs: Mapping[str, Any] | None = None,
        inputs_from: InputsFrom | None = None,
        **options: Any,
    ) -> Stage:
        """Make a stage that runs an interface on `files`.

        `saved` gives each output's field in the stage's outputnode, and its name. `inputs` are
        further inputs that follow from the files, such as whose they are. `options` are those of
        `StageSpec`.
        """
        values, inputs_from = {"in_files": paths(files), **(inputs or {})}, inputs_from or {}
        fields = [*values, *(field for read in inputs_from.values() for field in read)]
        spec = self._spec(kind, interface, fields, saved, options)
        name = stage_name(kind, label)
        return Stage(name, label, spec, values, files_digest(files), [to], inputs_from, job=job)

    def table(
        self,
        label: str,
        rows: Sequence[Mapping[str, Any]],
        suffix: str,
        to: Destination,
        *,
        job: str,
        notes: Sequence[Note] = (),
        clears: Sequence[Output] | None = None,
    ) -> Stage:
        """Make a stage that writes rows as a table.

        With `clears`, it also deletes our other files in its folder, apart from those given. A
        thresholded map that was not made again would otherwise pass for a result.
        """
        saved = {"table_file": ("table_file", OutputName(suffix, has_sidecar=False))}
        spec = self._spec("table", partial(WriteTable), ["rows"], saved, {})
        digests = {"its content": digest([rows, [note.text for note in notes]])}
        return Stage(
            stage_name(suffix, label),
            label,
            spec,
            {"rows": list(rows)},
            digests | (files_digest(clears) if clears else {}),
            [to],
            notes=tuple(notes),
            job=job,
            clears=None if clears is None else (to.folder, frozenset(o.name for o in clears)),
        )

    def _spec(
        self,
        kind: str,
        interface: partial[Any],
        inputs: Sequence[str],
        saved: Mapping[str, tuple[str, OutputName]],
        options: Mapping[str, Any],
    ) -> StageSpec:
        identity = repr([kind, interface, inputs, saved, options])
        if identity not in self._specs:
            ports = {output: field for output, (field, _) in saved.items()}
            ports |= {table: table for table in options.get("tables", ())}
            build = partial(_init_step_wf, self.settings, kind, interface, inputs, ports)
            options = {"shows_notes": False, "skip_note": None, **options}
            self._specs[identity] = StageSpec(kind, build, dict(saved.values()), **options)
        return self._specs[identity]

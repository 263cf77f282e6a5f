"""Stages: workflows whose outputs are saved together, with a manifest, and are enough to go on.

A participant, a task of a batch and the group each yield stages. This module says which of them
are out of date and why, and wires those into one workflow.
"""

import json
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import networkx as nx
from nipype import Node, Workflow
from nipype.utils.filemanip import ensure_list

from brant_nipype._nipype import graph_of
from brant_nipype.datasets.scans import Scan
from brant_nipype.errors import format_list
from brant_nipype.interfaces.base.revision import revision_of
from brant_nipype.interfaces.base.specs import Parameter
from brant_nipype.interfaces.derivatives import SaveStage, Saving
from brant_nipype.io.records import digest
from brant_nipype.nodes import StepNode
from brant_nipype.notes import Code, Failure, Note
from brant_nipype.state.jobs import Plan
from brant_nipype.state.manifests import StageKey, StageManifest, contents_digest, state_digest
from brant_nipype.state.outputs import Destination, OutputName
from brant_nipype.state.store import JobStore
from brant_nipype.workflows.wiring import connect, connected_outputs

ANATOMY, BOLD, QUALITY, DENOISING = "anatomy", "preprocessing", "quality", "denoising"
MASKING, SERIES, MATRIX = "masking", "series_connectivity", "import_matrix"
DIFFUSION, MORPHOMETRY = "diffusion", "morphometry"

SAVE = "save"  # The name of each stage's last node.
NEVER_RUN = "not computed yet"
FORMAT_1 = "saved in format 1, whose records cannot show whether it is current"
_RUN_SKIPPED = Note("It is skipped: {cause}", Code.RUN_SKIPPED)

# By the stage that is read: the field of its outputnode, by the field of this one's inputnode.
InputsFrom = Mapping[str, Mapping[str, str]]


def joined(*parts: str) -> str:
    """Join the parts of a name that are not empty."""
    return "_".join(filter(None, parts))


@dataclass(frozen=True, eq=False)
class StageSpec:
    """A workflow and the names of its outputs. Many stages share one, so planning stays quick."""

    kind: str
    build: Callable[..., Workflow]  # Takes `name` and `n_procs`.
    names: Mapping[str, OutputName]  # For each field of the outputnode that would be kept.
    inputs_from: InputsFrom = field(default_factory=dict)
    user_files: tuple[str, ...] = ()  # The fields that take the user's files for the run.
    variant: tuple[str, ...] = ()  # Its strategy and atlas, where there are several.
    tables: tuple[str, ...] = ()  # Fields whose rows are kept in the manifest, not as a file.
    shows_notes: bool = True  # Whether its steps' notes reach the status.
    # These failures skip the stage and what follows it, until its key changes.
    skipped_by: tuple[Code, ...] = (Code.NOTHING_LEFT,)
    skip_note: Note | None = _RUN_SKIPPED  # Its text may hold {cause} or {failure}.

    @cached_property
    def _workflow(self) -> Workflow:
        return self.build(name="spec", n_procs=1)

    @cached_property
    def saved(self) -> dict[str, OutputName]:
        """The names of the outputs that this workflow really makes."""
        made = connected_outputs(self._workflow) if self.names else ()
        return {field: name for field, name in self.names.items() if field in made}

    def outputs_among(self, fields: Iterable[str]) -> dict[str, str]:
        """Return those of these fields that it saves, in the form of `inputs_from`."""
        return {field: field for field in fields if field in self.saved}

    @cached_property
    def steps(self) -> dict[StepNode, list[StepNode]]:
        """Each step with those that it follows, in an order in which they can run."""
        graph = graph_of(self._workflow)
        graph = graph.subgraph(node for node in graph if isinstance(node, StepNode))
        order = nx.lexicographical_topological_sort(graph, key=lambda node: node.name)
        return {node: list(graph.predecessors(node)) for node in order}

    @cached_property
    def at_default(self) -> set[str]:
        """The parameters that have their default."""
        return {
            f"{node.name}.{name}"
            for node in self.steps
            for name, trait in node.inputs.items()
            if trait.usedefault and getattr(node.inputs, name) == trait.default_value()[1]
        }

    @cached_property
    def shared_files(self) -> list[Path]:
        """The files that its steps read for every participant, such as an atlas."""
        return [Path(path) for node in self.steps for path in node.inputs.files()]

    @cached_property
    def key(self) -> StageKey:
        """The part of a stage's key that does not depend on whose data it gets."""
        files, parameters, revisions = {}, {}, {}
        for node in self.steps:
            step: type = type(node.interface)
            revisions[step.__name__] = revision_of(step)
            is_file = node.inputs.trait_names(is_input_file=True)
            for name, value in _resolved_inputs(node.interface).items():
                if name in is_file:  # By content, since an atlas moves with the output folder.
                    paths = map(Path, ensure_list(value))
                    files[f"the {name} of {node.name}"] = contents_digest(paths)
                else:
                    parameters[f"{node.name}.{name}"] = value
        return StageKey({}, json.loads(json.dumps(parameters)), self._wiring(), revisions, files)

    def _wiring(self) -> str:
        graph = graph_of(self._workflow)
        nodes = {node.name: type(node.interface).__name__ for node in graph}
        edges = sorted(
            (source.name, target.name, pair)
            for source, target, pairs in graph.edges(data="connect")
            for pair in pairs
        )
        names = {
            field: [name.suffix, list(name.entities.items()), name.after_step, name.measure]
            for field, name in self.saved.items()
        }
        return digest([nodes, edges, names, list(self.inputs_from.values())])


def _resolved_inputs(interface: Any) -> dict[str, Any]:
    """Return a step's inputs, with the values that a named strategy or convention stands for."""
    values = interface.inputs.get_traitsfree()
    kinds = (trait.trait_type for _, trait in interface.inputs.items())
    for section in {kind.section for kind in kinds if isinstance(kind, Parameter)}:
        if hasattr(section, "resolved"):
            values |= interface.options(section).resolved().model_dump()
    unset = (
        name for name in interface.inputs.trait_names(is_input_file=True) if not values.get(name)
    )
    left_out = {"num_threads", "code_version", *unset}
    return {name: value for name, value in values.items() if name not in left_out}


@dataclass(frozen=True, eq=False)
class Stage:
    """A `StageSpec` with the data that it is applied to."""

    name: str  # Of its manifest and its workflow.
    label: str  # For messages.
    spec: StageSpec
    inputs: Mapping[str, Any]  # For its inputnode.
    input_digests: Mapping[str, str]  # By how a message calls each.
    destinations: Sequence[Destination]
    inputs_from: InputsFrom = field(default_factory=dict)  # By the stages' names.
    about: str = ""  # The run that its notes are about.
    notes: tuple[Note, ...] = ()  # What is known without running it.
    scan: Scan | None = None  # With `t1w`, these give the size of its data.
    t1w: Scan | None = None
    job: str = ""  # In the group, which of a cluster's jobs does it.
    clears: tuple[str, frozenset[str]] | None = None  # See `Saving`.
    # The dataset's files that it reads, by how a message calls them.
    sources: Mapping[str, Sequence[Path]] = field(default_factory=dict)
    combines: tuple[str, ...] = ()  # The runs behind it, if it is of several.

    @property
    def title(self) -> Note:
        """An empty note about its run and variant, as a pattern for others."""
        return Note("", about=self.about, variant=", ".join(filter(None, self.spec.variant)))

    @property
    def key(self) -> StageKey:
        states = {name: state_digest(paths) for name, paths in self.sources.items()}
        return replace(self.spec.key, inputs=states | dict(self.input_digests))

    def key_beside(self, manifest: StageManifest) -> StageKey:
        """Return its key to compare with a manifest's. A file that was only copied is unchanged."""
        key, earlier = self.key, manifest.key.inputs if manifest.key else {}
        copied = {
            name: earlier[name]
            for name, paths in self.sources.items()
            if name in manifest.contents
            and earlier[name] != key.inputs[name]
            and manifest.contents[name] == contents_digest(paths)
        }
        return replace(key, inputs=key.inputs | copied) if copied else key

    @property
    def at_default(self) -> set[str]:
        return self.spec.at_default

    @property
    def n_steps(self) -> int:
        return len(self.spec.steps)

    def manifest(self, launch: str, upstream: Mapping[str, str]) -> StageManifest:
        """Start its manifest. `upstream` gives the launch that made each stage that it reads."""
        kind, run = self.spec.kind, self.destinations[0].run
        return StageManifest(
            self.key, launch, dict(upstream), kind, run, notes=self.notes, combines=self.combines
        )

    def skipped(self, manifest: StageManifest, failure: Failure) -> StageManifest:
        """Complete its manifest, after a failure that skips it."""
        cause = Note(failure.text, failure.code).titled_like(self.title)
        reason = str(cause if self.about else failure)
        notes = []
        if note := self.spec.skip_note:
            text = note.text.format(cause=failure.text, failure=failure)
            notes.append(replace(note, text=text).titled_like(self.title))
        return replace(manifest, notes=tuple(notes), skipped_because=reason)

    def explain(self, node_name: str, failure: Failure) -> Failure:
        """Return a node's failure with a sentence that says what failed, and for which run."""
        action = f"Saving {self.spec.kind}" if node_name == SAVE else node_name
        where = str(self.title).removesuffix(": ") or self.label
        text = f"{action} failed for {where}: {failure}"
        return Failure(text, failure.code, run=self.destinations[0].run)

    def add_saving(self, workflow: Workflow, saving: Saving) -> None:
        """Add the node that saves its outputs and writes its manifest."""
        save = Node(SaveStage(saving), SAVE)
        connect(workflow, workflow.get_node("outputnode"), save, *saving.names, *saving.tables)


@dataclass
class StageList:
    """Stages in an order in which they can run, each either up to date or not."""

    store: JobStore
    plan: Plan
    stages: dict[str, Stage] = field(default_factory=dict)
    current: dict[str, StageManifest] = field(default_factory=dict)
    outdated: dict[str, str] = field(default_factory=dict)  # The reason for each.
    # Stages that have nothing to read, because one before them was skipped.
    dropped: set[str] = field(default_factory=set)
    # In the group: what keeps a job's further stages from being listed.
    failures: dict[str, Failure] = field(default_factory=dict)
    tried: Collection[str] = ()  # Those of these that are still out of date have failed.
    restored: Mapping[str, str] = field(default_factory=dict)  # See `to_restore`.

    def is_usable(self, name: str) -> bool:
        """Return whether a stage has results, or may yet get them."""
        if manifest := self.current.get(name):
            return not manifest.skipped_because
        is_awaited = name in self.outdated and name not in self.tried
        return is_awaited and all(map(self.is_usable, self.stages[name].inputs_from))

    def add(self, stage: Stage) -> StageManifest | None:
        """Add a stage after those that it reads. Returns its manifest if it is up to date."""
        self.stages[stage.name] = stage
        earlier = [self.current.get(name) for name in stage.inputs_from]
        if self.dropped & stage.inputs_from.keys() or any(m and m.skipped_because for m in earlier):
            self.dropped.add(stage.name)
            return None
        manifest = self.store.read_manifest(self.plan, stage.name)
        if reason := self._why_outdated(stage, manifest):
            self.outdated[stage.name] = reason
            return None
        assert manifest
        self.current[stage.name] = manifest
        return manifest

    def add_all(self, stages: Iterable[Stage]) -> "StageList":
        for stage in stages:
            self.add(stage)
        return self

    def _why_outdated(self, stage: Stage, manifest: StageManifest | None) -> str:
        if not manifest:
            return NEVER_RUN
        if not manifest.key:
            return FORMAT_1
        if changes := list(
            stage.key_beside(manifest).changes_since(manifest.key, stage.at_default)
        ):
            return format_list(changes, 3)
        for name in stage.inputs_from:
            if name not in self.current:
                return f"it reads {self.stages[name].label}, which is out of date"
            if manifest.upstream.get(name) != self.current[name].launch:
                return f"it reads {self.stages[name].label}, which was computed again"
        if missing := manifest.first_missing(self.store.out_dir):
            return f"its output {Path(missing).name} is missing or has another size"
        return self.restored.get(stage.name, "")

    def to_restore(self, everything: bool, fields: Collection[str] = ()) -> dict[str, str]:
        """Return the current stages that must be computed again for a file that was not kept.

        The file is needed by a stage that has to run, or is of these `fields`, or `everything` is.
        Each has its reason.
        """
        wanted: list[tuple[str, Collection[str] | None]] = [
            (other, read.values())
            for name in (*self.outdated, *self.helpers(self.outdated))
            for other, read in self.stages[name].inputs_from.items()
        ]
        wanted += [(name, None if everything else fields) for name in self.current]
        return {
            name: "some of its images were not kept, and are needed now"
            for name, needed in wanted
            if name in self.current and self.current[name].first_deleted(needed)
        }

    def helpers(self, wanted: Collection[str]) -> list[str]:
        """List other stages that must run too, for the unfiltered series, which is not saved."""
        return [
            other
            for name in wanted
            for other, fields in self.stages[name].inputs_from.items()
            if other not in wanted
            and not self.stages[other].spec.saved.keys() >= {*fields.values()}
        ]

    def upstream(self, name: str) -> dict[str, str]:
        """Return the launch that made, or is about to make, each stage that this one reads."""
        return {
            other: self.current[other].launch if other in self.current else self.plan.launch
            for other in self.stages[name].inputs_from
        }


def init_stages_wf(
    listed: StageList,
    wanted: Mapping[str, int],
    *,
    name: str,
    up_to: str | None = None,
    rename: Callable[[str], str] = str,
) -> Workflow:
    """Compute and save the `wanted` stages, each with at most so many threads for a node.

    What they read of other stages comes from the output folder. With `up_to`, they run only as far
    as that step, and are not saved. `rename` makes each stage's name that of its workflow.
    """
    wf, built, out_dir = Workflow(name), dict[str, Workflow](), listed.store.out_dir
    threads = dict.fromkeys(listed.helpers(wanted), max(wanted.values())) | dict(wanted)
    for stage in listed.stages.values():
        if stage.name not in threads:
            continue
        part = stage.spec.build(name=rename(stage.name), n_procs=threads[stage.name])
        wf.add_nodes([part])
        built[stage.name], inputs = part, dict(stage.inputs)
        for other, fields in stage.inputs_from.items():
            if other in built:
                connect(wf, built[other], part, *((there, here) for here, there in fields.items()))
            else:
                saved = listed.current[other]
                inputs |= {here: saved.port_value(there, out_dir) for here, there in fields.items()}
        if inputs:
            part.get_node("inputnode").inputs.trait_set(**inputs)
        if stage.name in wanted and up_to:
            last, graph = part.get_node(up_to), graph_of(part)
            part.remove_nodes(set(graph) - {last, *nx.ancestors(graph, last)})
        elif stage.name in wanted:
            _add_saving(part, stage, listed)
    return wf


def _add_saving(part: Workflow, stage: Stage, listed: StageList) -> None:
    store, plan, spec = listed.store, listed.plan, stage.spec
    saving = Saving(
        store.out_dir,
        store.manifest_file(plan.subject_id, stage.name),
        stage.manifest(plan.launch, listed.upstream(stage.name)),
        partial(store.require_ours, plan.subject_id, plan.launch),
        spec.saved,
        stage.destinations,
        spec.tables,
        stage.title if spec.shows_notes else None,
        stage.clears,
        stage.sources,
    )
    stage.add_saving(part, saving)

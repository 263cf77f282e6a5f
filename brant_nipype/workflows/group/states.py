"""The stages of dynamic states: one clustering of all included runs, then each set's tables."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from brant_nipype.core.regions.windows import window_frames
from brant_nipype.datasets.scans import Scan, ScanKind
from brant_nipype.errors import InputError, prefix_errors
from brant_nipype.interfaces.fc.states import DynamicStates, ScanStates
from brant_nipype.io.acquisition import stated_tr
from brant_nipype.io.entities import join_entities
from brant_nipype.io.records import digest
from brant_nipype.notes import Code, Note
from brant_nipype.settings import Settings
from brant_nipype.settings.states import DynamicStatesSettings
from brant_nipype.state.index import RunOutputs
from brant_nipype.state.outputs import Destination, Entities, Output, OutputKind, OutputName
from brant_nipype.state.samples import ICA, STATES
from brant_nipype.workflows.group.builder import REFUSALS, SAMPLE_JOB, StageBuilder, destination
from brant_nipype.workflows.group.means import participant_ids
from brant_nipype.workflows.group.sets import RunKey, RunSet
from brant_nipype.workflows.stages import Stage, StageList

# Series that differ in these have other regions or another denoising, and so states of their own.
# Sessions and tasks share theirs, or they could not be compared.
_APART = ("space", "cohort", "res", "den", "atlas", "seg", "desc")
_TABLES = {"windows": "sequences", "runs": "runs", "summary": "summary", "choice": "choice"}


def _clustering_stage(builder: StageBuilder, series: Sequence[Output], to: Destination) -> Stage:
    saved = {"state_files": ("state_files", OutputName("relmat", after_step={}))}
    for port, suffix in _TABLES.items():
        saved[f"{port}_file"] = f"state_{port}_file", OutputName(suffix, kind=OutputKind.TABLE)
    stage = builder.step(
        STATES,
        f"the states in {to.folder}",
        partial(DynamicStates, **dict(builder.settings.state_options)),
        series,
        saved,
        to,
        job=SAMPLE_JOB,
        inputs=participant_ids(series) | {"runs": [output.run for output in series]},
        shows_notes=True,
        skipped_by=REFUSALS,  # The other measures can still be tested.
        skip_note=Note("No states were found: {failure}", Code.STATES_NOT_FOUND),
    )
    # Fewer states than before would leave the others' matrices behind.
    return replace(stage, about=to.folder, clears=(to.folder, frozenset()))


def _metrics_stage(
    builder: StageBuilder, windows: Output, runs: RunSet, series: Sequence[Output], to: Destination
) -> Stage | None:
    """Make the stage that writes the tables of a set's scans; None if none was clustered."""
    clustered = {(output.subject_id, output.run) for output in series}
    rows = [
        [scan.subject_id, scan.name, own]
        for scan in runs.runs
        if (own := [run for run in scan.runs if (scan.subject_id, run) in clustered])
    ]
    if not rows:
        return None
    entities = {**runs.entities, **_apart(windows)}
    saved = {
        port: (port, OutputName("metrics", {"stat": stat}, measure=DynamicStates.__name__))
        for port, stat in (("metrics_file", "states"), ("transitions_file", "statetransitions"))
    }
    place = replace(destination("", entities, [windows], runs.run_name), folder=to.folder)
    stage = builder.step(
        "state_metrics",
        f"the states of {place.prefix or 'every scan'}",
        partial(ScanStates),
        [windows],
        saved,
        place,
        job=SAMPLE_JOB,
        inputs={"rows": rows},
    )
    return replace(stage, input_digests={**stage.input_digests, "its scans": digest(rows)})


def _apart(output: Output) -> dict[str, str]:
    return {key: value for key, value in output.entities.items() if key in _APART}


def add_state_stages(
    builder: StageBuilder,
    listed: StageList,
    kept: Sequence[RunOutputs],
    sets: Iterable[RunSet],
    compared: Callable[[RunOutputs], Entities],
) -> dict[RunSet, list[Stage]]:
    """Add the clustering for each atlas and strategy, and each set's tables once that is done.

    Returns the stages that the tests of each set have to wait for. Runs for which `compared` gives
    other entities have another group ICA, so the states of its components are found apart.
    """
    stages: dict[RunSet, list[Stage]] = {runs: [] for runs in sets}
    if "dynamic_states" not in builder.settings.measures:
        return stages
    grouped = {(s.subject_id, run) for runs in stages for s in runs.runs for run in s.runs}
    samples = defaultdict(list)
    for run in (run for run in kept if (run.subject_id, run.name) in grouped):
        for output in (output for output in run.outputs if output.field == "timeseries_file"):
            own_ica = compared(run) if output.entities.get("seg") == ICA else {}
            samples[tuple({**own_ica, **_apart(output)}.items())].append(output)
    for key, series in samples.items():
        folder = f"{STATES}/{join_entities(dict(key)) or 'regions'}"
        to = destination(folder, dict(key), series)
        to = replace(to, entities={"analysis": STATES, **to.entities})
        manifest = listed.add(clustering := _clustering_stage(builder, series, to))
        made = manifest.outputs(listed.store.out_dir) if manifest else []
        windows = next((output for output in made if output.field == "state_windows_file"), None)
        for runs, own in stages.items():
            own.append(clustering)
            if windows and (tables := _metrics_stage(builder, windows, runs, series, to)):
                listed.add(tables)
                own.append(tables)
    return stages


def preview_states(
    settings: Settings, scans: Mapping[str, Sequence[Scan]], excluded: Collection[RunKey]
) -> Iterator[str]:
    """Say what will be clustered. Raises `InputError` if these runs can have no windows."""
    if "dynamic_states" not in settings.measures:
        if settings.dynamic_states != DynamicStatesSettings():
            yield '[dynamic_states] is not used, since measures lacks "dynamic_states".'
        return
    runs = [
        scan
        for name, found in scans.items()
        for scan in found
        if scan.kind in (ScanKind.BOLD, ScanKind.SERIES) and (name, scan.run_name) not in excluded
    ]
    options = settings.state_options
    with prefix_errors("In [dynamic_states]"):
        if not runs:
            raise InputError("states need BOLD runs or region series, and there are none.")
        # An image without a TR has failed already, and a table may have been archived.
        if tables := [s for s in runs if s.kind is ScanKind.SERIES and s.path.exists()]:
            window_frames(options, [stated_tr(s.path, s.read_metadata()) for s in tables])
    yield f"The sliding windows of {len(runs)} runs give {options.n_states} dynamic states."

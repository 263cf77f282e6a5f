"""A study's group ICA, and the dual regression of every run on its components, in `group/ica`.

Each scan's maps and matrices then join its own results, and are averaged and tested like those.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

from nipype import Workflow

from brant_nipype.errors import InputError, format_list
from brant_nipype.interfaces import DualRegression, GroupICA
from brant_nipype.interfaces.common_ground import MapsOnGround
from brant_nipype.io.entities import ID, join_entities, split_name
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.measures import DUAL_REGRESSION, GROUP_ICA
from brant_nipype.notes import Code, Note
from brant_nipype.settings import Settings
from brant_nipype.settings.components import ComponentConnectivity, GroupICASettings
from brant_nipype.state.index import RunOutputs, step_notes
from brant_nipype.state.jobs import GROUP
from brant_nipype.state.manifests import StageManifest
from brant_nipype.state.outputs import Destination, Entities, Output, OutputName
from brant_nipype.state.samples import ICA
from brant_nipype.workflows import names
from brant_nipype.workflows.combination import Combiner
from brant_nipype.workflows.group.builder import (
    REFUSALS,
    SAMPLE_JOB,
    StageBuilder,
    destination,
    files_digest,
    stage_name,
)
from brant_nipype.workflows.group.common_ground import CommonGround, families_of, space_of
from brant_nipype.workflows.group.sets import RunKey, run_names
from brant_nipype.workflows.stages import Stage, StageList, StageSpec, joined
from brant_nipype.workflows.wiring import connect, identity_node, node_maker

Row = tuple[dict[str, str], list[Note]]  # Of `participants.tsv`, with its dual regression's notes.
_MAPS = f"{DUAL_REGRESSION}_maps"
# The fields of a run's stage, by those of the stage that averages a session's runs.
_AVERAGED = {"results": _MAPS, "matrices": "matrices", "series": "timeseries_file"}
_NO_ICA = Note("There is no group ICA of these runs: {cause}", Code.GROUP_ICA_LEFT_OUT)
_NO_MAPS = Note("It has no dual regression: {cause}", Code.GROUP_ICA_LEFT_OUT)


@dataclass
class ComponentResults:
    """What the group ICA gave each scan, and the sessions that the group is to take."""

    sessions: Sequence[RunOutputs]
    outputs: dict[RunKey, list[Output]] = field(default_factory=dict)

    def add_to(self, scan: RunOutputs) -> RunOutputs:
        """Return a scan with these results after its own."""
        more = self.outputs.get((scan.subject_id, scan.name))
        return replace(scan, outputs=[*scan.outputs, *more]) if more else scan


def is_left_untested(settings: Settings, output: Output) -> bool:
    """Return whether a component's map gives way to its smoothed copy, so that it has one test."""
    return settings.smooths and "comp" in output.entities and "fwhm" not in output.entities


def read_by_group_ica(settings: Settings) -> list[str]:
    """List the field of the series that a study's group ICA reads, if it has one."""
    series = "bold_file" if "denoise" in settings.skip else "denoised_file"
    return [series] if GROUP_ICA in settings.measures else []


def describe_ica(settings: Settings) -> str:
    """Say what a study's group ICA adds to its tests."""
    count = settings.group_ica.n_components
    text = f"Group ICA finds {count} components, and each included run gets a map of each."
    if not settings.contrasts:
        return text
    text += f" That makes {count} families of tests for each sample, and connectivity one more."
    if len(settings.joint_contrasts) < len(settings.contrasts):
        text += (
            " Each is corrected only within itself: set joint under [statistics], or choose "
            "components beforehand with select."
        )
    return text


def _init_regression_wf(settings: Settings, *, name: str, n_procs: int = 1) -> Workflow:
    """Regress a run within the common mask. Its maps go on the group's grid, and are smoothed."""
    wf, step = Workflow(name), node_maker(settings, n_procs)
    inputnode = identity_node("inputnode", ["in_file", "run_mask", "mask_file", "components_file"])
    outputnode = identity_node("outputnode", _AVERAGED.values())
    regress = step(
        DualRegression(**settings.group_ica.part(ComponentConnectivity)), DUAL_REGRESSION
    )
    finish = step(MapsOnGround(fwhm=_fwhm(settings)), "maps_on_ground")
    connect(wf, inputnode, regress, "in_file", "mask_file", "components_file")
    connect(
        wf, inputnode, finish, "run_mask", ("mask_file", "ground_file"), ("mask_file", "core_file")
    )
    connect(wf, regress, finish, ("maps", "in_files"))
    connect(wf, regress, outputnode, "matrices", "timeseries_file")
    connect(wf, finish, outputnode, ("out_files", _MAPS))
    return wf


def _fwhm(settings: Settings) -> float:
    return settings.smooth.fwhm if settings.smooths else 0.0


class GroupICAStages:
    """Lists the stages of the ICA of each task, and of each run's and session's results."""

    def __init__(
        self, builder: StageBuilder, ground: CommonGround, combinations: Mapping[RunKey, str]
    ) -> None:
        """`combinations` names the session of each run that has company in it."""
        self._builder, self._settings = builder, builder.settings
        self._ground, self._combinations = ground, combinations
        self._combiner, self._spec = Combiner(self._settings), cache(self._make_spec)
        self._strategies = (
            [""] if "denoise" in self._settings.skip else [*self._settings.denoisings]
        )

    def add(
        self,
        listed: StageList,
        runs: Sequence[RunOutputs],
        sessions: Sequence[RunOutputs],
        compared: Callable[[RunOutputs], Entities],
    ) -> ComponentResults | None:
        """Return every scan's results; None until they are up to date.

        Runs for which `compared` gives the same entities are decomposed together.
        """
        if GROUP_ICA not in self._settings.measures:
            return ComponentResults(sessions)
        families = families_of(runs, compared)
        n_outdated, causes = len(listed.outdated), []
        results, made, rows = ComponentResults([]), list[Output](), list[Row]()
        masks: dict[RunKey, Output] = {}
        for entities, family in families.items():
            common = listed.add(self._ground.masks_stage(dict(entities), family))
            if not common:
                continue
            mask = common.outputs(listed.store.out_dir)[0]
            if not (ica := listed.add(self._ica_stage(dict(entities), family, mask))):
                continue
            if ica.skipped_because:
                causes.append(ica.skipped_because)
                continue
            made += (found := ica.outputs(listed.store.out_dir))
            masks |= {(run.subject_id, run.name): mask for run in family}
            for run in family:
                rows += self._add_run(listed, run, mask, found[0], results)
        if len(listed.outdated) > n_outdated:
            return None
        if not results.outputs:
            causes += [row["reason"] for row, _ in rows] or ["No BOLD run is in a standard space."]
            raise InputError(f"Group ICA gives no result. {causes[0]}")
        results.sessions = list(self._whole_sessions(sessions, masks))
        by_name = {(run.subject_id, run.name): run for run in runs}
        for session in (session for session in results.sessions if session.combines):
            members = [by_name[key] for key in _keys(session) if key in masks]
            if members:
                self._add_session(listed, session, members, masks[_keys(members[0])[0]], results)
        if len(listed.outdated) > n_outdated:
            return None
        made += [output for outputs in results.outputs.values() for output in outputs]
        listed.add(self._table_stage(rows, made))
        return results

    def _table_stage(self, rows: Sequence[Row], made: Sequence[Output]) -> Stage:
        """Make the stage that lists the runs, and deletes the files of those that have gone."""
        notes = [Note(describe_ica(self._settings), Code.GROUP_ICA)]
        code = Code.COMPONENTS_OVERFITTED
        if short := [row[ID] for row, own in rows if any(note.code == code for note in own)]:
            text = (
                f"Runs of {format_list(short, 6)} have few degrees of freedom for so many "
                "components, so their maps are noisy. Lower n_components, or widen the band."
            )
            notes.append(Note(text, code))
        cells = [row | {"notes": " ".join(note.text for note in own)} for row, own in rows]
        label, to = "the runs of the group ICA", Destination(f"{GROUP}/{ICA}", "", {"seg": ICA})
        return self._builder.table(
            label, cells, "participants", to, job=SAMPLE_JOB, notes=notes, clears=made
        )

    def _series(self, run: RunOutputs, strategy: str) -> Output | None:
        """Return the series that a run's measures read, unless the strategy skipped the run."""
        series = _of_strategy(run, read_by_group_ica(self._settings)[0], strategy)
        if series and series.is_deleted:
            raise InputError(
                f"{series.path}: it was not kept, and group ICA needs it. Run the participant "
                "level again with these settings."
            )
        return series

    def _ica_stage(self, entities: Entities, runs: Sequence[RunOutputs], mask: Output) -> Stage:
        """The first strategy gives the components of all, so that their results can be compared."""
        series = {run: self._series(run, self._strategies[0]) for run in runs}
        if not (usable := {run: found for run, found in series.items() if found}):
            raise InputError(
                f"Group ICA takes the first strategy, which skipped every run of "
                f"{join_entities(entities)}. Put another first."
            )
        interface = partial(
            GroupICA,
            **self._settings.group_ica.part(GroupICASettings),
            mask_file=str(mask.path),
            series_fwhm=_fwhm(self._settings),
        )
        to = destination(ICA, {**entities, "seg": ICA}, usable.values())
        stage = self._builder.step(
            GROUP_ICA,
            f"the group ICA of {join_entities(entities)}",
            interface,
            list(usable.values()),
            {
                "components_file": ("components_file", OutputName("components")),
                "table_file": ("component_table", OutputName("metrics")),
            },
            to,
            job=SAMPLE_JOB,
            inputs=run_names(list(usable)),
            shows_notes=True,
            skipped_by=REFUSALS,  # A task that few people have must not stop the others.
            skip_note=_NO_ICA,
        )
        return replace(stage, about=to.prefix)

    def _make_spec(self, strategy: str) -> StageSpec:
        return StageSpec(
            DUAL_REGRESSION,
            partial(_init_regression_wf, self._settings),
            names.component_names(strategy),
            variant=(strategy,),
            shows_notes=False,
            skipped_by=(Code.NOTHING_LEFT, *REFUSALS),
            skip_note=_NO_MAPS,
        )

    def _add_run(
        self,
        listed: StageList,
        run: RunOutputs,
        mask: Output,
        components: Output,
        results: ComponentResults,
    ) -> Iterator[Row]:
        """Add a run's dual regressions. Yields the row and notes of each that is up to date."""
        own_mask = run.find("analysis_mask") or run.find("mask_file") or mask
        for strategy in self._strategies:
            if not (series := self._series(run, strategy)):
                continue
            files = {"in_file": series, "run_mask": own_mask}
            files |= {"mask_file": mask, "components_file": components}
            stage = _scan_stage(run, self._spec(strategy), files, mask, [series, components])
            if manifest := listed.add(stage):
                _collect(results, run, manifest, mask)
                reason = manifest.skipped_because
                row = {ID: run.subject_id, "run": run.name, "strategy": strategy}
                row |= {"included": "no" if reason else "yes", "reason": reason}
                made = manifest.outputs(mask.root)
                tables = (output for output in made if output.field == "timeseries_file")
                yield row, [note for table in tables for note in step_notes(read_sidecar(table))]

    def _add_session(
        self,
        listed: StageList,
        session: RunOutputs,
        runs: Sequence[RunOutputs],
        mask: Output,
        results: ComponentResults,
    ) -> None:
        """Add the mean of a session's runs, weighted as the participant's own results are."""
        for strategy in self._strategies:
            spec, files = self._spec(strategy), {"mask_file": mask}
            inputs_from: dict[str, dict[str, str]] = {}
            for run in runs:
                name = stage_name(spec.kind, _label(run, spec))
                if name in listed.current and listed.is_usable(name):
                    n = len(inputs_from) + 1
                    dof = _of_strategy(run, "regressors_file", strategy) or run.find("bold_file")
                    files |= {f"mask_{n}": mask, f"dof_{n}": dof or mask}
                    inputs_from[name] = {f"{here}_{n}": port for here, port in _AVERAGED.items()}
            if not inputs_from:
                continue
            mean = self._combiner.mean_spec(spec, ("mask", "dof", *_AVERAGED), len(inputs_from), "")
            sources = [series for run in runs if (series := self._series(run, strategy))]
            stage = _scan_stage(session, mean, files, mask, sources)
            if manifest := listed.add(replace(stage, inputs_from=inputs_from)):
                _collect(results, session, manifest, mask)

    def _whole_sessions(
        self, sessions: Sequence[RunOutputs], masks: Mapping[RunKey, Output]
    ) -> Iterator[RunOutputs]:
        """Yield the sessions. Runs that had no measure to combine become one here."""
        together = defaultdict(list)
        for scan in sessions:
            key = scan.subject_id, scan.name
            is_bare = key in masks and not any(output.measure for output in scan.outputs)
            name = self._combinations.get(key, scan.name) if is_bare else scan.name
            together[scan.subject_id, name].append(scan)
        for (subject_id, name), scans in together.items():
            if len(scans) == 1:
                yield scans[0]
            else:
                mask = replace(masks[subject_id, scans[0].name], field="mask_file")
                runs = tuple(scan.name for scan in scans)
                yield RunOutputs(subject_id, name, split_name(name), [mask], combines=runs)


def _keys(scan: RunOutputs) -> list[RunKey]:
    return [(scan.subject_id, run) for run in scan.runs]


def _of_strategy(run: RunOutputs, field: str, strategy: str) -> Output | None:
    found = (output for output in run.outputs if output.field == field)
    return next((o for o in found if not strategy or o.entities["desc"] == strategy), None)


def _label(scan: RunOutputs, spec: StageSpec) -> str:
    return f"the dual regression of {joined(scan.subject_id, scan.name, *spec.variant)}"


def _scan_stage(
    scan: RunOutputs,
    spec: StageSpec,
    files: Mapping[str, Output],
    mask: Output,
    sources: Sequence[Output],
) -> Stage:
    """Make a stage that reads these files, and saves its own in the participant's folder."""
    entities = {"sub": scan.subject_id.removeprefix("sub-"), **scan.entities}
    entities |= space_of(mask) | {"seg": ICA}
    uris, label = tuple(source.uri for source in sources), _label(scan, spec)
    folder = f"{GROUP}/{ICA}/{scan.subject_id}"
    return Stage(
        stage_name(spec.kind, label),
        label,
        spec,
        {name: str(output.path) for name, output in files.items()},
        files_digest(files.values()),
        [Destination(folder, join_entities(entities), entities, uris, scan.name)],
        about=joined(scan.subject_id, scan.name),
        job=SAMPLE_JOB,
        combines=scan.combines,
    )


def _collect(
    results: ComponentResults, scan: RunOutputs, manifest: StageManifest, mask: Output
) -> None:
    if outputs := manifest.outputs(mask.root, {scan.name: mask.path}):
        results.outputs.setdefault((scan.subject_id, scan.name), []).extend(outputs)

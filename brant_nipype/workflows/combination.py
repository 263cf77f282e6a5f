"""The stages that make one result of a session's runs: their mean, or their concatenation."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from nipype import Node, Workflow
from nipype.interfaces.utility import Merge

from brant_nipype.datasets.scans import Scan, ScanKind
from brant_nipype.interfaces.combination import AverageRuns, ConcatenateRuns, IntersectMasks
from brant_nipype.io.entities import join_entities, plain_entities
from brant_nipype.io.records import digest
from brant_nipype.measures import MEASURES, Measure
from brant_nipype.notes import Code, Note
from brant_nipype.settings import Settings
from brant_nipype.settings.study import OF_MATRICES
from brant_nipype.state.jobs import workflow_name
from brant_nipype.state.outputs import Destination, Entities, OutputName, without
from brant_nipype.workflows import names
from brant_nipype.workflows.pipeline import RunPipeline
from brant_nipype.workflows.postprocessing import SMOOTHING
from brant_nipype.workflows.stages import (
    BOLD,
    DENOISING,
    MASKING,
    SERIES,
    Stage,
    StageSpec,
    joined,
)
from brant_nipype.workflows.wiring import connect, identity_node, node_maker

IsUsable = Callable[[str], bool]  # Takes a stage's name.
Port = tuple[str, str]  # A stage's name, and a field of its outputnode.
MASK, CONCATENATION = "combined_mask", "concatenation"
_OPTIONS: dict[str, Any] = {
    "skipped_by": (Code.BAD_INPUT,),  # The runs' own results are good all the same.
    "skip_note": Note("Its runs are not combined: {cause}", Code.RUNS_NOT_COMBINED),
}


def stage_name(scan: Scan, key: str) -> str:
    """Return the name of one of a run's stages, or of a combination's."""
    return f"{workflow_name(Path(scan.prefix).name)}_{key}"


def combined_entities(runs: Sequence[Entities], settings: Settings) -> list[dict[str, str]]:
    """Return the entities of the combination that each of a participant's runs is part of.

    A run that is alone in its session, or is no BOLD run or table, keeps its own.
    """
    over, members = settings.combine.over, defaultdict(list)
    for index, entities in enumerate(runs):
        if settings.combine.method != "none" and "mod" not in entities:
            members[frozenset(plain_entities(without(entities, *over)).items())].append(index)
    found = [dict(entities) for entities in runs]
    for indices in (indices for indices in members.values() if len(indices) > 1):
        longest = max((runs[index] for index in indices), key=len)
        shared = without(longest, *over)
        if any(not runs[index].keys() & set(over) for index in indices):  # That name is taken.
            pairs = (("run", "all") if key in over else (key, longest[key]) for key in longest)
            shared = dict(pairs)
        for index in indices:
            found[index] = shared
    return found


@dataclass(frozen=True)
class Combination:
    """The runs of one task in one session."""

    scan: Scan  # The first run, under the combination's name.
    runs: tuple[Scan, ...]


def find_combinations(runs: Sequence[Scan], settings: Settings) -> list[Combination]:
    """Group a participant's runs. Runs that stay in their own space are not aligned with others."""
    is_aligned = "normalize" not in settings.skip
    runs = [run for run in runs if is_aligned or run.space or run.kind.is_table]
    members = defaultdict(list)
    for run, entities in zip(
        runs, combined_entities([run.output_entities for run in runs], settings), strict=True
    ):
        members[f"{run.prefix.rpartition('/')[0]}/{join_entities(entities)}"].append(run)
    return [
        Combination(replace(found[0], name=name), tuple(found))
        for name, found in members.items()
        if len(found) > 1
    ]


@dataclass(frozen=True, eq=False)
class RunStages:
    """A run's stages, by the ends of their names."""

    scan: Scan
    pipeline: RunPipeline
    specs: Mapping[str, StageSpec]
    names: Mapping[str, str]

    @property
    def mask(self) -> Port:
        if MASKING in self.specs:
            return self.names[MASKING], "analysis_mask"
        return self.names[BOLD], "mask_file"

    def series(self, strategy: str, for_dof: bool = False) -> Port:
        """Return where its measures' series is; or the file that tells its degrees of freedom."""
        if SERIES in self.specs:
            return self.names[SERIES], "timeseries_file"
        if (key := joined(strategy, DENOISING)) in self.specs:
            return self.names[key], "regressors_file" if for_dof else "denoised_file"
        return self.names[BOLD], "bold_file"


def _result_of(spec: StageSpec) -> tuple[str, Measure] | None:
    """Return the field that holds a stage's maps or matrices, with their measure, if it has any."""
    if spec.kind not in (SMOOTHING, *OF_MATRICES):
        for field, name in spec.saved.items():
            if name.measure:
                return field, MEASURES[name.measure]
    return None


def _init_combining_wf(
    settings: Settings,
    steps: Sequence[tuple[str, Callable[[], Any], Mapping[str, str], Mapping[str, str]]],
    n_runs: int,
    *,
    name: str,
    n_procs: int = 1,
) -> Workflow:
    """Run steps on what several runs give: the inputnode has `FIELD_1`, `FIELD_2` and so on.

    A step is given as its name, its interface, the field behind each of its list inputs, and the
    outputnode's field of each output. It also gets `mask_file`, if it reads the runs' masks.
    """
    wf, step = Workflow(name), node_maker(settings, n_procs)
    listed = dict.fromkeys(field for _, _, lists, _ in steps for field in lists.values())
    numbers = range(1, n_runs + 1)
    numbered = [f"{field}_{number}" for field in listed for number in numbers]
    inputnode = identity_node("inputnode", ["mask_file", *numbered])
    outputnode = identity_node("outputnode", [f for *_, outputs in steps for f in outputs.values()])
    for node_name, interface, lists, outputs in steps:
        node = step(interface(), node_name)
        for target, field in lists.items():
            merge = Merge(n_runs, no_flatten=True)
            gather = Node(merge, f"{node_name}_{target}", run_without_submitting=True)
            connect(wf, inputnode, gather, *((f"{field}_{n}", f"in{n}") for n in numbers))
            connect(wf, gather, node, ("out", target))
        if "run_masks" in lists:
            connect(wf, inputnode, node, "mask_file")
        connect(wf, node, outputnode, *outputs.items())
    return wf


class Combiner:
    """Makes the stages of combinations. Those with as many runs of one pipeline share specs."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._mask_spec = cache(self._make_mask_spec)
        self._concatenation_spec = cache(self._make_concatenation_spec)
        self.mean_spec = cache(self._make_mean_spec)

    def stages(
        self, scan: Scan, runs: Sequence[RunStages], place: Destination, is_usable: IsUsable
    ) -> Iterator[Stage]:
        """Yield a combination's stages. Each measure takes the runs that have a result of it."""
        specs = {key: spec for run in reversed(runs) for key, spec in run.specs.items()}
        having = {
            key: [run for run in runs if key in run.specs and is_usable(run.names[key])]
            for key, spec in specs.items()
            if _result_of(spec)
        }
        having = {key: found for key, found in having.items() if found}
        usable = [run for run in runs if any(run in found for found in having.values())]
        if len(usable) < 2:
            return
        make = partial(_stage, scan, place)
        mask = {} if scan.kind.is_table else {stage_name(scan, MASK): {"mask_file": "mask_file"}}
        if mask:
            spec = self._mask_spec(usable[0].pipeline, len(usable))
            yield make(MASK, spec, usable, _numbered({"mask": [run.mask for run in usable]}))
        concatenated: set[str] = set()
        for key, spec in specs.items():
            if key in having and self._concatenates(spec):
                strategy, found = _strategy_of(spec), having[key]
                series_key = joined(strategy, CONCATENATION)
                if series_key not in concatenated:
                    concatenated.add(series_key)
                    series_spec = self._concatenation_spec(found[0].pipeline, strategy, len(found))
                    lists = _run_lists(found, strategy, bool(mask))
                    lists["series"] = [run.series(strategy) for run in found]
                    yield make(series_key, series_spec, found, _numbered(lists) | mask)
                field = "denoised_file" if mask else "in_file"
                read = {stage_name(scan, series_key): {field: "concatenated_file"}}
                yield make(key, spec, found, read | mask)
            elif key in having:
                yield self._mean_stage(make, key, spec, having[key], mask)
            elif sources := spec.inputs_from.keys() & having.keys():  # Smoothing or networks.
                (source,) = sources
                read = {stage_name(scan, source): dict(spec.inputs_from[source])}
                read |= mask if spec.kind == SMOOTHING else {}
                yield make(key, spec, having[source], read)

    def _concatenates(self, spec: StageSpec) -> bool:
        """Return whether a measure is taken of the joined series. It must not depend on times."""
        measure = (_result_of(spec) or ("", None))[1]
        if self._settings.combine.method != "concatenate" or not (measure and measure.concatenates):
            return False
        options = getattr(self._settings, measure.name)
        timed = ("windows", "conditions", "window_length")
        return not any(getattr(options, name, None) for name in timed)

    def _mean_stage(
        self,
        make: Callable[..., Stage],
        key: str,
        spec: StageSpec,
        runs: Sequence[RunStages],
        mask: dict[str, dict[str, str]],
    ) -> Stage:
        result = _result_of(spec)
        assert result
        field, measure = result
        has_maps = field != "matrices"
        lists = _run_lists(runs, _strategy_of(spec), has_maps)
        if measure.series == "bold_file":  # A task model states its own degrees of freedom.
            del lists["dof"]
        lists["results"] = [(run.names[key], field) for run in runs]
        if has_maps and "matrices" in spec.saved:
            lists["matrices"] = [(run.names[key], "matrices") for run in runs]
        if "timeseries_file" in spec.saved:
            lists["series"] = [(run.names[key], "timeseries_file") for run in runs]
        if "pconn_files" in spec.saved:
            lists["parcels"] = [(run.names[key], "pconn_files") for run in runs]
        stat = runs[0].scan.output_entities.get("stat", "")
        mean_spec = self.mean_spec(spec, tuple(lists), len(runs), stat)
        return make(key, mean_spec, runs, _numbered(lists) | (mask if has_maps else {}))

    def _spec(
        self,
        kind: str,
        steps: Sequence[Any],
        n_runs: int,
        saved: Mapping[str, OutputName],
        variant: tuple[str, ...] = (),
    ) -> StageSpec:
        build = partial(_init_combining_wf, self._settings, steps, n_runs)
        return StageSpec(kind, build, saved, variant=variant, **_OPTIONS)

    def _make_mask_spec(self, pipeline: RunPipeline, n_runs: int) -> StageSpec:
        step = "intersect_masks", IntersectMasks, {"in_files": "mask"}, {"out_file": "mask_file"}
        return self._spec(MASK, [step], n_runs, names.combination_names(pipeline))

    def _make_concatenation_spec(
        self, pipeline: RunPipeline, strategy: str, n_runs: int
    ) -> StageSpec:
        lists = {"in_files": "series", "dof_files": "dof"}
        lists |= {} if pipeline.kind.is_table else {"run_masks": "mask"}
        step = "concatenate_runs", ConcatenateRuns, lists, {"out_file": "concatenated_file"}
        saved = names.combination_names(pipeline, strategy)
        return self._spec(CONCATENATION, [step], n_runs, saved, (strategy,))

    def _make_mean_spec(
        self, source: StageSpec, given: tuple[str, ...], n_runs: int, stat: str
    ) -> StageSpec:
        result = _result_of(source)
        assert result
        field, measure = result
        average = partial(
            AverageRuns,
            correlations=list(measure.correlations),
            stat=stat,
            skip_zeros=measure.zero_is_missing,
        )
        wanted = {"run_files": "results", "dof_files": "dof", "run_masks": "mask"}
        wanted["run_pconn_files"] = "parcels"
        lists = {target: name for target, name in wanted.items() if name in given}
        outputs = {"out_files": field} | (
            {"pconn_files": "pconn_files"} if "parcels" in given else {}
        )
        steps: list[Any] = [(f"average_{source.kind}", average, lists, outputs)]
        if "matrices" in given:  # Beside its maps.
            lists = {"run_files": "matrices", "dof_files": "dof"}
            steps.append(("average_matrices", average, lists, {"out_files": "matrices"}))
        if "series" in given:
            output = {"out_file": "timeseries_file"}
            steps.append(("concatenate_regions", ConcatenateRuns, {"in_files": "series"}, output))
        return self._spec(source.kind, steps, n_runs, source.names, source.variant)


def _strategy_of(spec: StageSpec) -> str:
    return spec.variant[0] if spec.variant else ""


def _run_lists(runs: Sequence[RunStages], strategy: str, with_masks: bool) -> dict[str, list[Port]]:
    """Return where each run's degrees of freedom are told, and its mask."""
    lists = {"mask": [run.mask for run in runs]} if with_masks else {}
    if runs[0].scan.kind is not ScanKind.MATRIX:
        lists["dof"] = [run.series(strategy, for_dof=True) for run in runs]
    return lists


def _numbered(lists: Mapping[str, Sequence[Port]]) -> dict[str, dict[str, str]]:
    """Return the `inputs_from` that feeds each run's port to a numbered field."""
    inputs_from: dict[str, dict[str, str]] = defaultdict(dict)
    for field, ports in lists.items():
        for number, (stage, output) in enumerate(ports, start=1):
            inputs_from[stage][f"{field}_{number}"] = output
    return dict(inputs_from)


def _stage(
    scan: Scan,
    place: Destination,
    key: str,
    spec: StageSpec,
    runs: Sequence[RunStages],
    inputs_from: Mapping[str, Mapping[str, str]],
) -> Stage:
    combines = tuple(run.scan.run_name for run in runs)
    return Stage(
        name=stage_name(scan, key),
        label=joined(scan.run_name, key),
        spec=spec,
        inputs={},
        input_digests={"the set of runs that it combines": digest(combines)},
        destinations=[replace(place, sources=tuple(run.scan.uri for run in runs))],
        inputs_from=inputs_from,
        about=Path(scan.prefix).name,
        scan=scan,
        combines=combines,
    )

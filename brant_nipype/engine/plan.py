"""Planning: which stages are out of date, and the jobs that would compute them."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

from brant_nipype import interfaces
from brant_nipype.core.grid import Grid
from brant_nipype.cost_models import (
    INTERPRETER_GB,
    USUAL_SIZES,
    DataSize,
    Extent,
    Input,
    Request,
    contrast_memory_gb,
    contrast_seconds,
    estimate_sizes,
)
from brant_nipype.datasets.scans import Scan, ScanKind, unused_note
from brant_nipype.engine.freshness import check_runs, is_there
from brant_nipype.engine.members import Members
from brant_nipype.engine.reports import PAGE_GB
from brant_nipype.engine.tasks import TASK_JOB, TaskStage, sized_node
from brant_nipype.io.images import open_image
from brant_nipype.io.spaces import output_grid
from brant_nipype.measures import DUAL_REGRESSION, GROUP_ICA, MAIN_STEPS
from brant_nipype.nodes import StepNode
from brant_nipype.nodes.costs import cost_of
from brant_nipype.nodes.requests import make_request, wants_gpu
from brant_nipype.settings.components import GroupICASettings
from brant_nipype.state.index import OutputIndex
from brant_nipype.state.jobs import GROUP, Job, Launch, Plan, workflow_name
from brant_nipype.state.samples import JOINT
from brant_nipype.state.store import JobStore
from brant_nipype.workflows.group.builder import MEANS_JOB, SAMPLE_JOB
from brant_nipype.workflows.group.ica import read_by_group_ica
from brant_nipype.workflows.group.stages import GroupStages, group_jobs
from brant_nipype.workflows.group.statistics import contrast_job
from brant_nipype.workflows.participant import StageFactory
from brant_nipype.workflows.postprocessing import measure_interface
from brant_nipype.workflows.stages import FORMAT_1, NEVER_RUN, QUALITY, StageList
from brant_nipype.workflows.validation.components import count_own_maps

# Beside the largest step, each further core can then run a small one.
_GB_PER_FURTHER_CPU = 0.5
_STATES_SECONDS_PER_RUN = 2  # For 1,000 windows of 400 regions.
_SHARE_OF_ESTIMATE = 0.25  # One step's estimate has a margin that many together do not need.
_GROUP_GB, _GROUP_SECONDS_PER_RUN = 1.0, 5.0
_USUAL_CONDITIONS, _USUAL_SITES, _RESULTS_PER_MEASURE = 10, 3, 12


class Planner:
    """Lists the stages of any plan. It builds no participant's workflow, so it takes seconds."""

    def __init__(self, launch: Launch, store: JobStore) -> None:
        self._launch, self._cluster, self._store = launch, launch.settings.cluster, store
        self._factory = StageFactory(launch)

    def stage_lister(
        self, plan: Plan, members: Members | None = None
    ) -> Callable[[Collection[str]], StageList]:
        """Return a function that lists a plan's stages as they stand, given those already tried."""
        store, subject = self._store, plan.subject
        if plan.members:
            members = members or Members(self._launch, store, plan.members)
            roster = members.update(plan.roster)
            results, indexes = members.results(roster), members.indexes(roster)
            group = GroupStages(self._launch, roster, results, indexes)
            return lambda _: group.add_to(StageList(store, plan))

        def list_stages(tried: Collection[str], **restored: str) -> StageList:
            listed = StageList(store, plan, tried=tried, restored=restored)
            if plan.task:
                listed.add(TaskStage.of(plan.task, self._launch.settings, store.out_dir))
            listed.add_all(self._factory.stages(subject, listed.is_usable) if subject else ())
            settings = self._launch.settings
            more = listed.to_restore(settings.keep == "all", read_by_group_ica(settings))
            return list_stages(tried, **restored, **more) if more else listed

        return list_stages

    def complete(self, plan: Plan) -> Plan:
        """Add to a validated plan the jobs that would bring it up to date."""
        if plan.members:
            return self._complete_group(plan)
        plan = self._settle_deferred(plan)
        listed = self.stage_lister(plan)(())
        if plan.task and listed.outdated:
            request = sized_node(plan.task, self._launch.settings, self._launch.n_procs).request
            jobs = [Job(TASK_JOB, tuple(listed.outdated), request=request)]
        else:
            jobs = list(self._subject_jobs(listed))
            if self._launch.scheduler:
                jobs = [replace(job, request=self._request(job, listed)) for job in jobs]
        return replace(
            plan,
            extents={},
            stages=tuple(name for name in listed.stages if name not in listed.dropped),
            outdated=_reasons(listed),
            jobs=tuple(jobs),
            n_steps=sum(
                listed.stages[name].n_steps for name in _with_helpers(listed, listed.outdated)
            ),
            n_cached=sum(listed.stages[name].n_steps for name in listed.current),
        )

    def _settle_deferred(self, plan: Plan) -> Plan:
        """Keep the current results of the runs that this launch's flags do not ask for."""
        subject = plan.subject
        if not (subject and (deferred := [run for run in subject.runs if run.is_deferred])):
            return plan
        earlier, kept = self._store.read_plan(plan.subject_id), dict[str, Scan]()
        if earlier and earlier.subject and earlier.analysis == plan.analysis:
            sizes = {run.run_name: run.n_regions for run in earlier.subject.runs}
            known = [run for run in deferred if run.run_name in sizes and is_there(run)]
            index, asked = OutputIndex(self._store, earlier), replace(subject, runs=tuple(known))
            if found := check_runs(self._factory, self._store, index, asked, has_scans=True):
                kept = {
                    run.run_name: replace(run, is_deferred=False, n_regions=sizes[run.run_name])
                    for run in known
                    if run.run_name not in found.stale
                }
        runs = [kept.get(run.run_name, run) for run in subject.runs]
        names = {run.path.name for run in kept.values()}
        notes = [*plan.notes, *(n for n in (earlier.notes if earlier else ()) if n.about in names)]
        if unused := [run.path for run in runs if run.is_deferred]:
            notes.append(unused_note(unused, "this launch's flags do not select them"))
        runs = [run for run in runs if not run.is_deferred]
        return replace(
            plan,
            subject=replace(subject, runs=tuple(runs)) if runs else None,
            notes=tuple(notes),
            skipped_because="" if runs or plan.failures else "None of its runs is selected.",
        )

    def _subject_jobs(self, listed: StageList) -> Iterator[Job]:
        stages, outdated = listed.stages, list(listed.outdated)
        if self._launch.scheduler and self._cluster.job_per == "step":
            yield from _step_jobs(listed)
            return
        on_gpu: list[str] = []  # With the smoothing of their maps.
        if self._launch.scheduler:
            for name in outdated:
                stage = stages[name]
                if stage.inputs_from.keys() & on_gpu or self._wants_gpu(stage.spec.steps):
                    on_gpu.append(name)
        if rest := tuple(name for name in outdated if name not in on_gpu):
            yield Job("cpu", rest)
        if on_gpu:
            waits = any(stages[name].inputs_from.keys() & rest for name in on_gpu)
            yield Job("gpu", tuple(on_gpu), after=("cpu",) if waits else ())

    def _wants_gpu(self, steps: Collection[StepNode]) -> bool:
        return any(wants_gpu(node.interface, self._cluster) for node in steps)

    @cached_property
    def _grid(self) -> Grid:
        return output_grid(self._launch.settings.resample, self._launch.template)

    @cached_property
    def _n_matrices(self) -> int:
        options = self._launch.settings.roi_connectivity
        n_conditions = _USUAL_CONDITIONS if options.conditions == "all" else len(options.conditions)
        return len(options.kinds) * (1 + n_conditions)

    def _sizes(
        self, scan: Scan | None, t1w: Scan | None, known: Mapping[str, Extent]
    ) -> dict[Input, DataSize]:
        """Estimate a run's sizes. Only the headers that are not `known` are read."""
        if scan and scan.kind.is_table:
            return USUAL_SIZES
        run = (known.get(str(scan.path)) or Extent.of(scan.open_run())) if scan else None
        head = (known.get(str(t1w.path)) or Extent.of(open_image(t1w.path))) if t1w else None
        is_bold = scan and scan.kind is ScanKind.BOLD
        if run and scan and is_bold and not self._factory.pipeline(scan, bool(t1w)).normalizes:
            return estimate_sizes(head, run, run.grid)
        return estimate_sizes(head, run, self._grid)

    def _request(self, job: Job, listed: StageList) -> Request:
        """Return what a participant's job asks of the scheduler."""
        steps = [
            (listed.stages[name], node)
            for name in _with_helpers(listed, job.stages)
            for node in listed.stages[name].spec.steps
            if name not in job.stages or job.step in (None, node.name)
        ]
        of_each_run = {stage.about: stage for stage, _ in steps}
        known = listed.plan.extents
        sizes = {run: self._sizes(s.scan, s.t1w, known) for run, s in of_each_run.items()}
        costs = []
        for stage, node in steps:
            cost = cost_of(node.interface)
            size = sizes[stage.about][cost.reads]
            if stage.combines and self._launch.settings.combine.method == "concatenate":
                size = replace(size, n_frames=size.n_frames * len(stage.combines))
            if stage.scan and stage.scan.n_regions:
                size = replace(size, n_regions=stage.scan.n_regions, n_matrices=self._n_matrices)
            costs.append((cost, size))
        gpu = self._wants_gpu([node for _, node in steps])
        cpus = 1 if gpu else min(max(c.threads(size) for c, size in costs), self._launch.n_procs)
        memory_gb = INTERPRETER_GB + max(cost.memory_gb(size) for cost, size in costs)
        if self._launch.settings.report.enabled:  # Whichever job ends last draws the report.
            memory_gb = max(memory_gb, PAGE_GB)
        if not job.step:
            memory_gb += _GB_PER_FURTHER_CPU * (cpus - 1)
        seconds = sum(cost.seconds(size) for cost, size in costs)
        return make_request(cpus, memory_gb, seconds, gpu, self._cluster)

    def _complete_group(self, plan: Plan) -> Plan:
        """On a cluster, the means and each contrast are jobs of their own, after the sample's."""
        members = Members(self._launch, self._store, plan.members)
        names = group_jobs(self._launch.settings)
        if self._launch.scheduler and any(s.is_active for s in members.statuses.values()):
            listed, needed = StageList(self._store, plan), names  # Nothing can be known yet.
        else:
            listed = self.stage_lister(plan, members)(())
            busy = {listed.stages[name].job for name in listed.outdated}.union(listed.failures)
            needed = names if SAMPLE_JOB in busy else [name for name in names if name in busy]
        if JOINT in names and JOINT not in needed and set(needed) - {MEANS_JOB}:
            needed.append(JOINT)  # It cannot be listed before the tests are done.
        if listed.outdated.get(QUALITY) == NEVER_RUN and self._has_format_1_group():
            listed.outdated[QUALITY] = FORMAT_1
        if not needed:
            jobs = []
        elif not self._launch.scheduler:
            jobs, needed = [Job(GROUP)], names
        elif names == [SAMPLE_JOB, MEANS_JOB]:  # Without a test, there is little to share out.
            jobs, needed = [Job(GROUP, request=self._group_request(plan, GROUP))], names
        else:
            first = (SAMPLE_JOB,) if SAMPLE_JOB in needed else ()
            jobs = [
                Job(
                    name,
                    after=tuple(needed[:-1]) if name == JOINT else () if name in first else first,
                    request=self._group_request(plan, name),
                )
                for name in needed
            ]
        reused = [
            stage
            for stage in map(listed.stages.__getitem__, listed.current)
            if stage.job not in needed
        ]
        return replace(
            plan,
            stages=() if jobs else tuple(listed.current),  # Its jobs say which stages they find.
            outdated=_reasons(listed),
            jobs=tuple(jobs),
            n_steps=sum(listed.stages[name].n_steps for name in listed.outdated),
            n_cached=sum(stage.n_steps for stage in reused),
        )

    def _has_format_1_group(self) -> bool:
        earlier = self._store.read_plan(GROUP)
        manifests = OutputIndex(self._store, earlier).manifests.values() if earlier else ()
        return any(manifest.key is None for manifest in manifests)

    def _group_request(self, plan: Plan, job: str) -> Request:
        """Return what one of the group's jobs asks of the scheduler."""
        settings, cpus = self._launch.settings, self._launch.n_procs
        members = self._store.read_plans(plan.members)
        scans = [scan for member in members if member.subject for scan in member.subject.runs]
        extracts = bool(settings.extract.atlas_file or settings.extract.edges)
        n_passes = len(settings.denoisings) * (1 + extracts + len(settings.standardize.methods))
        seconds = _GROUP_SECONDS_PER_RUN * len(scans) * n_passes
        memory_gb = _GROUP_GB + _GB_PER_FURTHER_CPU * (cpus - 1)
        gpu = False
        if job in (GROUP, SAMPLE_JOB) and (steps := self._repeated_steps(members)):
            first = next(scan for scan in scans if scan.kind is ScanKind.BOLD)
            size = self._sizes(first, None, {})["standard"]
            costs = [cost_of(node.interface) for node in steps]
            seconds += len(scans) * sum(cost.seconds(size) for cost in costs) * _SHARE_OF_ESTIMATE
            memory_gb += max(cost.memory_gb(size) for cost in costs)
            gpu = self._wants_gpu(steps)
        if job in (GROUP, SAMPLE_JOB) and "dynamic_states" in settings.measures:
            cost, usual = MAIN_STEPS["dynamic_states"].cost, USUAL_SIZES["standard"]
            n_clusterings = len(settings.denoisings) * len(settings.regions_of("roi_connectivity"))
            seconds += n_clusterings * (cost.seconds(usual) + _STATES_SECONDS_PER_RUN * len(scans))
            memory_gb = max(memory_gb, _GROUP_GB + cost.memory_gb(usual))
        images = [scan for scan in scans if scan.kind is ScanKind.BOLD]
        if job in (GROUP, SAMPLE_JOB) and GROUP_ICA in settings.measures and images:
            ica_seconds, ica_gb = self._ica_needs(images)
            seconds, memory_gb = seconds + ica_seconds, max(memory_gb, _GROUP_GB + ica_gb)
        if scans and job not in (GROUP, SAMPLE_JOB, MEANS_JOB, JOINT):
            shape = len(scans), self._n_elements(scans[0])
            by_site = any(c.filter and contrast_job(c) == job for c in settings.contrasts)
            n_tests = _RESULTS_PER_MEASURE * len(settings.measures) + count_own_maps(settings)
            n_tests += settings.group_ica.n_components * (GROUP_ICA in settings.measures)
            n_fits = n_tests * n_passes * (_USUAL_SITES if by_site else 1)
            seconds += n_fits * contrast_seconds(settings.statistics, *shape)
            memory_gb = _GROUP_GB + cpus * contrast_memory_gb(*shape, 1)  # A test on each core.
        return make_request(cpus, memory_gb, seconds, gpu, self._cluster)

    def _ica_needs(self, scans: Sequence[Scan]) -> tuple[float, float]:
        """Return the seconds and memory of group ICA, and of the runs' dual regressions."""
        settings, size = self._launch.settings, self._sizes(scans[0], None, {})["standard"]
        ica = cost_of(interfaces.GroupICA(**settings.group_ica.part(GroupICASettings)))
        size, each = replace(size, n_scans=len(scans)), MAIN_STEPS[DUAL_REGRESSION].cost
        seconds = ica.seconds(size) + len(scans) * len(settings.denoisings) * each.seconds(size)
        return seconds, max(ica.memory_gb(size), each.memory_gb(size))

    def _repeated_steps(self, members: Sequence[Plan]) -> list[StepNode]:
        """Return the steps that the group may repeat for each run, within a common mask."""
        settings = self._launch.settings
        derives = settings.standardize.methods or settings.extract.atlas_file
        runs = (run for member in members if member.subject for run in member.subject.runs)
        has_images = any(run.kind is ScanKind.BOLD for run in runs)
        if not (has_images and (settings.contrasts or settings.statistics.retest or derives)):
            return []
        return [
            StepNode(measure_interface(settings, name), name)
            for name in settings.measures * len(settings.denoisings)
            if MAIN_STEPS[name].reach
        ]

    def _n_elements(self, scan: Scan) -> int:
        """Estimate the largest measure: the brain's voxels, or the cells of a matrix or table."""
        n_thresholds = len(self._launch.settings.network_metrics.thresholds)
        n_cells = max(scan.n_regions, 16 * n_thresholds) * scan.n_regions
        if scan.kind.is_table:
            return n_cells
        run = Extent.of(scan.open_run())
        grid = run.grid if scan.space else self._grid
        return max(n_cells, estimate_sizes(None, run, grid)["standard"].n_masked)


def _reasons(listed: StageList) -> dict[str, str]:
    return {listed.stages[name].label: reason for name, reason in listed.outdated.items()}


def _with_helpers(listed: StageList, names: Collection[str]) -> Sequence[str]:
    return list(dict.fromkeys([*listed.helpers(names), *names]))


def _step_jobs(listed: StageList) -> Iterator[Job]:
    """Yield a job for each step. A stage's last step also saves it, so it waits for the others."""
    savers: dict[str, str] = {}
    for name in listed.outdated:
        stage = listed.stages[name]
        parts = [stage.scan.run_name if stage.scan else name, *stage.spec.variant]
        start = "".join(f"{workflow_name(part)}_" for part in parts if part)
        upstream = [savers[other] for other in stage.inputs_from if other in savers]
        *others, last = stage.spec.steps
        for node, earlier in stage.spec.steps.items():
            after = [start + step.name for step in (others if node is last else earlier)]
            yield Job(start + node.name, (name,), node.name, tuple(after or upstream))
        savers[name] = start + last.name

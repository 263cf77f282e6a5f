"""What is left to do for a subject, cut into jobs with their requests."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from brant_nipype.core.grid import Grid
from brant_nipype.engine.ledger import Job, Launch, Plan
from brant_nipype.engine.pages import PAGE_GB
from brant_nipype.io.images import open_image
from brant_nipype.io.receipts import read_receipts
from brant_nipype.io.spaces import output_grid
from brant_nipype.nodes import StepNode
from brant_nipype.nodes.cost_models import INTERPRETER_GB
from brant_nipype.nodes.costs import cost_of
from brant_nipype.nodes.requests import Request, make_request, wants_gpu
from brant_nipype.nodes.sizes import USUAL_SIZES, DataSize, Input, foresee_sizes
from brant_nipype.workflows.stages import (
    Stage,
    after_skips,
    current_receipts,
    helper_stages,
    subject_stages,
)

# Beside the largest step, each further core can then run a small one.
_GB_PER_FURTHER_CPU = 0.5
_USUAL_CONDITIONS = 10


class Planner:
    """Builds no subject's workflow, so that a large study is planned in seconds."""

    def __init__(self, launch: Launch, out_dir: Path) -> None:
        self._launch, self._cluster, self._out_dir = launch, launch.settings.cluster, out_dir
        self._cookbook = launch.cookbook()

    def complete(self, draft: Plan) -> Plan:
        """Add the jobs that would bring the subject up to date."""
        if not draft.subject:
            return draft
        stages = subject_stages(draft.subject, self._cookbook)
        current = current_receipts(stages, read_receipts(self._out_dir, draft.unit, stages))
        dropped = after_skips(stages, current)
        stages = {name: stage for name, stage in stages.items() if name not in dropped}
        notes = [
            f"{stages[name].title}: {note}"
            for name, receipt in current.items()
            for note in receipt.notes
            if not any(note in current[other].notes for other in stages[name].reads)
        ]
        jobs = self._jobs(stages, [name for name in stages if name not in current])
        if self._launch.scheduler:
            jobs = (replace(job, request=self._request(job, stages)) for job in jobs)
        return replace(
            draft,
            notes=tuple(sorted({*draft.notes, *notes})),
            stages=tuple(stages),
            jobs=tuple(jobs),
            n_reused=sum(len(stages[name].recipe.steps) for name in current),
        )

    def count_steps(self, plan: Plan) -> int:
        """The steps that the plan's jobs will run."""
        if not plan.subject:
            return len(plan.jobs)
        stages = subject_stages(plan.subject, self._cookbook)
        return sum(len(_steps(job, stages)) for job in plan.jobs)

    def _jobs(self, stages: Mapping[str, Stage], stale: list[str]) -> Iterator[Job]:
        if self._launch.scheduler and self._cluster.job_per == "step":
            yield from _step_jobs(stages, stale)
            return
        on_gpu: list[str] = []  # With the smoothing of their maps.
        for name in stale if self._launch.scheduler else ():
            if stages[name].reads.keys() & on_gpu or self._wants_gpu(stages[name].recipe.steps):
                on_gpu.append(name)
        if rest := tuple(name for name in stale if name not in on_gpu):
            yield Job("cpu", rest)
        if on_gpu:
            waits = any(stages[name].reads.keys() & rest for name in on_gpu)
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

    def _sizes(self, stage: Stage) -> dict[Input, DataSize]:
        if stage.run and stage.run.kind.is_table:
            return USUAL_SIZES
        run = stage.run.open_run() if stage.run else None
        t1w = open_image(stage.t1w.path) if stage.t1w else None
        if (
            run
            and stage.run
            and stage.run.kind == "bold"
            and not self._cookbook.route(stage.run, bool(t1w)).normalizes
        ):
            return foresee_sizes(t1w, run, run.grid)
        return foresee_sizes(t1w, run, self._grid)

    def _request(self, job: Job, stages: Mapping[str, Stage]) -> Request:
        steps = _steps(job, stages)
        places = {stage.place: stage for stage, _ in steps}
        sizes = {place: self._sizes(stage) for place, stage in places.items()}
        costs = []
        for stage, node in steps:
            cost = cost_of(node.interface)
            size = sizes[stage.place][cost.reads]
            if stage.run and stage.run.n_regions:
                size = replace(size, n_regions=stage.run.n_regions, n_matrices=self._n_matrices)
            costs.append((cost, size))
        gpu = self._wants_gpu([node for _, node in steps])
        cpus = 1 if gpu else min(max(c.threads(size) for c, size in costs), self._launch.n_procs)
        memory_gb = INTERPRETER_GB + max(cost.memory_gb(size) for cost, size in costs)
        if self._launch.settings.report.enabled:  # Whichever job ends last draws the page.
            memory_gb = max(memory_gb, PAGE_GB)
        if not job.step:
            memory_gb += _GB_PER_FURTHER_CPU * (cpus - 1)
        seconds = sum(cost.seconds(size) for cost, size in costs)
        return make_request(cpus, memory_gb, seconds, gpu, self._cluster)


def _steps(job: Job, stages: Mapping[str, Stage]) -> list[tuple[Stage, StepNode]]:
    return [
        (stages[name], node)
        for name in (*helper_stages(stages, job.stages), *job.stages)
        for node in stages[name].recipe.steps
        if name not in job.stages or job.step in (None, node.name)
    ]


def _step_jobs(stages: Mapping[str, Stage], stale: list[str]) -> Iterator[Job]:
    """A stage's last step also saves it, so it waits for all of the others."""
    savers: dict[str, str] = {}
    for name in stale:
        stage = stages[name]
        place = name.removesuffix(stage.kind).partition("_")[2] or f"{stage.kind}_"
        place += "".join(f"{part}_" for part in stage.recipe.variant if part)
        upstream = [savers[other] for other in stage.reads if other in savers]
        *others, last = stage.recipe.steps
        for node, earlier in stage.recipe.steps.items():
            after = [place + step.name for step in (others if node is last else earlier)]
            yield Job(place + node.name, (name,), node.name, tuple(after or upstream))
        savers[name] = place + last.name

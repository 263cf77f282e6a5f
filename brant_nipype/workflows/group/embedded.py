"""What lets a user's own workflow test a study's maps just as its group stage does."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import TraitedSpec, traits

from brant_nipype.interfaces.base.specs import StepInputs, input_files, output_files
from brant_nipype.interfaces.base.step import KeepsFailure
from brant_nipype.settings import Settings
from brant_nipype.state.index import OutputIndex, RunOutputs, look_up
from brant_nipype.state.jobs import GROUP, Launch, Plan, new_launch_name
from brant_nipype.state.outputs import Output, OutputKind, without
from brant_nipype.state.store import JobStore
from brant_nipype.workflows.group.builder import StageBuilder
from brant_nipype.workflows.group.common_ground import CommonGround
from brant_nipype.workflows.stages import StageList, init_stages_wf


class OnCommonGroundInputs(StepInputs):
    in_files = input_files("Any results. Maps in a study's output folder are made again.")
    fraction = traits.Float(1.0, usedefault=True, desc="`fraction` of [group_mask].")
    compares_tasks = traits.Bool(False, usedefault=True, desc="All tasks get the same masks.")


class OnCommonGroundOutputs(TraitedSpec):
    out_files = output_files("The files to test in their place.")


class OnCommonGround(KeepsFailure):
    """Run the group stage's stages for differing masks, with this node's folder as their output."""

    input_spec = OnCommonGroundInputs
    output_spec = OnCommonGroundOutputs

    def execute(self, runtime: Any) -> None:
        outputs = look_up(self.inputs.in_files)
        maps = [o for o in outputs if o.kind is OutputKind.MAP and o.measure and o.subject_id]
        new = self._remake(maps) if len({output.root for output in maps}) == 1 else {}
        self._results["out_files"] = [
            str(new.get(_identity(output), given))
            for output, given in zip(outputs, self.inputs.in_files, strict=True)
        ]

    def _remake(self, maps: Sequence[Output]) -> dict[Any, Path]:
        study, here = JobStore(maps[0].root), JobStore(Path.cwd())
        plans = study.read_plans(dict.fromkeys(output.subject_id for output in maps))
        indexes = [OutputIndex(study, plan) for plan in plans]
        wanted = {(o.subject_id, run) for o in maps for run in o.combines or [o.run]}
        runs = [r for index in indexes for r in index.runs if (r.subject_id, r.name) in wanted]
        settings = Settings(**study.read_settings().model_dump() | {"group_mask": self._mask})
        launch = Launch(new_launch_name(), settings, Path.cwd(), False, 1, None)
        launch = replace(launch, atlas_folder=study.out_dir / "atlases")
        ground = CommonGround(StageBuilder(launch), indexes, None)
        measures = {output.declaration.name for output in maps if output.declaration}
        plan, sessions = Plan(GROUP, launch.name, None, ""), _sessions_of(maps, study)
        while True:
            listed = StageList(here, plan)
            made = ground.remake(listed, runs, sessions, measures, self._compared_by)
            if made is not None:
                break
            workflow = init_stages_wf(listed, dict.fromkeys(listed.outdated, 1), name="work")
            workflow.base_dir = str(Path.cwd())
            workflow.config["execution"]["remove_unnecessary_outputs"] = "false"
            workflow.run("Linear")
        here.write_plan(replace(plan, stages=tuple(listed.current)))
        return {_identity(o): o.path for outputs in made.values() for o in outputs}

    @property
    def _mask(self) -> dict[str, float]:
        return {"fraction": self.inputs.fraction}

    def _compared_by(self, run: RunOutputs) -> dict[str, str]:
        is_apart = "task" in run.entities and not self.inputs.compares_tasks
        return {"task": run.entities["task"]} if is_apart else {}


def _identity(output: Output) -> Any:
    return frozenset(without(output.entities, "analysis").items()), output.suffix


def _sessions_of(maps: Sequence[Output], study: JobStore) -> list[RunOutputs]:
    """Return the combinations that some of these maps are of, each with all of its files."""
    combined = {(o.subject_id, o.run, "analysis" in o.entities): o for o in maps if o.combines}
    sessions = []
    for (subject_id, name, is_the_groups), output in combined.items():
        (plan,) = study.read_plans([GROUP if is_the_groups else subject_id])
        files = [
            found
            for found in OutputIndex(study, plan).outputs
            if (found.subject_id, found.run) == (subject_id, name)
        ]
        runs = tuple(dict.fromkeys(run for found in files for run in found.combines))
        sessions.append(RunOutputs(subject_id, name, {}, files, combines=runs or output.combines))
    return sessions

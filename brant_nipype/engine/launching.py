"""Carrying out a launch: claim the subjects, then run or submit their jobs."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from brant_nipype.engine.claims import claim
from brant_nipype.engine.cluster_plugins import CLUSTER_PLUGINS, SubmitAndReturn, job_graph
from brant_nipype.engine.execution import Executor
from brant_nipype.engine.heap import frozen_heap
from brant_nipype.engine.ledger import GROUP, Launch, Ledger, Plan
from brant_nipype.engine.logs import logging_to, say
from brant_nipype.engine.losses import record_interruption
from brant_nipype.engine.planning import Planner
from brant_nipype.engine.progress import Progress
from brant_nipype.engine.results import SubjectResult
from brant_nipype.engine.submission import Submitter
from brant_nipype.engine.survey import (
    Standing,
    assess,
    current_plans,
    find_losses,
    refresh_status_table,
    scheduler_of,
)
from brant_nipype.errors import format_list
from brant_nipype.io import derivatives
from brant_nipype.io.machine import available_memory_gb
from brant_nipype.io.status import update_participants
from brant_nipype.io.stored_settings import find_other_settings

_TABLES_AT_ONCE = 20
_MEMORY_SHARE = 0.9
_TURN_SECONDS = 5


class Launcher:
    def __init__(self, launch: Launch, ledger: Ledger, plugin: str, show: bool) -> None:
        self._launch, self._ledger, self._plugin, self._show = launch, ledger, plugin, show
        self._planner = Planner(launch, ledger.out_dir)
        self._waits = (
            plugin not in CLUSTER_PLUGINS or CLUSTER_PLUGINS[plugin][1] is not SubmitAndReturn
        )

    def carry_out(self, drafts: Sequence[Plan], in_dir: Path) -> dict[str, Standing]:
        """A subject that another launch has is taken up when that has finished with it."""
        standings: dict[str, Standing] = {}
        announced, units = False, {draft.unit for draft in drafts}
        with self._ledger.launching(self._launch) as visible:
            if not visible:
                say("Warning: this file system has no locks. Start no other launch on this folder.")
            while drafts:
                claims = claim(drafts, self._launch, self._ledger, self._planner)
                if any(plan.subject for plan in claims.won):
                    self._describe_folder(in_dir, units)
                    self._record_sources(claims.won)
                self._work_on(claims.won)
                standings |= {plan.unit: assess(self._ledger, plan) for plan in claims.won}
                drafts = []
                for draft, theirs in claims.taken:
                    if standing := self._leave_to_others(draft, theirs):
                        standings[draft.unit] = standing
                    else:
                        drafts.append(draft)
                if drafts and not claims.won:
                    if not announced:
                        awaited = format_list((draft.unit for draft in drafts), 1)
                        say(f"Waiting for another launch to finish {awaited}.")
                    announced = True
                    time.sleep(_TURN_SECONDS)
        return standings

    def _describe_folder(self, in_dir: Path, units: set[str]) -> None:
        """Only once a subject is ours, so the folder never claims settings that did not run."""
        out_dir, settings = self._ledger.out_dir, self._launch.settings
        if others := find_other_settings(out_dir, settings, units):
            say(
                f"Warning: these settings differ from those in {out_dir / 'settings.toml'}, and "
                f"replace them. Not being run again: {', '.join(others)}."
            )
        derivatives.describe_dataset(out_dir, in_dir, settings)

    def _record_sources(self, plans: Sequence[Plan]) -> None:
        rows = [(p.unit, p.subject.source) for p in plans if p.subject and p.subject.source]
        if rows:
            with self._ledger.exclusive():
                update_participants(self._ledger.out_dir, rows)

    def _leave_to_others(self, draft: Plan, theirs: Plan) -> Standing | None:
        """The subject's standing, if we are not to wait for it."""
        if theirs.scheduler and not scheduler_of(theirs):
            problem = (
                f"It was sent to {theirs.scheduler}, which cannot be asked from this machine. "
                "Run `brant status` on the cluster once its jobs have ended, then run again."
            )
        elif self._waits:
            return None
        elif (theirs.analysis, theirs.subject) != (draft.analysis, draft.subject):
            problem = (
                "Another launch, with other settings or runs, is working on it. "
                "Run again when that has finished, or cancel its jobs."
            )
        else:
            return replace(assess(self._ledger, theirs), n_computed=0, n_cached=0)
        return Standing(SubjectResult("failed", problem))

    def _work_on(self, plans: Sequence[Plan]) -> None:
        units, busy = [plan.unit for plan in plans], [plan for plan in plans if plan.jobs]
        refresh_status_table(self._ledger, units)
        if not busy:
            return
        try:
            if self._launch.scheduler:
                self._submit(busy)
            else:
                self._run_here(busy)
        finally:
            with suppress(OSError):
                refresh_status_table(self._ledger, units)

    @frozen_heap()
    def _run_here(self, plans: Sequence[Plan]) -> None:
        """A few subjects at a time, so that memory and intermediates do not grow with the study."""
        n_procs, memory_gb = self._launch.n_procs, _MEMORY_SHARE * available_memory_gb()
        is_light = all(plan.is_of_tables for plan in plans)
        size = 1 if self._plugin == "Linear" else max(n_procs, _TABLES_AT_ONCE * is_light)
        with Progress(sum(map(self._planner.count_steps, plans)), "steps", self._show) as progress:
            executor = Executor(
                self._launch, self._ledger, self._plugin, n_procs, memory_gb, progress
            )
            try:
                for start in range(0, len(plans), size):
                    executor.execute([(plan, plan.jobs[0]) for plan in plans[start : start + size]])
            except BaseException:
                record_interruption(self._ledger, plans)
                raise

    def _submit(self, plans: Sequence[Plan]) -> None:
        submitter, graph = Submitter(self._launch, self._ledger), job_graph(plans)
        log_file = self._ledger.out_dir / "logs" / self._launch.name / "submission.log"
        after = self._jobs_of(plans[0].members) if plans[0].unit == GROUP else []
        unit = "jobs" if self._waits else "jobs submitted"
        try:
            with logging_to(log_file), Progress(len(graph), unit, self._show) as progress:
                CLUSTER_PLUGINS[self._plugin][1](submitter, progress, after).run(graph)
        except KeyboardInterrupt:
            if submitter.cancel_launch():
                record_interruption(self._ledger, plans)
            raise

    def _jobs_of(self, units: Sequence[str]) -> list[str]:
        plans = [
            p for p in current_plans(self._ledger, units) if p.scheduler == self._launch.scheduler
        ]
        queue = find_losses(self._ledger, plans)
        entries = (queue.get(plan.queue_name(job)) for plan in plans for job in plan.jobs)
        return [entry.job_id for entry in entries if entry]

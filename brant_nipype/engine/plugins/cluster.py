"""Nipype's two ways of using a cluster, over a graph whose nodes are our jobs.

Nipype's base classes order the jobs, cap them and drop what follows a failure. Its SLURM and SGE
classes are not used: they leave paths unquoted, and crash or hang on a job that is killed.
"""

import math
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, groupby
from typing import Any

import networkx as nx
from nipype import IdentityInterface, Node
from nipype.pipeline.plugins.base import DistributedPluginBase, GraphPluginBase

from brant_nipype.engine.logs import Progress, say
from brant_nipype.engine.plugins.submit import Submitter
from brant_nipype.engine.schedulers.base import QueueEntry, QueueFull
from brant_nipype.engine.status import (
    record_ending,
    record_lost_job,
    refresh_status_table,
    remove_stuck_job,
)
from brant_nipype.errors import BrantError, as_failure
from brant_nipype.state.jobs import Job, Plan

_LISTING_SECONDS = 10  # One call lists every job.
_GRACE_SECONDS = 25  # For a result to cross a network file system, or for accounts to be written.
_FULL_QUEUE_SECONDS = 30
_SUBMISSIONS_AT_ONCE = 4  # Each qsub takes about 70 ms of CPU.
_CONFIG = {
    "execution": {
        "local_hash_check": "false",
        "poll_sleep_duration": 1,
        "remove_node_directories": "false",
        "stop_on_first_crash": "false",
    }
}


class JobNode(Node):
    """One of our jobs, as Nipype's plugins need to see it."""

    def __init__(self, plan: Plan, job: Job) -> None:
        super().__init__(IdentityInterface(["job"]), plan.title(job).replace(".", "_"))
        self.plan, self.job, self.config = plan, job, _CONFIG

    def __deepcopy__(self, memo: Any) -> "JobNode":
        return self  # It is never changed, or run here.


def job_graph(plans: Sequence[Plan]) -> nx.DiGraph:
    """Make the graph of the plans' jobs, with its nodes in an order in which they can run."""
    graph = nx.DiGraph()
    for plan in plans:
        nodes = {job.name: JobNode(plan, job) for job in plan.jobs}
        graph.add_nodes_from(nodes.values())
        graph.add_edges_from(
            (nodes[name], node) for node in nodes.values() for name in node.job.after
        )
    return graph


class SubmitAndReturn(GraphPluginBase):
    """SLURMGraph and SGEGraph. A job starts however those before it ended, so none is stranded."""

    def __init__(self, submitter: Submitter, progress: Progress, after: Sequence[str]) -> None:
        super().__init__()
        self._submitter, self._progress, self._after = submitter, progress, after

    def run(self, graph: nx.DiGraph, config: Any = None, updatehash: bool = False) -> None:
        by_subject = [list(nodes) for _, nodes in groupby(graph, lambda node: node.plan.subject_id)]
        n_lanes = min(self._submitter.cluster.max_jobs or len(by_subject), len(by_subject))
        lanes = [list(chain(*by_subject[first::n_lanes])) for first in range(n_lanes)]
        with ThreadPoolExecutor(_SUBMISSIONS_AT_ONCE) as pool:
            try:
                list(pool.map(self._submit_lane, lanes))
            finally:
                self._submitter.scheduler.give_up()

    def _submit_lane(self, nodes: Sequence[JobNode]) -> None:
        """Submit jobs in turn. Under a cap there are that many lanes, each one job at a time."""
        ids: dict[tuple[str, str], str] = {}
        previous: list[str] = []
        for node in nodes:
            self._progress.update()
            earlier = [(node.plan.subject_id, name) for name in node.job.after]
            if not all(key in ids for key in earlier):
                continue
            after = {*self._after, *previous, *(ids[key] for key in earlier)}
            try:
                job_id = self._submitter.submit(node.plan, node.job, sorted(after))
            except QueueFull as error:
                self._submitter.record_refusal(node.plan, node.job, error)
                continue
            if job_id:
                ids[node.plan.subject_id, node.job.name] = job_id
                previous = [job_id] if self._submitter.cluster.max_jobs else []


class SubmitAndWait(DistributedPluginBase):
    """SLURM and SGE."""

    max_jobs: float

    def __init__(self, submitter: Submitter, progress: Progress, after: Sequence[str]) -> None:
        cap = submitter.cluster.max_jobs
        super().__init__({"status_callback": self._announce} | ({"max_jobs": cap} if cap else {}))
        self._submitter, self._progress, self._after = submitter, progress, after
        self._scheduler, self._store = submitter.scheduler, submitter.store
        self._cap, self._was_full = cap or math.inf, False
        self._submitted: dict[JobNode, tuple[str | None, float]] = {}
        self._missed_since: dict[JobNode, float] = {}
        self._looked_at: dict[JobNode, float] = {}
        self._queue: dict[str, QueueEntry] = {}
        self._listed_at, self._next_listing = 0.0, 0.0

    def run(self, graph: nx.DiGraph, config: Any = _CONFIG, updatehash: bool = False) -> None:
        try:
            super().run(graph, config)
        except RuntimeError:
            if not self._run_errors:  # Otherwise it repeats a failure that is in the store.
                raise

    def _announce(self, node: JobNode, status: str) -> None:
        if status != "start":
            self._progress.update()

    def _submit_job(self, node: JobNode, updatehash: bool = False) -> JobNode | None:
        while len(self.pending_tasks) < self.max_jobs:
            try:
                job_id = self._submitter.submit(node.plan, node.job, self._after)
            except QueueFull as error:
                if not self._was_full:
                    say(f"The queue is full, so further jobs wait their turn here. ({error})")
                self._was_full = True
                if self.pending_tasks:
                    self.max_jobs = len(self.pending_tasks)
                else:
                    time.sleep(_FULL_QUEUE_SECONDS)
            else:
                self._submitted[node] = job_id, time.monotonic()
                return node
        return None

    def _get_result(self, node: JobNode) -> dict[str, Any] | None:
        if not self._store.read_result(node.plan, node.job):
            self._look_for(node)
        result = self._store.read_result(node.plan, node.job)
        if not result:
            return None
        traceback = [node.name] if result.blocks_later_jobs(node.job) else None
        return {"result": None, "traceback": traceback}

    def _look_for(self, node: JobNode) -> None:
        """Once for each new listing, see whether the scheduler still has a job."""
        self._list_jobs()
        job_id, submitted_at = self._submitted[node]
        if not job_id or self._listed_at <= self._looked_at.get(node, submitted_at):
            return
        self._looked_at[node] = self._listed_at
        if entry := self._queue.get(node.plan.queue_name(node.job)):
            self._missed_since.pop(node, None)
            if entry.state == "stuck":
                remove_stuck_job(self._store, node.plan, node.job, entry, self._scheduler)
            return
        waited = self._listed_at - self._missed_since.setdefault(node, self._listed_at)
        ending = self._scheduler.ending(job_id)
        if ending or waited > _GRACE_SECONDS:
            record_ending(self._store, node.plan, node.job, job_id, ending)

    def _list_jobs(self) -> None:
        now = time.monotonic()
        if now < self._next_listing:
            return
        try:
            self._queue, self._listed_at = self._scheduler.list_jobs(), now
        except BrantError as error:  # The jobs run on, and their reports still arrive.
            self._progress.describe(f"{self._scheduler.name} is not answering: {error}")
        else:
            entries = (self._queue.get(n.plan.queue_name(n.job)) for n in self._submitted)
            states = [entry.state for entry in entries if entry]
            self._progress.describe(
                f"{states.count('running')} running, {states.count('queued')} queued"
            )
        self._next_listing = time.monotonic() + _LISTING_SECONDS

    def _report_crash(self, node: JobNode, result: Any = None) -> None:
        error = sys.exception()
        if error and result["traceback"] != [node.name]:  # Ours in following it, not the job's.
            record_lost_job(self._store, node.plan, node.job, as_failure(error))
        refresh_status_table(self._store, [node.plan.subject_id])

    def _clear_task(self, node: JobNode) -> None:
        del self._submitted[node]
        self.max_jobs = min(self.max_jobs + 1, self._cap)  # A full queue may have more room now.


CLUSTER_PLUGINS: dict[str, tuple[str, type[SubmitAndWait | SubmitAndReturn]]] = {
    "SLURM": ("SLURM", SubmitAndWait),
    "SGE": ("SGE", SubmitAndWait),
    "SLURMGraph": ("SLURM", SubmitAndReturn),
    "SGEGraph": ("SGE", SubmitAndReturn),
}

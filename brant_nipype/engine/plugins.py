"""Nipype's plugins, with what a study needs changed."""

import multiprocessing
import signal
import sys
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from traceback import format_exception
from typing import Any

from nipype.pipeline.plugins import LinearPlugin
from nipype.pipeline.plugins.multiproc import MultiProcPlugin, run_node

from brant_nipype.engine.logs import start_logging
from brant_nipype.errors import BrantError


def _start_worker(log_file: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends a worker without a traceback.
    start_logging(log_file)


class Linear(LinearPlugin):
    """Does not announce the end of a step that it passed over after a failure."""

    def __init__(self, plugin_args: dict[str, Any], log_file: Path) -> None:
        super().__init__(plugin_args | {"status_callback": self._announce})
        self._listener, self._running = plugin_args["status_callback"], None

    def _announce(self, node: Any, status: str) -> None:
        if status == "start":
            self._running = node
        if node is self._running:
            self._listener(node, status)


class MultiProc(MultiProcPlugin):
    """A worker's death fails the running steps, where Nipype would wait for ever."""

    def __init__(self, plugin_args: dict[str, Any], log_file: Path) -> None:
        # Nipype counts only NVIDIA's GPUs, and refuses a step that is estimated not to fit.
        super().__init__({"n_gpu_procs": 1, "raise_insufficient": False, **plugin_args})
        self._log_file = log_file
        self._renew_pool()

    def _renew_pool(self) -> None:
        self.pool.shutdown(wait=False)
        # Forking is safe, since OpenCL and ITK only ever run in programs of their own. It spares
        # workers the imports, and users' scripts a `__main__` guard.
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        self.pool: ProcessPoolExecutor = ProcessPoolExecutor(
            self.processors, context, _start_worker, (self._log_file,)
        )

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        self._taskid += 1
        try:
            future = self.pool.submit(run_node, node, updatehash, self._taskid)
        except BrokenProcessPool:
            self._renew_pool()
            future = self.pool.submit(run_node, node, updatehash, self._taskid)
        self._task_obj[self._taskid] = future
        return self._taskid

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        future: Future = self._task_obj[taskid]
        if not future.done():
            return None
        error = future.exception()
        if error is None:
            return future.result()
        if isinstance(error, BrokenProcessPool):
            error = BrantError(
                "a worker process was killed, most often for lack of memory. "
                "Run again, with a smaller --n-procs if it recurs."
            )
        return {"result": None, "traceback": format_exception(error), "taskid": taskid}

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        try:
            super().run(graph, config, updatehash)
        finally:
            self.pool.shutdown(wait=False, cancel_futures=True)


PLUGINS = {"MultiProc": MultiProc, "Linear": Linear}

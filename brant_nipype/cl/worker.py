"""The child process that owns OpenCL. It answers pickled calls from `process.OpenCLProcess`."""

import os
import pickle
import sys
from contextlib import nullcontext
from typing import Any

from brant_nipype.core.voxelwise.edges import EdgeQuery


class Worker:
    """The methods that the parent process can call."""

    def list_devices(self) -> list[str]:
        from brant_nipype.cl.devices import describe, find_devices

        return [describe(device, kind) for kind in ("gpu", "cpu") for device in find_devices(kind)]

    def open(
        self,
        kinds: list[str],
        query: EdgeQuery,
        n_threads: int,
        tiling: str | None,
        lock: str | None,
    ) -> dict[str, Any]:
        """Build the kernel on the first device that works, and describe it."""
        import pyopencl as cl

        from brant_nipype.cl.cache import build_lock
        from brant_nipype.cl.devices import choose_tiling, describe, find_devices
        from brant_nipype.cl.edge_kernel import EdgeKernel

        failures = []
        candidates = [(kind, device) for kind in kinds for device in find_devices(kind)]
        for kind, device in candidates:
            try:
                with build_lock(lock) if lock else nullcontext():
                    queue = cl.CommandQueue(cl.Context([device]))
                    chosen = tiling or choose_tiling(queue, kind)
                    self._kernel = EdgeKernel(queue, chosen, query, n_threads)
                    self._kernel.check(query)
            except (cl.Error, RuntimeError) as error:
                failures.append(f"{describe(device, kind)} failed: {_first_line(error)}")
                continue
            return {
                "name": describe(device, kind),
                "tiling": chosen,
                "max_bytes": min(device.max_mem_alloc_size, device.global_mem_size // 8),
                "failures": failures,
            }
        missing = f"no OpenCL {kinds[0].upper() if len(kinds) == 1 else 'device'} was found"
        raise RuntimeError("; ".join(failures) or missing)

    def total(self, *arguments: Any) -> Any:
        return self._kernel.total(*arguments)


def _first_line(error: Exception) -> str:
    if "unknown target CPU" in str(error):  # As the PoCL of pip says on AMD's Zen 5.
        return "it is too old for this processor; install a newer PoCL, such as pocl-opencl-icd"
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200]


def serve() -> None:
    """Answer pickled calls from standard input until it is closed."""
    # Drivers print to standard output, so answers go through a private copy of it.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    worker = Worker()
    while True:
        try:
            method, arguments = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        try:
            answer = (True, getattr(worker, method)(*arguments))
        except Exception as error:
            answer = (False, str(error) if type(error) is RuntimeError else _first_line(error))
        del arguments
        pickle.dump(answer, answers, protocol=5)
        answers.flush()


if __name__ == "__main__":
    serve()

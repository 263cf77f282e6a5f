"""Finding OpenCL devices, and the tiling that suits each. Runs in the worker."""

from importlib.resources import files

import numpy as np
import pyopencl as cl

_KINDS = {"gpu": cl.device_type.GPU, "cpu": cl.device_type.CPU}


def find_devices(kind: str) -> list[cl.Device]:
    """List the GPUs or CPUs of every platform, largest first."""
    try:
        platforms = cl.get_platforms()
    except cl.Error:
        return []
    devices = []
    for platform in platforms:
        try:
            devices += [device for device in platform.get_devices() if device.type & _KINDS[kind]]
        except cl.Error:
            continue
    # A GPU with memory of its own is faster than one built into the CPU.
    return sorted(devices, key=lambda d: (bool(d.host_unified_memory), -d.max_compute_units))


def describe(device: cl.Device, kind: str) -> str:
    """Return a device's name for the user, with its kind and platform."""
    return f"OpenCL {kind.upper()}: {device.name.strip()} ({device.platform.name.strip()})"


def kernel_source(name: str) -> str:
    """Read a kernel's source. Includes are pasted in, as `-I` breaks on a path with spaces."""
    lines = (files("brant_nipype.cl") / name).read_text(encoding="utf-8").splitlines()
    return "\n".join(
        kernel_source(line.split('"')[1]) if line.startswith("#include") else line for line in lines
    )


def choose_tiling(queue: cl.CommandQueue, kind: str) -> str:
    """Return the key of `TILINGS` that suits a GPU's limits or a CPU's instruction set."""
    device = queue.device
    if kind == "gpu":
        return (
            "gpu"
            if device.max_work_group_size >= 256 and device.local_mem_size >= 2**15
            else "gpu-small"
        )
    answer = np.zeros(1, dtype=np.int32)
    buffer = cl.Buffer(queue.context, cl.mem_flags.WRITE_ONLY, answer.nbytes)
    program = cl.Program(queue.context, kernel_source("instruction_set.cl")).build()
    cl.Kernel(program, "instruction_set")(queue, (1,), (1,), buffer)
    cl.enqueue_copy(queue, answer, buffer)
    by_reported_width = {16: "avx512", 8: "avx2"}.get(device.native_vector_width_float, "sse")
    return (by_reported_width, "avx512", "avx2", "neon", "sse")[answer[0]]

"""What this process may use: its allocation or container, which can be less than the host."""

import ctypes
import math
import os
import re
import resource
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from brant_nipype.errors import TooLargeError

_ALWAYS_FITS = 2**26  # Bytes. Looking up the limits may mean asking the scheduler.
_PR_SET_PDEATHSIG = 1
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


def available_cores() -> int:
    """Count the cores that affinity, the scheduler and any control group allow."""
    host = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [math.ceil(quota / period) for quota, period in _cgroup_limits("cpu.max")]
    return min(host, _allocated_cores() or host, *quotas)


def address_space_gb() -> float:
    """Return the limit on address space in GiB, as Grid Engine's h_vmem sets; or infinity."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit / 2**30


def available_memory_gb() -> float:
    """Return the tightest memory limit in GiB: host, SLURM, address space or control group."""
    limits = [
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        _slurm_megabytes() * 2**20,
        address_space_gb() * 2**30,
        *(
            limit
            for name in ("memory.max", "memory.limit_in_bytes")
            for (limit,) in _cgroup_limits(name)
        ),
    ]
    return min(limit for limit in limits if limit > 0) / 2**30


def require_memory(n_bytes: float, work: str) -> None:
    """Refuse work that needs more memory than this process may still take.

    `work` starts the message, such as "big.csv: reading it".
    """
    if n_bytes < _ALWAYS_FITS:
        return
    mapped = resident = 0.0
    with suppress(OSError):
        pages = Path("/proc/self/statm").read_text().split()[:2]
        mapped, resident = (int(count) * os.sysconf("SC_PAGE_SIZE") / 2**30 for count in pages)
    free = max(min(address_space_gb() - mapped, available_memory_gb() - resident), 0)
    if n_bytes / 2**30 > free:
        raise TooLargeError(
            f"{work} needs about {n_bytes / 2**30:.2f} GiB of memory, and {free:.2f} GiB are "
            "free. Give it more memory, or give a smaller table."
        )


def end_with_parent() -> None:
    """Have the calling child process killed when its parent ends. Linux only."""
    if _prctl:
        _prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))


def _variable(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


def _allocated_cores() -> int:
    return (
        _variable("SLURM_CPUS_PER_TASK") or _variable("SLURM_CPUS_ON_NODE") or _variable("NSLOTS")
    )


def _slurm_megabytes() -> float:
    found: dict[str, float] = {kind: _variable(f"SLURM_MEM_PER_{kind}") for kind in ("NODE", "CPU")}
    if not any(found.values()) and (job_id := _variable("SLURM_JOB_ID")):  # srun sets neither.
        with suppress(OSError, subprocess.SubprocessError):
            job = subprocess.check_output(
                ["scontrol", "show", "job", str(job_id)], stderr=subprocess.DEVNULL, timeout=10
            ).decode(errors="replace")
            for kind, size, unit in re.findall(r"MinMemory(Node|CPU)=([\d.]+)([MGT])", job):
                found[kind.upper()] = float(size) * 1024 ** "MGT".index(unit)
    return found["NODE"] or found["CPU"] * (_allocated_cores() or 1)


def _cgroup_limits(name: str) -> Iterator[list[int]]:
    """The numbers in this file of each control group that we are in, and of those above it."""
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            for folder in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):  # No such file, or "max".
                    text = Path(f"/sys/fs/cgroup/{controller}{folder}/{name}").read_text()
                    yield [int(word) for word in text.split()]

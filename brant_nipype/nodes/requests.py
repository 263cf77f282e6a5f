"""What a job asks of a scheduler, and how SLURM and Grid Engine are told."""

import math
import shlex
from typing import Any

from brant_nipype.cost_models import Request
from brant_nipype.settings.cluster import ClusterSettings

# Jobs are killed at their limits, so these are generous: a slow core and a slow file system.
_START_MINUTES = 10
_SLOWNESS = 4
# Libraries and thread stacks reserve address space that they never touch.
_UNTOUCHED_GB, _UNTOUCHED_GB_PER_CPU = 2.5, 0.5


def make_request(
    cpus: int, memory_gb: float, seconds: float, gpu: bool, cluster: ClusterSettings
) -> Request:
    """Make a request from estimates, unless the settings give the memory or the time."""
    return Request(
        cpus,
        cluster.memory_gb or math.ceil(10 * memory_gb) / 10,
        cluster.minutes or _START_MINUTES + math.ceil(_SLOWNESS * seconds / 60),
        gpu,
    )


def wants_gpu(interface: Any, cluster: ClusterSettings) -> bool:
    """Return whether a step should be sent to a node with a GPU."""
    device = getattr(interface.inputs, "device", None)
    return device == "gpu" or (device == "auto" and cluster.gpu_partition is not None)


def sbatch_args(request: Request, cluster: ClusterSettings) -> list[str]:
    """Return the arguments that make a request of SLURM."""
    options = {
        "nodes": 1,
        "ntasks": 1,
        "cpus-per-task": request.cpus,
        "mem": f"{math.ceil(1024 * request.memory_gb)}M",
        "time": request.minutes,
        "partition": _partition(request, cluster),
        "account": cluster.account,
    }
    ours = [f"--{name}={value}" for name, value in options.items() if value]
    return ours + _users_args(request, cluster, "--gres=gpu:1")


def qsub_args(request: Request, cluster: ClusterSettings, with_memory: bool = True) -> list[str]:
    """Return the arguments that make a request of Grid Engine."""
    memory_gb = request.memory_gb
    if cluster.memory_resource.endswith("_vmem") and not cluster.memory_gb:
        memory_gb += _UNTOUCHED_GB + _UNTOUCHED_GB_PER_CPU * request.cpus
    arguments = ["-l", f"h_rt={request.minutes // 60}:{request.minutes % 60:02}:00"]
    if with_memory:
        per_slot = math.ceil(1024 * memory_gb / request.cpus)
        arguments += ["-l", f"{cluster.memory_resource}={per_slot}M"]
    if request.cpus > 1:
        arguments += ["-pe", cluster.parallel_environment, str(request.cpus)]
    for flag, value in (("-q", _partition(request, cluster)), ("-A", cluster.account)):
        arguments += [flag, value] if value else []
    return arguments + _users_args(request, cluster, "-l gpu=1")


def _partition(request: Request, cluster: ClusterSettings) -> str | None:
    return (cluster.gpu_partition if request.gpu else None) or cluster.partition


def _users_args(request: Request, cluster: ClusterSettings, usual_gpu_args: str) -> list[str]:
    gpu_args = usual_gpu_args if cluster.gpu_args is None else cluster.gpu_args
    return shlex.split(cluster.extra_args) + (shlex.split(gpu_args) if request.gpu else [])

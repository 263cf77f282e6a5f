"""Checking and completing what a study, or a batch of one step, was started with."""

from pathlib import Path
from typing import Any

from brant_nipype.engine.cluster_plugins import CLUSTER_PLUGINS
from brant_nipype.engine.local_plugins import LOCAL_PLUGINS
from brant_nipype.errors import InputError, suggest
from brant_nipype.io.files import StrPath, absolute
from brant_nipype.io.machine import available_cores
from brant_nipype.io.output_checks import check_writable
from brant_nipype.io.receipts import BOOKS
from brant_nipype.settings import Settings

LEVELS = ("participant", "group")
# A subject uses two cores well, and small jobs start soonest.
_CPUS_PER_JOB = 2


def choose_scheduler(plugin: str, out_dir: Path) -> str | None:
    if plugin not in CLUSTER_PLUGINS:
        return None
    if "\n" in f"{out_dir}{Path.cwd()}":
        raise InputError(f"{str(out_dir)!r}: a job script cannot hold a line break. Rename it.")
    return CLUSTER_PLUGINS[plugin][0]


def choose_cores(n_procs: int | None, scheduler: str | None) -> int:
    return n_procs or (_CPUS_PER_JOB if scheduler else available_cores())


def check_export(export_dir: StrPath | None, plugin: str, out_dir: Path) -> None:
    if export_dir and plugin.endswith("Graph"):
        raise InputError(f"{plugin} returns before there are results. Use `brant export` later.")
    if export_dir:
        check_writable(absolute(export_dir), out_dir / BOOKS)


def check_arguments(settings: Any, level: str, plugin: str, n_procs: Any) -> None:
    if not isinstance(settings, Settings | None):
        raise InputError(
            f"settings is {settings!r}. Give Settings(...) or Settings.from_file(...)."
        )
    if level not in LEVELS:
        raise InputError(f"Unknown level '{level}'. {suggest(str(level), LEVELS)}")
    if plugin not in (plugins := [*LOCAL_PLUGINS, *CLUSTER_PLUGINS]):
        raise InputError(f"Unknown plugin '{plugin}'. {suggest(str(plugin), plugins)}")
    if n_procs is not None and (not isinstance(n_procs, int) or n_procs < 1):
        raise InputError(f"n_procs is {n_procs!r}. Give a whole number, 1 or more.")

"""Choosing the files of an output folder that are exported for BRANT."""

from collections.abc import Sequence
from pathlib import Path

from brant_nipype.engine.logs import say
from brant_nipype.engine.status import get_status
from brant_nipype.errors import InputError
from brant_nipype.io.entities import to_label
from brant_nipype.io.files import StrPath, absolute, is_surface_data
from brant_nipype.io.output_checks import check_writable
from brant_nipype.settings.arguments import checks_arguments
from brant_nipype.state.index import plan_outputs
from brant_nipype.state.outputs import Output
from brant_nipype.state.store import STATE_DIR, JobStore
from brant_nipype.state.tables import read_sources

NO_SURFACE_EXPORT = "BRANT has no files of surface data, so only tables and matrices are exported."


def check_export(export_dir: StrPath | None, plugin: str, out_dir: Path) -> None:
    """Refuse, before any work, an export that could not be made at its end."""
    if export_dir and plugin.endswith("Graph"):
        raise InputError(f"{plugin} returns before there are results. Use `brant export` later.")
    if export_dir:
        check_writable(absolute(export_dir), out_dir / STATE_DIR)


def _original_names(store: JobStore) -> dict[str, str]:
    """Return BRANT's ID for each participant. It keeps the punctuation that a label has lost."""
    names = {name: name for name in store.subject_ids()}
    for name, source in read_sources(store.out_dir).items():
        parts = (part for part in Path(source).parts[::-1] if f"sub-{to_label(part)}" == name)
        names[name] = next(parts, name.removeprefix("sub-"))
    return names


def export_outputs(
    outputs: Sequence[Output], store: JobStore, target: Path, show: bool
) -> list[Path]:
    """Write those of these outputs that BRANT has too. Returns the files."""
    from brant_nipype.compat.export import write_exports

    written = write_exports(outputs, target, _original_names(store))
    if show:
        say(
            f"Wrote {len(written)} files with BRANT's names in {target}."
            if written
            else "BRANT has none of these results, so nothing was exported."
        )
    if show and any(map(is_surface_data, outputs)):
        say(NO_SURFACE_EXPORT)
    return written


@checks_arguments
def export(out_dir: StrPath, export_dir: StrPath, *, progress: bool = True) -> list[Path]:
    """Write a study's or a step's results with BRANT's names and layouts. Returns the files."""
    store, target = JobStore(absolute(out_dir)), absolute(export_dir)
    if not store.out_dir.is_dir():
        raise InputError(f"{store.out_dir}: no such folder. Give the results of an earlier run.")
    check_writable(target, store.state_dir)
    if plans := store.read_plans():
        done = (plan for plan in plans if get_status(store, plan).result.status == "done")
        outputs = [output for plan in done for output in plan_outputs(store, plan)]
    else:  # A single step keeps no records but its sidecars.
        paths = sorted(store.out_dir.iterdir())
        outputs = [Output.of_file(p) for p in paths if p.suffix != ".json" and p.is_file()]
    return export_outputs(outputs, store, target, progress)

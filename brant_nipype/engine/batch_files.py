"""Finding the files of each task of a batch, from its folders and wildcards."""

import glob
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from nipype.utils.filemanip import ensure_list

from brant_nipype.catalog.calls import SUBJECT, Call
from brant_nipype.catalog.fields import Field
from brant_nipype.datasets import listing
from brant_nipype.datasets.folders import missing_volume, split_runs
from brant_nipype.datasets.scans import choose_labels, natural_order
from brant_nipype.errors import InputError, format_list
from brant_nipype.io.entities import bare_identifier, guess_names, to_label
from brant_nipype.io.files import absolute
from brant_nipype.settings.regions import is_image_name
from brant_nipype.settings.section import RUN_FOLDER
from brant_nipype.state.jobs import Task

Places = Mapping[str, Sequence[Path]]  # By label.
_PLACEHOLDER = re.compile(f"({re.escape(RUN_FOLDER)}|{re.escape(SUBJECT)})")


def subject_folders(call: Call, ours: Collection[Path]) -> Places:
    """Find each chosen participant's folders."""
    source = Path(str(call.run.folders))
    if listing.is_pattern(source):
        folders = listing.expand(source, ours)
    elif source.is_file():
        folders = listing.read_list(source)
    elif source.is_dir():
        inner = listing.children(source, ours)
        # Beside the subjects of a BIDS or output folder lie its logs, code and so on.
        folders = (
            [folder for folder in inner if folder.name.startswith("sub-")] or inner or [source]
        )
    else:
        raise InputError(f"{source}: no such folder or file. Check the path.")
    places = listing.label_folders(folders, call.run.id_index)
    for name in call.ambiguous_paths:
        for folder in folders:
            if (folder / name).is_file() and folder != Path.cwd():
                raise InputError(
                    f"{folder / name}: there is a {name} here too. Write ./{name} for the shared "
                    "one, or "
                    f"{RUN_FOLDER}/{name} for each subject's own."
                )
    return {
        label: places[label] for label in choose_labels(places, call.run.participant_labels, source)
    }


def _matches(pattern: str, field: Field, label: str, folders: Sequence[Path]) -> list[str]:
    """List the files that fit a pattern. What is filled in, or exists as it is, is no wildcard."""
    found: set[str] = set()
    for folder in folders or [Path()]:
        values, parts = {RUN_FOLDER: str(folder), SUBJECT: label}, _PLACEHOLDER.split(pattern)
        name = "".join(values.get(part, part) for part in parts)
        if Path(name).exists():
            found.add(name)
            continue
        # The folders that exist are taken as they stand, whatever is in their names.
        root = listing.top_folder(Path(name))
        rest = Path(name).relative_to(root)
        fitting = listing.matches(root, str(rest))
        found |= {str(path) for path in fitting if path.suffix != ".json" or rest.suffix == ".json"}
    paths = {
        str(absolute(re.sub(r"\.hdr$", ".img", p)))
        for p in found
        if field.kind == "place" or not Path(p).is_dir()
    }
    if not paths:
        fault = "no file fits this" if glob.has_magic(name) else "no such file"
        fault = "it links to a missing file" if Path(name).is_symlink() else fault
        raise InputError(f"{name}: {fault}. Check {field.name}.")
    return sorted(paths, key=natural_order)


def _files(call: Call, name: str, label: str = "", folders: Sequence[Path] = ()) -> list[str]:
    field = call.entry.fields[name]
    if field.kind == "place" and not getattr(
        call.entry.interface.input_spec().trait(name).trait_type, "must_exist", True
    ):
        return ensure_list(call.inputs[name])  # It reads a pattern by itself.
    return [
        p for text in ensure_list(call.inputs[name]) for p in _matches(text, field, label, folders)
    ]


def _as_run(name: str, paths: Sequence[str]) -> list[str] | None:
    """Return 3D files in order, if they are the volumes of one run."""
    if name != "in_file" or not all(map(is_image_name, paths)):
        return None
    runs, singles = split_runs(map(Path, paths))
    if singles or len(runs) != 1:
        return None
    if before := missing_volume(runs[0]):
        raise InputError(f"{runs[0][0].parent}: a volume is missing after {before}. Put it back.")
    return list(map(str, runs[0]))


def _task(
    call: Call, files: Mapping[str, Sequence[str]], folder: str, more: Mapping[str, Any]
) -> Task:
    inputs, parts = {**more, **call.inputs}, list[str]()
    for name, paths in files.items():
        takes_many = call.entry.fields[name].kind == "files"
        if len(paths) > 1 and not takes_many:
            if not (folder and (run := _as_run(name, paths))):
                raise InputError(
                    f"{Path(paths[0]).parent}: {len(paths)} files fit {name} "
                    f"({format_list(Path(p).name for p in paths)}). Narrow it to one."
                )
            parts = run
        inputs[name] = list(paths) if takes_many else paths[0]
    return Task(call.entry.name, inputs, folder, tuple(parts))


def _is_each(call: Call, name: str) -> bool:
    return any(_PLACEHOLDER.search(text) for text in ensure_list(call.inputs[name]))


def _by_file(paths: Sequence[str]) -> dict[str, str]:
    """Give each file a label of its own."""
    labels: dict[str, str] = {}
    names = guess_names(paths)
    counts = Counter(subject for subject, _ in names)
    for path, (subject, run) in zip(paths, names, strict=True):
        label = to_label(bare_identifier(subject)) + (to_label(run) if counts[subject] > 1 else "")
        if not label or labels.setdefault(label, path) != path:
            raise InputError(
                f"{path}: its name does not tell it from {labels.get(label)}. Rename one."
            )
    return labels


def make_tasks(call: Call, ours: Collection[Path]) -> dict[str, Task | InputError]:
    """Make each subject's task. A fault in its files takes the task's place; others are raised."""
    names = [
        name for name, field in call.entry.fields.items() if field.is_path and name in call.inputs
    ]
    each = [name for name in names if _is_each(call, name)]
    files = {name: _files(call, name) for name in names if name not in each}
    if call.run.folders:
        if not each:
            raise InputError(
                "No input is looked for in the folders. Give one as a wildcard, such as '*.nii'."
            )
        places = subject_folders(call, ours)
        if call.entry.spans_subjects:
            return {call.entry.command: _across(call, files, each, places)}
        return {
            f"sub-{label}": _attempt(call, files, each, label, found)
            for label, found in places.items()
        }
    main = next(iter(call.entry.fields))
    if main in files and call.entry.fields[main].kind != "files" and (files[main][1:] or each):
        chosen = _by_file(files[main])
        return {
            f"sub-{label}": _attempt(call, files | {main: [chosen[label]]}, each, label, ())
            for label in choose_labels(
                chosen, call.run.participant_labels, Path(files[main][0]).parent
            )
        }
    if each or call.run.participant_labels:
        raise InputError(f"{SUBJECT} and participant_labels need several subjects. Give folders.")
    return {call.entry.command: _task(call, files, "", {})}


def _attempt(
    call: Call,
    shared: Mapping[str, Sequence[str]],
    each: Sequence[str],
    label: str,
    folders: Sequence[Path],
) -> Task | InputError:
    try:
        personal = {name: _files(call, name, label, folders) for name in each}
        return _task(call, {**shared, **personal}, f"sub-{label}", {})
    except InputError as error:
        return error


def _across(
    call: Call, shared: Mapping[str, Sequence[str]], each: Sequence[str], places: Places
) -> Task:
    """Make one task of everyone's files. One subject without a file stops it."""
    found = {name: [_files(call, name, *place) for place in places.items()] for name in each}
    ids = [
        f"sub-{label}" for label, paths in zip(places, found[each[0]], strict=True) for _ in paths
    ]
    is_named = "participant_ids" in call.entry.fields and len(ids) == len(places)
    files = {name: [path for paths in lists for path in paths] for name, lists in found.items()}
    return _task(call, {**shared, **files}, "", {"participant_ids": ids} if is_named else {})

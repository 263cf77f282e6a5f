"""Finding the events, masks and confounds that belong to a run."""

import glob
import re
from dataclasses import replace
from pathlib import Path

from brant_nipype.datasets.scans import Scan
from brant_nipype.errors import InputError
from brant_nipype.settings import Settings

EVENTS = "events_file"
# The setting behind each input of a workflow.
_KEYS = {
    "limit_file": "mask_file",
    "wm_mask": "wm_mask_file",
    "csf_mask": "csf_mask_file",
    "global_mask": "global_mask_file",
    "own_confounds_file": "own_confounds_file",
    EVENTS: "events_file",
    "labels_file": "labels_file",
}


def match_run_file(pattern: str, run: Scan, label: str) -> tuple[str, list[Path]]:
    """Of a pattern's own characters, only `*` is a wildcard; of those filled in, none."""
    values = {
        "{folder}": str(run.path.parent),
        "{subject}": label,
        "{run}": Path(run.prefix).name,
    }
    parts = re.split(r"(\{folder\}|\{subject\}|\{run\}|\*)", pattern)
    name = "".join(values.get(part, part) for part in parts)
    if Path(name).exists():
        return name, [Path(name)]
    wild = "".join(part if part == "*" else glob.escape(values.get(part, part)) for part in parts)
    found = map(Path, sorted(glob.glob(wild)))  # noqa: PTH207
    return name, [path for path in found if path.suffix not in (".hdr", ".json")]


def attach_run_files(run: Scan, label: str, settings: Settings) -> Scan:
    """Only events may be absent, since a study can mix task and rest."""
    found = dict(run.user_files)
    for field, key in _KEYS.items():
        if not (pattern := getattr(settings.run_files, key)):
            continue
        name, paths = match_run_file(pattern, run, label)
        if len(paths) > 1 or not (paths or field == EVENTS):
            count = f"{len(paths)} files fit this" if paths else "no such file"
            raise InputError(f"{name}: {count}. Correct {key} under [run_files].")
        found |= {field: paths[0]} if paths else {}
    if settings.uses_events and not settings.run_files.events_file:
        found |= {EVENTS: events} if (events := run.nearest("[!.]*_events.tsv")) else {}
    return replace(run, user_files=tuple(found.items()))

"""A finished stage's manifest: what it was made from, and the files that it saved."""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from brant_nipype.errors import InputError
from brant_nipype.io.files import content_digest, file_state
from brant_nipype.io.records import digest
from brant_nipype.notes import Note
from brant_nipype.state.outputs import Output, SavedFile

_LONGEST_VALUE = 40


@dataclass(frozen=True)
class StageKey:
    """All that decides a stage's results. Source text and the package's version are no part."""

    inputs: dict[str, str]  # A digest of each file or set of files, by its name in a message.
    parameters: dict[str, Any]  # By `node.parameter`.
    wiring: str  # A digest of the nodes, their connections and the names of their outputs.
    revisions: dict[str, str]  # By step.
    # A digest of each file that is the same for all participants, such as an atlas.
    shared: dict[str, str] = field(default_factory=dict)

    def changes_since(self, old: "StageKey", at_default: Collection[str] = ()) -> Iterator[str]:
        """Describe each difference from an older key.

        `at_default` names the parameters that have their default. A parameter that a release adds
        starts with a default that leaves results as they were, so it outdates nothing.
        """
        files, old_files = self.inputs | self.shared, old.inputs | old.shared
        for name in files | old_files:
            if files.get(name) != old_files.get(name):
                yield f"{name} changed"
        for name in dict.fromkeys([*self.parameters, *old.parameters]):
            before, now = old.parameters.get(name), self.parameters.get(name)
            if before != now and (name in old.parameters or name not in at_default):
                yield f"{name} changed from {_shown(before)} to {_shown(now)}"
        for step, revision in self.revisions.items():
            if old.revisions.get(step, revision) != revision:
                yield f"the step {step} was revised"
        if self.wiring != old.wiring:
            yield "its steps or output names changed"


def state_digest(paths: Iterable[Path]) -> str:
    """Identify files by their size and time, which is quick however large they are."""
    return digest([file_state(path) for path in paths])


def contents_digest(paths: Iterable[Path]) -> str:
    """Identify files by their content."""
    return digest([content_digest(path) for path in paths])


def _shown(value: Any) -> str:
    text = "unset" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _LONGEST_VALUE else f"{text[: _LONGEST_VALUE - 3]}..."


@dataclass(frozen=True)
class StageManifest:
    """The record of a finished stage. With it, the work folder is no longer needed."""

    key: StageKey | None  # Format 1 kept none that can be checked.
    launch: str
    upstream: dict[str, str]  # The launch that made each stage that it read.
    kind: str
    run: str = ""
    files: tuple[SavedFile, ...] = ()
    sizes: dict[str, int] = field(default_factory=dict)  # Of its files and their sidecars.
    values: dict[str, Any] = field(default_factory=dict)  # Results that are not saved as files.
    notes: tuple[Note, ...] = ()
    skipped_because: str = ""
    combines: tuple[str, ...] = ()  # The runs behind it, if it is of several.
    # The content of the dataset's files that it read, which tells a copy from a change.
    contents: dict[str, str] = field(default_factory=dict)

    def first_missing(self, out_dir: Path) -> str | None:
        """Return the name of a file that is gone or has another size; None if all are whole."""
        for name, size in self.sizes.items():
            try:
                if (out_dir / name).stat().st_size != size:
                    return name
            except OSError:
                return name
        return None

    def first_deleted(self, fields: Collection[str] | None = None) -> str | None:
        """Return the name of a file that was not kept, among these fields or among all."""
        deleted = (file for file in self.files if file.is_deleted)
        return next((f.name for f in deleted if fields is None or f.field in fields), None)

    def outputs(self, out_dir: Path, masks: Mapping[str, Path] | None = None) -> list[Output]:
        """Return its files' records. `masks` gives each run's mask, for the maps of that run."""

        def mask_of(file: SavedFile) -> Path | None:
            return out_dir / file.mask_name if file.mask_name else (masks or {}).get(file.run)

        return [
            Output(
                **vars(file),
                root=out_dir,
                stage=self.kind,
                launch=self.launch,
                combines=self.combines,
                mask=mask_of(file) if file.kind == "map" else None,
            )
            for file in self.files
        ]

    def port_value(self, name: str, out_dir: Path) -> str | list[str]:
        """Return what one field of its outputnode held, for a later stage's inputnode."""
        if deleted := self.first_deleted([name]):
            raise InputError(
                f'{out_dir / deleted}: it was not kept. Run the participants with keep = "all".'
            )
        paths = [str(out_dir / file.name) for file in self.files if file.field == name]
        return paths[0] if len(paths) == 1 else paths

"""`Derivatives`: finding a study's results, and loading them into Python."""

from collections.abc import Collection, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from brant_nipype.errors import InputError, format_list, suggest
from brant_nipype.io.entities import LONG_NAMES
from brant_nipype.io.files import StrPath, absolute, split_extension
from brant_nipype.io.tables import MISSING, read_tsv_numbers
from brant_nipype.measures import DUAL_REGRESSION
from brant_nipype.settings.arguments import checks_arguments, labels_numbered, wrong_argument
from brant_nipype.state.index import plan_outputs
from brant_nipype.state.outputs import COPIES_OF_TABLES, Output, OutputKind
from brant_nipype.state.store import JobStore

# A script may ask for these of any study, though this one has no such file.
_USUAL_KEYS = (
    *LONG_NAMES.values(),
    *("task", "run", "mod", "space", "cohort", "seed", "stat", "band", "frames", "thresh"),
    *("norm", "fwhm", "net", "label", "desc", "contrast", "test", "filter", "pair", "meta"),
    *("comp", "state", "analysis", "suffix", "extension", "kind", "level"),
)
_TEXT_COLUMNS = (
    *("participant_id", "run", "node", "source", "target", "region", "measure"),
    *("strategy", "atlas", "filter", "pair", "meta"),
)


class Derivatives:
    """The current results in an output folder.

    Files that earlier settings left behind are not among them. The folder is read once, so make
    a new object after another run.

    >>> results = Derivatives("out")
    >>> results.select(stat="pearsonz", suffix="relmat", subject=["01", "02"])
    >>> results.load(subject="01", stat="pearsonz")
    """

    @checks_arguments
    def __init__(self, out_dir: StrPath) -> None:
        self._store = store = JobStore(absolute(out_dir))
        store.require_results()
        self._described = [
            (output, _describe(output, _level(output, bool(plan.members))))
            for plan in store.read_plans()
            for output in plan_outputs(store, plan)
        ]

    def __repr__(self) -> str:
        n_subjects = len({facts["sub"] for _, facts in self._described if "sub" in facts})
        counts = f"{len(self._described)} files of {n_subjects} participants"
        return f"<Derivatives {self._store.out_dir.name}: {counts}>"

    def select(self, **filters: Any) -> list[Path]:
        """Return the sorted paths of the files that match every filter.

        A filter is a BIDS entity, such as `subject`, `task` or `stat`; or `suffix`, `extension`,
        `kind` or `contrast`. Its value is one label, a list of them, or None for files that lack
        that entity. The group's files are returned only if no participant's file matches, or with
        `level="group"`, so that a group mean is never taken for one more participant. A table's
        CIFTI copy is returned only with its `extension`, such as `".pconn.nii"`.
        """
        return [output.path for output, _ in self._match(filters)]

    def load(self, **filters: Any) -> Any:
        """Load the one file that matches the filters, which are those of `select`.

        An image becomes a nibabel image. A matrix becomes a pandas DataFrame with the regions'
        names on its rows and columns, any other table a DataFrame, and a `.npy` file an array.
        """
        matches = self._match(filters)
        if len(matches) != 1:
            raise InputError(f"{self._store.out_dir}: {self._explain(filters, matches)}")
        output, facts = matches[0]
        if facts["extension"].endswith((".nii", ".nii.gz")):
            return nib.load(output.path)
        if facts["extension"] == ".npy":
            return np.load(output.path, allow_pickle=False)
        if facts["extension"] == ".tsv":
            return _read_frame(output)
        raise InputError(f"{output.path}: it is no image or table. Get its path with `select`.")

    def _match(self, filters: dict[str, Any]) -> list[tuple[Output, dict[str, str]]]:
        known = {*_USUAL_KEYS, *(key for _, facts in self._described for key in facts)}
        matches = self._described
        for name, value in filters.items():
            key = LONG_NAMES.get(name, name)
            if key not in known:
                hint = suggest(name, {*known, *LONG_NAMES})
                raise InputError(f"No output has an entity called '{name}'. {hint}")
            many = isinstance(value, Collection) and not isinstance(value, str | bytes | Mapping)
            items = list(value) if many else [value]
            if not all(isinstance(item, str | Real | None) for item in items):
                raise wrong_argument(name, value, "a label, a list of labels, or None")
            wanted = {_label(key, item) for item in items}
            if key == "sub":
                present = {facts["sub"] for _, facts in self._described if "sub" in facts}
                numbers = (item for item in items if isinstance(item, Integral))
                wanted |= {label for n in numbers for label in labels_numbered(str(n), present)}
            matches = [match for match in matches if match[1].get(key) in wanted]
        if "extension" not in filters:
            matches = [match for match in matches if match[1]["extension"] not in COPIES_OF_TABLES]
        of_participants = [match for match in matches if match[1]["level"] == "participant"]
        if of_participants and "level" not in filters:
            matches = of_participants
        return sorted(matches, key=lambda match: match[0].name)

    def _explain(self, filters: dict[str, Any], matches: list[tuple[Output, Any]]) -> str:
        """Say why the filters do not give one file, and what would."""
        asked = ", ".join(f"{name}={value!r}" for name, value in filters.items())
        if matches:
            keys = dict.fromkeys(key for _, facts in matches for key in facts)
            values = {key: [repr(facts.get(key)) for _, facts in matches] for key in keys}
            choices = (f"{k} ({format_list(v, 4)})" for k, v in values.items() if len({*v}) > 1)
            return f"{len(matches)} files match ({asked}). Choose by {', '.join(choices)}."
        for name, value in filters.items():
            if not self._match({name: value}):
                key = LONG_NAMES.get(name, name)
                present = {facts[key] for _, facts in self._described if key in facts}
                hint = suggest(str(value), present) if present else "Leave that filter out."
                return f"no file has {name}={value!r}. {hint}"
        return f"no file matches all of {asked}. Leave a filter out, and look with `select`."


def _level(output: Output, is_the_groups: bool) -> str:
    """Return whose a file is. A scan's dual regression is no copy, though the group makes it."""
    return "group" if is_the_groups and output.stage != DUAL_REGRESSION else "participant"


def _describe(output: Output, level: str) -> dict[str, str]:
    """Return all that a file can be selected by."""
    facts = {**output.entities, "suffix": output.suffix, "kind": output.kind.value}
    facts |= {"extension": split_extension(output.name)[1], "level": level}
    return {key: _label(key, value) or "" for key, value in facts.items()}


def _label(key: str, value: Any) -> str | None:
    """Return a value as it is compared: `sub-01` is `01`, run 01 is run 1, and 0.5 is `0p5`."""
    if value is None:
        return None
    if isinstance(value, float):
        return np.format_float_positional(value, trim="-").replace(".", "p")
    text = str(value).removeprefix(f"{key}-")
    if key == "extension":
        return "." + text.removeprefix(".")
    return str(int(text)) if key == "run" and text.isdecimal() else text


def _read_frame(output: Output) -> Any:
    import pandas as pd  # It is slow to import.

    if output.kind is OutputKind.MATRIX:
        header, values = read_tsv_numbers(output.path)
        names = [_unguarded(name) for name in header]
        return pd.DataFrame(values, index=names, columns=names)
    as_text = {} if output.kind is OutputKind.SERIES else dict.fromkeys(_TEXT_COLUMNS, str)
    frame = pd.read_csv(
        output.path,
        sep="\t",
        dtype=as_text,
        na_values=[MISSING],
        keep_default_na=False,
        skip_blank_lines=False,
    )
    return frame.rename(columns=_unguarded)


def _unguarded(text: str) -> str:
    """Remove the apostrophe that keeps a spreadsheet from running a name such as `-L`."""
    return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text

"""Writing our results again, in BRANT's folders."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from brant_nipype.compat.layouts.base import Source, safe_name
from brant_nipype.compat.layouts.exports import exports_of
from brant_nipype.errors import InputError
from brant_nipype.io.entities import bare_identifier, join_entities
from brant_nipype.io.files import split_extension
from brant_nipype.state.index import step_facts
from brant_nipype.state.outputs import Output
from brant_nipype.state.samples import COPIES

_IN_BRANTS_NAMES = ("sub", "stat", "norm", "fwhm", "seed", "net", "filter")
_SHARED = "brant_roi_info.csv"  # Every subject would write it.
_OF_MOTION = ("quality_file", "exclusions_file")  # The group stage keeps these without a sidecar.


@dataclass(frozen=True)
class _Item:
    name: str
    write: Callable[[Path], None]
    variant: dict[str, str]
    source: Source


def _subject(output: Output, facts: dict[str, Any], names: Mapping[str, str]) -> str:
    """Return BRANT's ID for a file: its participant's, or else one made of its source's path."""
    if output.subject_id:
        return names.get(output.subject_id, output.subject_id)
    origin = Path(next(iter(facts.get("Sources", ())), output.name))
    is_table = origin.suffix.lower() not in (".nii", ".gz", ".img", ".hdr")
    return bare_identifier(split_extension(origin)[0]) if is_table else origin.parent.name


def _variant(source: Source) -> dict[str, str]:
    """Return all that may tell a file from another of the same name in BRANT."""
    entities = source.output.entities
    if source.output.stage and "test" in entities:
        return {"": f"{entities['contrast']}/{entities['test']}"}
    known = source.known_entities
    variant = {key: value for key, value in known.items() if key not in _IN_BRANTS_NAMES}
    if variant.get("desc") in ("denoised", "confounds", "preproc", "motion"):
        del variant["desc"]
    return variant


def _place(items: Sequence[_Item]) -> dict[str, _Item]:
    """Name the items. Where names would clash, each run, strategy or threshold gets a folder."""
    personal = [item.name for item in items if item.name != _SHARED]
    has_clash = len(set(personal)) < len(personal)
    keys = {key for item in items for key in item.variant}
    varying = {k for k in keys if has_clash and len({i.variant.get(k) for i in items}) > 1}
    placed: dict[str, _Item] = {}
    for item in items:
        folder = item.variant.get("") or join_entities(
            {k: v for k, v in item.variant.items() if k in varying}
        )
        name = f"{folder}/{item.name}".lstrip("/")
        if placed.setdefault(name, item) is not item and item.name != _SHARED:
            raise InputError(
                f"{item.source.path} and {placed[name].source.path} would both be {name}. "
                "Export them from folders of their own."
            )
    return placed


def _sources(outputs: Iterable[Output], names: Mapping[str, str]) -> list[Source]:
    """Read the sidecars of the outputs that a step made."""
    sources, by_folder = [], defaultdict[Path, list[Source]](list)
    for output in outputs:
        is_motion = not output.subject_id and output.field in _OF_MOTION
        facts: dict[str, Any] = {"Step": "MotionSummary"} if is_motion else step_facts(output)
        is_copy = output.entities.get("analysis") in COPIES and facts.get("Step") != "GroupTest"
        if "Step" not in facts or is_copy or output.combines:  # BRANT has none of those.
            continue
        subject, neighbors = (
            safe_name(_subject(output, facts, names)),
            by_folder[output.path.parent],
        )
        sources.append(Source(output, facts, subject, lambda n: names.get(n, n), neighbors))
        neighbors.append(sources[-1])
    return sources


def write_exports(outputs: Iterable[Output], target: Path, names: Mapping[str, str]) -> list[Path]:
    """Write the outputs that BRANT has too, and return the files. `names` are BRANT's IDs."""
    by_step: dict[str, list[_Item]] = defaultdict(list)
    for source in _sources(outputs, names):
        facts = source.facts
        items = [_Item(*made, _variant(source), source) for made in exports_of(source)]
        step = (
            facts["EarlierSteps"][-1]["Step"]
            if facts["Step"] == "Smooth" and facts["EarlierSteps"]
            else facts["Step"]
        )
        by_step[step] += items
    placed = {name: item for items in by_step.values() for name, item in _place(items).items()}
    for name, item in placed.items():
        item.write(target / name)
    return [target / name for name in placed]

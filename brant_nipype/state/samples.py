"""Sorting participants' outputs into the sets of files that are tested together."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, TypeVar

from brant_nipype.io.entities import join_entities
from brant_nipype.io.files import is_surface_data
from brant_nipype.io.images import SurfaceImage, open_image
from brant_nipype.io.participants import SCAN_ENTITIES
from brant_nipype.io.spaces import is_mni
from brant_nipype.state.outputs import Entities, Output, OutputKind, without

Item = TypeVar("Item")

# The `analysis` entity of the group's copies of participants' results.
STANDARDIZED, COMBINED, RESLICED, COMMON = "standardized", "combined", "resliced", "common"
JOINT = "joint"
STATES = "states"  # The folder of dynamic states, and their `analysis` entity.
ICA = "ica"  # The folder of the group's components, and the `seg` entity of what they give.
COPIES = (STANDARDIZED, COMBINED, RESLICED, COMMON, JOINT)


@dataclass(frozen=True)
class Sample:
    """One result of one measure, from everyone who has it."""

    entities: Entities  # What the files have in common.
    outputs: Sequence[Output]

    @property
    def kind(self) -> OutputKind:
        return self.outputs[0].kind

    @property
    def name(self) -> str:
        """The name of its folder under a contrast's."""
        # A standardised copy can have the entities of one of the participant's own maps, and a
        # table of regional values has those of the maps that it was taken from.
        parts = [self.entities.get("analysis"), join_entities(without(self.entities, "analysis"))]
        if self.outputs[0].suffix == "values":
            parts.append("values")
        return "_".join(filter(None, parts)) or "group"

    def is_selected(self, patterns: Sequence[str], name: str = "") -> bool:
        """Return whether a contrast's `select` takes it. `name` replaces its own."""
        return any(fnmatchcase(name or self.name, f"*{pattern}*") for pattern in patterns or [""])

    def takes_atlas(self, needs_mni: bool) -> bool:
        """Return whether an atlas can name its clusters."""
        if self.kind is not OutputKind.MAP or not needs_mni:
            return self.kind is OutputKind.MAP
        first = self.outputs[0]
        if is_surface_data(first) and isinstance(
            image := open_image(first.mask or first), SurfaceImage
        ):
            return image.grid.is_in_mni
        return is_mni(self.entities.get("space", ""))

    def inputs(self, mask_fraction: float) -> dict[str, Any]:
        """Return the inputs that give a group step these files, and where each has values."""
        inputs: dict[str, Any] = {"in_files": [str(output.path) for output in self.outputs]}
        if self.kind is OutputKind.MAP:
            masks = [str(output.mask) for output in self.outputs if output.mask]
            inputs["min_share"] = mask_fraction
            marks_missing = masks or self.outputs[0].stage == COMMON  # Those maps have NaN.
            inputs["skip_zeros"] = self.outputs[0].zero_is_missing or not marks_missing
            if masks:
                inputs["own_masks"] = masks
        return inputs


def split_by_entities(
    items: Iterable[Item], entities_of: Callable[[Item], Entities], columns: Iterable[str]
) -> dict[tuple[tuple[str, str], ...], list[Item]]:
    """Group items by their entities, apart from the subject and those that a model's columns name.

    Where some items have such an entity, the others are left out: a whole run is of no condition.
    """
    described = [(item, entities_of(item)) for item in items]
    varying = {SCAN_ENTITIES[column] for column in columns if column in SCAN_ENTITIES}
    varying &= {key for _, entities in described for key in entities}
    groups = defaultdict(list)
    for item, entities in described:
        if varying <= entities.keys():
            groups[tuple(without(entities, "sub", *varying).items())].append(item)
    return groups


def split_samples(outputs: Iterable[Output], columns: Sequence[str] = ()) -> list[Sample]:
    """Sort outputs into samples. Files that differ only in a model's `columns` share one."""
    groups = split_by_entities(outputs, lambda o: o.entities | {"suffix": o.suffix}, columns)
    return [Sample(without(dict(key), "suffix"), found) for key, found in groups.items()]

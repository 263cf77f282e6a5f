"""Finding a step by name, among ours and those that other packages register."""

import inspect
import logging
import re
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.metadata import entry_points
from typing import Any

from nipype.interfaces.base import BaseInterface

from brant_nipype import interfaces
from brant_nipype.catalog.fields import Field, input_fields
from brant_nipype.errors import InputError, suggest
from brant_nipype.settings.section import simplified

logger = logging.getLogger(__name__)

ENTRY_POINTS = "brant_nipype.interfaces"
# BRANT's modules, by our packages. Its Third Party module has what other packages add.
MODULES = {
    "Preprocess": ("preprocess", "denoise", "morphometry"),
    "FC": ("fc",),
    "SPON": ("spon",),
    "Utilities": ("utilities", "quality"),
    "NET": ("net",),
    "STAT": ("stat", "task"),
    "View": ("view",),
    "Diffusion": ("diffusion",),
    "Third party": (),
}
_WORD = re.compile(r"ReHo|PerAF|ComBat|ROIs|[A-Z]+(?![a-z])[0-9]*|[A-Z]?[a-z0-9]+")


@dataclass(frozen=True)
class Entry:
    """A step in the catalog: its name and its interface class."""

    name: str
    interface: Any

    @property
    def command(self) -> str:
        return "-".join(_WORD.findall(self.name)).lower() or self.name

    @property
    def description(self) -> str:
        text = inspect.cleandoc(self.interface.__doc__ or "")
        if getattr(self.interface, "takes_surfaces", False):
            text += "\n\nIts images may be NIfTI volumes, or CIFTI or GIFTI files on a surface."
        return text

    @property
    def summary(self) -> str:
        return " ".join(self.description.partition("\n\n")[0].split())

    @property
    def module(self) -> str:
        """Return the BRANT module that the step is listed under."""
        package = self.interface.__module__.removeprefix("brant_nipype.interfaces.").split(".")[0]
        is_ours = getattr(interfaces, self.name, None) is self.interface
        return next(
            (m for m, packages in MODULES.items() if is_ours and package in packages), "Third party"
        )

    @property
    def spans_subjects(self) -> bool:
        """It takes everyone's files at once, and not one subject's."""
        return getattr(self.interface, "spans_subjects", False)

    @cached_property
    def fields(self) -> dict[str, Field]:
        return {field.name: field for field in input_fields(self.interface)}

    @property
    def takes_folders(self) -> bool:
        """Not one without files, or one that lists subjects by itself."""
        return any(f.is_path for f in self.fields.values()) and "id_index" not in self.fields


@cache
def _ours() -> dict[str, Entry]:
    return {simplified(name): Entry(name, getattr(interfaces, name)) for name in interfaces.__all__}


def _load(point: Any) -> Entry:
    try:
        interface = point.load()
    except Exception as error:
        raise InputError(f"{point.value}: {error!r}. Reinstall or remove its package.") from None
    if not (isinstance(interface, type) and issubclass(interface, BaseInterface)):
        raise InputError(f"{point.value}: this is no Nipype interface. Correct the entry point.")
    return Entry(point.name, interface)


@cache
def all_steps() -> list[Entry]:
    """A package that is broken, or takes a name of ours, spoils no other step."""
    found = dict(_ours())
    for point in entry_points(group=ENTRY_POINTS):
        try:
            if simplified(point.name) in found:
                raise InputError(f"{point.value}: the name {point.name} is taken. Choose another.")
            found[simplified(point.name)] = _load(point)
        except InputError as error:
            logger.warning("Left out: %s", error)
    return sorted(found.values(), key=lambda entry: entry.command)


@cache
def find_step(step: str | type, others: tuple[str, ...] = ()) -> Entry:
    """Return the catalog entry of a step, given its class or its name in any spelling.

    `others` are further names to suggest.
    """
    if isinstance(step, type):
        for entry in all_steps():
            if entry.interface is step:
                return entry
        raise InputError(
            f"{step.__name__} is not registered. Give it an entry point in {ENTRY_POINTS}."
        )
    if ours := _ours().get(simplified(step)):
        return ours
    points = entry_points(group=ENTRY_POINTS)
    for point in points:
        if simplified(point.name) == simplified(step):
            return _load(point)
    known = [*others, *(entry.command for entry in all_steps())]
    raise InputError(f"Unknown command or step '{step}'. {suggest(step.lower(), known)}")

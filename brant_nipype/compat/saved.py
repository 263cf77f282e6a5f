"""Reading the parameters that a BRANT panel saved in a .mat file."""

import re
from collections.abc import Iterator
from typing import Any

from brant_nipype.errors import InputError
from brant_nipype.io.files import StrPath
from brant_nipype.io.matlab import as_list, read_mat
from brant_nipype.settings.section import simplified


def _flatten(value: Any, start: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _flatten(item, (*start, name))
    else:
        yield start, value


class Saved:
    """A BRANT panel's saved parameters, with a record of which have been used."""

    def __init__(self, path: StrPath) -> None:
        content = read_mat(path)
        fields = next(iter(as_list(content.get("gui_parameters"))), None)
        if not isinstance(fields, dict):
            raise InputError(
                f"{path}: it has no gui_parameters. Give a file that a panel's S button saved."
            )
        self.title = str(content.get("gui_fn") or "")
        self._values, self._used = dict(_flatten(fields)), set[tuple[str, ...]]()
        self.remarks: list[str] = []

    def _find(self, place: str) -> list[tuple[str, ...]]:
        """Return the paths of the saved fields that match a pattern.

        `a.b|c`: a field b or c, at any depth under one that starts with a.
        """
        *parents, last = place.split(".")
        names = list(map(simplified, last.split("|")))
        return [
            path
            for path in self._values
            if simplified(path[-1]) in names
            and len(path) > len(parents)
            and (parents or len(path) == 1)
            and all(
                any(
                    re.fullmatch(simplified(p) + r"\d*", simplified(ancestor))
                    for ancestor in path[:-1]
                )
                for p in parents
            )
        ]

    def has(self, place: str) -> bool:
        return bool(self._find(place))

    def get(self, place: str, default: Any = None) -> Any:
        """Empty counts as unset."""
        found = self._find(place)[:1]
        self._used.update(found)
        value = self._values[found[0]] if found else None
        return default if value in (None, "", []) else value

    def texts(self, place: str) -> list[str]:
        return [str(text).strip() for text in as_list(self.get(place)) if str(text).strip()]

    def text(self, place: str) -> str | None:
        return next(iter(self.texts(place)), None)

    def under(self, parent: str) -> dict[str, Any]:
        """Without counting them as used."""
        return {
            path[-1]: value
            for path, value in self._values.items()
            if simplified(parent) in map(simplified, path[:-1])
        }

    def pass_over(self, *parents: str) -> None:
        """What these structs hold does not apply."""
        self._used.update(
            path for path in self._values if simplified(path[0]) in map(simplified, parents)
        )

    def unused(self) -> list[str]:
        left = (
            (p, v)
            for p, v in self._values.items()
            if p not in self._used and v not in (None, "", [])
        )
        return [f"{'.'.join(path)} = {' '.join(str(value).split())[:80]}" for path, value in left]

"""Writing a settings file with a comment on each key."""

import textwrap
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import tomli_w

from brant_nipype.catalog.fields import Field, section_fields
from brant_nipype.settings import Settings
from brant_nipype.settings.study import FORMAT

_WIDTH = 100


def comment(text: str) -> list[str]:
    """Marked apart from a key that is only turned off."""
    printable = "".join(c if c.isprintable() else " " for c in text)
    return [f"## {line}" for line in textwrap.wrap(printable, _WIDTH - 3)]


def assignment(name: str, value: Any) -> str:
    """On one line."""
    if isinstance(value, list | tuple):
        items = (assignment("x", item).removeprefix("x = ") for item in value)
        return f"{name} = [{', '.join(items)}]"
    return tomli_w.dumps({name: value}).strip()


def _key(field: Field, chosen: Mapping[str, Any]) -> Iterator[str]:
    allowed = f" ({field.allowed})" if field.allowed and field.kind != "switch" else ""
    yield from comment(field.description + allowed)
    if field.name in chosen:
        yield assignment(field.name, chosen[field.name])
    elif field.default is None:
        yield f"# {field.name} ="
    else:
        yield f"# {assignment(field.name, field.default)}"


def commented_settings(
    remarks: Collection[str],
    chosen: Mapping[str, Any],
    sections: Collection[str],
    ending: Collection[str],
) -> str:
    """Return the text of a settings file that explains each key.

    `chosen` is what is set; the other keys of these sections are there to be turned on.
    """
    fields = section_fields(Settings)
    lines = [line for remark in remarks for line in comment(remark)]
    lines += ["", f"format = {FORMAT}"]
    lines += [line for f in fields if f.kind not in ("table", "tables") for line in _key(f, chosen)]
    for table in (f for f in fields if f.kind == "table" and f.name in {*sections, *chosen}):
        assert table.section
        lines += ["", f"[{table.name}]"]
        keys = (key for key in section_fields(table.section) if key.kind != "table")
        lines += [line for key in keys for line in _key(key, chosen.get(table.name, {}))]
    return "\n".join([*lines, "", *ending]).rstrip() + "\n"

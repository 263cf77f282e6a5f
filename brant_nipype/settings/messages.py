"""Putting a parameter's range, and a refusal, into words."""

from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from pydantic import TypeAdapter, ValidationError

from brant_nipype.errors import SettingError, suggest
from brant_nipype.settings.section import LABEL, Section

Made = TypeVar("Made", bound=Section)


@cache
def validator(section: type[Section], name: str) -> TypeAdapter:
    """Return a validator for one parameter by itself. Cached."""
    field = section.model_fields[name]
    annotation: Any = Annotated[field.annotation, None, *field.metadata]
    return TypeAdapter(annotation, config={"strict": True, "allow_inf_nan": False})


def stated_cause(error: ValidationError) -> str:
    """Return what a check of ours said; empty if only the type or the range is wrong."""
    causes = (
        problem["ctx"]["error"] for problem in error.errors() if problem["type"] == "value_error"
    )
    return str(next(causes, ""))


def allowed_values(section: type[Section], name: str) -> str:
    """Describe a parameter's type and range in words."""
    field = section.model_fields[name]
    return _describe(field.annotation, field.metadata)


def _describe(annotation: Any, limits: list[Any]) -> str:
    """Describe a type annotation and its constraints in words."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _describe(parts[0], [m for part in parts[1:] for m in getattr(part, "metadata", [])])
    if origin is Literal:
        return "one of " + ", ".join(f'"{p}"' if isinstance(p, str) else str(p) for p in parts)
    if origin is tuple:
        size = "a list" if parts[-1] is ... else f"a list of {len(parts)}"
        return f"{size}, each {_describe(parts[0], [])}"
    if parts:
        return ", or ".join(_describe(part, []) for part in parts if part is not type(None))
    signs = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}
    bounds = [
        f"{s} {getattr(m, key):.10g}" for key, s in signs.items() for m in limits if hasattr(m, key)
    ]
    for limit in limits:
        if hasattr(limit, "pattern"):
            return (
                "a name of letters and digits"
                if limit.pattern == LABEL
                else "a name without spaces"
            )
    noun = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
    return f"{noun.get(annotation, 'a table of settings')} {' and '.join(bounds)}".strip()


def _keys(section: type[Section]) -> dict[str, type[Section] | None]:
    """Each key of a section, with the section that it holds if it is a table or a list of them."""
    return {name: held_section(field.annotation) for name, field in section.model_fields.items()}


def held_section(annotation: Any) -> type[Section] | None:
    """Return the section that a field holds, alone or in a list; None for a plain value."""
    kind = get_args(annotation)[0] if get_args(annotation) else annotation
    return kind if isinstance(kind, type) and issubclass(kind, Section) else None


def explain(error: ValidationError, root: type[Section]) -> str:
    """Return one plain sentence for each setting that was refused."""
    sentences: dict[str, str] = {}
    for problem in error.errors():
        section, location, prefix = root, [str(part) for part in problem["loc"]], ""
        if location and (table := _keys(root).get(location[0])):
            section, prefix = table, f"{location.pop(0)}."
            if location and location[0].isdecimal():
                location.pop(0)
            elif not location and problem["type"] == "tuple_type":
                section, location, prefix = root, [prefix[:-1]], ""
        key = prefix + location[0] if location else prefix.rstrip(".")
        if problem["type"] == "extra_forbidden":
            sentence = f"Unknown setting '{key}'. {_suggest_key(location[0], section, root)}"
        elif problem["type"] == "missing":
            sentence = f"Setting '{key}' is missing. Add it."
        elif problem["type"] == "value_error":
            sentence = f"{f'In [{key}], ' if key else ''}{problem['ctx']['error']}."
        else:
            wanted = allowed_values(section, location[0]) if location else "a table of settings"
            sentence = f"Setting '{key}' must be {wanted}, not {problem['input']!r}."
        sentences.setdefault(key, sentence)
    return " ".join(sentences.values())


def _suggest_key(key: str, section: type[Section], root: type[Section]) -> str:
    tables = {name: field.default for name, field in root.model_fields.items()}
    homes = [
        f"[{n}]" for n, t in tables.items() if isinstance(t, Section) and key in _keys(type(t))
    ]
    if section is not root and isinstance(tables.get(key), tuple):
        return "It belongs at the top, before the first table."
    if homes:
        return f"It belongs under {' or '.join(homes)}."
    return suggest(key, _keys(section))


def make_section(section: type[Made], values: Mapping[str, Any]) -> Made:
    """Validate values as a section, and raise SettingError in plain words if they fail."""
    try:
        return section(**values)
    except ValidationError as error:
        raise SettingError(explain(error, section)) from None

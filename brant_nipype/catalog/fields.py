"""One description of an input or a setting, whether Nipype's traits or pydantic declares it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal, get_args, get_origin

from nipype.interfaces.base import Directory, File, TraitError, isdefined, traits
from pydantic import ValidationError

from brant_nipype.interfaces.base.specs import InputPath, Parameter
from brant_nipype.settings.messages import allowed_values, held_section, stated_cause, validator
from brant_nipype.settings.section import Section, plain

Kind = Literal["switch", "choice", "choices", "file", "files", "place", "text", "table", "tables"]
_NOT_FOR_USERS = ("num_threads", "code_version", "environ")


@dataclass(frozen=True)
class Field:
    name: str
    description: str
    kind: Kind  # A place is a file or a folder; a table is a Section.
    allowed: str  # In words.
    check: Callable[[Any], Any]  # Gives the value as it is kept, or raises ValueError.
    default: Any = None
    choices: tuple[Any, ...] = ()
    is_required: bool = False
    section: type[Section] | None = None

    @property
    def is_path(self) -> bool:
        return self.kind in ("file", "files", "place")


def _leaves(annotation: Any) -> Iterator[Any]:
    """The types of a union."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        yield from _leaves(parts[0])
    elif parts and origin not in (Literal, tuple):
        yield from (leaf for part in parts for leaf in _leaves(part))
    elif annotation is not type(None):
        yield annotation


def _choices(annotation: Any) -> tuple[Any, ...]:
    """Return the values that a type allows, or none if it also takes others."""
    listed = [
        (True, False) if t is bool else get_args(t) if get_origin(t) is Literal else ()
        for t in _leaves(annotation)
    ]
    return tuple(choice for choices in listed for choice in choices) if all(listed) else ()


def _shape(name: str, annotation: Any) -> tuple[Kind, tuple[Any, ...]]:
    lists = [get_args(t) for t in _leaves(annotation) if get_origin(t) is tuple]
    if held_section(annotation):
        return "tables" if lists else "table", ()
    if name.endswith(("_file", "_files")):
        return "files" if lists else "file", ()
    if name.endswith("_dir") or name == "folders":
        return "place", ()
    if annotation is bool:
        return "switch", ()
    if choices := _choices(annotation):
        return "choice", choices
    choices = _choices(lists[0][0]) if len(lists) == 1 and lists[0][-1] is ... else ()
    is_only_those = all(
        get_origin(t) is tuple or _choices(t) == choices for t in _leaves(annotation)
    )
    return ("choices", choices) if choices and is_only_those else ("text", ())


def _check_setting(section: type[Section], name: str, value: Any) -> Any:
    try:
        return validator(section, name).validate_python(plain(value))
    except ValidationError as error:
        raise ValueError(stated_cause(error)) from None


def setting_field(section: type[Section], name: str) -> Field:
    declared = section.model_fields[name]
    kind, choices = _shape(name, declared.annotation)
    return Field(
        name,
        declared.description or "",
        kind,
        "" if kind in ("file", "files", "place") else allowed_values(section, name),
        partial(_check_setting, section, name),
        None if declared.is_required() else declared.default,
        choices,
        declared.is_required(),
        held_section(declared.annotation),
    )


def section_fields(section: type[Section]) -> list[Field]:
    return [setting_field(section, name) for name in section.model_fields if name != "format"]


def _check_trait(spec: Any, name: str, value: Any) -> Any:
    for form in (value, *([list(value), tuple(value)] if isinstance(value, list | tuple) else ())):
        try:
            checked = spec.validate_trait(name, form)
        except TraitError:
            continue
        # Nipype's lists and dictionaries belong to their specification.
        return next((kind(checked) for kind in (list, dict) if isinstance(checked, kind)), checked)
    raise ValueError("")


def _trait_shape(trait: Any) -> tuple[Kind, tuple[Any, ...]]:
    declared = trait.trait_type
    item = trait.inner_traits[0].trait_type if isinstance(declared, traits.List) else None
    if isinstance(declared, InputPath) or (isinstance(declared, Directory) and declared.exists):
        return "place", ()
    if isinstance(file := item or declared, File) and file.exists:
        return "files" if item else "file", ()
    if isinstance(declared, traits.Enum):
        return "choice", tuple(value for value in declared.values if value is not None)
    return "switch" if isinstance(declared, traits.Bool) else "text", ()


def _trait_words(spec: Any, name: str, trait: Any) -> str:
    declared = trait.trait_type
    if isinstance(declared, traits.Range):
        noun = (
            "a number" if isinstance(declared._low or declared._high, float) else "a whole number"
        )
        limits = [
            f"{sign} {limit:g}"
            for sign, limit in (("≥", declared._low), ("≤", declared._high))
            if limit is not None
        ]
        if not (declared._exclude_low or declared._exclude_high):
            return f"{noun} {' and '.join(limits)}"
    if isinstance(declared, traits.Dict):
        return "a JSON object"
    return str(trait.full_info(spec, name, None))


def input_fields(interface: type) -> list[Field]:
    """The required first, then the files, then the parameters in the order of their section."""
    spec, found = interface.input_spec(), []  # type: ignore[attr-defined]
    for name, trait in spec.items():
        if name in _NOT_FOR_USERS:
            continue
        if isinstance(trait.trait_type, Parameter):
            section = trait.trait_type.section
            found.append((1 + list(section.model_fields).index(name), setting_field(section, name)))
            continue
        kind, choices = _trait_shape(trait)
        default = getattr(spec, name) if isdefined(getattr(spec, name)) else None
        is_path = kind in ("file", "files", "place")
        field = Field(
            name,
            trait.desc or "",
            kind,
            "" if is_path else _trait_words(spec, name, trait),
            partial(_check_trait, spec, name),
            default,
            choices,
            bool(trait.mandatory) and default is None and not trait.xor,
        )
        is_main = name in ("in_file", "in_files") or trait.is_main
        found.append((-3 if is_main else -2 if field.is_required else -1 if is_path else 0, field))
    return [field for _, field in sorted(found, key=lambda pair: pair[0])]

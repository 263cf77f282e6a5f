"""Parsing and formatting command-line values. The first reading that a field accepts wins."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from brant_nipype.catalog.fields import Field
from brant_nipype.errors import SettingError, suggest
from brant_nipype.settings.ranges import stepped
from brant_nipype.settings.section import plain

_TRUTHS = {"true": True, "yes": True, "false": False, "no": False}
_NUMBER = r"[-+]?(?:[0-9]{1,18}\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?"


def _typed(word: str) -> Any:
    text = word.strip().replace("−", "-")
    if re.fullmatch(_NUMBER, text):
        return int(text) if text.lstrip("+-").isdecimal() else float(text)
    return _TRUTHS.get(text.lower(), word.strip())


def _spread(word: str) -> list[Any]:
    """MATLAB's `first:step:last` as its numbers."""
    found = re.fullmatch(rf"({_NUMBER}):(?:({_NUMBER}):)?({_NUMBER})", word.strip())
    values = stepped(*found.groups()) if found else []
    return [_typed(f"{value:f}") for value in values] or [_typed(word)]


def numbers_in(text: str) -> list[Any]:
    return [value for word in re.split(r"[\s,;\[\]]+", text) if word for value in _spread(word)]


def _readings(words: Sequence[str]) -> Iterator[Any]:
    """Yield the values that the words could mean, in order of preference.

    Text comes before numbers, so that a label 007 stays as it is.
    """
    text = " ".join(words)
    if not words:
        yield from (True, [])
        return
    if text.startswith(("[", "{")):
        with suppress(ValueError, RecursionError):
            yield json.loads(text)
    bare = text[1:-1].split() if re.fullmatch(r"\[[^\[\]]*\]", text) else words
    parts = [part.strip() for word in bare for part in re.split("[,;，]", word) if part.strip()]
    if len(words) == 1:
        yield from (text, _typed(text))
    yield parts
    yield (flat := [value for part in parts for value in _spread(part)])
    groups = ([*map(_typed, item.split(","))] for word in bare for item in word.split(";") if item)
    yield [group if len(group) > 1 else group[0] for group in groups]
    yield from (list(words), [flat], text)


def checked(field: Field, value: Any, name: str) -> Any:
    """`name` is how the user knows the field."""
    try:
        return field.check(value)
    except ValueError as error:
        raise _refusal(field, name, value, str(error)) from None


def _refusal(field: Field, name: str, value: Any, cause: str) -> SettingError:
    if cause:
        return SettingError(f"{name}: {cause}.")
    typed = [str(v) for v in (value if isinstance(value, list | tuple) else [value])]
    unknown = [word for word in typed if word not in map(str, field.choices)]
    if field.choices and unknown:
        return SettingError(
            f"{name} cannot be '{unknown[0]}'. {suggest(unknown[0], map(_word, field.choices))}"
        )
    return SettingError(f"{name} must be {field.allowed}, not '{' '.join(typed)}'.")


def from_words(field: Field, words: Sequence[str], name: str) -> Any:
    """Parse command-line words into a field's value.

    A path stays as it is typed, since it may be a pattern.
    """
    if field.is_path:
        if not all(words) or not words or (len(words) > 1 and field.kind == "place"):
            raise SettingError(f"{name} takes a path. Give one, in quotes if it has spaces.")
        return list(words) if field.kind == "files" or len(words) > 1 else words[0]
    causes = []
    for reading in _readings(words):
        try:
            return field.check(reading)
        except ValueError as error:
            causes.append(str(error))
    raise _refusal(field, name, list(words), next(filter(None, causes), ""))


def _word(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_word, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def to_words(field: Field, value: Any) -> list[str]:
    """The plainest words that give this value back."""
    words = list(map(_word, value)) if isinstance(value, list | tuple) else [_word(value)]
    if field.is_path:
        return words
    with suppress(SettingError):
        if words and plain(from_words(field, words, "")) == plain(field.check(value)):
            return words
    return [json.dumps(value, ensure_ascii=False)]

"""Choosing regions by number, name or range."""

from collections.abc import Mapping, Sequence

from brant_nipype.errors import InputError, suggest
from brant_nipype.settings.ranges import parse_ranges


def select_regions(names: Mapping[int, str], wanted: str | Sequence[int | str] | None) -> list[int]:
    """Return the numbers of the wanted regions, ascending; all for None.

    A range may pass over numbers that are not used.
    """
    if wanted is None:
        return sorted(names)
    numbers, chosen = {name: number for number, name in names.items()}, set()
    for item in [wanted] if isinstance(wanted, str) else wanted:
        if item in numbers:
            chosen.add(numbers[str(item)])
            continue
        try:
            listed = parse_ranges(str(item))
        except ValueError:
            raise InputError(
                f"no region is called '{item}'. {suggest(str(item), numbers)}"
            ) from None
        unknown = sorted(set(listed) - names.keys())
        if unknown and (":" not in str(item) or max(listed) > max(names) or unknown == listed):
            raise InputError(
                f"there is no region {unknown[-1]}; the numbers run from {min(names)} to "
                f"{max(names)}. Correct '{item}'."
            )
        chosen.update(names.keys() & listed)
    return sorted(chosen)

"""Lists of numbers as MATLAB's users type them: `1:2:33,2:2:32`. Parsed, never evaluated."""

import re
from decimal import Decimal

MOST_STEPS, _MOST_NUMBERS = 1000, 10_000
_RANGE = re.compile(r"([0-9]{1,6})(?::([+-]?[0-9]{1,6}))?(?::([0-9]{1,6}))?")


def parse_ranges(text: str) -> list[int]:
    """Parse numbers, `first:last` and `first:step:last`, between commas, `;` or spaces."""
    bare = re.sub(r"\s*:\s*", ":", text.strip().removeprefix("[").removesuffix("]"))
    numbers: list[int] = []
    for item in re.split(r"[\s,;，]+", bare.strip(" ,;，")):
        if not (match := _RANGE.fullmatch(item)):
            raise ValueError(f"cannot read '{item}' in '{text}'. Write it like 1:2:33,2:2:32")
        parts = [int(part) for part in match.groups() if part]
        step = parts[1] if len(parts) == 3 else 1
        run = range(parts[0], parts[-1] + (1 if step > 0 else -1), step) if step else range(0)
        if not run:
            raise ValueError(f"'{item}' holds no number. To count down, write it like 33:-1:1")
        if len(numbers) + len(run) > _MOST_NUMBERS:
            raise ValueError(f"'{text}' holds over {_MOST_NUMBERS} numbers. Check its limits")
        numbers += run
    return numbers


def stepped(first: str, step: str | None, last: str) -> list[Decimal]:
    """Expand a range in decimal, so that 0.1:0.1:0.3 reaches 0.3.

    It is empty if it never ends, or is too long.
    """
    start, size = Decimal(first), Decimal(step or 1)
    count = (Decimal(last) - start) / size if size else -1
    return [start + n * size for n in range(int(count) + 1)] if 0 <= count < MOST_STEPS else []

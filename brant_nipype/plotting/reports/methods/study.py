"""Merging the subjects' methods, and finding the works that they cite."""

import tomllib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path


def merge_methods(subjects: Sequence[Sequence[tuple[int, str]]]) -> list[str]:
    """Merge the subjects' sentences. One that holds for some only says for how many."""
    counts = Counter(sentence for sentences in subjects for sentence in set(sentences))
    return [
        text if count == len(subjects) else f"{text[:-1]} ({count} of {len(subjects)} subjects)."
        for (_, text), count in sorted(counts.items(), key=lambda c: (c[0][0], -c[1], c[0][1]))
    ]


def references(text: str) -> list[str]:
    """List the references of the works that a text cites."""
    works = tomllib.loads(Path(__file__).with_name("citations.toml").read_text("utf-8"))
    return [reference for name, reference in works.items() if name in text]

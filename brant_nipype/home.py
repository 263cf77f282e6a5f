"""Paths that start with ~."""

import os
from pathlib import Path


def expand_user(path: str | os.PathLike[str]) -> Path:
    """Expand ~ in a path. `Path.expanduser` raises for a name such as Excel's ~$book.xlsx."""
    return Path(os.path.expanduser(path))  # noqa: PTH111

"""The revision of an interface. Nipype hashes inputs only, so this is made an input."""

import hashlib
import sys
from functools import cache
from pathlib import Path


def revision_of(interface: type) -> str:
    """Return text that changes whenever the interface would give other results.

    Our steps declare a `revision`. Another package's class may do so too; if it does not, its own
    source file stands in, since nothing else shows that it has changed.
    """
    parts = []
    for base in interface.__mro__:
        if "revision" in vars(base):
            parts.append(str(vars(base)["revision"]))
        elif base.__module__.partition(".")[0] not in ("brant_nipype", "nipype", "builtins"):
            parts.append(_source_digest(base.__module__))
    return ".".join(parts)


@cache
def _source_digest(module: str) -> str:
    source = Path(getattr(sys.modules.get(module), "__file__", None) or "")
    return hashlib.sha256(source.read_bytes()).hexdigest()[:12] if source.is_file() else ""

"""Import Nipype without its online version check. Each layer that uses Nipype imports this first.

Nipype asks a server for its latest version when imported interactively, and again when the first
interface is made. The variable stops the first request and is put back at once; the cached
answer stops the second.
"""

import os

_was_set = "NIPYPE_NO_ET" in os.environ
os.environ.setdefault("NIPYPE_NO_ET", "1")
try:
    from nipype.interfaces.base import BaseInterface
finally:
    if not _was_set:
        del os.environ["NIPYPE_NO_ET"]

BaseInterface._etelemetry_version_data = BaseInterface._etelemetry_version_data or "n/a"

"""Every parameter of a study, declared once with its description, default and range.

Interfaces take their inputs from these sections, and `docs/reference.md` is generated from them.
"""

from brant_nipype.settings.study import Settings

__all__ = ["Settings"]

"""Running stages: planning, plugins, status and reports. docs/architecture.md gives the path."""

import brant_nipype._nipype  # noqa: F401

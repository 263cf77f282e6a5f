"""An interface together with the memory, threads and GPU that it needs."""

import brant_nipype._nipype  # noqa: F401
from brant_nipype.nodes.step_node import StepNode

__all__ = ["StepNode"]

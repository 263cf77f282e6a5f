"""FSL and AFNI by the name that a step's `backend` gives them."""

from types import ModuleType

from brant_nipype.external import afni, fsl
from brant_nipype.external.wrappers import require_programs

_SUITES = {"fsl": fsl, "afni": afni}


def suite_for(step: str, backend: str, affine_only: bool = False) -> ModuleType | None:
    """Return FSL's or AFNI's module, once the step's programs are found; None by default."""
    if suite := _SUITES.get(backend):
        programs = suite.PROGRAMS[step]
        require_programs(programs[:1] if affine_only else programs, f"[{step}]")
    return suite

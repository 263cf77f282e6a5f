"""Talking to SLURM and Grid Engine."""

from brant_nipype.engine.schedulers.base import Scheduler
from brant_nipype.engine.schedulers.sge import GridEngine
from brant_nipype.engine.schedulers.slurm import Slurm

SCHEDULERS: dict[str, type[Scheduler]] = {"SLURM": Slurm, "SGE": GridEngine}

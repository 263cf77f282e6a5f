"""The test cluster as its own commands show it, apart from our code for talking to it."""

import re
import subprocess

from brant_nipype import status
from studies import wait_for


def shell(*command, script=""):
    return subprocess.run(command, input=script, capture_output=True, text=True).stdout


def is_slurm(plugin):
    return plugin.startswith("SLURM")


def jobs(plugin, running=False):
    """The ids in the queue."""
    if is_slurm(plugin):
        return sorted(shell("squeue", "-h", "-o", "%i", *["-t", "R"] * running).split(), key=int)
    listing = shell("qstat", "-xml", *["-s", "r"] * running)
    return sorted(re.findall(r"<JB_job_number>(\d+)", listing), key=int)


def describe(plugin, job_id):
    return shell(*(["scontrol", "show", "job"] if is_slurm(plugin) else ["qstat", "-j"]), job_id)


def cancel(plugin, *job_ids):
    shell("scancel" if is_slurm(plugin) else "qdel", *job_ids)


def cancel_all():
    for plugin in ("SLURM", "SGE"):
        cancel(plugin, *jobs(plugin))
    wait_for(lambda: not jobs("SLURM") + jobs("SGE"), pause=0.3)


def submit_foreign_job(plugin):
    command = ["sbatch", "--parsable", "--hold"] if is_slurm(plugin) else ["qsub", "-terse", "-h"]
    return shell(*command, script="#!/bin/sh\ntrue\n").strip()


def final_status(plugin, out):
    wait_for(lambda: not jobs(plugin), seconds=900, pause=0.5)
    return status(out)

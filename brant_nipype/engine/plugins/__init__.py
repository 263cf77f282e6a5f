"""Nipype plugins: for this machine, and for SLURM and Grid Engine."""

"""Spatial normalisation: registering a T1w or BOLD image to a template."""

"""Preprocessing, from raw images to a series in standard space."""

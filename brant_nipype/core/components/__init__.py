"""Spatial components of a group, and each run's own version of them."""

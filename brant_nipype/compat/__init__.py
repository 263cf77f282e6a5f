"""Compatibility with BRANT: importing its saved parameters, and exporting to its layouts."""

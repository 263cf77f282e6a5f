"""Descriptions of every step and its inputs, from which commands and forms are made."""

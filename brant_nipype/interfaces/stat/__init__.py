"""Statistics across people."""

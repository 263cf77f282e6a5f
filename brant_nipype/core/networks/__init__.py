"""Undirected networks: making, measuring and randomising them."""

"""Regions of interest (ROIs) and their functional connectivity."""

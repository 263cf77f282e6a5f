"""Measures of the voxel × voxel correlation matrix, which is never formed."""

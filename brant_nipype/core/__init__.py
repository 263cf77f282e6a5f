"""Numerical code on arrays, with no files and no Nipype. A series is frames × voxels."""

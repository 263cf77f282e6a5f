"""Arrays in, arrays out: no files and no Nipype. A series is frames × voxels."""

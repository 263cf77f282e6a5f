"""Maps of spontaneous activity and of voxel-to-voxel connectivity."""

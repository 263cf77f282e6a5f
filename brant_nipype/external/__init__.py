"""The programs that do the spatial work, behind functions of arrays and world matrices."""

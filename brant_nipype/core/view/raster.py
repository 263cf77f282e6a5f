"""Rasterising a mesh: which triangle each pixel sees.

matplotlib's 3D axes have no depth buffer and one colour for each triangle, so a region inside a
brain is drawn wrongly; the libraries that have one need OpenGL.
"""

import numpy as np

from brant_nipype.core.parallel import compiled


@compiled
def rasterize(
    points: np.ndarray, faces: np.ndarray, height: int, width: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each pixel's nearest face or −1, the weights of its corners, and its depth.

    `points` holds each vertex's column, row and nearness.
    """
    seen = np.full((height, width), -1, np.int32)
    weights = np.zeros((height, width, 3), np.float32)
    nearest = np.full((height, width), -np.inf, np.float32)
    for face in range(len(faces)):
        ax, ay, az = points[faces[face, 0]]
        bx, by, bz = points[faces[face, 1]]
        cx, cy, cz = points[faces[face, 2]]
        area = (bx - ax) * (cy - ay) - (cx - ax) * (by - ay)
        if area == 0:
            continue
        for row in range(max(int(min(ay, by, cy)), 0), min(int(max(ay, by, cy)) + 1, height)):
            for column in range(max(int(min(ax, bx, cx)), 0), min(int(max(ax, bx, cx)) + 1, width)):
                x, y = column + 0.5, row + 0.5
                a = ((bx - x) * (cy - y) - (cx - x) * (by - y)) / area
                b = ((cx - x) * (ay - y) - (ax - x) * (cy - y)) / area
                c = 1 - a - b
                depth = a * az + b * bz + c * cz
                if min(a, b, c) >= -1e-9 and depth > nearest[row, column]:
                    seen[row, column], nearest[row, column] = face, depth
                    weights[row, column] = a, b, c
    return seen, weights, nearest

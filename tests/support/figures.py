"""Reading figures back: their pixels, and their text with its place."""

import re
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
from PIL import Image

from helpers import outputs, save
from simulated import GRID, world_points

HOSTILE = "<img src=x onerror=alert(1)></script>$x^$&amp;"
LEFT_FRONT = (-44, 26, 18)
RED = {"colormap": "autumn", "limits": (1, 9), "colorbar": False}
# The letters on the left and the right of each view.
SIDES = {
    **dict.fromkeys(("left", "left_lateral", "right_medial"), "AP"),
    **dict.fromkeys(("right", "right_lateral", "left_medial"), "PA"),
    **dict.fromkeys(("superior", "posterior"), "LR"),
    **dict.fromkeys(("inferior", "anterior"), "RL"),
}


def draw(interface, **inputs):
    return outputs(interface, **{"formats": ["png", "svg"], "dpi": 70} | inputs)


def pixels(path):
    return np.asarray(Image.open(path).convert("RGB")).astype(int)


def is_red(rgb):
    return (rgb[..., 0] > rgb[..., 1] + 70) & (rgb[..., 0] > rgb[..., 2] + 70)


def texts(made):
    return [
        "".join(node.itertext()) for node in ElementTree.parse(made.svg_file).findall(".//{*}text")
    ]


def marks(made):
    """The letters beside the panels, each with its column and row in the PNG."""
    root = ElementTree.parse(made.svg_file).getroot()
    scale = pixels(made.png_file).shape[1] / float(re.match(r"[\d.]+", root.get("width"))[0])
    found = (node for node in root.findall(".//{*}text") if node.text in tuple("LRAP"))
    return [(n.text, float(n.get("x")) * scale, float(n.get("y")) * scale) for n in found]


def panels(made):
    """For each panel of a single column: its two letters, and the one that red is nearer to."""
    found, (rows, columns) = marks(made), np.nonzero(is_red(pixels(made.png_file)))
    pairs = [sorted(found[n : n + 2], key=lambda mark: mark[1]) for n in range(0, len(found), 2)]
    home = np.abs(rows[:, None] - [pair[0][2] for pair in pairs]).argmin(axis=1)
    for number, pair in enumerate(pairs):
        own = columns[home == number]
        nearer = min(pair, key=lambda mark: abs(mark[1] - own.mean()))[0] if own.size else None
        yield pair[0][0] + pair[1][0], nearer


def assert_left_front(made, views, unseen):
    expected = [
        (SIDES[view], None if view in unseen else "L" if "L" in SIDES[view] else "A")
        for view in views
    ]
    assert list(panels(made)) == expected


def save_stored_as(path, data, codes, affine=GRID.affine):
    """The same image in the world, with its voxels in another order."""
    image = nib.Nifti1Image(np.asarray(data, np.float32), affine)
    turned = image.as_reoriented(
        nib.orientations.ornt_transform(
            nib.io_orientation(affine), nib.orientations.axcodes2ornt(tuple(codes))
        )
    )
    assert nib.aff2axcodes(turned.affine) == tuple(codes)
    return save(path, turned.get_fdata(dtype=np.float32), turned.affine)


def ball(center=LEFT_FRONT, radius=22):
    return np.linalg.norm(world_points(GRID.shape, GRID.affine) - center, axis=-1) < radius

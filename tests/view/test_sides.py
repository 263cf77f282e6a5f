"""Left is left: a blob in the left frontal lobe lies by the L and the A of every view."""

from itertools import pairwise
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from brant_nipype.interfaces import Circos, NetworkView, ROIMap, SliceMap, SurfaceMap, VisualCheck
from figures import (
    LEFT_FRONT,
    RED,
    SIDES,
    assert_left_front,
    ball,
    draw,
    panels,
    pixels,
    save_stored_as,
)
from helpers import load, outputs, save
from simulated import GRID, standard_head

ORDERS = pytest.mark.parametrize("codes", ["RAS", "LAS", "PIL"])


@ORDERS
def test_on_slices(codes):
    blob = save_stored_as("blob.nii", ball(), codes)
    anatomy = {"anatomy_file": save_stored_as("head.nii", standard_head()[0], codes[::-1])}
    made = draw(SliceMap, in_file=blob, view="ortho", columns=1, **anatomy, **RED)
    assert list(panels(made)) == [("PA", "A"), ("LR", "L"), ("LR", "L")]
    made = draw(
        SliceMap, in_file=blob, view="sagittal", slices=[-44, 44], columns=1, **anatomy, **RED
    )
    assert list(panels(made)) == [("PA", "A"), ("PA", None)]


@pytest.mark.parametrize(
    ("codes", "surface"),
    [("RAS", "pial"), ("LAS", "midthickness"), ("LAS", "inflated"), ("PIL", "mask")],
)
def test_on_a_surface(codes, surface):
    views = [
        "left_lateral",
        "right_lateral",
        "right_medial",
        "left",
        "superior",
        "inferior",
        "anterior",
    ]
    mask = {"surface_files": save_stored_as("mask.nii", standard_head()[1], codes)}
    made = draw(
        SurfaceMap,
        in_file=save_stored_as("blob.nii", ball((-44, 26, 10), 30), codes),
        views=views,
        columns=1,
        width=50,
        **(mask if surface == "mask" else {"surface": surface}),
        **RED,
    )
    assert_left_front(made, views, ("right_lateral", "right_medial"))


@ORDERS
def test_as_a_solid(codes):
    Path("colors.csv").write_text("1,255,0,0\n")
    made = draw(
        ROIMap,
        in_file=save_stored_as("blob.nii", ball(), codes),
        colors_file="colors.csv",
        views=list(SIDES),
        columns=1,
        width=50,
        legend=False,
    )
    assert_left_front(made, SIDES, ("right_lateral", "right_medial"))


@ORDERS
def test_as_a_node_and_in_a_ring(codes):
    atlas = ball() + 2 * ball((-44, 40, -10), 9) + 3 * ball((40, -60, 10)) + 4 * ball((40, 0, 40))
    edges = np.zeros((4, 4))
    edges[0, 1] = edges[1, 0] = 1
    np.savetxt("edges.txt", edges)
    # Outside MNI space, the regions have no networks, of which one would be drawn in red.
    nodes_file = save_stored_as("space-own_dseg.nii", atlas, codes)
    inputs = {"matrix_file": "edges.txt", "nodes_file": nodes_file}
    inputs |= {"positive_color": "red", "thickness": 3}
    made = draw(
        NetworkView,
        **inputs,
        views=list(SIDES),
        columns=1,
        width=50,
        legend=False,
        node_color="gray",
        node_scale=0.3,
    )
    assert_left_front(made, SIDES, ("right_lateral", "right_medial"))
    assert list(panels(draw(Circos, **inputs, edge_color="same"))) == [("LR", "L")]


def test_a_ring_knows_the_sides_from_names_alone():
    Path("nodes.csv").write_text("label,module\nA_r,m\nA_l,m\nB_r,m\nB_l,m\n")
    np.savetxt("edges.txt", np.outer([0, 1, 0, 1], [0, 1, 0, 1]))
    made = draw(
        Circos,
        matrix_file="edges.txt",
        nodes_file="nodes.csv",
        positive_color="red",
        edge_color="same",
    )
    assert list(panels(made)) == [("LR", "L")]


@ORDERS
def test_in_a_screenshot(codes):
    made = outputs(
        VisualCheck,
        in_files=save_stored_as("head.nii", standard_head()[0], codes),
        mask_file=save_stored_as("blob.nii", ball(), codes[::-1]),
        point=LEFT_FRONT,
        mask_color="red",
    )
    rgb = pixels(made.screenshot_files[0])
    columns = np.flatnonzero((rgb[..., 0] > rgb[..., 1] + 35).any(axis=0)) / rgb.shape[1]
    ends = np.cumsum([0, GRID.shape[1], GRID.shape[0], GRID.shape[0]]) / 104  # The padded width.
    shares = [
        columns[(columns > a) & (columns < b)].mean() - (a + b) / 2 for a, b in pairwise(ends)
    ]
    assert np.sign(shares).tolist() == [1, -1, -1]


def test_an_oblique_image_is_drawn_where_it_lies():
    turn = nib.affines.from_matvec(nib.eulerangles.euler2mat(np.radians(170), 0.2))
    affine = turn @ GRID.affine
    points = nib.affines.apply_affine(affine, np.moveaxis(np.indices(GRID.shape), 0, -1))
    path = save("oblique.nii", np.linalg.norm(points - LEFT_FRONT, axis=-1) < 22, affine)
    assert load(path).any()
    made = draw(SliceMap, in_file=path, view="ortho", columns=1, **RED)
    assert list(panels(made)) == [("PA", "A"), ("LR", "L"), ("LR", "L")]

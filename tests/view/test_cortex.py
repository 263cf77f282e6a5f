"""Figures of surface data: each value lies at its own vertex, and left is left."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from surface_studies import brain_models, write_gifti

import small_brain
from brant_nipype.core.view.cortex import USUAL_VIEWS, Cortex
from brant_nipype.core.view.meshes import Mesh
from brant_nipype.errors import InputError
from brant_nipype.interfaces import (
    ALFF,
    NetworkView,
    ReHo,
    ROIMap,
    SliceMap,
    SurfaceMap,
    VisualCheck,
)
from brant_nipype.io.images import open_image
from brant_nipype.io.masked import with_meshes
from brant_nipype.io.meshes import fsaverage_arrays
from brant_nipype.plotting.reports.previews import preview
from figures import LEFT_FRONT, RED, assert_left_front, draw, is_red, panels, pixels, texts
from helpers import outputs, sidecar
from small_brain import models, positions, save_cifti, save_meshes

VIEWS = ["left_lateral", "right_lateral", "right_medial", "left", "superior", "anterior"]
UNSEEN = ("right_lateral", "right_medial")
IN_A_COLUMN = {"views": VIEWS, "columns": 1, "width": 50}


def is_in(structure):
    return models().name == f"CIFTI_STRUCTURE_{structure}"


def patch():
    return np.linalg.norm(positions() - LEFT_FRONT, axis=1) < 25


def cortex_alone(path, values, reverse=False, **options):
    """Write without the voxels; if `reverse`, from the right hemisphere's last vertex back."""
    rows = np.flatnonzero(models().surface_mask)[:: -1 if reverse else 1]
    return save_cifti(path, values[rows], models()[rows], **options)


@pytest.mark.parametrize(("surface", "reverse"), [("midthickness", False), ("inflated", True)])
def test_a_patch_of_the_left_frontal_lobe_is_drawn_there(surface, reverse):
    path = cortex_alone("patch.dscalar.nii", patch(), reverse)
    made = draw(SurfaceMap, in_file=path, surface=surface, **IN_A_COLUMN, **RED)
    assert_left_front(made, VIEWS, UNSEEN)
    share = sidecar(made.png_file)["PaintedVertexShare"]
    assert share == pytest.approx(patch().sum() / (2 * small_brain.N_VERTICES), abs=1e-5)


def test_a_shape_of_freesurfers_is_matched_by_vertex_and_moved_to_its_side():
    paths = ["rh.inflated", "lh.inflated"]  # Each is centred on the origin.
    for path, side in zip(paths, ("right", "left"), strict=True):
        points = fsaverage_arrays("infl", side)[0][: small_brain.N_VERTICES]
        nib.freesurfer.write_geometry(path, points, small_brain.mesh(side)[1])
    path = cortex_alone("patch.dscalar.nii", patch())
    made = draw(SurfaceMap, in_file=path, surface_files=paths, **IN_A_COLUMN, **RED)
    assert_left_front(made, VIEWS, UNSEEN)
    with pytest.raises(InputError, match="none of surface_files is of the cortex left"):
        draw(SurfaceMap, in_file=path, surface_files=paths[:1])


@pytest.mark.parametrize(("nucleus", "side"), [("THALAMUS_LEFT", "L"), ("THALAMUS_RIGHT", "R")])
def test_the_subcortex_is_drawn_on_slices_under_the_cortex(nucleus, side):
    path = save_cifti("nucleus.dscalar.nii", is_in(nucleus))
    made = draw(SurfaceMap, in_file=path, views="left_lateral", **RED)
    assert sidecar(made.png_file)["PaintedVertexShare"] == 0
    rows = np.nonzero(is_red(pixels(made.png_file)))[0]
    assert rows.min() > 0.7 * len(pixels(made.png_file))
    made = draw(SliceMap, in_file=path, slices=6, width=50, **RED)
    assert list(panels(made)) == [("LR", side)]
    assert any("SurfaceMap" in text for text in texts(made))


def test_a_gifti_file_is_one_hemisphere_and_a_mask_hides_values():
    values = np.ones(small_brain.N_VERTICES, np.float32)
    image = nib.load(path := write_gifti("map.func.gii", [values / 2], "R"))
    image.labeltable.labels.append(nib.gifti.GiftiLabel(0))  # As Workbench gives every file.
    image.labeltable.labels[0].label = "???"
    nib.save(image, path)
    values[100:] = 0
    made = draw(SurfaceMap, in_file=path, mask_file=write_gifti("roi.shape.gii", [values], "R"))
    assert [text for text in texts(made) if " " in text] == ["Right lateral", "Right medial"]
    assert sidecar(made.png_file)["ShownVoxelCount"] == 100


def test_an_atlas_has_its_own_names_and_no_colour_for_the_medial_wall():
    labels = np.where(patch(), 7, 9) * models().surface_mask + 8 * is_in("THALAMUS_RIGHT")
    names = {7: "front", 8: "nucleus", 9: "L_Medial_Wall"}
    path = save_cifti("atlas.dlabel.nii", labels, names=names)
    for interface in (SurfaceMap, ROIMap):
        assert {*texts(draw(interface, in_file=path))} & {*names.values()} == {"front", "nucleus"}
    np.savetxt("colors.txt", [[7, 255, 0, 0], [8, 0, 0, 255]], "%d")
    made = draw(ROIMap, in_file=path, colors_file="colors.txt", legend=False, **IN_A_COLUMN)
    assert_left_front(made, VIEWS, UNSEEN)
    made = draw(ROIMap, in_file=path, mesh_files=save_meshes(shift=40.0), views="left")
    assert any("subcortex may be displaced" in text for text in texts(made))


def test_a_surface_atlas_places_the_nodes_of_a_network():
    regions = patch(), is_in("THALAMUS_RIGHT")
    path = save_cifti("atlas.dlabel.nii", regions[0] + 2 * regions[1], names={1: "a", 2: "b"})
    made = draw(NetworkView, nodes_file=path, mesh_files=save_meshes(), views="left")
    expected = [positions()[region].mean(axis=0) for region in regions]
    np.testing.assert_allclose(np.loadtxt(made.node_file, usecols=range(3)), expected, atol=0.01)
    with pytest.raises(InputError, match="meshes in MNI space as mesh_files"):
        draw(NetworkView, nodes_file=path, mesh_files=save_meshes(shift=40.0))


@pytest.mark.parametrize(
    ("interface", "options", "message"),
    [
        (SliceMap, {}, "Use SurfaceMap"),
        (SurfaceMap, {"radius": 3}, "Leave out radius"),
        (SurfaceMap, {"surface": "pial"}, "give that surface as surface_files"),
    ],
)
def test_what_needs_a_volume_is_refused(interface, options, message):
    with pytest.raises(InputError, match=message):
        draw(interface, in_file=cortex_alone("patch.dscalar.nii", patch()), **options)


def test_each_pixel_shows_the_nearest_vertex_of_its_own_hemisphere():
    grid = open_image(save_cifti("map.dscalar.nii", patch())).grid
    tiles = Cortex.of(with_meshes(grid, save_meshes(), None)).tiles(USUAL_VIEWS, 200)
    for tile, structure, sign in zip(
        tiles, ("LEFT", "LEFT", "RIGHT", "RIGHT"), "-+-+", strict=True
    ):
        rows, columns = np.nonzero(tile.elements >= 0)
        elements = tile.elements[rows, columns]
        assert is_in(f"CORTEX_{structure}")[elements].all()
        assert np.corrcoef(columns, positions()[elements, 1])[0, 1] * int(f"{sign}1") > 0.99
        assert np.corrcoef(rows, positions()[elements, 2])[0, 1] < -0.98
        is_wall = (tile.elements < 0) & (tile.light > 0)
        assert is_wall.any() == ("medial" in tile.title)


@pytest.mark.parametrize("rounds", [0, 1, 6, 101])
def test_relaxing_is_repeated_averaging(rounds):
    points, faces = small_brain.mesh("left")
    links = np.zeros((len(points),) * 2)
    links[faces.ravel(), np.roll(faces, 1, axis=1).ravel()] = 1
    links = 2 * np.maximum(links, links.T) + np.eye(len(points))
    expected = np.linalg.matrix_power(links / links.sum(axis=1, keepdims=True), rounds) @ points
    np.testing.assert_allclose(Mesh(points, faces).relaxed(rounds).points, expected, atol=0.02)


def test_the_shading_follows_freesurfers_sulcal_depth():
    axis = brain_models(10_242, with_wall=True, with_voxels=False)
    grid = open_image(save_cifti("map.dscalar.nii", np.ones(len(axis)), axis)).grid
    depth = np.concatenate([fsaverage_arrays("sulc", side)[0] for side in ("left", "right")])
    assert np.corrcoef(Cortex.of(grid, inflate=True).surface.gray, depth)[0, 1] < -0.8


def test_a_preview_takes_the_meshes_of_the_maps_sources():
    axis = nib.cifti2.BrainModelAxis.from_mask(np.ones(6, dtype=bool), "CortexLeft")
    series = save_cifti("run.dtseries.nii", np.random.default_rng(0).normal(size=(60, 6)), axis)
    corners = 40 * np.vstack([np.eye(3), -np.eye(3)], dtype=np.float32)
    faces = np.array([(a, b, c) for a in (0, 3) for b in (1, 4) for c in (2, 5)], np.int32)
    mesh = write_gifti("own.surf.gii", [corners, faces], "L", ("pointset", "triangle"))
    faults = []
    (bare,) = preview([Path(outputs(ALFF, in_file=series).alff)], faults.append).pictures
    assert not bare.strips
    assert "mesh is unknown" in bare.empty
    made = outputs(ReHo, in_file=series, mesh_files=[mesh])
    (drawn,) = preview([Path(made.reho)], faults.append).pictures
    assert [tile[0] for tile in drawn.strips[0].tiles] == ["Left lateral", "Left medial"]
    assert not faults


def test_the_visual_check_shows_a_run_on_its_cortex():
    series = save_cifti("sub-01_bold.dtseries.nii", np.tile(100.0 + 900 * patch(), (3, 1)))
    (shot,) = outputs(VisualCheck, in_files=[series]).screenshot_files
    bright = pixels(shot)[25:].min(axis=2) > 200
    assert np.median(np.nonzero(bright)[1]) < bright.shape[1] / 9  # The front of the first view.
    with pytest.raises(InputError, match="Leave out point"):
        outputs(VisualCheck, in_files=[series], point=(0, 0, 0))

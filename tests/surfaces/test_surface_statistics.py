"""Group tests on grayordinates: clusters and TFCE by area."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.sparse.csgraph import connected_components

from brant_nipype.core.statistics.adjacency import Layout
from brant_nipype.core.statistics.clusters import ClusterFinder
from brant_nipype.core.statistics.tfce import Enhancer
from brant_nipype.errors import InputError
from brant_nipype.interfaces import GroupMask, GroupTest
from brant_nipype.io.image_writer import write_image
from brant_nipype.io.images import open_image
from brant_nipype.io.masked import with_meshes
from helpers import outputs, table
from simulated_groups import run_test
from small_brain import (
    SIDES,
    adjacency,
    load_cifti,
    mesh,
    models,
    positions,
    save_cifti,
    save_meshes,
    smooth_noise,
)

PATCH = np.linalg.norm(positions() - [-45, -55, 30], axis=1) < 22
NUCLEUS = models().name == "CIFTI_STRUCTURE_THALAMUS_RIGHT"


def sizes():
    """Each vertex's area by Heron's formula, and each voxel's volume."""
    found = np.full(len(models()), 8.0)
    for side in SIDES:
        (points, faces), areas = mesh(side), np.zeros(642)
        for face in faces:
            sides = np.linalg.norm(points[face] - points[np.roll(face, 1)], axis=1).astype(float)
            areas[face] += np.sqrt(sides.sum() / 2 * np.prod(sides.sum() / 2 - sides)) / 3
        own = models().name == f"CIFTI_STRUCTURE_CORTEX_{side.upper()}"
        found[own] = areas[models().vertex[own]]
    return found


def extents(passing, links, each):
    """The extent of each passing element's cluster."""
    parts = connected_components(links[passing][:, passing])[1]
    totals = np.bincount(parts, each[passing])[parts]
    return np.where(models().surface_mask[passing], totals, totals ** (2 / 3))


@pytest.fixture
def layout():
    grid = open_image(save_cifti("a.dscalar.nii", PATCH)).grid
    grid = with_meshes(grid, save_meshes(), None)
    return Layout(grid.size, mask=np.ones(grid.shape, dtype=bool), grid=grid)


def test_clusters_and_tfce_are_weighted_by_area(layout):
    heights, links, each = smooth_noise(3, 2)[0].round(1).astype("f4"), adjacency(), sizes()
    found, integral = ClusterFinder(layout, 0.75, 26).find(heights), np.zeros(len(heights))
    for sign in (-1, 1):
        passing = sign * heights > 0.75
        np.testing.assert_allclose(
            found.sizes[found.labels[passing]], extents(passing, links, each), rtol=1e-4
        )
        for top in np.arange(0.1, np.abs(heights).max() + 0.05, 0.1):
            if (passing := sign * heights > top - 0.05).any():
                integral[passing] += extents(passing, links, each) * (top**3 - (top - 0.1) ** 3) / 3
    np.testing.assert_allclose(Enhancer(layout, 26).scores(heights), integral, 1e-4)


def test_real_tfce_equals_workbench(shared):
    folder = shared / "data/surface"
    image = open_image(folder / "L.seedmap.func.gii")
    mask = open_image(folder / "L.roi.shape.gii").read() > 0
    heights = image.read()[mask]
    found = Enhancer(Layout(len(heights), mask=mask, grid=image.grid), 26).scores(heights)
    expected = nib.load(folder / "L.seedmap.wb-tfce.func.gii").agg_data()[mask.ravel()]
    np.testing.assert_allclose(found * np.sign(heights), expected, rtol=1e-5, atol=1e-4)


def save_group(effect):
    maps = smooth_noise(0, 24) + np.outer(np.arange(24) % 2, effect)
    people = pd.DataFrame({"participant_id": [f"sub-{n:02}" for n in range(24)]})
    people.assign(group=["control", "patient"] * 12).to_csv("people.tsv", sep="\t", index=False)
    paths = [save_cifti(f"sub-{n:02}_map.dscalar.nii", values) for n, values in enumerate(maps)]
    return maps, {"in_files": paths, "table_file": "people.tsv", "groups": "patient,control"}


def test_a_planted_patch_and_nucleus_are_found_and_described():
    maps, inputs = save_group(3.0 * PATCH - 3.0 * NUCLEUS)
    options = {"corrections": ["cluster_size", "cluster_mass", "tfce"], "n_permutations": 200}
    found = outputs(GroupTest, **inputs, **options, mesh_files=save_meshes())
    expected = stats.ttest_ind(maps[1::2], maps[::2]).statistic
    np.testing.assert_allclose(load_cifti(found.stat_file), expected, atol=1e-4)
    for path in (found.p_cluster_size_file, found.p_cluster_mass_file, found.p_tfce_file):
        significant = load_cifti(path) <= 0.05
        assert significant[PATCH].mean() > 0.9
        assert significant[~(PATCH | NUCLEUS)].mean() < 0.01
    clusters = table(found.clusters_file).set_index("structure")
    patch, nucleus = clusters.loc[["cortex left"]].iloc[0], clusters.loc[["thalamus right"]].iloc[0]
    assert patch.area_mm2 == pytest.approx(sizes()[PATCH].sum(), rel=0.1)
    np.testing.assert_allclose(
        [patch.x, patch.y, patch.z], mesh("left")[0][int(patch.peak_vertex)], atol=0.01
    )
    assert (nucleus.sign, nucleus.volume_mm3) == ("negative", 8 * nucleus.n_voxels)
    assert nucleus.n_voxels > 0.9 * NUCLEUS.sum()


def test_the_group_has_the_mean_of_its_participants_areas():
    _, inputs = save_group(3.0 * PATCH)
    grid, masks = open_image(inputs["in_files"][0]).grid, []
    for number, scale in enumerate((0.5, 1.5)):
        masks.append(f"sub-{number}_mask.dscalar.nii")
        own = with_meshes(grid, save_meshes(str(number), scale), None)
        write_image(masks[-1], np.ones(grid.shape, dtype=bool), own)
    mask_file = outputs(GroupMask, in_files=masks).out_file
    found = outputs(GroupTest, **inputs, mask_file=mask_file, n_permutations=0)
    first, inside = table(found.clusters_file).iloc[0], load_cifti(found.cluster_labels_file) == 1
    assert first.area_mm2 == pytest.approx(1.25 * sizes()[inside].sum(), abs=0.1)
    assert np.isnan(first.x)  # These meshes are not in MNI space.


def test_a_correction_that_needs_a_lattice_is_refused():
    with pytest.raises(InputError, match="grf correction needs a volume"):
        outputs(GroupTest, **save_group(PATCH)[1], corrections=["grf"], mesh_files=save_meshes())


@pytest.mark.slow
def test_the_error_rate_is_nominal(layout):
    names, maps = ("p_fwe", "p_cluster_size", "p_cluster_mass", "p_tfce"), smooth_noise(0, 4000)
    options = {"groups": "1,0", "corrections": "cluster_size,cluster_mass,tfce", "cluster_p": 0.01}
    counts = np.zeros(len(names))
    for seed, group in enumerate(np.split(maps, 200)):
        people = {"group": np.arange(20) % 2}
        result = run_test(group, people, layout, **options, n_permutations=39, seed=seed)
        counts += [result.values[name].min() <= 0.05 for name in names]
    low, high = stats.binom.interval(0.995, 200, 0.05)
    assert ((low <= counts) & (counts <= high)).all(), counts

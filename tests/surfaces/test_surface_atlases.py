"""Parcels and seeds on grayordinates, against Workbench and planted signals."""

import nibabel as nib
import numpy as np
import pytest

from brant_nipype.errors import InputError
from brant_nipype.interfaces import (
    DrawROIs,
    ExtractROIs,
    ExtractValues,
    FetchAtlas,
    MergeROIs,
    ROIConnectivity,
    ROICoordinates,
    SeedConnectivity,
)
from helpers import outputs, sidecar, table
from small_brain import (
    N_VERTICES,
    SIDES,
    load_cifti,
    mesh,
    models,
    positions,
    save_cifti,
    save_meshes,
    smooth_noise,
    workbench,
)

SERIES = smooth_noise(0, 30).astype(np.float32)
NAMES = {1: "back", 2: "front & <more>", 5: "thalami", 9: "L_Medial_Wall"}
LABELS = np.where(models().surface_mask, 1 + (positions()[:, 1] > -20), 5)
LABELS[:10] = 9


def means(labels, numbers):
    return np.column_stack([SERIES[:, labels == number].mean(axis=1) for number in numbers])


def test_parcels_need_no_mesh_and_workbench_reads_their_files():
    atlas = save_cifti("atlas.dlabel.nii", LABELS, names=NAMES)
    run = save_cifti("run.dtseries.nii", SERIES, tr=0.8)
    found = outputs(ROIConnectivity, in_file=run, atlas_file=atlas)
    series, expected = table(found.timeseries_file), means(LABELS, (1, 2, 5))
    assert list(series) == ["back", "front & <more>", "thalami"]
    np.testing.assert_allclose(series, expected, atol=1e-5)
    ptseries, pconn = nib.load(found.ptseries_file), nib.load(found.pconn_files[0])
    assert ptseries.nifti_header.get_intent()[0] == "ConnParcelSries"
    assert pconn.nifti_header.get_intent()[0] == "ConnParcels"
    assert ptseries.header.get_axis(0).step == 0.8
    assert list(pconn.header.get_axis(0).name) == list(series)
    np.testing.assert_allclose(pconn.get_fdata(), np.corrcoef(expected.T), atol=1e-5)
    assert sidecar(found.matrix_file)["Output"] == "matrix_file"
    # Workbench paints each parcel back onto the elements that our header gives it.
    workbench("-cifti-parcel-mapping-to-label", found.ptseries_file, "COLUMN", run, "p.dlabel.nii")
    assert [LABELS[load_cifti("p.dlabel.nii") == n].max() for n in (1, 2, 3)] == [1, 2, 5]
    workbench("-cifti-correlation", found.ptseries_file, "wb.pconn.nii")
    workbench(
        "-cifti-math",
        "a - b",
        "d.pconn.nii",
        "-var",
        "a",
        found.pconn_files[0],
        "-var",
        "b",
        "wb.pconn.nii",
    )
    assert np.abs(load_cifti("d.pconn.nii")).max() < 1e-5


def test_a_parcel_that_the_data_lack_is_missing_and_keeps_its_place():
    on_cortex = models().surface_mask
    run = save_cifti("run.dtseries.nii", SERIES[:, on_cortex], models()[on_cortex])
    atlas = save_cifti("atlas.dlabel.nii", LABELS, names=NAMES)
    found = outputs(ROIConnectivity, in_file=run, atlas_file=atlas)
    assert table(found.timeseries_file).isna().all().tolist() == [False, False, True]
    assert np.isnan(load_cifti(found.ptseries_file)[:, 2]).all()
    assert "Parcel" in workbench("-file-information", found.pconn_files[0])


def save_labels(side):
    values = np.where(mesh(side)[0][:, 1] > -20, 2, 1).astype(np.int32)
    image = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(values, "label")])
    for key, name in enumerate(["unknown", "back", "front"]):
        image.labeltable.labels.append(label := nib.gifti.GiftiLabel(key, 0, 0, 0, 1))
        label.label = name
    nib.save(image, path := f"atlas_hemi-{side[0].upper()}_dseg.label.gii")
    assert len(values) == N_VERTICES
    return path


def test_label_files_of_two_hemispheres_are_joined():
    paths, run = list(map(save_labels, SIDES)), save_cifti("run.dtseries.nii", SERIES)
    merged = outputs(MergeROIs, in_files=paths).atlas_file
    assert "R_front" in workbench("-file-information", merged)
    series = table(outputs(ROIConnectivity, in_file=run, atlas_file=merged).timeseries_file)
    labels = np.where(models().surface_mask, 1 + (positions()[:, 1] > -20), 0)
    labels += 2 * (models().name == "CIFTI_STRUCTURE_CORTEX_RIGHT")
    assert list(series) == ["L_back", "L_front", "R_back", "R_front"]
    np.testing.assert_allclose(series, means(labels, range(1, 5)), atol=1e-5)
    alone = outputs(ROIConnectivity, in_file=run, atlas_file=paths[0]).matrix_file
    assert "atlas_of_one_hemisphere" in sidecar(alone)["NoteCodes"]


def test_a_seed_of_an_atlas_maps_to_every_element():
    atlas = save_cifti("atlas.dlabel.nii", LABELS, names=NAMES)
    seed = outputs(ExtractROIs, atlas_file=atlas, regions=["thalami"]).atlas_file
    run = save_cifti("run.dtseries.nii", SERIES)
    found = outputs(SeedConnectivity, in_file=run, atlas_file=seed).connectivity
    expected = np.corrcoef(means(LABELS, [5]).T, SERIES.T)[0, 1:]
    np.testing.assert_allclose(load_cifti(found), expected, atol=1e-5)
    values = table(outputs(ExtractValues, in_files=[found], atlas_file=atlas).table_file)
    assert values.thalami[0] == pytest.approx(expected[LABELS == 5].mean(), abs=1e-5)


def test_a_sphere_stays_in_one_structure_and_is_empty_far_from_all():
    run, points = save_cifti("run.dtseries.nii", SERIES), positions()
    medial = np.argmin(np.linalg.norm(points - [-3, -50, 35], axis=1))
    centers = [points[medial].tolist(), [3, -18, 7], [0, 0, 140]]
    options = {"reference_file": run, "coordinates": centers, "radius": 20}
    labels = load_cifti(outputs(DrawROIs, **options, mesh_files=save_meshes()).atlas_file)
    in_sphere = np.linalg.norm(points - points[medial], axis=1) <= 20
    assert len({*models().name[in_sphere]}) == 2
    assert 1 < (labels == 1).sum() == (in_sphere & (labels == 1)).sum()
    assert {*models().name[labels == 1]} == {models().name[medial]}
    assert {*models().name[labels == 2]} == {"CIFTI_STRUCTURE_THALAMUS_RIGHT"}
    assert labels.max() == 2
    with pytest.raises(InputError, match="not in MNI space"):
        outputs(DrawROIs, **options, mesh_files=save_meshes("native", shift=15))


def test_clusters_of_a_map_do_not_join_across_structures():
    path = save_cifti("map.dscalar.nii", ~models().surface_mask)
    found = outputs(ROICoordinates, in_file=path, clusters=True, mesh_files=save_meshes())
    labels, rows = load_cifti(found.atlas_file), table(found.labels_file)
    assert [len({*models().name[labels == number]}) for number in rows["index"]] == [1, 1]
    np.testing.assert_allclose(rows.x[0], positions()[labels == 1, 0].mean(), atol=1e-3)


def test_real_parcels_equal_workbench(shared):
    folder = shared / "data/surface"
    run, atlas = folder / "rest_fsaverage5.dtseries.nii", folder / "kmeans20.dlabel.nii"
    found = outputs(ROIConnectivity, in_file=run, atlas_file=atlas)
    for ours, name in ((found.ptseries_file, "ptseries"), (found.pconn_files[0], "pconn")):
        ours, theirs = nib.load(ours), nib.load(folder / f"wb.{name}.nii")
        assert ours.header.get_axis(1) == theirs.header.get_axis(1)
        np.testing.assert_allclose(ours.get_fdata(), theirs.get_fdata(), atol=1e-5)


def test_a_volume_atlas_on_the_real_cortex_has_no_cerebellum(shared):
    atlas, run = outputs(FetchAtlas, name="aal116"), "data/surface/rest_fsaverage5.dtseries.nii"
    files = {"atlas_file": atlas.atlas_file, "labels_file": atlas.labels_file}
    series = table(outputs(ROIConnectivity, in_file=shared / run, **files).timeseries_file)
    assert series.iloc[:, 90:].isna().all(axis=None)
    assert series.filter(regex="Thalamus|Putamen|Pallidum|Caudate").isna().all(axis=None)
    assert series.filter(regex="Frontal|Parietal|Occipital|Temporal").notna().all(axis=None)
    across = series.corr().iloc[0:90:2, 1:90:2].to_numpy()  # Left regions × right regions.
    assert np.nanmean(np.diag(across)) > np.nanmean(across) + 0.2

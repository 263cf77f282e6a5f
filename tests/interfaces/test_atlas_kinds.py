"""The built-in atlases, TemplateFlow's, probabilistic maps, and real atlas files."""

import zipfile
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import requests
from nilearn.maskers import NiftiLabelsMasker, NiftiMapsMasker
from scipy import ndimage
from tiny import A_AGAINST_B, IMAGES, SERIES, go, one, write_atlas, write_people, write_run

from brant_nipype import InputError
from brant_nipype.interfaces import ExtractROIs, FetchAtlas, GroupTest, ROIConnectivity
from brant_nipype.io.atlases import read_atlas
from brant_nipype.io.templates import standard_grid
from brant_nipype.notes import Code
from helpers import load, outputs, save, sidecar, table
from simulated import GRID, standard_head, standard_run, world_points

ICBM, FSL = "MNI152NLin2009cAsym", "MNI152NLin6Asym"


def value_at(path, point):
    image = nib.load(path)
    index = nib.affines.apply_affine(np.linalg.inv(image.affine), point).round().astype(int)
    return image.dataobj[tuple(index)]


@pytest.mark.parametrize(
    ("name", "count", "places"),
    [
        ("aal116", 116, {(-38, -22, 60): "Precentral_L", (27, 1, -18): "Amygdala_R"}),
        ("aal3", 166, {(2, -69, -17): "Vermis_6", (-9, 12, -8): "N_Acc_L"}),
        pytest.param(
            "hcpex",
            426,
            {(-10, -92, 0): "Primary_Visual_Cortex_L", (26, 2, 0): "Putamen_R"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_built_in_atlas_names_known_places(name, count, places):
    made = outputs(FetchAtlas, name=name)
    regions = table(made.labels_file).set_index("index")
    assert len(regions) == count
    assert [regions.name[value_at(made.atlas_file, p)] for p in places] == list(places.values())
    assert (regions.n_voxels > 0).all()
    assert (regions.x[regions.hemisphere == "L"] < 0).all()
    assert (regions.x[regions.hemisphere == "R"] > 0).all()
    assert set(regions.hemisphere[regions.name.str.startswith(("Vermis", "Raphe"))]) <= {"M"}
    visual = regions.name.str.match("Calcarine|Primary_Visual")
    assert list(regions.network[visual]) == ["Visual"] * 2
    assert (regions.network.notna().all(), set(regions.network_source)) == (True, {"seitzman"})


@pytest.mark.slow
def test_aal116_is_the_aal_of_brant(shared):
    made, folder = outputs(FetchAtlas, name="AAL-116"), shared / "data/atlases"
    theirs = read_atlas(folder / "aal.nii.gz", folder / "aal_ref.csv")
    np.testing.assert_array_equal(load(made.atlas_file), load(folder / "aal.nii.gz"))
    np.testing.assert_array_equal(nib.load(made.atlas_file).affine, theirs.image.grid.affine)
    assert list(table(made.labels_file).name) == list(theirs.names.values())


@pytest.mark.parametrize(
    ("name", "shift", "inputs", "is_named"),
    [
        ("map", 0, {}, True),
        ("map", 9, {}, False),  # No usual box, as in a participant's own space.
        ("map", 9, {"mni": True}, True),
        ("map", 0, {"mni": False}, False),
        ("space-MNIPediatricAsym_map", 0, {}, False),
        ("space-MNI152NLin6Asym_map", 9, {}, True),
    ],
)
def test_clusters_are_named_only_in_mni_space(name, shift, inputs, is_named):
    affine = GRID.affine + shift * np.eye(4, k=3)
    blob = np.linalg.norm(world_points(GRID.shape, affine) - (-45, -66, 36), axis=-1) < 7
    maps = np.random.default_rng(0).normal(size=(6, *GRID.shape)) + 50 * blob
    files = [save(f"sub-{n}_{name}.nii", values, affine) for n, values in enumerate(maps)]
    made = outputs(GroupTest, in_files=files, n_permutations=0, **inputs)
    largest = table(made.clusters_file).iloc[0]
    assert largest.get("peak_region") == ("Angular_L" if is_named else None)
    assert largest.get("regions", "Angular_L").startswith("Angular_L")


@pytest.mark.slow
@pytest.mark.parametrize(("space", "is_named"), [(ICBM, True), ("MNIPediatricAsym", False)])
def test_a_study_names_clusters_and_networks_by_its_space(space, is_named):
    write_people(4)
    write_atlas()
    for n in range(4):
        write_run(f"sub-{n:02}_task-rest", n_frames=20, space=f"space-{space}")
    settings = IMAGES | {
        "measures": ["amplitude", "roi_connectivity"],
        "skip": ["smooth", "quality", "denoise"],
        "contrasts": [A_AGAINST_B[0] | {"select": ["stat-sd_norm-z"]}],
    }
    assert go(settings, level="all").ok
    assert ("peak_region" in table(one("group/statistics/g/*/clusters.tsv"))) == is_named
    assert ("RegionNetworks" in sidecar(one("group/*pearsonz*relmat*"))) == is_named


def blobs(grid, centers):
    distances = np.linalg.norm(grid.points()[..., None, :] - np.array(centers), axis=-1)
    return np.maximum(1 - distances / 30, 0).astype(np.float32)


CENTERS = [(-10, -80, 10), (10, -70, 10), (0, -52, 26), (-40, -22, 50)]


@pytest.mark.parametrize(("spacing", "in_percent"), [(6, False), (4, False), (4, True)])
def test_probabilistic_maps_give_the_signals_of_nilearn(spacing, in_percent):
    maps = blobs(grid := standard_grid(spacing), CENTERS)
    maps = (100 * maps).round() if in_percent else maps
    atlas, run = save("maps.nii", maps, grid.affine), save("run.nii", standard_run(), GRID.affine)
    mask = save("mask.nii", standard_head()[1], GRID.affine)
    Path("names.csv").write_text("index,name\n0,a\n1,b\n2,c\n3,d\n")
    made = outputs(
        ROIConnectivity, in_file=run, mask_file=mask, atlas_file=atlas, labels_file="names.csv"
    )
    expected = NiftiMapsMasker(atlas, mask, standardize=None).fit_transform(run)
    found = table(made.timeseries_file)
    assert list(found) == list("abcd")
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    facts = sidecar(made.matrix_file)
    assert facts["RegionSignal"] == "least_squares"
    assert facts["RegionNetworks"] == ["Visual", "Visual", "DefaultMode", "SomatomotorDorsal"]
    assert facts["RegionHemispheres"] == list("LRML")


def test_maps_that_are_empty_outside_or_repeated_are_told():
    maps = blobs(GRID, [*CENTERS[:2], CENTERS[0], (88, 88, 100), (0, 0, 900)])
    made = outputs(
        ROIConnectivity,
        in_file=save("run.nii", standard_run(), GRID.affine),
        atlas_file=save("maps.nii", maps, GRID.affine),
    )
    facts = sidecar(made.matrix_file)
    assert facts["EmptyRegions"] == ["4", "5"]
    assert Code.ATLAS_MAPS_DEPENDENT in facts["NoteCodes"]


def test_some_maps_keep_their_numbers_and_values():
    maps = blobs(GRID, CENTERS)
    made = outputs(ExtractROIs, atlas_file=save("maps.nii", maps, GRID.affine), regions=[2, 4])
    np.testing.assert_array_equal(load(made.atlas_file), maps[..., [1, 3]])
    again = read_atlas(made.atlas_file, made.labels_file, uses_maps=True)
    assert (list(again.names), set(np.unique(again.labels))) == ([2, 4], {0, 2, 4})


@pytest.mark.parametrize("are_apart", [False, True])
def test_a_stack_of_labels_is_no_probabilistic_atlas(are_apart):
    index = np.indices((20, 8, 8))[0]
    levels = np.stack([index // 10 + 1, index // 5 + 1], axis=-1).astype(np.int16)
    if are_apart:
        levels[:, :4, :, 0] = levels[:, 4:, :, 1] = 0
    path = save("levels.nii", levels)
    with pytest.raises(InputError, match=r"atlases of 2, 4 regions\. Choose one"):
        read_atlas(path)
    np.testing.assert_array_equal(
        load(outputs(ExtractROIs, atlas_file=path, volume=2).atlas_file), levels[..., 1]
    )
    with pytest.raises(InputError, match="no volume 3"):
        read_atlas(path, volume=3)


SCHAEFER_TIAN = "schaefer_tian/Schaefer2018_{}Parcels_7Networks_order_Tian_Subcortex_S2_"
REAL = [
    ("aal.nii.gz", "aal_ref.csv", 116),
    ("BN_Atlas_274_with_cerebellum_without_255.nii.gz", "BN_Atlas_274_subregion_name_ref.csv", 274),
    ("CC200ROI_tcorr05_2level_all.nii.gz", None, 200),
    *(
        (
            f"{SCHAEFER_TIAN.format(n)}{space}_2mm.nii.gz",
            f"{SCHAEFER_TIAN.format(n)}label.txt",
            n + 32,
        )
        for n in (100, 200, 400)
        for space in (f"3T_{ICBM}", FSL)
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(("image", "labels", "count"), REAL)
def test_real_atlases(shared, image, labels, count):
    folder = shared / "data/atlases"
    run = save("run.nii", standard_run(n_frames=12), GRID.affine)
    inputs = {"labels_file": folder / labels} if labels else {}
    made = outputs(ROIConnectivity, in_file=run, atlas_file=folder / image, **inputs)
    facts, names = sidecar(made.matrix_file), np.array(list(table(made.matrix_file)))
    networks = np.array(facts["RegionNetworks"])
    assert len(names) == count
    assert Code.HEMISPHERES_SWAPPED not in facts["NoteCodes"]
    assert (networks == "").sum() <= (count == 274)  # That file lacks its region 255.
    if "Schaefer" in image:
        assert set(networks[:32]) == {"Subcortical"}
        assert list(networks[32:]) == [name.split("_")[2] for name in names[32:]]
        assert "".join(facts["RegionHemispheres"][:33]) == "R" * 16 + "L" * 17
    else:
        assert (facts["NetworkSource"], len(set(networks)) > 9) == ("seitzman", True)


@pytest.mark.slow
def test_craddocks_levels(shared):
    stack = shared / "data/atlases/tcorr05_2level_all.nii.gz"
    with pytest.raises(InputError, match=r"43 volumes .* atlases of 10, 20, 30"):
        read_atlas(stack)
    level = outputs(ExtractROIs, atlas_file=stack, volume=20).atlas_file
    random, affine = np.random.default_rng(0), nib.load(stack).affine
    run = save("run.nii", random.normal(size=(47, 56, 46, 6)), affine)
    found = table(outputs(ROIConnectivity, in_file=run, atlas_file=level).timeseries_file)
    masker = NiftiLabelsMasker(nib.load(stack).slicer[..., 19], standardize=None)
    np.testing.assert_allclose(found, masker.fit_transform(run), atol=1e-6)


@pytest.fixture
def templateflow(tmp_path, monkeypatch):
    """Lay out TemplateFlow's own skeleton, and return a function that fills one of its images."""
    skeleton = Path(find_spec("templateflow").origin).parent / "conf/templateflow-skel.zip"
    with zipfile.ZipFile(skeleton) as archive:
        wanted = (f"tpl-{ICBM}/", f"tpl-{FSL}/", "tpl-MNI152NLin2009cSym/")
        archive.extractall("home", [name for name in archive.namelist() if name.startswith(wanted)])
    for variable, folder in (("TEMPLATEFLOW_HOME", "home"), ("NILEARN_DATA", "no"), ("HOME", "")):
        monkeypatch.setenv(variable, str(tmp_path / folder))
    monkeypatch.setenv("TEMPLATEFLOW_AUTOUPDATE", "off")
    monkeypatch.setattr(requests.Session, "send", lambda *_, **__: pytest.fail("It went online."))

    def fill(space, ending, values):
        path = Path(f"home/tpl-{space}/tpl-{space}_{ending}.nii.gz")
        assert path.stat().st_size == 0  # TemplateFlow has a file of that name.
        return save(path, values, standard_grid(12).affine)

    return fill


def slabs(count, shift=0):
    """Regions that follow one another from left to right."""
    shape = standard_grid(12).shape
    labels = 1 + np.arange(np.prod(shape)) * count // np.prod(shape)
    return np.roll(labels.reshape(shape), shift, axis=2).astype(np.int16)


SCHAEFER = "res-02_atlas-Schaefer2018_desc-100Parcels7Networks_dseg"


@pytest.mark.parametrize(
    ("name", "space", "ending", "count", "last"),
    [
        ("schaefer100", ICBM, SCHAEFER, 100, "7Networks_RH_Default_PCC_2"),
        ("schaefer100x17", FSL, SCHAEFER.replace("s7", "s17"), 100, "17Networks_RH_TempPar_3"),
        ("hocpa", ICBM, "res-02_atlas-HOCPA_desc-th25_dseg", 48, "Occipital Pole"),
        ("hocpal", FSL, "res-02_atlas-HOCPAL_desc-th25_dseg", 96, "Right Occipital Pole"),
        ("hospa", FSL, "res-02_atlas-HOSPA_desc-th25_dseg", 21, "Right Accumbens"),
        ("massp20", ICBM, "res-01_atlas-MASSP20_dseg", 63, "right-medial-geniculate-nucleus"),
        ("mial67", ICBM, "res-01_atlas-MIAL67ThalamicNuclei_dseg", 14, "thal-rh-ventral-post"),
        ("cerebra", "MNI152NLin2009cSym", "res-1_atlas-CerebrA_dseg", 102, "Supramarginal L"),
    ],
)
def test_templateflows_atlases_get_its_own_tables(templateflow, name, space, ending, count, last):
    with pytest.raises(InputError, match="download = true"):
        outputs(FetchAtlas, name=name, space=space)
    templateflow(space, ending, slabs(count))
    made = outputs(FetchAtlas, name=name, space=space)
    np.testing.assert_array_equal(load(made.atlas_file), slabs(count))
    regions = table(made.labels_file)
    assert (len(regions), sidecar(made.atlas_file)["AtlasSpace"]) == (count, space)
    assert regions.name.iloc[-1].startswith(last)


def test_harvard_oxford_from_templateflow(templateflow):
    deep = slabs(21)
    deep[:, 1:] = 2
    templateflow(ICBM, "res-02_atlas-HOCPAL_desc-th25_dseg", slabs(96))
    templateflow(ICBM, "res-02_atlas-HOSPA_desc-th25_dseg", deep)
    names = list(table(outputs(FetchAtlas, name="harvardoxford", space=ICBM).labels_file).name)
    assert names[:2] + names[95:98] == [
        *("Left Frontal Pole", "Right Frontal Pole", "Right Occipital Pole"),
        *("Left Thalamus", "Left Caudate"),
    ]


@pytest.mark.slow
def test_difumo_is_downloaded_when_asked_and_keeps_its_networks(templateflow, monkeypatch):
    maps = ndimage.gaussian_filter(np.eye(64, dtype=np.float32)[slabs(64) - 1], 0.5, axes=(0, 1, 2))
    content, asked = save("served.nii.gz", maps, standard_grid(12).affine).read_bytes(), []

    def send(_, request, **__):
        asked.append(request.url.rpartition("/")[2])
        response = requests.Response()
        response.status_code, response._content, response._content_consumed = 200, content, True
        response.headers["content-length"] = str(len(content))
        return response

    monkeypatch.setattr(requests.Session, "send", send)
    made = outputs(FetchAtlas, name="DiFuMo-64", space=FSL, download=True)
    assert asked == [f"tpl-{FSL}_res-02_atlas-DiFuMo_desc-64dimensions_probseg.nii.gz"]
    np.testing.assert_array_equal(load(made.atlas_file), maps)
    regions = table(made.labels_file).fillna("")
    assert list(regions.name[:2]) == ["Superior frontal sulcus", "Fusiform gyrus"]
    assert list(regions.network[:3]) == ["DefaultB", "", "VisCent"]


@pytest.mark.slow
def test_a_study_takes_an_atlas_in_its_own_space_or_says_that_it_does_not(templateflow):
    write_run("sub-01_task-rest")
    settings = SERIES | {"skip": ["smooth", "quality", "denoise"], "atlases": ["schaefer100"]}
    templateflow(FSL, SCHAEFER, slabs(100))
    (note,) = (n for n in go(settings).subjects["01"].notes if "The atlas" in n)
    assert f"is in {FSL}, and is used in {ICBM}" in note
    before = table(one("sub-01/func/*stat-pearson_relmat*"))
    templateflow(ICBM, SCHAEFER, slabs(100, shift=5))
    assert not [n for n in go(settings).subjects["01"].notes if "The atlas" in n]
    np.testing.assert_array_equal(load(one(f"atlases/space-{ICBM}_*.nii.gz")), slabs(100, shift=5))
    assert not table(one("sub-01/func/*stat-pearson_relmat*")).equals(before)

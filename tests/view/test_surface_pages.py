"""The reports of simulated surface studies, in a real browser."""

import io
from base64 import b64decode
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect
from surface_studies import (
    brain_models,
    in_patch,
    mesh_of,
    simulated_series,
    write_dtseries,
    write_fmriprep_surface,
)

from brant_nipype import Settings, run
from helpers import table
from small_brain import save_cifti

pytestmark = pytest.mark.slow

MODELS = brain_models()
IS_THALAMUS = MODELS.volume_mask
IS_RIGHT = MODELS.name == "CIFTI_STRUCTURE_CORTEX_RIGHT"
IS_BLANK = IS_RIGHT & (mesh_of("R").points[MODELS.vertex, 1] > 45)  # The frontal pole.


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    """In the patients, a patch of the left parietal cortex and the thalamus are noisier."""
    root, rows = tmp_path_factory.mktemp("surface_pages"), ["participant_id\tgroup"]
    for number in range(6):
        series = simulated_series(MODELS, number, effect=0) - 1000
        series[:, in_patch(MODELS) | IS_THALAMUS] *= 1 + 4 * (number % 2)
        write_fmriprep_surface(root / "raw", number, number, series=(series + 1000) * ~IS_BLANK)
        rows.append(f"sub-{number}\t{'patient' if number % 2 else 'control'}")
    (root / "raw/participants.tsv").write_text("\n".join(rows))
    settings = Settings(
        measures=["amplitude"],
        denoise={"strategy": "6P"},
        contrasts=[{"name": "it", "groups": ["patient", "control"], "select": ["stat-sd_fwhm"]}],
        statistics={"corrections": ["cluster_size", "tfce"], "alpha": 0.11, "cluster_p": 0.001},
    )
    assert run(root / "raw", root / "out", settings, level="all", progress=False).ok
    return root / "out"


def strips(page, title):
    """Each strip of a picture, as its tiles' pixels by their titles."""
    figure = page.locator("figure", has=page.locator(f"h4:text-is('{title}')"))
    found = {}
    for strip in figure.locator(".strip").all():
        content = b64decode(strip.locator("img").get_attribute("src").partition(",")[2])
        image = np.asarray(Image.open(io.BytesIO(content)).convert("RGB")).astype(int)
        tiles = strip.locator(".tiles span").all()
        ends = np.cumsum([int(tile.get_attribute("style")[5:]) for tile in tiles])
        found |= zip((t.text_content() for t in tiles), np.split(image, ends[:-1], 1), strict=True)
    return found


def test_a_subjects_page_shows_coverage_carpets_and_maps_on_their_side(reported, visit):
    page = visit(reported / "sub-1.html")
    assert "could not be drawn" not in page.content()
    is_red = {k: (v[..., 0] > v[..., 2] + 90).any() for k, v in strips(page, "Coverage").items()}
    assert [title for title, red in is_red.items() if red] == ["ARight medialP", "PRight lateralA"]
    tiles = strips(page, "SD")
    is_high = {title: tile[..., 1] > tile[..., 2] + 60 for title, tile in tiles.items()}
    assert np.nonzero(is_high["ALeft lateralP"])[1].mean() > 0.6 * len(tiles["ALeft lateralP"][0])
    assert not is_high["PRight lateralA"].any()
    assert any(high.any() for title, high in is_high.items() if title.startswith("Lz = "))
    carpet = page.locator("svg[aria-label^='Grayordinates before'] text").all_text_contents()
    assert carpet[1:4] == ["Left", "Right", "Subcortex"]


def test_the_viewer_gives_the_values_of_the_cluster_table_and_of_the_file(reported, visit):
    page = visit(reported / "index.html")
    assert "could not be drawn" not in page.content()
    (folder,) = reported.glob("group/statistics/it/*/")
    clusters, readout = table(folder / "clusters.tsv"), page.locator(".viewer output")
    clusters = clusters.fillna({"peak_region": "No region of the atlas"})
    header = page.locator(".result th").all_inner_texts()
    assert header[2:8] == list(clusters.columns[2:8])
    for structure in ("cortex left", "thalamus left"):
        peak = clusters[clusters.structure == structure].iloc[0]
        page.locator(".result tbody tr").nth(int(peak.name)).click()
        place = f"({peak.x:g}, {peak.y:g}, {peak.z:g}) mm".replace("-", "−")
        place = place if peak.n_voxels else f"Vertex {peak.peak_vertex:g} of the cortex left"
        verdict = "survives" if peak.p_cluster_size <= 0.11 else "does not survive"
        expect(readout).to_contain_text(f"{place}: t = {round(peak.peak_stat, 2):g}, {verdict}")
        expect(readout.locator(".region")).to_have_text(peak.peak_region)
    canvas = page.locator(".cortex canvas").first
    box = canvas.bounding_box()
    canvas.hover(position={"x": 0.85 * box["width"], "y": 0.4 * box["height"]})
    expect(readout).to_contain_text("of the cortex right")
    words = readout.inner_text().replace("−", "-").replace(",", "").split()
    is_there = IS_RIGHT & (MODELS.vertex == int(words[1]))
    (stat,) = nib.load(folder / "stat.dscalar.nii").get_fdata()[0, is_there]
    assert float(words[8]) == pytest.approx(stat, abs=0.006)


def test_the_methods_are_those_of_a_surface(reported, visit):
    page = visit(reported / "index.html")
    text = " ".join(page.locator(".prose").all_inner_texts())
    for words in (
        "lay on the fsaverage3 surface, with subcortical voxels",
        "the template's midthickness surfaces",
        "along the cortex by geodesic distance (Glasser et al., 2013) and within each subcortical",
        "the extent of a cluster was its area",
        "E = 1 and H = 2",
    ):
        assert words in text
    assert not any(words in text for words in ("each voxel", "registered", "among 26"))
    expect(page.locator(".references")).to_contain_text("Glasser MF")
    expect(visit(reported / "visual_check.html").locator(".tiles")).to_contain_text("Left medial")


def test_the_wall_of_a_gifti_pair_is_not_called_lost_signal(visit):
    write_fmriprep_surface("raw", "01", gifti=True)
    settings = Settings(measures=["reho", "fcd"], skip=["smooth"], denoise={"strategy": "6P"})
    assert run("raw", "out", settings, progress=False).ok
    legend = visit(Path("out/sub-01.html")).locator("figure .key").all_inner_texts()
    assert legend == ["Measured", "Medial wall, or no signal"]
    text = visit(Path("out/index.html")).locator(".prose").inner_text()
    assert "computed in each vertex and those that share an edge" in text
    assert "Local density grew through vertices that share an edge of the mesh." in text
    assert "voxel" not in text
    assert "smoothed" not in text


def test_a_study_without_meshes_still_has_its_carpets_and_matrices(visit):
    axis, is_cortex = nib.cifti2.BrainModelAxis, np.arange(50) > 4
    models = axis.from_mask(is_cortex, "CortexLeft") + axis.from_mask(is_cortex, "CortexRight")
    series = np.random.default_rng(0).normal(1000, 10, (80, len(models))).astype(np.float32)
    write_dtseries("raw/one/rest.dtseries.nii", series, models)
    names = dict(enumerate("abc", 1))
    atlas = save_cifti("three.dlabel.nii", 1 + np.arange(90) % 3, models, names=names)
    settings = Settings(
        measures=["roi_connectivity"], atlases=[{"atlas_file": atlas}], denoise={"strategy": "none"}
    )
    assert run("raw", "out", settings, progress=False).ok
    page = visit(Path("out/sub-one.html"))
    assert "could not be drawn" not in page.content()
    assert page.locator("svg image").count() == 2
    assert page.locator("figure.matrix").count()
    expect(page.locator("figure").first).to_contain_text("its mesh is unknown")

"""The reports of a small study, in a real browser."""

import base64
import io
import re
import shutil
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from brant_nipype import Settings, measures, report, run
from brant_nipype.plotting import reports
from brant_nipype.plotting.reports import subject
from cohorts import people, save_table
from figures import HOSTILE, ball, save_stored_as
from helpers import brant, load, save, sidecar, table
from simulated import GRID, standard_head, standard_run, wandering, write_fmriprep_run
from studies import AWKWARD, BLANK, copy_results, find_output

pytestmark = pytest.mark.slow

GROUPS = [HOSTILE, "control"]
FRAME = people(n=6).assign(group=GROUPS * 3)
CENTER = (-42, 24, 18)
JERK = 20  # The frame, of those that are kept, at which sub-04 starts to shake.


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    """Six runs stored as LAS, of which half are noisier at CENTER; and a seventh that fails."""
    root = tmp_path_factory.mktemp("reported") / AWKWARD
    for seed, name in enumerate(FRAME.participant_id):
        series, motion, random = standard_run(seed), wandering(seed), np.random.default_rng(seed)
        series[ball(CENTER, 14)] += random.normal(
            0, 60 * (1 - seed % 2), (ball(CENTER, 14).sum(), 60)
        )
        motion[JERK + 1 : JERK + 6 : 2, 0] += 3 * (seed == 4)
        write_fmriprep_run(root / "raw", name[4:], series, motion)
        (path,) = root.glob(f"raw/{name}/func/*_bold.nii")
        save_stored_as(path, series, "LAS")
    write_fmriprep_run(root / "raw", "09", 0 * standard_run())
    save_table(FRAME, root / "raw/participants.tsv")
    (root / "names.csv").write_text(f"1,{HOSTILE}\n2,elsewhere\n")
    atlas = save_stored_as(root / "atlas.nii", standard_head()[1] * (2 - ball(CENTER)), "PIL")
    settings = Settings(
        measures=["amplitude", "roi_connectivity"],
        skip=["smooth"],
        strategies=["6P", "9P"],
        denoise={"fd_threshold": 0.9, "low_pass": 0.2},
        atlases=[{"name": "seitzman300", "regions": "1:40", "radius": 9}],
        contrasts=[{"name": "it", "groups": GROUPS, "select": ["stat-sd_desc-6P", "pearsonz"]}],
        statistics={
            "n_permutations": 99,
            "atlas": {"atlas_file": atlas, "labels_file": root / "names.csv"},
        },
    )
    assert not run(root / "raw", root / "out", settings, progress=False).ok
    assert run(root / "raw", root / "out", level="group", progress=False).group.status == "done"
    return SimpleNamespace(raw=root / "raw", out=root / "out", settings=settings)


def column(page, number):
    return page.locator(f"#subject-table tbody tr:visible td:nth-child({number})").all_inner_texts()


def decoded(uri):
    return np.asarray(
        Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))).convert("RGB")
    ).astype(int)


def test_every_page_stands_alone_and_is_whole(reported, visit):
    pages = sorted(reported.out.glob("*.html"))
    assert len(pages) == 9
    for path in pages:
        page = visit(Path(shutil.copy(path, ".")))
        page.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
        assert "could not be drawn" not in page.inner_text("body")
        assert page.evaluate(
            "[...document.images].every(i => i.loading == 'lazy' || i.naturalWidth)"
        )


def test_failures_and_outliers_come_first_and_columns_sort(reported, visit):
    page = visit(reported.out / "index.html")
    assert column(page, 1)[:2] == ["sub-09", "sub-04"]
    assert BLANK in page.locator("#subject-table tbody tr").first.inner_text()
    quality = table(reported.out / "group/quality.tsv").sort_values("mean_fd_power")
    expect(page.locator("td.outlier").first).to_have_text(f"{quality.mean_fd_power.max():.3g}")
    page.get_by_role("button", name="Mean FD").click()
    assert column(page, 1) == [*quality.participant_id, "sub-09"]
    page.get_by_role("button", name="Mean FD").click()
    assert column(page, 1) == [*quality.participant_id[::-1], "sub-09"]
    page.fill("#filter", "sub-03")
    assert column(page, 1) == ["sub-03"]
    page.get_by_role("link", name="sub-03").click()
    expect(page.locator("h1")).to_have_text("sub-03")


def test_the_viewer_names_the_region_and_the_value_under_the_cursor(reported, visit):
    page = visit(reported.out / "index.html")
    result = page.locator("details.result:has(.viewer)")
    result.evaluate("own => own.open = true")
    (folder,) = reported.out.glob("group/statistics/it/*stat-sd*")
    peak, readout = table(folder / "clusters.tsv").iloc[0], result.locator("output")
    result.locator("tbody tr").first.click()
    expect(readout.locator(".region")).to_have_text(HOSTILE)
    assert f"t = {round(peak.peak_stat, 2):g}," in readout.inner_text()
    assert HOSTILE in result.locator("tbody tr").first.inner_text()

    result.locator("select").select_option("0")
    canvas, stat = result.locator("canvas").nth(2), load(folder / "stat.nii.gz")
    box = canvas.bounding_box()
    for share, sign in ((0.3, -1), (0.7, 1)):
        canvas.hover(position={"x": share * box["width"], "y": 0.6 * box["height"]})
        *point, value = map(
            float, re.findall(r"-?[\d.]*\d", readout.inner_text().replace("−", "-"))
        )
        assert np.sign(point[0]) == sign
        index = np.floor(np.linalg.solve(GRID.affine, [*point, 1])[:3] + 0.5).astype(int)
        candidates = stat[index[0] - 1 : index[0] + 1, index[1], index[2]]  # Either, halfway.
        assert np.abs(candidates - value).min() <= 0.0051
        expect(readout.locator(".region")).to_have_text("elsewhere")

    result.locator("select").select_option(index=2)  # FDR.
    rgb = decoded(canvas.evaluate("own => own.toDataURL()"))
    columns = np.nonzero(rgb[..., 0] > rgb[..., 2] + 25)[1]
    assert np.median(columns) < 0.35 * rgb.shape[1]
    assert result.locator(".tiles").nth(2).inner_text().split()[0] == "L"


def test_a_subjects_page_shows_its_frames_in_place_and_its_maps_the_right_way(reported, visit):
    page = visit(reported.out / "sub-04.html")
    facts = sidecar(find_output("rest_desc-6P_timeseries", reported.out, "04"))
    assert facts["CensoredFrames"] == list(range(JERK + 1, JERK + 7))
    carpet = decoded(
        page.locator("svg[aria-label*='after denoising (6P)'] image").get_attribute("href")
    )
    assert carpet.shape[1] == 59
    assert (np.flatnonzero((carpet == 0x9E).all(axis=(0, 2))) + 1).tolist() == facts[
        "CensoredFrames"
    ]
    row = page.locator("tr", has_text="6P").locator("td").all_inner_texts()
    assert row[:5] == ["6P", "59", "6", "8", str(facts["DegreesOfFreedom"])]
    for kind, selector in (("boldmap.nii.gz", ".map"), ("relmat.tsv", ".matrix")):
        assert page.locator(f"figure{selector}").count() == len(
            list(reported.out.glob(f"sub-04/func/*{kind}"))
        )

    figure = page.locator("figure.map", has_text="SD, desc-6P").first
    widths = figure.locator(".tiles span").evaluate_all(
        "all => all.map(own => +own.style.flexGrow)"
    )
    tile = decoded(figure.locator("img").get_attribute("src"))[:, sum(widths[:3]) : sum(widths[:4])]
    assert np.nonzero(tile[..., 0] > 200)[1].max() < tile.shape[1] / 2


def test_warnings_come_first(reported, visit):
    first = visit(reported.out / "sub-09.html").locator("main > *").first
    assert first.get_attribute("class") == "warnings"
    assert BLANK in first.inner_text()


def test_the_methods_say_what_ran(reported, visit):
    page = visit(reported.out / "index.html")
    text = page.inner_text("#methods")
    for said in (
        "The data of 6 subjects",
        "In the strategy 9P: The following were regressed out: polynomial trends to order 2; the "
        "six motion parameters; the white-matter, CSF and global signals.",
        "0.01–0.2 Hz",
        "of 0.9 mm or more were removed",
        "Of 7 subjects, 6 had results that could be used",
        f"tested {HOSTILE} minus control",
        "all 20 permutations",
        "doi:10.1016/j.neuroimage.2019.116290",
    ):
        assert said in text
    assert not re.search("smoothed|realign|Slice timing|ALFF|Tomasi", text)
    assert (
        page.locator("#denoising tbody tr").count() == page.locator("#denoising .line").count() == 2
    )


def test_every_citation_has_its_reference():
    folder = Path(reports.__file__).with_name("methods")
    sources = [*folder.parent.rglob("*.py"), *Path(measures.__file__).parent.glob("measure*.py")]
    code = re.sub(r'"\n\s+f?"', "", "".join(p.read_text() for p in sources))
    cited = re.findall(r"[A-Z][\w-]+(?: et al\.| and [A-Z][\w-]+)?, (?:19|20)\d\d", code)
    assert set(cited) == tomllib.loads((folder / "citations.toml").read_text()).keys()


def test_ratings_from_the_browser_leave_subjects_out(reported, visit):
    page = visit(copy_results(reported.out) / "visual_check.html")
    for rating in "541435":
        page.keyboard.press(rating)
        page.keyboard.press("ArrowRight")
    page.fill("#comment", '=1+1\t"ghosts"; 伪影')
    page.keyboard.press("ArrowLeft")  # It moves within the comment.
    page.reload()
    expect(page.locator("#progress")).to_have_text("6 of 6 rated")
    with page.expect_download() as download:
        page.click("#export")
    download.value.save_as("ratings.tsv")
    assert table("ratings.tsv").comment[5] == '\'=1+1 "ghosts"; 伪影'
    rules = Settings(exclude={"ratings_file": "ratings.tsv", "min_rating": 3}).exclude
    settings = reported.settings.model_copy(update={"exclude": rules, "contrasts": ()})
    result = run(reported.raw, "out", settings, level="group", progress=False)
    assert [k for k, own in result.subjects.items() if "rating" in own.reason] == ["02"]
    page = visit(Path("out/index.html"))
    assert "rating of 1 is under 3" in page.locator("tr", has_text="sub-02").inner_text()
    assert "a visual rating under 3" in page.inner_text("#methods")


def test_pages_are_drawn_once_and_again_when_missing(reported):
    out = copy_results(reported.out)
    (out / "sub-01.html").unlink()
    shutil.rmtree(out / "figures/sub-02")
    before = {path.name: path.stat().st_mtime_ns for path in out.glob("sub-*.html")}
    assert brant("report", out).stdout.strip() == str(out / "index.html")
    assert (out / "sub-01.html").read_text() == (reported.out / "sub-01.html").read_text()
    assert len(list(out.glob("figures/sub-02/*"))) == 3
    assert before == {name: (out / name).stat().st_mtime_ns for name in before}


def test_no_page_outlives_its_results(reported):
    out, one = copy_results(reported.out), {"participant_labels": "01", "progress": False}
    changed = reported.settings.model_copy(
        update={"amplitude": Settings(amplitude={"frames": [1, 50]}).amplitude}
    )
    assert run(reported.raw, out, changed, **one).ok
    index = (out / "index.html").read_text()
    assert "results are out of date, since the results of sub-01 have changed" in index
    assert "over frames 1–50 (1 of 6 subjects)" in index
    without = reported.settings.model_copy(
        update={"report": Settings(report={"enabled": False}).report}
    )
    assert run(reported.raw, out, without, **one).ok
    assert not {"index.html", "sub-01.html"} & {path.name for path in out.iterdir()}
    assert "over frames" not in report(out).read_text()


def test_a_page_keeps_to_its_size_and_survives_an_empty_or_damaged_result(reported, monkeypatch):
    out = copy_results(reported.out)
    damaged = find_output("stat-am_desc-6P_boldmap", out, "01")
    damaged.write_bytes(bytes(damaged.stat().st_size))
    empty = find_output("stat-sd_desc-6P_boldmap", out, "01")
    size = empty.stat().st_size
    save(empty, np.full(GRID.shape, np.nan, "f4"), GRID.affine)
    empty.write_bytes(empty.read_bytes().ljust(size, b"\0"))
    (out / "sub-01.html").unlink()
    report(out)
    text = (out / "sub-01.html").read_text()
    assert (text.count("could not be drawn"), text.count("It has no values.")) == (1, 1)

    monkeypatch.setattr(subject, "MOST_BYTES", len(text) // 2)
    report(out)
    assert "more pictures are left out" in (out / "sub-01.html").read_text()
    assert (out / "sub-01.html").stat().st_size < len(text) // 2 + 10_000
    (out / "sub-01.html").unlink()  # Any other test fails if it leaves such a page.

"""`brant gui`, in a real browser; and who is let in."""

import http.client
import shlex
import socket
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import pytest
from playwright.sync_api import expect
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from browsing import watched
from commanding import command, install_example, serving, write_folders
from figures import HOSTILE
from helpers import BRANT, CLEAN, MASK, assert_same_map
from simulated import standard_run, write_fmriprep_run
from studies import wait_for

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def gui(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gui")
    with serving(folder, PYTHONPATH=install_example(folder / "site")) as address:
        yield address


@pytest.fixture
def open_page(gui, browser):
    with watched(browser, [gui]) as visit:
        yield visit


def fill(page, **values):
    for name, value in values.items():
        page.locator(f"[data-field={name}]:visible").locator("input, textarea").first.fill(
            str(value)
        )


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def choose(page, path):
    page.get_by_label("Path", exact=True).fill(str(path))
    press(page, "Choose")
    expect(page.get_by_label("Path", exact=True)).to_have_count(0)


def test_a_form_runs_a_step_and_shows_its_picture(gui, open_page, tmp_path):
    page, odd = open_page(gui), tmp_path / HOSTILE.replace("/", "")
    for module in ("Preprocess", "FC", "SPON", "Utilities", "NET", "STAT", "View"):
        expect(page.get_by_role("button", name=module, exact=True)).to_be_visible()
    page.get_by_role("link", name="ALFF", exact=True).click()
    press(page, "Run")
    expect(page.locator("[data-field=in_file] .fault")).to_have_text("in_file is required.")
    fill(page, low_pass=HOSTILE, mask_file="absent.nii")
    expect(page.locator("[data-field=low_pass] .fault")).to_contain_text(
        f"a number ≥ 0, not '{HOSTILE}'"
    )
    expect(page.locator("[data-field=mask_file] .fault")).to_contain_text("no such file")

    page.locator("[data-field=in_file] button").click()
    page.get_by_label("Path", exact=True).fill(f"{CLEAN.parent}/")
    page.get_by_text(CLEAN.name).click()
    expect(page.get_by_label("Path", exact=True)).to_have_value(str(CLEAN))
    press(page, "Choose")
    fill(page, mask_file=MASK, out_dir=odd, frames="11, 74", high_pass=0.03125, low_pass=0.125)
    expect(page.locator(".code:visible")).to_contain_text("--low-pass 0.125")
    press(page, "Run")
    expect(page.locator(".state")).to_have_text("Done")
    picture = (
        page.frame_locator("iframe")
        .locator("figure", has_text="clean_stat-alff.nii.gz")
        .locator("img")
    )
    expect(picture).to_be_visible()
    assert picture.evaluate("own => own.naturalWidth") > 50
    expected = BRANT / "expected/alff_window/ALFF_raw_sub01.nii.gz"
    assert_same_map(made := odd / "clean_stat-alff.nii.gz", expected)

    made.unlink()
    assert command(*shlex.split(page.inner_text(".code:visible"))[1:]) == 0
    assert_same_map(made, expected)
    made.unlink()
    page.get_by_role("tab", name="Python").click()
    exec(page.locator(".code", has_text="import").inner_text(), {})
    assert_same_map(made, expected)

    press(page, "Save")
    choose(page, tmp_path / "saved.toml")
    fill(page, low_pass=0.2)
    wait_for(Path("saved.toml").exists)
    press(page, "Load")
    choose(page, tmp_path / "saved.toml")
    expect(page.locator("[data-field=low_pass] input")).to_have_value("0.125")


def test_another_packages_form_runs_a_batch(gui, open_page, tmp_path):
    page = open_page(gui)
    page.get_by_role("link", name="SignalRange").click()
    fill(
        page,
        folders=tmp_path / write_folders(),
        id_index=2,
        in_file="bold*",
        out_dir=tmp_path / "out",
    )
    expect(page.locator(".code:visible")).to_contain_text("--out-dir")
    press(page, "Run")
    page.frame_locator("iframe").get_by_role("link", name="sub-病人02").press("Enter")
    expect(page.frame_locator("iframe").locator("figure img")).to_be_visible()


@pytest.mark.slow
def test_a_study_shows_its_progress_and_is_cancelled_after_a_reload(gui, open_page, tmp_path):
    for label in "123456":
        write_fmriprep_run("raw", label, standard_run())
    page = open_page(f"{gui}study")
    fill(page, in_dir=tmp_path / "raw", out_dir=tmp_path / "out")
    page.get_by_text("reho", exact=True).last.click()
    page.locator("[data-table=reho] [data-field=zero_border]").get_by_role("switch").click()
    page.get_by_role("tab", name="study.toml").click()
    expect(page.locator(".code", has_text="format")).to_contain_text("zero_border = true")
    press(page, "Run")
    expect(page.locator(".state")).to_contain_text("steps")
    page.reload()
    expect(page.locator("[data-field=in_dir] input")).to_have_value(str(tmp_path / "raw"))
    press(page, "Cancel")
    expect(page.locator(".state")).to_have_text("Cancelled")
    assert "zero_border = true" in Path("out/settings.toml").read_text()
    assert "nterrupted" in Path("out/status.tsv").read_text()
    wait_for(
        lambda: (
            not [
                p
                for p in psutil.process_iter(["cmdline"])
                if str(tmp_path / "raw") in (p.info["cmdline"] or ())
            ]
        ),
        20,
    )


def answer(address, path, **headers):
    connection = http.client.HTTPConnection(urlsplit(address).netloc, timeout=60)
    connection.request("GET", path, headers=headers)
    with connection.getresponse() as response:
        return response.status


def test_only_the_token_from_this_host_and_origin_is_let_in(gui):
    parts = urlsplit(gui)
    assert answer(gui, parts.path) == 200
    tunnel = {"Host": "localhost:9", "Origin": "http://localhost:9"}
    assert answer(gui, f"{parts.path}step/reho", **tunnel) == 200
    for path in ("", "study", "favicon.ico", "results/alff/index.html", "_nicegui_ws/socket.io/"):
        assert answer(gui, f"/{path}") == answer(gui, f"{parts.path[:-2]}x/{path}") == 403
    for headers in (
        {"Host": "example.org"},
        {"Host": "localhost.example.org"},
        {"Origin": "http://example.org"},
        {"Origin": "http://127.0.0.1:9"},
        {"Origin": "null"},
    ):
        assert answer(gui, parts.path, **headers) == 403

    def shake_hands(start, origin):
        uri = f"ws://{parts.netloc}{start}_nicegui_ws/socket.io/?EIO=4&transport=websocket"
        with connect(
            uri, origin=origin, sock=socket.create_connection((parts.hostname, parts.port))
        ) as opened:
            return opened.recv(10)

    assert "sid" in shake_hands(parts.path, f"http://{parts.netloc}")
    for start, origin in (("/", f"http://{parts.netloc}"), (parts.path, "http://example.org")):
        with pytest.raises(InvalidStatus, match="403"):
            shake_hands(start, origin)
    listening = [
        c.laddr
        for c in psutil.net_connections()
        if c.status == "LISTEN" and c.laddr.port == parts.port
    ]
    assert [own.ip for own in listening] == ["127.0.0.1"]

"""What the reports add to a run; the study's page with 1,000 subjects; and figures against nilearn.

python benchmarks/reports.py [STUDY ...]
"""

import shutil
import statistics
import sys
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

from brant_nipype import Settings, report, run
from brant_nipype.demo import cohort
from brant_nipype.interfaces import SliceMap, SurfaceMap
from brant_nipype.io.files import bundled
from measure import against, describe_machine, measure, print_row

N_SUBJECTS = 1000


def added_time(source: Path, settings: Settings, folder: Path) -> None:
    """Runs with and without take turns, since the machine's speed drifts."""
    seconds: dict[bool, list[float]] = {False: [], True: []}
    for enabled in (False, True) * 3:
        shutil.rmtree(folder / "out", ignore_errors=True)
        chosen = Settings(**settings.model_dump() | {"report": {"enabled": enabled}})
        (folder / "study.toml").write_text(chosen.to_toml())
        command = [
            sys.executable,
            "-m",
            "brant_nipype",
            "run",
            source,
            "out",
            "--config=study.toml",
        ]
        seconds[enabled].append(measure(command, folder).seconds)
    without, whole = (statistics.median(seconds[enabled]) for enabled in (False, True))
    largest = max(page.stat().st_size for page in folder.glob("out/sub-*.html")) / 1e6
    print_row(
        source.name,
        f"{without:.1f}",
        f"{whole:.1f}",
        against(whole / without, 1.2),
        against(largest, 8),
    )


def large_study(source: Path, folder: Path) -> None:
    """One simulated subject's books and page, copied."""
    out = folder / "large"
    for level in ("participant", "group"):
        run(source, out, cohort.SETTINGS, level=level, progress=False)
    row = next(r for r in (out / "status.tsv").read_text().splitlines() if r.startswith("sub-01"))
    subject_ids = [f"sub-{number:04}" for number in range(N_SUBJECTS - cohort.N_PEOPLE)]
    for subject_id in subject_ids:
        (out / ".brant" / subject_id).mkdir()
        shutil.copy(out / ".brant/sub-01/overview.json", out / ".brant" / subject_id)
        (out / f"{subject_id}.html").hardlink_to(out / "sub-01.html")
    with (out / "status.tsv").open("a") as table:
        table.writelines(row.replace("sub-01", subject_id) + "\n" for subject_id in subject_ids)
    start = time.perf_counter()
    report(out)
    print_row("Writing both pages, s", f"{time.perf_counter() - start:.2f}")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page()
        for name, action in (
            ("Opening index.html", lambda: page.goto((out / "index.html").as_uri())),
            ("Sorting", lambda: page.evaluate("document.querySelector('th').click()")),
            ("Opening visual_check.html", lambda: page.goto((out / "visual_check.html").as_uri())),
            ("Going to the next subject", lambda: page.keyboard.press("ArrowRight")),
        ):
            start = time.perf_counter()
            action()
            page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
            print_row(f"{name}, s", f"{time.perf_counter() - start:.2f}")
    print_row("index.html, MB", f"{(out / 'index.html').stat().st_size / 1e6:.1f}")


def figures(folder: Path) -> None:
    """The second call of each, so that imports and compiling do not count."""
    from nilearn import plotting

    path, png = str(bundled("image_10426.nii.gz")), folder / "peer.png"
    ours = {"in_file": path, "threshold": 3, "formats": "png"}
    cases = {
        "Slices": (
            lambda: SliceMap(**ours).run(cwd=folder),
            lambda: plotting.plot_stat_map(
                path, threshold=3, display_mode="z", cut_coords=10
            ).savefig(png, dpi=300),
        ),
        "Surface": (
            lambda: SurfaceMap(**ours).run(cwd=folder),
            lambda: plotting.plot_img_on_surf(path, threshold=3)[0].savefig(png, dpi=300),
        ),
    }
    for name, calls in cases.items():
        seconds = []
        for call in calls:
            call()
            start = time.perf_counter()
            call()
            seconds.append(time.perf_counter() - start)
        print_row(name, *(f"{s:.1f}" for s in seconds), f"{seconds[0] / seconds[1]:.2f}")


def main() -> None:
    print(describe_machine())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cohort.write_cohort(simulated := folder / "cohort", 0)
        print_row("Study", "Without, s", "With, s", "Ratio", "Largest page, MB")
        added_time(simulated, cohort.SETTINGS, folder)
        for source in sys.argv[1:]:
            added_time(Path(source).absolute(), Settings(), folder)
        large_study(simulated, folder)
        print_row("Figure", "Ours, s", "nilearn, s", "Ratio")
        figures(folder)


if __name__ == "__main__":
    main()

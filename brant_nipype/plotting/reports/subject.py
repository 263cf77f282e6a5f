"""A subject's page, and what the study's page needs to know of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from brant_nipype.io.entities import entities_of
from brant_nipype.io.images import open_image, read_on_grid
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.spaces import TemplateFiles
from brant_nipype.plotting.reports import overlays, timecourses
from brant_nipype.plotting.reports.frames import Filming
from brant_nipype.plotting.reports.methods.subject import describe_subject
from brant_nipype.plotting.reports.page import drawing, environment, write_page
from brant_nipype.plotting.reports.pictures import Picture, data_uri
from brant_nipype.plotting.reports.previews import preview
from brant_nipype.plotting.reports.quality import COLUMNS, is_warning, measure_quality
from brant_nipype.plotting.reports.records import FrameStrip, Overview, RunOverview
from brant_nipype.plotting.reports.results import MapDrawer, draw_matrix, title_of
from brant_nipype.plotting.reports.sources import RunFiles, SubjectFiles
from brant_nipype.plotting.reports.tables import Table, from_records, read_table
from brant_nipype.plotting.reports.timecourses import Timecourses
from brant_nipype.settings.view import VisualCheckSettings

MOST_BYTES = 7_400_000
_MOST_RESULTS = 400  # A seed for each of many regions makes thousands.


@dataclass
class _Section:
    name: str
    quality: dict[str, float] = field(default_factory=dict)
    film: FrameStrip | None = None
    overlays: list[Picture] = field(default_factory=list)
    time: Timecourses | None = None
    tables: list[Table] = field(default_factory=list)
    maps: list[Picture] = field(default_factory=list)
    variants: list[Picture] = field(default_factory=list)
    matrices: list[Picture] = field(default_factory=list)
    networks: list[Table] = field(default_factory=list)
    left_out: int = 0


def _freedom(run: RunFiles, n_frames: int) -> Table:
    records = []
    for files in run.denoisings:
        facts = read_sidecar(files["regressors_file"])
        records.append(
            {
                "Strategy": timecourses.strategy_of(files) or facts["Parameters"]["strategy"],
                "Frames": n_frames,
                "Censored": len(facts["CensoredFrames"]),
                "Regressors": len(facts["Regressors"]),
                "Left after regression": facts["DegreesOfFreedom"],
                "Left in the band": facts["DegreesOfFreedomInBand"],
            }
        )
    return from_records("Degrees of freedom", records)


class _Page:
    def __init__(self, subject: SubjectFiles, out_dir: Path) -> None:
        self._subject, self._out_dir, self._room = subject, out_dir, MOST_BYTES
        self.faults: list[str] = []
        self.anatomy = _Section("Anatomy")
        self.sections = [_Section(run.name) for run in subject.runs]

    def draw(self) -> None:
        """What matters most comes first, in case the page runs out of room."""
        subject, runs = self._subject, list(zip(self._subject.runs, self.sections, strict=True))
        with drawing("The anatomy", self.faults.append):
            for picture in overlays.anatomy_overlays(subject.anatomy, subject.template):
                self._add(self.anatomy, self.anatomy.overlays, picture)
        for run, section in runs:
            with drawing(f"The quality of {run.name}", self.faults.append):
                section.quality = measure_quality(run, subject.anatomy)
                if "bold_file" in run.files:
                    self._draw_series(run, section)
        for run, section in (pair for pair in runs if "mean_file" in pair[0].files):
            with drawing(f"The registration of {run.name}", self.faults.append):
                for picture in overlays.run_overlays(run.files, subject.anatomy, subject.template):
                    self._add(section, section.overlays, picture)
        drawers: dict[str, Callable[[Path], Picture]] = {}
        queue = [(path, run, section) for run, section in runs for path in _results(run)]
        for count, (path, run, section) in enumerate(sorted(queue, key=lambda q: _rank(q[0]))):
            if self._room < 0 or count >= _MOST_RESULTS:
                section.left_out += 1
                continue
            with drawing(path.name, self.faults.append):
                if path.name.endswith("_metrics.tsv"):
                    tables = section.networks if "net" in entities_of(path) else section.tables
                    tables.append(read_table(path, title_of(path)))
                    self._room -= 4 * path.stat().st_size
                elif path.suffix == ".png":
                    figure = Picture("Colour FA", figure=data_uri(path.read_bytes(), "png"))
                    self._add(section, section.maps, figure)
                elif path.suffix == ".tsv":
                    self._add(section, section.matrices, draw_matrix(path))
                else:
                    mask = run.files["mask_file"]
                    drawers[run.name] = drawers.get(run.name) or MapDrawer.within(mask).draw
                    place = section.variants if _is_variant(path) else section.maps
                    self._add(section, place, drawers[run.name](path))

    def _add(self, section: _Section, place: list[Picture], picture: Picture) -> None:
        self._room -= picture.size
        if self._room < 0:
            section.left_out += 1
        else:
            place.append(picture)

    def _draw_series(self, run: RunFiles, section: _Section) -> None:
        image = open_image(run.files["bold_file"])
        filming = Filming(image.grid, read_on_grid(run.files["mask_file"], image.grid) > 0, None)
        parts = timecourses.sample_voxels(run.files, image)
        series = image.read_voxels(np.concatenate([filming.voxels, *parts.values()]))
        slices, sampled = np.split(series, [len(filming.voxels)], axis=1)
        start = f"figures/{self._subject.unit}/{run.name}"
        names = [f"{start}_{ending}" for ending in ("frames.jpg", "mask.png", "screenshot.jpg")]
        section.film = filming.save(slices, VisualCheckSettings().mask_color, self._out_dir, names)
        section.tables += [_freedom(run, image.n_frames)] if run.denoisings else []
        time = timecourses.draw_timecourses(run, parts, sampled)
        self._room -= len(repr(time)) + 3000 * len(time.charts)
        section.time, section.left_out = (time, 0) if self._room > 0 else (None, len(time.charts))


def _results(run: RunFiles) -> list[Path]:
    networks = [p for p in run.ending_in("_metrics.tsv") if entities_of(p).get("net") == "global"]
    tsnr = [run.files["tsnr_file"]] if "tsnr_file" in run.files else []
    others = [p for p in run.ending_in("_anatmap.nii.gz", "_dwimap.nii.gz") if "space-" in p.name]
    tables = [run.files["volumes_file"]] if "volumes_file" in run.files else []
    shown = run.ending_in("_boldmap.nii.gz", "_relmat.tsv", ".png")
    shown = [p for p in shown if not entities_of(p).get("stat", "").endswith("axes")]  # Vectors.
    return [*tsnr, *shown, *others, *tables, *networks]


def _is_variant(path: Path) -> bool:
    return bool({"norm", "fwhm"} & entities_of(path).keys())


def _rank(path: Path) -> tuple[bool, bool]:
    return _is_variant(path), "seed" in entities_of(path)


def preload(template: TemplateFiles | None) -> None:
    """Before forking, for what each worker would otherwise do."""
    for name in ("subject.html", "base.html", "parts.html"):
        environment().get_template(name)
    if template:
        overlays.preload(template)


def write_subject_page(subject: SubjectFiles, out_dir: Path, stamp: str) -> Overview:
    page, methods = _Page(subject, out_dir), list[tuple[int, str]]()
    page.draw()
    with drawing("The methods", page.faults.append):
        methods = describe_subject(subject.all_files())
    quality: list[dict[str, Any]] = [
        {"Run": own.name} | {c.title: own.quality.get(c.key) for c in COLUMNS}
        for own in page.sections
    ]
    write_page(
        out_dir / f"{subject.unit}.html",
        "subject.html",
        [],
        stamp,
        title=subject.unit,
        previews=preview(subject.outputs, page.faults.append),
        subject=subject,
        warnings=(warnings := [*filter(is_warning, subject.notes), *page.faults]),
        notes=[note for note in subject.notes if not is_warning(note)],
        quality=from_records("", quality),
        sections=[*[page.anatomy] * bool(page.anatomy.overlays), *page.sections],
    )
    runs = [RunOverview(own.name, own.quality, own.film) for own in page.sections]
    return Overview(stamp, runs, methods, page.faults, warnings, subject.latest_launch)

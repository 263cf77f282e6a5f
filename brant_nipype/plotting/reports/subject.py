"""A subject's page, and what the study's page needs to know of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.io.files import is_surface_data
from brant_nipype.io.images import open_image, read_on_grid
from brant_nipype.io.masked import with_meshes
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.spaces import TemplateFiles
from brant_nipype.plotting.reports import overlays, timecourses
from brant_nipype.plotting.reports.frames import Filming
from brant_nipype.plotting.reports.kept import PictureSource, Series
from brant_nipype.plotting.reports.methods.subject import describe_subject
from brant_nipype.plotting.reports.page import drawing, environment, write_page
from brant_nipype.plotting.reports.pictures import Picture, data_uri
from brant_nipype.plotting.reports.previews import preview
from brant_nipype.plotting.reports.quality import COLUMNS, measure_quality
from brant_nipype.plotting.reports.records import FrameStrip, Overview, RunOverview
from brant_nipype.plotting.reports.results import (
    MapDrawer,
    draw_matrix,
    draw_network_pairs,
    title_of,
)
from brant_nipype.plotting.reports.sources import Files, RunFiles, SubjectFiles
from brant_nipype.plotting.reports.tables import Table, from_records, read_table
from brant_nipype.plotting.reports.timecourses import Timecourses
from brant_nipype.settings.view import VisualCheckSettings
from brant_nipype.state.outputs import Output, OutputKind

MOST_BYTES = 7_400_000
_MOST_RESULTS = 400  # A seed for each of many regions makes thousands.
_NOT_KEPT = (
    'Some pictures are left out, since their images were not kept. keep = "all" restores them.'
)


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


def _dof_table(run: RunFiles, n_frames: int) -> Table:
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
    def __init__(self, subject: SubjectFiles, out_dir: Path, source: PictureSource) -> None:
        self._source = source
        self._subject, self._out_dir, self._room = subject, out_dir, MOST_BYTES
        self.faults: list[str] = []
        self._drawers: dict[str, MapDrawer] = {}
        self.anatomies = [
            _Section(name.capitalize().replace("_", ", ")) for name in subject.anatomies
        ]
        self.combinations = [_Section(run.name) for run in subject.combinations]
        self.sections = [_Section(run.name) for run in subject.runs]

    def draw(self) -> None:
        """Draw every picture. What matters most comes first, in case the page runs out of room."""
        subject, runs = self._subject, list(zip(self._subject.runs, self.sections, strict=True))
        of_anatomy = partial(overlays.anatomy_overlays, template=subject.template)
        of_run = partial(overlays.run_overlays, template=subject.template)
        for files, section in zip(subject.anatomies.values(), self.anatomies, strict=True):
            with drawing("The anatomy", self.faults.append):
                for picture in self._source.overlays(of_anatomy, files):
                    self._add(section, section.overlays, picture)
        for run, section in runs:
            with drawing(f"The quality of {run.name}", self.faults.append):
                section.quality = measure_quality(run)
                if "bold_file" in run.files:
                    self._add_series(run, section)
        for run, section in (pair for pair in runs if "mean_file" in pair[0].files):
            what, draw = "registration", of_run
            if is_surface_data(run.files["mean_file"]):
                what, draw = "coverage", partial(self._coverage, run)
            with drawing(f"The {what} of {run.name}", self.faults.append):
                for picture in self._source.overlays(draw, run.files, run.anatomy):
                    self._add(section, section.overlays, picture)
        runs = [*zip(subject.combinations, self.combinations, strict=True), *runs]
        queue = [(output, run, section) for run, section in runs for output in _results(run)]
        for count, (output, run, section) in enumerate(sorted(queue, key=lambda q: _rank(q[0]))):
            if self._room < 0 or count >= _MOST_RESULTS:
                section.left_out += 1
                continue
            path, title = output.path, title_of(output.entities)
            with drawing(path.name, self.faults.append):
                if output.entities.get("net") == "pairs":
                    self._add(section, section.matrices, draw_network_pairs(output, title))
                elif output.kind is OutputKind.TABLE:
                    tables = section.networks if "net" in output.entities else section.tables
                    tables.append(read_table(path, title))
                    self._room -= 4 * path.stat().st_size
                elif output.field == "png_file":
                    figure = Picture("Colour FA", figure=data_uri(path.read_bytes(), "png"))
                    self._add(section, section.maps, figure)
                elif output.kind is OutputKind.MATRIX:
                    self._add(section, section.matrices, draw_matrix(output, title))
                else:
                    place = section.variants if _is_variant(output) else section.maps
                    self._add(section, place, self._drawer(run).draw(output, title))

    def _drawer(self, run: RunFiles) -> MapDrawer:
        if run.name not in self._drawers:
            self._drawers[run.name] = MapDrawer.within(run.files["mask_file"])
        return self._drawers[run.name]

    def _coverage(self, run: RunFiles, files: Files, _anatomy: Files) -> Iterator[Picture]:
        return overlays.surface_overlays(files, self._drawer(run))

    def _add(self, section: _Section, place: list[Picture], picture: Picture) -> None:
        self._room -= picture.size
        if self._room < 0:
            section.left_out += 1
        else:
            place.append(picture)

    def _add_series(self, run: RunFiles, section: _Section) -> None:
        section.film, time = self._source.series(self._draw_series, run)
        section.tables += (
            [_dof_table(run, int(section.quality["n_frames"]))] if run.denoisings else []
        )
        if time:
            self._room -= len(repr(time)) + 3000 * len(time.charts)
            section.time, section.left_out = (
                (time, 0) if self._room > 0 else (None, len(time.charts))
            )

    def _draw_series(self, run: RunFiles) -> Series:
        image = open_image(run.files["bold_file"])
        grid = with_meshes(image.grid, (), run.files["mask_file"])
        parts = timecourses.sample_voxels(run.files, image)
        if isinstance(grid, Grayordinates) and not (grid.has_meshes or grid.has_voxels):
            sampled = image.read_voxels(np.concatenate([*parts.values()]))
            return None, timecourses.draw_timecourses(run, parts, sampled)
        filming = Filming(grid, read_on_grid(run.files["mask_file"], grid) > 0, None)
        series = image.read_voxels(np.concatenate([filming.voxels, *parts.values()]))
        slices, sampled = np.split(series, [len(filming.voxels)], axis=1)
        start = f"figures/{self._subject.subject_id}/{run.name}"
        names = [f"{start}_{ending}" for ending in ("frames.jpg", "mask.png", "screenshot.jpg")]
        film = filming.save(slices, VisualCheckSettings().mask_color, self._out_dir, names)
        return film, timecourses.draw_timecourses(run, parts, sampled)


def _is_shown(output: Output) -> bool:
    entities = output.entities
    if output.kind is OutputKind.TABLE:
        return entities.get("net", "global") in ("global", "pairs", "systems", "segregation")
    if output.kind is OutputKind.MAP:
        is_vectors = entities.get("stat", "").endswith("axes")
        return not is_vectors and (output.suffix == "boldmap" or "space" in entities)
    return output.kind is OutputKind.MATRIX or output.field == "png_file"


def _results(run: RunFiles) -> list[Output]:
    """List the maps, matrices and tables that a run's section shows, with the tables last."""
    tsnr = [run.files["tsnr_file"]] if "tsnr_file" in run.files else []
    shown = [*tsnr, *filter(_is_shown, run.results)]
    return sorted(shown, key=lambda output: output.kind is OutputKind.TABLE)


def _is_variant(output: Output) -> bool:
    return bool({"norm", "fwhm"} & output.entities.keys())


def _rank(output: Output) -> tuple[bool, bool]:
    return _is_variant(output), "seed" in output.entities


def _versions(outputs: Sequence[Output]) -> list[str]:
    """List the releases that made these files. One file of each launch is enough to tell."""
    sidecars = map(read_sidecar, {output.launch: output for output in outputs}.values())
    return sorted(
        {maker["Version"] for facts in sidecars for maker in facts.get("GeneratedBy", [])}
    )


def preload(template: TemplateFiles | None) -> None:
    """Load, before forking, what each worker would otherwise load."""
    for name in ("subject.html", "base.html", "parts.html"):
        environment().get_template(name)
    if template:
        overlays.preload(template)


def write_subject_page(
    subject: SubjectFiles, out_dir: Path, stamp: str, source: PictureSource
) -> Overview:
    """Write a subject's report. Returns what the study's report needs to know of it."""
    page, methods, versions = _Page(subject, out_dir, source), list[tuple[int, str]](), list[str]()
    page.draw()
    if subject.runs:
        with drawing("The methods", page.faults.append):
            methods = describe_subject(subject.outputs, subject.settings)
            versions = _versions(subject.outputs)
    quality: list[dict[str, Any]] = [
        {"Run": section.name} | {c.title: section.quality.get(c.key) for c in COLUMNS}
        for section in page.sections
    ]
    of_a_step = [] if subject.runs else [output.path for output in subject.outputs]
    previews = preview(of_a_step, page.faults.append)
    warnings = [*(str(note) for note in subject.notes if note.is_warning), *page.faults]
    notes = [str(note) for note in subject.notes if not note.is_warning]
    write_page(
        out_dir / f"{subject.subject_id}.html",
        "subject.html",
        [],
        stamp,
        title=subject.subject_id,
        previews=previews,
        subject=subject,
        warnings=warnings,
        notes=notes if source.is_complete else [*notes, _NOT_KEPT],
        quality=from_records("", quality),
        sections=[*(s for s in page.anatomies if s.overlays), *page.sections, *page.combinations],
    )
    runs = [RunOverview(section.name, section.quality, section.film) for section in page.sections]
    latest = max((output.launch for output in subject.outputs), default="")
    return Overview(stamp, runs, methods, page.faults, warnings, latest, versions)

"""What the study's page shows of the group folder."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from brant_nipype.io.atlases import AtlasImage
from brant_nipype.io.entities import entities_of, join_entities
from brant_nipype.io.spaces import TemplateFiles, is_mni
from brant_nipype.io.tables import MISSING, read_tsv_numbers, read_tsv_rows
from brant_nipype.plotting.reports import charts, viewer
from brant_nipype.plotting.reports.charts import Chart
from brant_nipype.plotting.reports.methods.group import describe_group
from brant_nipype.plotting.reports.page import drawing
from brant_nipype.plotting.reports.pictures import Picture
from brant_nipype.plotting.reports.results import MapDrawer, draw_matrix, title_of
from brant_nipype.plotting.reports.tables import Table, from_records, read_table, typed
from brant_nipype.settings import Settings

# The first that a result has is the one that its viewer opens with.
CORRECTIONS = {
    "cluster_size": "Cluster size",
    "tfce": "TFCE",
    "cluster_mass": "Cluster mass",
    "nbs": "NBS",
    "nbs_mass": "NBS mass",
    "fwe": "Max-statistic FWE",
    "fdr": "FDR",
    "fdr_by": "FDR, any dependence",
    "bonferroni": "Bonferroni",
    "grf": "GRF (too liberal)",
    "monte_carlo": "Monte Carlo (too liberal)",
}
_MOST_ROWS, _MOST_SURVIVING_ROWS, _MOST_MEANS, _MOST_BYTES = 10, 200, 60, 50 * 2**20
_CURVES_IN_A_CHART = 6
_TAGS = ("filter", "pair", "meta")
_NOT_SHOWN = ("z", "df", "ci_low", "ci_high", "p_fdr_by", "p_bonferroni", "mass")


@dataclass
class Result:
    title: str
    folder: str
    row: dict[str, Any]
    counts: dict[str, int]  # Of what survives, by correction.
    tables: list[Table] = field(default_factory=list)
    picture: Picture | None = None
    volume: viewer.Packed | None = None
    is_left_out: bool = False

    @property
    def survives(self) -> bool:
        return any(self.counts.values())


@dataclass
class Group:
    alpha: float
    contrasts: dict[str, list[Result]] = field(default_factory=dict)
    tables: list[Table] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)
    reliability: Table | None = None
    means: list[Picture] = field(default_factory=list)
    shared: dict[str, viewer.Packed] = field(default_factory=dict)  # What viewers have in common.
    methods: list[str] = field(default_factory=list)
    exclusions: dict[tuple[str, str], str] = field(default_factory=dict)  # Empty for those it has.


def _clusters(path: Path, alpha: float) -> Table:
    table = read_table(path)
    corrected = [n for n in table.header if n[2:] in CORRECTIONS] or ["peak_p_fdr"]
    ranked = [
        (any(row.get(n) is not None and row[n] <= alpha for n in corrected), row)
        for row in table.records()
    ]
    kept = [pair for place, pair in enumerate(ranked) if pair[0] or place < _MOST_ROWS][
        :_MOST_SURVIVING_ROWS
    ]
    rows = [{k: v for k, v in row.items() if k not in _NOT_SHOWN or k == "z"} for _, row in kept]
    caption = (
        f"{len(kept)} of {len(ranked)}, from the largest down. Those in bold survive by "
        f"{' or '.join(corrected)}."
        if kept
        else "There are none, even before correction."
    )
    marked = {place for place, (survives, _) in enumerate(kept) if survives}
    return replace(from_records("Clusters", rows, caption), marked=marked)


def _smallest_p(path: Path, alpha: float) -> Table:
    header, *rows = read_tsv_rows(path)
    place = header.index("p")
    tested = [row for row in rows if row[place] != MISSING]
    best = heapq.nsmallest(_MOST_ROWS, tested, key=lambda row: float(row[place]))
    records = [dict(zip(header, typed(header, row), strict=True)) for row in best]
    marked = {index for index, record in enumerate(records) if record["p_fdr"] <= alpha}
    shown = [{k: v for k, v in r.items() if k not in _NOT_SHOWN} for r in records]
    caption = f"{len(best)} of {len(tested):,}. Those in bold survive by p_fdr."
    return replace(from_records("Smallest p values", shown, caption), marked=marked)


class GroupReader:
    def __init__(
        self,
        folder: Path,
        settings: Settings,
        template: TemplateFiles,
        atlas: Callable[[str], AtlasImage | None],
        tell: Callable[[str], None],
    ) -> None:
        """`atlas` gives the regions that name places in a space."""
        self._folder, self._settings, self._template = folder, settings, template
        self._atlas, self._tell, self._room = atlas, tell, _MOST_BYTES
        self._group = Group(settings.statistics.alpha)

    def read(self) -> Group:
        group, summaries = self._group, {}
        for contrast in self._settings.contrasts:
            with drawing(f"The contrast {contrast.name}", self._tell):
                home = self._folder / "statistics" / contrast.name
                summaries[contrast.name] = rows = read_table(home / "summary.tsv").records()
                group.contrasts[contrast.name] = [self._outline(home, row) for row in rows]
        results = [result for own in group.contrasts.values() for result in own]
        for result in sorted(results, key=lambda own: not own.survives):
            with drawing(result.title, self._tell):
                self._fill(result)
        with drawing("The denoising comparison", self._tell):
            self._read_denoising()
        with drawing("The group's means", self._tell):
            group.means = list(self._means())
            if self._settings.statistics.retest:
                group.reliability = read_table(self._folder / "reliability/summary.tsv")
        with drawing("The group's methods", self._tell):
            included = [r["included"] for r in read_table(self._folder / "subjects.tsv").records()]
            counts = included.count("yes"), len(included)
            for row in read_table(self._folder / "quality.tsv").records():
                group.exclusions[row["participant_id"], row["run"]] = row["reason"] or ""
            group.methods = list(describe_group(self._settings, counts, summaries))
        return group

    def _outline(self, home: Path, row: dict[str, Any]) -> Result:
        measure, tags = row["measure"], {tag: row[tag] for tag in _TAGS if row.get(tag)}
        entities = entities_of(measure)
        run = join_entities(
            {k: v for k, v in entities.items() if k in ("ses", "task", "acq", "run")}
        )
        kind = title_of(measure) if "stat" in entities else measure
        standardized = "standardised" * measure.startswith("standardized")
        title = ", ".join(
            filter(None, (kind, standardized, run, *(f"{k} {v}" for k, v in tags.items())))
        )
        counts = {
            name: int(row[f"n_{name}"]) for name in CORRECTIONS if row.get(f"n_{name}") is not None
        }
        start = f"{join_entities(tags)}_" * bool(tags)
        return Result(title, f"statistics/{home.name}/{measure}/{start}", row, counts)

    def _fill(self, result: Result) -> None:
        def file(name: str) -> Path:
            return Path(f"{self._folder}/{result.folder}{name}")

        if file("clusters.tsv").is_file():
            result.tables.append(_clusters(file("clusters.tsv"), self._group.alpha))
        if file("results.tsv").is_file():
            result.tables.append(_smallest_p(file("results.tsv"), self._group.alpha))
        if self._room < 0:
            result.is_left_out = True
        elif file("stat.tsv").is_file():
            result.picture = draw_matrix(file("stat.tsv"), "The statistic at every edge")
            self._room -= result.picture.size
        elif file("stat.nii.gz").is_file():
            survivors = {name: file(f"thresholded_{name}.nii.gz") for name in result.counts}
            result.volume = viewer.pack_result(
                file("stat.nii.gz"), survivors, result.row["statistic"]
            )
            result.volume["space"] = space = entities_of(result.row["measure"]).get("space", "")
            clusters = (row for table in result.tables for row in table.records())
            result.volume["peaks"] = [[row[axis] for axis in "xyz"] for row in clusters]
            self._room -= len(result.volume["stat"]["data"])
            if space not in self._group.shared:
                self._group.shared[space] = self._backdrop(space)

    def _backdrop(self, space: str) -> viewer.Packed:
        parts = {}
        if is_mni(space) or self._template.template_file:
            parts["anatomy"] = viewer.pack_anatomy(self._template)
        if atlas := self._atlas(space):
            parts["atlas"] = viewer.pack_atlas(atlas)
        elif is_mni(space):
            parts["landmarks"] = viewer.pack_landmarks()
        return parts

    def _read_denoising(self) -> None:
        if not (path := self._folder / "denoising.tsv").is_file():
            return
        caption = (
            "QC-FC is each edge's correlation with mean displacement across people. Less is better."
        )
        records, samples = read_table(path).records(), {}
        self._group.tables.append(from_records("", records, caption))
        for row in (row for row in records if row.get("median_abs_r") is not None):
            desc = f"_desc-{row['strategy']}" * ("" not in self._settings.denoisings)
            pattern = f"denoising/{row['run']}_*seg-{row['atlas']}_stat-pearson{desc}_qcfc.tsv"
            for found in sorted(self._folder.glob(pattern), key=lambda own: len(own.name))[:1]:
                name = f"{row['strategy']}, {row['atlas']}, {row['run']}"
                samples[name] = read_tsv_numbers(found)[1]
        for start in range(0, len(samples), _CURVES_IN_A_CHART):
            some = dict(list(samples.items())[start : start + _CURVES_IN_A_CHART])
            self._group.charts.append(charts.histogram("QC-FC, with its mean ± SD", "r", some))

    def _means(self) -> Iterator[Picture]:
        paths: Sequence[Path] = sorted(self._folder.glob("*_desc-mean*map.nii.gz"))
        plain = [p for p in paths if not {"norm", "fwhm"} & entities_of(p).keys()][:_MOST_MEANS]
        for mask in sorted(self._folder.glob("*_desc-brain_mask.nii.gz")):
            start, drawer = mask.name.removesuffix("desc-brain_mask.nii.gz"), MapDrawer.within(mask)
            for path in (path for path in plain if path.name.startswith(start)):
                yield replace(drawer.draw(path), caption=path.name)
        for path in sorted(self._folder.glob("*_desc-mean*_relmat.tsv"))[:_MOST_MEANS]:
            yield replace(draw_matrix(path), caption=path.name)

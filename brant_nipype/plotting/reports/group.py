"""What the study's page shows of the group folder."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from brant_nipype.core.grayordinates import Grayordinates
from brant_nipype.core.grid import Grid
from brant_nipype.io.atlases import AtlasImage
from brant_nipype.io.entities import join_entities
from brant_nipype.io.masked import with_meshes
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.spaces import TemplateFiles, is_mni
from brant_nipype.io.tables import MISSING, read_tsv_numbers, read_tsv_rows
from brant_nipype.plotting.reports import charts, viewer
from brant_nipype.plotting.reports.charts import Chart
from brant_nipype.plotting.reports.components import (
    Decomposition,
    component_name,
    draw_decompositions,
    read_component_names,
)
from brant_nipype.plotting.reports.methods.group import GroupFacts, count_families, describe_group
from brant_nipype.plotting.reports.methods.subject import surface_parts
from brant_nipype.plotting.reports.page import drawing
from brant_nipype.plotting.reports.pictures import Picture
from brant_nipype.plotting.reports.results import (
    MapDrawer,
    draw_matrix,
    draw_network_pairs,
    title_of,
)
from brant_nipype.plotting.reports.states import States, read_states
from brant_nipype.plotting.reports.tables import Table, from_records, read_table, typed
from brant_nipype.settings import Settings
from brant_nipype.state.outputs import Output, OutputKind, without
from brant_nipype.state.samples import COMMON, ICA, JOINT, RESLICED, STANDARDIZED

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
_OF_THE_RUN = ("ses", "task", "acq", "dir", "run")
_TAGS = ("filter", "pair", "meta")
_NOT_SHOWN = ("z", "df", "ci_low", "ci_high", "p_fdr_by", "p_bonferroni", "mass")


@dataclass
class TestResult:
    """One test of one measure, as the page shows it."""

    title: str
    folder: str
    row: dict[str, Any]
    counts: dict[str, int]  # Of what survives, by correction.
    files: Mapping[str, Output]  # By suffix.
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
    contrasts: dict[str, list[TestResult]] = field(default_factory=dict)
    tables: list[Table] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)
    states: list[States] = field(default_factory=list)
    reliability: Table | None = None
    n_families: int = 0
    joint: Table | None = None
    decompositions: list[Decomposition] = field(default_factory=list)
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
    for row in rows:  # A cluster of surface data has vertices or voxels, and never both.
        row |= {name: None for name in ("n_vertices", "n_voxels") if row.get(name) == 0}
    for row in (row for row in rows if "regions" in row):
        row["regions"] = row.pop("regions")  # Last, since it would push the p values out of view.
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


def _joint_table(rows: Sequence[dict[str, Any]], alpha: float) -> Table:
    ranked = sorted(rows, key=lambda row: (row["least_p_joint"], row["least_p"]))
    kept = [row for place, row in enumerate(ranked) if row["n_joint"] or place < _MOST_ROWS]
    shown = [{k: v for k, v in row.items() if v is not None} for row in kept[:_MOST_SURVIVING_ROWS]]
    caption = (
        f"{len(shown)} of {len(rows)} rows of group/joint/summary.tsv. Those in bold have "
        f"something that survives at α = {alpha:g} across all families."
    )
    marked = {place for place, row in enumerate(shown) if row["n_joint"]}
    return replace(from_records("Joint correction", shown, caption), marked=marked)


class GroupReader:
    """Reads the group's outputs into what the study's page shows."""

    def __init__(
        self,
        outputs: Sequence[Output],
        settings: Settings,
        template: TemplateFiles,
        atlas: Callable[[str, bool], AtlasImage | None],
        tell: Callable[[str], None],
    ) -> None:
        """`atlas` gives the regions that name places in a space, which is MNI's or not."""
        self._outputs, self._settings, self._template = outputs, settings, template
        self._atlas, self._tell, self._room = atlas, tell, _MOST_BYTES
        self._group, self._components = (
            Group(settings.statistics.alpha),
            read_component_names(outputs),
        )
        # Each result's files by suffix, keyed by its contrast, test and tags.
        self._tests: dict[tuple[str, ...], dict[str, Output]] = defaultdict(dict)
        for output in (output for output in outputs if output.stage != JOINT):
            key = tuple(output.entities.get(name, "") for name in ("contrast", "test", *_TAGS))
            self._tests[key][output.suffix] = output

    def _table(self, suffix: str, **entities: str) -> Table | None:
        for output in self._outputs:
            if output.suffix == suffix and output.entities == entities:
                return read_table(output.path)
        return None

    def _records(self, suffix: str, **entities: str) -> list[dict[str, Any]]:
        table = self._table(suffix, **entities)
        return table.records() if table else []

    def read(self) -> Group:
        group, summaries = self._group, {}
        for name in (contrast.name for contrast in self._settings.contrasts):
            with drawing(f"The contrast {name}", self._tell):
                summaries[name] = rows = self._records("summary", contrast=name)
                group.contrasts[name] = [self._outline(name, row) for row in rows]
        results = [result for of_contrast in group.contrasts.values() for result in of_contrast]
        for result in sorted(results, key=lambda result: not result.survives):
            with drawing(result.title, self._tell):
                self._fill(result)
        with drawing("The dynamic states", self._tell):
            group.states = list(read_states(self._outputs))
        with drawing("The denoising comparison", self._tell):
            self._read_denoising()
        with drawing("The group's components", self._tell):
            group.decompositions = list(draw_decompositions(self._outputs, self._geometry))
        with drawing("The group's means", self._tell):
            group.means = list(self._means())
            if self._settings.statistics.retest:
                group.reliability = self._table("summary", analysis="reliability")
        with drawing("The group's methods", self._tell):
            for row in self._records("quality"):
                group.exclusions[row["participant_id"], row["run"]] = row["reason"] or ""
            group.n_families = count_families(summaries)
            joint = self._records("summary", analysis=JOINT)
            group.joint = _joint_table(joint, group.alpha) if joint else None
            group.methods = list(describe_group(self._settings, self._facts(summaries, joint)))
        return group

    def _facts(
        self, summaries: Mapping[str, list[dict[str, Any]]], joint: Sequence[Mapping[str, Any]]
    ) -> GroupFacts:
        included = [row["included"] for row in self._records("subjects")]
        entries = [
            row for name in summaries for row in self._records("participants", contrast=name)
        ]
        parts = [surface_parts(o.geometry) for o in self._outputs if o.field == "brain_mask"]
        return GroupFacts(
            included.count("yes"),
            len(included),
            summaries,
            states=list(dict.fromkeys(s for found in self._group.states for s in found.methods)),
            combines_runs=any(row["included"] == "yes" and row["n_runs"] > 1 for row in entries),
            reslices=any(output.entities.get("analysis") == RESLICED for output in self._outputs),
            has_common_mask=any(output.stage == COMMON for output in self._outputs),
            names_clusters=any(
                output.suffix == "clusters" and "peak_region" in read_tsv_rows(output)[0]
                for output in self._outputs
            ),
            decompositions=[read_sidecar(o) for o in self._outputs if o.field == "components_file"],
            n_joint=sum(row["correction"] == "bonferroni" for row in joint),
            surface_parts=max(parts, key=len, default=()),
            has_volumes=not all(parts),
        )

    def _outline(self, contrast: str, row: dict[str, Any]) -> TestResult:
        """Make a result's heading, from its row of the summary."""
        test, tags = row["measure"], {tag: row[tag] for tag in _TAGS if row.get(tag)}
        files = self._tests[contrast, test, *(tags.get(tag, "") for tag in _TAGS)]
        entities = next((output.entities for output in files.values()), {})
        parts = [test]
        row["sample"] = join_entities({k: v for k, v in entities.items() if k in _OF_THE_RUN})
        if "stat" in entities:
            parts = [title_of(without(entities, "contrast", "test", "analysis", *_TAGS))]
            parts.append("standardised" if entities.get("analysis") == STANDARDIZED else "")
            parts += [component_name(self._components, entities), row["sample"]]
        title = ", ".join(filter(None, (*parts, *(f"{k} {v}" for k, v in tags.items()))))
        counts = {
            name: int(row[f"n_{name}"]) for name in CORRECTIONS if row.get(f"n_{name}") is not None
        }
        start = f"{join_entities(tags)}_" if tags else ""
        return TestResult(title, f"statistics/{contrast}/{test}/{start}", row, counts, files)

    def _fill(self, result: TestResult) -> None:
        """Add a result's tables and picture."""
        files, alpha = result.files, self._group.alpha
        if "clusters" in files:
            result.tables.append(_clusters(files["clusters"].path, alpha))
        if "results" in files:
            result.tables.append(_smallest_p(files["results"].path, alpha))
        if self._room < 0:
            result.is_left_out = True
        elif (pairs := files.get("results")) and pairs.entities.get("net") == "pairs":
            title, label = "The statistic for each pair of networks", result.row["statistic"]
            result.picture = draw_network_pairs(pairs, title, "stat", label)
        elif (stat := files.get("stat")) and stat.kind is OutputKind.MATRIX:
            result.picture = draw_matrix(stat, "The statistic at every edge")
            self._room -= result.picture.size
        elif stat:
            survivors = {name: files.get(f"thresholded_{name}") for name in result.counts}
            packed = viewer.pack_result(stat, survivors, result.row["statistic"])
            packed["space"] = space = stat.entities.get("space", "")
            clusters = (row for table in result.tables for row in table.records())
            packed["peaks"] = list(map(viewer.peak_of, clusters))
            self._room -= len(repr(packed))
            if space not in self._group.shared:
                self._group.shared[space] = self._backdrop(space, self._geometry(stat))
            result.volume = packed

    def _surface_backdrop(self, space: str, grid: Grayordinates) -> viewer.Packed:
        atlas = self._atlas(space, grid.is_in_mni)
        parts = {"cortex": viewer.pack_cortex(grid, atlas)} if grid.has_meshes else {}
        if grid.has_voxels:
            parts["anatomy"] = viewer.pack_anatomy(TemplateFiles())
            is_named = atlas and getattr(atlas.image.grid, "has_voxels", True)
            parts["atlas"] = (
                viewer.pack_atlas(atlas) if atlas and is_named else viewer.pack_structures(grid)
            )
        return parts

    def _geometry(self, output: Output) -> Grid:
        """Return a map's grid. On a surface, that has the meshes of the group's mask."""
        masks = (o for o in self._outputs if o.field == "brain_mask")
        alike = (mask for mask in masks if mask.entities["space"] == output.entities.get("space"))
        return with_meshes(output.geometry, (), output.mask or next(alike, None))

    def _backdrop(self, space: str, grid: Grid) -> viewer.Packed:
        if isinstance(grid, Grayordinates):
            return self._surface_backdrop(space, grid)
        parts = {}
        if is_mni(space) or self._template.template_file:
            parts["anatomy"] = viewer.pack_anatomy(self._template)
        if atlas := self._atlas(space, is_mni(space)):
            parts["atlas"] = viewer.pack_atlas(atlas)
        return parts

    def _read_denoising(self) -> None:
        if not (records := self._records("denoising")):
            return
        caption = (
            "QC-FC is each edge's correlation with mean displacement across people. Less is better."
        )
        self._group.tables.append(from_records("", records, caption))
        samples = {}
        for output in self._outputs:
            if output.suffix == "qcfc":
                strategy = output.entities.get("desc", self._settings.denoise.strategy)
                name = f"{strategy}, {output.entities['seg']}, {output.run}"
                samples[name] = read_tsv_numbers(output)[1]
        for start in range(0, len(samples), _CURVES_IN_A_CHART):
            curves = dict(list(samples.items())[start : start + _CURVES_IN_A_CHART])
            self._group.charts.append(charts.histogram("QC-FC, with its mean ± SD", "r", curves))

    def _means(self) -> Iterator[Picture]:
        outputs = sorted(self._outputs, key=lambda output: output.name)
        means = [output for output in outputs if output.field == "mean_file"]
        # The group's components have a section of their own.
        maps = [m for m in means if m.kind is OutputKind.MAP and m.entities.get("seg") != ICA]
        plain = [mean for mean in maps if not {"norm", "fwhm"} & mean.entities.keys()][:_MOST_MEANS]
        for mask in (output for output in outputs if output.field == "brain_mask"):
            drawer, space = MapDrawer.within(mask), mask.entities["space"]
            for mean in plain:
                if (mean.run, mean.entities.get("space")) == (mask.run, space):
                    picture = drawer.draw(mean, title_of(mean.entities))
                    yield replace(picture, caption=mean.path.name)
        for mean in [mean for mean in means if mean.kind is OutputKind.MATRIX][:_MOST_MEANS]:
            picture = draw_matrix(mean, title_of(mean.entities))
            yield replace(picture, caption=f"{mean.path.name}. {picture.caption}")
        for table in (output for output in outputs if output.field == "table_file"):
            if table.entities.get("net") == "pairs":
                yield draw_network_pairs(table, title_of(table.entities))

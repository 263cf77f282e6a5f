"""What the study's page shows of dynamic states."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image

from brant_nipype.core.regions.states import NO_STATE, order_by_likeness
from brant_nipype.io.entities import join_entities
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.state_tables import read_sequences
from brant_nipype.io.tables import read_tsv_numbers
from brant_nipype.measures import MEASURES
from brant_nipype.plotting.colors import distinct_colors, fit_scale
from brant_nipype.plotting.labels import value_label
from brant_nipype.plotting.reports import charts, pictures
from brant_nipype.plotting.reports.charts import Axis, Chart
from brant_nipype.plotting.reports.pictures import DEFAULT_COLORING, NO_VALUE, Picture
from brant_nipype.plotting.reports.results import draw_matrix
from brant_nipype.plotting.reports.tables import Table, read_table
from brant_nipype.state.outputs import Output, without
from brant_nipype.state.samples import STATES

_MOST_RUNS, _COLUMNS, _LOWEST, _TALLEST = 300, 900, 60, 300
_PERCENT_IN_SCALE = 99
_CURVES = ("variance_explained", "silhouette", "split_half_agreement")


@dataclass(frozen=True)
class States:
    """One clustering, as the page shows it."""

    title: str
    matrices: list[Picture]
    summary: Table
    sequences: Chart
    key: list[tuple[str, str]]  # Colours and their meanings.
    choice: Table
    choice_chart: Chart | None
    methods: tuple[str, str]  # What all clusterings share, and what this one was fitted to.


def _matrices(files: Sequence[Output], summary: Table) -> list[Picture]:
    """Draw the states with one colour scale, and one order of the regions."""
    values = np.array([read_tsv_numbers(path)[1] for path in files])
    reach = float(np.nanpercentile(np.abs(values), _PERCENT_IN_SCALE))
    coloring = DEFAULT_COLORING.model_copy(update={"limits": (-reach, reach)})
    shared = fit_scale(values, coloring, value_label(files[0]), "page"), order_by_likeness(values)
    return [
        draw_matrix(path, f"State {number}, {row['occupancy']:.0%} of the time", *shared)
        for number, (path, row) in enumerate(zip(files, summary.records(), strict=True), start=1)
    ]


def _sequences(path: Output, colors: Sequence[str], unit: str) -> Chart:
    """Draw each run as a row, with its states along time."""
    runs = read_sequences(path)
    shown = runs[:: -(-len(runs) // _MOST_RUNS)]
    longest = max(len(run.states) * run.step for run in runs)
    times = (np.arange(_COLUMNS) + 0.5) * longest / _COLUMNS
    levels = np.full((len(shown), _COLUMNS), len(colors) + 1, dtype=np.uint8)
    for row, run in zip(levels, shown, strict=True):
        windows = (times / run.step).astype(int)
        states = run.states[windows[windows < len(run.states)]]
        row[: len(states)] = np.where(states == NO_STATE, len(colors), states)
    image = Image.fromarray(levels)
    image.putpalette(bytes.fromhex("".join(c[1:] for c in (*colors, NO_VALUE, "#ffffff"))))
    count = f"{len(shown)} of {len(runs)}" if len(shown) < len(runs) else len(runs)
    return Chart(
        f"The states of {count} runs, in the order of the participants",
        Axis(0, longest, charts.LEFT, 985, f"Start of the window, {unit}"),
        Axis(0, len(shown), 20, 20 + int(np.clip(6 * len(shown), _LOWEST, _TALLEST))),
        image=pictures.data_uri(pictures.encode(image, "png"), "png"),
    )


def _choice_chart(path: Output) -> Chart | None:
    names, values = read_tsv_numbers(path)
    columns, counts = dict(zip(names, values.T, strict=True)), values[:, 0]
    if len(counts) < 2:
        return None
    curves = {name.replace("_", " ").capitalize(): columns[name] for name in _CURVES}
    end = counts[-1] + 0.2 * np.ptp(counts)  # This leaves room for the names of the curves.
    axis = Axis(counts[0], end, charts.LEFT, 985, "Number of states", is_whole=True)
    return charts.line_chart("Choosing the number of states", axis, counts, curves, "", 150)


def _read(title: str, files: Sequence[Output]) -> States:
    by_field = {output.field: output for output in files}
    facts = read_sidecar(by_field["state_summary_file"])
    summary = read_table(
        by_field["state_summary_file"].path,
        caption="Over all runs. n_participants visit the state, and largest_share is the share of "
        "its time that one of them has.",
    )
    choice = read_table(
        by_field["state_choice_file"].path,
        caption="Prefer a number after which the variance explained levels off, and at which two "
        "halves of the participants agree. The one in bold is used.",
    )
    used = {place for place, row in enumerate(choice.rows) if row[0] == facts["StateCount"]}
    colors = list(map(pictures.hex_color, distinct_colors(facts["StateCount"])))
    key = [(color, f"State {number}") for number, color in enumerate(colors, start=1)]
    fitted = (
        f"The states were fitted to {facts['SampledWindowCount']:,} of the "
        f"{facts['WindowCount']:,} windows of {facts['RunCount']} runs, with "
        f"{facts['RegionCount']} regions{title and f' ({title})'}."
    )
    return States(
        title,
        _matrices([output for output in files if output.field == "state_files"], summary),
        summary,
        _sequences(by_field["state_windows_file"], colors, facts["TimeUnit"]),
        [*key, (NO_VALUE, "Left out")],
        replace(choice, marked=used),
        _choice_chart(by_field["state_choice_file"]),
        (MEASURES[facts["Step"]].methods(facts["Parameters"]), fitted),
    )


def read_states(outputs: Sequence[Output]) -> Iterator[States]:
    """Yield each clustering among the group's outputs."""
    found = defaultdict(list)
    for output in (output for output in outputs if output.stage == STATES):
        found[join_entities(without(output.entities, "analysis", "state", "stat"))].append(output)
    return (_read(title, files) for title, files in found.items())

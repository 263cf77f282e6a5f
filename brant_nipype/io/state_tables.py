"""The tables of dynamic states: each window's state, and each participant's statistics."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from brant_nipype.core.regions.states import NO_STATE, Dynamics
from brant_nipype.io.entities import ID
from brant_nipype.io.files import StrPath
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.tables import MISSING, read_tsv_rows, write_table

Scan = tuple[str, str]  # A participant, and the name of a run or of several together.


@dataclass(frozen=True, eq=False)
class StateSequence:
    """The states of one run's windows."""

    scan: Scan
    states: np.ndarray  # From 0, or `NO_STATE`.
    step: float  # From one window to the next, in the unit of `Clock`.


@dataclass(frozen=True)
class Clock:
    """The unit of time: seconds, or frames where a run has no TR."""

    unit: str

    @property
    def dwell(self) -> str:
        return f"dwell_{self.unit}"

    @property
    def rate(self) -> tuple[str, int]:
        """The name of the column of rates, and the units of time that they are counted in."""
        return ("per_minute", 60) if self.unit == "seconds" else ("per_100_frames", 100)


def state_name(state: int) -> str:
    """Name a state as text, so that no table takes it for a measure."""
    return f"state{state + 1}"


def sequence_facts(sequences: Sequence[StateSequence]) -> dict[str, Any]:
    """Return what the sidecar of a table of windows needs, so that it can be read again."""
    return {"RunWindows": [[*run.scan, len(run.states), run.step] for run in sequences]}


def write_sequences(
    path: StrPath, sequences: Sequence[StateSequence], frames: Sequence[np.ndarray]
) -> None:
    """Write each window's state. `frames` is windows × first and last frame, for each run."""
    rows = (
        (*run.scan, *span, "" if state == NO_STATE else state + 1)
        for run, spans in zip(sequences, frames, strict=True)
        for span, state in zip(spans.tolist(), run.states.tolist(), strict=True)
    )
    write_table(path, [ID, "run", "first_frame", "last_frame", "state"], rows)


def read_sequences(path: StrPath) -> list[StateSequence]:
    """Read a table of windows, run by run."""
    cells = (row[-1] for row in read_tsv_rows(path)[1:])
    states = np.array([NO_STATE if cell == MISSING else int(cell) - 1 for cell in cells])
    runs = read_sidecar(path)["RunWindows"]
    parts = np.split(states, np.cumsum([count for *_, count, _ in runs])[:-1])
    return [
        StateSequence((person, run), part, step)
        for (person, run, _, step), part in zip(runs, parts, strict=True)
    ]


def write_state_metrics(path: StrPath, scans: Mapping[Scan, Dynamics], clock: Clock) -> None:
    """Write each scan's occupancy and dwell time, with a row for each state."""
    rows = (
        (*scan, state_name(state), *values)
        for scan, found in scans.items()
        for state, values in enumerate(zip(found.occupancy, found.dwell, strict=True))
    )
    write_table(path, [ID, "run", "state", "occupancy", clock.dwell], rows)


def write_transitions(path: StrPath, scans: Mapping[Scan, Dynamics], clock: Clock) -> None:
    """Write each scan's transitions: all together, and then from each state to each other."""
    column, span = clock.rate

    def rows() -> Iterator[tuple[Any, ...]]:
        for scan, found in scans.items():
            rates, probabilities = span * found.rates, found.probabilities
            yield *scan, "any", rates.sum(), np.nan
            for pair in permutations(range(len(rates)), 2):
                yield *scan, "_to_".join(map(state_name, pair)), rates[pair], probabilities[pair]

    write_table(path, [ID, "run", "transition", column, "probability"], rows())

"""Dynamic connectivity states: a group's sliding windows, clustered."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from nipype.interfaces.base import TraitedSpec, traits

from brant_nipype.core.parallel import each_block, limited_threads
from brant_nipype.core.regions import states as clustering
from brant_nipype.core.regions.states import NO_STATE, Dynamics
from brant_nipype.core.regions.windows import Windows, sample_windows, window_frames
from brant_nipype.errors import InputError, NothingLeftError, format_list
from brant_nipype.interfaces.base.group import GroupStep, NamedInputs, NamedStep
from brant_nipype.interfaces.base.specs import (
    StepInputs,
    input_files,
    output_file,
    output_files,
    tr_input,
    with_parameters,
)
from brant_nipype.io import state_tables
from brant_nipype.io.acquisition import stated_tr
from brant_nipype.io.entities import ID
from brant_nipype.io.machine import require_memory
from brant_nipype.io.region_networks import region_record
from brant_nipype.io.region_series import read_kept_series
from brant_nipype.io.sidecars import read_sidecar
from brant_nipype.io.state_tables import Clock, Scan, StateSequence, state_name
from brant_nipype.io.subject_tables import write_rows
from brant_nipype.io.tables import write_table
from brant_nipype.notes import Code
from brant_nipype.settings.states import DynamicStatesSettings

_FEWEST_REGIONS = 3
_VALUES_AT_ONCE = 2**20
_LARGEST_SHARE_OF_ONE, _FEWEST_PEOPLE_TO_JUDGE = 0.5, 5


class MetricsOutputs(TraitedSpec):
    metrics_file = output_file("Each scan's occupancy and mean dwell time, by state.")
    transitions_file = output_file("Each scan's rate and probability of each transition.")


class MetricsStep(GroupStep):
    """A step that writes the tables of states that a group test takes."""

    def save_metrics(
        self, scans: Mapping[Scan, Sequence[StateSequence]], n_states: int, clock: Clock
    ) -> None:
        """Write the statistics of each scan, whose runs are counted together."""
        found = {scan: _dynamics(runs, n_states) for scan, runs in scans.items()}
        state_tables.write_state_metrics(self.output("metrics_file", "states.tsv"), found, clock)
        path = self.output("transitions_file", "transitions.tsv")
        state_tables.write_transitions(path, found, clock)


def _dynamics(runs: Sequence[StateSequence], n_states: int) -> Dynamics:
    return Dynamics.of_runs([(run.states, run.step) for run in runs], n_states)


@with_parameters(DynamicStatesSettings)
class DynamicStatesInputs(NamedInputs):
    in_files = input_files(
        "Each run's region series, with a row for each frame. Files that have the same participant "
        "and the same name in `runs` count as one scan."
    )
    tr = tr_input()


class DynamicStatesOutputs(MetricsOutputs):
    state_files = output_files("For each state, the mean Fisher z of its windows.")
    windows_file = output_file("Each window's frames and state; n/a for one that is left out.")
    runs_file = output_file("Each run's windows, time and transitions.")
    summary_file = output_file("For each state, how long and by how many it is occupied.")
    choice_file = output_file("For each number of states, how well that describes the windows.")


@dataclass(frozen=True, eq=False)
class _Run:
    scan: Scan
    tr: float | None
    keep: np.ndarray
    has_region: np.ndarray
    stored: Path  # Its signals, which are read again whenever they are needed.


class DynamicStates(NamedStep, MetricsStep):
    """Cluster everyone's sliding windows into recurring states of connectivity.

    The states are found by seeded k-means (Allen et al., 2014), in a sample to which every
    participant contributes alike. Each window then gets the nearest state, and the states are
    numbered from the most occupied. Each scan gets its occupancy, dwell times and transitions.
    """

    input_spec = DynamicStatesInputs
    output_spec = DynamicStatesOutputs
    revision = 1

    def compute(self) -> None:
        options = self.options(DynamicStatesSettings)
        with TemporaryDirectory(dir=Path.cwd()) as scratch:
            names, runs = self._read(Path(scratch))
            regions = self._shared_regions(names, runs, options)
            windows, steps, clock = self._place_windows(runs, regions, options)
            with limited_threads(1):  # Otherwise the last digits depend on the threads.
                centroids = self._fit(runs, windows, regions, options)
            found, means = self._assign(runs, windows, regions, centroids, options)
        sequences = list(map(StateSequence, [run.scan for run in runs], found, steps))
        sequences, order = _by_occupancy(sequences, options.n_states)
        self.findings |= {"StateCount": options.n_states, "TimeUnit": clock.unit}
        self._save_states(names, regions, means[order])
        self._save_runs(runs, windows, sequences)
        self._save_summary(sequences, means[order], clock)
        self.save_metrics(_grouped(sequences, 2), options.n_states, clock)

    def _read(self, scratch: Path) -> tuple[list[str], list[_Run]]:
        """Read the regions' names and the runs, in an order that does not depend on the files'."""
        header: list[str] = []
        runs, files = [], sorted(zip(self.names(False), self.inputs.in_files, strict=True))
        if len(set(self.inputs.in_files)) < len(files):
            raise InputError("one of in_files is given twice. Give each run once.")
        for number, (scan, path) in enumerate(files):
            names, signals, keep = read_kept_series(path)
            if names != (header := header or names):
                raise InputError(
                    f"{path}: its regions are not those of {files[0][1]}. Give series of one atlas."
                )
            tr = self.given("tr") or stated_tr(path, read_sidecar(path))
            np.save(stored := scratch / f"{number}.npy", signals)
            runs.append(_Run(scan, tr, keep, np.isfinite(signals[0]), stored))
        return header, runs

    def _shared_regions(
        self, names: Sequence[str], runs: Sequence[_Run], options: DynamicStatesSettings
    ) -> np.ndarray:
        """Return which regions enough of the runs have."""
        used = np.mean([run.has_region for run in runs], axis=0) >= options.min_share - 1e-9
        if used.sum() < _FEWEST_REGIONS:
            raise InputError(
                f"{used.sum()} regions have a signal in {options.min_share:.0%} of the runs, and "
                f"states need {_FEWEST_REGIONS}. Lower min_share, or give more regions."
            )
        self.findings["EmptyRegions"] = empty = np.array(names)[~used].tolist()
        self.findings["RegionCount"] = int(used.sum())
        if empty:
            self.note(
                f"Too many runs lack {len(empty)} regions, so the states are found without them: "
                f"{format_list(empty)}.",
                Code.REGIONS_WITHOUT_SIGNAL,
            )
        return used

    def _place_windows(
        self, runs: Sequence[_Run], regions: np.ndarray, options: DynamicStatesSettings
    ) -> tuple[list[Windows], list[float], Clock]:
        """Return each run's windows, the time from one to the next, and its unit."""
        trs = [run.tr for run in runs]
        sizes, windows = window_frames(options, trs), []
        for run, (length, step) in zip(runs, sizes, strict=True):
            windows.append(Windows.of_run(run.keep, length, step, options.max_censored))
            windows[-1].is_used[:] &= run.has_region[regions].mean() > 0.5
        empty = [run.scan for run, own in zip(runs, windows, strict=True) if not own.is_used.any()]
        if len(empty) == len(runs):
            raise InputError(
                "no run holds a window: like this one, all are too short or too heavily censored. "
                "Shorten the windows, or raise max_censored."
            )
        if empty:
            self.note(
                "These runs are too short, too heavily censored or lack most regions, so they have "
                f"no state: {format_list('_'.join(filter(None, scan)) for scan in empty)}.",
                Code.RUNS_WITHOUT_STATES,
            )
        if options.window_length and (not all(trs) or len(set(trs)) > 1):
            self.note(
                "The windows are in frames, and the runs' TRs differ or are not known. Runs of "
                "different TRs then have windows of different durations, which changes their "
                "states. With every run's TR, use window_seconds.",
                Code.WINDOWS_IN_FRAMES,
            )
        in_seconds = all(trs)
        steps = [
            step * (tr if tr and in_seconds else 1)
            for (_, step), tr in zip(sizes, trs, strict=True)
        ]
        return windows, steps, Clock("seconds" if in_seconds else "frames")

    def _fit(
        self,
        runs: Sequence[_Run],
        windows: Sequence[Windows],
        regions: np.ndarray,
        options: DynamicStatesSettings,
    ) -> np.ndarray:
        """Return the centroids of a sample of windows, and save the help in choosing how many."""
        n_edges, owners = _count_edges(regions), [run.scan[0] for run in runs]
        chosen = sample_windows(windows, owners, clustering.sample_size(n_edges), options.seed)
        counts = list(map(len, chosen))
        require_memory(6 * sum(counts) * n_edges, f"clustering its {regions.sum():,} regions")
        sample, row = np.empty((sum(counts), n_edges), dtype=np.float32), 0
        for run, own, some in zip(runs, windows, chosen, strict=True):
            signals = np.load(run.stored)[:, regions]
            for part in _parts(some, n_edges):
                edges = own.edges(signals, part)
                sample[row : row + len(part)] = clustering.to_features(edges, options.distance)
                row += len(part)
        fit = clustering.Clustering(sample, options)
        centroids = fit.centroids()
        rows = fit.compare_counts(np.repeat(owners, counts))
        write_rows(self.output("choice_file", "choice.tsv"), rows)
        self.findings["SampledWindowCount"] = len(sample)
        return centroids

    def _assign(
        self,
        runs: Sequence[_Run],
        windows: Sequence[Windows],
        regions: np.ndarray,
        centroids: np.ndarray,
        options: DynamicStatesSettings,
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the states of each run's windows, and the states' mean edges."""

        def assign(one: slice) -> tuple[np.ndarray, clustering.StateMeans]:
            own, signals = windows[one.start], np.load(runs[one.start].stored)[:, regions]
            states = np.full(len(own.starts), NO_STATE)
            means = clustering.StateMeans(*centroids.shape)
            for part in _parts(np.flatnonzero(own.is_used), centroids.shape[1]):
                edges = own.edges(signals, part)
                features = clustering.to_features(edges, options.distance)
                states[part] = clustering.nearest_states(features, centroids)
                means.add(edges, states[part])
            return states, means

        found, total = [], clustering.StateMeans(*centroids.shape)
        for states, means in each_block(assign, len(runs), 1, self.n_threads):
            found.append(states)
            total.merge(means)
        return found, total.means

    def _save_states(self, names: Sequence[str], regions: np.ndarray, means: np.ndarray) -> None:
        rows, columns = (np.flatnonzero(regions)[end] for end in np.triu_indices(regions.sum(), 1))
        about = region_record(min(self.inputs.in_files), len(names))
        for state, edges in enumerate(means):
            matrix = np.full((len(names), len(names)), np.nan)
            matrix[rows, columns] = matrix[columns, rows] = edges
            facts = about | {"Entities": {"state": str(state + 1), "stat": "statez"}}
            path = self.output("state_files", f"{state_name(state)}.tsv", facts)
            write_table(path, names, matrix)

    def _save_runs(
        self, runs: Sequence[_Run], windows: Sequence[Windows], sequences: Sequence[StateSequence]
    ) -> None:
        """Write each window's state, and each run's counts."""
        path = self.output("windows_file", "windows.tsv", state_tables.sequence_facts(sequences))
        frames = [own.starts[:, None] + [1, own.length] for own in windows]
        state_tables.write_sequences(path, sequences, frames)
        rows = []
        for run, own, sequence in zip(runs, windows, sequences, strict=True):
            found = _dynamics([sequence], self.inputs.n_states)
            row: dict[str, Any] = {ID: run.scan[0], "run": run.scan[1], "tr": run.tr or np.nan}
            row |= {"window_frames": own.length, "n_windows": (sequence.states != NO_STATE).sum()}
            row |= {"n_left_out": (sequence.states == NO_STATE).sum()}
            rows.append(row | {"n_transitions": found.transitions.sum()})
        write_rows(self.output("runs_file", "runs.tsv"), rows)
        self.findings["WindowCount"] = int(sum(row["n_windows"] for row in rows))
        self.findings["RunCount"] = sum(bool(row["n_windows"]) for row in rows)

    def _save_summary(
        self, sequences: Sequence[StateSequence], means: np.ndarray, clock: Clock
    ) -> None:
        """Describe each state, and point out one that is mostly a single participant's."""
        whole = _dynamics(sequences, len(means))
        times = np.array([_dynamics(r, len(means)).time for r in _grouped(sequences, 1).values()])
        shares = times.max(axis=0) / whole.time
        columns = {
            "state": list(map(state_name, range(len(means)))),
            "occupancy": whole.occupancy,
            clock.dwell: whole.dwell,
            "n_participants": (times > 0).sum(axis=0),
            "largest_share": shares,
            "mean_z": np.nanmean(means, axis=1),
        }
        path = self.output("summary_file", "summary.tsv")
        write_table(path, list(columns), zip(*columns.values(), strict=True))
        personal = np.flatnonzero(shares > _LARGEST_SHARE_OF_ONE).tolist()
        if personal and len(times) >= _FEWEST_PEOPLE_TO_JUDGE:
            self.note(
                f"One participant has most of the time in {format_list(map(state_name, personal))}"
                ", so that is no state of the group. Check their scans, or lower n_states.",
                Code.STATE_OF_ONE_PARTICIPANT,
            )


def _count_edges(regions: np.ndarray) -> int:
    return int(regions.sum()) * (int(regions.sum()) - 1) // 2


def _parts(windows: np.ndarray, n_edges: int) -> list[np.ndarray]:
    size = max(_VALUES_AT_ONCE // n_edges, 1)
    return [windows[start : start + size] for start in range(0, len(windows), size)]


def _grouped(sequences: Sequence[StateSequence], n_keys: int) -> dict[Any, list[StateSequence]]:
    """Gather runs by their participant or, with two keys, by their scan."""
    groups = defaultdict(list)
    for run in sequences:
        groups[run.scan[:n_keys]].append(run)
    return groups


def _by_occupancy(
    sequences: Sequence[StateSequence], n_states: int
) -> tuple[list[StateSequence], np.ndarray]:
    """Number the states from the most occupied. Returns the runs, and each state's old number."""
    order = np.argsort(-_dynamics(sequences, n_states).time, kind="stable")
    numbers = np.append(np.argsort(order), NO_STATE)
    return [StateSequence(run.scan, numbers[run.states], run.step) for run in sequences], order


class ScanStatesInputs(StepInputs):
    in_files = input_files("The one `windows_file` of DynamicStates.")
    rows = traits.List(
        mandatory=True, hash_files=False, desc="Each scan's participant, name and runs."
    )


class ScanStates(MetricsStep):
    """Count states for some scans, each of one run or of several. Internal to the group stage."""

    input_spec = ScanStatesInputs
    output_spec = MetricsOutputs
    revision = 1

    def compute(self) -> None:
        (path,) = self.inputs.in_files
        facts, runs = read_sidecar(path), {r.scan: r for r in state_tables.read_sequences(path)}
        scans = {
            (person, name): [runs[person, run] for run in own]
            for person, name, own in self.inputs.rows
        }
        scans = {
            scan: own
            for scan, own in scans.items()
            if any((r.states != NO_STATE).any() for r in own)
        }
        if not scans:
            raise NothingLeftError("none of these scans has a window with a state.")
        self.findings["Scans"] = list(scans)  # Only these enter a test.
        self.save_metrics(scans, facts["StateCount"], Clock(facts["TimeUnit"]))

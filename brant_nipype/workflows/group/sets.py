"""Which scans of different participants are averaged and tested together.

There are two views of a study: by run, and by session. In the second, a participant's runs of one
task in one session count once.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from brant_nipype.errors import format_list
from brant_nipype.io.entities import join_entities, plain_label, split_name
from brant_nipype.io.spaces import SPACE_ENTITIES
from brant_nipype.notes import Code, Note
from brant_nipype.settings import Settings
from brant_nipype.state.index import RunOutputs
from brant_nipype.state.outputs import Entities, Output, without
from brant_nipype.workflows.combination import combined_entities

RunKey = tuple[str, str]  # A participant, and the name of one of their runs.
Labels = dict[RunKey, dict[str, str]]  # The entities by which the group knows each run.
Visits = Mapping[str, Mapping[str, int]]  # Each participant's sessions, numbered in time.
# These tell a participant's scans apart. Where they do not have to, they split no sample.
_POOLED = ("run", "dir", "acq", "ce", "rec", "ses")
_FEWEST_FOR_A_SHARED_LABEL = 3


@dataclass(frozen=True, eq=False)
class RunSet:
    """One scan of each of several participants, in one space. These can be averaged."""

    entities: Entities
    runs: Sequence[RunOutputs]

    @property
    def name(self) -> str:
        return join_entities(self.entities)

    @property
    def run_name(self) -> str:
        """Its name without the space."""
        return join_entities(self.runs[0].entities)

    @property
    def outputs(self) -> list[Output]:
        return [output for run in self.runs for output in run.outputs]

    @property
    def names(self) -> dict[str, list[str]]:
        """The inputs that tell a step whose each file is, when it gets one file of each run."""
        return run_names(self.runs)

    def files(self, *fields: str) -> list[Output]:
        """Return each run's file from the first of these fields that it has, if any."""
        found = (next(filter(None, map(run.find, fields)), None) for run in self.runs)
        return [output for output in found if output]


def run_names(runs: Sequence[RunOutputs]) -> dict[str, list[str]]:
    """Return the inputs that name each run for a step."""
    return {"participant_ids": [run.subject_id for run in runs], "runs": [run.name for run in runs]}


def split_runs(runs: Iterable[RunOutputs], labels: Labels) -> list[RunSet]:
    """Sort runs into sets by their labels, which replace their own entities and their files'.

    An image that is not in a standard space belongs to no set.
    """
    sets = defaultdict(list)
    for run in runs:
        mask, label = run.find("mask_file"), labels[run.subject_id, run.runs[0]]
        space = {k: v for k, v in mask.entities.items() if k in SPACE_ENTITIES} if mask else {}
        if space or not mask:
            sets[tuple((label | space).items())].append(_relabelled(run, label))
    return [RunSet(dict(entities), found) for entities, found in sets.items()]


def _relabelled(run: RunOutputs, label: dict[str, str]) -> RunOutputs:
    if label == run.entities:
        return run
    start = {"sub": run.subject_id.removeprefix("sub-")} | label
    outputs = [
        replace(output, entities=start | without(output.entities, "sub", *run.entities))
        for output in run.outputs
    ]
    return replace(run, entities=label, outputs=outputs)


@dataclass(frozen=True, eq=False)
class View:
    """The sets of one view, and the label of every run in it, included or not."""

    sets: Sequence[RunSet]
    labels: Labels


class RunNames:
    """The names by which the group knows runs.

    They follow from all runs that were found, so that an exclusion moves nobody to another test.
    """

    def __init__(self, runs: Iterable[RunKey], visits: Visits, settings: Settings) -> None:
        self._own = own = {key: split_name(key[1]) for key in runs}
        spelled = _spelled_alike(own)
        self._by_visit = _has_personal_sessions(spelled)
        if self._by_visit:
            spelled = _named_by_visit(spelled, own, visits)
        self.combinations = _combinations(own, settings)
        over = settings.combine.over
        sessions = {
            key: without(entities, *over) if key in self.combinations else entities
            for key, entities in spelled.items()
        }
        self._before_pooling, self.by_session = sessions, _pooled(sessions)
        self.by_run = spelled if settings.combine.per_run_tests else _pooled(spelled)

    def views(
        self, runs: Sequence[RunOutputs], sessions: Sequence[RunOutputs]
    ) -> tuple[View, View]:
        """Return the view by run and that by session. A name that both have is the session's."""
        of_sessions = split_runs(sessions, self.by_session)
        known, of_runs = {found.name: found for found in of_sessions}, []
        for found in split_runs(runs, self.by_run):
            if not (namesake := known.get(found.name)):
                of_runs.append(found)
            elif namesake.names == found.names:
                of_runs.append(namesake)
        return View(of_runs, self.by_run), View(of_sessions, self.by_session)

    def notes(self) -> Iterator[Note]:
        """Say which scans are tested together, though their names differ."""
        if self._by_visit and any("ses" in label for label in self.by_session.values()):
            text = (
                "Few participants share a session's label, so sessions are matched by their order: "
                "ses-visit1, ses-visit2 and so on. A contrast can use the column visit."
            )
            yield Note(text, Code.GROUP_NAMES_POOLED)
        for key in ("ses", "acq", "ce", "rec"):
            values = {
                f"{key}-{own[key]}"
                for run, own in self._own.items()
                if key in own.keys() - self.by_session[run].keys()
                and (key == "ses" or key in self._before_pooling[run])
            }
            if values:
                text = (
                    f"Nobody has two of {format_list(sorted(values), 4)} for one task, so these "
                    "are tested together."
                )
                yield Note(text, Code.GROUP_NAMES_POOLED)


def _spelled_alike(runs: Labels) -> Labels:
    """Give `run-1` and `run-01`, or `task-Rest` and `task-rest`, the commoner spelling."""
    counts = Counter(item for entities in runs.values() for item in entities.items())
    usual: dict[tuple[str, str], str] = {}
    for key, value in sorted(counts, key=lambda item: (-counts[item], item)):
        usual.setdefault((key, plain_label(value)), value)
    return {
        run: {key: usual[key, plain_label(value)] for key, value in entities.items()}
        for run, entities in runs.items()
    }


def _sessions_of(runs: Labels) -> dict[str, set[str]]:
    sessions = defaultdict(set)
    for (subject_id, _), entities in runs.items():
        sessions[subject_id].add(entities.get("ses", ""))
    return sessions


def _has_personal_sessions(runs: Labels) -> bool:
    """Return whether sessions are called by something that few share, such as their dates."""
    sessions = _sessions_of(runs)
    holders = Counter(label for labels in sessions.values() for label in labels if label)
    if not holders or max(holders.values()) > len(sessions) / 2:
        return False
    return holders.total() / len(holders) < _FEWEST_FOR_A_SHARED_LABEL


def _named_by_visit(runs: Labels, own: Labels, visits: Visits) -> Labels:
    if all(len(labels) == 1 for labels in _sessions_of(runs).values()):
        return {run: without(entities, "ses") for run, entities in runs.items()}
    named = {}
    for run, entities in runs.items():
        visit = visits[run[0]].get(own[run]["ses"]) if "ses" in entities else 1
        named[run] = {"ses": f"visit{visit}"} | without(entities, "ses") if visit else entities
    return named


def _combinations(runs: Labels, settings: Settings) -> dict[RunKey, str]:
    """Return the combination's name for each run that has company in its session."""
    by_subject, found = defaultdict(list), {}
    for run in runs:
        by_subject[run[0]].append(run)
    for keys in by_subject.values():
        combined = combined_entities([runs[key] for key in keys], settings)
        for key, entities in zip(keys, combined, strict=True):
            if entities != runs[key]:
                found[key] = join_entities(entities)
    return found


def _pooled(runs: Labels) -> Labels:
    """Drop each entity that differs between participants, and that none of them needs."""
    families: dict[str, Labels] = defaultdict(dict)
    for run, entities in runs.items():
        families[join_entities(without(entities, *_POOLED))][run] = entities
    pooled: Labels = {}
    for family in families.values():
        for key in _POOLED:
            if len({entities.get(key) for entities in family.values()}) < 2:
                continue
            shorter = {run: without(entities, key) for run, entities in family.items()}
            is_visits = key == "ses" and any(len(s) > 1 for s in _sessions_of(family).values())
            if not is_visits and _count_scans(shorter) == _count_scans(family):
                family = shorter
        pooled |= family
    return {run: pooled[run] for run in runs}


def _count_scans(runs: Labels) -> int:
    return len({(run[0], join_entities(entities)) for run, entities in runs.items()})

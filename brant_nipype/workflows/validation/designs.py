"""Checking each contrast against the tables, and saying who will enter it, before any work."""

import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import product

import numpy as np

from brant_nipype.core.displacement import summarize_motion
from brant_nipype.core.exclusion import reasons_to_exclude
from brant_nipype.datasets.scans import Scan
from brant_nipype.errors import InputError, prefix_errors
from brant_nipype.io.entities import ID, entities_in, split_name
from brant_nipype.io.participants import SCAN_ENTITIES
from brant_nipype.io.subject_tables import add_choices, unmatched_exclusions
from brant_nipype.settings import Settings
from brant_nipype.settings.designs import ALL, Contrast
from brant_nipype.settings.quality import ExcludeSettings
from brant_nipype.settings.statistics import GroupTestSettings
from brant_nipype.state.index import RunOutputs
from brant_nipype.state.jobs import Launch, Member
from brant_nipype.workflows.group.covariates import Covariates, Row
from brant_nipype.workflows.group.enrolment import Enrolment, Entry, Pool
from brant_nipype.workflows.group.sets import RunKey, RunNames
from brant_nipype.workflows.group.states import preview_states
from brant_nipype.workflows.validation.components import preview_ica

_NO_BREAK = "\xa0"
_KNOWN_EARLY = {"subjects_file", "ratings_file", "min_rating"}


@dataclass
class Preview:
    """What the group stage will test, as far as that can be known before the work."""

    headlines: list[str] = field(default_factory=list)
    details: list[str] = field(default_factory=list)  # The same, with every name.
    faults: list[str] = field(default_factory=list)

    def add(self, headline: str, details: Sequence[str] = ()) -> None:
        self.headlines.append(headline)
        self.details += [headline, *details]


def preview_group(
    launch: Launch, roster: Mapping[str, Member], scans: Mapping[str, Sequence[Scan]]
) -> Preview:
    """Work out each contrast's sample from the runs that are, or are about to be, processed."""
    preview, settings = Preview(), launch.settings
    runs = [(name, scan.run_name) for name, found in scans.items() for scan in found]
    try:
        excluded = _excluded_by_lists(runs, settings.exclude, preview)
        for text in (*preview_states(settings, scans, excluded), *preview_ica(settings, scans)):
            preview.add(text)
        if not settings.contrasts:
            return preview
        enrolment = _early_enrolment(launch, roster, runs, excluded, preview)
    except InputError as error:
        preview.faults.append(str(error))
        return preview
    for contrast in settings.contrasts:
        try:
            with prefix_errors(f"In the contrast {contrast.name}"):
                _preview_contrast(enrolment, contrast, settings, preview)
        except InputError as error:
            preview.faults.append(str(error))
    if _has_later_rules(settings.exclude):
        preview.add("The rules on quality under [exclude] may leave out more, once it is measured.")
    return preview


def _has_later_rules(rules: ExcludeSettings) -> bool:
    return bool(rules.model_dump(exclude_defaults=True).keys() - _KNOWN_EARLY)


def _excluded_by_lists(
    runs: Sequence[RunKey], rules: ExcludeSettings, preview: Preview
) -> dict[RunKey, str]:
    """Return the reason for each run that the user's list or ratings exclude."""
    rows = [{ID: subject_id, "run": run} for subject_id, run in runs]
    early = ExcludeSettings(**rules.model_dump(include=_KNOWN_EARLY))
    add_choices(rows, early)
    if (path := rules.subjects_file) and (unmatched := unmatched_exclusions(rows, path)):
        preview.add(f"Warning: {path} excludes what no usable run is: {', '.join(unmatched)}.")
    reasons = zip(runs, reasons_to_exclude(rows, early), strict=True)
    return {run: " ".join(found) for run, found in reasons if found}


def _early_enrolment(
    launch: Launch,
    roster: Mapping[str, Member],
    runs: Sequence[RunKey],
    excluded: Mapping[RunKey, str],
    preview: Preview,
) -> Enrolment:
    covariates = Covariates(launch, roster)
    left_out = {(name, run): why for name, m in roster.items() for run, why in m.left_out.items()}
    names = RunNames([*runs, *left_out], covariates.visits, launch.settings)
    for note in names.notes():
        preview.add(note.text)
    kept = [RunOutputs(s, run, split_name(run), ()) for s, run in runs if (s, run) not in excluded]
    if not kept:
        raise InputError("[exclude] leaves no run. Correct its list or ratings.")
    together = defaultdict(list)
    for run in kept:
        key = run.subject_id, run.name
        together[run.subject_id, names.combinations.get(key, run.name)].append(run)
    sessions = [
        RunOutputs(subject_id, name, split_name(name), (), combines=tuple(r.name for r in found))
        if len(found) > 1
        else found[0]
        for (subject_id, name), found in together.items()
    ]
    absent = {name: member.reason for name, member in roster.items()}
    views, quality = names.views(kept, sessions), _stand_ins(runs, launch.settings)
    return Enrolment(launch.settings, views, covariates, quality, absent, left_out | dict(excluded))


def _stand_ins(runs: Sequence[RunKey], settings: Settings) -> dict[RunKey, Row]:
    """Return numbers for the columns of `quality.tsv`, which has not been made yet."""
    filtered = np.zeros((3, 6)) if settings.motion_filter.filters_motion else None
    columns = [*summarize_motion(np.zeros((3, 6)), np.zeros(3), filtered=filtered)]
    columns += ["coverage", "overlap", "mean_tsnr", "poor_fit"]
    columns += ["dof", "kept_seconds", "percent_censored"]
    columns += [f"{tissue}_ml" for tissue in ("gm", "wm", "csf", "total")]
    noise = np.random.default_rng(0).random((len(runs), len(columns))).astype(str).tolist()
    return {run: dict(zip(columns, row, strict=True)) for run, row in zip(runs, noise, strict=True)}


def _later_entities(contrast: Contrast, settings: Settings) -> list[str]:
    """Return the conditions and strategies that a contrast will find in its files' names."""
    named = {
        contrast.group_column.lower(): contrast.groups,
        contrast.condition_column.lower(): contrast.conditions,
        contrast.filter_column.lower(): () if contrast.filter == ALL else contrast.filter,
    }
    levels: dict[str, Sequence[str]] = {}
    for column in contrast.columns:
        if SCAN_ENTITIES.get(column) == "cond" and settings.uses_events:
            levels["cond"] = named.get(column) or ("first", "second")
        elif column == "desc" and len(settings.denoisings) > 1:
            levels["desc"] = list(settings.denoisings)
    parts = ([f"_{key}-{value}" for value in values] for key, values in levels.items())
    return ["".join(chosen) for chosen in product(*parts)]


def _may_be_selected(pool: Pool, patterns: Sequence[str]) -> bool:
    """Return False if each pattern of `select` names another task, session or run."""
    entities = split_name(pool.name)
    return not patterns or any(
        all(
            fnmatchcase(entities.get(key, ""), f"{value}*")
            for key, value in entities_in(pattern.strip("*")).items()
            if key in entities or key in ("ses", "task", "run", "dir")
        )
        for pattern in patterns
    )


def _preview_contrast(
    enrolment: Enrolment, contrast: Contrast, settings: Settings, preview: Preview
) -> None:
    """Raise `InputError` if the design cannot be made for the scans that most participants have."""
    parameters, columns = enrolment.parameters(contrast), enrolment.spanned(contrast)
    if _has_later_rules(settings.exclude):  # Whoever is incomplete may be about to be excluded.
        parameters["discard_incomplete"] = True
    options, pools = GroupTestSettings(**parameters), dict[str, Pool]()
    for view in enrolment.views_for(columns):
        for pool in enrolment.pools(view, columns):
            if _may_be_selected(pool, contrast.select):
                pools.setdefault(pool.name, pool)
    if not pools:
        raise InputError("select fits the name of no run. Correct it.")
    largest = max(pools.values(), key=lambda pool: len({run.subject_id for run in pool.scans}))
    endings = _later_entities(contrast, settings)
    for name, pool in pools.items():
        files = [(s, f"{s.subject_id}_{s.name}{ending}") for s in pool.scans for ending in endings]
        title = f"The contrast {contrast.name} on {name or 'every scan'}"
        try:
            entries = enrolment.enrol(pool, files, options)
        except InputError as error:
            if pool is largest:
                raise
            preview.add(f"{title} cannot be tested: {error}")
        else:
            _describe(title, entries, preview)
    for note in enrolment.notes(columns):
        preview.add(note.text)


def _describe(title: str, entries: Sequence[Entry], preview: Preview) -> None:
    runs, absent = defaultdict(list), defaultdict(list)
    for entry in entries:
        if entry.reason:
            absent[entry.reason].append("_".join(filter(None, (entry.subject_id, entry.scan))))
        else:
            runs[entry.subject_id].append(entry.n_runs)
    n_runs = sum(map(sum, runs.values()))
    counted = (f"{name} ({_runs_of(counts)})" for name, counts in runs.items())
    details = list(_wrapped("In:", counted))
    for reason, names in absent.items():
        details += _wrapped(f"Left out. {reason}", names)
    preview.add(f"{title}: {len(runs)} participants, with {n_runs} runs.", details)


def _runs_of(counts: Sequence[int]) -> str:
    """Write a participant's runs in each of their scans, such as `2+1 runs`."""
    return f"{'+'.join(map(str, counts))} run{'' if sum(counts) == 1 else 's'}"


def _wrapped(start: str, names: Iterable[str]) -> Iterator[str]:
    text = f"{start} {', '.join(name.replace(' ', _NO_BREAK) for name in names)}"
    lines = textwrap.wrap(
        text,
        100,
        initial_indent="  ",
        subsequent_indent="    ",
        break_long_words=False,
        break_on_hyphens=False,
    )
    return (line.replace(_NO_BREAK, " ") for line in lines)

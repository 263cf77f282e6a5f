"""The design of a group test: its matrix, its contrast and its exchangeability blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal

import numpy as np

from brant_nipype.core.statistics.coding import Variable, code_term, code_variables
from brant_nipype.core.statistics.sample import Row, describe_sum, is_within_people, level
from brant_nipype.errors import InputError
from brant_nipype.notes import Code, Notify
from brant_nipype.settings.designs import Model, Variance
from brant_nipype.settings.formulas import Term, term_name

DEPENDENT = 1e-9  # A singular value of unit columns that is 0, but for rounding.
WITH_OWN_DF = ("unequal", "sandwich")  # The kinds of `variance` that give each element its own.
_SMALLEST_CELL = 5  # People. Fewer say too little about a variance, and cost degrees of freedom.


@dataclass(frozen=True, eq=False)
class Design:
    rows: Sequence[Row]
    names: list[str]
    terms: list[Term]  # Of each column.
    matrix: np.ndarray  # Within people, with each person's mean taken out.
    contrast: np.ndarray  # One row for t, several for F.
    description: str
    effect_size: Literal["d", "dz", "partial_r", "partial_eta_squared"]
    pairs: dict[tuple[str, str], np.ndarray]  # The post-hoc contrasts of an ANOVA.
    people: np.ndarray | None  # If the test is within people: each row's, numbered from 0.
    blocks: np.ndarray
    whole_blocks: bool
    cells: np.ndarray  # Each row's variance group.
    has_sandwich: bool  # Otherwise the variance is pooled.

    @property
    def units(self) -> np.ndarray | None:
        """The rows that have an element together or not at all, if any must."""
        return self.blocks if self.whole_blocks else self.people

    @property
    def flips_signs(self) -> bool:
        """Permuting cannot change a mean, and would mix up unequal variances."""
        return self.has_sandwich or self.tests_mean

    @property
    def tests_mean(self) -> bool:
        """Whether the values themselves are tested against 0, rather than their differences."""
        return self.terms[0] == () and bool(self.contrast[:, 0].any())

    @property
    def is_repeated(self) -> bool:
        """Whether a unit gives several values. Two scans of a person give one difference."""
        fewest = 1 if self.people is None else 2
        return self.units is not None and bool(np.bincount(self.units).max() > fewest)

    @property
    def variance(self) -> str:
        """The kind of its statistic, as results record it."""
        if self.has_sandwich:
            return "sandwich" if self.is_repeated else "unequal"
        return "classical" if self.is_repeated and self.people is not None else "pooled"

    @property
    def n_people(self) -> int:
        return len({row.person for row in self.rows})


def numbered(labels: Sequence[str]) -> np.ndarray:
    return np.unique(list(map(level, labels)), return_inverse=True)[1]


def less_means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each row minus the mean of its group's rows."""
    order = np.argsort(groups, kind="stable")
    _, starts, places, sizes = np.unique(
        groups[order], return_index=True, return_inverse=True, return_counts=True
    )
    means = np.add.reduceat(values[order], starts, axis=0) / sizes[:, None]
    return values - means[places[np.argsort(order)]]


def unit_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1
    return matrix / lengths, lengths


def require_independent(matrix: np.ndarray, names: Sequence[str]) -> None:
    _, values, directions = np.linalg.svd(unit_columns(matrix)[0], full_matrices=False)
    if values[-1] < DEPENDENT:
        involved = (
            name for name, part in zip(names, directions[-1], strict=True) if abs(part) > 1e-6
        )
        raise InputError(
            f"the design is confounded: {' and '.join(dict.fromkeys(involved))} cannot be told "
            "apart among these people. Leave one out of the model."
        )


def _informative(
    columns: Sequence[tuple[Term, str, np.ndarray]],
    model: Model,
    people: np.ndarray | None,
    note: Notify,
) -> list[tuple[Term, str, np.ndarray]]:
    """Return the design's columns that vary, less each participant's mean if paired.

    A covariate that does not vary, as a site within that site, is left out.
    """
    kept = []
    for term, name, raw in columns:
        values = raw if people is None else less_means(raw[:, None], people)[:, 0]
        if np.linalg.norm(values) > DEPENDENT * np.linalg.norm(raw):
            kept.append((term, name, values))
    where = "among these people" if people is None else "within people"
    for term in (
        t for t in (*model.tested, *model.terms) if all(t != kept_term for kept_term, *_ in kept)
    ):
        if term in model.tested:
            raise InputError(f"{term_name(term)} does not vary {where}, so it cannot be tested.")
        note(
            f"{term_name(term)} does not vary {where}, and is left out of the model.",
            Code.COVARIATE_CONSTANT,
        )
    return kept


def _of_levels(weights: Any, term: Term, variable: Variable, terms: Sequence[Term]) -> np.ndarray:
    """Return the contrast for a weighted sum of the adjusted means of a category's levels."""
    assert variable.codes is not None
    contrast, in_term = (
        np.zeros(len(terms)),
        np.array([column_term == term for column_term in terms]),
    )
    total = sum(weights) if abs(sum(weights)) > 1e-3 * np.abs(weights).max() else 0
    if len(weights) != len(variable.levels) or in_term.sum() != variable.codes.shape[1]:
        raise InputError(f"not every level of {term[0]} can be compared among these people.")
    if total and terms[0]:
        raise InputError("a paired test has no means, only differences. Make the weights sum to 0.")
    contrast[0] = total
    contrast[in_term] = (np.array(weights) - (sum(weights) - total) / len(weights)) @ variable.codes
    return contrast


def _hypothesis(
    model: Model, variables: Mapping[str, Variable], terms: Sequence[Term], names: Sequence[str]
) -> tuple[np.ndarray, str, dict[tuple[str, str], np.ndarray]]:
    """Return the contrast, its description, and the contrast of any post hoc pair."""
    term, is_tested = (
        model.tested[0],
        np.array([column_term in model.tested for column_term in terms]),
    )
    contrast = np.eye(len(terms))[is_tested]
    variable = variables[term[0]] if len(model.tested) == len(term) == 1 else Variable({})
    if model.correlate and variable.levels:
        raise InputError(f"{term[0]} is a category, and has no slope. Compare it through groups.")
    if not variable.levels:
        text = " and ".join(np.array(names)[is_tested]) if term else "the mean"
        return contrast, f"the slope on {text}" if model.correlate else text, {}
    if model.weights:
        text = describe_sum(model.weights, variable.levels)
        return _of_levels(model.weights, term, variable, terms)[None], text, {}
    if len(variable.levels) == 2:
        return contrast, " minus ".join(variable.levels), {}
    one = dict(zip(variable.levels, np.eye(len(variable.levels)), strict=True))
    pairs = {
        (a, b): _of_levels(one[a] - one[b], term, variable, terms) for a, b in combinations(one, 2)
    }
    return contrast, f"any difference among {', '.join(one)}", pairs


def _check_blocks(design: Design, column: str) -> None:
    tested = design.matrix @ design.contrast.T
    within = np.linalg.norm(less_means(tested, design.blocks)) > DEPENDENT * np.linalg.norm(tested)
    if (
        design.whole_blocks
        and not design.flips_signs
        and np.bincount(np.bincount(design.blocks)).max() < 2
    ):
        raise InputError(f"no two blocks of {column} have one size, so none can change places.")
    if not (within or design.whole_blocks or design.flips_signs):
        raise InputError(
            f"what is tested does not vary within {column}, so permuting there changes nothing. "
            "Set whole_blocks, or leave out blocks."
        )


def _variance_groups(
    rows: Sequence[Row], variables: Mapping[str, Variable], model: Model, units: np.ndarray
) -> np.ndarray:
    """Return each row's variance group: its levels of the categories that tell people apart.

    The tested categories come first. Others, such as the site, follow while no group gets small.
    """
    tested = {name for term in model.tested for name in term}
    cells, firsts = np.zeros(len(rows), int), np.unique(units, return_index=True)[1]
    for name in sorted(variables, key=lambda name: (name not in tested, name)):
        levels = numbered([row[name] for row in rows])
        if variables[name].levels and (levels == levels[firsts][units]).all():
            finer = np.unique(cells * len(rows) + levels, return_inverse=True)[1]
            if np.bincount(finer[firsts]).min() >= (2 if name in tested else _SMALLEST_CELL):
                cells = finer
    return cells


def _differenced(rows: Sequence[Row], model: Model) -> frozenset[str]:
    """Return the covariates that are changes, in a test of whether the mean change is 0.

    That asks for the change where they do not change, so they must not be centred.
    """

    def cancels(weights: Sequence[float]) -> bool:
        return abs(sum(weights)) <= 1e-3 * max(map(abs, weights), default=0)

    is_of_mean = () in model.tested or not cancels(model.weights)
    is_change = cancels([weight for _, weight in rows[0].parts])
    return rows[0].combined if is_of_mean and is_change else frozenset()


def make_design(
    rows: Sequence[Row],
    model: Model,
    categorical: Sequence[str],
    note: Notify,
    variance: Variance = "pooled",
) -> Design:
    """Build the design matrix and the contrast of a model, for the given rows."""
    if len(rows) < 2:
        raise InputError(f"{len(rows)} scans are left for the test. Give more.")
    persons = numbered([f"#{row.person}" for row in rows])
    people = persons if is_within_people(rows, model) else None
    blocks = persons if model.paired else numbered([row[model.blocks or ""] for row in rows])
    whole_blocks = model.whole_blocks or (model.paired and people is None)
    # Two scans give one difference for each person, so nothing is counted twice.
    is_repeated = model.paired and (people is None or np.bincount(people).max() > 2)
    has_sandwich = model.repeated != "classical" and bool(is_repeated or variance == "unequal")

    categories: dict[str, Sequence[str]] = dict.fromkeys(model.categories(categorical), ())
    categories |= {model.group_column.lower(): model.groups} if model.groups else {}
    model_terms = model.terms
    if has_sandwich and model.blocks and not whole_blocks:
        # Sign flips know no blocks, so the model has to allow for them.
        categories.setdefault(model.blocks.lower(), ())
        model_terms = list(dict.fromkeys([*model_terms, (model.blocks.lower(),)]))
    variables = code_variables(rows, model_terms, categories, note, _differenced(rows, model))
    columns = [
        (term, name, values)
        for term in ((), *model_terms)
        for name, values in code_term(term, variables, len(rows)).items()
    ]
    terms, names, values = map(list, zip(*_informative(columns, model, people, note), strict=True))
    n_fitted = len(names) + (0 if people is None else people.max() + 1)
    if len(rows) <= n_fitted:
        raise InputError(
            f"{len(rows)} scans leave no degree of freedom for {n_fitted} parameters. "
            "Give more people, or fewer covariates."
        )
    require_independent(matrix := np.column_stack(values), list(map(term_name, terms)))
    contrast, description, pairs = _hypothesis(model, variables, terms, names)
    is_of_means = all(variables[name].levels for name in model.tested[0])
    size: Literal["d", "dz", "partial_r"] = (
        "partial_r" if not is_of_means else "d" if people is None else "dz"
    )
    design = Design(
        rows,
        names,
        terms,
        matrix,
        contrast,
        description,
        size if len(contrast) == 1 else "partial_eta_squared",
        pairs,
        people,
        blocks,
        whole_blocks,
        _variance_groups(rows, variables, model, blocks if whole_blocks else persons),
        has_sandwich,
    )
    if len(contrast) > 1 and model.tail != "both":
        raise InputError(f"the test of {description} is an F, with no direction. Leave out tail.")
    if len(contrast) > 1 and model.meta:
        raise InputError(f"the test of {description} is an F, which meta cannot combine.")
    if model.blocks:
        _check_blocks(design, model.blocks)
    return design

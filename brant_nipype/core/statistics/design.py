"""The design of a group test: its matrix, its contrast and its exchangeability blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal

import numpy as np

from brant_nipype.core.statistics.coding import Variable, code_term, code_variables
from brant_nipype.core.statistics.sample import Row, level
from brant_nipype.errors import InputError
from brant_nipype.notes import Code, Notify
from brant_nipype.settings.designs import Model
from brant_nipype.settings.formulas import Term, term_name

DEPENDENT = 1e-9  # A singular value of unit columns that is 0, but for rounding.


@dataclass(frozen=True, eq=False)
class Design:
    rows: Sequence[Row]
    names: list[str]
    terms: list[Term]  # Of each column.
    matrix: np.ndarray  # If paired, with each person's mean taken out.
    contrast: np.ndarray  # One row for t, several for F.
    description: str
    effect_size: Literal["d", "dz", "partial_r", "partial_eta_squared"]
    pairs: dict[tuple[str, str], np.ndarray]  # The post-hoc contrasts of an ANOVA.
    people: np.ndarray | None  # If paired, each row's, numbered from 0.
    blocks: np.ndarray
    whole_blocks: bool

    @property
    def units(self) -> np.ndarray | None:
        """The rows that have an element together or not at all, if any must."""
        return self.blocks if self.whole_blocks else self.people

    @property
    def flips_signs(self) -> bool:
        """Permuting cannot change a mean, so a test that involves one flips signs instead."""
        return self.terms[0] == () and bool(self.contrast[:, 0].any())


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
        sums = zip(model.weights, variable.levels, strict=False)
        text = " ".join(f"{weight:+g} × {label}" for weight, label in sums)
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


def make_design(
    rows: Sequence[Row], model: Model, categorical: Sequence[str], note: Notify
) -> Design:
    """Build the design matrix and the contrast of a model, for the given rows."""
    if len(rows) < 2:
        raise InputError(f"{len(rows)} scans are left for the test. Give more.")
    categories: dict[str, Sequence[str]] = {
        name.lower(): () for name in (*categorical, model.harmonize) if name
    }
    categories |= {model.group_column.lower(): model.groups} if model.groups else {}
    variables = code_variables(rows, model.terms, categories, note)
    people = numbered([f"#{row.person}" for row in rows]) if model.paired else None
    columns = [
        (term, name, values)
        for term in ((), *model.terms)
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
        "partial_r" if not is_of_means else "dz" if model.paired else "d"
    )
    blocks = numbered([row[model.blocks or ""] for row in rows])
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
        blocks if people is None else people,
        model.whole_blocks,
    )
    if len(contrast) > 1 and model.tail != "both":
        raise InputError(f"the test of {description} is an F, with no direction. Leave out tail.")
    if len(contrast) > 1 and model.meta:
        raise InputError(f"the test of {description} is an F, which meta cannot combine.")
    if model.blocks:
        _check_blocks(design, model.blocks)
    return design

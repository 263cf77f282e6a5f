"""Coding a table's covariates and a formula's terms as columns of a design matrix."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from brant_nipype.core.statistics.sample import Row, level, levels_of, number
from brant_nipype.errors import InputError, format_list
from brant_nipype.notes import Code, Notify
from brant_nipype.settings.designs import ENTITY_COLUMNS
from brant_nipype.settings.formulas import Term

_LOOKS_CODED = range(3, 9)  # So many whole numbers may well be sites.


@dataclass(frozen=True)
class Variable:
    columns: dict[str, np.ndarray]
    # For a category: its levels, and each one's values of the columns.
    levels: tuple[str, ...] = ()
    codes: np.ndarray | None = None


def _category(rows: Sequence[Row], name: str, levels: Sequence[str], centered: bool) -> Variable:
    """Return the effect coding of a categorical column.

    Codes that sum to 0. Of two levels, the coefficient is the first minus the second.
    """
    codes = np.vstack([np.eye(len(levels) - 1), -np.ones(len(levels) - 1)])
    codes /= 2 if len(levels) == 2 else 1
    members = [levels.index(level(row[name])) for row in rows]
    if centered:
        codes -= codes[members].mean(axis=0)
    names = [
        f"{name}[{label}-{levels[-1] if len(levels) == 2 else 'mean'}]" for label in levels[:-1]
    ]
    return Variable(dict(zip(names, codes[members].T, strict=True)), tuple(levels), codes)


def _numbers(rows: Sequence[Row], name: str, note: Notify) -> np.ndarray | None:
    """Return a column's values as numbers, or None if the column is text."""
    values = [number(row[name]) for row in rows]
    looks_numeric = [number(row[name].replace(",", ".")) is not None for row in rows]
    if None in values and sum(looks_numeric) < len(rows) / 2:
        return None
    for row, value in zip(rows, values, strict=True):
        if value is None:
            raise InputError(
                f"{name} is '{row[name]}' for {row.person}, among numbers. Give a number, or list "
                "the column under categorical."
            )
    distinct = np.unique(np.array(values, dtype=float))
    is_counted = np.array_equal(distinct, distinct[0] + np.arange(len(distinct)))
    if is_counted and distinct[0] in (0, 1) and len(distinct) in _LOOKS_CODED:
        note(
            f"{name} is taken as a number. If it stands for categories, list it as categorical.",
            Code.COVARIATE_LOOKS_CATEGORICAL,
        )
    return np.array(values)


def code_variables(
    rows: Sequence[Row],
    terms: Sequence[Term],
    categories: Mapping[str, Sequence[str]],
    note: Notify,
    uncentered: Collection[str] = (),
) -> dict[str, Variable]:
    """Code each variable in the terms as a number or as a category.

    `categories` may give the order of their levels.

    All but the `uncentered` is centred, so that an effect holds at the sample's mean; but a
    category in an interaction has its levels weigh the same, as in type III tests.
    """
    variables = {}
    for name in dict.fromkeys(name for term in terms for name in term):
        if name not in categories and (values := _numbers(rows, name, note)) is not None:
            if name not in uncentered:
                values = values - values.mean() if np.ptp(values) else 0 * values
            variables[name] = Variable({name: values})
            continue
        found = levels_of(rows, name)
        levels = [
            level(label) for label in categories.get(name, ()) if level(label) in found
        ] or found
        if len(levels) == len(rows) > 2:
            raise InputError(
                f"{name} is text, and differs for everyone. Give numbers or categories."
            )
        if any(term.count(name) > 1 for term in terms):
            fix = "List it under continuous" if name in ENTITY_COLUMNS else "Correct the formula"
            raise InputError(f"{name} is a category, and has no powers. {fix}.")
        sizes = Counter(level(row[name]) for row in rows)
        if lone := [label for label in levels if sizes[label] == 1]:
            note(
                f"Only one scan has each of these in {name}; check the spelling: "
                f"{format_list(lone)}.",
                Code.LEVEL_WITH_ONE_SCAN,
            )
        interacts = any(name in term and len(term) > 1 for term in terms)
        variables[name] = _category(rows, name, levels, not interacts)
    return variables


def code_term(term: Term, variables: Mapping[str, Variable], n_rows: int) -> dict[str, np.ndarray]:
    if not term:
        return {"intercept": np.ones(n_rows)}
    return {
        ":".join(name for name, _ in factors): np.prod([values for _, values in factors], axis=0)
        for factors in product(*(variables[name].columns.items() for name in term))
    }


def code_covariates(
    rows: Sequence[Row],
    names: Sequence[str],
    categorical: Sequence[str],
    note: Notify,
) -> tuple[np.ndarray, list[str]]:
    """Return the covariates' design matrix, and the name behind each column.

    The matrix is rows × centred columns, without an intercept.
    """
    terms = [(name.lower(),) for name in names]
    categories = {name.lower(): () for name in (*categorical, *ENTITY_COLUMNS)}
    variables = code_variables(rows, terms, categories, note)
    found = [
        (name, x)
        for name, variable in variables.items()
        for x in variable.columns.values()
        if x.any()
    ]
    matrix = np.reshape([column for _, column in found], (len(found), len(rows))).T
    return matrix, [name for name, _ in found]

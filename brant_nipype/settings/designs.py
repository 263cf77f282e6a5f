"""Who is compared in a group test, and by what model."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from brant_nipype.settings.formulas import Term, parse_formula, term_name
from brant_nipype.settings.section import Label, Section, Text

ALL = ("all",)
Tail = Annotated[
    Literal["both", "greater", "less"],
    Field(description="Two-sided, or only for effects above or below 0."),
]
Variance = Literal["pooled", "unequal"]
# The columns that hold a BIDS entity. Their values are labels, even where they look like numbers.
ENTITY_COLUMNS = (
    *("ses", "task", "acq", "ce", "rec", "dir", "run", "cond", "desc"),
    *("session", "session_id", "condition"),
)
MetaMethod = Literal["stouffer", "fisher", "friston", "nichols", "fixed", "mixed"]


def split_names(value: Any) -> Any:
    """Turn BRANT's `pat,con`, or a list that has numbers, into a tuple of names."""
    if isinstance(value, str):
        return tuple(name.strip() for name in value.split(",") if name.strip())
    if isinstance(value, tuple):
        return tuple(str(item) if type(item) in (int, float) else item for item in value)
    return value


Names = Annotated[tuple[Text, ...], BeforeValidator(split_names)]


class Matching(Section):
    """How scans are matched with the rows of a participants' table."""

    id_column: Text | None = Field(
        default=None,
        description="The table's column of identifiers. Unset: `participant_id`, `name`, "
        "`subject`, `id`, or else the first.",
    )
    remove_strings: Names = Field(
        default=(), description="Text to take out of the files' names, to leave the identifier."
    )
    categorical: Names = Field(
        default=(), description="Columns whose numbers stand for categories, such as sites."
    )
    discard_incomplete: bool = Field(
        default=False,
        description="Leave out, with a note, whoever lacks a row, a value or a partner scan. "
        "Otherwise that is an error.",
    )


class Model(Section):
    """The design of a group test: its groups, covariates and tested effect."""

    groups: Names = Field(
        default=(),
        description="One for a one-sample test; two for the first minus the second; more for an "
        "ANOVA. Unset: everyone.",
    )
    group_column: Text = Field(default="group", description="Where the groups are named.")
    weights: tuple[float, ...] = Field(
        default=(), description="Test this sum of the groups' adjusted means instead."
    )
    paired: bool = Field(
        default=False,
        description="People have several scans, which are compared with each other if the tested "
        "effect varies within people.",
    )
    repeated: Literal["sandwich", "classical"] = Field(
        default="sandwich",
        description="For a paired test of over two scans: allow for any covariance among a "
        "person's scans, or assume sphericity as the classical F does.",
    )
    pair_column: Text | None = Field(
        default=None, description="Who a scan is of. Unset: `paired_t_idx`, or the identifier."
    )
    covariates: Names = Field(default=(), description="Columns that join the model.")
    continuous: Names = Field(
        default=(), description="Entities, such as `ses`, whose labels are to be taken as numbers."
    )
    correlate: Text | None = Field(default=None, description="Test the slope on this column.")
    formula: Text | None = Field(
        default=None, description="Any other model, such as `group * age + site`."
    )
    effect: Text | None = Field(
        default=None, description="The terms of `formula` to test, such as `group:age`."
    )
    conditions: Names = Field(
        default=(), description="First combine each person's scans of these conditions."
    )
    condition_column: Text = Field(default="cond", description="Where the conditions are named.")
    condition_weights: tuple[float, ...] = Field(
        default=(), description="Their weights. Unset: the first minus the second."
    )
    filter: Names = Field(
        default=(), description='Test each of these levels by itself; `"all"` for every one.'
    )
    filter_column: Text = Field(default="filter", description="Where the levels are named.")
    meta: Annotated[tuple[MetaMethod, ...], BeforeValidator(split_names)] = Field(
        default=(), description="Combine the levels of `filter` by these meta-analyses."
    )
    harmonize: Text | None = Field(
        default=None, description="Apply ComBat across this column, and make it a covariate."
    )
    blocks: Text | None = Field(default=None, description="Permute only within this column.")
    whole_blocks: bool = Field(default=False, description="Permute the blocks as wholes instead.")
    tail: Tail = "both"
    posthoc: Literal["tukey", "bonferroni", "sidak", "scheffe", "lsd"] = Field(
        default="tukey", description="How the p of an ANOVA's pairs allows for their number."
    )

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        """Refuse the first combination of options that contradicts itself."""
        n_conditions = len(self.conditions)
        faults = {
            "formula and effect go together, so set both": bool(self.formula) != bool(self.effect),
            "set correlate or formula, not both": self.correlate and self.formula,
            "give a weight for each group, and not only zeros": self.weights
            and (len(self.weights) != len(self.groups) or not any(self.weights)),
            "weights combine two groups or more, so leave them out": len(self.weights) == 1,
            "weights test the groups, so leave out correlate": self.weights and self.correlate,
            "paired needs two groups or more, or a formula": self.paired
            and not (self.groups[1:] or self.formula or self.correlate),
            "give one of condition_weights for each of conditions": (
                n_conditions != len(self.condition_weights)
                and (self.condition_weights or n_conditions > 2)
            ),
            "conditions leave one value for each person, so leave out paired": self.paired
            and self.conditions,
            "meta combines the levels of filter, so set that": self.meta and not self.filter,
            "meta needs a single effect: two groups at most, or weights": self.meta
            and self.groups[2:]
            and not (self.weights or self.formula or self.correlate),
            "whole_blocks belongs to blocks, so set that": self.whole_blocks and not self.blocks,
            "a paired test permutes within people, so leave out blocks and harmonize": self.paired
            and (self.blocks or self.harmonize),
            "repeated belongs to a paired test, so set paired": self.repeated == "classical"
            and not self.paired,
            "a group or condition is listed twice": len({*self.groups}) < len(self.groups)
            or len({*self.conditions}) < n_conditions,
        }
        for fault, is_found in faults.items():
            if is_found:
                raise ValueError(fault)
        self._check_terms()
        return self

    def _check_terms(self) -> None:
        """Refuse a model that lacks a tested or lower-order term, or misuses a tested one."""
        terms = {(), *self.terms}
        for term in self.tested:
            if term not in terms:
                raise ValueError(f"the effect {term_name(term)} is no term of the formula. Add it")
        for term in terms:
            if lacking := {term[:n] + term[n + 1 :] for n in range(len(term))} - terms:
                raise ValueError(f"{term_name(term)} needs {term_name(min(lacking))} too. Add it")
        for name in self.continuous:
            if (name.lower(),) not in terms:
                raise ValueError(f"{name} is listed under continuous, but is not in the model")
        if self.weights and self.tested != [(self.group_column.lower(),)]:
            raise ValueError(f"weights test the groups, so set effect to {self.group_column}")
        if not self.formula and set(self.tested) & set(self._covariate_terms):
            raise ValueError(f"{term_name(self.tested[0])} is tested, so it is no covariate")

    @property
    def _covariate_terms(self) -> list[Term]:
        return [(name.lower(),) for name in (*self.covariates, self.harmonize) if name]

    @property
    def tested(self) -> list[Term]:
        if self.effect:
            return [t if t != ("intercept",) else () for t in parse_formula(self.effect)] or [()]
        if self.correlate:
            return [(self.correlate.lower(),)]
        return [(self.group_column.lower(),)] if len(self.groups) > 1 else [()]

    @property
    def terms(self) -> list[Term]:
        """The model's terms, without the intercept.

        A correlation across several groups allows for their means.
        """
        main_terms = list(self.tested)
        if len(self.groups) > 1:
            main_terms.append((self.group_column.lower(),))
        if self.formula:
            main_terms = parse_formula(self.formula)
        return [term for term in dict.fromkeys([*main_terms, *self._covariate_terms]) if term]

    @property
    def columns(self) -> list[str]:
        """The columns that the model reads, from the table or from the files' names."""
        named = [name for term in self.terms for name in term]
        if self.groups:
            named.append(self.group_column)
        if self.filter:
            named.append(self.filter_column)
        if self.conditions:
            named.append(self.condition_column)
        named += filter(None, (self.blocks, self.pair_column))
        return list(dict.fromkeys(name.lower() for name in named))

    def categories(self, listed: Sequence[str]) -> set[str]:
        """Return the columns whose values are labels whatever they look like, with the `listed`.

        An entity is one, unless its slope is asked for.
        """
        slopes = {name.lower() for name in (*self.continuous, self.correlate) if name}
        named = [*listed, self.harmonize, self.group_column if self.groups else None]
        return {name.lower() for name in named if name} | set(ENTITY_COLUMNS) - slopes


class Contrast(Model):
    """An entry of `contrasts`: a named model, and the measures that it is tested on."""

    name: Label = Field(description="Its folder under `group/statistics`.")
    select: Names = Field(
        default=(),
        description="Only the measures whose names hold one of these, with `*` as a wildcard, such "
        "as `reho_norm-z`. Unset: all.",
    )
    variance: Variance | None = Field(
        default=None, description="As under [statistics], for this contrast. Unset: as it is there."
    )

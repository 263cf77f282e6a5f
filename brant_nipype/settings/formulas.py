"""Model formulas such as `group * age + site`. Parsed, never evaluated.

patsy and formulaic run a formula's terms as Python, which a settings file may not do.
"""

import re
from itertools import combinations

Term = tuple[str, ...]  # The columns that are multiplied. The intercept has none.

_MOST_FACTORS = 4
_TOKEN = re.compile(r"\s*(?:`([^`]+)`|([^\W\d][\w.]*)|([-+*:^()~]|\d+))\s*")
_HELP = "Join columns with +, : and *, as in group * age + age^2; put odd names in `backticks`"


def _factor(text: str, names: list[str]) -> Term:
    if not (match := re.fullmatch(r"@(\d+)@(?:\^([23]))?", text)):
        raise ValueError(f"cannot read this formula. {_HELP}")
    return (names[int(match[1])],) * int(match[2] or 1)


def parse_formula(text: str) -> list[Term]:
    """Parse a formula into its terms, in lower case and without the intercept.

    Whatever stands before a `~` is passed over.
    """
    names: list[str] = []

    def hidden(match: re.Match[str]) -> str:
        names.append((match[1] or match[2] or "").strip().lower())
        return match[3] or f"@{len(names) - 1}@"

    if _TOKEN.sub("", text):
        raise ValueError(f"cannot read '{text}'. {_HELP}")
    if re.search(r"\bC\(", text):
        raise ValueError("in place of C(...), list that column under categorical")
    terms: list[Term] = []
    for part in _TOKEN.sub(hidden, text).rpartition("~")[2].split("+"):
        crossed = [] if part == "1" else part.split("*")
        if part.count("*") + part.count(":") >= _MOST_FACTORS:
            raise ValueError(f"a term has over {_MOST_FACTORS} factors. Use fewer")
        products = [sum((_factor(f, names) for f in p.split(":")), ()) for p in crossed]
        for size in range(1, len(products) + 1):
            terms += [tuple(sorted(sum(some, ()))) for some in combinations(products, size)]
    return list(dict.fromkeys(terms))


def term_name(term: Term) -> str:
    """Return a term as it is written in a formula, such as `age^2:group`."""
    powers = {name: term.count(name) for name in term}
    return ":".join(n if p == 1 else f"{n}^{p}" for n, p in powers.items()) or "intercept"

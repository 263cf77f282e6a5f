"""Expressions as MATLAB's users type them, such as `abs(edge) > 0.3`. Parsed, never evaluated."""

import re
from collections.abc import Collection
from typing import Any

# A number, a name, or an operator or function with its arguments.
Tree = float | str | tuple[Any, ...]

FUNCTIONS = {"abs": 1, "sqrt": 1, "log": 1, "log10": 1, "exp": 1, "isnan": 1, "min": 2, "max": 2}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_LEVELS = (("|",), ("&",), COMPARISONS, ("+", "-"), ("*", "/"))
_SPELLINGS = {
    "~=": "!=",
    "≠": "!=",
    "≥": ">=",
    "≤": "<=",
    "−": "-",
    "!": "~",
    "&&": "&",
    "and": "&",
    "||": "|",
    "or": "|",
    ".*": "*",
    "./": "/",
    ".^": "^",
    "**": "^",
}
_NUMBER = r"(?:[0-9]+(?:\.(?![*/^])[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|[A-Za-z_]\w*|[~!<>=]=|&&|\|\||\*\*|\.[*/^]|\S")
_MOST_TOKENS, _DEEPEST = 400, 30


class _Parser:
    def __init__(self, text: str, names: Collection[str]) -> None:
        self._tokens = [_SPELLINGS.get(token, token) for token in _TOKEN.findall(text)][::-1]
        self._text, self._names, self._depth = text, names, 0

    def parse(self) -> Tree:
        if len(self._tokens) > _MOST_TOKENS:
            raise ValueError("this expression is too long. Shorten it")
        tree = self._binary()
        if self._tokens:
            raise self._refusal(self._tokens[-1])
        return tree

    def _refusal(self, token: str) -> ValueError:
        fault = (
            f"cannot read '{token}' in '{self._text}'" if token else f"'{self._text}' ends early"
        )
        return ValueError(
            f"{fault}. Use numbers, {', '.join(self._names)}, + - * / ^, < <= > >= == ~=, & | ~ "
            f"and {', '.join(FUNCTIONS)}"
        )

    def _take(self, *wanted: str) -> str:
        return self._tokens.pop() if self._tokens and self._tokens[-1] in wanted else ""

    def _require(self, token: str) -> None:
        if not self._take(token):
            raise self._refusal("".join(self._tokens[-1:]))

    def _binary(self, level: int = 0) -> Tree:
        if level == len(_LEVELS):
            return self._unary()
        tree, compared = self._binary(level + 1), None
        while operator := self._take(*_LEVELS[level]):
            right = self._binary(level + 1)
            # MATLAB takes `1 < x < 3` for `(1 < x) < 3`, which always holds and is never meant.
            is_chain = operator in COMPARISONS and compared is not None
            tree = ("&", tree, (operator, compared, right)) if is_chain else (operator, tree, right)
            compared = right
        return tree

    def _unary(self) -> Tree:
        self._depth += 1
        if self._depth > _DEEPEST:
            raise ValueError("this expression is nested too deeply. Simplify it")
        if sign := self._take("-", "+", "~"):
            tree: Tree = ("~", self._unary()) if sign == "~" else (sign, 0.0, self._unary())
        else:
            tree = self._atom()
            while self._take("^"):  # From the left, as in MATLAB.
                sign = self._take("-", "+") or "+"
                tree = ("^", tree, (sign, 0.0, self._atom()))
        self._depth -= 1
        return tree

    def _atom(self) -> Tree:
        token = self._tokens.pop() if self._tokens else ""
        if re.fullmatch(_NUMBER, token):
            return float(token)
        if token in self._names:
            return token
        if token in FUNCTIONS:
            self._require("(")
        elif token != "(":
            raise self._refusal(token)
        arguments = [self._binary()]
        for _ in range(1, FUNCTIONS.get(token, 1)):
            self._require(",")
            arguments.append(self._binary())
        self._require(")")
        return arguments[0] if token == "(" else (token, *arguments)


def parse_expression(text: str, names: Collection[str]) -> Tree:
    """Parse an expression of these variable names into a tree, or raise ValueError."""
    return _Parser(text, names).parse()


def parse_condition(text: str, names: Collection[str]) -> Tree:
    """Parse an expression that must be true or false, such as a comparison."""
    tree = parse_expression(text, names)
    if not (isinstance(tree, tuple) and tree[0] in (*COMPARISONS, "&", "|", "~", "isnan")):
        name = next(iter(names))
        raise ValueError(f"'{text}' compares nothing. Write it like abs({name}) > 0.3")
    return tree

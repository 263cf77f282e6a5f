"""Single instructions on the words of a bit set, for compiled code."""

from typing import Any

from numba import extending, types

intrinsic: Any = extending.intrinsic  # Its own type would count the context as an argument.


@intrinsic
def count_ones(_context: Any, word: Any) -> Any:
    """Count the set bits of a 64-bit word."""

    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), generate


@intrinsic
def lowest_one(_context: Any, word: Any) -> Any:
    """Return the position of the lowest set bit of a word that is not 0."""

    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], target.get_constant(types.boolean, True))

    return types.int64(types.uint64), generate

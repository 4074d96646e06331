"""Monotone functions of one estimate, which carry its limits and its test along."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Bools, Floats, Ints
from pydesign.inference._intervals import Limits

_OfTwo = Callable[[Floats, Floats], Floats]


class _Function(NamedTuple):
    """Each takes a value and the step's number. A limit below 0 has the logarithm or power of 0."""

    apply: _OfTwo
    invert: _OfTwo
    derivative: _OfTwo


_FUNCTIONS = {
    "plus": _Function(np.add, np.subtract, lambda x, c: np.ones(len(x))),
    "times": _Function(np.multiply, np.divide, lambda x, c: c),
    "power": _Function(
        lambda x, c: np.maximum(x, 0) ** c,
        lambda y, c: np.where(y < 0, -np.inf * c, y ** (1 / c)),
        lambda x, c: c * x ** (c - 1),
    ),
    "exp": _Function(
        lambda x, c: np.exp(x), lambda y, c: np.log(np.maximum(y, 0)), lambda x, c: np.exp(x)
    ),
    "log": _Function(
        lambda x, c: np.log(np.maximum(x, 0)), lambda y, c: np.exp(y), lambda x, c: 1 / x
    ),
}


class MonotoneFunction(NamedTuple):
    function: str  # "plus", "times", "power", "exp" or "log"
    number: Floats  # by estimate: the shift, the factor or the exponent

    @np.errstate(all="ignore")
    def apply(self, values: Floats) -> Floats:
        return _FUNCTIONS[self.function].apply(values, self.number)

    @np.errstate(all="ignore")
    def invert(self, values: Floats) -> Floats:
        """Infinite for a value that the function never takes."""
        return _FUNCTIONS[self.function].invert(values, self.number)

    @np.errstate(all="ignore")
    def derivative(self, values: Floats) -> Floats:
        return _FUNCTIONS[self.function].derivative(values, self.number)

    @property
    def is_linear(self) -> bool:
        return self.function in ("plus", "times")

    @property
    def falling(self) -> Bools:
        return (self.number < 0) & (self.function != "plus")

    def limits(self, limits: Limits) -> Limits:
        lower, upper = map(self.apply, limits)
        return np.where(self.falling, upper, lower), np.where(self.falling, lower, upper)

    def take(self, places: Ints) -> MonotoneFunction:
        return MonotoneFunction(self.function, self.number[places])

    @property
    def words(self) -> str:
        if self.function != "power":
            return self.function
        return "sqrt" if (self.number == 0.5).all() else "a power"

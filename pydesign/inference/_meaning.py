"""The range of values that each estimate can take, and the value that it is tested against.

Both follow an estimate through arithmetic. A quotient of two estimates of one quantity is tested
against 1, so each also has a code for its quantity, which is equal for equal formulas of equal
statistics: p/(1 − p) has the same code in every domain.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, sums
from pydesign.inference._intervals import Limits
from pydesign.inference._statistic import UNBOUNDED, Statistic
from pydesign.variance._matrices import Matrix, entries

# ----- monotone functions of one estimate, which carry its limits and its test along

_OfTwo = Callable[[Floats, Floats], Floats]


class _Function(NamedTuple):
    """Functions of a value and the step's number. Logarithms and powers take x < 0 as 0."""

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
    """One step of arithmetic on each estimate, such as adding a number or taking logarithms."""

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


# ----- ranges and null values

OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
_MULTIPLIER = np.int64(6364136223846793005)  # odd, so that multiplying by it loses nothing
_ANY = np.int64(0)
_NO_BOUNDS = np.array(UNBOUNDED)[:, None]
_ROUNDING = 1e-9


def _code(name: Hashable) -> int:
    """A hash that is the same in every process, as a pickled result needs."""
    return crc32(str(name).encode(errors="replace"))


def _mixed(codes: Ints, operation: Hashable, others: Ints | int = 0) -> Ints:
    return (codes * _MULTIPLIER + _code(operation)) * _MULTIPLIER + others


class Meaning(NamedTuple):
    """What is being estimated: its kind, range and null value. Each field is by estimate."""

    statistic: Ints  # a code for the kind of statistic, and the formula that it has been through
    quantity: Ints  # a code for those, and the variables
    in_percent: Bools  # it has been multiplied by 100
    null: Floats
    low: Floats
    high: Floats

    @classmethod
    def unknown(cls, size: int) -> Meaning:
        """The meaning of published figures, which may be estimates of any quantity."""
        codes, zeros = np.full(size, _ANY), np.zeros(size)
        return cls(codes, codes, zeros > 0, zeros, zeros - np.inf, zeros + np.inf)

    @classmethod
    def of_numbers(cls, values: Floats) -> Meaning:
        """The meaning of numbers without error, which are their own range and null value."""
        return cls.unknown(len(values))._after("number")._ranging(values, (values, values))

    @classmethod
    def of(cls, statistics: Sequence[Statistic]) -> Meaning:
        """The meaning of the statistics' values in turn. All shares are one quantity."""
        sizes = [each.size for each in statistics]
        kinds = [_code(each.kind) for each in statistics]
        quantities = [_code("share" if s.is_share else (s.kind, *s.variables)) for s in statistics]
        codes = np.array([kinds, quantities], dtype=np.int64).repeat(sizes, axis=1)
        low, high = np.array([each.bounds for each in statistics]).repeat(sizes, axis=0).T
        null = np.zeros(len(low))
        return cls(codes[0], codes[1], null > 0, null, low, high)

    def of_terms(self, terms: Iterable[Hashable]) -> Meaning:
        """The same, with a quantity for each term of a model or entry of the user's statistic."""
        codes = np.array([_code(term) for term in terms], dtype=np.int64)
        return self._replace(quantity=_mixed(self.quantity, "term", codes))

    def holding(self, values: Floats) -> Meaning:
        """The same, but unbounded where a value is out of range, as negative weights allow."""
        outside = (values < self.low - _ROUNDING) | (values > self.high + _ROUNDING)
        low, high = np.where(outside, _NO_BOUNDS, (self.low, self.high))
        return self._replace(low=low, high=high)

    def take(self, places: Ints) -> Meaning:
        fields: list[Any] = [field[places] for field in self]
        return Meaning(*fields)

    def _after(self, operation: str, changed: Bools | bool = True) -> Meaning:
        statistic, quantity = (np.where(changed, _mixed(c, operation), c) for c in self[:2])
        return self._replace(statistic=statistic, quantity=quantity)

    def through(self, step: MonotoneFunction) -> Meaning:
        """The meaning of step(estimate). The null is transformed too, but a shift resets it."""
        null, (low, high) = step.apply(self.null), step.limits((self.low, self.high))
        if step.function == "plus":
            moved = step.number != 0
            meaning, null = self._after("plus", moved), np.where(moved, 0.0, null)
        elif step.function == "times":
            meaning = self._after("negative", step.number < 0)
            meaning = meaning._replace(in_percent=self.in_percent | (step.number == 100))
        else:
            meaning = self._after(step.function)._replace(in_percent=np.zeros(len(null), bool))
        return meaning._ranging(null, (low, high))

    def _ranging(self, null: Floats, limits: Limits) -> Meaning:
        """The same, with this null and range. A bound of NaN is none, and a null of NaN is 0."""
        low, high = np.where(np.isnan(limits), _NO_BOUNDS, limits)
        return self._replace(null=np.where(np.isfinite(null), null, 0.0) + 0.0, low=low, high=high)

    def combined(self, sign: str, other: Meaning) -> Meaning:
        """The meaning of this + the other, and likewise for -, *, / and **."""
        null = np.zeros(len(self.null))
        with np.errstate(all="ignore"):
            if sign in ("*", "/", "**"):
                are_ratios = (self.null != 0) & (other.null != 0)
                null = np.where(are_ratios, OPERATIONS[sign](self.null, other.null), 0.0)
            if sign == "/":
                null = np.where(are_ratios, null, self._null_of_quotient(other))
            limits = self._range_of(sign, other)
        return self._replace(
            statistic=_mixed(self.statistic, sign, other.statistic),
            quantity=_mixed(self.quantity, sign, other.quantity),
            in_percent=self.in_percent & (~other.in_percent if sign == "/" else True),
        )._ranging(null, limits)

    def _null_of_quotient(self, other: Meaning) -> Floats:
        """1 for one quantity, or 100 if only the numerator is in percent; otherwise 0."""
        both_vary = (self.low < self.high) & (other.low < other.high)
        published = both_vary & ((self.quantity == _ANY) | (other.quantity == _ANY))
        even = 100.0 ** (1 * self.in_percent - other.in_percent)
        return np.where(self.quantity == other.quantity, even, 1.0 * published)

    def _range_of(self, sign: str, other: Meaning) -> Limits:
        if sign == "+":
            return self.low + other.low, self.high + other.high
        if sign == "-":
            return self.low - other.high, self.high - other.low
        positive = (self.low >= 0) & ((other.low >= 0) | (sign == "**"))
        high = np.where(positive & (sign == "*"), self.high * other.high, np.inf)
        return np.where(positive, 0.0, -np.inf), high

    def summed(self, jacobian: Matrix) -> Meaning:
        """The meaning of the weighted sums that are the columns of `jacobian`."""
        weight, row, column = entries(jacobian)
        size = jacobian.shape[1]
        with np.errstate(invalid="ignore"):
            ends = weight * self.low[row], weight * self.high[row]
            low, high = (sums(column, pick(*ends), size) for pick in (np.minimum, np.maximum))
        first = np.zeros(size, dtype=int)
        first[column[::-1]] = row[::-1]
        return self.take(first)._after("sum")._ranging(np.zeros(size), (low, high))

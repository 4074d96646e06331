"""Functions of estimates, by the delta method.

Each operation gives its values and its derivatives, and `Uncertainty.times` does the rest. One
that is monotone in a single estimate also carries that estimate's limits along.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, divide
from pydesign._errors import SurveyError, is_number, some, warn
from pydesign.results._description import Description, Title
from pydesign.results._figures import Carried, Figures
from pydesign.results._labels import match, places_of
from pydesign.results._sources import Uncertainty
from pydesign.results._wording import entry_words, stub_of
from pydesign.variance._tables import from_entries, one_per_column

_LONGEST_TITLE = 160
_FAINT = 1e-200  # a derivative whose square is 0
_SIGNS = {"+": "+", "-": "−", "*": "×", "/": "÷", "**": "^"}


def constant(value: object) -> Figures:
    """A number, or a Series of them, as figures without error."""
    if is_number(value):
        words = f"{value:,.10g}"
        return Figures(
            np.array([float(value)]), pd.Index([0]), Uncertainty(1), Description((words,))
        )
    if isinstance(value, pd.Series) and len(value) and all(map(is_number, value)):
        name = "given numbers" if value.name is None else str(value.name)
        values = value.to_numpy(dtype=float, copy=True)
        return Figures(values, value.index, Uncertainty(len(values)), Description((name,)))
    raise SurveyError(
        "An Estimate combines with another Estimate, one finite number, or a Series of finite "
        f"numbers with its labels; not with {value!r:.60}."
    )


def _refuse_negative(what: str, values: Floats, index: pd.Index, matters: Any = True) -> None:
    if (negative := (values < 0) & matters).any():
        raise SurveyError(
            f"The estimate for {some(index[negative])} is negative, so it has no {what}. Select "
            "the others first."
        )


def _undefined_at_zero(what: str, zero: Bools, index: pd.Index) -> Floats:
    """A factor that is NaN where an estimate of 0 leaves the result undefined."""
    if zero.any():
        warn(f"The estimate for {some(index[zero])} is 0, so {what} is NaN.")
    return np.where(zero, np.nan, 1.0)


def _without_overflow(figures: Figures) -> Figures:
    if (infinite := np.isinf(figures.values)).any():
        warn(f"The result for {some(figures.index[infinite])} is too large to hold, so it is NaN.")
        return replace(figures, values=np.where(infinite, np.nan, figures.values))
    return figures


def monotone(function: str, figures: Figures) -> Figures:
    """np.exp, np.log or np.sqrt."""
    x = figures.values
    index = figures.index
    defined = np.ones(len(figures))
    if function == "exp":
        with np.errstate(over="ignore"):
            derivative = np.exp(x)
    elif function == "log":
        _refuse_negative("logarithm", x, index)
        defined = _undefined_at_zero("its logarithm", x == 0, index)
        derivative = divide(1.0, x, np.nan)
    else:
        _refuse_negative("square root", x, index)
        derivative = divide(0.5, np.sqrt(x), np.nan)
        if (x == 0).any():  # the slope is infinite there, which matters only if x varies
            derivative[(x == 0) & (figures.variances == 0)] = 1.0
    carried = Carried(figures, np.arange(len(figures)), function, defined)
    result = figures.carrying(carried, _finite(derivative), index)
    words = (f"{function}(", *figures.description.words, ")")
    return _without_overflow(result.described(words=words, linear=False))


def _finite(derivative: Floats) -> Floats:
    return np.where(np.isfinite(derivative) & (np.abs(derivative) < 1e150), derivative, np.nan)


def scaled(figures: Figures, slope: Floats | float, shift: Floats | float = 0.0) -> Figures:
    carried = Carried(figures, np.arange(len(figures)), "same", slope, shift)
    return figures.carrying(carried, slope * np.ones(len(figures)), figures.index)


def _with_constant(sign: str, left: Figures, right: Figures) -> Figures | None:
    """A shift or a scaling; None if the operation is neither."""
    on_right = not right.uncertainty.sources
    if sign == "**" or not (on_right or (sign != "/" and not left.uncertainty.sources)):
        return None
    own, other = (left, right) if on_right else (right, left)
    places, theirs, index = match(own.index, other.index)
    numbers = other.values[theirs]
    if sign == "/" and not numbers.all():
        raise SurveyError(
            "An Estimate cannot be divided by 0. Leave out those labels, or mend the divisor."
        )
    slope_and_shift: dict[str, tuple[Floats | float, Floats | float]] = {
        "+": (1.0, numbers),
        "-": (1.0, -numbers) if on_right else (-1.0, numbers),
        "*": (numbers, 0.0),
        "/": (divide(1.0, numbers), 0.0),
    }
    slope, shift = slope_and_shift[sign]
    carried = Carried(own, places, "same", slope, shift)
    result = own.carrying(carried, slope * np.ones(len(places)), index)
    words = _joined(sign, left, right)
    if sign == "+" and not numbers.any():  # as where sum() starts
        words = own.description.words
    elif on_right or sign != "-":
        words = (*own.description.words, f" ({_SIGNS[sign]} ", *other.description.words, ")")
    if index is not own.index:
        return result.described(words=words, two_way=False, wording={})
    return result.described(words=words)


def _operand_words(figures: Figures, partner: Figures) -> Title:
    words = figures.description.words
    if not figures.uncertainty.sources:
        return words
    if len(figures) > 1 or figures.index.names == ["variable"] or figures.carried is None:
        return ("[", *words, "]")
    shared = () if words == partner.description.words else (*words, ": ")
    return ("[", *shared, *entry_words(figures, [0]), "]")


def _joined(sign: str, left: Figures, right: Figures) -> Title:
    words = (*_operand_words(left, right), f" {_SIGNS[sign]} ", *_operand_words(right, left))
    if not set(left.description.words) <= set(words):
        words = (*left.description.words, ": ", *words)
    too_long = len(Description(words).title()) > _LONGEST_TITLE
    return ("A function of several estimates",) if too_long else words


def _wording(sign: str, left: Figures, right: Figures) -> dict[tuple[Hashable, Hashable], str]:
    """Two single estimates leave the first one's label, which a table must not show as it is."""
    wording = dict(max(left, right, key=len).description.wording)
    are_single = len(left) == len(right) == 1 and left.index.names == right.index.names
    if are_single and left.uncertainty.sources and right.uncertainty.sources:
        pairs = zip(stub_of(left).labels, stub_of(right).labels, strict=True)
        for level, ((ours,), (theirs,)) in enumerate(pairs):
            if ours != theirs:
                key = left.index.names[level], left.index.get_level_values(level)[0]
                wording[key] = f"{_bracketed(ours)} {_SIGNS[sign]} {_bracketed(theirs)}"
    return wording


def _bracketed(words: str) -> str:
    return f"({words})" if any(f" {sign} " in words for sign in _SIGNS.values()) else words


def _warn_of_ratios(sign: str, *operands: Figures) -> None:
    """Whoever inverts an odds ratio expects to keep its p-value, and would not."""
    estimates = [each for each in operands if each.uncertainty.sources]
    if sign in ("*", "/", "**") and all(each.is_exponential for each in estimates):
        warn(
            "These estimates came from np.exp. Their product, quotient or power gets symmetric "
            "limits, and is tested against 0 and not 1. Work on the exponents, and apply np.exp "
            "last: np.exp(-b) for 1 / np.exp(b), or np.exp(10 * b) for np.exp(b) ** 10."
        )


def _power(a: Floats, b: Floats, index: pd.Index, b_varies: bool) -> tuple[Floats, Floats, Floats]:
    _refuse_negative("fractional power", a, index, b_varies | (b != np.round(b)))
    a = a * _undefined_at_zero("that power of it", (a == 0) & (b_varies | (b < 0)), index)
    values = np.where(np.isnan(a + b), np.nan, a**b)
    return values, np.where(b == 0, 0.0, b * a ** (b - 1)), values * np.log(np.abs(a))


def _blame(operand: Figures, places: Ints, index: pd.Index) -> pd.Index:
    """The labels to name if this operand is at fault."""
    return operand.index[places] if operand.uncertainty.sources else index


def _description(sign: str, left: Figures, right: Figures) -> Description:
    described = left.description, right.description
    return Description(
        _joined(sign, left, right),
        tuple(dict.fromkeys(note for each in described for note in each.notes)),
        how=described[0].how or described[1].how,
        linear=sign in "+-" and all(each.linear for each in described),
        wording=_wording(sign, left, right),
    )


def combine(sign: str, left: Figures, right: Figures) -> Figures:
    """left + right, and likewise for -, *, / and **."""
    if (result := _with_constant(sign, left, right)) is not None:
        return _without_overflow(result)
    ours, theirs, index = match(left.index, right.index)
    _warn_of_ratios(sign, left, right)
    if not left.uncertainty.sources and len(left) == 1:
        index = right.index
    a = left.values[ours]
    b = right.values[theirs]
    one = np.ones(len(index))
    with np.errstate(all="ignore"):
        if sign == "/":
            b = b * _undefined_at_zero("division by it", b == 0, _blame(right, theirs, index))
            values = a / b
            by_a = 1 / b
            by_b = -a / b**2
        elif sign == "**":
            varies = bool(right.uncertainty.sources)
            values, by_a, by_b = _power(a, b, _blame(left, ours, index), varies)
        else:
            values, by_a, by_b = {
                "+": (a + b, one, one),
                "-": (a - b, one, -one),
                "*": (a * b, b, a),
            }[sign]
    # Where the function is flat, as x² is at 0, the delta method sees no error. The estimates stay
    # among its sources, so that the result is not taken to be exact.
    flat_in_a = (by_a == 0) | (not left.uncertainty.sources)
    flat_in_b = (by_b == 0) | (not right.uncertainty.sources)
    flat = flat_in_a & flat_in_b
    by_a, by_b = np.where(flat, _FAINT, by_a), np.where(flat, _FAINT, by_b)
    first = left.uncertainty.times(one_per_column(_finite(by_a), ours, len(left)))
    second = right.uncertainty.times(one_per_column(_finite(by_b), theirs, len(right)))
    description = _description(sign, left, right)
    return _without_overflow(Figures(values, index, first.plus(second), description))


def _terms(coefficients: object) -> dict[Any, float]:
    given = dict(coefficients) if isinstance(coefficients, Mapping | pd.Series) else {}
    if not all(map(is_number, given.values())) or not any(given.values()):
        raise SurveyError(
            "contrast takes a mapping from labels to numbers, such as {'a': 1, 'b': -1}, or a "
            "mapping from names to such mappings."
        )
    return given


def _sum_words(terms: dict[Any, float], names: Sequence[Any]) -> str:
    words = " ".join(
        f"{'−' if c < 0 else '+'} {'' if abs(c) == 1 else f'{abs(c):g} × '}{name}"
        for name, c in zip(names, terms.values(), strict=True)
        if c
    )
    return words.removeprefix("+ ")


def _named_contrasts(coefficients: object) -> dict[Any, dict[Any, float]]:
    """Nothing, if this is one contrast without a name."""
    given = dict(coefficients) if isinstance(coefficients, Mapping) else {}
    are_named = all(isinstance(each, Mapping | pd.Series) for each in given.values())
    return {name: _terms(each) for name, each in given.items()} if are_named else {}


def contrast(figures: Figures, coefficients: object) -> Figures:
    named = _named_contrasts(coefficients)
    sums = list(named.values()) or [_terms(coefficients)]
    names = list(named) or [_sum_words(sums[0], list(sums[0]))]
    places = places_of(figures.index, [label for terms in sums for label in terms])
    column = np.repeat(np.arange(len(sums)), [len(terms) for terms in sums])
    numbers = np.array([c for terms in sums for c in terms.values()], dtype=float)
    jacobian = from_entries(numbers, places, column, (len(figures), len(sums)))
    jacobian.eliminate_zeros()
    index = pd.Index(names, name="contrast", tupleize_cols=False)
    words = (*figures.description.words, ": a contrast" if len(sums) == 1 else ": contrasts")
    wording = {}
    if not named:
        wording["contrast", names[0]] = _sum_words(sums[0], entry_words(figures, places))
    values = jacobian.T @ figures.values
    return figures.mapped(values, jacobian, index, words=words, wording=wording)

"""Functions of estimates, by the delta method.

Each operation gives its values and its derivatives, and `Uncertainty.times` does the rest. One
that is monotone in a single estimate also carries that estimate's limits and its test along.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints
from pydesign._errors import SurveyError, format_labels, is_number, warn
from pydesign.inference._description import Description, Phrase, Title
from pydesign.inference._estimate_data import EstimateData, finite
from pydesign.inference._indexing import NO_LABEL, Matched, match, match_numbers
from pydesign.inference._meaning import Meaning, MonotoneFunction
from pydesign.inference._row_labels import entry_words, stub_of
from pydesign.inference._sources import Uncertainty
from pydesign.variance._matrices import one_per_column

_LONGEST_TITLE = 160
_FAINT = 1e-200  # a derivative whose square is 0
_SIGNS = {"+": "+", "-": "−", "*": "×", "/": "÷", "**": "^"}


def constant(value: object) -> EstimateData:
    """A number, or a Series of them, as estimates without error."""
    if is_number(value):
        values, index, words = np.array([float(value)]), NO_LABEL, f"{value:,.10g}"
    elif isinstance(value, pd.Series) and len(value) and all(map(is_number, value)):
        values, index = value.to_numpy(dtype=float, copy=True), value.index
        words = "given numbers" if value.name is None else str(value.name)
    else:
        raise SurveyError(
            "An Estimate combines with another Estimate, one finite number, or a Series of finite "
            f"numbers with its labels; not with {value!r:.60}."
        )
    meaning = Meaning.of_numbers(values)
    return EstimateData(values, index, Uncertainty(len(values)), Description(Title(words)), meaning)


def _refuse_negative(what: str, values: Floats, index: pd.Index, matters: Any = True) -> None:
    if (negative := (values < 0) & matters).any():
        raise SurveyError(
            f"The estimate for {format_labels(index[negative])} is negative, so it has no {what}. "
            "Select the others first."
        )


def _undefined_at_zero(what: str, zero: Bools, index: pd.Index) -> Floats:
    """A factor that is NaN where an estimate of 0 leaves the result undefined."""
    if zero.any():
        warn(f"The estimate for {format_labels(index[zero])} is 0, so {what} is NaN.")
    return np.where(zero, np.nan, 1.0)


def _without_overflow(data: EstimateData, *operands: Floats) -> EstimateData:
    """NaN in place of an overflow. An infinite operand, like a separated coefficient, is none."""
    if (infinite := np.isinf(data.values) & np.isfinite(operands).all(axis=0)).any():
        warn(
            f"The result for {format_labels(data.index[infinite])} is too large to hold, so it "
            "is NaN."
        )
        return replace(data, values=np.where(infinite, np.nan, data.values))
    return data


def _nonzero(what: str, data: EstimateData, matters: Any = True) -> EstimateData:
    """The estimates, with NaN in place of a 0 that leaves `what` undefined."""
    zero = (data.values == 0) & matters
    if not zero.any():
        return data
    return data.through("times", _undefined_at_zero(what, zero, data.index))


def _raised(data: EstimateData, exponent: Floats | float) -> EstimateData:
    """A power of estimates that are not negative."""
    x = data.values
    derivative = MonotoneFunction("power", exponent * np.ones(len(x))).derivative(x)
    if (zero := x == 0).any():  # the slope is 0 or infinite there, which matters only if x varies
        derivative = np.where(derivative == 0, _FAINT, derivative)
        derivative[zero & (data.variances == 0)] = 1.0
    return data.through("power", exponent, derivative)


def monotone(function: str, data: EstimateData) -> EstimateData:
    """np.exp, np.log or np.sqrt."""
    if function == "exp":
        result = data.through("exp")
    elif function == "log":
        _refuse_negative("logarithm", data.values, data.index)
        result = _nonzero("its logarithm", data).through("log")
    else:
        _refuse_negative("square root", data.values, data.index)
        result = _raised(data, 0.5)
    title = Title.joining(f"{function}(", data.description.title, ")")
    return _without_overflow(result.described(title=title, linear=False), data.values)


def _with_numbers(
    sign: str, own: EstimateData, numbers: Floats, on_right: bool
) -> EstimateData | None:
    """Estimates with numbers on their right or left; None if that is not monotone in them."""
    if sign in ("+", "*"):
        return own.through("plus" if sign == "+" else "times", numbers)
    if sign == "-" and on_right:
        return own.through("plus", -numbers)
    if sign == "-":
        return own.through("times", -1.0).through("plus", numbers)
    if sign == "/" and on_right:
        if not numbers.all():
            raise SurveyError(
                "An Estimate cannot be divided by 0. Leave out those labels, or mend the divisor."
            )
        return own.through("times", 1 / numbers)
    if sign == "**" and not on_right:
        return own.through("times", np.log(numbers)).through("exp") if min(numbers) > 0 else None
    if (own.meaning.low < 0).any() or not numbers.all():
        return None
    if sign == "/":
        return _raised(_nonzero("division by it", own), -1.0).through("times", numbers)
    return _raised(_nonzero("that power of it", own, numbers < 0), numbers)


def _with_constant(
    sign: str, left: EstimateData, right: EstimateData, matched: Matched
) -> EstimateData | None:
    """A monotone function of one operand; None if the operation is not that."""
    on_right = not right.uncertainty.sources
    if not on_right and left.uncertainty.sources:
        return None
    ours, theirs, index = matched
    own, other = (left, right) if on_right else (right, left)
    places, numbers = (ours, right.values[theirs]) if on_right else (theirs, left.values[ours])
    result = _with_numbers(
        sign, own if index is own.index else own.take(places, index), numbers, on_right
    )
    if result is None:
        return None
    if sign == "**" or (sign == "/" and not on_right):
        return replace(result, description=_description(sign, left, right))
    title = own.description.title
    if sign == "-" and not on_right:
        title = _joined(sign, left, right)
    elif sign != "+" or numbers.any():  # sum() starts by adding 0
        title = Title.joining(title, f" ({_SIGNS[sign]} ", other.description.title, ")")
    if index is not own.index:
        return result.described(title=title, wording={})
    return result.described(title=title)


def _is_one_selected(data: EstimateData) -> bool:
    """Whether this is one estimate picked from several, which its label names."""
    return len(data) == 1 and data.index.names != ["variable"] and data.is_carried


def _operand_words(data: EstimateData, partner: EstimateData) -> Phrase:
    title = data.description.title
    if not data.uncertainty.sources:
        return (title,)
    if not _is_one_selected(data):
        return ("[", title, "]")
    own = () if title == partner.description.title else (title, ": ")
    return ("[", *own, *entry_words(data, [0]), "]")


def _joined(sign: str, left: EstimateData, right: EstimateData) -> Title:
    """The title of left + right. Two selections from one result say its title once."""
    parts = (*_operand_words(left, right), f" {_SIGNS[sign]} ", *_operand_words(right, left))
    if left.description.title not in parts:
        parts = (left.description.title, ": ", *parts)
    title = Title.joining(*parts)
    return Title("A function of several estimates") if len(title.text()) > _LONGEST_TITLE else title


def _wording(
    sign: str, left: EstimateData, right: EstimateData
) -> dict[tuple[Hashable, Hashable], str]:
    """Words for the result's labels. That of two single estimates names both, as in "a − b"."""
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


def _power(a: Floats, b: Floats, index: pd.Index, b_varies: bool) -> tuple[Floats, Floats, Floats]:
    """a ** b, and its derivatives in a and in b."""
    _refuse_negative("fractional power", a, index, b_varies | (b != np.round(b)))
    a = a * _undefined_at_zero("that power of it", (a == 0) & (b_varies | (b < 0)), index)
    values = np.where(np.isnan(a + b), np.nan, a**b)
    return values, np.where(b == 0, 0.0, b * a ** (b - 1)), values * np.log(np.abs(a))


def _blame(operand: EstimateData, places: Ints, index: pd.Index) -> pd.Index:
    """The labels to name if this operand is at fault."""
    return operand.index[places] if operand.uncertainty.sources else index


def _description(sign: str, left: EstimateData, right: EstimateData) -> Description:
    described = left.description, right.description
    return Description(
        _joined(sign, left, right),
        tuple(dict.fromkeys(note for each in described for note in each.notes)),
        how=described[0].how or described[1].how,
        linear=sign in "+-" and all(each.linear for each in described),
        wording=_wording(sign, left, right),
        groupings={**described[1].groupings, **described[0].groupings},
    )


def _matched(left: EstimateData, right: EstimateData) -> Matched:
    """The operands' estimates, paired. A Series goes by its labels, even if it has only one."""
    if left.uncertainty.sources and right.uncertainty.sources:
        return match(left.index, right.index)
    if left.uncertainty.sources:
        return match_numbers(left.index, right.index)
    theirs, ours, index = match_numbers(right.index, left.index)
    return Matched(ours, theirs, index)


def combine(sign: str, left: EstimateData, right: EstimateData) -> EstimateData:
    """left + right, and likewise for -, *, / and **."""
    matched = _matched(left, right)
    result = _with_constant(sign, left, right, matched)
    if result is None and sign in ("*", "/") and left.is_exponential and right.is_exponential:
        result = _on_exponents(sign, left, right, matched)
    if result is None:
        result = _by_delta_method(sign, left, right, matched)
    return _without_overflow(result, left.values[matched.left], right.values[matched.right])


def _on_exponents(
    sign: str, left: EstimateData, right: EstimateData, matched: Matched
) -> EstimateData:
    """A product or quotient of ratios from np.exp, with limits on the log scale as they have."""
    logs = left.through("log"), right.through("log")
    result = _by_delta_method("+" if sign == "*" else "-", *logs, matched).through("exp")
    meaning = left.meaning.take(matched.left).combined(sign, right.meaning.take(matched.right))
    return replace(result, description=_description(sign, left, right), meaning=meaning)


def _by_delta_method(
    sign: str, left: EstimateData, right: EstimateData, matched: Matched
) -> EstimateData:
    ours, theirs, index = matched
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
    first = left.uncertainty.times(one_per_column(finite(by_a), ours, len(left)))
    second = right.uncertainty.times(one_per_column(finite(by_b), theirs, len(right)))
    meaning = left.meaning.take(ours).combined(sign, right.meaning.take(theirs))
    return EstimateData(values, index, first.plus(second), _description(sign, left, right), meaning)

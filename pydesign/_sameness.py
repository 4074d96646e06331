"""Whether two numbers are the same as the user sees them.

Single precision, which is Stata's default, stores 0.1 as 0.10000000149. And 61.4 − 60.1 is not
62.6 − 61.3 in any precision. Both pairs print alike, and are meant alike.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pydesign._arrays import Bools, Floats, Ints

# What rounding may leave of a number's own size, and of the spread of differences such as times.
_ROUNDING, _CANCELLATION = 1e-12, 1e-9
SAS_ZERO = 16.0**-65  # pandas reads each 0 in a SAS transport file as this number


def is_single(dtype: Any) -> bool:
    """Whether a dtype is float32: plain, nullable, sparse, in Arrow, or as categories."""
    if getattr(dtype, "categories", None) is not None:
        return is_single(dtype.categories.dtype)
    return bool(getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype)) == np.float32)


def _in_single_precision(numbers: Floats) -> Floats:
    with np.errstate(over="ignore"):
        rounded = numbers.astype(np.float32).astype(float)
    return np.where(np.isfinite(rounded) & (rounded != 0), rounded, numbers)


def as_stored(typed: ArrayLike, dtype: Any) -> Floats:
    """Typed numbers as a column of this dtype would hold them, so that 4.9 is not above 4.9."""
    numbers = np.asarray(typed, dtype=float)
    return _in_single_precision(numbers) if is_single(dtype) else numbers


def as_typed(stored: ArrayLike, dtype: Any) -> Floats:
    """Numbers from a column of this dtype as the decimals that they print as, for arithmetic."""
    numbers = np.asarray(stored, dtype=float)
    if not is_single(dtype):
        return numbers
    typed = numbers
    with np.errstate(all="ignore"):
        magnitude = np.floor(np.log10(np.abs(numbers)))
        for digits in (8, 7, 6):  # the shortest that fits is kept
            scale = 10.0 ** np.maximum(digits - 1 - magnitude, 0)
            short = np.round(numbers * scale) / scale
            typed = np.where(short.astype(np.float32) == numbers, short, typed)
    return typed


def as_written(label: Any) -> Any:
    """A label as it was typed: 0.1, for what single precision makes of that. Others stay."""
    if isinstance(label, tuple):
        return tuple(map(as_written, label))
    is_fraction = isinstance(label, float | np.floating) and abs(float(label)) < 1e15 and label % 1
    if is_fraction and float(np.float32(label)) == float(label):
        return float(as_typed(float(label), np.float32))
    return label


def same(first: ArrayLike, second: ArrayLike) -> Bools:
    """Whether numbers differ by rounding at most, whichever was kept in single precision.

    Two whole numbers, such as long ids, are the same only if they are equal.
    """
    a, b = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    close = np.isclose(a, b, rtol=_ROUNDING, atol=0)
    close |= (_in_single_precision(a) == b) | (a == _in_single_precision(b))
    return np.where((a == np.floor(a)) & (b == np.floor(b)), a == b, close)


def _nearest(known: Floats, wanted: Floats) -> Ints:
    order = np.argsort(known)  # NaN comes last
    ranked = known[order]
    above = np.minimum(np.searchsorted(ranked, wanted), len(known) - 1)
    below = np.maximum(above - 1, 0)
    with np.errstate(invalid="ignore"):
        nearer = np.abs(ranked[above] - wanted) < np.abs(ranked[below] - wanted)
    return order[np.where(nearer | (ranked[above] == wanted), above, below)]


def find_same(known: ArrayLike, wanted: ArrayLike) -> Ints:
    """For each wanted number, the place of the nearest known one if it is the `same`, or −1."""
    have, want = np.asarray(known, dtype=float), np.asarray(wanted, dtype=float)
    if not len(have):
        return np.full(want.shape, -1)
    places = _nearest(have, want)
    return np.where(same(have[places], want), places, -1)


def snapped(values: Floats, targets: Floats) -> Floats:
    """The values, each moved to its target if it misses only by the rounding of arithmetic."""
    gaps = values - targets
    near = np.flatnonzero(np.abs(gaps, out=gaps) < _ROUNDING * np.abs(targets))
    if not len(near):
        return values
    values, targets = np.broadcast_arrays(values, targets)
    near = near[same(values[near], targets[near])]
    moved = values.copy()
    moved[near] = targets[near]
    return moved


def _slack(distinct: Floats) -> float:
    """The largest gap that counts as a tie between differences, such as follow-up times.

    A difference keeps the rounding of the larger numbers that it came from. Those are unknown, so
    a gap is judged against the spread of all the differences.
    """
    return _CANCELLATION * float((distinct - distinct.min()).mean())


def tied(values: Floats) -> Floats:
    """Values in which those that differ only by rounding are equal, to the least of them."""
    distinct = np.unique(values)
    distinct = distinct[np.isfinite(distinct)]
    if len(distinct) < 2:
        return values
    slack = np.maximum(_ROUNDING * np.abs(distinct[1:]), _slack(distinct))
    whole = distinct == np.floor(distinct)
    starts = np.append(True, (np.diff(distinct) > slack) | (whole[1:] & whole[:-1]))
    if starts.all():
        return values
    least = distinct[starts]
    return np.where(
        np.isfinite(values), least[np.searchsorted(least, values, side="right") - 1], values
    )


def tied_to(known: Floats, typed: Floats) -> Floats:
    """Typed numbers, each moved to the finite known one that it equals but for rounding, if any."""
    if not len(known):
        return typed
    nearest = known[_nearest(known, typed)]
    return np.where(
        same(nearest, typed) | (np.abs(nearest - typed) <= _slack(known)), nearest, typed
    )

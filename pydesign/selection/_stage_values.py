"""Reading the numbers that a stage names: its sizes, probabilities, n and population."""

from __future__ import annotations

from typing import Any

import numpy as np

from pydesign._arrays import Array, Bools, Floats, sums
from pydesign.columns._columns import name_of
from pydesign.columns._references import members
from pydesign.design._stage import ALL, size_parts
from pydesign.schemes._base import Scheme
from pydesign.schemes._frame import out_of_range
from pydesign.schemes._options import ByStratum
from pydesign.selection._stage_codes import StageCodes


def unit_values(codes: StageCodes, reference: Any, argument: str, signed: bool = False) -> Floats:
    """A column that is constant within units, "sum(col)" or "count()", as a number for each."""
    kind, column = size_parts(reference, codes.columns.data.columns)
    units = int(codes.count.sum())
    if kind == "count":
        return np.bincount(codes.unit, minlength=units).astype(float)
    by_row = codes.columns.complete(column, signed)
    extreme = np.abs(by_row) > 1e100 if signed else out_of_range(by_row)
    codes.columns.refuse(column, extreme, "is too large or too small", "Rescale it.")
    if kind == "sum":
        return sums(codes.unit, by_row, units)
    remedy = f"To add it up over each unit's rows, pass {argument}='sum({name_of(column)})'."
    values = codes.by_unit(column, by_row, remedy)
    return values.copy() if values is by_row else values


def read_sizes(codes: StageCodes) -> Floats:
    return unit_values(codes, codes.stage.size, "size")


def read_probs(codes: StageCodes, scheme: Scheme) -> Floats:
    """By row."""
    column = members(codes.stage.probs)[0]
    probs, highest = codes.columns.complete(column), scheme.highest_probability
    remedy = "A probability is above 0 and at most 1. If these are weights, pass them as weights."
    wrong = (probs == 0) | (probs > highest + 1e-9)
    codes.columns.refuse(column, wrong, "is not a probability", remedy)
    return np.where(probs > highest - 1e-12, highest, probs)


def read_shares(codes: StageCodes, argument: str, amount: Any) -> Floats:
    """A number above 0 and at most 1 for each stratum."""
    shares = codes.by_stratum(argument, amount)
    problem = f"{argument}, from {amount!r:.40}, is not a share above 0 and at most 1"
    codes.refuse((shares == 0) | (shares > 1), problem, "Mend the column.")
    return shares


def _says_all(codes: StageCodes) -> bool:
    """Whether n="all" means every unit. A column of that name comes first."""
    return codes.stage.n == ALL and not codes.columns.has(ALL)


def takes_some_whole(codes: StageCodes) -> bool:
    n = codes.stage.n
    return _says_all(codes) or (isinstance(n, ByStratum) and ALL in n.values())


def read_n(codes: StageCodes, scheme: Scheme) -> tuple[Floats, Bools]:
    """The stage's n in each stratum, and where that is "all" and so means nothing."""
    given = codes.stage.n
    n = codes.by_stratum("n", np.inf if _says_all(codes) else given)
    problem = f"n, from {given!r:.40}, is not a positive whole number"
    remedy = "A stratum with no sample would be left out of every estimate."
    codes.refuse(scheme.is_no_sample_size(n), problem, remedy)
    whole = np.isinf(n)
    if whole.any():
        with codes.naming():
            scheme.check_taking_all()
    return np.where(whole, 0, n), whole


def read_population(codes: StageCodes, n: Array) -> Floats:
    """N in each stratum, which may be infinite. Sampling fractions are turned into N by `n`."""
    stage = codes.stage
    argument = "fpc" if stage._is_fpc else "population"
    remedy = ", or pass unequal probabilities as probs"
    values = codes.by_stratum(argument, stage.population, remedy, unlimited=True)
    source = f"{argument}={stage.population!r:.60}"
    codes.refuse(values == 0, f"{source} is 0", "For a population without limit, give np.inf.")
    if values.max() > 1 or not stage._may_give_fractions:
        return values
    if not stage._is_fpc and (values == 1).all():  # a flag or a placeholder, as likely as a census
        codes.refuse(
            n > 1,
            f"{source} is 1, which is smaller than the sample",
            "Give the number of units in each stratum of the population. For a census, pass "
            "n='all' in its place.",
        )
    return n / values

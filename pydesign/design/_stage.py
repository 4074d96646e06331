"""`Stage`: one stage of a design, and the checks of its arguments."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pydesign._errors import SurveyError, check_choice, check_integer, check_positive, is_number
from pydesign._types import Amount, Label, Labels
from pydesign.design._described import Described
from pydesign.formula._references import column_of, key_of, members
from pydesign.schemes._base import Scheme
from pydesign.schemes._catalogue import (
    VARIANCES,
    default_scheme,
    scheme_of,
    suitable_estimator,
)
from pydesign.schemes._options import SchemeOptions, amounts_of, set_fields, share_of

ALL = "all"


def _positive(argument: str, value: Any) -> float:
    """A whole number stays an int, so that it prints as one."""
    number = check_positive(argument, value)
    return int(value) if number.is_integer() else number


def _positive_or_infinite(argument: str, value: Any) -> float:
    if isinstance(value, float | np.floating) and value == np.inf:
        return np.inf
    return _positive(argument, value)


def amount_of(argument: str, value: Any, integral: bool) -> Any:
    """A positive number, a mapping of them by stratum, or a column."""
    return amounts_of(argument, value, check_integer if integral else _positive, column_of)


def _n_of(value: Any, scheme: Scheme) -> Any:
    def number_of(argument: str, n: Any) -> Any:
        if isinstance(n, str) and n == ALL:
            return ALL
        return check_integer(argument, n) if scheme.fixed_size else _positive(argument, n)

    return amounts_of("n", value, number_of, column_of)


def _matrix(joint: Any) -> Any:
    try:
        values = np.array(joint, dtype=float)
    except (TypeError, ValueError):
        raise SurveyError("joint must be a square array or DataFrame of numbers.") from None
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise SurveyError(
            f"joint must be square, with a row and a column for each sampled unit; its shape is "
            f"{values.shape}. If its first column holds labels, read it with index_col=0."
        )
    values.flags.writeable = False
    if isinstance(joint, pd.DataFrame):
        return pd.DataFrame(values, joint.index, joint.columns, copy=False)
    return values


@dataclass(frozen=True, eq=False, repr=False)
class Stage(Described):
    """One stage of a design: what its units are, and how they are drawn.

    Parameters
    ----------
    ids : label or list of labels, optional
        Columns that name the units, within strata and earlier stages. By default, each row.
    strata : label or list of labels, optional
        Strata within each unit of the stage above.
    scheme : str or object from pydesign.schemes, optional
        By default ``"sampford"`` with `size`, ``"srs"`` with `n` or `population`, and otherwise
        the with-replacement approximation.
    size : label or str, optional
        The measure of size: a column that is constant within a unit, ``"sum(col)"`` or
        ``"count()"``. It is also the auxiliary variable of the ratio-type estimators.
    n : int, "all", mapping, Series or label, optional
        Units to draw in each stratum. At later stages, a stratum with fewer is taken whole.
        ``"all"`` takes every unit, and may be a value in a mapping.
    fraction : float, mapping, Series or label, optional
        In place of `n`: the share of each stratum's units to draw, above 0 and at most 1. The
        number is rounded up, except under ``"poisson"``.
    probs : label, optional
        Inclusion probabilities at this stage, given the earlier stages.
    population : number, mapping, Series or label, optional
        Units in each stratum of the population. With `weights`, it may be infinite.
    total_size : number, mapping, Series or label, optional
        For `declare`: each stratum's total of `size` in the population. For most schemes this
        gives the probabilities without a frame.
    joint : ndarray or DataFrame, optional
        Joint probabilities of the sampled units, in order of appearance or labelled by `ids`.
    estimator : str, optional
        By default, the scheme's own.
    variance : {"yg", "ht", "brewer", "wr", "successive_difference"}, optional
        By default the scheme's own formula, which is Yates and Grundy's where joint probabilities
        are known. Successive differences are for samples drawn along an ordered frame.
    draw, hits : label, optional
        For `declare`: the order in which units were first drawn, and how often each was. For a
        sample drawn along the frame, `draw` is any numbers that give that order.
    groups : label or list of labels, optional
        For `declare`: the frame's random groups, outermost first.

    Examples
    --------
    >>> pds.Stage("CL", strata="REG", size="sum(P75)", n=2)
    Stage(ids='CL', strata='REG', size='sum(P75)', n=2)
    """

    ids: Labels | None = None
    _: KW_ONLY
    strata: Labels | None = None
    scheme: str | SchemeOptions | None = None
    size: Label | None = None
    n: Amount | None = None
    fraction: Amount | None = None
    probs: Label | None = None
    population: Amount | None = None
    total_size: Amount | None = None
    joint: ArrayLike | pd.DataFrame | None = None
    estimator: str | None = None
    variance: str | None = None
    draw: Label | None = None
    hits: Label | None = None
    groups: Labels | None = None
    _is_fpc: bool = field(default=False, compare=False)  # population was given as R's fpc

    def __post_init__(self) -> None:
        for name in ("ids", "strata", "groups"):
            set_fields(self, **{name: key_of(name, getattr(self, name))})
        for name in ("size", "probs", "draw", "hits"):
            set_fields(self, **{name: column_of(name, getattr(self, name))})
        if self.variance is not None:
            check_choice("variance", self.variance, VARIANCES)
        scheme = self._scheme(counted=True)
        called = "fpc" if self._is_fpc else "population"
        set_fields(
            self,
            n=_n_of(self.n, scheme),
            fraction=amounts_of("fraction", self.fraction, share_of, column_of),
            population=amounts_of(called, self.population, _positive_or_infinite, column_of),
            total_size=amount_of("total_size", self.total_size, integral=False),
            joint=None if self.joint is None else _matrix(self.joint),
        )
        self._check_together(scheme)

    def _check_together(self, scheme: Scheme) -> None:
        if self.n is not None and self.fraction is not None:
            raise SurveyError("n and fraction both say how many units to draw. Leave one out.")
        if self.total_size is not None and self.size is None:
            raise SurveyError("total_size is the population's total of size. Give size too.")
        suitable_estimator(scheme, self.estimator)
        for fact in ("draw", "hits", "groups"):
            if getattr(self, fact) is not None and not scheme.takes_fact(fact):
                raise SurveyError(
                    f"{fact}= has no meaning under scheme {scheme.name!r}. Name the scheme that "
                    "drew the sample, or leave it out."
                )

    def _scheme(self, *, counted: bool) -> Scheme:
        """The scheme that the stage names, or the default. `counted`: n and N are known."""
        if self.scheme is not None:
            return scheme_of(self.scheme)
        return default_scheme(sized=self.size is not None, counted=counted, variance=self.variance)

    @property
    def _has_n(self) -> bool:
        return self.n is not None or self.fraction is not None

    @property
    def _says_all(self) -> bool:
        """Whether n is "all" for some stratum, unless the data have a column of that name."""
        return ALL in (self.n.values() if isinstance(self.n, Mapping) else [self.n])

    @property
    def _may_give_fractions(self) -> bool:
        """Whether a population that is nowhere above 1 is read as sampling fractions.

        A stage is equal to R's shorthand for it, so both must read a column in the same way.
        """
        return self._is_fpc or not isinstance(self.population, int | float | Mapping)

    def _state(self) -> tuple[Any, ...]:
        given = self.population
        numbers: list[Any] = list(given.values()) if isinstance(given, Mapping) else [given]
        are_fractions = self._is_fpc and all(is_number(v) and v <= 1 for v in numbers)
        return (*super()._state(), are_fractions)


def size_parts(size: Any, labels: Any) -> tuple[str, Any]:
    """("count", None), ("sum", column) or ("column", column)."""
    label = members(size)[0]
    text = str(label).strip()
    if label not in labels:
        if re.fullmatch(r"count\(\s*\)", text):
            return "count", None
        if found := re.fullmatch(r"sum\((.+)\)", text):
            inner = found.group(1)
            named = (column for column in labels if str(column) in (inner, inner.strip(" '\"`")))
            return "sum", next(named, inner.strip())
    return "column", label

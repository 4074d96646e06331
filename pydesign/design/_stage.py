"""The stages of a design."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pydesign._errors import SurveyError, choose, is_number, show, some, whole
from pydesign.columns._references import column_of, key_of, members
from pydesign.schemes._base import Scheme
from pydesign.schemes._catalogue import (
    VARIANCES,
    default_scheme,
    scheme_of,
    suitable_estimator,
)


class ByStratum(Mapping[Any, float]):
    """An immutable mapping from strata to numbers."""

    def __init__(self, values: Mapping[Any, float], names: tuple[Any, ...] = ()) -> None:
        self._values = dict(values)
        self.names = names  # of the columns that the keys come from, if a Series gave them

    def __getitem__(self, key: Any) -> float:
        return self._values[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(frozenset(self._values.items()))

    def __repr__(self) -> str:
        return repr(self._values)


def _positive(argument: str, value: Any, integral: bool) -> float:
    if integral:
        return whole(argument, value)
    if not is_number(value) or value <= 0:
        raise SurveyError(f"{argument} must be a positive number, not {value!r}.")
    return int(value) if value == int(value) else float(value)


def amount_of(argument: str, value: Any, integral: bool) -> Any:
    """A number, a mapping by stratum, or a column."""
    if isinstance(value, Real | np.bool_):
        return _positive(argument, value, integral)
    if not isinstance(value, Mapping | pd.Series):
        return column_of(argument, value)
    names = value.names if isinstance(value, ByStratum) else ()
    if isinstance(value, pd.Series):
        if value.index.has_duplicates:
            twice = some(value.index[value.index.duplicated()].unique())
            raise SurveyError(f"{argument} lists the strata {twice} twice. Give each one value.")
        names = tuple(value.index.names)
    checked = {
        key: _positive(f"{argument} for stratum {show(key)}", number, integral)
        for key, number in value.items()
    }
    return ByStratum(checked, names)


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


class Described:
    """Equality and printing by the public fields of a dataclass."""

    def _given(self) -> dict[str, Any]:
        return {
            f.name: getattr(self, f.name)
            for f in fields(self)  # type: ignore[arg-type]
            if f.compare and getattr(self, f.name) is not None
        }

    def _state(self) -> tuple[Any, ...]:
        def frozen(value: Any) -> Any:
            if isinstance(value, pd.DataFrame):
                return tuple(value.index), tuple(value.columns), value.to_numpy().tobytes()
            return value.tobytes() if isinstance(value, np.ndarray) else value

        return tuple((name, frozen(value)) for name, value in self._given().items())

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._state() == other._state()

    def __hash__(self) -> int:
        return hash(self._state())

    def __repr__(self) -> str:
        def short(value: Any) -> str:
            return f"<{len(value)} × {len(value)}>" if hasattr(value, "shape") else repr(value)

        given = ", ".join(f"{name}={short(value)}" for name, value in self._given().items())
        return f"{type(self).__name__}({given})"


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
    n : int, mapping, Series or label, optional
        Units to draw in each stratum. At later stages, a stratum with fewer is taken whole.
    probs : label, optional
        Inclusion probabilities at this stage, given the earlier stages.
    population : number, mapping, Series or label, optional
        Units in each stratum of the population.
    joint : ndarray or DataFrame, optional
        Joint probabilities of the sampled units, in order of appearance or labelled by `ids`.
    estimator : str, optional
        By default, the scheme's own.
    variance : {"yg", "ht", "brewer", "wr"}, optional
        By default Yates and Grundy's form, where joint probabilities are known.
    draw, hits : label, optional
        For `declare`: the order in which units were first drawn, and how often each was.
    groups : label or list of labels, optional
        For `declare`: the frame's random groups, outermost first.

    Examples
    --------
    >>> pds.Stage("CL", strata="REG", size="sum(P75)", n=2)
    Stage(ids='CL', strata='REG', size='sum(P75)', n=2)
    """

    ids: Any = None
    _: KW_ONLY
    strata: Any = None
    scheme: Any = None
    size: Any = None
    n: Any = None
    probs: Any = None
    population: Any = None
    joint: Any = None
    estimator: str | None = None
    variance: str | None = None
    draw: Any = None
    hits: Any = None
    groups: Any = None
    _is_fpc: bool = field(default=False, compare=False)  # population may be a sampling fraction

    def __post_init__(self) -> None:
        for name in ("ids", "strata", "groups"):
            self._set(**{name: key_of(name, getattr(self, name))})
        for name in ("size", "probs", "draw", "hits"):
            self._set(**{name: column_of(name, getattr(self, name))})
        scheme = self._scheme(counted=True)
        self._set(
            n=amount_of("n", self.n, scheme.fixed_size),
            population=amount_of("fpc" if self._is_fpc else "population", self.population, False),
            joint=None if self.joint is None else _matrix(self.joint),
        )
        if self.variance is not None:
            choose("variance", self.variance, VARIANCES)
        suitable_estimator(scheme, self.estimator)
        for fact in ("draw", "hits", "groups"):
            if getattr(self, fact) is not None and fact not in scheme.records:
                raise SurveyError(
                    f"{fact}= has no meaning under scheme {scheme.name!r}. Name the scheme that "
                    "drew the sample, or leave it out."
                )

    def _scheme(self, *, counted: bool) -> Scheme:
        if self.scheme is not None:
            return scheme_of(self.scheme)
        return default_scheme(sized=self.size is not None, counted=counted)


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


@dataclass(frozen=True, eq=False, repr=False)
class PostCluster(Described):
    """A last stage that sorts the sampled rows into groups, and draws groups (Ghosh 1963).

    Parameters
    ----------
    ids : label or list of labels
        Columns that name the groups.
    n : int
        Groups to draw.
    population : int, optional
        Draw from this many groups, empty ones included. By default, from those that appear.
    scheme : str or object from pydesign.schemes, default "srs"
        A PPS scheme draws in proportion to the number of sampled rows, and ignores `population`.
    hits : label, optional
        For `declare`: how often each row's group was drawn, 0 if it was not.
    estimator : str, optional
        ``"ratio"`` makes a total N times the mean.
    variance : {"unbiased", "nonnegative"}, default "unbiased"
        The unbiased estimate of a variance can be negative. The other form, which is this
        package's own, always gives a standard error.

    Examples
    --------
    >>> pds.PostCluster("CL", n=10, population=50)
    PostCluster(ids='CL', n=10, population=50, scheme='srs')
    """

    ids: Any
    _: KW_ONLY
    n: int
    population: int | None = None
    scheme: Any = "srs"
    hits: Any = None
    estimator: str | None = None
    variance: str = "unbiased"

    def _given(self) -> dict[str, Any]:
        given = super()._given()
        if self.variance == "unbiased":
            del given["variance"]
        return given

    def __post_init__(self) -> None:
        choose("variance", self.variance, ("unbiased", "nonnegative"))
        self._set(ids=key_of("ids", self.ids), hits=column_of("hits", self.hits))
        self._set(n=whole("n", self.n), scheme="srs" if self.scheme is None else self.scheme)
        scheme = scheme_of(self.scheme)
        if self.ids is None:
            raise SurveyError("A PostCluster needs ids: the column that names the groups.")
        if scheme.lists_repeats:
            raise SurveyError(
                f"Scheme {scheme.name!r} cannot draw post-clusters. Use 'sampford' or "
                "'with_replacement'."
            )
        if self.estimator is not None:
            choose("estimator", self.estimator, (scheme.estimators[0], "ratio"))
        if self.population is not None:
            self._set(population=whole("population", self.population))
            if scheme.equal and self.n > self.population:
                raise SurveyError(
                    f"n = {self.n} groups cannot be drawn from population = {self.population}. "
                    "Lower n."
                )

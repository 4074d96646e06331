"""The left side of a formula, and the kind of model that goes with it."""

from __future__ import annotations

import itertools
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pydesign._arrays import Bools, Floats, Ints, divide
from pydesign._errors import SurveyError, format_label, format_labels, plural, warn
from pydesign._limits import LARGEST_VALUE, MOST_RESPONSE_CATEGORIES
from pydesign._sameness import as_typed, tied
from pydesign.columns._columns import Columns
from pydesign.columns._factors import Factor, Reading
from pydesign.columns._model_matrix import GLM_ROOM, Room, reference_of
from pydesign.formula._formula import Formula
from pydesign.formula._references import inside_call, split
from pydesign.models._meanings import CoefficientMeaning
from pydesign.models.likelihoods._categories import (
    MultinomialLogit,
    ProportionalOdds,
    category_probabilities,
    log_denominator,
)
from pydesign.models.likelihoods._glm import Family, GeneralisedLinear
from pydesign.models.likelihoods._newton import Likelihood
from pydesign.models.survival._cox import ProportionalHazards, event_periods
from pydesign.values._keys import find
from pydesign.values._text import parse

# ----- reading the left side of a formula. It is coded once, so it means the same in every domain


def refuse_rows(columns: Columns, rows: Ints | None, wrong: Bools, before: str, after: str) -> None:
    """`wrong` follows `rows`, which are places in the table."""
    if wrong.any():
        named = columns.rows(np.flatnonzero(wrong) if rows is None else rows[wrong])
        raise SurveyError(f"{before} in {named}. {after}")


def refuse_undefined(factor: Factor, columns: Columns, rows: Ints | None) -> None:
    values = factor.values
    if factor.levels is not None:
        wrong = values < 0
    elif max(values.max(initial=0), -values.min(initial=0)) <= LARGEST_VALUE:
        return
    else:
        wrong = ~(np.abs(values).max(axis=1) <= LARGEST_VALUE)
    problem = f"{factor.recipe.name!r} is infinite or undefined"
    refuse_rows(
        columns, rows, wrong, problem, "Mend those values, or leave the rows out with where=."
    )


def evaluated(reading: Reading, rows: Ints | None) -> Factor:
    factor = reading.on_rows(rows)
    refuse_undefined(factor, reading.columns, rows)
    return factor


def _reference_first(factor: Factor) -> Factor:
    """On the left side, relevel() and Treatment() choose the first category."""
    reference = reference_of(factor)
    if not reference or factor.levels is None:
        return factor
    order = np.r_[reference, np.delete(np.arange(len(factor.levels)), reference)]
    codes = np.argsort(order)[factor.values]
    return replace(factor, values=codes, levels=factor.levels[order], has_own_order=True)


def response_on(reading: Reading, rows: Ints | None) -> Factor:
    return _reference_first(evaluated(reading, rows))


def numbers_of(reading: Reading, rows: Ints | None, role: str) -> Floats:
    """One number in each row. True counts as 1."""
    factor = evaluated(reading, rows)
    if factor.levels is not None and factor.levels.dtype.kind in "biuf":
        return factor.levels.to_numpy(dtype=float)[factor.values]
    if factor.levels is not None or factor.values.shape[1] != 1:
        raise SurveyError(
            f"{role} must be one number in each row, and {factor.recipe.name!r} is not. Convert "
            "it, or compare it with a value."
        )
    if reading.recipe.is_bare:
        return as_typed(
            factor.values[:, 0].copy(), reading.columns.series(reading.recipe.column).dtype
        )
    return factor.values[:, 0].copy()


def response_parts(formula: Formula, is_binomial: bool = False) -> list[str]:
    """One expression; or two, for successes and failures. As in R, the rest is arithmetic."""
    text = formula.response
    bound = inside_call(text, "cbind")
    parts = split(text, "+") if bound is None else split(bound, ",")
    if len(parts) == 1 or (bound is None and not all(parts)):
        return [text if bound is None else bound]
    if is_binomial and len(parts) == 2:
        return parts
    raise SurveyError(
        f"The response of {formula.text!r} has {len(parts)} columns. Only the binomial family "
        f"takes two, as successes and failures. For their sum, write I({' + '.join(parts)})."
    )


def survival_parts(text: str) -> list[str]:
    """The time and the event in Surv(time, event)."""
    inside = inside_call(text, "Surv")
    parts = [] if inside is None else split(inside, ",")
    if len(parts) == 3:
        raise SurveyError(
            f"{text!r} has three parts. Late entry and other kinds of censoring are not "
            "supported: write Surv(time, event), with time counted from each row's start."
        )
    named = [re.fullmatch(r"(?:(time|event)\s*=(?!=))?\s*(.+)", part, re.S) for part in parts]
    found = [(match[1], match[2]) for match in named if match]
    if len(parts) != 2 or len(found) != 2:
        raise SurveyError(f"A time to an event is written 'Surv(time, event)', and not {text!r}.")
    swapped = found[0][0] == "event" or found[1][0] == "time"
    return [code for _, code in (found[::-1] if swapped else found)]


def times_and_events(readings: list[Reading], rows: Ints | None) -> tuple[Floats, Bools]:
    time, event = numbers_of(readings[0], rows, "A time"), numbers_of(readings[1], rows, "An event")
    columns, (time_name, event_name) = readings[0].columns, (r.recipe.name for r in readings)
    remedy = "Count time from each row's start, or make those values missing."
    refuse_rows(columns, rows, time < 0, f"The time {time_name!r} is negative", remedy)
    wrong = (event != 0) & (event != 1)
    if wrong.any():
        code = format_label(event[wrong][0])
        problem = f"The event {event_name!r} must be True or False, or 1 or 0, and is {code}"
        remedy = f"Say which code is the event, as in Surv({time_name}, {event_name} == {code})."
        refuse_rows(columns, rows, event == event[wrong][0], problem, remedy)
    return tied(time), event == 1


def refuse_time_as_term(time: Reading, terms: list[Reading]) -> None:
    """Follow-up ends with the event, so it seems to explain the event whatever the truth."""
    # In exit - entry, the entry is known from the start and is a fair term.
    end, labels = time.recipe.written.partition("-")[0], time.recipe.labels
    ends = [k for k in labels if re.search(rf"(?<!\w){re.escape(str(k))}(?!\w)", end)] or labels
    if ends and set(ends) <= {label for term in terms for label in term.recipe.labels}:
        raise SurveyError(
            f"The follow-up time {time.recipe.name!r} is on both sides of the formula. It is not "
            "known until a row leaves, so its term would find an effect where there is none. Take "
            f"{format_labels(ends)} out of the right side; to see an effect change with time, "
            "compare kaplan_meier's curves. If you mean it, copy the column under another name."
        )


def _declared_levels(reading: Reading) -> pd.Index:
    """The response's categories in the whole table, with a Categorical's unused ones."""
    dtype = getattr(reading.inputs.get(reading.recipe.column), "dtype", None)
    if reading.recipe.is_bare and isinstance(dtype, pd.CategoricalDtype):
        return pd.Index(list(dtype.categories), tupleize_cols=False)
    present = np.flatnonzero(~reading.missing) if reading.missing.any() else None
    levels = _reference_first(reading.on_rows(present, in_use=False)).levels
    assert levels is not None
    return levels


def success_or_not(reading: Reading, factor: Factor, is_subset: bool) -> tuple[Floats, Any]:
    """A response of two categories as 0 and 1, and the category that is 1."""
    levels, name = factor.levels, factor.recipe.name
    assert levels is not None
    if levels.dtype.kind == "b" and not factor.has_own_order:
        return levels.to_numpy(dtype=float)[factor.values], True
    whole = _declared_levels(reading) if is_subset or len(levels) == 1 else levels
    if len(levels) == 1 and len(whole) == 2:
        return find(whole, levels)[factor.values].astype(float), whole[1]
    if len(levels) != 2:
        others = ", or use ordinal or multinomial" * (len(levels) > 2)
        raise SurveyError(
            f"The response {name!r} has {plural(len(levels), 'category', 'categories')} "
            f"({format_labels(levels)}) in the rows used, and needs two. Write I({name} == "
            f"{format_label(levels[-1])}){others}."
        )
    if len(whole) > 2:
        warn(
            f"The response {name!r} has {len(whole)} categories, of which the rows used hold two. "
            f"{format_label(levels[1])} is taken as 1. To say so, write I({name} == "
            f"{format_label(levels[1])})."
        )
    return factor.values.astype(float), levels[1]


def _is_alphabetical(labels: pd.Index) -> bool:
    text = [str(label) for label in labels]
    return text in (sorted(text), sorted(text, key=str.casefold))


def _refuse_sorted_text(reading: Reading, factor: Factor) -> None:
    """The alphabet is no scale, and it is the order that astype("category") and read_spss give."""
    levels = factor.levels
    if levels is None or len(levels) <= 2 or not any(isinstance(level, str) for level in levels):
        return
    dtypes = [getattr(column, "dtype", None) for column in reading.inputs.values()]
    only_sorted = _is_alphabetical(levels) and any(
        isinstance(dtype, pd.CategoricalDtype)
        and not dtype.ordered
        and _is_alphabetical(dtype.categories)
        for dtype in dtypes
    )
    numbers = parse(levels)[0]
    if (only_sorted or not factor.has_own_order) and not (np.diff(numbers) > 0).all():
        raise SurveyError(
            f"The categories of {factor.recipe.name!r} are text with no order but the alphabet's: "
            f"{format_labels(levels, 8)}. List them from lowest to highest, even if that is the "
            "same, as in pd.Categorical(column, categories=[...], ordered=True). If they have no "
            "order, use multinomial."
        )


def categories_of(reading: Reading, rows: Ints | None, ordered: bool) -> tuple[Ints, pd.Index]:
    """Codes, and the categories: in a Categorical's order, or else sorted."""
    reading = reading if ordered else reading.as_categories()
    factor, column = evaluated(reading, rows), reading.recipe.column
    if ordered and column is not None:
        reading.columns.refuse_suspect(column, rows)  # even as a category, it has no rank
    if ordered:
        _refuse_sorted_text(reading, factor)
    factor, dtype = _reference_first(factor), getattr(reading.inputs.get(column), "dtype", None)
    if factor.levels is None:
        codes, distinct = pd.factorize(numbers_of(reading, rows, "The response"), sort=True)
        is_whole = (distinct == np.round(distinct)).all() and np.abs(distinct).max() < 2**53
        return codes, pd.Index(distinct.astype(int) if is_whole else distinct)
    may_have_others = isinstance(dtype, pd.CategoricalDtype) or (
        rows is not None and not reading.recipe.numeric
    )
    if not (reading.recipe.is_bare and may_have_others):
        return factor.values, factor.levels
    whole = _declared_levels(reading)
    return find(whole, factor.levels)[factor.values], whole


# ----- the kinds of model. Each is a response on some rows, which knows its likelihood and its wor


class Reported(NamedTuple):
    """The coefficients that the user sees, which are `basis` @ those that were fitted."""

    labels: pd.Index
    meanings: list[CoefficientMeaning]
    column: Ints  # of the model matrix; −1 for a threshold
    basis: Floats


@dataclass(frozen=True, eq=False)
class Outcome(ABC):
    name: str

    heading: ClassVar[str]
    has_intercept: ClassVar[bool] = True  # or else thresholds, or a baseline, stand in for it
    takes_offset: ClassVar[bool] = True
    room: ClassVar[Room] = Room(2_000, 100_000_000)

    @abstractmethod
    def take(self, rows: Ints) -> Self: ...

    @abstractmethod
    def likelihood(self, x: Floats, offset: Floats) -> Likelihood: ...

    @abstractmethod
    def facts(self) -> str:
        """What a printed model says of its response."""

    @property
    @abstractmethod
    def ratio_name(self) -> str:
        """What the exponential of a coefficient is called."""

    def checked(self, weighted: Bools, cautions: list[str]) -> Self:
        """Ready to fit, given which rows have weight."""
        return self

    def informative(self, weighted: Bools) -> Bools:
        """The rows that add to the information."""
        return weighted

    def reported(
        self, names: list[str], meanings: list[CoefficientMeaning], basis: Floats
    ) -> Reported:
        """`basis` has a row for each column of the model matrix, the intercept's too."""
        first = int(not self.has_intercept)
        column = np.arange(first, len(names))
        return Reported(
            pd.Index(names[first:], name="term"), meanings[first:], column, basis[first:]
        )

    @property
    def has_its_base(self) -> bool:
        return True

    @property
    def equations(self) -> int:
        """How many coefficients each column of the model matrix has."""
        return 1


@dataclass(frozen=True, eq=False)
class Mean(Outcome):
    """The response of a generalised linear model."""

    y: Floats
    family: Family
    trials: Floats | None = None
    success: Any = None  # the category that counts as 1

    heading = "GLM"

    room = GLM_ROOM

    @classmethod
    def read(cls, readings: list[Reading], rows: Ints | None, family: Family) -> Mean:
        columns, name = readings[0].columns, " and ".join(r.recipe.name for r in readings)
        trials = success = None
        factor = response_on(readings[0], rows)
        if len(readings) == 2:
            pair = [numbers_of(reading, rows, "A count") for reading in readings]
            y, trials = _share_and_trials(np.column_stack(pair), readings[0], rows, name)
        elif factor.levels is not None:
            y, success = success_or_not(readings[0], factor, rows is not None)
        elif factor.values.shape[1] == 1:
            y = factor.values[:, 0].copy()
        elif factor.values.shape[1] == 2 and family.is_binomial:
            y, trials = _share_and_trials(factor.values, readings[0], rows, name)
        else:
            raise SurveyError(
                f"The response {name!r} has {factor.values.shape[1]} columns. It must be one "
                "number; the binomial family also takes successes and failures."
            )
        wrong, due = family.out_of_range(y)
        problem = f"The {family.name.lower()} family needs a response {due}, and {name!r} is not,"
        refuse_rows(columns, rows, wrong, problem, "Recode it, or choose another family.")
        typical = 1.0 if family.is_binomial else float(np.abs(y).mean()) or 1.0
        family = replace(family, typical=typical, sign=-1.0 if y.sum() < 0 else 1.0)
        return cls(name, y, family, trials, success)

    def take(self, rows: Ints) -> Self:
        trials = None if self.trials is None else self.trials[rows]
        return replace(self, y=self.y[rows], trials=trials)

    def informative(self, weighted: Bools) -> Bools:
        return weighted if self.trials is None else weighted & (self.trials > 0)

    def likelihood(self, x: Floats, offset: Floats) -> GeneralisedLinear:
        return GeneralisedLinear(x, offset, self.y, self.family, self.trials)

    def facts(self) -> str:
        modelled = "" if self.success is None else f"Modelled: {self.name}[{self.success}]. "
        if self.trials is not None:
            modelled = f"Successes and failures: {self.name}. "
        return f"{modelled}Family: {self.family.name}. Link: {self.family.link_name}."

    @property
    def ratio_name(self) -> str:
        if self.family.link != "log":
            return "Odds ratio" if self.family.link == "logit" else "exp(coefficient)"
        if self.family.is_binomial:
            return "Risk ratio"
        return "Rate ratio" if self.family.is_count else "Ratio of means"


def _share_and_trials(
    pair: Floats, reading: Reading, rows: Ints | None, name: str
) -> tuple[Floats, Floats]:
    problem = f"A count of successes or failures ({name}) is negative"
    remedy = "The second column holds the failures, as in cbind(s, n - s)."
    refuse_rows(reading.columns, rows, pair.min(axis=1) < 0, problem, remedy)
    trials = pair.sum(axis=1)
    return divide(pair[:, 0], trials), trials


@dataclass(frozen=True, eq=False)
class Categorical(Outcome):
    y: Ints
    categories: pd.Index
    base: Any = None  # the first category of all the rows used, in whichever domain

    is_ordered: ClassVar[bool]

    @classmethod
    def read(cls, readings: list[Reading], rows: Ints | None) -> Self:
        name = readings[0].recipe.name
        y, categories = categories_of(readings[0], rows, cls.is_ordered)
        if len(categories) > MOST_RESPONSE_CATEGORIES:
            raise SurveyError(
                f"The response {name!r} has {len(categories):,} categories, and the limit is "
                f"{MOST_RESPONSE_CATEGORIES}. Group them, or use glm if it is a measurement."
            )
        return cls(name, y, categories, categories[y.min()])

    def take(self, rows: Ints) -> Self:
        return replace(self, y=self.y[rows])

    def checked(self, weighted: Bools, cautions: list[str]) -> Self:
        used = np.bincount(self.y[weighted], minlength=len(self.categories)) > 0
        if used.sum() < 2:
            raise SurveyError(
                f"The response {self.name!r} has {plural(used.sum(), 'category', 'categories')} "
                f"({format_labels(self.categories[used])}) in the rows used, and a model needs two "
                "or more. Widen the domain."
            )
        if used.all():
            return self
        cautions.append(
            f"No row in use has {self.name!r} equal to {format_labels(self.categories[~used])}, so "
            "the model leaves that out."
        )
        y = np.maximum(np.cumsum(used) - 1, 0)[self.y]
        return replace(self, y=y, categories=self.categories[used])

    @abstractmethod
    def probabilities(self, x: Floats, offset: Floats, beta: Floats) -> Floats:
        """Rows × categories."""


class Ordered(Categorical):
    heading, has_intercept, is_ordered = "ordinal model", False, True
    ratio_name = "Odds ratio"

    def likelihood(self, x: Floats, offset: Floats) -> ProportionalOdds:
        return ProportionalOdds(x, offset, self.y, len(self.categories))

    def facts(self) -> str:
        order = " < ".join(map(str, self.categories))
        return f"Proportional odds of a higher category, in the order {order}."

    def reported(
        self, names: list[str], meanings: list[CoefficientMeaning], basis: Floats
    ) -> Reported:
        pairs = list(itertools.pairwise(self.categories))
        cuts = [CoefficientMeaning(f"{low}|{high}", between=(low, high)) for low, high in pairs]
        whole = block_diag(basis[1:], np.eye(len(cuts)))
        # The fitted columns may have been centred, which moved every threshold.
        whole[-len(cuts) :, : basis.shape[1]] = -basis[0]
        index = pd.Index([*names[1:], *(cut.term for cut in cuts)], name="term")
        column = np.concatenate([np.arange(1, len(names)), np.full(len(cuts), -1)])
        return Reported(index, [*meanings[1:], *cuts], column, whole)

    def probabilities(self, x: Floats, offset: Floats, beta: Floats) -> Floats:
        return category_probabilities(x @ beta[: x.shape[1]] + offset, beta[x.shape[1] :])


class Unordered(Categorical):
    heading, takes_offset, is_ordered = "multinomial model", False, False
    ratio_name = "Odds ratio"

    def likelihood(self, x: Floats, offset: Floats) -> MultinomialLogit:
        return MultinomialLogit(x, offset, self.y, len(self.categories))

    def facts(self) -> str:
        return f"Log odds of each category against {format_label(self.base)}."

    @property
    def has_its_base(self) -> bool:
        return bool(self.categories[0] == self.base)

    @property
    def equations(self) -> int:
        return len(self.categories) - 1

    def checked(self, weighted: Bools, cautions: list[str]) -> Self:
        checked = super().checked(weighted, cautions)
        if not checked.has_its_base:
            cautions.append(
                f"{format_label(self.base)} is the base category, and without it the coefficients "
                "are NaN. Make the column a Categorical whose first category is in every domain."
            )
        return checked

    def reported(
        self, names: list[str], meanings: list[CoefficientMeaning], basis: Floats
    ) -> Reported:
        others = self.categories[1:]
        levels = [others.repeat(len(names)), pd.Index(names * len(others))]
        return Reported(
            pd.MultiIndex.from_arrays(levels, names=["category", "term"]),
            [meaning._replace(category=other) for other in others for meaning in meanings],
            np.tile(np.arange(len(names)), len(others)),
            np.kron(np.eye(len(others)), basis).astype(float),
        )

    def probabilities(self, x: Floats, offset: Floats, beta: Floats) -> Floats:
        logits = beta.reshape(-1, x.shape[1]) @ x.T
        return np.exp(np.vstack([np.zeros(len(x)), logits]) - log_denominator(logits)).T


@dataclass(frozen=True, eq=False)
class Survival(Outcome):
    time: Floats
    event: Bools

    heading, has_intercept = "Cox model", False
    ratio_name = "Hazard ratio"
    room = Room(2_000, 50_000_000)  # its sums at risk and its scores are as large as the matrix

    @classmethod
    def read(cls, readings: list[Reading], rows: Ints | None) -> Survival:
        return cls(readings[1].recipe.name, *times_and_events(readings, rows))

    def take(self, rows: Ints) -> Self:
        return replace(self, time=self.time[rows], event=self.event[rows])

    def checked(self, weighted: Bools, cautions: list[str]) -> Self:
        if not (self.event & weighted).any():
            raise SurveyError(
                f"No row in use has an event ({self.name}), so there are no hazards to compare. "
                "Widen the domain, or check how the event is coded."
            )
        return self

    def informative(self, weighted: Bools) -> Bools:
        return weighted & (self.time >= self.time[self.event & weighted].min())

    def likelihood(self, x: Floats, offset: Floats) -> ProportionalHazards:
        return ProportionalHazards(x, offset, event_periods(self.time, self.event), self.event)

    def facts(self) -> str:
        return f"Events: {self.event.sum():,}. Ties: Efron's rule."

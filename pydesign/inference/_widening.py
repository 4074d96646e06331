"""The step between a variance and its interval: how far the limits are widened.

Estimate ± t × se fails where a few units hold much of a denominator (*leverage*), and where a
sample that is short of large values has both a low estimate and a low error (*skewness*). From the
J, the effective degrees of freedom d and the skewness a of `variance/_shape.py`,

    r = √max(1, J − 0.05)        ν = min(df, 1.25 d)        b± = clip(4 (±a − 0.1), 0, 0.8)

`Widening` turns these into limits and tests. The constants rest on simulation. The slope of 4 is
above theory's, because the samples that miss also understate the skewness.
"""

from __future__ import annotations

from contextlib import suppress
from enum import IntFlag
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csc_array

from pydesign._arrays import Bools, Floats, Ints, divide, slices
from pydesign._errors import SurveyError
from pydesign._limits import TABLE_CELLS
from pydesign.inference._domains import Domains, GappedDomains
from pydesign.inference._intervals import Widening, t_quantile
from pydesign.sample._context import EstimationContext
from pydesign.variance._influence import Influence, InfluenceColumns
from pydesign.variance._interface import Linearisable
from pydesign.variance._linearisation import Linearisation
from pydesign.variance._matrices import Matrix, from_entries, one_per_column
from pydesign.variance._parts import CombinedLinearisation
from pydesign.variance._shape import SampleShape

_FREE_INFLATION = 0.05
_DEGREES_ALLOWED = 1.25
_FREE_SKEWNESS, _SLOPE, _MOST_LEAN = 0.1, 4.0, 0.8
_WORTHWHILE = 1.05  # a 95% interval that would grow by less stays the textbook's
_NOTICEABLE = 1.01  # a cause that widens it by less is not named
_CELLS_BY_ESTIMATE = 8  # in the largest table that is made for each


class Correction(IntFlag):
    """What a statistic's limits allow for. A function of several has those that all of them do."""

    NONE = 0
    LEVERAGE = 1
    SKEWNESS = 2
    BOTH = 3


class Widened(NamedTuple):
    """Which estimates' limits were widened, by cause."""

    leverage: Bools
    skewness: Bools

    @classmethod
    def by(cls, widening: Widening, df: Floats) -> Widened:
        level = widening._replace(below=0 * widening.below, above=0 * widening.above)
        whole, by_leverage = _growth(widening, df), _growth(level, df)
        return cls(by_leverage > _NOTICEABLE, whole > _NOTICEABLE * by_leverage)

    @property
    def any(self) -> Bools:
        return self.leverage | self.skewness


class Widenable(Linearisable, Protocol):
    def leverage(self, wanted: Bools) -> Influence:
        """Each row's share of each denominator, over its weight. Only the `wanted` are right."""


def domain_leverage(domains: Domains, width: int) -> Influence:
    """Each row's share of its domain's weight, for each of the `width` values in a domain."""
    own = np.arange(domains.count).repeat(width)
    scale, ones = divide(1.0, domains.total_weight)[own], np.ones(len(own))
    if not isinstance(domains, GappedDomains):
        copying = None if width == 1 else one_per_column(ones, own, domains.count)
        return Influence([domains.indicators], scale, copying)
    gaps = domains.whole.take(domains.gaps)
    blocks = [domains.whole.indicators, gaps.indicators]
    rows, pointer = np.ravel([own, own + domains.count], "F"), 2 * np.arange(len(own) + 1)
    less = csc_array((np.ravel([ones, -ones], "F"), rows, pointer), (2 * domains.count, len(own)))
    return Influence(blocks, scale, less)


def regression_leverage(
    domains: Domains, x: Matrix, working: Floats, directions: Floats, wanted: Bools
) -> Influence:
    """Coefficient j's shares are in proportion to weight × working × (x @ directions[:, j])²."""
    places = np.flatnonzero(wanted)
    squares = np.square(x @ directions[:, places])
    scale = np.zeros(len(wanted))
    scale[places] = divide(1.0, (domains.weights * working) @ squares)
    block, own = InfluenceColumns(working, domains.rows, x=squares), np.arange(len(places))
    if wanted.all():
        return Influence([block], scale)
    return Influence(
        [block], scale, from_entries(np.ones(len(own)), own, places, (len(own), len(wanted)))
    )


def _growth(widening: Widening, df: Floats) -> Floats:
    """The width of the 95% interval, over the textbook's."""
    if not (widening.below.any() or widening.above.any() or (widening.most_df < df).any()):
        return widening.stretch
    return sum(widening.multiples(0.05, df)) / (2 * t_quantile(0.05, df))


_SHAPES: WeakKeyDictionary[Linearisation, SampleShape] = WeakKeyDictionary()


def _shape_of(context: EstimationContext) -> SampleShape:
    """Supplied replicates hide the units, and after a phase the first stage's are not the draws."""
    linearisation, record = context.linearisation, context.record
    if linearisation not in _SHAPES:
        has_units = not (record.has_supplied_replicates or record.phases)
        _SHAPES[linearisation] = SampleShape(
            linearisation.now, linearisation.plain_weights, has_units
        )
    return _SHAPES[linearisation]


def _stretch(inflation: Floats) -> Floats:
    return np.sqrt(np.maximum(inflation - _FREE_INFLATION, 1))


def _measured(
    context: EstimationContext,
    z: Influence,
    h: Influence | None,
    v: Floats,
    df: Floats,
    corrections: Ints,
) -> Widening:
    """The widening of estimates with this influence, leverage and variance, where it matters."""
    if isinstance(context.linearisation, CombinedLinearisation):
        return _of_lone_parts(context, z, h, v, df, corrections)
    shape, replicates = _shape_of(context), context.record.replicates
    levered = corrections & Correction.LEVERAGE.value > 0
    skewed = np.flatnonzero(corrections & Correction.SKEWNESS.value)
    try:
        rows, units = shape.undone(z)
    except SurveyError:  # a saved sample with replicates may withhold what undoes its weighting
        rows, units = shape.as_weighted(z)
    if replicates is not None and units is not None:
        with suppress(SurveyError):  # the design may have no formula of its own
            linearised = context.linearisation.variances(z)
            v = np.where(linearised > 0, linearised, v)
    skewness = np.zeros((2, len(v)))
    if units is not None:
        skewness[0] = shape.units.skewness(units, v, skewed, _FREE_SKEWNESS)
    if rows is not None and shape.rows is not None:
        skewness[1] = shape.rows.skewness(rows, v, skewed, _FREE_SKEWNESS)
    extremes = np.array([-skewness.min(axis=0), skewness.max(axis=0)])
    below, above = (_SLOPE * (extremes - _FREE_SKEWNESS)).clip(0, _MOST_LEAN)
    none = Widening.none(len(v))
    found = none._replace(below=below, above=above)
    if units is not None and h is not None:
        recipe = None if replicates is None else replicates.recipe
        inflates = recipe is None or recipe.method != "jackknife"  # whose variance has it already
        degrees, inflation = shape.leverage_bounds(h)
        most = Widening(
            _stretch(inflation) if inflates else none.stretch,
            _DEGREES_ALLOWED * degrees,
            below,
            above,
        )
        if len(places := np.flatnonzero(levered & ~(_growth(most, df) < _WORTHWHILE))):
            found = found._replace(most_df=none.most_df.copy())
            found.most_df[places] = _DEGREES_ALLOWED * shape.degrees(h, places)
            places = places[most.stretch[places] != 1]
            inflation = shape.units.inflation(units, shape.leverage(h), v, places)
            found = found._replace(stretch=_stretch(inflation))
    return Widening(*np.where(_growth(found, df) >= _WORTHWHILE, found, none))


def _of_lone_parts(
    context: EstimationContext,
    z: Influence,
    h: Influence | None,
    v: Floats,
    df: Floats,
    corrections: Ints,
) -> Widening:
    """In a combined sample, an estimate that rests on one part is widened as in that part."""
    combined, found = context.linearisation, np.array(Widening.none(len(v)))
    assert isinstance(combined, CombinedLinearisation)
    try:
        resting = combined.resting_on_one(z)
    except SurveyError:  # a saved sample with replicates may withhold what undoes its weighting
        resting = []
    for part, member, (alone, share) in zip(context.parts, combined.members, resting, strict=False):
        if alone.any() and (part.can_widen or part.parts):
            own = h and member.share(h.weighted(context.weights))
            found = np.where(alone, _measured(part, share, own, v, df, corrections * alone), found)
    return Widening(*found)


@np.errstate(all="ignore")
def widen(
    context: EstimationContext,
    estimated: Widenable,
    variances: Floats,
    df: Floats,
    corrections: Any,
) -> Widening:
    """The widening of some estimates from one sample, where it matters."""
    size, none = estimated.size, Widening.none(estimated.size)
    corrections = np.where((variances > 0) & (variances < np.inf) & (df > 0), corrections, 0)
    if not ((context.can_widen or context.parts) and corrections.any()):
        return none
    z, found = estimated.influence(), np.array(none)
    height = max((len(block.values) for block in z.columns if block.is_regression), default=0)
    spans = slices(size, max(1, TABLE_CELLS // max(height, _CELLS_BY_ESTIMATE)))
    for span in spans:  # millions of estimates, or a large model's, come some at a time
        wanted = np.zeros(size, dtype=bool)
        wanted[span] = corrections[span] & Correction.LEVERAGE.value
        own, h = z, estimated.leverage(wanted) if wanted.any() else None
        if len(spans) > 1:
            places = np.arange(size)[span]
            own, h = z.narrowed(places), h and h.narrowed(places)
        found[:, span] = _measured(context, own, h, variances[span], df[span], corrections[span])
    return Widening(*found)

"""Estimators built on a scheme's Horvitz–Thompson rule: those that use the size, and N ȳ.

Each changes the weights. For its variance it turns z into residuals, and applies the scheme's own
form to those: y − R x for the ratio, and y − a − b x for the regression.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pydesign._arrays import Array, Bools, Floats, divide
from pydesign.schemes._base import Scheme
from pydesign.schemes._forms import Form, StageEstimator, sum_of_squares
from pydesign.schemes._frame import Draw, Refusal
from pydesign.schemes._messages import no_other_variance

# A weight of exactly 0 would hide the unit's value, which the residuals need.
_TINY_WEIGHT = 1e-100


def _known(draw: Draw, estimator: str) -> tuple[Floats, Floats, Floats, Floats]:
    """By unit: its size, and its stratum's total size, N and n."""
    if draw.size is None or draw.total_size is None or draw.population is None:
        raise Refusal(
            f"The {estimator} estimator needs a size for each unit and its total in the population",
            "Give the stage a size. Then pass frame= to declare, or give it total_size and "
            "population too.",
        )
    total, population, n = (v[draw.stratum] for v in (draw.total_size, draw.population, draw.n))
    return draw.size, total, population, n.astype(float)


def _within(draw: Draw, values: Array) -> Floats:
    return draw.sums(values)[draw.stratum]


def _is_census(draw: Draw, plain: StageEstimator, population: Floats) -> Bools:
    return _within(draw, plain.weights == 1) == population


def _require_positive(draw: Draw, size: Floats, estimator: str, remedy: str) -> None:
    problem = f"{estimator} needs every size to be positive"
    if draw.frame is not None:
        draw.frame.refuse_units(draw.frame.size == 0, problem, remedy)
    draw.refuse(draw.sums(size == 0) > 0, problem, remedy)


def _approximate(form: Form, how: str) -> Form:
    return form._replace(words=f"{form.words} on {how}", unbiased=False)


def ratio(
    scheme: Scheme, draw: Draw, plain: StageEstimator, variance: str | None
) -> StageEstimator:
    x, total, population, n = _known(draw, "ratio")
    start = np.ones(len(x)) if scheme.sample_proportional else plain.weights
    census = _is_census(draw, plain, population)
    draw.refuse(
        (draw.sums(start * x + census) == 0) & (draw.n > 0),
        "The ratio estimator is undefined, since no sampled unit has a positive size",
        "Use estimator='ht'.",
    )
    weights = np.where(census, 1.0, start * divide(total, _within(draw, start * x)))

    def residuals(z: Floats) -> Floats:
        return z - divide(weights * x, total)[:, None] * _within(draw, z)

    def form() -> Form:
        return _approximate(plain.form(), "the ratio's residuals")

    rule = replace(plain, weights=weights, given_lower_share=None, residuals=residuals, plain=plain)
    if not scheme.sample_proportional:
        return replace(rule, estimator="ratio", form=form)
    no_other_variance("Lahiri's ratio estimator", variance)
    _require_positive(draw, x, "Lahiri's ratio estimator", "Use estimator='ht'.")
    # Rao and Vijayan (1977): a multiple of Σ x_i x_j (y_i/x_i − y_j/x_j)², without the pairs.
    factor = (divide(population - 1, n - 1) / weights - 1) * ~census
    term = sum_of_squares(draw.stratum, factor * _within(draw, x) / x)
    own = Form([term], "Rao and Vijayan's formula", name="rao_vijayan")
    return replace(rule, estimator="Lahiri's ratio", form=lambda: own)


def _needs(draw: Draw, estimator: str, census: Bools, least: int) -> None:
    purpose = "" if least == 2 else " for a variance"
    draw.refuse(
        (draw.n < least) & (draw.sums(~census) > 0),
        f"The {estimator} estimator needs n of at least {least}{purpose}",
        "Draw more units, or use estimator='ratio'.",
    )


def regression(
    scheme: Scheme, draw: Draw, plain: StageEstimator, variance: str | None
) -> StageEstimator:
    x, total, population, n = _known(draw, "regression")
    census = _is_census(draw, plain, population)
    _needs(draw, "regression", census, 2)
    mean = _within(draw, x) / n
    centred = x - mean
    spread = _within(draw, centred**2)
    draw.refuse(
        draw.sums((spread <= 1e-26 * mean**2) & ~census) > 0,
        "The regression estimator is undefined, since the sampled units all have the same size",
        "Use estimator='ratio'.",
    )
    slope = divide(centred, spread)
    weights = np.where(census, 1.0, population / n + (total - population * mean) * slope)
    weights[weights == 0] = _TINY_WEIGHT

    def residuals(z: Floats) -> Floats:
        y = z / weights[:, None]
        y = y - _within(draw, y) / n[:, None]
        return weights[:, None] * (y - centred[:, None] * _within(draw, slope[:, None] * y))

    def form() -> Form:
        _needs(draw, "regression", census, 3)
        return _approximate(plain.form(), "the regression's residuals")

    return StageEstimator(
        "regression", weights, plain.fraction, form, residuals=residuals, plain=plain
    )


def hartley_ross(
    scheme: Scheme, draw: Draw, plain: StageEstimator, variance: str | None
) -> StageEstimator:
    x, total, population, n = _known(draw, "hartley_ross")
    census = _is_census(draw, plain, population)
    _needs(draw, "hartley_ross", census, 2)
    _require_positive(draw, x, "The hartley_ross estimator", "Use estimator='ratio'.")
    correction = divide(population - 1, n - 1) * (1 - _within(draw, x) / (n * x))
    weights = np.where(census, 1.0, total / (n * x) + correction)
    weights[weights == 0] = _TINY_WEIGHT

    def residuals(z: Floats) -> Floats:
        """Pseudo-values, on which the SRS formula is the jackknife."""
        y, size, others = z / weights[:, None], x[:, None], np.maximum(n - 1, 1)[:, None]
        y_bar, r_bar, x_bar = ((_within(draw, v) - v) / others for v in (y, y / size, size))
        factor = divide((n - 1) * (population - 1), n - 2)[:, None]
        without = total[:, None] * r_bar + factor * (y_bar - r_bar * x_bar)
        return (_within(draw, without) / n[:, None] - without) * others / n[:, None]

    def form() -> Form:
        _needs(draw, "hartley_ross", census, 3)
        return Form(plain.form().terms, "the jackknife", False, "jackknife")

    return StageEstimator(
        "Hartley–Ross", weights, plain.fraction, form, residuals=residuals, plain=plain
    )


def unweighted(
    scheme: Scheme, draw: Draw, plain: StageEstimator, variance: str | None
) -> StageEstimator:
    if draw.population is None:
        raise Refusal(
            "The unweighted estimator needs the number of units in the population",
            "Give the stage a population, or pass frame= to declare.",
        )

    def form() -> Form:
        own = plain.form()
        return own if scheme.equal else own._replace(words=f"{own.words}, leaving out the bias")

    weights = divide(draw.population, draw.n)[draw.stratum]
    return replace(plain, estimator="unweighted", weights=weights, form=form)


BUILT_ON_HT = {f.__name__: f for f in (ratio, regression, hartley_ross, unweighted)}

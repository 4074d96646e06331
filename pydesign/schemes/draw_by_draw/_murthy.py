"""Des Raj's (1956) and Murthy's (1957) estimators for draw-by-draw samples of any size.

Des Raj's is the mean, over the draws, of the y drawn so far plus the next unit's y over its
chance. Murthy's is the mean of that over all orders of the sample: Σ y_i P(s | i first)/P(s).
Both need only the sampled units' shares p, and the share q that is left undrawn.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, equal_values, group_order, starts
from pydesign._limits import BLOCK_CELLS
from pydesign.schemes._forms import Form, Pairs, StageEstimator
from pydesign.schemes._frame import Draw, Refusal
from pydesign.schemes._pairs import sides


def _nodes(p: Floats, q: Floats) -> tuple[Floats, Floats, Floats]:
    """Times and weights for T, the first ring outside each sample (a row of p); and log P(s).

    Given the sample, T has a density ∝ exp(−q t) Π (1 − exp(−p t)), log-concave in log t.
    """
    n = p.shape[1]

    def log_density(x: Floats) -> Floats:
        t = np.exp(x)
        return x - q * t + np.log(-np.expm1(-p * t[:, None])).sum(axis=1)

    low = np.log(0.5 / q)
    high = np.log((n + 2) / q)
    step = 0.5 / np.sqrt(n + 3)
    while (high - low).max() > step:
        middle = (low + high) / 2
        rising = log_density(middle + step / 8) > log_density(middle - step / 8)
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    peak = log_density(low)
    offsets, heights = [0.0], [np.zeros(len(q))]
    # To the left the integrands hold up to two factors that grow like 1/t.
    for direction, growth in ((-step, min(n, 2) * step), (step, 0.0)):
        k = 0
        while k == 0 or heights[-1].max() + growth * k > -40:
            k += 1
            offsets.append(direction * k)
            heights.append(log_density(low + offsets[-1]) - peak)
    weight = np.exp(np.column_stack(heights))
    mass = weight.sum(axis=1)
    return np.exp(low[:, None] + offsets), weight / mass[:, None], peak + np.log(q * mass * step)


def _excess(p: Floats, time: Floats) -> Floats:
    """h − 1 = 1/(exp(p t) − 1), of shape (samples, units, nodes)."""
    return 1 / np.expm1(np.minimum(p[:, :, None] * time[:, None, :], 700))


def murthy_weights(p: Floats, q: Floats) -> tuple[Floats, Floats]:
    """c_i = P(s | i first)/P(s), and P(s), for samples in rows with a share q left undrawn."""
    n = p.shape[1]
    if n == 1:
        return 1 / p, p[:, 0]
    if n == 2:
        others = q[:, None] + p
        both = 2 * q + p.sum(axis=1)
        return others / (p * both[:, None]), p.prod(axis=1) * both / others.prod(axis=1)
    weights = np.empty_like(p)
    chances = np.empty(len(p))
    height = max(1, BLOCK_CELLS // (100 * n))
    for top in range(0, len(p), height):
        rows = slice(top, top + height)
        time, weight, log_chance = _nodes(p[rows], q[rows])
        weights[rows] = 1 + (_excess(p[rows], time) @ weight[:, :, None])[:, :, 0]
        chances[rows] = np.exp(log_chance)
    return weights, chances


def _samples(draw: Draw, random: Bools) -> Iterator[tuple[Ints, Ints]]:
    """The strata of each sample size that are no census, with their units as rows."""
    count = np.bincount(draw.stratum, minlength=len(draw.n))
    order = group_order(draw.stratum, len(count))
    start = starts(count)
    for n, strata in equal_values(count * random):
        if n:
            yield strata, order[start[strata, None] + np.arange(n)]


def _fraction(weights: Floats, random: Bools) -> Floats:
    return np.where(random, np.minimum(1 / weights, 1 - 1e-15), 1.0)


def murthy(draw: Draw) -> StageEstimator:
    p, q = draw.share, draw.undrawn_share
    weights = np.ones(len(p))
    for strata, members in _samples(draw, q > 0):
        weights[members] = murthy_weights(p[members], q[strata])[0]
    random = (q > 0)[draw.stratum]
    units = np.flatnonzero(random)

    def g(rows: Ints, columns: Ints) -> Floats:
        """(c_ij − c_i c_j) p_i p_j: a covariance over T."""
        i, j = units[rows], units[columns]
        time, weight, _ = _nodes(p[j], q[draw.stratum[j[:, 0]]])
        left, right = (
            p[k][:, :, None] * (_excess(p[k], time) - (weights[k] - 1)[:, :, None]) for k in (i, j)
        )
        return (left * weight[:, None, :]) @ right.swapaxes(1, 2)

    term = Pairs(draw.stratum[units], g, (weights * p)[units], units=units)
    form = Form([term], "Murthy's formula", name="murthy")
    return StageEstimator("Murthy", weights, _fraction(weights, random), lambda: form)


def des_raj(draw: Draw) -> StageEstimator:
    if draw.order is None:
        raise Refusal(
            "The des_raj estimator needs the order in which the units were drawn",
            "Name that column in Stage(draw=...), or use estimator='murthy', which needs no order.",
        )
    p, q = draw.share, draw.undrawn_share
    place, n = draw.order, draw.n[draw.stratum].astype(float)
    own = np.ones(len(p))  # L_k / p_k: a unit's multiplier in the estimate from its own draw
    for strata, members in _samples(draw, q > 0):
        last_first = np.argsort(-place[members], axis=1, kind="stable")
        backwards = np.take_along_axis(members, last_first, axis=1)
        own[backwards] = (q[strata, None] + np.cumsum(p[backwards], axis=1)) / p[backwards]
    random = (q > 0)[draw.stratum]
    weights = np.where(random, (n - place + own) / n, 1.0)
    units = np.flatnonzero(random)

    def g(rows: Ints, columns: Ints) -> Floats:
        i, j = units[rows], units[columns]
        first, second = sides(place, i, j)
        size = n[i][:, :, None]
        later = np.where(first > second, *sides(weights, i, j))
        spread = np.multiply(*sides(weights, i, j)) - later
        return spread * np.multiply(*sides(p, i, j)) / (size - 1)

    term = Pairs(draw.stratum[units], g, (weights * p)[units], units=units)
    form = Form([term], "Des Raj's formula", name="des_raj")
    return StageEstimator("Des Raj", weights, _fraction(weights, random), lambda: form)

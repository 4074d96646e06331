"""The true mean and variance of any estimator under any scheme, where they can be had."""

from __future__ import annotations

import numpy as np

from pydesign._arrays import Floats, Ints, divide
from pydesign.schemes._auxiliary import BUILT_ON_HT
from pydesign.schemes._base import Scheme, Truth
from pydesign.schemes._enumeration import enumerated_truth
from pydesign.schemes._frame import Draw, FrameArrays, Refusal
from pydesign.schemes._pairs import pair_sum, sides

_MOST_PROBED = 60


def true_moments(
    scheme: Scheme, frame: FrameArrays, y: Floats, estimator: str, method: str | None, lower: bool
) -> Truth | None:
    """None where only simulation will do. With `lower` stages, E w² is needed as well."""
    truth = _moments(scheme, frame, y, estimator, method)
    if truth is None or truth.square_weight is not None or not lower:
        return truth
    if frame.count.max() > _MOST_PROBED or truth.method != "exact":
        return None
    # A unit's weight is the estimate for a y that is 1 there and 0 elsewhere.
    square = np.zeros(len(y))
    place = np.arange(len(y)) - frame.spread(frame.start)
    for k in range(frame.count.max()):
        probe = _moments(scheme, frame, (place == k).astype(float), estimator, method)
        if probe is None:
            return None
        square[place == k] = (probe.variance + probe.mean**2)[frame.count > k]
    return truth._replace(square_weight=square)


def _moments(
    scheme: Scheme, frame: FrameArrays, y: Floats, estimator: str, method: str | None
) -> Truth | None:
    if estimator not in BUILT_ON_HT:
        return scheme.truth(frame, y, estimator, method)
    if estimator == "unweighted":
        scale = scheme.inclusion(frame) * frame.spread(divide(frame.count, frame.n))
        truth = scheme.truth(frame, y * scale, "ht", method)
        if truth is None or truth.square_weight is None:
            return truth
        return truth._replace(square_weight=truth.square_weight * scale**2)
    if method == "series":
        return _large_sample(scheme, frame, y, estimator)
    if scheme.proportional and scheme.fixed_size and frame.size.all():
        return scheme.truth(frame, y, "ht", method)  # X̂ = X, so the ratio changes nothing
    if estimator == "hartley_ross" and frame.size.all() and frame.n.min() >= 2:
        return _hartley_ross(frame, y)
    if scheme.equal or scheme.sample_proportional:
        return _listed(scheme, frame, y, estimator, 10_000_000 if method else 2_000_000)
    return None


def _listed(
    scheme: Scheme, frame: FrameArrays, y: Floats, estimator: str, most: int
) -> Truth | None:
    def weigh(size: Floats, samples: Ints) -> tuple[Floats, Floats]:
        """Each possible sample is a stratum of one long draw."""
        count, n = samples.shape
        draw = Draw(
            np.repeat(np.arange(count), n),
            np.full(count, n),
            population=np.full(count, float(len(size))),
            probs=np.full(samples.size, n / len(size)),
            size=size[samples.ravel()],
            total_size=np.full(count, size.sum()),
        )
        try:
            rule = BUILT_ON_HT[estimator](scheme, draw, scheme.rule(draw, "ht", None), None)
        except Refusal as refusal:
            raise Refusal(f"In some samples: {refusal.problem}", refusal.remedy) from None
        chance = size[samples].sum(axis=1) if scheme.sample_proportional else np.ones(count)
        return rule.weights.reshape(count, n), chance

    return enumerated_truth(frame, y, weigh, most) if frame.n.all() else None


def _large_sample(scheme: Scheme, frame: FrameArrays, y: Floats, estimator: str) -> Truth | None:
    """The variance of the residuals' total; for the ratio under SRS, Rao's (1961) (5.70)."""
    x, total = frame.size, frame.sums(y)
    if estimator == "regression":
        x = x - frame.spread(frame.total / frame.count)
        slope = divide(frame.sums(x * y), frame.sums(x * x))
    elif estimator == "ratio" and not scheme.sample_proportional:
        slope = divide(total, frame.total)
    else:
        return None
    truth = scheme.truth(frame, y - x * frame.spread(slope), "ht", None)
    return None if truth is None else Truth(total, truth.variance, truth.square_weight, "series")


def _hartley_ross(frame: FrameArrays, y: Floats) -> Truth | None:
    """The estimate is a mean over sampled pairs, so its variance is that of a U-statistic."""
    x, r, count = frame.size, y / frame.size, frame.count.astype(float)
    total = frame.sums(y)
    whole = frame.spread(frame.total)
    others = frame.spread(count - 1)
    level = (whole * r - frame.spread(total)) / 2

    def square(i: Ints, j: Ints) -> Floats:
        product = np.subtract(*sides(r, i, j)) * np.subtract(*sides(x, i, j))
        return (np.add(*sides(level, i, j)) + others[i][:, :, None] * product / 2) ** 2

    pairs = pair_sum(frame, square)
    if pairs is None:
        return None
    u, v = (w - frame.spread(frame.sums(w) / count) for w in (r, x))
    rows = (others - 1) * level + frame.spread(frame.sums(level))
    rows += others / 2 * ((others + 1) * u * v + frame.spread(frame.sums(u * v)))
    f2, f3, f4 = np.cumprod([divide(frame.n - k, count - k) for k in range(4)], axis=0)[1:]
    spread = (f2 - 2 * f3 + f4) * pairs / 2 + (f3 - f4) * frame.sums(rows**2)
    variance = np.where(frame.n < count, spread / (frame.n * (frame.n - 1.0) / 2) ** 2, 0)
    return Truth(total, np.maximum(variance, 0))

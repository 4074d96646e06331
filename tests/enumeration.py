"""Every sample that a scheme can draw, from its definition and with none of the package's code.

Each function takes sizes and n, and yields outcomes. `stack` makes each outcome a stratum of one
large sample, so that a single call estimates from them all.
"""

from collections import Counter
from itertools import combinations, combinations_with_replacement, pairwise, permutations, product
from math import comb, factorial, prod
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import quad
from scipy.optimize import fsolve


class Outcome(NamedTuple):
    chance: float
    units: tuple
    hits: tuple | None = None
    draw: tuple | None = None
    groups: tuple | None = None  # for every unit of the frame


def inclusion(outcomes, count):
    """The matrix of π_ij, with π_i on the diagonal."""
    joint = np.zeros((count, count))
    for outcome in outcomes:
        units = sorted(set(outcome.units))
        joint[np.ix_(units, units)] += outcome.chance
    return joint


def _by_weight(samples, weigh):
    weights = {sample: weigh(list(sample)) for sample in samples}
    total = sum(weights.values())
    return [Outcome(weight / total, sample) for sample, weight in weights.items()]


def srs(x, n):
    return _by_weight(combinations(range(len(x)), n), lambda s: 1)


def poisson(x, n):
    pi = n * x / x.sum()
    for taken in product([False, True], repeat=len(x)):
        yield Outcome(np.where(taken, pi, 1 - pi).prod(), tuple(np.flatnonzero(taken)))


def with_replacement(x, n):
    for draws in combinations_with_replacement(range(len(x)), n):
        hits = Counter(draws)
        orders = factorial(n) / prod(map(factorial, hits.values()))
        yield Outcome(orders * (x / x.sum())[list(draws)].prod(), tuple(hits), tuple(hits.values()))


def sampford(x, n):
    pi = n * x / x.sum()
    odds = pi / (1 - pi)
    return _by_weight(combinations(range(len(x)), n), lambda s: (1 - pi[s]).sum() * odds[s].prod())


def _tuned(scheme, x, n):
    """The scheme on the working sizes that make π_i ∝ x."""

    def gap(logs):
        reached = np.diag(inclusion(scheme(np.exp(np.append(logs, 0)), n), len(x)))
        return (reached - n * x / x.sum())[:-1]

    logs = fsolve(gap, np.log(x / x[-1])[:-1], xtol=1e-13, full_output=True)[0]
    return scheme(np.exp(np.append(logs, 0)), n)


def max_entropy(x, n):
    return _tuned(
        lambda w, n: _by_weight(combinations(range(len(w)), n), lambda s: w[s].prod()), x, n
    )


def systematic(x, n):
    ends = np.cumsum(n * x / x.sum())
    cuts = np.unique(np.append(ends % 1, [0, 1]).round(12))
    for low, high in pairwise(cuts):
        yield Outcome(high - low, tuple(np.searchsorted(ends, (low + high) / 2 + np.arange(n))))


def _merged(outcomes):
    chances = Counter()
    for outcome in outcomes:
        chances[tuple(sorted(outcome.units))] += outcome.chance
    return [Outcome(chance, units) for units, chance in chances.items()]


def hartley_rao(x, n):
    return _merged(
        Outcome(outcome.chance / factorial(len(x)), tuple(order[k] for k in outcome.units))
        for order in permutations(range(len(x)))
        for outcome in systematic(x[list(order)], n)
    )


def successive(x, n):
    for order in permutations(range(len(x)), n):
        drawn = x[list(order)]
        left = x.sum() - np.cumsum(drawn) + drawn
        yield Outcome((drawn / left).prod(), order, draw=tuple(range(1, n + 1)))


def yates_grundy(x, n):
    return _merged(_tuned(successive, x, n))


def ht_quadratic(x, n):
    return _merged(successive(1 - np.sqrt(1 - 4 * x / x.sum()), n))


def inverse(x, n):
    """Cut off where the chance left over is below 1e-11, for shares of a quarter or so."""
    p = x / x.sum()
    for units in combinations(range(len(x)), n):
        share = p[list(units)]
        for hits in product(range(1, 36), repeat=n):
            orders = factorial(sum(hits)) / prod(map(factorial, hits))
            if (chance := orders * (share**hits).prod() * (1 - share.sum())) > 1e-15:
                yield Outcome(chance, units, hits)


def _filled_up(first_draws, count, n):
    return _merged(
        Outcome(first.chance / comb(count - len(first.units), len(rest)), first.units + rest)
        for first in first_draws
        for rest in combinations(set(range(count)) - set(first.units), n - len(first.units))
    )


def midzuno(x, n):
    return _filled_up(successive(x, 1), len(x), n)


def midzuno_revised(x, n):
    return _tuned(midzuno, x, n)


def rao_two_draws(x, n):
    return _filled_up(successive(x, 2), len(x), n)


def _splits(count, parts):
    """Each way to cut the units into groups as equal as can be, as the units' group numbers."""
    numbers = set(permutations([unit % parts for unit in range(count)]))
    return [
        np.array(split)
        for split in sorted(numbers)
        if list(dict.fromkeys(split)) == sorted(set(split)) or count % parts
    ]


def rao_hartley_cochran(x, n):
    splits = _splits(len(x), n)
    for split in splits:
        for units in product(*(np.flatnonzero(split == g) for g in range(n))):
            chance = prod(x[unit] / x[split == split[unit]].sum() for unit in units)
            yield Outcome(chance / len(splits), units, groups=tuple(split))


def _durbin_within(x, members):
    return [o._replace(units=tuple(members[list(o.units)])) for o in sampford(x[members], 2)]


def one_of_three(x, n):
    splits = _splits(len(x), 3)
    for split, group in product(splits, range(3)):
        members = np.flatnonzero(split == group)
        for pair in _durbin_within(x, members):
            chance = pair.chance * x[members].sum() / x.sum() / len(splits)
            yield Outcome(chance, pair.units, groups=tuple(split))


def random_groups(x, n):
    splits = _splits(len(x), 3)
    for split in splits:
        pairs = [_durbin_within(x, np.flatnonzero(split == group)) for group in range(3)]
        for out in range(3):
            chance = (1 - 2 * x[split == out].sum() / x.sum()) / len(splits)
            for a, b in product(*pairs[:out], *pairs[out + 1 :]):
                yield Outcome(chance * a.chance * b.chance, a.units + b.units, groups=tuple(split))


def stevens(x, n):
    sizes, counts = np.unique(x, return_counts=True)
    for drawn in with_replacement(sizes * counts, n):
        picks = [
            list(combinations(np.flatnonzero(x == sizes[kind]), hits))
            for kind, hits in zip(drawn.units, drawn.hits, strict=True)
        ]
        for choice in product(*picks):
            yield Outcome(drawn.chance / prod(map(len, picks)), sum(choice, ()))


def sen_pairs(x, n):
    for pairs in product(_merged(successive(x, 2)), repeat=n // 2):
        numbers = tuple(np.repeat(np.arange(1, n // 2 + 1), 2))
        yield Outcome(
            prod(p.chance for p in pairs), sum((p.units for p in pairs), ()), draw=numbers
        )


def _least_keys(x, n, key, below):
    """`key(u, π)` is a unit's key, and `below(t, π)` the chance that it is less than t."""
    pi = n * x / x.sum()

    def others_fit(u, last, units):
        chance = below(key(u, pi[last]), pi)
        fits = np.where(np.isin(range(len(x)), units), chance, 1 - chance)
        return np.delete(fits, last).prod()

    for units in combinations(range(len(x)), n):
        parts = (
            quad(others_fit, 0, 1, (last, units), points=np.minimum(pi[last] / pi, 1))[0]
            for last in units
        )
        yield Outcome(sum(parts), units)


def pareto(x, n):
    return _least_keys(
        x, n, lambda u, pi: u / (1 - u) * (1 - pi) / pi, lambda t, pi: t * pi / (1 - pi + t * pi)
    )


def sequential_poisson(x, n):
    return _least_keys(x, n, lambda u, pi: u / pi, lambda t, pi: np.minimum(t * pi, 1))


def brewer(x, n):
    pi, orders = n * x / x.sum(), []
    for order in permutations(range(len(x)), n):
        chance = 1
        for done, unit in enumerate(order):
            mass = n - pi[list(order[:done])].sum()
            weight = pi * (mass - pi) / (mass - (n - done) * pi)
            weight[list(order[:done])] = 0
            chance *= weight[unit] / weight.sum()
        orders.append(Outcome(chance, order))
    return _merged(orders)


def capped(x, n):
    """Probabilities ∝ x that add up to n, with none above 1."""
    pi = n * x / x.sum()
    while (pi > 1).any():
        certain = pi >= 1
        pi = np.where(certain, 1, (n - certain.sum()) * x / (x[~certain].sum() or 1))
    return pi


def tille(x, n):
    outcomes = [Outcome(1, tuple(range(len(x))))]
    for k in range(len(x) - 1, n - 1, -1):
        risk = 1 - capped(x, k) / capped(x, k + 1)
        outcomes = _merged(
            Outcome(outcome.chance * risk[unit], tuple(set(outcome.units) - {unit}))
            for outcome in outcomes
            for unit in outcome.units
            if risk[unit] > 1e-12
        )
    return outcomes


def _duels(p, next_pair, chance=1):
    undecided = np.flatnonzero((p > 1e-12) & (p < 1 - 1e-12))
    if not len(undecided):
        yield Outcome(chance, tuple(np.flatnonzero(p > 0.5)))
        return
    i, j = next_pair(undecided)
    high = min(p[i] + p[j], 1)
    low = p[i] + p[j] - high
    for winner, loser in ((i, j), (j, i)):
        after = p.copy()
        after[[winner, loser]] = high, low
        yield from _duels(after, next_pair, chance * (p[winner] - low) / (high - low))


def pivotal(x, n):
    return _merged(_duels(n * x / x.sum(), lambda undecided: undecided[:2]))


def local_pivotal(x, n, points):
    def closest(undecided):
        return min(
            combinations(undecided, 2), key=lambda ij: np.linalg.norm(points[ij[0]] - points[ij[1]])
        )

    return _merged(_duels(n * x / x.sum(), closest))


def stack(units, outcomes, m=None):
    """A frame with a copy of `units` for each outcome, the outcomes' rows, and their chances.

    `units` has the column `unit`. With `m`, an SRS of m of each unit's rows is listed too.
    """
    members = list(units.groupby("unit").indices.values())
    choices = [list(combinations(rows, min(m or len(rows), len(rows)))) for rows in members]
    rows, chances, groups = [], [], []
    for outcome in outcomes:
        blank = [1] * len(outcome.units)
        for picked in product(*(choices[unit] for unit in outcome.units)):
            facts = zip(picked, outcome.hits or blank, outcome.draw or blank, strict=True)
            rows += [(len(chances), row, *rest) for some, *rest in facts for row in some]
            chances.append(outcome.chance / prod(len(choices[unit]) for unit in outcome.units))
            groups.append(outcome.groups or [0] * len(members))
    listed = pd.DataFrame(rows, columns=["run", "row", "hits", "draw"])
    frame = pd.DataFrame({"run": range(len(chances))}).merge(units, how="cross")
    frame["groups"] = np.array(groups)[frame["run"], frame["unit"]]
    sample = frame.iloc[listed["run"] * len(units) + listed["row"]]
    return (
        frame,
        sample.assign(hits=listed["hits"].to_numpy(), draw=listed["draw"].to_numpy()),
        np.array(chances),
    )


def moments(result, chances):
    """From estimates by run: their mean, their variance, and the mean of the variance estimates."""
    estimate, variance = (
        values.reindex(range(len(chances)), fill_value=0).to_numpy()
        for values in (result.estimate, result.variance)
    )
    mean = chances @ estimate
    return mean, chances @ (estimate - mean) ** 2, chances @ variance

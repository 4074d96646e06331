"""The jackknife, the bootstrap and half-samples.

Each turns a history's `DrawTerms` into one matrix for each draw: finest units × replicates, holding
the change in the unit's weight as a share of that weight.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from pydesign._arrays import (
    Floats,
    divide,
    first_members,
    group_order,
    renumber,
    slices,
    starts,
    sums,
)
from pydesign._errors import SurveyError
from pydesign._limits import BLOCK_CELLS
from pydesign._progress import progress
from pydesign.design._replicates import default_scale
from pydesign.replication._draw_terms import DrawTerms, PlacedTerm
from pydesign.variance._history import Event
from pydesign.variance._replicate_weights import refuse_too_many

_CELLS_AT_ONCE = 2**18  # this fixes the bootstrap that a seed draws
# Takes values by row at one event to the rows at a later one.
Carry = Callable[[Floats, Event, Event], Floats]


@dataclass(frozen=True, eq=False)
class Changes:
    """What a method makes: each draw's matrix of changes, and each replicate's scale."""

    by_draw: list[Floats]
    coefficients: Floats
    # Whether a later draw's change multiplies the replicate's weight, and not the sample's.
    compound: bool = False


def blank_changes(draws: Sequence[DrawTerms], count: int) -> list[Floats]:
    refuse_too_many(sum(draw.finest.count for draw in draws), count)
    return [np.zeros((draw.finest.count, count)) for draw in draws]


def _runs(count: int, length: int, cells: int = _CELLS_AT_ONCE) -> list[slice]:
    """Slices of `count` rows or columns of this length, each with at most so many cells."""
    return slices(count, max(1, cells // max(length, 1)))


def column_runs(matrix: Floats) -> list[slice]:
    """Slices of a matrix's replicates, so that no second matrix of its size need be made."""
    return _runs(matrix.shape[1], len(matrix), BLOCK_CELLS)


def jackknife(draws: Sequence[DrawTerms]) -> Changes:
    """Each replicate drops one draw, and scales up the others of its stratum."""
    count = sum(int(np.count_nonzero(p.squares.a)) for draw in draws for p in draw.terms)
    changes, coefficients, done = blank_changes(draws, count), [], 0
    for draw, matrix in zip(draws, changes, strict=True):
        for placed in draw.terms:
            term, unit = placed.squares, placed.unit[:, None]
            live = np.flatnonzero(term.a)
            for run in _runs(len(live), len(unit)):
                dropped = live[run]
                kept, hits = 1 - term.b[dropped], term.multiple[dropped]
                change = (term.group[unit] == term.group[dropped]) * term.b[unit]
                change = (change - (unit == dropped) / hits) / kept
                matrix[:, done : done + len(dropped)] = np.where(
                    abs(change + 1) < 1e-14, -1, change
                )
                coefficients.append(term.a[dropped] * (hits * kept) ** 2)
                done += len(dropped)
    return Changes(changes, np.concatenate(coefficients), compound=True)


def _deal(placed: PlacedTerm, matrix: Floats, rng: Generator) -> None:
    """Add one stage's changes under the grouped jackknife to `matrix`."""
    term, count = placed.squares, matrix.shape[1]
    live = rng.permutation(np.flatnonzero(term.a))
    live = live[np.argsort(term.group[live], kind="stable")]
    stratum = term.group[live]
    group = np.arange(len(live)) % count
    n = np.bincount(stratum, minlength=term.count)
    cell = renumber(stratum * count + group, term.count * count)[0]
    crowding = sums(stratum, np.bincount(cell)[cell], term.count)  # Σ n_r² by stratum
    size = divide(n - 1, n - divide(crowding, n))[stratum]
    # That factor allows for residuals that add up to 0. Those of lone units do not, and random
    # signs take out their cross-products instead.
    whole = (n == sums(term.group, term.b > 0, term.count))[stratum] & (n[stratum] > 1)
    c = np.sqrt(term.a[live] * np.where(whole, size, 1) * count / (count - 1))
    c *= np.where(whole, 1, rng.choice([-1, 1], len(live)))
    for run in column_runs(matrix):
        here = np.flatnonzero((group >= run.start) & (group < run.stop))
        column = group[here] - run.start
        taken = np.zeros((term.count, run.stop - run.start))
        np.add.at(taken, (stratum[here], column), c[here] * term.multiple[live[here]])
        change = term.b[:, None] * taken[term.group]
        change[live[here], column] -= c[here]
        matrix[:, run] += placed.on_finest(change)


def grouped_jackknife(draws: Sequence[DrawTerms], count: int, rng: Generator) -> Changes:
    """Kott's (2001) delete-a-group jackknife, rescaled to stay unbiased in small strata."""
    terms = [placed for draw in draws for placed in draw.terms]
    units = sum(int(np.count_nonzero(p.squares.a)) for p in terms if p.stage is terms[0].stage)
    if count > units:
        raise SurveyError(
            f"n = {count:,} groups is more than the {units:,} units that were drawn at random. "
            "Lower n, or leave it out for one replicate for each unit."
        )
    changes = blank_changes(draws, count)
    for draw, matrix in zip(draws, changes, strict=True):
        for placed in draw.terms:
            _deal(placed, matrix, rng)
    return Changes(changes, np.full(count, default_scale("jackknife", count, None)))


def _resample(
    placed: PlacedTerm, matrix: Floats, square: Floats, compound: bool, rng: Generator
) -> Floats:
    """Put one stage's bootstrap changes into `matrix`, and return the factor on `square`.

    `square` is the mean square of each finest unit's factors from the stages so far.
    """
    term, unit = placed.squares, placed.unit
    hits = np.maximum(term.multiple, 1)
    # The factors so far multiply this stage's variance by their mean square.
    so_far = divide(sums(unit, square, len(hits)), np.bincount(unit, minlength=len(hits)), 1.0)
    shrink = np.sqrt(term.a * hits * (1 - term.b) / so_far)
    order = group_order(term.group, term.count)
    members = np.repeat(order, (hits * (term.b > 0))[order].astype(int))
    n = np.bincount(term.group[members], minlength=term.count)
    group = np.repeat(np.arange(term.count), np.maximum(n - 1, 0))
    unmatched = np.flatnonzero((term.a > 0) & (term.b == 0))  # nothing to resample them against
    # Draws of a fixed number are centred, which would lose the variance of Σ shrink × residual.
    # That sum is 0 if a stratum's units shrink alike. Otherwise it comes back with a random sign,
    # from a stream of its own so that the draws stay the same.
    uneven = shrink - sums(term.group, term.b * hits * shrink, term.count)[term.group]
    uneven *= (np.abs(uneven) > 1e-9) * hits * np.sqrt(divide(term.b, 1 - term.b))
    signs = np.random.default_rng(copy.deepcopy(rng).integers(2**63)) if uneven.any() else None
    column_spans = _runs(matrix.shape[1], len(unit))
    for run in progress("Resampling", column_spans):
        width = run.stop - run.start
        picked = members[starts(n)[group] + rng.integers(n[group], size=(width, len(group)))]
        cell = picked * width + np.arange(width)[:, None]
        drawn = np.bincount(cell.ravel(), minlength=len(hits) * width).reshape(-1, width)
        change = (shrink * (term.b > 0))[:, None] * (
            drawn * divide(1.0, 1 - term.b)[:, None] - hits[:, None]
        )
        if signs is not None:
            change += uneven[:, None] * signs.choice([-1, 1], (term.count, width))[term.group]
        # Unequal shrinkage would move the stratum's total weight, so that is taken back.
        balance = term.b[:, None] * sums(term.group, change, term.count)[term.group]
        if len(unmatched):
            change[unmatched] = shrink[unmatched, None] * rng.choice(
                [-1, 1], (len(unmatched), width)
            )
        if compound:
            matrix[:, run] *= (1 + change / hits[:, None] - balance)[unit]
        else:
            matrix[:, run] += (change / hits[:, None] - balance)[unit]
    return 1 + compound * replace(term, a=term.a / so_far).diagonal()[unit]


def _spans_parents(placed: PlacedTerm) -> bool:
    """Whether units are compared with those of other parents, as when each has only one."""
    assert placed.stage is not None
    term, parent = placed.squares, placed.stage.parent[placed.stage.stratum]
    compared = term.b > 0
    one_parent = np.zeros(term.count, dtype=int)
    one_parent[term.group[compared]] = parent[compared]
    return bool((parent != one_parent[term.group])[compared].any())


def bootstrap(draws: Sequence[DrawTerms], count: int, rng: Generator, carry: Carry) -> Changes:
    """Rao and Wu's (1988) rescaled draws of n − 1 from n, at every stage that counts."""
    changes, by_row = blank_changes(draws, count), None
    # Changes that cancel over several parents no longer would, once those had their own factors.
    stages = (draw for draw in draws if draw.event.stage_count)
    compound = not any(_spans_parents(placed) for draw in stages for placed in draw.terms)
    for place, (draw, matrix) in enumerate(zip(draws, changes, strict=True)):
        finest, square = draw.finest, np.ones(draw.finest.count)
        if by_row is not None:
            square[finest.codes] = carry(by_row, draws[place - 1].event, draw.event)
        matrix += 1
        for placed in draw.terms:
            square = square * _resample(placed, matrix, square, compound, rng)
        for rows in _runs(len(matrix), count):
            matrix[rows][np.abs(matrix[rows]) < 1e-12] = 0
        matrix -= 1
        by_row = square[finest.codes]
    return Changes(changes, np.full(count, default_scale("bootstrap", count, None)), compound)


def half_samples(
    draws: Sequence[DrawTerms], count: int | None, fay: float, rng: Generator
) -> Changes:
    """Balanced repeated replication: each stratum's pair follows a column of a Hadamard matrix.

    Respondents have no pairs. They take the columns in turn, with random signs.
    """
    patterns, used = [], 0
    for place, draw in enumerate(draws):
        for placed in draw.terms:
            term, stage = placed.squares, placed.stage
            live = term.a != 0
            if stage is None:
                sign = np.sqrt(term.a) * rng.choice([-1, 1], len(live))
                patterns.append((place, sign, used + np.cumsum(live) - 1))
                continue
            unpaired = live & ((term.b != 0.5) | (term.multiple != 1))
            stage.refuse(
                sums(stage.stratum, unpaired, len(stage.parent)) > 0,
                "Balanced repeated replication needs exactly two random units in each stratum",
                "Use 'jackknife' or 'bootstrap'.",
            )
            paired = np.isin(term.group, term.group[live]) & (term.b > 0)
            pair, present = renumber(term.group[paired], term.count)
            first = np.isin(np.arange(len(pair)), first_members(pair, len(present)))
            sign = np.zeros(len(live))
            column = np.zeros(len(live), dtype=int)
            size = np.sqrt(np.bincount(pair, term.a[paired]) / 4)[pair]
            sign[paired], column[paired] = np.where(first, size, -size), used + pair
            patterns.append((place, sign[placed.unit], column[placed.unit]))
            used += len(present)
    least = max(4, 2 ** used.bit_length())
    if count is not None and (count < least or count & (count - 1)):
        raise SurveyError(
            f"For 'brr' here, n must be a power of two, {least} or more. Or leave it out."
        )
    count = count or least
    changes = blank_changes(draws, count)
    # Sylvester's Hadamard matrix: the sign is the parity of the bits that row and column share.
    signs = np.array([1 - 2 * (k.bit_count() % 2) for k in range(count)])
    for place, sign, column in patterns:
        for run in _runs(count, len(sign)):
            hadamard = signs[(1 + column[:, None] % (count - 1)) & np.arange(count)[run]]
            changes[place][:, run] += (1 - fay) * sign[:, None] * hadamard
    return Changes(changes, np.full(count, default_scale("brr", count, fay)))

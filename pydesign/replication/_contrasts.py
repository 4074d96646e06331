"""Replicates from contrasts: Fay's generalized method, and successive differences.

A variance that is a sum of squared contrasts, Σ_j (c_j′z)², comes out of replicates in which a
unit's weight changes by Σ_j H_rj c_j, if the columns of H are orthogonal. With fewer replicates
than contrasts, columns are used again with random signs, which keeps the variance unbiased.

Successive differences take a Hadamard matrix for H. Paley (1933) builds one of order q + 1 or
2(q + 1) from the squares of the field with q elements, and any matrix can be doubled. With q a
prime or a prime's square, that gives every multiple of 4 up to 88, and most of those beyond.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count as counting
from math import isqrt

import numpy as np
from numpy.random import Generator
from scipy.sparse.csgraph import connected_components

from pydesign._arrays import Floats, Ints, divide, equal_values, group_order, starts, sums
from pydesign._errors import SurveyError, warn
from pydesign._limits import MOST_GENERALIZED_UNITS
from pydesign.replication._draw_terms import DrawTerms, PlacedTerm
from pydesign.replication._resampling import Changes, blank_changes, column_runs
from pydesign.schemes._forms import CentredSquares, Form, Term
from pydesign.variance._matrices import from_entries
from pydesign.variance._replicate_weights import refuse_too_many
from pydesign.variance._stages import StageVariance

# ----- a variance as contrasts, and Fay's generalized method


@dataclass(frozen=True, eq=False)
class ContrastSet:
    """Contrasts whose squares add up to one part of the variance."""

    count: int
    # Takes a row of H for each contrast, and gives each finest unit's changes.
    changes: Callable[[Floats], Floats]
    is_overstated: bool = False  # the form had negative eigenvalues, which were dropped


def _of_squares(placed: PlacedTerm) -> ContrastSet:
    """The contrasts of a sum of squares: one for each deviation from a mean."""
    term = placed.squares
    live = np.flatnonzero(term.a)

    def changes(pattern: Floats) -> Floats:
        own = np.zeros((len(term.a), pattern.shape[1]))
        own[live] = np.sqrt(term.a[live])[:, None] * pattern
        pulls = sums(term.group, term.multiple[:, None] * own, term.count)[term.group]
        return placed.on_finest(term.own * own - term.b[:, None] * pulls)

    return ContrastSet(len(live), changes)


def refuse_large_block(units: int, remedy: str) -> None:
    if units > MOST_GENERALIZED_UNITS:
        raise SurveyError(
            f"Generalized replicates of this design need the eigenvectors of a matrix of {units:,} "
            f"units or rows, and the limit is {MOST_GENERALIZED_UNITS:,}. {remedy}"
        )


def of_matrices(blocks: Sequence[tuple[Ints, Floats]], units: int, unit: Ints) -> ContrastSet:
    """The contrasts of a quadratic form: its eigenvectors, times the roots of their eigenvalues.

    `blocks` are stacks of its diagonal blocks, each with the units of its rows. `unit` leads from
    the finest units to the form's.
    """
    values = []
    rows = []
    columns = []
    found = 0
    negative = False
    for members, matrices in blocks:
        roots, vectors = np.linalg.eigh((matrices + matrices.swapaxes(1, 2)) / 2)
        largest = np.abs(roots).max(axis=1, keepdims=True)
        negative |= bool((roots < -1e-8 * largest).any())
        block, place = np.nonzero(roots > 1e-10 * largest)
        values.append((vectors[block, :, place] * np.sqrt(roots[block, place])[:, None]).ravel())
        rows.append(members[block].ravel())
        columns.append(np.repeat(found + np.arange(len(block)), members.shape[1]))
        found += len(block)
    value, row, column = map(np.concatenate, (values, rows, columns))
    matrix = from_entries(value, row, column, (units, found))
    return ContrastSet(found, lambda pattern: (matrix @ pattern)[unit], negative)


def _blocks(terms: Sequence[Term], units: int) -> Iterator[tuple[Ints, Floats]]:
    """The matrix of the sum of these terms, for the sets of units that they tie together."""
    members = [np.arange(units) if term.units is None else term.units for term in terms]
    leaders = []
    for term, own in zip(terms, members, strict=True):
        leader = np.zeros(term.group.max() + 1, dtype=int)
        leader[term.group] = own
        leaders.append(leader[term.group])
    tail, head = np.concatenate(members), np.concatenate(leaders)
    links = from_entries(np.ones(len(tail)), tail, head, (units, units))
    count, block = connected_components(links, directed=False)
    size, order = np.bincount(block), group_order(block, count)
    remedy = "Give the stage variance='brewer', or use replicate('bootstrap')."
    refuse_large_block(int(size.max()), remedy)
    place = np.empty(units, dtype=int)
    place[order] = np.arange(units) - starts(size)[block[order]]
    # All the blocks lie end to end in one array, row after row.
    cells = size * size
    flat = np.zeros(cells.sum())
    row_start = (starts(cells)[block] + place * size[block]).astype(int)
    for term, own in zip(terms, members, strict=True):
        flat[row_start[own] + place[own]] += term.diagonal()
        for i, j, entries in term.cross_blocks():
            flat[row_start[own[i]][:, :, None] + place[own[j]][:, None, :]] += entries
    for width, which in equal_values(size):
        rows = order[starts(size)[which, None] + np.arange(width)]
        yield rows, flat[row_start[rows][:, :, None] + np.arange(width)]


def contrast_sets(draw: DrawTerms) -> list[ContrastSet]:
    found: list[ContrastSet] = []
    for stage in dict.fromkeys(placed.stage for placed in draw.terms):
        own = [placed for placed in draw.terms if placed.stage is stage]
        if all(isinstance(p.term, CentredSquares) and p.term.a.min() >= 0 for p in own):
            found += map(_of_squares, own)
        else:
            blocks = list(_blocks([placed.term for placed in own], own[0].units))
            found.append(of_matrices(blocks, own[0].units, own[0].unit))
    return found


def _changes(
    draws: Sequence[DrawTerms],
    sets: Sequence[Sequence[ContrastSet]],
    columns: Callable[[Ints, slice], Floats],
    count: int,
    scramble: bool,
    rng: Generator,
) -> list[Floats]:
    """Give each contrast a column of H other than the first, which is all ones.

    If the rows of H are smooth waves, `scramble` them. On a sorted file, the few longest waves
    would otherwise hold all the variance, in changes too large for a statistic that is not linear.
    """
    contrasts = sum(each.count for own in sets for each in own)
    turn, sign = np.arange(contrasts), np.ones(contrasts)
    if contrasts >= count:
        turn = rng.permutation(contrasts) if scramble else turn
        sign = rng.choice([-1.0, 1.0], contrasts)
    elif scramble:  # any signs give a total the same variance, so these need not be the user's
        sign = np.random.default_rng(0).choice([-1.0, 1.0], contrasts)
    changes, done = blank_changes(draws, count), 0
    for matrix, own in zip(changes, sets, strict=True):
        for each in own:
            span = slice(done, done + each.count)
            numbers = 1 + turn[span] % (count - 1)
            for run in column_runs(matrix):
                matrix[:, run] += each.changes(columns(numbers, run) * sign[span, None])
            done += each.count
    return changes


def generalized(
    draws: Sequence[DrawTerms], sets: Sequence[Sequence[ContrastSet]], n: int | None, rng: Generator
) -> Changes:
    """Fay (1989), on the matrix H_rj = cos(2πrj/R) + sin(2πrj/R), which exists for every R."""
    exact = sum(each.count for own in sets for each in own) + 1
    count = n or exact
    refuse_too_many(sum(draw.finest.count for draw in draws), count)
    if any(each.is_overstated for own in sets for each in own):
        warn(
            "The design's variance formula can be negative, which replicates cannot. Its negative "
            "eigenvalues are set to 0, so the variance is overstated."
        )
    if count < exact:
        warn(
            f"With n = {count:,} the variance is unbiased but has noise of its own. It takes "
            f"{exact:,} replicates to give the design's exactly."
        )
    angle = 2 * np.pi * np.arange(count) / count
    wave = np.cos(angle) + np.sin(angle)

    def columns(numbers: Ints, run: slice) -> Floats:
        return wave[np.outer(numbers, np.arange(count)[run]) % count]

    changes = _changes(draws, sets, columns, count, True, rng)
    deepest = sum(-matrix.min(initial=0) for matrix in changes)
    size = 0.9 / deepest if deepest > 0.9 else 1.0  # so that no factor falls below 0.1
    for matrix in changes:
        matrix *= size
    return Changes(changes, np.full(count, 1 / (count * size**2)))


# ----- successive differences (Fay and Train 1995)


def in_order_of_selection(stage: StageVariance) -> StageVariance:
    """The stage with the successive-difference form, as one contrast for each difference."""
    rule = stage.rule
    if rule.order is None:
        raise SurveyError(
            "replicate('sdr') needs the order in which the units were selected. Draw with "
            "scheme='systematic', or declare Stage(variance='successive_difference', draw=column)."
        )
    random = np.flatnonzero(rule.fraction < 1)
    random = random[np.lexsort((rule.order[random], stage.stratum[random]))]
    opens = np.flatnonzero(np.diff(stage.stratum[random]) == 0)
    n = stage.draws[stage.stratum]
    terms: list[Term] = []
    for first in (opens[opens % 2 == 0], opens[opens % 2 == 1]):  # pairs that do not overlap
        pair = np.column_stack([random[first], random[first + 1]])
        size = divide(n, 2 * (n - 1))[pair[:, 0]] * (1 - rule.fraction[pair].mean(axis=1))
        a = np.column_stack([4 * size, 0 * size]).ravel()  # z_i less the pair's mean is half of d
        group = np.repeat(np.arange(len(pair)), 2)
        terms.append(CentredSquares(group, a, np.full(len(a), 0.5), units=pair.ravel()))
    return replace(stage, rule=replace(rule, form=lambda: Form(terms, "")))


def successive_differences(draws: Sequence[DrawTerms], count: int, rng: Generator) -> Changes:
    if count > 2 * MOST_GENERALIZED_UNITS or count < 4 or not has_hadamard(count):
        start = min(count, 2 * MOST_GENERALIZED_UNITS)
        nearby = (start + sign * gap for gap in counting() for sign in (-1, 1))
        nearest = next(
            k for k in nearby if 4 <= k <= 2 * MOST_GENERALIZED_UNITS and has_hadamard(k)
        )
        raise SurveyError(
            f"'sdr' needs a Hadamard matrix of order n, and none of order {count:,} is known "
            f"here. The nearest is n={nearest}."
        )
    columns = hadamard(count).astype(np.int8).T  # as floats it can take 800 MB
    sets = [contrast_sets(draw) for draw in draws]
    changes = _changes(draws, sets, lambda which, run: columns[which, run] / 2, count, False, rng)
    return Changes(changes, np.full(count, 4 / count))


# ----- Hadamard matrices: square, of ±1, with orthogonal columns

_TWO = np.array([[1.0, 1.0], [1.0, -1.0]])


def _is_odd_prime(number: int) -> bool:
    return number > 2 and all(number % k for k in range(2, isqrt(number) + 1))


def _field_size(order: int) -> int | None:
    """The q from which Paley builds this order, which is a multiple of 4."""
    if _is_odd_prime(order - 1):
        return order - 1
    q = order // 2 - 1
    is_field = _is_odd_prime(q) or (isqrt(q) ** 2 == q and _is_odd_prime(isqrt(q)))
    return q if q % 4 == 1 and is_field else None


def has_hadamard(order: int) -> bool:
    if order % 4:
        return order == 2
    return _field_size(order) is not None or has_hadamard(order // 2)


def _jacobsthal(q: int) -> Floats:
    """1 where the difference of two of the field's elements is a square, −1 where it is not."""
    prime = q if _is_odd_prime(q) else isqrt(q)
    character = np.full(prime, -1.0)
    character[np.arange(prime) ** 2 % prime], character[0] = 1, 0
    if prime == q:
        return character[np.subtract.outer(np.arange(q), np.arange(q)) % q]
    # An element a + b√n, with n no square, is a square if its norm a² − n b² is one.
    a, b = (np.subtract.outer(part, part) for part in np.divmod(np.arange(q), prime))
    return character[(a**2 - int(character.argmin()) * b**2) % prime]


def hadamard(order: int) -> Floats:
    """A Hadamard matrix of this order, whose first column is all ones."""
    if order == 2:
        return _TWO
    if (q := _field_size(order)) is None:
        return np.kron(_TWO, hadamard(order // 2)).astype(float, copy=False)
    core = np.zeros((q + 1, q + 1))
    core[0, 1:], core[1:, 0], core[1:, 1:] = 1, (1 if q % 4 == 1 else -1), _jacobsthal(q)
    if q % 4 == 3:
        matrix = core + np.eye(q + 1)
    else:
        matrix = np.kron(core, _TWO) + np.kron(np.eye(q + 1), [[1, -1], [-1, -1]])
    return matrix * matrix[:, :1]

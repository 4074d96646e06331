"""Variance formulas for the Horvitz–Thompson total that several schemes share.

Each is a `Form` in z = y/π, over the units with π < 1.
"""

from __future__ import annotations

import numpy as np

from pydesign._arrays import Floats, Ints, divide, starts
from pydesign.schemes._forms import CentredSquares, Form, PairFunction, Pairs, Term, between_draws
from pydesign.schemes._frame import Draw, Refusal
from pydesign.schemes._pairs import sides

SUCCESSIVE = "successive_difference"
FORM_NAMES = {"yg": "Yates–Grundy", "ht": "Horvitz–Thompson form"}


def brewer_form(stratum: Ints, pi: Floats, reason: str = "") -> Form:
    """n/(n − 1) Σ (1 − π_i)(z_i − z̄)²."""
    words = "Brewer's approximation" + (f" ({reason})" if reason else "")
    return Form([between_draws(stratum, pi)], words, False, "brewer")


def replacement_form(stratum: Ints, certain: Floats) -> Form:
    """n/(n − 1) Σ (z_i − z̄)²."""
    words = "the with-replacement formula"
    return Form([between_draws(stratum, certain)], words, False, "wr")


def successive_differences(stratum: Ints, pi: Floats, order: Ints) -> Form:
    """n/(2(n − 1)) Σ (1 − (π_k + π_{k−1})/2)(z_k − z_{k−1})², in the order of selection.

    Pairs that begin at an even place share no unit, and nor do those that begin at an odd one.
    So each half is a term whose groups are pairs.
    """
    random = np.flatnonzero(pi < 1)
    random = random[np.lexsort((order[random], stratum[random]))]
    group = stratum[random]
    count = np.bincount(group)
    n = count[group]
    place = np.arange(len(random)) - starts(count)[group]
    terms: list[Term] = []
    for parity in (0, 1):
        first = np.flatnonzero((place % 2 == parity) & (place + 1 < n))
        pairs = np.column_stack([random[first], random[first + 1]])
        # A squared difference is twice the sum of squares about the pair's mean.
        factor = n[first] / (n[first] - 1) * (1 - pi[pairs].mean(axis=1))
        number = np.repeat(np.arange(len(pairs)), 2)
        half = np.full(len(number), 0.5)
        terms.append(CentredSquares(number, factor[number], half, units=pairs.ravel()))
    return Form(terms, "successive differences", False, SUCCESSIVE)


def pair_term(draw: Draw, pi: Floats, joint: PairFunction, variance: str) -> Pairs:
    """The Yates–Grundy or Horvitz–Thompson form, given π_ij for blocks of sampled units."""
    units = np.flatnonzero(pi < 1)

    def g(rows: Ints, columns: Ints) -> Floats:
        i, j = units[rows], units[columns]
        both = joint(i, j)
        impossible = (both <= 0) & (rows[:, :, None] != columns[:, None, :])
        if impossible.any():
            raise Refusal(
                "Two sampled units have a joint probability that is not positive",
                "Check the scheme, the sizes and the sample, or pass variance='brewer'.",
                draw.stratum[j[impossible.any(axis=(1, 2)), 0]],
            )
        return divide(np.multiply(*sides(pi, i, j)), both) - 1

    squares = 1 - pi[units] if variance == "ht" else None
    return Pairs(draw.stratum[units], g, squares=squares, units=units)

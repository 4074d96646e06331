"""Putting the units of each stratum in order."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pydesign._arrays import Array, Ints, renumber, starts


def _places(stratum: Ints, order: Ints) -> Ints:
    """Each unit's place in its stratum, from an order that takes the strata one by one."""
    count = np.bincount(stratum)
    place = np.empty(len(order), dtype=int)
    place[order] = np.arange(len(order)) - np.repeat(starts(count), count)
    return place


def places_by(stratum: Ints, values: Array) -> Ints:
    """Each unit's place in its stratum, from 0, as the values ascend. Ties keep their order."""
    return _places(stratum, np.lexsort((values, stratum)))


def sorted_places(stratum: Ints, ranks: Sequence[Ints], serpentine: bool) -> Ints:
    """The same by several columns, whose values are given as ranks from 0.

    In a serpentine, each column after the first goes up, down, up, … over the successive groups
    that the earlier columns form, so that neighbours in the list stay alike across groups.
    """
    units = len(stratum)
    strata = int(stratum.max(initial=0)) + 1
    # One integer stands for the stratum and the columns so far, since integers sort quickly.
    key, span = stratum.astype(np.int64), strata
    for depth, rank in enumerate(ranks):
        width = int(rank.max(initial=0)) + 1
        turns = serpentine and depth > 0
        if turns or span * width >= 2**63:
            key, present = renumber(key, span)
            span = len(present)
        if turns:
            first_group = np.full(strata, span)
            np.minimum.at(first_group, stratum, key)
            descends = (key - first_group[stratum]) % 2 == 1
            rank = np.where(descends, width - 1 - rank, rank)
        key = key * width + rank
        span = span * width
    if span * units >= 2**63:
        return _places(stratum, np.argsort(key, kind="stable"))
    # With the position in it no two keys are equal, so any sort gives the same order.
    return _places(stratum, np.sort(key * units + np.arange(units)) % units)


def order_from_places(count: Ints, place: Ints) -> Ints:
    """The units of a frame in the order of their places, which may have gaps."""
    room = np.maximum.reduceat(place, starts(count)) + 1
    slots = np.full(room.sum(), -1)
    slots[np.repeat(starts(room), count) + place] = np.arange(len(place))
    return slots[slots >= 0]

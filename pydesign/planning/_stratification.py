"""Cutting a frame or a sample into strata by size.

The units are sorted, and a rule finds the *cuts*: the number of units below each boundary.

    equal_size    about the same total of size in each stratum (Rao 1961, VI.D)
    cumrootf      equal steps in the running sum of √frequency (Dalenius and Hodges's rule)
    optimal       the least variance for the total of size

A sample's row counts as w units, and a stratum keeps two of its rows.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints
from pydesign._errors import (
    SurveyError,
    check_choice,
    check_integer,
    format_label,
    is_number,
    plural,
)
from pydesign._sameness import as_stored
from pydesign._types import Label
from pydesign.planning._optimal_strata import can_be_cut, optimal_cuts
from pydesign.planning._population import Population, read_values
from pydesign.sample._sample import Sample

_CLASSES_FOR_A_STRATUM = 20


def stratify(
    data: pd.DataFrame,
    size: Label,
    k: int,
    method: str,
    n: int | None,
    take_all: bool | float | None,
) -> pd.Series:
    population = Population.read(data, "stratify")
    columns = population.columns
    k = check_integer("k", k)
    method = check_choice("method", method, ("equal_size", "cumrootf", "optimal"))
    reference = columns.variable("size", size)
    sizes = read_values(columns, reference, signed=False)
    whole = "sample" if population.is_estimated else "frame"
    if len(sizes) < 2:
        raise SurveyError(
            f"The {whole} has one row, and a stratum needs two. Pass the whole {whole}."
        )
    n = _read_n(n, method, population)
    order = np.argsort(sizes, kind="stable")
    ascending, weights = sizes[order], population.weights[order]

    threshold, choose_top = _read_take_all(take_all, k, method, n)
    if threshold is not None:
        threshold = float(as_stored(threshold, columns.series(reference).dtype))
    taken = 0 if threshold is None else _count_taken(ascending, threshold, k)
    rest, weights, of_taken = (
        ascending[: len(sizes) - taken],
        *np.split(weights, [len(sizes) - taken]),
    )
    strata = k - 1 if taken else k
    if method == "optimal":
        top_rows = choose_top * (1 + population.is_estimated)
        units_taken = max(round(of_taken.sum()), taken)
        cuts = optimal_cuts(rest, weights, strata, n, top_rows=top_rows, already_taken=units_taken)
    else:
        if len(rest) < 2 * strata:
            raise SurveyError(
                f"k = {k:,} strata of two units or more need {2 * k:,} rows, and the {whole} has "
                f"{len(sizes):,}. Lower k to at most {len(sizes) // 2:,}."
            )
        rule = _equal_size_cuts if method == "equal_size" else _cumrootf_cuts
        cuts = rule(rest, weights, strata)
    labels = np.empty(len(sizes), dtype=int)
    labels[order] = np.searchsorted(np.append(cuts, len(rest)), np.arange(len(sizes)), side="right")
    if not population.is_estimated or len(sizes) == len(data):
        return pd.Series(labels, columns.data.index, name="stratum")
    return _with_weightless_rows(Sample.of(data), size, labels, ascending, labels[order])


def _with_weightless_rows(
    sample: Sample, size: Label, labels: Ints, ascending: Floats, in_order: Ints
) -> pd.Series:
    """A row of weight 0 joins the next row below it in size. Without a size it has no label."""
    sizes = sample.columns.numbers(sample.columns.variable("size", size))
    every = in_order[np.maximum(np.searchsorted(ascending, sizes, side="right") - 1, 0)]
    every[sample.of_rows(sample.record.weights) != 0] = labels
    found = pd.Series(every, sample.data.index, name="stratum")
    return found.astype("Int64").mask(np.isnan(sizes)) if np.isnan(sizes).any() else found


def _read_n(n: int | None, method: str, population: Population) -> int | None:
    if n is None:
        return None
    n = check_integer("n", n)
    population.check_sample_size(n, round(population.weights.sum()))
    if method != "optimal":
        raise SurveyError(
            f"method={method!r} does not use n. For the best cuts at that n, pass 'optimal'. Or "
            "leave n out."
        )
    return n


def _read_take_all(
    take_all: bool | float | None, k: int, method: str, n: int | None
) -> tuple[float | None, bool]:
    """The size from which units are taken, if it is given; and whether it is to be chosen."""
    is_flag = isinstance(take_all, bool | np.bool_)
    if take_all is None or (is_flag and not take_all):
        return None, False
    if not is_flag and not is_number(take_all):
        raise SurveyError(
            f"take_all must be True, or the size from which every unit is taken, not {take_all!r}."
        )
    if k < 2:
        raise SurveyError("With take_all, k counts the stratum taken whole. Raise k to 2 or more.")
    if not is_flag:
        return float(take_all), False
    if method != "optimal" or n is None:
        raise SurveyError(
            "take_all=True chooses the cut of least variance, which needs method='optimal' and n. "
            "Pass both, or give take_all the size from which every unit is taken."
        )
    return None, True


def _count_taken(ascending: Floats, threshold: float, k: int) -> int:
    below = int(np.searchsorted(ascending, threshold))
    if below == len(ascending):
        raise SurveyError(
            f"No unit has a size of take_all={format_label(threshold)} or more: the largest is "
            f"{format_label(ascending[-1])}. Lower take_all, or leave it out."
        )
    if below < 2 * (k - 1):
        or_fewer = f", or lower k to at most {below // 2 + 1:,}" if below >= 2 else ""
        raise SurveyError(
            f"take_all={format_label(threshold)} leaves {plural(below, 'unit')}, too few for "
            f"{plural(k - 1, 'stratum', 'strata')} of two or more. Raise take_all{or_fewer}."
        )
    return len(ascending) - below


def _equal_size_cuts(ascending: Floats, weights: Floats, strata: int) -> Ints:
    """From the top down, each stratum comes as near as it can to an equal share of what is left."""
    total_below = np.concatenate([[0.0], np.cumsum(weights * ascending)])
    cuts = np.zeros(strata - 1, dtype=int)
    units_left = len(ascending)
    for strata_below in range(strata - 1, 0, -1):
        wanted = total_below[units_left] * strata_below / (strata_below + 1)
        cut = int(np.searchsorted(total_below, wanted, side="right")) - 1
        if cut < units_left:
            shortfall = wanted - total_below[cut]
            excess = total_below[cut + 1] - wanted
            if excess <= shortfall + 1e-12 * wanted:  # on a tie the upper stratum takes fewer
                cut += 1
        units_left = int(np.clip(cut, 2 * strata_below, units_left - 2))
        cuts[strata_below - 1] = units_left
    return cuts


def _cumrootf_cuts(ascending: Floats, weights: Floats, strata: int) -> Ints:
    edges = np.linspace(ascending[0], ascending[-1], _CLASSES_FOR_A_STRATUM * strata + 1)
    # A unit on an edge is in the class above it, but for the largest.
    units_below = np.append(np.searchsorted(ascending, edges[1:-1]), len(ascending))
    weight_below = np.append(0.0, np.cumsum(weights))[units_below]
    running = np.cumsum(np.sqrt(np.diff(weight_below, prepend=0)))
    wanted = running[-1] * np.arange(1, strata) / strata
    above = np.searchsorted(running, wanted)
    below = np.maximum(above - 1, 0)
    below_is_nearer = wanted - running[below] <= running[above] - wanted + 1e-12 * running[-1]
    cuts = units_below[np.where(below_is_nearer, below, above)]
    if np.diff(cuts, prepend=0, append=len(ascending)).min() < 2:
        other = "optimal" if can_be_cut(ascending, strata) else "equal_size"
        raise SurveyError(
            "method='cumrootf' leaves a stratum with under two units: the sizes are too skewed, or "
            f"too few of them differ. Lower k, or use method={other!r}."
        )
    return cuts

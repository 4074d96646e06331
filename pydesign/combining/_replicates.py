"""The replicate weights of a combined sample: in blocks, or paired across the parts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pydesign._arrays import Floats, Ints, divide, first_members, renumber
from pydesign._errors import SurveyError
from pydesign._limits import MOST_REPLICATE_WEIGHTS
from pydesign.sample._parts import Parts
from pydesign.variance._replicate_weights import ReplicateWeights, WeightFactor


def _cells(replicates: ReplicateWeights, ratio: Floats) -> tuple[Ints, Ints]:
    """Each row's cell and each cell's first row. A cell's rows agree in `ratio` and all factors."""
    rows = np.arange(len(ratio))
    cell, count = np.zeros_like(rows), 1
    for matrix, group in replicates.factors:
        if group is None:
            return rows, rows
        cell, present = renumber(cell * len(matrix) + group, count * len(matrix))
        count = len(present)
    first = first_members(cell, count)
    helps = count < len(rows) and np.allclose(ratio, ratio[first][cell], 1e-13, 0)
    return (cell, first) if helps else (rows, rows)


def _require_paired(parts: Parts, each: Sequence[ReplicateWeights]) -> None:
    first = each[0]
    for place, (record, own) in enumerate(zip(parts.records, each, strict=True)):
        if not own.is_supplied or record.parts is not None:
            raise SurveyError(
                f"on='replicates' needs replicates that came with each part's file, and those of "
                f"{parts.title(place)} were made here. Combine the samples without replicates, and "
                "pass their units' key as on=."
            )
        differences = {
            "number": own.count != first.count,
            "scale": own.count == first.count
            and not np.allclose(own.coefficients, first.coefficients, 1e-9, 0),
            "centre": own.center != first.center,
        }
        if what := next((name for name, differs in differences.items() if differs), None):
            raise SurveyError(
                f"on='replicates' pairs the parts' replicates in order, and those of "
                f"{parts.title(0)} and {parts.title(place)} differ in {what}. Declare them alike "
                "or, if the samples are independent, leave out on=."
            )


def _checked(parts: Parts) -> list[ReplicateWeights]:
    """Each part's replicates, or an empty list."""
    having = [record.replicates is not None for record in parts.records]
    if any(having) and not all(having):
        raise SurveyError(
            f"All parts must have replicates, or none, and {parts.title(having.index(True))} has "
            f"them while {parts.title(having.index(False))} does not. Make them there too with "
            "svy.replicate, or combine the samples without replicates."
        )
    if parts.on and any(having):
        raise SurveyError(
            "Units cannot be matched by columns in samples with replicates. If replicate r is the "
            "same in every part, pass on='replicates'. Otherwise combine the samples without them."
        )
    if parts.pairs_replicates and not any(having):
        raise SurveyError(
            "on='replicates' needs supplied replicates, and the parts have none. Declare them, or "
            "pass the units' key as on=."
        )
    return [record.replicates for record in parts.records if record.replicates is not None]


def combined_replicates(parts: Parts) -> ReplicateWeights | None:
    """Independent parts each vary in a block of their own, while the others keep their weights."""
    if not (each := _checked(parts)):
        return None
    if parts.pairs_replicates:
        _require_paired(parts, each)
    blocks = each[:1] if parts.pairs_replicates else each
    coefficients = np.concatenate([own.coefficients for own in blocks])
    base = np.concatenate([np.ones(own.rows) if own.base is None else own.base for own in each])
    ratio = divide(parts.weights, base)
    cells = [_cells(own, ratio[span]) for own, span in zip(each, parts.spans, strict=True)]
    height = sum(len(first) for _, first in cells)
    if height * len(coefficients) > MOST_REPLICATE_WEIGHTS:
        raise SurveyError(
            f"Together, the parts' {len(coefficients):,} replicates would take "
            f"{height * len(coefficients) * 8e-9:,.1f} GB, and the limit is "
            f"{MOST_REPLICATE_WEIGHTS * 8e-9:g}. Combine fewer parts. For independent ones, you "
            "can also estimate from each, and write a - b.independent()."
        )
    matrix, group = np.empty((height, len(coefficients))), np.empty(len(base), dtype=int)
    top = left = 0
    for own, span, (cell, first) in zip(each, parts.spans, cells, strict=True):
        group[span], rows = top + cell, matrix[top : top + len(first)]
        rows[:] = ratio[span][first, None]
        for some in own.spans(len(first)):
            rows[:, left : left + own.count][:, some] = own._product(first, some)
        top, left = top + len(first), left + own.count * parts.are_independent
    center = each[0].center
    if parts.are_independent and any(own.center != "estimate" for own in each):
        center = "block mean"
    return ReplicateWeights(
        (WeightFactor(matrix, None if height == len(base) else group),),
        coefficients,
        " and ".join(dict.fromkeys(own.description for own in each)),
        None if all(own.base is None for own in each) else base,
        center,
    )

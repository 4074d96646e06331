"""Repeating a step in every replicate, and keeping our own replicates from going negative.

If the least ratio of a replicate's weight to the sample's is m < 0, all replicates are drawn
toward the sample's weights by the factor τ = (1 − m)/0.99, and their scale is multiplied by τ².
That leaves the variance of every total as it was.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pydesign._arrays import Floats
from pydesign._errors import SurveyError
from pydesign._limits import BLOCK_CELLS
from pydesign._spool import is_large, stacked_replicates
from pydesign.variance._replicate_weights import ReplicateWeights, WeightFactor, refuse_too_many
from pydesign.variance._steps import Step


class CannotAdjust(SurveyError):
    """A step has no solution, in the sample's weights or in one replicate (counted from 0)."""

    def __init__(self, message: str, replicate: int = 0) -> None:
        super().__init__(message)
        self.replicate = replicate


def ratios_in_blocks(
    replicates: ReplicateWeights, cells: int, solve: Callable[[slice], Floats], work: int = 0
) -> Floats:
    """The cells × replicates matrix of new weight / old weight, a block of replicates at a time.

    `solve` gives the columns for one block, and needs room for `work` numbers for each.
    """
    count = replicates.count
    if not replicates.is_supplied:
        refuse_too_many(cells, count)

    def solved(span: slice) -> Floats:
        try:
            return solve(span)
        except CannotAdjust as error:
            error.replicate += span.start
            raise

    spans = replicates.in_spans(max(work, cells), BLOCK_CELLS)
    if is_large(8 * cells * count):
        return stacked_replicates((solved(span).T for span in spans), cells).T
    ratios = np.empty((cells, count))
    for span in spans:
        ratios[:, span] = solved(span)
    return ratios


def _least_ratio(replicates: ReplicateWeights, weights: Floats) -> float:
    """The least ratio of a replicate's weight to the sample's, or 0 if none is negative."""
    if all(matrix.min(initial=0) >= 0 for matrix, _ in replicates.factors):
        return 0.0
    positive, least = np.flatnonzero(weights > 0), 0.0
    height = max(1, BLOCK_CELLS // replicates.count)
    for top in range(0, len(positive), height):
        rows = positive[top : top + height]
        least = min(least, (replicates.weights(rows).min(axis=1) / weights[rows]).min())
    return least


def never_negative(replicates: ReplicateWeights, weights: Floats) -> ReplicateWeights:
    """The replicates, shrunk by τ if we made them and some weight is negative."""
    if replicates.is_supplied or (least := _least_ratio(replicates, weights)) >= 0:
        return replicates
    tau = (1 - least) / 0.99
    (matrix, group), *others = replicates.factors
    if others or replicates.base is None or not np.array_equal(replicates.base, weights):
        refuse_too_many(len(weights), replicates.count)
        matrix, group = np.ones((len(weights), replicates.count)), None
        for span in replicates.spans(len(weights)):
            block, column = replicates.weights(span=span), weights[:, None]
            np.divide(block, column, out=matrix[:, span], where=column != 0)
        matrix -= 1
    else:
        matrix = matrix - 1
    matrix /= tau
    matrix += 1
    return replace(
        replicates,
        factors=(WeightFactor(matrix, group),),
        base=weights,
        coefficients=replicates.coefficients * tau**2,
        shrunk_by=replicates.shrunk_by * tau,
    )


def repeat_step(
    replicates: ReplicateWeights,
    step: Step,
    apply: Callable[[ReplicateWeights], ReplicateWeights] | None = None,
) -> ReplicateWeights:
    """The replicates after the step. `apply` stands in for its `apply_to_replicates`."""
    try:
        return never_negative((apply or step.apply_to_replicates)(replicates), step.weights)
    except CannotAdjust as error:
        raise SurveyError(
            f"Replicate {error.replicate + 1} cannot repeat the {step.words}. {error}"
        ) from None

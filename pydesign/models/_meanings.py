"""What each coefficient stands for, in plain data, so that a table can put it into words."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from pydesign.columns._model_matrix import ModelMatrix, Piece


class Part(NamedTuple):
    """One factor of a term."""

    name: str  # as in the formula, such as "C(race)" or "np.log(income)"
    column: Hashable | None  # the column, if the factor is just that or its categories
    level: Any = None  # the level that the coefficient picks out, if it picks out one
    reference: Any = None  # the level that it is compared with, if there is one
    levels: tuple[Any, ...] = ()  # all the factor's levels, in order
    suffix: str = ""  # patsy's, such as "[T.2]", a spline's "[0]" or a contrast's ".Linear"


class CoefficientMeaning(NamedTuple):
    term: str
    parts: tuple[Part, ...] = ()  # none for an intercept or a threshold
    category: Any = None  # in a multinomial model, the response's
    between: tuple[Any, ...] = ()  # for a threshold, the two categories that it parts


def _part(matrix: ModelMatrix, piece: Piece) -> Part:
    factor = matrix.factors[piece.factor]
    part = Part(factor.recipe.name, factor.recipe.column, suffix=piece.suffix)
    if factor.levels is None or piece.by_level is None:
        return part
    levels, marked = tuple(factor.levels), np.flatnonzero(piece.by_level)
    if len(marked) > 1 or piece.by_level.sum() != 1:
        return part._replace(levels=levels)
    reference = matrix.references[piece.factor]
    is_compared = reference is not None and piece.suffix.startswith("[T.")
    compared = levels[reference or 0] if is_compared else None
    return part._replace(level=levels[marked[0]], reference=compared, levels=levels)


def column_meanings(matrix: ModelMatrix) -> list[CoefficientMeaning]:
    return [
        CoefficientMeaning(
            matrix.term_name(matrix.terms[column.term]),
            tuple(_part(matrix, piece) for piece in column.pieces),
        )
        for column in matrix.columns
    ]

"""A formula's factors, turned into the columns of a model matrix.

Patsy chooses the contrasts and names the columns, from the levels alone. What it chooses is kept
as plain arrays, from which any column can be made for any rows.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from pydesign._arrays import Array, Bools, Floats, Ints, divide
from pydesign._coded_matrix import CodedMatrix, ModelRows, row_blocks
from pydesign._errors import SurveyError, format_labels
from pydesign._limits import (
    CACHED_CELLS,
    MOST_MODEL_CELLS,
    MOST_MODEL_COLUMNS,
    MOST_WEIGHTING_MODEL_CELLS,
)
from pydesign.columns._columns import Columns, formula_names
from pydesign.columns._conditioning import qr_triangle
from pydesign.columns._factors import Factor, Reading
from pydesign.formula._formula import Formula, Interaction, read_formula
from pydesign.formula._references import split


class Room(NamedTuple):
    """The largest model matrix that can be fitted in 4 GB."""

    columns: int
    cells: int
    takes_codes: bool = False  # a term of many categories is then one cell in each row


GLM_ROOM = Room(MOST_MODEL_COLUMNS, MOST_MODEL_CELLS, takes_codes=True)
_LEAST_CODED = 10  # columns of a term; fewer are quicker as numbers


class Piece(NamedTuple):
    """One factor's share in a column of the matrix, which is the product of its pieces."""

    factor: int
    place: int  # among the factor's own columns, or those of its contrast
    by_level: Floats | None = None  # for categories: that column of the contrast
    suffix: str = ""

    @property
    def level(self) -> int:
        """The level that it is the indicator of, or −1 if it is no indicator."""
        if self.by_level is None:
            return -1
        marked = np.flatnonzero(self.by_level)
        return int(marked[0]) if len(marked) == 1 and self.by_level[marked[0]] == 1 else -1


class MatrixColumn(NamedTuple):
    name: str
    term: int
    pieces: tuple[Piece, ...]  # none for the intercept


class _StandIn:
    """Patsy's protocol for a factor, met with one row, from which it chooses the contrasts."""

    origin = None

    def __init__(self, factor: Factor) -> None:
        self.factor = factor

    def name(self) -> str:
        return self.factor.recipe.name

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        factor = self.factor
        if factor.levels is None:
            return np.zeros((1, factor.values.shape[1]))
        levels = list(factor.levels)
        return patsy.builtins.C(_one(levels[0]), factor.contrast, levels)


def _one(value: Any) -> Array:
    array = np.empty(1, dtype=object)
    array[0] = value
    return array


def refuse_too_wide(
    formula: Formula, width: int, rows: int, most: Room = GLM_ROOM, spared: int = 0
) -> None:
    """`spared` is how many fewer cells each row has, for its terms that are held as codes."""
    if width > most.columns or rows * (width - spared) > most.cells:
        raise SurveyError(
            f"The formula {formula.text!r} makes {width:,} columns for {rows:,} rows, which is too "
            f"many: the limits are {most.columns:,} columns and {most.cells:,} cells. Check "
            "that no identifier or number is being taken as categories."
        )


def _least_width(factors: Sequence[Factor], terms: Sequence[Interaction]) -> int:
    widths = [f.values.shape[1] if f.levels is None else len(f.levels) - 1 for f in factors]
    # However a:b is coded, the matrix comes to tell all of its cells apart.
    cells = [width + (f.levels is not None) for f, width in zip(factors, widths, strict=True)]
    largest = max((math.prod(cells[place] for place in term) for term in terms), default=0)
    return max(largest, sum(math.prod(widths[place] for place in term) for term in terms))


def _pieces(place: int, factor: Factor, contrast: Any) -> list[Piece]:
    if contrast is not None:
        suffixes = enumerate(contrast.column_suffixes)
        return [Piece(place, k, contrast.matrix[:, k], suffix) for k, suffix in suffixes]
    count = factor.values.shape[1]
    return [Piece(place, k, None, f"[{k}]" * (count > 1)) for k in range(count)]


def code_columns(
    formula: Formula, factors: Sequence[Factor]
) -> tuple[list[Interaction], list[MatrixColumn]]:
    """The terms in patsy's order, and their columns."""
    rows = len(factors[0].values) if factors else 0
    if (least := _least_width(factors, formula.terms)) > GLM_ROOM.columns:
        refuse_too_wide(formula, least, rows)
    stand_ins = [_StandIn(factor) for factor in factors]
    wanted = [patsy.Term([stand_ins[place] for place in term]) for term in formula.terms]
    try:
        (design,) = patsy.design_matrix_builders(
            [wanted], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except (patsy.PatsyError, TypeError, ValueError) as error:
        raise _explain(error, formula) from None
    terms: list[Interaction] = []
    columns = []
    for term, subterms in design.term_codings.items():
        for subterm in subterms:
            choices = [
                _pieces(stand_ins.index(each), each.factor, subterm.contrast_matrices.get(each))
                for each in subterm.factors
            ]
            # The first factor's columns change fastest.
            for backwards in itertools.product(*choices[::-1]):
                pieces = backwards[::-1]
                name = ":".join(factors[p.factor].recipe.name + p.suffix for p in pieces)
                columns.append(MatrixColumn(name or "Intercept", len(terms), pieces))
        terms.append(tuple(map(stand_ins.index, term.factors)))
    return terms, columns


def _explain(error: Exception, formula: Formula) -> SurveyError:
    return SurveyError(
        f"The formula {formula.text!r} cannot be used: {getattr(error, 'message', error)}. Check "
        "its contrasts against the levels in the rows that are used."
    )


def reference_of(factor: Factor) -> int | None:
    """The place of the level that the others are compared with, if the contrast has one."""
    contrast = factor.contrast
    if factor.levels is None:
        return None
    if contrast is None or contrast is patsy.Treatment:
        return 0
    if not isinstance(contrast, patsy.Treatment):
        return None
    levels, wanted = list(factor.levels), contrast.reference
    if wanted is None or wanted in levels:
        return 0 if wanted is None else levels.index(wanted)
    if isinstance(wanted, int) and -len(levels) <= wanted < len(levels):
        return wanted % len(levels)
    raise SurveyError(
        f"The term {factor.recipe.written!r} has no level {wanted!r} in the rows used. Choose one "
        f"of {format_labels(levels, 10)}."
    )


def with_levels_in_use(factor: Factor, reference: int | None) -> Factor:
    """The factor less the levels that no row has. Its reference level always stays."""
    if factor.levels is None or reference is None:
        return factor
    used = np.bincount(factor.values, minlength=len(factor.levels)) > 0
    used[reference] = True
    if used.all():
        return factor
    contrast = patsy.Treatment(list(factor.levels)[reference])
    codes = (np.cumsum(used) - 1)[factor.values]
    return replace(factor, values=codes, levels=factor.levels[used], contrast=contrast)


@dataclass(frozen=True, eq=False)
class ModelMatrix:
    """The factors and contrasts of a model matrix, on the rows that the model was fitted to."""

    formula: Formula
    factors: list[Factor]
    references: list[int | None]  # by factor
    offsets: list[Factor]
    terms: list[Interaction]
    columns: list[MatrixColumn]
    index: pd.Index

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def has_intercept(self) -> bool:
        return bool(self.columns) and not self.columns[0].pieces

    def on_fitted(self, rows: Ints) -> ModelMatrix:
        """The same columns, in some of the rows."""
        factors, offsets = (
            [f.on_fitted(rows) for f in own] for own in (self.factors, self.offsets)
        )
        return replace(self, factors=factors, offsets=offsets, index=self.index[rows])

    def term_name(self, term: Interaction) -> str:
        return ":".join(self.factors[place].recipe.name for place in term) or "Intercept"

    def factors_using(self, *labels: Hashable) -> list[int]:
        return [k for k, each in enumerate(self.factors) if set(labels) & set(each.recipe.labels)]

    def columns_using(self, factors: Collection[int]) -> Ints:
        uses = [any(piece.factor in factors for piece in each.pieces) for each in self.columns]
        return np.flatnonzero(uses)

    def each_column(
        self, places: Sequence[int] | Ints, changed: Mapping[int, Array] | None = None
    ) -> Iterator[Floats]:
        """These columns, with `changed` values of some factors. One value serves for all rows."""
        for place in places:
            parts = []
            for piece in self.columns[place].pieces:
                values = (changed or {}).get(piece.factor, self.factors[piece.factor].values)
                if piece.by_level is None:
                    parts.append(values[:, piece.place])
                else:  # the code of a missing value is −1
                    parts.append(np.append(piece.by_level, np.nan)[values])
            yield reduce(np.multiply, parts) if parts else np.ones(1)

    def _wide_terms(self) -> list[dict[tuple[int, ...], int]]:
        """For each term of many indicators: the column that each combination of levels has."""
        found: dict[tuple[int, ...], dict[tuple[int, ...], int]] = {}
        for place, (_, term, pieces) in enumerate(self.columns):
            levels = tuple(piece.level for piece in pieces)
            if pieces and min(levels) >= 0:
                key = term, *(piece.factor for piece in pieces)
                found.setdefault(key, {}).setdefault(levels, place)
        return [columns for columns in found.values() if len(columns) >= _LEAST_CODED]

    def _codes(self, columns: dict[tuple[int, ...], int]) -> Ints:
        factors = [self.factors[p.factor] for p in self.columns[min(columns.values())].pieces]
        shape = [len(np.asarray(factor.levels)) for factor in factors]
        column = np.full(shape, len(self.columns), dtype=np.int32)
        column[tuple(np.transpose(list(columns)))] = list(columns.values())
        return column[tuple(factor.values for factor in factors)]

    def within(self, room: Room, equations: int = 1) -> ModelRows:
        """The matrix itself, or a refusal. A large one has its wide terms as codes."""
        rows, width = len(self.index), len(self.columns)
        terms = self._wide_terms() if room.takes_codes and rows * width > CACHED_CELLS else []
        coded = [place for columns in terms for place in columns.values()]
        refuse_too_wide(self.formula, width * equations, rows, room, len(coded) - len(terms))
        places = np.delete(np.arange(width), coded)
        numbers = np.empty((rows, len(places)), order="F")
        for place, column in enumerate(self.each_column(places)):
            numbers[:, place] = column
        return (
            CodedMatrix(numbers, places, tuple(map(self._codes, terms)), width)
            if terms
            else numbers
        )

    def offset(self) -> Floats:
        none = np.broadcast_to(0.0, len(self.index))
        return sum((factor.values[:, 0] for factor in self.offsets), none)

    def new_rows(self, data: pd.DataFrame, room: Room) -> tuple[Bools, ModelRows, Floats]:
        """Which rows of another table are complete, and their regressors and offsets."""
        columns, complete = Columns(data), np.ones(len(data), dtype=bool)
        for factor in [*self.factors, *self.offsets]:
            complete &= ~factor.recipe.missing(columns)
        rows = np.flatnonzero(complete)
        if not len(rows):
            return complete, np.zeros((0, len(self.columns))), np.zeros(0)
        factors, offsets = (
            [replace(f, values=f.on(columns, rows)) for f in own]
            for own in (self.factors, self.offsets)
        )
        new = replace(self, factors=factors, offsets=offsets, index=data.index[rows])
        # A category that is undefined leaves no mark in a code, so it is shown in the offset.
        undefined = np.any([f.values < 0 for f in factors if f.levels is not None], axis=0)
        return complete, new.within(room), np.where(undefined, np.nan, new.offset())

    def with_columns(self, values: Mapping[Hashable, pd.Series]) -> dict[int, Array]:
        """The factors that would change if columns had these values, or one value in every row."""
        changed = {}
        for place in self.factors_using(*values):
            factor = self.factors[place]
            own = {k: values[k] if k in values else factor.column(k) for k in factor.recipe.labels}
            rows = max(map(len, own.values()))
            table = {k: v.repeat(rows // len(v)).reset_index(drop=True) for k, v in own.items()}
            changed[place] = factor.on(Columns(pd.DataFrame(table)))
        return changed


# ----- the right side of a formula as a matrix, for the models inside weighting steps and phases

_ROOM = Room(MOST_MODEL_COLUMNS, MOST_WEIGHTING_MODEL_CELLS)


def _orthonormal(x: Floats) -> Floats:
    """Columns that span the same space. Only that space matters to a fit, and these are stable.

    The first column of `x` is an intercept. It is overwritten, a block of rows at a time.
    """
    rows, width = x.shape
    low = x.min(axis=0)
    high = x.max(axis=0)
    mean = x.mean(axis=0)
    x -= mean
    x *= divide(1.0, np.maximum(high - mean, mean - low)) * (high > low)
    _, values, axes = np.linalg.svd(qr_triangle(x))  # R has the singular values of x
    kept = values > 1e-9 * values.max(initial=0)
    basis = axes[kept].T * (np.sqrt(rows) / values[kept])
    count = 1 + int(kept.sum())
    for block in row_blocks(rows, width):
        x[block, 1:count] = x[block] @ basis
    x[:, 0] = 1
    return np.ascontiguousarray(x[:, :count])


def _with_intercept(argument: str, text: Any, labels: Any) -> Formula:
    right = text.strip().removeprefix("~").strip() if isinstance(text, str) else ""
    if not right or len(split(right, "~")) > 1:
        raise SurveyError(f"{argument} takes the right side of a formula, such as 'x + C(g)'.")
    formula = read_formula(f"{argument} ~ {right}", labels)
    if formula.offsets:
        raise SurveyError(f"{argument}= takes no offset. Make it a term, or leave it out.")
    return replace(formula, terms=[(), *filter(None, formula.terms)])


def read_terms(
    columns: Columns, argument: str, text: Any, rows: Ints | None
) -> tuple[Floats, list[Any]]:
    """The matrix of an intercept and the terms, for these rows; and the columns it read."""
    formula, outer = _with_intercept(argument, text, columns.data.columns), formula_names()
    readings = [Reading(written, columns, outer, is_predictor=True) for written in formula.factors]
    places = np.arange(len(columns)) if rows is None else rows
    for reading in readings:
        if len(missing := places[reading.missing[places]]):
            remedy = f"{argument}= needs it in every row that it is fitted to."
            for label in reading.recipe.labels:
                lacking = missing[columns.lacking([label])[missing]]
                columns.refuse(label, lacking, "is missing", remedy)
    factors = [reading.on_rows(rows) for reading in readings]
    terms, coded = code_columns(formula, factors)
    matrix = ModelMatrix(formula, factors, [], [], terms, coded, columns.data.index[places])
    with np.errstate(all="ignore"):
        x = matrix.within(_ROOM)
    if (wrong := ~np.isfinite(x).all(axis=1)).any():
        raise SurveyError(
            f"{argument}={text!r} is infinite or undefined in {columns.rows(places[wrong])}. Mend "
            "those values."
        )
    used = (label for reading in readings for label in reading.recipe.labels)
    return x, list(dict.fromkeys(used))


def read_regressors(
    columns: Columns, argument: str, text: Any, rows: Ints | None
) -> tuple[Floats, list[Any]]:
    """`read_terms`, with orthonormal columns that span the same space."""
    x, used = read_terms(columns, argument, text, rows)
    return _orthonormal(x), used

"""What each partition does: check its rows as pandas would, and reduce them to cells.

A `Request` says what one call reads. A `Reduction` serves one or more of them in a single pass.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats
from pydesign._errors import SurveyError
from pydesign._limits import CACHED_CELLS, LARGEST_VALUE, MOST_PATTERN_CELLS
from pydesign.columns._columns import Columns
from pydesign.columns._masks import read_where
from pydesign.dask._cells import Cells, cells_of, count_ones, table_of
from pydesign.dask._replicates import Products, ReplicateColumns
from pydesign.estimation._domains import IF_TEXT, refuse_infinite
from pydesign.formula._references import CompositeKey, Expression, members, name_of
from pydesign.formula._terms import Term
from pydesign.replication._supplied import Excerpt
from pydesign.selection._declare import ZERO_OUTSIDE
from pydesign.values._text import without_empty_rows

DaskFrame = Any  # Dask is an extra, and its DataFrame has no types to check
_Summary = TypeVar("_Summary")

# Keys of our own. They are tuples so that no column of the user's has the same label.
INSIDE, WEIGHTLESS = ("pydesign", "where"), ("pydesign", "weightless")
UNANSWERED = ("pydesign", "where is missing")
DESIGN = -1  # in place of a request's number, for the keys that all share
_FAN_IN = 8  # partial results that one task merges
_CELL_WIDTH = 20  # about the numbers that a cell takes, besides its replicates


def missing_key(label: Any) -> tuple[str, Any]:
    """The key that says whether a column is missing."""
    return "pydesign: missing", label


def over_partitions(
    frame: DaskFrame,
    of_rows: Callable[[pd.DataFrame], _Summary],
    merge: Callable[[Sequence[_Summary]], _Summary],
    fan_in: int = _FAN_IN,
) -> _Summary:
    """One pass: a summary of each slice of each partition, and a tree of merges."""
    import dask

    of_partition = dask.delayed(partial(_by_slices, of_rows, merge))
    pieces = [of_partition(piece) for piece in frame.to_delayed()]
    while len(pieces) > 1:
        groups = range(0, len(pieces), fan_in)
        pieces = [dask.delayed(merge)(pieces[start : start + fan_in]) for start in groups]
    return pieces[0].compute()


def _by_slices(of_rows: Callable[..., Any], merge: Callable[..., Any], data: pd.DataFrame) -> Any:
    tops = range(0, max(len(data), 1), CACHED_CELLS)
    return merge([of_rows(data.iloc[top : top + CACHED_CELLS]) for top in tops])


class _PartitionColumns(Columns):
    """Columns whose terms see the caller's variables as they were at the call, on any worker."""

    def __init__(self, data: pd.DataFrame, names: dict[str, Any]) -> None:
        super().__init__(data)
        self.names = names

    def _term(self, reference: Expression) -> Term:
        if reference not in self._terms:
            self._terms[reference] = Term(self, reference.code, self.names)
        return self._terms[reference]


@dataclass(frozen=True, eq=False)
class Request:
    """What one call reads. Its categories and variables are labels or terms."""

    labels: frozenset[Any]  # the columns that all this takes
    categories: tuple[Any, ...] = ()  # they split the rows into domains
    variables: tuple[Any, ...] = ()  # only their moments are kept
    patterns: tuple[Any, ...] = ()  # a model's columns, each of whose values is kept
    where: str | None = None  # a query, or the label that a mask is given
    names: dict[str, Any] = field(default_factory=dict)  # the caller's variables
    # By variable of a quantile: what gives its values, rounded to the few that matter.
    rounded: Mapping[Any, Callable[[Columns, dict[Any, Any]], Floats]] = field(default_factory=dict)

    def columns(self, data: pd.DataFrame) -> Columns:
        return _PartitionColumns(data, self.names)

    def domain_keys(self, columns: Columns) -> dict[Any, Any]:
        """The keys of `by` and other categories, and of `where`."""
        inside, unanswered = np.ones(len(columns), dtype=bool), None
        if self.where is not None:
            inside, unanswered = read_where(columns, self.where, names=self.names)
        keys = {name_of(each): columns.series(each).array for each in self.categories}
        unanswered = np.zeros_like(inside) if unanswered is None else unanswered
        return keys | {INSIDE: inside, UNANSWERED: unanswered}

    def values(self, columns: Columns, counted: Bools) -> Iterator[tuple[Any, Floats]]:
        """Each variable's name and values, which must be finite in the `counted` rows."""
        for reference in self.variables:
            column = columns.numbers(reference, IF_TEXT, summed=True)
            too_large = np.abs(column) > LARGEST_VALUE
            refuse_infinite(columns, reference, np.flatnonzero(counted & too_large))
            yield name_of(reference), column


class Reduced(NamedTuple):
    """All that is kept of some partitions."""

    cells: Cells
    products: Products
    excerpt: Excerpt  # for checking the replicates
    dropped: int  # rows with nothing in any column that was read
    largest: float  # the greatest weight


@dataclass(frozen=True)
class Reduction:
    """Which columns one pass over the data reads, and which of their moments it keeps.

    A cell's keys are labelled by the number of the request that they serve, and their own label.
    """

    design_keys: tuple[Any, ...]  # labels that no row may lack
    design_numbers: tuple[Any, ...]
    weights: Any
    replicates: tuple[Any, ...]
    # "totals" of each cell; also the scatter of its rows as "units"; or the weighted "spread".
    kind: str
    requests: tuple[Request, ...] = ()
    masks: tuple[str, ...] = ()  # the columns that were added to hold them

    @property
    def labels(self) -> set[Any]:
        """The columns that it reads."""
        design = {*self.design_keys, *self.design_numbers, *map(name_of, members(self.weights))}
        return design.union(self.replicates, self.masks, *(each.labels for each in self.requests))

    @property
    def variables(self) -> list[tuple[int, Any]]:
        """For each column of the cells' means: its request's number, and its name."""
        return [(k, name_of(v)) for k, each in enumerate(self.requests) for v in each.variables]

    @property
    def has_model(self) -> bool:
        return any(request.patterns for request in self.requests)

    def for_design_effects(self) -> Reduction:
        return replace(self, kind="spread", replicates=())

    def design_of(self, data: pd.DataFrame) -> tuple[Columns, dict[Any, Any], Floats]:
        """The rows that are not empty, their design's keys, and their weights as given."""
        columns = Columns(without_empty_rows(data, ignoring=self.masks))
        columns.complete_keys(CompositeKey(self.design_keys))
        keys = {label: columns.series(label).array for label in self.design_keys}
        keys |= {label: columns.complete(label) for label in self.design_numbers}
        factors = [columns.complete(c, if_missing=ZERO_OUTSIDE) for c in members(self.weights)]
        return columns, keys, np.prod([np.ones(len(columns)), *factors], axis=0)

    def _read(
        self, data: pd.DataFrame, design: dict[Any, Any], weights: Floats
    ) -> tuple[dict[Any, Any], dict[Any, Any], Floats]:
        """The keys that make domains, the other keys, and the rows × variables values."""
        of_domains: dict[Any, Any] = {}
        others, values = {(DESIGN, k): v for k, v in design.items()}, []
        for number, request in enumerate(self.requests):
            columns = request.columns(data)
            keys = request.domain_keys(columns)
            own = {label: columns.series(label).array for label in request.patterns}
            keys |= {missing_key(label): columns.lacking([label]) for label in own}
            for name, column in request.values(columns, keys[INSIDE] & (weights != 0)):
                keys[missing_key(name)] = np.isnan(column)
                values.append(np.where(np.abs(column) <= LARGEST_VALUE, column, 0))
            for name, rounding in request.rounded.items():
                own[name] = rounding(columns, design | keys)
                keys[missing_key(name)] = np.isnan(own[name])
            of_domains |= {(number, label): key for label, key in keys.items()}
            others |= {(number, label): key for label, key in own.items()}
        return of_domains, others, np.reshape(values, (len(values), len(data))).T

    def _of_rows(self, data: pd.DataFrame) -> Reduced:
        columns, design, weights = self.design_of(data)
        ones, largest = np.ones(len(columns)), weights.max(initial=0)
        of_domains, others, values = self._read(columns.data, design, weights)
        cell, keys = cells_of(table_of(others | of_domains | {(DESIGN, WEIGHTLESS): weights == 0}))
        replicates = ReplicateColumns(columns, self.replicates, weights)
        totals = replicates.totals(cell, len(keys), values, squares=self.has_model)
        products = replicates.products(cell, keys[pd.Index(of_domains, tupleize_cols=False)])
        cases = count_ones(cell, len(keys), values)
        if self.kind == "units":
            weights, values = ones, weights[:, None] * np.column_stack([ones, values])
        cells = Cells.of(cell, keys, ones, weights, values, self.kind != "totals", totals, cases)
        return Reduced(cells, products, replicates.excerpt(), len(data) - len(columns), largest)

    def _refuse_too_many(self, cells: Sequence[Cells]) -> None:
        """The keys alone tell, before the replicates' totals take their memory."""
        most = MOST_PATTERN_CELLS // (_CELL_WIDTH + len(self.replicates))
        if not self.has_model or sum(len(each.keys) for each in cells) <= most:
            return
        if len(cells_of(pd.concat([each.keys for each in cells], ignore_index=True))[1]) > most:
            raise SurveyError(
                "On Dask, a model is fitted to the distinct rows of its own and the design's "
                f"columns, and these pass the limit of {most:,}. Round or band its measured "
                "columns, as in ddf.assign(income=ddf.income.round(-3)), or bring just those "
                "columns into memory with pds.read(..., columns=)."
            )

    def _merge(self, parts: Sequence[Reduced]) -> Reduced:
        cells, products, excerpts, dropped, largest = zip(*parts, strict=True)
        self._refuse_too_many(cells)
        merged, excerpt = Cells.merged(cells), Excerpt.merged(excerpts)
        return Reduced(merged, Products.merged(products), excerpt, sum(dropped), max(largest))

    def narrowed(self, frame: DaskFrame) -> DaskFrame:
        wanted = self.labels
        return frame[[label for label in frame.columns if label in wanted]]

    def run(self, frame: DaskFrame) -> Reduced:
        """Read the data: only the columns that are needed, if that is enough."""
        # A model's cells may be many, so they merge in pairs, and their limit is met early.
        fan_in = 2 if self.has_model else _FAN_IN
        read = partial(over_partitions, of_rows=self._of_rows, merge=self._merge, fan_in=fan_in)
        reduced = read(self.narrowed(frame))
        # A row that is empty in these columns is dropped only if it is empty in all.
        return read(frame) if reduced.dropped else reduced

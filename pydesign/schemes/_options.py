"""A scheme's options, and the columns that it can ask for.

What the public option classes, such as `Systematic`, have in common.

Options are frozen dataclasses of plain values, so that a design can be compared and saved. They
only describe: `_scheme` gives the object that does the work.

The columns that a scheme can ask for, besides the size.

A scheme lists its requests, and the selection layer reads and checks the columns. The values
arrive in `FrameArrays.by_unit` or `.by_stratum`, under the name of the request's argument.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pydesign._errors import SurveyError, format_label, format_labels, is_number

# ----- what the public option classes, such as `Systematic`, have in common

if TYPE_CHECKING:
    from pydesign.schemes._base import Scheme


@dataclass(frozen=True)
class SchemeOptions:
    def _scheme(self) -> Scheme:
        raise NotImplementedError

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        """The call that makes these options, without the defaults."""
        given = []
        for option in fields(self):
            value = getattr(self, option.name)
            if value != option.default:
                shown = list(value) if isinstance(value, tuple) else value
                given.append(f"{option.name}={shown!r}")
        return f"{type(self).__name__}({', '.join(given)})"


class ByStratum(Mapping[Any, Any]):
    """An immutable mapping from strata to numbers. For n, a value may also be "all"."""

    def __init__(self, values: Mapping[Any, Any], names: tuple[Any, ...] = ()) -> None:
        self._values = dict(values)
        self.names = names  # of the columns that the keys come from, if a Series gave them

    def __getitem__(self, key: Any) -> Any:
        return self._values[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(frozenset(self._values.items()))

    def __repr__(self) -> str:
        return repr(self._values)


def label_of(argument: str, value: Any) -> Hashable:
    """The label of one column."""
    if not isinstance(value, Hashable) or hasattr(value, "__array_ufunc__"):
        raise SurveyError(
            f"{argument} takes the label of a column, not a {type(value).__name__}. Put the "
            "values in a column, and pass its label."
        )
    return value.item() if isinstance(value, np.generic) else value


def labels_of(argument: str, value: Any) -> tuple[Hashable, ...]:
    """A label, a formula, or a list or pandas Index of labels."""
    several = isinstance(value, list | tuple) or hasattr(value, "get_indexer")
    labels = tuple(label_of(argument, label) for label in (value if several else [value]))
    if not labels or None in labels:
        raise SurveyError(f"{argument}={value!r} names no column. Pass a label or a list of them.")
    return labels


def amounts_of(
    argument: str,
    value: Any,
    number_of: Callable[[str, Any], Any],
    column_of: Callable[[str, Any], Any] = label_of,
) -> Any:
    """One number for all strata, a mapping or Series by stratum, or a column.

    `number_of` checks each number, and `column_of` the reference to a column.
    """
    if isinstance(value, Real | np.bool_):
        return number_of(argument, value)
    is_series = hasattr(value, "items") and getattr(value, "ndim", None) == 1
    if not (is_series or isinstance(value, Mapping)):
        return column_of(argument, value)
    names = value.names if isinstance(value, ByStratum) else ()
    if is_series:
        if value.index.has_duplicates:
            twice = format_labels(value.index[value.index.duplicated()].unique())
            raise SurveyError(f"{argument} lists the strata {twice} twice. Give each one value.")
        names = tuple(value.index.names)
    checked = {
        key: number_of(f"{argument} for stratum {format_label(key)}", number)
        for key, number in value.items()
    }
    return ByStratum(checked, names)


def share_of(argument: str, value: Any) -> float:
    if not is_number(value) or not 0 < value <= 1:
        raise SurveyError(f"{argument} must be a share, above 0 and at most 1, not {value!r}.")
    return float(value)


# ----- the columns that a scheme can ask for, besides the size


@dataclass(frozen=True)
class Request:
    argument: str  # the option that names the columns
    columns: tuple[Hashable, ...]

    # Such values take the place of the generator. Only a real draw uses them: a simulation must
    # vary from run to run, and a declared sample has been drawn already.
    fixes_the_draw: ClassVar[bool] = False


@dataclass(frozen=True)
class SortKeys(Request):
    """Gives each unit's place in its sorted stratum, from 0."""

    serpentine: bool = False


@dataclass(frozen=True)
class RandomNumbers(Request):
    """Gives each unit a number from 0 to 1."""

    fixes_the_draw = True


@dataclass(frozen=True)
class Start(Request):
    """Gives each stratum a number above 0 and at most 1."""

    amount: Any = None  # a number, a mapping by stratum, or a column
    fixes_the_draw = True


@dataclass(frozen=True)
class Coordinates(Request):
    """Gives a matrix of finite numbers, with a row for each unit."""


@dataclass(frozen=True)
class TotalsRequest(Request):
    """Gives such a matrix too, from numbers, sums over a unit's rows, or indicators of labels."""

    check_shape: Callable[[int, int], None]  # refuses a matrix before it is made

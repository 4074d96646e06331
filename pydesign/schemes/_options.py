"""The base of the public option classes, such as `Systematic`, and the checks of their arguments.

Options are frozen dataclasses of plain values, so that a design can be compared and saved. They
only describe: `_scheme` gives the object that does the work.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from pydesign._errors import SurveyError, format_label, format_labels, is_number
from pydesign.schemes._base import Scheme


def set_fields(frozen: object, **values: Any) -> None:
    """Store checked arguments in a frozen dataclass, while it is being made."""
    vars(frozen).update(values)


@dataclass(frozen=True)
class SchemeOptions:
    def _scheme(self) -> Scheme:
        raise NotImplementedError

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

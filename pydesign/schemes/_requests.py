"""The columns that a scheme can ask for, besides the size.

A scheme lists its requests, and the selection layer reads and checks the columns. The values
arrive in `FrameArrays.by_unit` or `.by_stratum`, under the name of the request's argument.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, ClassVar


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

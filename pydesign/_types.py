"""Names for the kinds of argument that the public functions take."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Label: TypeAlias = Hashable
"""A column's label, or a formula of one term such as ``"~np.log(x)"``."""

Labels: TypeAlias = Hashable | Sequence[Hashable] | pd.Index
"""A label, a list of labels, or a formula such as ``"~a + b"``."""

Groups: TypeAlias = Labels | pd.Series | Sequence[Hashable | pd.Series]
"""What splits the rows into groups: labels, a formula, or Series on the table's index."""

Mask: TypeAlias = (
    str | pd.Series | NDArray[np.bool_] | Sequence[bool] | Callable[[pd.DataFrame], Any]
)
"""A query such as ``"age >= 18"``, True or False for each row, or a function that gives that."""

ByLabel: TypeAlias = Mapping[Any, float] | pd.Series
"""A number for each category, stratum or domain."""

Values: TypeAlias = Hashable | Sequence[Hashable] | NDArray[Any] | pd.Index | pd.Series
"""One value of a column, or several."""

Amount: TypeAlias = float | Mapping[Any, float | str] | pd.Series | Hashable
"""One number for all strata, a number for each, or the label of a column that holds them."""

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
"""What ``numpy.random.default_rng`` takes. Under one NumPy, a seed gives one result."""

FilePath: TypeAlias = str | os.PathLike[str]
"""The name of a file."""

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any  # matplotlib is an extra, and is imported only to draw

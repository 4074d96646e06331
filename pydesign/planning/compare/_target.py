"""What the designs of a comparison estimate, and the form in which their errors come back.

If y is not known yet, a model stands in for it (Rao 1961, V.E): y = x + ε, with independent errors
whose variances σ² are in proportion to x^gamma. The correlation ρ between y and x sets their scale,

    Σ σ² = Σ (x − x̄)² (1/ρ² − 1)

and a design that gives row k the weight w_k, or 0 if it is not drawn, has the anticipated error

    mse = (its mse for the total of x) + Σ σ_k² E(w_k − 1)²
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Floats
from pydesign._errors import SurveyError, check_choice, format_label, is_number, warn
from pydesign._types import Label, Labels
from pydesign.columns._columns import Columns
from pydesign.design._stage import size_parts
from pydesign.formula._references import column_of, name_of
from pydesign.planning._population import FrameDomains, read_values

USUAL_CORRELATION = 0.9


@dataclass(frozen=True, eq=False)
class Target:
    """The total or the mean of a variable in each domain."""

    name: Hashable
    values: Floats  # y, or under the model x
    domains: FrameDomains
    is_mean: bool = False
    model_variance: Floats | None = None  # σ², by row
    gamma: float | None = None
    correlation: float | None = None

    @cached_property
    def truth(self) -> Floats:
        totals = self.domains.totals(self.values)
        return totals / self.domains.rows if self.is_mean else totals

    @cached_property
    def magnitude(self) -> Floats:
        """The same statistic of |y|, beside which an error may be mere rounding."""
        totals = self.domains.totals(np.abs(self.values))
        return totals / self.domains.rows if self.is_mean else totals


class EqualSrs(NamedTuple):
    """A simple random sample of as many rows as a design measures on average."""

    rows: float
    variance: float


class Errors(NamedTuple):
    """A design's errors, by domain."""

    variance: Floats
    bias: Floats
    method: str  # "exact", "series", "simulated" or "cannot run"
    mc_error: Floats | None = None  # the standard error of a simulated mse
    runs: int = 0  # of a simulation
    missed_runs: int = 0  # the most runs in which one domain had no mean
    missed_domain: int = 0  # that domain
    unreached: Sequence[int] = ()  # the domains that no sample can reach
    equal_srs: EqualSrs | None = None  # for post-clusters

    @property
    def mse(self) -> Floats:
        return self.variance + self.bias**2


def read_targets(
    columns: Columns,
    y: Labels,
    domains: FrameDomains,
    statistic: str,
    size: Label,
    gamma: float | None,
    correlation: float,
) -> list[Target]:
    is_mean = check_choice("statistic", statistic, ("total", "mean")) == "mean"
    if y is not None:
        if gamma is not None:
            raise SurveyError(
                f"gamma describes a y that is not known yet, and y={format_label(y)} is. Leave "
                "gamma out, or pass y=None."
            )
        if not np.array_equal(correlation, USUAL_CORRELATION):
            warn("correlation is not used when y is known. It goes with y=None and gamma.")
        return [
            Target(
                name_of(reference), read_values(columns, reference, signed=True), domains, is_mean
            )
            for reference in dict.fromkeys(columns.variables("y", y))
        ]
    if gamma is None:
        raise SurveyError(
            "With y=None, compare needs gamma: the power of size that y's variance is expected to "
            "grow with, usually between 1 and 2. Or name a column as y."
        )
    if is_mean:
        raise SurveyError(
            "The variance anticipated with gamma is for totals. Leave statistic out, or name a y."
        )
    return [_anticipated_target(columns, size, domains, gamma, correlation)]


def _anticipated_target(
    columns: Columns, size: Label, domains: FrameDomains, gamma: float, correlation: float
) -> Target:
    if not is_number(gamma) or gamma < 0:
        raise SurveyError(
            f"gamma must be a number of 0 or more, not {gamma!r}. It is the power of size that "
            "y's variance grows with, and is usually between 1 and 2."
        )
    if not is_number(correlation) or not 1e-6 <= correlation <= 1:
        raise SurveyError(
            f"correlation must be above 0 and at most 1, not {correlation!r}. Give the "
            "correlation that you expect between y and size."
        )
    key = column_of("size", size)
    if key is None:
        raise SurveyError("With y=None, size= must name the column that y is expected to follow.")
    kind, reference = size_parts(key, columns.data.columns)
    x = np.ones(len(columns)) if kind == "count" else read_values(columns, reference, signed=False)
    if x.min() == x.max():
        raise SurveyError(
            f"size={format_label(size)} is constant over the rows, so y can have no correlation "
            "with it. Name a column that varies."
        )
    shape = (x / x.max()) ** float(gamma)
    unexplained = np.sum((x - x.mean()) ** 2) * (1 / float(correlation) ** 2 - 1)
    model_variance = unexplained * shape / shape.sum()
    return Target(name_of(reference), x, domains, False, model_variance, gamma, correlation)

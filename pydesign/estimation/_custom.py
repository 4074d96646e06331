"""Any function of the data and the weights, with its error from the replicates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats
from pydesign._errors import SurveyError, warn
from pydesign._progress import progress
from pydesign.estimation._assembly import Labelled, assemble, variable_level
from pydesign.estimation._domains import TableDomains
from pydesign.inference._domains import Domains
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._statistic import Statistic
from pydesign.sample._sample import WEIGHT
from pydesign.variance._influence import Influence, compose
from pydesign.variance._replicate_weights import ReplicateWeights

Function = Callable[[pd.DataFrame, pd.Series], Any]
_NO_INFLUENCE = (
    "A result of svy.statistic has replicates but no influence values, so it cannot be judged "
    "against another design. Use one of the built-in statistics for that."
)


@dataclass(eq=False)
class Replicated(Statistic):
    """A function's values in the sample and in each replicate. It keeps no function or data."""

    at_sample: Floats
    by_replicate: Floats

    def evaluate(self, weights: Floats) -> Floats:
        if weights is not self.domains.weights:
            raise SurveyError(_NO_INFLUENCE)
        return self.at_sample

    def influence(self) -> Influence:
        raise SurveyError(_NO_INFLUENCE)

    def deviations(self, replicates: ReplicateWeights, span: slice) -> Floats:
        return self.by_replicate[span] - self.at_sample

    @property
    def deff(self) -> Floats:
        return np.full(self.size, np.nan)


def _read(result: Any) -> dict[Any, float]:
    """The function's result as numbers by label; a lone number has the label None."""
    try:
        if isinstance(result, pd.Series | dict):
            if isinstance(result, pd.Series) and result.index.has_duplicates:
                raise ValueError
            return {label: np.nan if v is pd.NA else float(v) for label, v in result.items()}
        if isinstance(result, str) or np.ndim(result):
            raise ValueError
        return {None: float(result)}
    except (TypeError, ValueError):
        raise SurveyError(
            "The function must return one number, or a Series of numbers with different labels, "
            f"and it returned a {type(result).__name__} that is neither."
        ) from None


def _in_domain(
    f: Function, table: pd.DataFrame, domain: Domains, replicates: ReplicateWeights
) -> list[dict[Any, float]]:
    """The function's results for the sample, and then for each replicate."""
    if not len(domain):
        return [{}] * (replicates.count + 1)

    def call(weights: Floats) -> object:
        return f(table.copy(), pd.Series(weights, table.index, copy=True, name="weight"))

    try:
        results = [_read(call(domain.weights))]
    except (KeyError, AttributeError) as error:
        if error.args != (WEIGHT,) and getattr(error, "name", None) != WEIGHT:
            raise
        raise SurveyError(
            f"The function must use its second argument, and not the column {WEIGHT!r}, which is "
            "the same in every replicate."
        ) from None
    for weights in replicates.one_by_one(domain.rows, len(domain)):
        try:
            with np.errstate(divide="ignore", invalid="ignore"):
                result = call(weights)
        except (ArithmeticError, np.linalg.LinAlgError):  # as when it leaves the domain empty
            result = {}
        results.append(_read(result))
    return results


def statistic(domains: TableDomains, f: Function) -> EstimateData:
    if not callable(f):
        raise SurveyError(f"statistic takes a function f(data, weights), not {f!r}.")
    replicates = domains.sample.record.replicates
    if replicates is None:
        raise SurveyError(
            "The error of an arbitrary function comes from replicate weights, and this sample has "
            "none. Call svy.replicate() first, as in svy.replicate('jackknife')."
        )
    # Without the weight column, a function cannot use the sample's weights in every replicate.
    data, results = domains.sample.data.drop(columns=WEIGHT), []
    in_turn = progress(
        "Calling the function on each replicate", domains.detached().each_domain(), domains.count
    )
    for places, domain in in_turn:
        kept = domains.keep if places is None else compose(domains.keep, places)
        results.append(_in_domain(f, data if kept is None else data.iloc[kept], domain, replicates))
    labels = list(dict.fromkeys(label for found in results for label in found[0])) or [None]
    by_replicate = zip(*results, strict=True)
    rows = [[each.get(label, np.nan) for each in row for label in labels] for row in by_replicate]
    table = np.reshape(rows, (replicates.count + 1, domains.count * len(labels)))
    table[np.isinf(table)] = np.nan
    name = getattr(f, "__name__", "<lambda>").replace("<lambda>", "statistic")
    levels = variable_level(domains, name, several=False)
    if labels != [None]:
        levels = [("statistic", pd.Index(labels, tupleize_cols=False))]
    # Which columns the function read is not known, so a variance of 0 may be an accident.
    unvouched = replace(domains, fixed_by_design=False)
    found = Replicated(unvouched, table[0], table[1:], width=len(labels))
    if table.size and (table == table[0]).all() and domains.df.any():
        warn(
            "The function gave the same result in every replicate, so its standard error is 0. "
            "Check that it takes the weights from its second argument, and not from a column."
        )
    return assemble(domains.titled(f"The function {name}"), domains, [Labelled(found, levels)])

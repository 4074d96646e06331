"""The table that `compare` returns, with its title and its notes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pydesign._arrays import divide
from pydesign._errors import format_label, format_labels, plural
from pydesign.output.plots._designs import plot_comparison
from pydesign.output.text._printed import Captioned, captioned
from pydesign.planning._population import FrameDomains
from pydesign.planning.compare._designs import Errors, Target
from pydesign.planning.compare._formulas import ROWS_FOR_SERIES
from pydesign.planning.compare._ranking import rank
from pydesign.planning.compare._simulation import ExpectedRows


class DesignResult(NamedTuple):
    errors: Errors
    rows: ExpectedRows
    estimator: str = ""
    cautions: Sequence[str] = ()


def comparison_table(
    results: dict[Hashable, DesignResult], target: Target, ranked: bool
) -> Captioned:
    notes = _notes(results, target, ranked)
    if target.model_variance is not None:
        notes.insert(0, _model_note(target))
    table = _table(results, target.domains, ranked)
    return captioned(table, _title(target), notes, plot_comparison)


def _table(
    results: dict[Hashable, DesignResult], domains: FrameDomains, ranked: bool
) -> pd.DataFrame:
    errors = [result.errors for result in results.values()]
    variance = np.concatenate([found.variance for found in errors])
    mse = np.concatenate([found.mse for found in errors])
    baseline = np.tile(errors[0].mse, len(errors))
    design = np.repeat(np.arange(len(errors)), domains.count)

    def by_design(texts: list[str]) -> np.ndarray:
        return np.array(texts, dtype=object)[design]

    table = {
        "variance": variance,
        "bias": np.concatenate([found.bias for found in errors]),
        "mse": mse,
        "se": np.sqrt(variance),
        "efficiency": 100 * np.where(mse == baseline, 1, divide(baseline, mse, np.inf)),
        "method": by_design([found.method for found in errors]),
    }
    if any(found.mc_error is not None for found in errors):
        unknown = np.full(domains.count, np.nan)
        table["mc_error"] = np.concatenate(
            [unknown if found.mc_error is None else found.mc_error for found in errors]
        )
    table["rows"] = np.concatenate([result.rows.by_domain for result in results.values()])

    index = pd.Index(list(results), name="design", tupleize_cols=False)[design]
    if domains.given:
        labels = domains.labels.take(np.tile(np.arange(domains.count), len(errors)))
        index = pd.MultiIndex.from_arrays([index, *(keys for _, keys in labels.items())])
    if not ranked:
        return pd.DataFrame(table, index)
    order, ranks = rank(errors)
    table["estimator"] = by_design([result.estimator for result in results.values()])
    table["rank"] = by_design(ranks)
    shown = order[:, None] * domains.count + np.arange(domains.count)
    return pd.DataFrame(table, index).take(shown.ravel())


def _title(target: Target) -> str:
    statistic = "mean" if target.is_mean else "total"
    if target.model_variance is None:
        title = f"True error of the {statistic} of {target.name}"
    else:
        title = f"Anticipated error of the total of a y that follows {target.name}"
    if target.domains.given:
        return f"{title}, by {', '.join(map(str, target.domains.labels))}"
    digits = 6 if target.is_mean else 10
    link = "which" if target.model_variance is None else "whose total"
    return f"{title}, {link} is {target.truth[0]:,.{digits}g}"


def _model_note(target: Target) -> str:
    return (
        f"The model is y = {target.name} + error. The error's variance grows as {target.name} to "
        f"the power {format_label(target.gamma)}, and the correlation of y with {target.name} is "
        f"{format_label(target.correlation)}."
    )


def _notes(results: dict[Hashable, DesignResult], target: Target, ranked: bool) -> list[str]:
    methods = {result.errors.method for result in results.values()}
    where = ", in the same domain" if target.domains.given else ""
    notes = [
        f"Efficiency is 100 × the mse of {format_label(next(iter(results)))} over the "
        f"row's{where}. Rows is the expected number measured."
    ]
    counted = [name for name, result in results.items() if result.rows.simulated]
    if counted:
        notes[0] += f" For {format_labels(counted)} that number is simulated."
    if "simulated" in methods:
        runs = [result.errors.runs for result in results.values() if result.errors.runs]
        span = " to ".join(f"{count:,}" for count in sorted({min(runs), max(runs)}))
        notes.append(
            f"Simulations have {span} runs. mc_error is the standard error of a simulated mse; "
            "that of a simulated bias is se over the root of the runs."
        )
    if ranked:
        basis = "the mean over the domains of the mse relative to the first design's"
        notes.append(
            f"Rank goes by {basis if target.domains.given else 'mse'}. A range of ranks means a "
            "tie, or a gap within twice its Monte Carlo error: the order there tells nothing."
        )
    if target.is_mean and "series" in methods:
        notes.append(
            "The series for a mean is a large-sample approximation, which tends to be too low in a "
            f"domain that expects under {ROWS_FOR_SERIES} rows."
        )
    for caution in dict.fromkeys(text for result in results.values() for text in result.cautions):
        names = [name for name, result in results.items() if caution in result.cautions]
        notes.append(f"{caution}: {format_labels(names, 10)}.")
    return notes + _notes_on_designs(results, ranked)


def _notes_on_designs(results: dict[Hashable, DesignResult], ranked: bool) -> list[str]:
    errors = {name: result.errors for name, result in results.items() if result.errors.note}
    notes = {
        name: f"{format_label(name)} {found.note.rstrip('.')}." for name, found in errors.items()
    }
    missing = sorted(
        (name for name in errors if errors[name].missed), key=lambda name: errors[name].missed
    )
    if ranked and len(missing) > 1:  # the worst case speaks for all
        *others, worst = missing
        notes[worst] += f" The same holds, at most as often, for {plural(len(others), 'other')}."
        for name in others:
            del notes[name]
    return list(notes.values())

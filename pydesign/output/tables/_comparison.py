"""The table that `compare` returns, with its title and its notes."""

from __future__ import annotations

from collections.abc import Hashable
from itertools import compress

import numpy as np

from pydesign._errors import first_few, format_label, format_labels, format_number, plural
from pydesign.output.plots._designs import plot_comparison
from pydesign.output.tables._frames import frame_columns
from pydesign.output.text._printed import Caption, PrintedFrame
from pydesign.planning._population import FrameDomains
from pydesign.planning.compare._compare import DesignComparison, DesignResult
from pydesign.planning.compare._formulas import ROWS_FOR_SERIES
from pydesign.planning.compare._target import Target


def printed_comparison(comparison: DesignComparison) -> PrintedFrame:
    table, notes, columns = comparison.table(), _notes(comparison), None
    if comparison.targets[0].model_variance is not None:
        notes.insert(0, _model_note(comparison.targets[0]))
    failures = {name: each.failure for name, each in comparison.results.items() if each.failure}
    if failures:
        # The frame holds each reason in its rows, and the page shows it once, below the table.
        columns = frame_columns(table, missing="")
        table["method"] = [
            f"{method}: {failures[name]}" if name in failures else method
            for name, method in zip(table.index.get_level_values(0), table["method"], strict=True)
        ]
        notes += [f"{format_label(name)} cannot run: {reason}" for name, reason in failures.items()]
    caption = Caption(_title(comparison.targets), notes, columns, draw=plot_comparison)
    return PrintedFrame.of(table, caption)


def _title(targets: list[Target]) -> str:
    target, names = targets[0], (str(each.name) for each in targets)
    statistic = "mean" if target.is_mean else "total"
    if target.model_variance is None:
        title = f"True error of the {statistic} of {first_few(names, len(targets))}"
    else:
        title = f"Anticipated error of the total of a y that follows {target.name}"
    if target.domains.given:
        return f"{title}, by {', '.join(map(str, target.domains.labels))}"
    if len(targets) > 1:
        return title
    digits = 6 if target.is_mean else 10
    link = "which" if target.model_variance is None else "whose total"
    return f"{title}, {link} is {target.truth[0]:,.{digits}g}"


def _model_note(target: Target) -> str:
    return (
        f"The model is y = {target.name} + error. The error's variance grows as {target.name} to "
        f"the power {format_label(target.gamma)}, and the correlation of y with {target.name} is "
        f"{format_label(target.correlation)}."
    )


def _notes(comparison: DesignComparison) -> list[str]:
    results, target, ranked = comparison.results, comparison.targets[0], comparison.ranked
    every = [errors for result in results.values() for errors in result.errors]
    methods = {errors.method for errors in every}
    levels = ["domain"] * target.domains.given + ["variable"] * (len(comparison.targets) > 1)
    where = f", in the same {' and '.join(levels)}" if levels else ""
    notes = [
        f"Efficiency is 100 × the mse of {format_label(comparison.yardstick)} over the "
        f"row's{where}. Rows is the expected number measured."
    ]
    counted = [name for name, result in results.items() if result.rows.simulated]
    if counted:
        notes[0] += f" For {format_labels(counted)} that number is simulated."
    if "simulated" in methods:
        runs = [errors.runs for errors in every if errors.runs]
        span = " to ".join(f"{count:,}" for count in sorted({min(runs), max(runs)}))
        notes.append(
            f"Simulations have {span} runs. mc_error is the standard error of a simulated mse; "
            "that of a simulated bias is se over the root of the runs."
        )
    if ranked:
        basis = (
            f"the mean over the {'s and '.join(levels)}s of the mse relative to the first design's"
        )
        notes.append(
            f"Rank goes by {basis if levels else 'mse'}. A range of ranks means a "
            "tie, or a gap within twice its Monte Carlo error: the order there tells nothing."
        )
    if target.is_mean and "series" in methods:
        notes.append(
            "The series for a mean is a large-sample approximation, which tends to be too low in a "
            f"domain that expects under {ROWS_FOR_SERIES} rows."
        )
    return [*notes, *_cautions(results), *_notes_on_designs(results, target.domains, ranked)]


def _cautions(results: dict[Hashable, DesignResult]) -> list[str]:
    """What a small error does not show, with the designs that it holds for."""
    names = list(results)
    holds = {
        "These figures hold only for the present order of the frame": [
            result.depends_on_order for result in results.values()
        ],
        "These designs have no unbiased variance estimate": [
            result.lacks_unbiased_variance for result in results.values()
        ],
    }
    return [
        f"{caution}: {format_labels(list(compress(names, where)), 10)}."
        for caution, where in sorted(holds.items(), key=lambda item: np.argmax(item[1]))
        if any(where)
    ]


def _notes_on_designs(
    results: dict[Hashable, DesignResult], domains: FrameDomains, ranked: bool
) -> list[str]:
    notes = {
        name: f"{format_label(name)} {remark}"
        for name, result in results.items()
        if (remark := _remark(result, domains))
    }
    missed = {
        name: errors.missed_runs / errors.runs
        for name, result in results.items()
        if (errors := result.errors[0]).missed_runs
    }
    if ranked and len(missed) > 1:  # the worst case speaks for all
        *others, worst = sorted(missed, key=missed.__getitem__)
        notes[worst] += f" The same holds, at most as often, for {plural(len(others), 'other')}."
        for name in others:
            del notes[name]
    return list(notes.values())


def _remark(result: DesignResult, domains: FrameDomains) -> str:
    """The rest of a sentence that begins with the design's name; empty if there is none."""
    errors, *other_variables = result.errors
    if errors.unreached:
        return f"never reaches {domains.name(np.array(errors.unreached))}."
    if errors.equal_srs is not None and not other_variables:
        return (
            f"measures {format_number(errors.equal_srs.rows)} rows on average; an SRS of as many "
            f"has variance {format_number(errors.equal_srs.variance)}."
        )
    if not errors.missed_runs:
        return ""
    how_often = f"in {errors.missed_runs:,} of {errors.runs:,} runs"
    if not domains.given:
        return f"has no rows {how_often}, which are left out."
    return (
        f"misses {domains.name(np.array([errors.missed_domain]))} {how_often}. A domain's figures "
        "leave out the runs that miss it."
    )

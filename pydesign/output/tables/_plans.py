"""The result of `plan`, with its title and its notes."""

from __future__ import annotations

import numpy as np

from pydesign._arrays import Bools
from pydesign._errors import format_labels, format_number, plural, warn
from pydesign.inference._row_labels import in_words
from pydesign.output.tables._frames import number_column
from pydesign.output.tables._layout import Column, Field
from pydesign.output.text._numbers import fixed
from pydesign.output.text._printed import Caption, PrintedFrame, PrintedSeries
from pydesign.planning._next_sample import Plan


def printed_plan(plan: Plan) -> PrintedSeries | PrintedFrame:
    data, table, warnings = plan.inputs.data, plan.table(), _warnings(plan)
    for warning in warnings:
        warn(warning)
    columns = [
        number_column(str(name), values, [_text(name, x) for x in values], missing="")
        for name, values in table.items()
        if values.notna().any()
    ]
    title, notes = f"{data.title}: a plan for the next sample", [*warnings, *_notes(plan)]
    if len(data) == 1:
        return PrintedSeries.of(table.iloc[0].rename("plan"), Caption(title, notes, columns))
    columns.append(Column.of(Field.of_words("binds", ["yes" * int(b) for b in plan.binds])))
    caption = Caption(title, notes, columns, in_words(data))
    return PrintedFrame.of(table.assign(binds=plan.binds), caption)


def _text(name: object, value: float) -> str:
    return format_number(value) if name == "se" else fixed(value, 1).removesuffix(".0")


def _for(plan: Plan, which: Bools) -> str:
    """Such as " for 'a', 'b'"; nothing if there is one estimate."""
    return f" for {format_labels(in_words(plan.inputs.data)[which])}" if len(which) > 1 else ""


def _warnings(plan: Plan) -> list[str]:
    warnings = []
    if (unknown := np.isnan(plan.se)).any():
        warnings.append(
            f"The sample shows no standard error{_for(plan, unknown)}, so the plan does not "
            "allow for it. Join such domains to others."
        )
    if (negative := plan.is_negative(plan.outcome.first)).any():
        warnings.append(
            f"The variance between clusters is estimated to be negative{_for(plan, negative)}, and "
            "is taken as 0. So the plan may favour too few clusters, and its error may be too "
            "small."
        )
    return warnings


def _notes(plan: Plan) -> list[str]:
    first, sample = plan.inputs.first, plan.sample
    second, third = sample.second, sample.third
    strata = len(np.unique(first.draw.stratum[first.random]))
    last = "take and the rows count second" if third is None else "subtake and the rows count third"
    negative = plan.is_negative(plan.outcome.second)
    holds = {
        f"The {last}-stage units.": not plan.counts_rows,
        "That is the largest take tried: ten times the sample's largest.": plan.is_largest_take,
        "The variance between second-stage units is estimated to be negative"
        f"{_for(plan, negative)}, and is taken as 0.": negative.any(),
        f"That is under two random {'rows' if second is None else 'clusters'} for each of "
        f"{plural(strata, 'stratum', 'strata')}, too few for a variance in all of them.": (
            plan.sizes.clusters - sample.certain < 2 * strata
        ),
        "The sample does not give the size of the population at every stage, so the error is "
        "overstated where a plan takes a large share of it.": not sample.knows_population,
        "In clusters with one row, all the variance counts as between clusters.": (
            second is not None and second.has_lone_units
        ),
        "In second-stage units with one row, all the variance counts as between those units.": (
            third is not None and third.has_lone_units
        ),
        "Some clusters gave no rows, and the plan expects the same share of those.": (
            second is not None and not second.taken.all()
        ),
        "The third stage is planned as simple random samples.": plan.ignores_third_arrangement,
    }
    notes = [note for note, applies in holds.items() if applies]
    return [*notes, "The strata keep their shares. The error is an estimate from this one sample."]

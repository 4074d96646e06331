"""The words of `efficiency`, `components` and `plan`: headings, methods, warnings and notes."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd

from pydesign._arrays import Bools
from pydesign._errors import format_labels, plural
from pydesign.efficiency._components import Components
from pydesign.efficiency._gain import Gain
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._row_labels import in_words
from pydesign.planning._next_sample import Plan


def _named(data: EstimateData, where: Bools) -> str:
    """The labels of some of the estimates, for a sentence."""
    index = in_words(data)
    while index.nlevels > 1 and index.get_level_values(0).nunique() == 1:
        index = cast(pd.MultiIndex, index).droplevel(0)  # it never changes, so tells nothing
    is_by = index.nlevels == 1 and index.dtype.kind in "biuf" and index.name is not None
    return f"{index.name} {format_labels(index[where])}" if is_by else format_labels(index[where])


# ----- `efficiency`

_ALTERNATIVES = {
    "unstratified": "the same scheme without first-stage strata",
    "equal_probability": "equal probabilities at the first stage, in the same strata",
    "ratio": "equal probabilities with a separate ratio estimate, in the same strata",
    "with_replacement": "a first stage drawn with replacement, in the same strata",
    "srs": "an unstratified simple random sample of as many rows",
}


def gain_heading(gain: Gain) -> str:
    against, first = gain.comparison.against, gain.inputs.first
    other = _ALTERNATIVES[against]
    if gain.other_design.keeps_probabilities:
        other = "one that gives every unit the same chance as here, without first-stage strata"
    if against != "srs" and first.shows_arrangement:
        other += (
            ", in random order" if first.arrangement == "order" else ", with no balance or spread"
        )
    return f"this design against {other}"


def gain_method(gain: Gain) -> str:
    comparison, inputs = gain.comparison, gain.inputs
    words = ["pairs" if comparison.over_pairs else "moments"]
    words += ["same probabilities"] * gain.other_design.keeps_probabilities
    words += ["collapsed strata"] * (inputs.obstacle is None and inputs.first.is_collapsed)
    if comparison.against == "srs" and np.isinf(gain.other_design.population):
        return "; ".join([*words, "approximate, with no finite-population correction"])
    if comparison.against == "srs" and inputs.record.population_rows is None:
        return "; ".join([*words, "approximate, with N taken as the sum of the weights"])
    verdict = "unbiased" if gain.is_unbiased else "approximate"
    if comparison.against == "ratio":
        verdict += " for the large-sample formula"
    return "; ".join([*words, verdict])


def gain_notes(gain: Gain) -> list[str]:
    return [
        *_verdicts(gain),
        *([_legend(gain)] if (gain.ratio > 0).any() else []),
        *_about_the_other_design(gain),
        *_about_what_is_included(gain),
        *_about_the_variance(gain),
    ]


def _which(gain: Gain, where: Bools) -> str:
    return "" if where.all() else f" for {_named(gain.inputs.data, where)}"


def _verdicts(gain: Gain) -> list[str]:
    """Which design did better, as far as the limits show; or why there are none."""
    lower, upper = gain.limits
    differ = ~gain.same
    said = {
        "This design did better{}.": (lower > 0) & differ,
        "The other design would have done better{}.": (upper < 0) & differ,
        "The sample cannot tell which design is better{}: the limits hold 0.": (
            (lower <= 0) & (upper >= 0) & differ
        ),
    }
    notes = [text.format(_which(gain, where)) for text, where in said.items() if where.any()]
    lacking = np.isnan(lower) & (gain.ratio > 0)
    if lacking.any():
        notes.append(
            f"There are no limits{_which(gain, lacking)}, so the sample cannot tell how far to "
            f"trust the gain: {_why_no_limits(gain)}."
        )
    if np.isfinite(lower[differ]).any():
        notes.append("The limits are approximate, and tend to be wide.")
    return notes


def _why_no_limits(gain: Gain) -> str:
    comparison = gain.comparison
    if (obstacle := gain.inputs.obstacle) is not None:
        return f"it has {obstacle}"
    if gain.inputs.stops_at_lonely_strata:
        return "some strata are lonely, and limits need lonely='collapse'"
    if gain.inputs.first.hides_arrangement:
        return "the variance formula ignores how the draw was arranged"
    if gain.inputs.first.has_unseen_variance:
        return "no sample drawn in order shows a pattern that falls in step with its interval"
    if not comparison.over_pairs:
        return "limits need form='pairs'"
    return "one of the variances rests on too few first-stage units"


def gain_warnings(gain: Gain) -> list[str]:
    """A sentence for each reason that some of the gains mean nothing."""
    inputs, found = gain.inputs, []
    if (negative := (gain.variance < 0) | (gain.alternative < 0)).any():
        hint = "" if gain.comparison.over_pairs else " form='pairs' is steadier."
        found.append(
            f"An estimated variance is negative for {_named(inputs.data, negative)}, so its "
            f"gain means nothing.{hint}"
        )
    if not inputs.record.has_supplied_replicates and inputs.first.hides_arrangement:
        found.append(_hidden_arrangement(gain))
    elif gain.forced.any():
        found.append(
            f"No gain is given{_which(gain, gain.forced)}: it would come from the variance formula "
            "and not from the data, since the formula sees no difference between the designs."
        )
    return found


def _hidden_arrangement(gain: Gain) -> str:
    first = gain.inputs.first
    none = " No gain is given where the formula alone would have set it." * bool(gain.forced.any())
    if first.arrangement != "order":
        return (
            f"variance={first.formula!r} ignores the balance or spread of {first.scheme.words}, so "
            f"the gain from that is hidden.{none} Leave variance out to see it."
        )
    order = "" if first.rule.order is not None else ", and name the order of selection with draw="
    return (
        "The variance formula ignores the order of a systematic or pivotal draw, so the gain from "
        f"that order is hidden.{none} Give the first Stage "
        f"variance='successive_difference'{order}."
    )


def _about_the_other_design(gain: Gain) -> list[str]:
    inputs, notes = gain.inputs, []
    if gain.same.any():
        notes.append("The other design is the same as this one, so there is nothing to gain.")
    if (still := ~(np.abs(gain.variance) > 0)).any():
        notes.append(f"There is no variance to compare{_which(gain, still)}, and so no gain.")
    if gain.other_design.keeps_probabilities and inputs.first.is_collapsed:
        notes.append("Collapsed strata overstate the variance, so the gain is understated.")
    elif gain.other_design.keeps_probabilities and not gain.same.any():
        notes.append(
            "The sample does not give its strata's sizes, so this is the gain of the strata in "
            "the file, and leaves out the effect of oversampling."
        )
    elif gain.other_design.approximation and not gain.other_design.keeps_probabilities:
        notes.append(f"The other design's variance uses {gain.other_design.approximation}.")
    return notes


def _about_what_is_included(gain: Gain) -> list[str]:
    inputs, against, notes = gain.inputs, gain.comparison.against, []
    if steps := " and ".join(inputs.record.weighting_kinds):
        notes.append(
            f"The simple random sample is not weighted, so the gain includes that of the weighting "
            f"({steps}), and is not the design's alone."
            if against == "srs"
            else f"The other design has the same weighting ({steps})."
        )
    if (estimator := gain.comparison.own_estimator) is not None and against not in (
        "unstratified",
        "ratio",
    ):
        bias = ", whose bias is left out" * (estimator != "hartley_ross")
        notes.append(f"The gain includes that of the estimator {estimator!r}{bias}.")
    if against == "srs" and (inputs.data.n < 0.9 * inputs.context.weighted_rows).any():
        notes.append(
            "A domain gets only its share of a simple random sample, so the gain includes any "
            "oversampling, which deff leaves out."
        )
    return notes


def _about_the_variance(gain: Gain) -> list[str]:
    inputs, against, notes = gain.inputs, gain.comparison.against, []
    if against in ("equal_probability", "ratio") and inputs.first.assumes_replacement:
        notes.append(
            "This design's variance has no finite-population correction, and the other's has."
        )
    if inputs.record.replicates is not None and not inputs.record.has_supplied_replicates:
        notes.append("The gain comes from the linearised design, and the variance from replicates.")
    return notes


def _legend(gain: Gain) -> str:
    """How to read the columns."""
    rows = gain.comparison.against == "srs" or gain.inputs.rows_are_units
    size = gain.other_design.random + gain.other_design.certain
    text = (
        "The gain is the other design's extra variance. For the same error it would have needed "
        f"about n {'rows' if rows else 'first-stage units'}, where this one has {size:,.10g}."
    )
    if np.isinf(gain.needed).any():
        text += " 'all' means nearly the whole population, if even that would have been enough."
    return text


# ----- `components`

_STAGE_METHODS = {
    "alone": "counted with the stage above, since each unit was drawn alone",
    "census": "every unit was taken",
    "rows": "rows, as if drawn with replacement",
}


def stage_methods(components: Components) -> list[str]:
    verdict = "unbiased" if components.is_unbiased else "approximate"
    return [f"{_STAGE_METHODS.get(m.kind, m.formula)}; {verdict}" for m in components.methods]


def component_warnings(components: Components) -> list[str]:
    if not (negative := np.nan_to_num(components.variance).min(axis=1) < 0).any():
        return []
    return [
        f"A component is negative for {_named(components.inputs.data, negative)}. It is a "
        "difference of two noisy estimates, so read it as too small for this sample to show."
    ]


def component_notes(components: Components) -> list[str]:
    inputs, methods = components.inputs, stage_methods(components)
    notes = [f"Stage {number}: {method}." for number, method in enumerate(methods, 1)]
    if inputs.first.assumes_replacement and len(methods) > 1:
        notes.append("Stage 1 is what is left of a variance with no finite-population correction.")
    if any(event.is_random for event in inputs.context.history):
        notes.append("The variance of response counts with the last stage before it.")
    if not inputs.rows_are_units:
        notes.append("icc is the correlation of two rows of a first-stage unit, within strata.")
    return notes


# ----- `plan`

NEGATIVE_BETWEEN = (
    "The variance between clusters is estimated to be negative, and is taken as 0. So the plan may "
    "favour too few clusters, and its error may be too small."
)


def plan_notes(plan: Plan) -> list[str]:
    first, sample = plan.inputs.first, plan.sample
    notes = [] if plan.counts_rows else ["The take and the rows count second-stage units."]
    if plan.is_largest_take:
        notes.append("That is the largest take tried: ten times the largest in the sample.")
    if plan.has_negative_between:
        notes.append(NEGATIVE_BETWEEN)
    strata = len(np.unique(first.draw.stratum[first.random]))
    if plan.random_clusters < 2 * strata:
        notes.append(
            f"That is under two random clusters for each of {plural(strata, 'stratum', 'strata')}, "
            "too few for a variance in all of them."
        )
    if sample.size is None or not sample.has_limit:
        notes.append(
            "The sample does not give the size of the population at both stages, so the error is "
            "overstated where a plan takes a large share of it."
        )
    if sample.size is not None and ((sample.taken == 1) & (sample.size > 1)).any():
        notes.append("In clusters with one row, all the variance counts as between clusters.")
    if not sample.taken.all():
        notes.append("Some clusters gave no rows, and the plan expects the same share of those.")
    return [*notes, "The strata keep their shares. The error is an estimate from this one sample."]

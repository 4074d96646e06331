"""Saying what was compared, and what the sample can and cannot tell."""

from __future__ import annotations

import numpy as np

from pydesign._arrays import Bools
from pydesign.efficiency._gain import Gain

OTHERS = {
    "unstratified": "the same scheme without first-stage strata",
    "equal_probability": "equal probabilities at the first stage, in the same strata",
    "ratio": "equal probabilities with a separate ratio estimate, in the same strata",
    "with_replacement": "a first stage drawn with replacement, in the same strata",
    "srs": "an unstratified simple random sample of as many rows",
}


def heading(gain: Gain) -> str:
    against, first = gain.comparison.against, gain.judged.first
    other = OTHERS[against]
    if gain.outline.keeps_probabilities:
        other = "one that gives every unit the same chance as here, without first-stage strata"
    if against != "srs" and first.shows_arrangement:
        other += (
            ", in random order" if first.arrangement == "order" else ", with no balance or spread"
        )
    return f"this design against {other}"


def _which(gain: Gain, where: Bools) -> str:
    return "" if where.all() else f" for {gain.judged.named(where)}"


def verdicts(gain: Gain) -> list[str]:
    """What the limits allow one to say."""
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
    if (obstacle := gain.judged.obstacle) is not None:
        return f"it has {obstacle}"
    if gain.judged.stops_at_lonely_strata:
        return "some strata are lonely, and limits need lonely='collapse'"
    if gain.judged.first.hides_arrangement:
        return "the variance formula ignores how the draw was arranged"
    if gain.judged.first.has_unseen_variance:
        return "no sample drawn in order shows a pattern that falls in step with its interval"
    if not comparison.over_pairs:
        return "limits need form='pairs'"
    return "one of the variances rests on too few first-stage units"


def warnings(gain: Gain) -> list[str]:
    """What makes some of the gains meaningless."""
    judged, found = gain.judged, []
    if (negative := (gain.variance < 0) | (gain.alternative < 0)).any():
        hint = "" if gain.comparison.over_pairs else " form='pairs' is steadier."
        found.append(
            f"An estimated variance is negative for {judged.named(negative)}, so its "
            f"gain means nothing.{hint}"
        )
    if not judged.has_supplied_replicates and judged.first.hides_arrangement:
        found.append(_hidden_arrangement(gain))
    elif gain.forced.any():
        found.append(
            f"No gain is given{_which(gain, gain.forced)}: it would come from the variance formula "
            "and not from the data, since the formula sees no difference between the designs."
        )
    return found


def _hidden_arrangement(gain: Gain) -> str:
    first = gain.judged.first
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


def cautions(gain: Gain) -> list[str]:
    return [
        *_about_the_other_design(gain),
        *_about_what_is_included(gain),
        *_about_the_variance(gain),
    ]


def _about_the_other_design(gain: Gain) -> list[str]:
    judged, notes = gain.judged, []
    if gain.same.any():
        notes.append("The other design is the same as this one, so there is nothing to gain.")
    if (still := ~(np.abs(gain.variance) > 0)).any():
        notes.append(f"There is no variance to compare{_which(gain, still)}, and so no gain.")
    if gain.outline.keeps_probabilities and judged.first.is_collapsed:
        notes.append("Collapsed strata overstate the variance, so the gain is understated.")
    elif gain.outline.keeps_probabilities and not gain.same.any():
        notes.append(
            "The sample does not give its strata's sizes, so this is the gain of the strata in "
            "the file, and leaves out the effect of oversampling."
        )
    elif gain.outline.approximation and not gain.outline.keeps_probabilities:
        notes.append(f"The other design's variance uses {gain.outline.approximation}.")
    return notes


def _about_what_is_included(gain: Gain) -> list[str]:
    judged, against, notes = gain.judged, gain.comparison.against, []
    if steps := " and ".join(dict.fromkeys(step.words.split()[0] for step in judged.record.steps)):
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
    if against == "srs" and (judged.figures.n < 0.9 * judged.context.weighted_rows).any():
        notes.append(
            "A domain gets only its share of a simple random sample, so the gain includes any "
            "oversampling, which deff leaves out."
        )
    return notes


def _about_the_variance(gain: Gain) -> list[str]:
    judged, against, notes = gain.judged, gain.comparison.against, []
    if against in ("equal_probability", "ratio") and judged.first.assumes_replacement:
        notes.append(
            "This design's variance has no finite-population correction, and the other's has."
        )
    if judged.record.replicates is not None and not judged.has_supplied_replicates:
        notes.append("The gain comes from the linearised design, and the variance from replicates.")
    return notes


def legend(gain: Gain) -> str:
    """How to read the columns."""
    rows = gain.comparison.against == "srs" or gain.judged.rows_are_units
    size = gain.outline.random + gain.outline.certain
    text = (
        "The gain is the other design's extra variance. For the same error it would have needed "
        f"about n {'rows' if rows else 'first-stage units'}, where this one has {size:,.10g}."
    )
    if np.isinf(gain.needed).any():
        text += " 'all' means nearly the whole population, if even that would have been enough."
    return text

"""The words of `efficiency` and `components`: headings, methods, warnings and notes."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import cast

import numpy as np
import pandas as pd

from pydesign._arrays import Bools
from pydesign._errors import format_labels
from pydesign.design._words import stage_words
from pydesign.efficiency._components import Components
from pydesign.efficiency._gain import Gain
from pydesign.efficiency._other_stage import OtherStage
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._row_labels import in_words
from pydesign.sample._stages import name_rows


def _named(data: EstimateData, where: Bools) -> str:
    """The labels of some of the estimates, for a sentence."""
    index = in_words(data)
    while index.nlevels > 1 and index.get_level_values(0).nunique() == 1:
        index = cast(pd.MultiIndex, index).droplevel(0)  # it never changes, so tells nothing
    is_by = index.nlevels == 1 and index.dtype.kind in "biuf" and index.name is not None
    return f"{index.name} {format_labels(index[where])}" if is_by else format_labels(index[where])


# ----- `efficiency`

_ALTERNATIVES = {
    "unstratified": "the same scheme without {}-stage strata",
    "equal_probability": "equal probabilities at the {} stage, in the same strata",
    "ratio": "equal probabilities with a {slope} ratio estimate, in the same strata",
    "regression": "equal probabilities with a {slope} regression estimate, in the same strata",
    "with_replacement": "a {} stage drawn with replacement, in the same strata",
    "srs": "an unstratified simple random sample of as many rows",
}
_ORDINALS = ("first", "second", "third", "fourth", "fifth")


def gain_heading(gain: Gain) -> str:
    comparison, first = gain.comparison, gain.inputs.first
    against, level = comparison.against, comparison.level
    if not isinstance(against, str):
        return "this design against another"
    ordinal = _ORDINALS[level] if level < len(_ORDINALS) else f"{level + 1}th"
    slope = "combined" if comparison.combined else "separate"
    other = _ALTERNATIVES[against].format(ordinal, slope=slope)
    if gain.other.keeps_probabilities:
        other = "one that gives every unit the same chance as here, without first-stage strata"
    elif any(stage.replaced for stage in gain.other.changed):
        other = other.replace("the same scheme", gain.other.changed[0].scheme.words)
    if level and against in ("ratio", "regression", "srs"):
        other += f", at stage {level + 1}"
    elif against != "srs" and first.shows_arrangement and not level:
        other += (
            ", in random order" if first.arrangement == "order" else ", with no balance or spread"
        )
    return f"this design against {other}"


def gain_method(gain: Gain) -> str:
    comparison, inputs, other = gain.comparison, gain.inputs, gain.other
    words = ["pairs" if comparison.over_pairs else "moments"]
    words += ["same probabilities"] * other.keeps_probabilities
    words += ["collapsed strata"] * (inputs.obstacle is None and inputs.first.is_collapsed)
    words += ["same post-clusters"] * comparison.keeps_post_clusters
    for stage in other.changed:
        if stage.replaced:
            words.append(f"{stage.scheme.name} with {stage.estimator} for {stage.replaced}")
        if stage.has_slope and not gain.found.by_ratio_formula.all():
            one = stage.combined or len(np.unique(stage.parent)) == len(stage.parent)
            words.append(
                f"{stage.estimator} residuals, {'one slope' if one else 'separate slopes'}"
            )
    if inputs.record.weighting_kinds and not other.keeps_first_units:
        words.append("unweighted")
    if other.first is not None and other.first.units.unlimited:
        return "; ".join([*words, "approximate, with no finite-population correction"])
    if comparison.is_simple_random and inputs.record.population_rows is None:
        return "; ".join([*words, "approximate, with N taken as the sum of the weights"])
    verdict = "unbiased" if gain.is_unbiased else "approximate"
    if gain.found.by_ratio_formula.all():
        verdict += " for the large-sample formula"
    return "; ".join([*words, verdict])


def _written_out(gain: Gain) -> list[str]:
    design = gain.comparison.against
    if isinstance(design, str):
        return []
    stages = "; then ".join(stage_words(s, k == 0) for k, s in enumerate(design._nested))
    return [f"The other design: {stages}. It would measure about {gain.rows:,.0f} rows."]


def gain_notes(gain: Gain) -> list[str]:
    return [
        *_written_out(gain),
        *_verdicts(gain),
        *([_legend(gain)] if (gain.ratio > 0).any() else []),
        *_about_the_other_design(gain),
        *_about_what_is_included(gain),
        *_about_the_variance(gain),
    ]


def ranking_notes(gains: Mapping[Hashable, Gain]) -> list[str]:
    """What holds for every design once, and the rest under its design's label."""
    by_design = {
        label: [
            *_lacking_limits(gain),
            *_about_the_other_design(gain),
            *_about_what_is_included(gain),
            *_about_the_variance(gain),
            f"Method: {gain_method(gain)}.",
        ]
        for label, gain in gains.items()
    }
    return [
        "The gain is the other design's extra variance, so the best design comes first. A verdict "
        "compares it with this design, and is given only where the limits leave out 0.",
        *under_labels(by_design),
    ]


def under_labels(by_design: Mapping[Hashable, list[str]]) -> list[str]:
    """Each sentence once, after the labels of its designs unless it holds for them all."""
    labels: dict[str, list[Hashable]] = {}
    for label, sentences in by_design.items():
        for sentence in sentences:
            labels.setdefault(sentence, []).append(label)
    return [
        text if len(own) == len(by_design) else f"{format_labels(own, len(own))}: {text}"
        for text, own in labels.items()
    ]


def verdict_words(gain: Gain) -> list[str]:
    """For each estimate: how the other design would have done."""
    lower, upper = gain.limits
    cases = [gain.same, lower > 0, upper < 0]
    return np.select(cases, ["the same", "worse", "better"], "cannot tell").tolist()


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
    notes += _lacking_limits(gain)
    if np.isfinite(lower[differ]).any():
        notes.append("The limits are approximate, and tend to be wide.")
    return notes


def _lacking_limits(gain: Gain) -> list[str]:
    if not (lacking := np.isnan(gain.limits[0]) & (gain.ratio > 0) & ~gain.found.floored).any():
        return []
    return [
        f"There are no limits{_which(gain, lacking)}, so the sample cannot tell how far to "
        f"trust the gain: {_why_no_limits(gain)}."
    ]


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
    if comparison.has_too_many_cells:
        return "there are too many first-stage units and other strata to work them out"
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
    if (floored := gain.found.floored).any():
        found.append(
            f"The other design's variance came out too low to be true{_which(gain, floored)}, "
            "and was raised to its floor. It has no limits, and no gain if that floor is 0."
        )
    found += [text for stage in gain.other.changed for text in _stage_warnings(gain, stage)]
    keeps_first = gain.other.first is None and gain.comparison.against != "unstratified"
    hides = inputs.first.hides_arrangement and not (keeps_first or gain.comparison.level)
    if hides and not inputs.record.has_supplied_replicates:
        found.append(_hidden_arrangement(gain))
    elif gain.forced.any():
        found.append(
            f"No gain is given{_which(gain, gain.forced)}: it would come from the variance formula "
            "and not from the data, since the formula sees no difference between the designs."
        )
    return found


def _stage_warnings(gain: Gain, stage: OtherStage) -> Iterator[str]:
    if stage.replaced and not isinstance(gain.comparison.against, str):
        yield (
            f"The sample cannot work out {stage.replaced} here, so {stage.scheme.name} with "
            f"{stage.estimator} stands in for it."
        )
    thin = np.flatnonzero(stage.thin_strata)
    names = [name_rows(stage.labels, thin)] if len(thin) and stage.labels.shape[1] else []
    if len(thin) or stage.unsampled:
        names += [format_labels(stage.unsampled)] if stage.unsampled else []
        where = f" ({'; '.join(names)})" if names else ""
        yield (
            "Some of the other design's strata hold too few sampled units to show their variance"
            f"{where}, so alternative is too low. Join them "
            "to others."
        )
    if stage.guesses_certainty:
        yield (
            "The other design is estimated to take some units with certainty, though they stand "
            "for others that it might not, so alternative may be far out. Pass frame=."
        )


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
    if gain.other.keeps_probabilities and inputs.first.is_collapsed:
        notes.append("Collapsed strata overstate the variance, so the gain is understated.")
    elif gain.other.keeps_probabilities and not gain.same.any():
        notes.append(
            "The sample does not give its strata's sizes, so this is the gain of the strata in "
            "the file, and leaves out the effect of oversampling."
        )
    elif (
        gain.approximation
        and not gain.other.keeps_probabilities
        and not gain.comparison.is_simple_random
    ):
        notes.append(f"The other design's variance uses {gain.approximation}.")
    return notes


def _about_what_is_included(gain: Gain) -> list[str]:
    inputs, other, notes = gain.inputs, gain.other, []
    name = "simple random sample" if gain.comparison.against == "srs" else "other design"
    if steps := " and ".join(inputs.record.weighting_kinds):
        notes.append(
            f"The other design has the same weighting ({steps})."
            if other.keeps_first_units
            else f"The {name} is not weighted, so the gain includes that of the weighting "
            f"({steps}), and is not the design's alone."
        )
    if inputs.record.has_post_clusters and not gain.comparison.keeps_post_clusters:
        notes.append(f"The {name} has no second phase, so this is the gain of both phases.")
    estimator = gain.comparison.own_estimator
    if estimator is not None and other.first is not None and other.first.estimator != estimator:
        bias = ", whose bias is left out" * (estimator != "hartley_ross")
        notes.append(f"The gain includes that of the estimator {estimator!r}{bias}.")
    if any(stage.has_slope for stage in other.changed) and not gain.found.by_ratio_formula.all():
        notes.append("A slope gets its large-sample variance, which is too low in small strata.")
    is_domain = (inputs.data.n < 0.9 * inputs.context.weighted_rows).any()
    if gain.comparison.is_simple_random and is_domain:
        notes.append(
            "A domain gets only its share of a simple random sample, so the gain includes any "
            "oversampling, which deff leaves out."
        )
    return notes


def _about_the_variance(gain: Gain) -> list[str]:
    inputs, other, notes = gain.inputs, gain.other, []
    is_limited = other.first is not None and other.keeps_first_units and other.fraction.any()
    if is_limited and inputs.first.assumes_replacement:
        notes.append(
            "This design's variance has no finite-population correction, and the other's has."
        )
    if inputs.record.replicates is not None and not inputs.record.has_supplied_replicates:
        notes.append("The gain comes from the linearised design, and the variance from replicates.")
    return notes


def _legend(gain: Gain) -> str:
    """How to read the columns."""
    rows = gain.other.draws_rows
    size = gain.size.random + gain.size.certain
    who = "this one has" if isinstance(gain.comparison.against, str) else "it has"
    text = (
        "The gain is the other design's extra variance. For the same error it would have needed "
        f"about n {'rows' if rows else 'first-stage units'}, where {who} {round(size, 1):,.10g}."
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

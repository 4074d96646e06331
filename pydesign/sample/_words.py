"""A sample and its variance formula, in words."""

from __future__ import annotations

from pydesign._errors import plural
from pydesign.design._post_cluster import PostCluster
from pydesign.design._stage import Stage
from pydesign.design._words import listed, post_cluster_words, stage_words
from pydesign.sample._context import EstimationContext
from pydesign.sample._phases import KnownCount, Phase
from pydesign.sample._record import Record
from pydesign.sample._stages import Expansion, SampledStage, Stages
from pydesign.variance._interface import VarianceWords


def estimator_words(context: EstimationContext, linear: bool = True, weighting: bool = True) -> str:
    """`linear` says whether the statistic is a total, and not a function of several."""
    record, draws = context.record, context.linearisation.now.all_draws
    stages = (drawn.terms.stage for drawn in draws if drawn.kind != "post-clusters")
    names = list(dict.fromkeys(stage.rule.estimator for stage in stages))
    text = " and ".join(names) + " estimator" + "s" * (len(names) > 1)
    if record.post_clusters is not None:
        is_ratio = not linear or any(isinstance(event, KnownCount) for event in context.history)
        text += f", with Ghosh's {'ratio' if is_ratio else 'unbiased'} estimate from post-clusters"
    if record.steps and weighting:
        text += f", after {' and '.join(dict.fromkeys(s.words.split()[0] for s in record.steps))}"
    return text


def variance_words(context: EstimationContext) -> VarianceWords:
    words = context.variance_estimator.words()
    return words._replace(unbiased=words.unbiased and context.record.weights_fit_stages)


def method_words(context: EstimationContext, linear: bool, how: str = "") -> str:
    """`how` says how the statistic's variance was found, if not by linearising or replicating."""
    formula, unbiased, caution = variance_words(context)
    how = how or ("" if linear or context.record.replicates else "linearised")
    verdict = "exact, that is, unbiased" if unbiased and linear else "approximate"
    verdict = f"{how}, so {verdict}" if how else verdict
    estimator = estimator_words(context, linear)
    text = f"{estimator[0].upper()}{estimator[1:]}. Variance: {formula}; {verdict}."
    return f"{text} {caution}" if caution else text


def units_drawn(stage: SampledStage) -> int:
    draw, rule = stage.draw, stage.rule
    # Rows that were summed up out of memory stand for several units each.
    return len(draw.stratum) if rule.hits is None or draw.hits is not None else int(draw.n.sum())


def _counts(described: Stage, stage: SampledStage) -> str:
    draw, rule = stage.draw, stage.rule
    text = plural(units_drawn(stage), "unit")
    if draw.population is not None:
        text += f" of {draw.population.sum():,.0f}"
    if described.strata is not None:
        text += f" in {plural(len(stage.parent), 'stratum', 'strata')}"
    certain = int((rule.fraction >= 1).sum())
    return text + (f", {certain:,} of them with certainty" if certain else "")


def _phase_sentence(phase: Phase) -> str:
    rows, described = plural(phase.rows_in_hand, "row"), phase.described
    if isinstance(described, PostCluster):
        return f"The initial sample of {rows} was then cut to {post_cluster_words(described)}."
    how = stage_words(described, True, phase.stage.scheme)
    text = f"From the {rows} then in hand, a further phase took {how}: "
    text += f"in all, {_counts(described, phase.stage)}."
    if phase.calibration_words:
        text += f" It was calibrated to the earlier estimates of {phase.calibration_words}."
    return text


def history_sentences(record: Record) -> list[str]:
    """A sentence for each stage and phase, with its counts and its options."""
    sentences, number = [], 0
    for event in record.history:
        if isinstance(event, Stages):
            for described, stage in zip(event.described, event.stages, strict=True):
                number += 1
                how = stage_words(described, number == 1, stage.scheme)
                sentences.append(f"Stage {number} took {how}: in all, {_counts(described, stage)}.")
        elif isinstance(event, Phase):
            sentences.append(_phase_sentence(event))
        elif isinstance(event, Expansion):
            rows = plural(len(event.weights), "row")
            sentences.append(f"All {rows} under the sampled {event.words} were then taken.")
        if event is record.first and record.design.weights is not None:
            sentences.append(f"The weights come from {listed(record.design.weights)}.")
    return sentences

"""The sentence that names an estimator and its variance formula: every result's `method`.

It lies below output/ because `method` is a value that results carry: tests and pooled estimates add
to it as they are made. All other prose about a sample is in output/.
"""

from __future__ import annotations

from pydesign.sample._context import EstimationContext
from pydesign.variance._interface import VarianceWords


def _estimators(context: EstimationContext) -> list[str]:
    if context.parts:
        return [name for part in context.parts for name in _estimators(part)]
    draws = context.linearisation.now.all_draws
    return [drawn.terms.stage.rule.estimator for drawn in draws if drawn.kind != "post-clusters"]


def estimator_words(context: EstimationContext, linear: bool = True, weighting: bool = True) -> str:
    """Such as "Horvitz–Thompson estimator, after raking". `linear`: the statistic is a total."""
    record, names = context.record, list(dict.fromkeys(_estimators(context)))
    text = " and ".join(names) + " estimator" + "s" * (len(names) > 1)
    if record.has_post_clusters:
        is_ratio = not linear or context.uses_known_count
        text += f", with Ghosh's {'ratio' if is_ratio else 'unbiased'} estimate from post-clusters"
    if record.weighting_kinds and weighting:
        text += f", after {' and '.join(record.weighting_kinds)}"
    return text


def variance_words(context: EstimationContext) -> VarianceWords:
    """The variance formula's name, whether it is unbiased for a total, and any caution."""
    words = context.variance_estimator.words()
    return words._replace(unbiased=words.unbiased and context.record.weights_fit_stages)


def method_words(context: EstimationContext, linear: bool, how: str = "") -> str:
    """The whole sentence. `how` names any other way than linearising or replicating."""
    formula, unbiased, caution = variance_words(context)
    how = how or ("" if linear or context.record.replicates else "linearised")
    verdict = "unbiased" if unbiased and linear else "approximate"
    verdict = f"{how}, so {verdict}" if how else verdict
    estimator = estimator_words(context, linear)
    text = f"{estimator[0].upper()}{estimator[1:]}. Variance: {formula}; {verdict}."
    return f"{text} {caution}" if caution else text

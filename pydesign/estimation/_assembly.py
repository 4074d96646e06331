"""From blocks of numbers to a labelled Estimate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, divide
from pydesign._errors import plural
from pydesign.estimation._blocks import Block
from pydesign.estimation._estimate import Details, Estimate
from pydesign.estimation._intervals import Limits, root
from pydesign.estimation._quantiles import Quantile
from pydesign.estimation._scope import Scope, index_of
from pydesign.sample._summary import method_words, methods_paragraph
from pydesign.variance._scores import together

# A block's labels: for each level of the index, its name and one label for each of the estimates
# of a domain.
Levels = list[tuple[Any, Any]]


def variable_level(scope: Scope, name: Any, several: bool, width: int = 1) -> Levels:
    if scope.labels is not None and not several:
        return []
    return [("variable", pd.Index([name], tupleize_cols=False).repeat(width))]


def with_domains(title: str, scope: Scope) -> str:
    if scope.labels is not None:
        title += f", by {' and '.join(map(str, scope.labels))}"
    where = scope.options.where
    return f"{title}, where {where}" if isinstance(where, str) else title


def row_notes(scope: Scope) -> list[str]:
    """Which of the sample's rows a result rests on."""
    whole, notes = scope.sample.record.weighted_rows, []
    used = int(np.sum(scope.tally(scope.weights != 0) + scope.missing)) + scope.unplaced
    if used < whole:
        notes.append(f"Domain: {used:,} of {whole:,} sampled rows.")
    if scope.unplaced:
        notes.append(f"Left out for a missing `by` value: {plural(scope.unplaced, 'row')}.")
    return notes


def describe_method(scope: Scope, linear: bool, extra: str = "") -> str:
    return method_words(scope.sample.record, scope.engine, linear, extra)


def _index(scope: Scope, labels: Sequence[Levels], widths: list[int]) -> pd.Index:
    width, levels = sum(widths), []
    if scope.labels is not None:
        levels = [(name, column.array.repeat(width)) for name, column in scope.labels.items()]
    for pieces in zip(*labels, strict=True):
        first, *others = (values for _, values in pieces)
        joined = pd.Index(first).append([pd.Index(other) for other in others])
        levels.append((pieces[0][0], joined.take(np.tile(np.arange(width), scope.count))))
    return index_of(levels)


def assemble(
    title: str,
    scope: Scope,
    blocks: Sequence[Block],
    labels: Sequence[Levels],
    *,
    linear: bool = False,
    how: str = "",
    limits: Callable[[Any, float], Limits] | None = None,
    **details: Any,
) -> Estimate:
    """The blocks' estimates, domain by domain. `limits` gives one block's confidence limits."""
    domains = np.concatenate([block.by_estimate(np.arange(scope.count)) for block in blocks])
    order = np.argsort(domains, kind="stable")

    def gather(read: Callable[[Block], Floats]) -> Floats:
        return np.concatenate([read(block) for block in blocks], axis=-1)[..., order]

    values = gather(lambda block: block.value)

    def covariance(places: Ints) -> Floats:
        scores = together([block.scores for block in blocks])
        matrix = scope.source.covariance(scores, order[places]) if len(places) else np.zeros((0, 0))
        scale = np.where(np.isnan(values[places]), np.nan, 1.0)
        if isinstance(blocks[0], Quantile):  # the correlations are those of F
            se = root(gather(lambda block: block.variance)[places])
            scale = se * divide(1.0, root(np.diag(matrix)))
        return matrix * np.outer(scale, scale)

    def all_limits(alpha: float) -> Limits:
        assert limits is not None
        lower, upper = gather(lambda block: np.array(limits(block, alpha)))
        return lower, upper

    def counts() -> dict[str, Floats]:
        missing = gather(lambda block: block.by_estimate(block.scope.missing))
        return {"n": gather(lambda block: block.sizes[0]), "missing": missing}

    def notes() -> list[str]:
        table = details.get("two_way") and int(np.sum(blocks[0].scope.missing))
        missing = [f"Left out for a missing value: {plural(table, 'row')}."] if table else []
        return row_notes(scope) + missing

    described = Details(
        with_domains(title, scope),
        variance=lambda: gather(lambda block: block.variance),
        covariance=covariance,
        df=lambda: gather(lambda block: block.by_estimate(block.scope.df)),
        simple_variance=lambda: gather(lambda block: block.simple_variance),
        method=lambda: describe_method(scope, linear, how),
        notes=notes,
        counts=counts,
        methods_paragraph=lambda: methods_paragraph(scope.sample.record, scope.engine),
        limits=limits and all_limits,
        **details,
    )
    return Estimate(values, _index(scope, labels, [block.width for block in blocks]), described)

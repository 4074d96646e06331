"""From blocks of numbers to a labelled Estimate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints, divide
from pydesign._errors import plural
from pydesign.estimation._blocks import Block
from pydesign.estimation._domains import Domains, index_of
from pydesign.estimation._quantiles import Quantile
from pydesign.results._estimate import Details, Estimate
from pydesign.results._intervals import Limits, root
from pydesign.sample._summary import method_words, methods_paragraph
from pydesign.variance._scores import together

# A block's labels: for each level of the index, its name and one label for each of the estimates
# of a domain.
Levels = list[tuple[Any, Any]]


def variable_level(domains: Domains, name: Any, several: bool, width: int = 1) -> Levels:
    if domains.labels is not None and not several:
        return []
    return [("variable", pd.Index([name], tupleize_cols=False).repeat(width))]


def with_domains(title: str, domains: Domains) -> str:
    if domains.labels is not None:
        title += f", by {' and '.join(map(str, domains.labels))}"
    where = domains.options.where
    return f"{title}, where {where}" if isinstance(where, str) else title


def row_notes(domains: Domains) -> list[str]:
    """Which of the sample's rows a result rests on."""
    whole, notes = domains.sample.record.weighted_rows, []
    used = int(np.sum(domains.tally(domains.weights != 0) + domains.missing)) + domains.unplaced
    if used < whole:
        notes.append(f"Domain: {used:,} of {whole:,} sampled rows.")
    if domains.unplaced:
        notes.append(f"Left out for a missing `by` value: {plural(domains.unplaced, 'row')}.")
    return notes


def describe_method(domains: Domains, linear: bool, extra: str = "") -> str:
    return method_words(domains.sample.record, domains.engine, linear, extra)


def _index(domains: Domains, labels: Sequence[Levels], widths: list[int]) -> pd.Index:
    width, levels = sum(widths), []
    if domains.labels is not None:
        levels = [(name, column.array.repeat(width)) for name, column in domains.labels.items()]
    for pieces in zip(*labels, strict=True):
        first, *others = (values for _, values in pieces)
        joined = pd.Index(first).append([pd.Index(other) for other in others])
        levels.append((pieces[0][0], joined.take(np.tile(np.arange(width), domains.count))))
    return index_of(levels)


def assemble(
    title: str,
    domains: Domains,
    blocks: Sequence[Block],
    labels: Sequence[Levels],
    *,
    linear: bool = False,
    how: str = "",
    limits: Callable[[Any, float], Limits] | None = None,
    **details: Any,
) -> Estimate:
    """The blocks' estimates, domain by domain. `limits` gives one block's confidence limits."""
    owners = np.concatenate([block.by_estimate(np.arange(domains.count)) for block in blocks])
    order = np.argsort(owners, kind="stable")

    def gather(read: Callable[[Block], Floats]) -> Floats:
        return np.concatenate([read(block) for block in blocks], axis=-1)[..., order]

    values = gather(lambda block: block.value)

    def covariance(places: Ints) -> Floats:
        scores = together([block.scores for block in blocks])
        matrix = (
            domains.source.covariance(scores, order[places]) if len(places) else np.zeros((0, 0))
        )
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
        missing = gather(lambda block: block.by_estimate(block.domains.missing))
        return {"n": gather(lambda block: block.sizes[0]), "missing": missing}

    def notes() -> list[str]:
        table = details.get("two_way") and int(np.sum(blocks[0].domains.missing))
        missing = [f"Left out for a missing value: {plural(table, 'row')}."] if table else []
        return row_notes(domains) + missing

    described = Details(
        with_domains(title, domains),
        variance=lambda: gather(lambda block: block.variance),
        covariance=covariance,
        df=lambda: gather(lambda block: block.by_estimate(block.domains.df)),
        simple_variance=lambda: gather(lambda block: block.simple_variance),
        method=lambda: describe_method(domains, linear, how),
        notes=notes,
        counts=counts,
        methods_paragraph=lambda: methods_paragraph(domains.sample.record, domains.engine),
        limits=limits and all_limits,
        **details,
    )
    return Estimate(values, _index(domains, labels, [block.width for block in blocks]), described)

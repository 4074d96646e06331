"""Groupings in turn: a call is made once for each grouping of `by=each(...)`, and joined.

The joined index starts with the levels "by", the grouping's name, and "domain". The parts come
from one sample, so their covariances are known.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import starts
from pydesign._errors import SurveyError, format_label
from pydesign._types import Groups
from pydesign.estimation._domains import Options, TableDomains, without_misleading_labels
from pydesign.estimation._imputations import over_imputations
from pydesign.estimation._levels import Each, refuse_too_many
from pydesign.formula._references import is_list
from pydesign.inference._description import Description, Note
from pydesign.inference._estimate_data import EstimateData, OwnIntervals, without_unused_labels
from pydesign.inference._hypothesis import HypothesisTestData
from pydesign.inference._meaning import Meaning, MonotoneFunction
from pydesign.inference._row_labels import ALL, BY, DOMAIN, grouping_words
from pydesign.inference._sources import Uncertainty
from pydesign.sample._sample import Sample
from pydesign.variance._matrices import from_entries

Groupings = Mapping[Hashable, TableDomains]  # by label of the level "by"


def each(*groupings: Groups) -> Each:
    """Several groupings for `by`, which a statistic, test or model takes in turn.

    Parameters
    ----------
    *groupings : label, list, formula or Series
        Each is what `by` takes, so a list crosses its columns.

    Returns
    -------
    object
        A value for `by`. The result's index starts with the levels ``"by"``, such as ``"sex"`` or
        ``"sex:race"``, and ``"domain"``. ``result["sex"]`` is what ``by="sex"`` gives, and keeps
        its covariance with the other groupings. ``margins=True`` puts the result without `by`
        first, as ``("All", "All")``.

    Examples
    --------
    >>> nhanes = pds.datasets.nhanes()
    >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
    >>> high = sample.svy.mean("HI_CHOL", by=pds.each("RIAGENDR", "race"), margins=True)
    >>> len(high), high["RIAGENDR"].estimate.round(3).tolist()
    (7, [0.101, 0.123])
    """
    if not groupings or any(g is None or isinstance(g, Each) for g in groupings):
        raise SurveyError(
            "each takes one or more groupings, as in each('sex', ['sex', 'race']). For the whole "
            "sample as well, pass margins=True beside it."
        )
    return Each(groupings)


def in_turn(sample: Sample, options: Options) -> dict[Hashable, TableDomains]:
    """The domains of each grouping of `options.by`, after those of no grouping under `margins`."""
    groupings = options.by.groupings
    members = [member for by in groupings for member in (by if is_list(by) else [by])]
    sample, found = without_misleading_labels(sample, members), dict[Hashable, TableDomains]()
    for by in (*[None] * options.margins, *groupings):
        domains = TableDomains.of(sample, replace(options, by=by, margins=False))
        names = list(domains.labels or [ALL])
        label = names[0] if len(names) == 1 else ":".join(map(str, names))
        if label in found or any(set(names) == set(d.labels or ()) for d in found.values()):
            raise SurveyError(
                f"each repeats the grouping {format_label(label)}. Give it once; if they are "
                "different groupings, give their columns different names."
            )
        found[label] = domains
    return found


# ----- joining the groupings' results


def _block_index(indexes: Sequence[pd.Index], groupings: Groupings) -> pd.MultiIndex:
    """The levels "by" and "domain", and then those that follow the groupings' own."""
    domain: list[Any] = []
    rest: list[list[pd.Index]] = []
    for index, domains in zip(indexes, groupings.values(), strict=True):
        levels = [index.get_level_values(k) for k in range(index.nlevels)]
        own = levels[: len(domains.labels or ())]
        crossed = list(zip(*own, strict=True)) if own else [ALL] * len(index)
        domain += list(own[0]) if len(own) == 1 else crossed
        rest.append(levels[len(own) :])
    # Without `by`, a lone variable or a test has a first level that only names it.
    depth = len(rest[-1])
    rest = [levels[len(levels) - depth :] for levels in rest]
    # True equals 1, and a level can hold only one of them. A number must not show as True.
    numbers = {label: label for label in domain if not isinstance(label, bool | np.bool_)}
    domain = [numbers.get(label, label) for label in domain]
    by = [label for label, index in zip(groupings, indexes, strict=True) for _ in index]
    arrays = [pd.Index(labels, dtype=object, tupleize_cols=False) for labels in (by, domain)]
    names: list[Hashable] = [BY, DOMAIN]
    for first, *others in zip(*rest, strict=True):
        agreed = all(other.name == first.name for other in others) and first.name not in names
        names.append(first.name if agreed else "category")
        arrays.append(first.append(others))
    codes, labels = zip(*(array.factorize() for array in arrays), strict=True)
    return pd.MultiIndex(list(labels), list(codes), names=names)


def _block_notes(notes: Sequence[Sequence[Note]], groupings: Groupings) -> tuple[Note, ...]:
    """The notes that all the groupings have, and then the others under their groupings' names."""
    shared = [note for note in notes[0] if all(note in own for own in notes)]
    apart = []
    for (label, domains), own in zip(groupings.items(), notes, strict=True):
        words = grouping_words(list(domains.labels or ()), domains.sample.labels)
        apart += [
            note._replace(
                text=f"{words}: {note.text}",
                published=f"{words}: {note.for_readers}",
                grouping=(label, note),
            )
            for note in own
            if note not in shared
        ]
    return (*shared, *apart)


def _block_description(parts: Sequence[Description], groupings: Groupings) -> Description:
    columns = tuple(tuple(d.labels) for d in groupings.values() if d.labels)
    return replace(
        parts[-1],
        title=replace(parts[-1].title, by=(), in_turn=columns),
        notes=_block_notes([part.notes for part in parts], groupings),
        wording={key: words for part in parts for key, words in part.wording.items()},
        groupings={
            label: without_unused_labels(d.index) if d.labels else pd.Index([ALL])
            for label, d in groupings.items()
        },
    )


def _end_to_end(parts: Sequence[EstimateData]) -> EstimateData:
    """Estimates whose intervals are their own, one after another, numbered from 0."""
    sizes = np.array([len(part) for part in parts])
    size, errors, kinds = int(sizes.sum()), [], []
    for part, start in zip(parts, starts(sizes), strict=True):
        own = np.arange(len(part))
        placing = from_entries(np.ones(len(part)), own, start + own, (len(part), size))
        errors.append(part.uncertainty.times(placing))
        assert isinstance(part.intervals, OwnIntervals)
        kinds += [(kind, start + places) for kind, places in part.intervals.kinds]
    meaning: list[Any] = [np.concatenate(f) for f in zip(*(p.meaning for p in parts), strict=True)]
    return EstimateData(
        np.concatenate([part.values for part in parts]),
        reduce(pd.Index.append, (part.index.to_flat_index().astype(object) for part in parts)),
        reduce(Uncertainty.plus, errors),
        parts[0].description,
        Meaning(*meaning),
        OwnIntervals(tuple(kinds)),
        all(part.is_direct for part in parts),
    )


def _joined(parts: Sequence[EstimateData]) -> EstimateData:
    """The results of one call, one after another, each with the limits that it had."""
    lineages = [part.lineage for part in parts]
    joined = _end_to_end([lineage.origin for lineage in lineages])
    if not any(part.is_carried for part in parts):
        return joined
    first = starts(np.array([len(lineage.origin) for lineage in lineages]))
    joined = joined.take(
        np.concatenate([a + b.places for a, b in zip(first, lineages, strict=True)])
    )
    # A part has an extra first step if some of its estimates were made NaN, by a factor.
    depth = max(len(lineage.steps) for lineage in lineages)
    padded = [
        [MonotoneFunction("times", np.ones(len(places)))] * (depth - len(steps)) + list(steps)
        for _, places, steps in lineages
    ]
    for steps in zip(*padded, strict=True):
        (function,) = {step.function for step in steps}
        joined = joined.through(function, np.concatenate([step.number for step in steps]))
    return joined


def in_blocks(results: Mapping[Hashable, EstimateData], groupings: Groupings) -> EstimateData:
    """The result of `by=each(...)`, from that of each grouping."""
    parts = [results[label] for label in groupings]
    refuse_too_many(sum(map(len, parts)))
    return replace(
        _joined(parts),
        index=_block_index([part.index for part in parts], groupings),
        description=_block_description([part.description for part in parts], groupings),
    )


# ----- the way in, for every statistic and test


def refuse_in_turn(options: Options, argument: str, value: Any) -> None:
    """Refuse an argument that goes by the labels of domains, which groupings may share."""
    if value is not None and isinstance(options.by, Each):
        raise SurveyError(
            f"{argument}= gives a number for each domain of one grouping, so it cannot go with "
            "by=each(...). Make the call once for each grouping."
        )


def estimated(
    sample: Sample, options: Options, statistic: Callable[..., EstimateData], *arguments: Any
) -> EstimateData:
    """`statistic(domains, *arguments)`, for every grouping and over every imputation."""
    if not isinstance(options.by, Each):
        return over_imputations(TableDomains.of(sample, options), statistic, *arguments)
    groupings = in_turn(sample, options)
    results = {label: over_imputations(d, statistic, *arguments) for label, d in groupings.items()}
    return in_blocks(results, groupings)


def run_test(
    sample: Sample, options: Options, test: Callable[..., HypothesisTestData], *arguments: Any
) -> HypothesisTestData:
    """`test(domains, *arguments)` for every grouping. A test pools the imputations itself."""
    if not isinstance(options.by, Each):
        return test(TableDomains.of(sample, options), *arguments)
    groupings = in_turn(sample, options)
    parts = [test(domains, *arguments) for domains in groupings.values()]
    if len({part.description.title.subject for part in parts}) > 1:
        raise SurveyError(
            "Missing values leave the groupings of each with different groups to compare, so their "
            "tests are not alike. Choose the groups with where=, or make the call for each."
        )
    table = pd.concat([part.table for part in parts], ignore_index=True)
    return replace(
        parts[-1],
        description=_block_description([part.description for part in parts], groupings),
        table=table.set_axis(_block_index([part.table.index for part in parts], groupings)),
        cautions=_block_notes([part.cautions for part in parts], groupings),
    )

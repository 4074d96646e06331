"""Any statistic on a pooled sample: it is found within each imputation, and the results folded."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable
from typing import Any

from pydesign._errors import first_few
from pydesign.estimation._domains import StackedTableDomains, TableDomains
from pydesign.inference._description import Note
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._pooling import across_imputations
from pydesign.inference._sample_source import samples_behind


def understated(
    domains: TableDomains,
    columns: Collection[Hashable] | None = None,
    others: Collection[Hashable] | None = None,
) -> tuple[Note, ...]:
    """A note, if a result relates an imputed column to one that the imputation did not use.

    It relates `columns`, by default all that were read, to `others`, by default to one another.
    """
    if not isinstance(domains, StackedTableDomains):
        return ()
    columns = domains.columns_read if columns is None else columns
    others = columns if others is None else others
    used = dict(domains.sample.record.imputed)
    pairs = [
        (imputed, other)
        for firsts, seconds in ((columns, others), (others, columns))
        for imputed in firsts
        if imputed in used
        for other in seconds
        if other != imputed and other not in used[imputed] and imputed not in used.get(other, ())
    ]
    if not pairs:
        return ()
    imputed, unused = (
        first_few(map(domains.sample.labels.of_column, names), len(names))
        for names in map(dict.fromkeys, zip(*pairs, strict=True))
    )
    fact = (
        f"The imputation of {imputed} did not use {unused}. So the relation between them is "
        "understated, unless the latter was derived from columns that it did use."
    )
    return (Note(f"{fact} Add it to using=, and impute again.", published=fact),)


def over_imputations(
    domains: TableDomains, statistic: Callable[..., EstimateData], *arguments: Any
) -> EstimateData:
    """`statistic(domains, *arguments)`, by Rubin's rules if the sample is pooled."""
    if not isinstance(domains, StackedTableDomains):
        return statistic(domains, *arguments)
    domains = domains.reading_afresh()
    parts = [statistic(one, *arguments) for _, one in domains.each_imputation()]
    result, read = across_imputations(parts), domains.columns_read
    of_pairs = any(
        len(each.variables) > 1
        for source in samples_behind(parts[0].uncertainty)
        for each in source.statistics
    )
    related = read if of_pairs or result.description.two_way else ()
    notes = understated(domains, read, [*domains.by_columns, *related])
    return result.described(notes=(*result.description.notes, *notes)) if notes else result

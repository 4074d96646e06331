"""Direct standardisation: the classes' own means, averaged with a standard population's shares."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints
from pydesign._errors import SurveyError, first_few, format_label, format_labels, is_number, warn
from pydesign.columns._masks import read_where
from pydesign.estimation._domains import TableDomains, group_words
from pydesign.estimation._levels import refuse_too_many
from pydesign.formula._references import name_of
from pydesign.inference._description import Phrase, listed, lone_groups_note
from pydesign.inference._domains import Domains
from pydesign.inference._sample_source import Combination, LinearStatistic
from pydesign.inference._statistic import Statistic
from pydesign.values._keys import find
from pydesign.variance._matrices import from_entries


@dataclass(eq=False, kw_only=True)
class Standardised(LinearStatistic):
    """Σ over classes of the standard's share × the class's estimate, in each domain."""

    lone_classes: dict[int, list[str]]  # by domain, in words: those that lie in one cluster

    @property
    def in_one_cluster(self) -> Bools:
        return self.by_estimate(np.isin(np.arange(self.domains.count), list(self.lone_classes)))

    def lone_groups(self, place: int) -> list[str]:
        return self.lone_classes[place // self.width]

    @cached_property
    def variances(self) -> Floats:
        return np.where(self.in_one_cluster, np.nan, super().variances)

    @property
    def cases(self) -> Floats:
        by_class = self.parts.statistics[0].cases.reshape(self.domains.count, -1, self.width)
        return by_class.sum(axis=1).ravel()


def _shares(name: Any, totals: object) -> dict[Any, float]:
    given = dict(totals) if isinstance(totals, Mapping | pd.Series) else {}
    if not all(is_number(v) and v >= 0 for v in given.values()) or not any(given.values()):
        raise SurveyError(
            f"standardize must map each class of {format_label(name)} to its count or share in the "
            "standard population: a number that is not negative."
        )
    return {label: total / sum(given.values()) for label, total in given.items()}


def _places(classes: list[Any], labels: pd.Index) -> Ints:
    """Each label's place among the classes, or −1. A class from pd.cut may be given by its text."""
    known = pd.Index(classes, dtype=object, tupleize_cols=False)
    place = find(known, labels)
    as_text = {text: k for k, text in enumerate(classes) if isinstance(text, str)}
    return np.where(place < 0, [as_text.get(str(label), -1) for label in labels], place)


def _excluded(domains: TableDomains, column: Any, shares: dict[Any, float]) -> list[Any]:
    """The classes that `where` leaves out, if it keeps every row of the others.

    A domain may also lack a class by chance. A standard without that class would then give a rate
    that cannot be compared with others, so the user must ask for it.
    """
    if domains.inside == domains.context.weighted_rows:
        return []
    key, count = domains.categories(column), len(shares)
    place = np.append(_places(list(shares), key.labels), -1).astype(int)[key.codes] + 1
    in_table = np.bincount(place, minlength=count + 1)[1:]
    if (where := domains.options.where) is not None:
        place = place[read_where(domains.columns, where, domains.keep).inside]
    inside = np.bincount(place, minlength=count + 1)[1:]
    absent = (inside == 0) & (np.array(list(shares.values())) > 0)
    classes = list(compress(shares, absent))
    if not classes or not inside.any():
        return []
    if in_table[absent].all() and (inside == in_table)[inside > 0].all():
        return classes
    raise SurveyError(
        f"No row of this domain is in class {format_labels(classes)} of "
        f"{format_label(name_of(column))}. If it is not meant to have any, remove that class from "
        "the standard, whose other shares are then rescaled. Otherwise join the class to another."
    )


@dataclass(frozen=True)
class Standard:
    """A standard population, as `standardize=` gives it."""

    shares: dict[Any, dict[Any, float]]  # by column, then class
    left_out: tuple[Any, ...] = ()  # the classes that `where` excludes

    @classmethod
    def read(cls, domains: TableDomains, standardize: object) -> Standard:
        if not isinstance(standardize, Mapping) or not standardize:
            raise SurveyError(
                "standardize maps a column to the standard population's totals, as in "
                "{'age': {'young': 600, 'old': 400}}."
            )
        shares, left_out = {}, []
        for name, totals in standardize.items():
            column = domains.columns.variable("standardize", name)
            given = _shares(name, totals)
            excluded = _excluded(domains, column, given)
            shares[column] = _shares(name, given | dict.fromkeys(excluded, 0))
            left_out += excluded
        return cls(shares, tuple(left_out))

    @property
    def words(self) -> Phrase:
        columns = listed([name_of(c) for c in self.shares], " and ")
        without = (f" without {format_labels(self.left_out)}",) * bool(self.left_out)
        return (", standardised on ", *columns, *without)

    def placed(self, domains: TableDomains) -> TableDomains:
        """The domains, less the rows whose class is missing."""
        for column in self.shares:
            domains = domains.without(domains.of_table(domains.categories(column).codes) < 0)
        return domains

    def _classes(self, domains: TableDomains) -> tuple[Ints, Floats]:
        """Each row's class, and each class's share. Several columns' shares multiply."""
        refuse_too_many(domains.count * prod(map(len, self.shares.values())))
        codes = np.zeros(len(domains), dtype=int)
        shares = np.ones(1)
        for column, by_class in self.shares.items():
            key = domains.categories(column)
            own = domains.of_table(key.codes)
            place = _places(list(by_class), key.labels)
            if (unknown := place[own] < 0).any():
                lacking = key.labels[np.unique(own[unknown])]
                raise SurveyError(
                    f"The standard population has no total for {format_labels(lacking)} of "
                    f"{format_label(name_of(column))}. Add those classes, or leave their rows out "
                    "with where=."
                )
            codes = codes * len(by_class) + place[own]
            shares = np.outer(shares, list(by_class.values())).ravel()
        return codes, shares

    def _named(self, domains: TableDomains, marked: Bools) -> dict[int, list[str]]:
        """By domain, the words for the classes that a domains × classes table marks."""
        named: dict[int, list[str]] = {}
        if marked.any():
            classes = list(product(*self.shares.values()))
            for domain, place in np.argwhere(marked):
                levels = zip(map(name_of, self.shares), classes[place], strict=True)
                named.setdefault(int(domain), []).append(group_words(domains, domain, *levels))
        return named

    def _warn_of_empty(self, domains: TableDomains, empty: Bools) -> None:
        if classes := list(chain(*self._named(domains, empty).values())):
            warn(
                f"No row has {first_few(classes, len(classes), '; ')}, so the standardised "
                "estimate is NaN there. Join that class to another, or remove it from the standard "
                "if the estimate is not meant to cover it."
            )

    def apply(self, domains: TableDomains, make: Callable[[Domains], Statistic]) -> Statistic:
        """The standardised statistic. `make` gives the plain one, for domains cut up by class."""
        codes, shares = self._classes(domains)
        cells = domains.crossed(codes, len(shares))
        empty = (cells.total_weight.reshape(-1, len(shares)) == 0) & (shares > 0)
        self._warn_of_empty(domains, empty & (domains.n > 0)[:, None])
        lone = cells.in_one_cluster.reshape(empty.shape) & (shares > 0)
        lone_classes = self._named(domains, lone & ~empty.any(axis=1, keepdims=True))
        if lone_classes:
            warn(lone_groups_note(list(chain(*lone_classes.values()))).text)
        by_class = make(cells)
        width = by_class.width
        cell, category = np.divmod(np.arange(by_class.size), max(width, 1))
        domain, which = np.divmod(cell, len(shares))
        shape = (by_class.size, domains.count * width)
        jacobian = from_entries(
            shares[which], np.arange(len(cell)), domain * width + category, shape
        )
        jacobian.eliminate_zeros()
        parts = Combination([by_class], jacobian)
        return Standardised(
            domains, parts, width=width, interval=by_class.interval, lone_classes=lone_classes
        )

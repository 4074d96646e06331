"""Direct standardisation: the classes' own means, averaged with a standard population's shares."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from pydesign._arrays import Floats, Ints
from pydesign._errors import SurveyError, first_few, is_number, show, some, warn
from pydesign.columns._keys import find
from pydesign.columns._references import name_of
from pydesign.estimation._domains import TableDomains
from pydesign.estimation._levels import refuse_too_many
from pydesign.results._combination import Combination, LinearStatistic
from pydesign.results._description import Title, listed
from pydesign.results._domains import Domains
from pydesign.results._statistic import Statistic
from pydesign.variance._tables import from_entries


class Standardised(LinearStatistic):
    @property
    def is_share(self) -> bool:
        return self.parts.statistics[0].is_share

    @property
    def cases(self) -> Floats:
        by_class = self.parts.statistics[0].cases.reshape(self.domains.count, -1, self.width)
        return by_class.sum(axis=1).ravel()


def _shares(name: Any, totals: object) -> dict[Any, float]:
    given = dict(totals) if isinstance(totals, Mapping | pd.Series) else {}
    if not all(is_number(v) and v >= 0 for v in given.values()) or not any(given.values()):
        raise SurveyError(
            f"standardize must map each class of {show(name)} to its count or share in the "
            "standard population: a number that is not negative."
        )
    return {label: total / sum(given.values()) for label, total in given.items()}


@dataclass(frozen=True)
class Standard:
    shares: dict[Any, dict[Any, float]]  # by column, then class

    @classmethod
    def read(cls, domains: TableDomains, standardize: object) -> Standard:
        if not isinstance(standardize, Mapping) or not standardize:
            raise SurveyError(
                "standardize maps a column to the standard population's totals, as in "
                "{'age': {'young': 600, 'old': 400}}."
            )
        column = domains.columns.variable
        return cls({column("standardize", c): _shares(c, t) for c, t in standardize.items()})

    @property
    def words(self) -> Title:
        return (", standardised on ", *listed([name_of(c) for c in self.shares], " and "))

    def placed(self, domains: TableDomains) -> TableDomains:
        """Without the rows whose class is missing."""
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
            place = self._places(list(by_class), key.labels)
            if (unknown := place[own] < 0).any():
                lacking = key.labels[np.unique(own[unknown])]
                raise SurveyError(
                    f"The standard population has no total for {some(lacking)} of "
                    f"{show(name_of(column))}. Add those classes, or leave their rows out with "
                    "where=."
                )
            codes = codes * len(by_class) + place[own]
            shares = np.outer(shares, list(by_class.values())).ravel()
        return codes, shares

    @staticmethod
    def _places(classes: list[Any], labels: pd.Index) -> Ints:
        """A class from pd.cut may be given by its text."""
        known = pd.Index(classes, dtype=object, tupleize_cols=False)
        place = find(known, labels)
        as_text = {text: k for k, text in enumerate(classes) if isinstance(text, str)}
        return np.where(place < 0, [as_text.get(str(label), -1) for label in labels], place)

    def _warn_of_empty(self, domains: TableDomains, empty: np.ndarray) -> None:
        names = [list(by_class) for by_class in self.shares.values()]
        domain, place = np.nonzero(empty & (domains.n > 0)[:, None])

        def words(k: int) -> str:
            codes = np.unravel_index(place[k], [len(each) for each in names])
            label = " and ".join(show(each[code]) for each, code in zip(names, codes, strict=True))
            return (
                label if domains.labels is None else f"{label} in {show(domains.index[domain[k]])}"
            )

        if len(domain):
            listing = first_few(map(words, range(len(domain))), len(domain), "; ")
            warn(
                f"No row is in class {listing}, so the standardised estimate is NaN there. Join "
                "that class to another."
            )

    def apply(self, domains: TableDomains, make: Callable[[Domains], Statistic]) -> Statistic:
        """`make` gives the statistic for domains that have been cut up by class."""
        codes, shares = self._classes(domains)
        cells = domains.crossed(codes, len(shares))
        self._warn_of_empty(
            domains, (cells.total_weight.reshape(-1, len(shares)) == 0) & (shares > 0)
        )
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
        return Standardised(domains, parts, width=width, interval=by_class.interval)

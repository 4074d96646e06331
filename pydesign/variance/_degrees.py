"""Degrees of freedom: random draws less the strata that hold them, in each domain.

Only the draws that hold one of the domain's rows count. A certainty unit counts 1 if a later
stage subsamples it, and a domain with no random draw at one stage is counted at the next. A
later phase can only lower the count.

A domain with one draw in each of its strata, as an arm of matched pairs has, would have none. But
its variance is then the sum of those draws' squares, so it has their number less 1.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pydesign._arrays import Bools, Floats, Ints, renumber, sums
from pydesign.variance._history import Drawn, Event, SampleState
from pydesign.variance._influence import compose
from pydesign.variance._interface import Degrees


def distinct_pairs(
    member: Ints | None, members: int, domain: Ints | None, count: int
) -> tuple[Ints, Ints]:
    """Each (member, domain) that occurs, once. Without `member`, each row is its own."""
    if member is None:
        return np.arange(members), np.zeros(members, dtype=int) if domain is None else domain
    keys = member if domain is None else member * count + domain
    return np.divmod(renumber(keys, members * count, codes_too=False)[1], count)


def _count(
    drawn: Drawn, bonus: Floats | None, rows: Ints | None, domain: Ints | None, count: int
) -> tuple[Floats, Bools]:
    """By domain: one stage's degrees of freedom, and whether it has a random draw."""
    stage = drawn.terms.stage
    if drawn.unit is None and rows is not None:  # the rows are the units, so none repeats
        unit = rows
        column = np.zeros(len(rows), dtype=int) if domain is None else domain
    else:
        unit, column = distinct_pairs(compose(drawn.unit, rows), len(stage.stratum), domain, count)
    draws, stratum = stage.unit_draws[unit], drawn.terms.counted_stratum
    random = draws > 0
    strata = int(stratum.max(initial=0)) + 1
    held, holding = distinct_pairs(stratum[unit[random]], strata, column[random], count)
    total = sums(column, draws, count)
    df = total - np.bincount(holding, minlength=count)
    if bonus is not None:
        df += sums(column, bonus[unit], count)
    if (df == 0).any():
        has_others = sums(stratum, stage.unit_draws, strata)[held] > 1
        df = np.where(df == 0, np.maximum(sums(holding, has_others, count) - 1, 0), df)
    return df, total > 0


@dataclass(frozen=True, eq=False)
class DesignDegrees:
    now: SampleState

    @cached_property
    def _stages(self) -> list[Drawn]:
        return [drawn for drawn in self.now.all_draws if drawn.kind == "stage"]

    @cached_property
    def _subsampled(self) -> list[Floats | None]:
        """For each stage, 1 for a certainty unit that has a random draw somewhere below it."""
        found: list[Floats | None] = []
        for depth, drawn in enumerate(self._stages):
            certain, later = drawn.terms.stage.unit_draws == 0, self._stages[depth + 1 :]
            if not later or not certain.any():
                found.append(None)
                continue
            below = sum(_by_row(each, each.terms.stage.unit_draws) for each in later)
            unit = np.arange(len(certain)) if drawn.unit is None else drawn.unit
            found.append(1.0 * (certain & (sums(unit, np.asarray(below), len(certain)) > 0)))
        return found

    def _of_draws(self, rows: Ints | None, domain: Ints | None, count: int) -> Floats:
        """Infinite where no draw is random."""
        df = np.full(count, np.inf)
        for drawn, bonus in zip(self._stages, self._subsampled, strict=True):
            own, random = _count(drawn, bonus, rows, domain, count)
            df = np.where(np.isinf(df) & random, own, df)
            if np.isfinite(df).all():
                break
        return np.minimum(df, self.of_phases(rows, domain, count))

    def of_phases(self, rows: Ints | None, domain: Ints | None, count: int) -> Floats:
        """The least count among the later phases; infinite if none has a random draw."""
        df = np.full(count, np.inf)
        for drawn in self.now.all_draws:
            draws = drawn.terms.stage.draws.sum()
            if drawn.kind == "phase":
                own, random = _count(drawn, None, rows, domain, count)
                df = np.where(random, np.minimum(df, own), df)
            elif drawn.kind == "post-clusters" and draws:
                df = np.minimum(df, draws - 1)  # empty groups count too
        return df

    def __call__(self, rows: Ints | None, domain: Ints | None, count: int) -> Degrees:
        df = self._of_draws(rows, domain, count)
        found, history = Degrees(np.where(np.isinf(df), 0.0, df), np.isinf(df)), self.now.history
        return with_certain_domains(
            found,
            history,
            rows,
            domain,
            lambda: np.nan_to_num(self._of_draws(None, None, 1), posinf=0)[0],
        )


def with_certain_domains(
    found: Degrees,
    history: Sequence[Event],
    rows: Ints | None,
    domain: Ints | None,
    of_whole: Callable[[], float],
) -> Degrees:
    """The draws' count, with what response and weighting give the domains that were taken whole."""
    df, certain = found
    if not certain.any():
        return found
    if domain is None:
        used = np.array([len(history[-1].weights) if rows is None else len(rows)])
    else:
        used = np.bincount(domain, minlength=len(df))
    if any(event.is_random for event in history):  # each respondent is then a random draw
        return Degrees(np.where(certain, np.maximum(used - 1, 0), df), certain & False)
    # A weighting step brings the whole sample's error into a domain that was taken whole.
    if not all(event.keeps_variance_unbiased for event in history):
        df = np.where(certain, of_whole(), df)
    return Degrees(np.where(used > 0, df, 0.0), certain & (used > 0))


def _by_row(drawn: Drawn, by_unit: Floats) -> Floats:
    return by_unit if drawn.unit is None else by_unit[drawn.unit]

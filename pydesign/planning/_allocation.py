"""`allocate`: sharing a sample among strata, for a given n or for targets.

For a given n, every method minimises Σ A_h²/n_h over whole numbers within bounds, so that the
shares go as A_h where no bound holds. With X_h the stratum's total of a size, or else N_h:

    equal           A = 1
    proportional    A = X_h
    neyman          A = N_h S_h
    power           A = X_h^power, times S_h/|Ȳ_h| if y is given (Bankier's rule)

Costs divide A_h by √c_h. From a sample, N_h = Σw, X_h = Σwx and S_h² = Σw(y − ȳ)²/(Σw − Σw²/Σw).

With `cv`, each variable has a target in the whole population and in every domain. With S²_jh the
variance in stratum h of y, zeroed outside the domain, and Y_j its total, target j is met if

    Σ_h b_jh (1/n_h − 1/N_h) ≤ 1        b_jh = N_h² S²_jh / (cv_j Y_j)²

The left side is the *load* of the target: the share of its allowed variance that is used. Chromy's
iteration finds the cheapest real n_h. They are rounded up, spare units are taken back, and then
units are traded between strata for as long as that lowers the cost.
"""

from __future__ import annotations

import heapq
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pydesign._arrays import Bools, Floats, Ints, divide, renumber
from pydesign._errors import (
    SurveyError,
    check_choice,
    check_integer,
    format_label,
    is_number,
    plural,
    warn,
)
from pydesign._types import Amount, ByLabel, Groups, Label, Labels
from pydesign.design._stage import Stage, amount_of
from pydesign.formula._references import CompositeKey
from pydesign.planning._population import FrameDomains, Population, read_values
from pydesign.selection.stages._codes import StageCodes

USUAL_POWER = 0.5
_ARGUMENTS_USED = {
    "proportional": ("size",),
    "neyman": ("y",),
    "equal": (),
    "power": ("size", "y", "power"),
}


@dataclass(frozen=True, eq=False)
class _PopulationStrata:
    """A population's strata, and their totals and spreads."""

    population: Population
    codes: StageCodes

    def values(self, argument: str, label: Label, *, signed: bool) -> Floats:
        columns = self.population.columns
        return read_values(columns, columns.variable(argument, label), signed=signed)

    def totals(self, values: Floats | None = None) -> Floats:
        return self.population.totals(self.codes.row_stratum, self.codes.strata, values)

    @cached_property
    def size(self) -> Floats:
        """N_h."""
        return self.totals() if self.population.is_estimated else self.codes.count.astype(float)

    @cached_property
    def most(self) -> Ints:
        """N_h as a bound, which is never below the rows in hand."""
        return np.maximum(np.rint(self.size).astype(int), self.codes.count)

    def spreads(self, y: Floats, domains: FrameDomains, least: Ints) -> Any:
        """N_h² S_h² of y zeroed outside each domain, as a sparse matrix of domains × strata."""
        codes, population = self.codes, self.population
        codes.refuse(
            (codes.count == 1) & (least < self.most),
            "One sampled row cannot show a stratum's spread",
            "Join such strata to others, or allocate by a method that needs no y.",
        )
        cell, present = codes.row_stratum, np.arange(codes.strata)
        if domains.given:
            cell, present = renumber(
                domains.of_row * codes.strata + cell, domains.count * codes.strata
            )
        domain, stratum = np.divmod(present, codes.strata)
        size, in_cells = self.size[stratum], partial(population.totals, cell, len(present))
        mean = in_cells(y) / size
        inside, outside = in_cells((y - mean[cell]) ** 2), (size - in_cells()) * mean**2
        typical = self.totals(population.weights) / self.size if population.is_estimated else 1
        divisor = (self.size - typical) * (codes.count > 1)
        terms = size**2 * divide(inside + outside, divisor[stratum])
        return sparse.csr_array((terms, (domain, stratum)), (domains.count, codes.strata))


def allocate(
    data: pd.DataFrame,
    strata: Labels,
    n: int | None,
    method: str,
    *,
    y: Label,
    cost: Amount,
    minimum: int,
    size: Label,
    power: float,
    cv: ByLabel | None,
    domains: Groups | None,
) -> pd.Series:
    population = Population.read(data, "allocate")
    columns = population.columns
    minimum = check_integer("minimum", minimum)
    method = check_choice("method", method, _ARGUMENTS_USED)
    if not is_number(power) or not 0 <= power <= 1:
        raise SurveyError(f"power must be from 0 (equal) to 1 (proportional), not {power!r}.")
    if (n is None) == (cv is None):
        raise SurveyError(
            "allocate takes either n, the rows to share out, or targets such as cv={'income': "
            "0.05}, from which it finds n. Pass exactly one."
        )
    stage = Stage(strata=CompositeKey(columns.groups("strata", strata)))
    codes = StageCodes.read(columns, stage, None)
    costs = _read_costs(codes, cost)
    cut = _PopulationStrata(population, codes)
    least = np.minimum(minimum, cut.most)
    given = {"y": y is not None, "size": size is not None, "power": power != USUAL_POWER}

    if cv is not None:
        targets = _read_targets(cut, cv, domains, least)
        given["method"] = method != "proportional"
        if unused := [argument for argument in given if given[argument]]:
            raise SurveyError(
                f"With cv, the targets set the allocation. It does not use {' or '.join(unused)}. "
                "Leave that out, or pass n in place of cv."
            )
        counts = _cheapest_allocation(targets, costs, least, cut.most)
        if population.is_estimated:
            warn(
                "The spreads behind this allocation come from one sample, so its targets for the "
                "cv will often be missed, above all for a skewed variable. Ask for a smaller cv."
            )
    else:
        if domains is not None:
            raise SurveyError("domains says where the targets in cv hold. With n, leave it out.")
        n = check_integer("n", n)
        _refuse_unused(method, given)
        squares = _squared_importance(cut, method, y, size, float(power), least) / costs
        _check_minimum(n, minimum, least)
        population.check_sample_size(n, int(cut.most.sum()))
        if not squares.any() and least.sum() < n < cut.most.sum():
            warn(
                f"y={y!r} is constant within every stratum, so it favours no allocation, and the "
                "spare rows go to the first strata. Use method='proportional'."
            )
        counts = best_integers(squares, least, cut.most, n)
    return pd.Series(counts, codes.labels.set_index(list(codes.labels)).index, name="n")


def _read_costs(codes: StageCodes, cost: Amount) -> Floats:
    amount = amount_of("cost", cost, integral=False)
    if amount is None:
        return np.ones(codes.strata)
    costs = codes.by_stratum("cost", amount)
    codes.refuse(costs == 0, "cost is 0", "Give each stratum a positive cost.")
    return costs


# ----- the best shares of a given n


def _refuse_unused(method: str, given: dict[str, bool]) -> None:
    remedies = {
        "y": "To follow its spread, pass method='neyman'.",
        "size": "To follow it, pass method='proportional' or 'power'.",
        "power": "It goes with method='power'.",
    }
    for argument, remedy in remedies.items():
        if given[argument] and argument not in _ARGUMENTS_USED[method]:
            raise SurveyError(
                f"The {method} allocation does not use {argument}. {remedy} Or leave it out."
            )


def _squared_importance(
    strata: _PopulationStrata, method: str, y: Label, size: Label, power: float, least: Ints
) -> Floats:
    """A_h², the square of what each stratum's share is to follow."""
    if method == "equal":
        return np.ones(strata.codes.strata)
    if method == "neyman" and y is None:
        raise SurveyError("method='neyman' follows the spread of a variable. Name it with y=.")
    total = strata.size
    if size is not None:
        total = strata.totals(strata.values("size", size, signed=False))
        if not total.any():
            raise SurveyError(f"size={size!r} is 0 in every row. Name another, or leave it out.")
    if y is None:
        return total ** (2 if method == "proportional" else 2 * power)
    values, whole = (
        strata.values("y", y, signed=True),
        FrameDomains.read(strata.codes.columns, "", None),
    )
    spread = strata.spreads(values, whole, least).toarray()[0]
    if method == "neyman":
        return spread
    total_of_y = strata.totals(values)
    strata.codes.refuse(
        np.abs(total_of_y) <= 1e-12 * np.sqrt(spread),
        f"The mean of y={y!r} is 0, so it has no coefficient of variation",
        "Leave y out, or use method='neyman'.",
    )
    return total ** (2 * power) * spread / total_of_y**2


def _check_minimum(n: int, minimum: int, least: Ints) -> None:
    if n < least.sum():
        remedies = ["Raise n"]
        if n >= len(least):
            remedies.append("lower minimum")
        if n >= minimum:
            remedies.append("join strata")
        raise SurveyError(
            f"n = {n:,} is too few: minimum={minimum} in {plural(len(least), 'stratum', 'strata')} "
            f"needs {least.sum():,}. {', or '.join(remedies)}."
        )


def best_integers(squares: Floats, least: Ints, most: Ints, n: int) -> Ints:
    """Minimise Σ squares/n_h with Σ n_h = n (Wright 2012).

    Each further unit goes where it gains most, and the gain is squares/(n_h (n_h + 1)).
    """
    counts = _take_large_gains(squares, least, most, n)

    def queue_entry(stratum: int) -> tuple[float, int]:
        gain = squares[stratum] / (counts[stratum] * (counts[stratum] + 1.0))
        return -float(f"{gain:.11e}"), stratum  # rounded, so that a tie goes to the first stratum

    queue = [queue_entry(stratum) for stratum in np.flatnonzero(counts < most).tolist()]
    heapq.heapify(queue)
    for _ in range(n - counts.sum()):
        _, stratum = heapq.heappop(queue)
        counts[stratum] += 1
        if counts[stratum] < most[stratum]:
            heapq.heappush(queue, queue_entry(stratum))
    return counts


def _take_large_gains(squares: Floats, least: Ints, most: Ints, n: int) -> Ints:
    """Give out all but the last few units at once, by bisection on the least gain worth taking."""
    counts = least.copy()
    log_low = np.log(1e-300)
    log_high = np.log(squares.max() + 1)
    for _ in range(80):
        log_gain = (log_low + log_high) / 2
        with np.errstate(over="ignore"):
            # The largest n_h whose last unit gained more than this: n_h (n_h − 1) < squares/gain.
            worthwhile = np.floor(np.sqrt(squares / np.exp(log_gain) + 0.25) + 0.5 - 1e-7)
        trial = np.clip(worthwhile, least, most)
        if trial.sum() <= n:
            counts = trial.astype(int)
            log_high = log_gain
        else:
            log_low = log_gain
    return counts


# ----- the cheapest sample that meets targets for the cv

_MOST_ROUNDS = 1_000
_MOST_TRADES = 400
_TERMS_FOR_TRADES = 2_000_000  # a trade passes over all the terms, so large problems get fewer
_FULL_LOAD = 1 + 1e-12  # a target that is met exactly must not be lost to rounding


def _read_targets(
    strata: _PopulationStrata, cv: ByLabel, domains: Groups | None, least: Ints
) -> Any:
    """The b_jh, as a sparse matrix of targets × strata."""
    if not isinstance(cv, Mapping | pd.Series) or not len(cv):
        raise SurveyError(
            f"cv={cv!r:.40} names no variable. Map each to its target, as in cv={{'income': 0.05}}."
        )
    columns, weights = strata.population.columns, strata.population.weights
    levels = [FrameDomains.read(columns, "domains", None)]
    if domains is not None:
        levels.append(FrameDomains.read(columns, "domains", domains))
    blocks = []
    for label, target in cv.items():
        if not is_number(target) or target < 1e-12:
            raise SurveyError(
                f"The cv for {format_label(label)} must be a positive share, such as 0.05, not "
                f"{target!r}."
            )
        if target >= 1:
            raise SurveyError(
                f"cv is a share, so {format_label(target)} means {format_label(target * 100)}%. "
                f"For 5%, pass 0.05. To set {format_label(label)} no real target, leave it out, or "
                "pass 0.99."
            )
        y = strata.values("cv", label, signed=True)
        for level in levels:
            relative = y / _totals(weights * y, level, label)[level.of_row]
            blocks.append(strata.spreads(relative / float(target), level, least))
    return sparse.csr_array(sparse.vstack(blocks))


def _totals(y: Floats, domains: FrameDomains, label: Any) -> Floats:
    totals = domains.totals(y)
    zero = np.flatnonzero(np.abs(totals) <= 1e-12 * domains.totals(np.abs(y)))
    if len(zero):
        where = f" in {domains.name(zero)}" if domains.given else ""
        remedy = "Join such domains to others, or leave" if domains.given else "Leave"
        raise SurveyError(
            f"The total of {format_label(label)} is 0{where}, so it has no cv. {remedy} it out of "
            "cv."
        )
    return totals


def _cheapest_allocation(terms: Any, cost: Floats, least: Ints, population: Ints) -> Ints:
    """Whole n_h from `least` to `population` that meet every target. A census always does."""
    problem = _CvProblem(terms, cost / cost.max(), least, population)
    real = problem.chromy()
    n = problem.add_missing_units(np.ceil(real - 1e-9).astype(int))
    return problem.trade(problem.remove_spare_units(n, least))


@dataclass(frozen=True, eq=False)
class _CvProblem:
    """Find n_h from `least` to `population`, of least cost, that keep every load within 1."""

    terms: Any  # the b_jh
    cost: Floats
    least: Ints
    population: Ints

    @cached_property
    def _entries(self) -> Any:
        return self.terms.tocoo()

    def load(self, n: Ints) -> Floats:
        return self.terms @ ((self.population - n) / n / self.population)

    def chromy(self) -> Floats:
        """n_h = √(Σ_j λ_j b_jh / c_h), where λ_j grows if target j is missed, or shrinks."""
        by_stratum = self.terms.T.tocsr()
        multiplier = np.ones(self.terms.shape[0])
        n = self.least.astype(float)
        for _ in range(_MOST_ROUNDS):
            previous = n
            n = np.clip(np.sqrt(by_stratum @ multiplier / self.cost), self.least, self.population)
            # A stratum that is taken whole adds no variance. Left in both sums it would only damp
            # the step, and one stratum of very large units would all but stop it.
            sampled = n < self.population
            excess = (self.terms @ (sampled / n)) / (1 + self.terms @ (sampled / self.population))
            settled = np.abs(n - previous).max() < 1e-6
            if settled and np.all((np.abs(excess - 1) < 1e-6) | (multiplier <= 1e-100)):
                break
            multiplier = np.clip(multiplier * np.maximum(excess, 0.5) ** 2, 1e-100, 1e100)
        return n

    def add_missing_units(self, n: Ints) -> Ints:
        """Give each missed target the unit that helps it most for the cost, until all are met."""
        n = n.copy()
        while (missed := np.flatnonzero(self.load(n) > _FULL_LOAD)).size:
            gain = (n < self.population) / (n * (n + 1.0) * self.cost)
            best = self.terms[missed].multiply(gain).argmax(axis=1)
            n[np.unique(best)] += 1
        return n

    def remove_spare_units(self, n: Ints, floor: Ints) -> Ints:
        """While a unit can go, remove the one that uses least of the slack for its cost."""
        n = n.copy()
        target, stratum = self._entries.row, self._entries.col
        while True:
            slack = np.maximum(_FULL_LOAD - self.load(n), 1e-300)[target]
            rise = self._entries.data * divide(1.0, n * (n - 1.0))[stratum]
            share_of_slack = np.minimum(rise, 2 * slack) / slack
            worst_share = np.zeros(len(n))
            np.maximum.at(worst_share, stratum, share_of_slack)
            can_go = (n > floor) & (worst_share <= 1 - 1e-13)
            if not can_go.any():
                return n
            entries = np.flatnonzero(can_go[stratum])
            priority = (worst_share / self.cost)[stratum[entries]]
            order = entries[np.lexsort((stratum[entries], priority, target[entries]))]
            can_go[stratum[order[_must_wait(target[order], share_of_slack[order])]]] = False
            n -= can_go

    def trade(self, n: Ints) -> Ints:
        """Give each stratum in turn up to three more units, and see if dearer units can then go.

        A trade that costs the same is kept too, since it may open the way to one that saves.
        """
        strata = len(n)
        trades = min(_MOST_TRADES, _TERMS_FOR_TRADES // max(self.terms.nnz, strata), 12 * strata)
        for turn in range(trades):
            sweep, stratum = divmod(turn, strata)
            trial = n.copy()
            trial[stratum] = min(n[stratum] + 1 + sweep % 3, self.population[stratum])
            floor = self.least.copy()
            floor[stratum] = trial[stratum]
            trial = self.remove_spare_units(self.remove_spare_units(trial, floor), self.least)
            if self.cost @ (trial - n) <= 1e-12:
                n = trial
        return n


def _must_wait(target: Ints, share_of_slack: Floats) -> Bools:
    """Which removals to put off, given each target's in order of priority.

    Many units go in one round, so that the rounds are few. A target gives up its first unit, and
    more only until they have used a small part of its slack, after which priorities would change.
    """
    first = np.searchsorted(target, target)
    running = np.cumsum(share_of_slack)
    used = running - (running - share_of_slack)[first]
    return (used > 0.25) & (first != np.arange(len(target)))

"""Designs side by side: the true error of each on a frame, by formula or else by simulation."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from pydesign._arrays import Array, divide
from pydesign._errors import (
    SurveyError,
    check_choice,
    check_integer,
    format_label,
    format_labels,
    generator,
)
from pydesign._limits import MOST_COMPARED_ROWS, MOST_SIMULATED_RUNS
from pydesign._progress import progress
from pydesign._types import Amount, Groups, Label, Labels, Seed
from pydesign.columns._columns import Columns
from pydesign.design._stage import Stage, size_parts
from pydesign.design._survey import SurveyDesign
from pydesign.formula._references import members
from pydesign.planning._population import FrameDomains, frame_columns
from pydesign.planning.compare._designs import FramedDesign, estimator_of
from pydesign.planning.compare._formulas import ROWS_FOR_SERIES, Effort, errors_by_formula
from pydesign.planning.compare._ranking import every_scheme, rank, ranking_runs
from pydesign.planning.compare._simulation import ExpectedRows, Simulation, expected_rows
from pydesign.planning.compare._target import Errors, Target, read_targets
from pydesign.selection._select import require_plan

# A formula may pass over the frame once for each domain. Past these it gives way to simulation.
_PASSES_IN_RANKING = 12
_PASSES_BY_DEFAULT = 60
_PASSES_ON_REQUEST = 1_000

Designs = Mapping[Hashable, SurveyDesign | Stage]


class DesignResult(NamedTuple):
    errors: list[Errors]  # by target
    rows: ExpectedRows
    estimator: str = ""
    # In a ranking only: what a small error does not show.
    depends_on_order: bool = False
    lacks_unbiased_variance: bool = False
    failure: str | None = None  # why the design cannot run


@dataclass(frozen=True, eq=False)
class DesignComparison:
    """Each design's errors, by name. If `ranked`, the designs are every scheme on one stage."""

    results: dict[Hashable, DesignResult]
    targets: list[Target]
    ranked: bool

    @property
    def yardstick(self) -> Hashable:
        """The first design that runs, against which the others' efficiency is measured."""
        return next(name for name, result in self.results.items() if not result.failure)

    def _cells(self, read: Callable[[Errors], Any]) -> Array:
        """A row for each design, and a column for each domain and, within that, each target."""
        count = self.targets[0].domains.count
        found = [
            [np.broadcast_to(read(errors), count) for errors in result.errors]
            for result in self.results.values()
        ]
        return np.swapaxes(found, 1, 2).reshape(len(found), -1)

    def _index(self) -> pd.Index:
        domains, names = self.targets[0].domains, [target.name for target in self.targets]
        design, domain, target = np.indices((len(self.results), domains.count, len(names)))
        levels = [pd.Index(list(self.results), name="design", tupleize_cols=False)[design.ravel()]]
        levels += [pd.Index(keys)[domain.ravel()] for _, keys in domains.labels.items()]
        if len(names) > 1:
            levels.append(pd.Index(names, name="variable", tupleize_cols=False)[target.ravel()])
        return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]

    def table(self) -> pd.DataFrame:
        results = self.results.values()
        variance, mse = self._cells(lambda e: e.variance), self._cells(lambda e: e.mse)
        mc_error = self._cells(lambda e: np.nan if e.mc_error is None else e.mc_error)
        baseline = mse[list(self.results).index(self.yardstick)]
        table = {
            "variance": variance,
            "bias": self._cells(lambda e: e.bias),
            "mse": mse,
            "se": np.sqrt(variance),
            "efficiency": 100 * np.where(mse == baseline, 1, divide(baseline, mse, np.inf)),
            "method": self._cells(lambda e: e.method).astype(object),
        }
        if any(errors.runs for result in results for errors in result.errors):
            table["mc_error"] = mc_error
        table["rows"] = np.repeat([r.rows.by_domain for r in results], len(self.targets), axis=1)
        order = np.arange(len(mse))
        if self.ranked:
            order, ranks = rank(mse, np.nan_to_num(mc_error))
            for name, texts in (("estimator", [r.estimator for r in results]), ("rank", ranks)):
                table[name] = np.array(texts, dtype=object).repeat(mse.shape[1])
        shown = order[:, None] * mse.shape[1] + np.arange(mse.shape[1])
        flat = {name: values.ravel() for name, values in table.items()}
        return pd.DataFrame(flat, self._index()).take(shown.ravel())


def compare(
    frame: pd.DataFrame,
    y: Labels,
    designs: Designs | None,
    method: str | None,
    *,
    statistic: str,
    by: Groups | None,
    ids: Labels,
    size: Label,
    n: Amount,
    strata: Labels,
    gamma: float | None,
    correlation: float,
    runs: int | None,
    rng: Seed,
) -> DesignComparison:
    columns = frame_columns(frame, "compare")
    domains = FrameDomains.read(columns, "by", by)
    targets = read_targets(columns, y, domains, statistic, size, gamma, correlation)
    ranked = designs is None
    if designs is None:
        if size is None or n is None:
            raise SurveyError("compare takes a mapping of names to designs, or else size= and n=.")
        designs = every_scheme(ids, strata, size, n)
    else:
        # Under the model, `size` names x and belongs to no design.
        _check_designs(
            columns, designs, ids=ids, strata=strata, n=n, size=None if y is None else size
        )
    if len(designs) * domains.count * len(targets) > MOST_COMPARED_ROWS:
        several = f", for {len(targets):,} variables," * (len(targets) > 1)
        raise SurveyError(
            f"{len(designs):,} designs in {domains.count:,} domains{several} make too long a "
            f"table; the limit is {MOST_COMPARED_ROWS:,} rows. Choose fewer designs, or a coarser "
            "by."
        )
    evaluator = _Evaluator(
        columns, targets, _read_method(method, targets[0]), _read_runs(runs), generator(rng), ranked
    )
    return DesignComparison(evaluator.of_all(designs), targets, ranked)


def _check_designs(columns: Columns, designs: object, **one_line: object) -> None:
    """Refuse what is a slip in the call, and not a design that cannot be drawn."""
    either = "compare takes either a mapping of names to designs, or size= and n="
    if not isinstance(designs, Mapping) or not designs:
        raise SurveyError(f"{either}.")
    extra = [argument for argument, value in one_line.items() if value is not None]
    if extra:
        raise SurveyError(f"{either}. Move {format_labels(extra)} into the designs' stages.")
    for name, design in designs.items():
        try:
            for stage in require_plan(design)._nested:
                size = (
                    None if stage.size is None else size_parts(stage.size, columns.data.columns)[1]
                )
                for key in (stage.ids, stage.strata, stage.probs, size):
                    for reference in members(key):
                        columns.series(reference)
        except SurveyError as error:
            raise _of_design(name, error) from None


def _of_design(name: Hashable, problem: object) -> SurveyError:
    return SurveyError(f"Design {format_label(name)}: {problem}")


def _read_method(method: str | None, target: Target) -> str | None:
    if not method:
        return None
    if (
        check_choice("method", method, ("exact", "series", "simulated")) == "exact"
        and target.is_mean
    ):
        raise SurveyError(
            "A mean is a ratio, and there is no exact result for it. Pass method='series' or "
            "'simulated', or leave method out."
        )
    return method


def _read_runs(runs: int | None) -> int | None:
    if runs is None:
        return None
    if check_integer("runs", runs, 2) > MOST_SIMULATED_RUNS:
        raise SurveyError(f"runs is limited to {MOST_SIMULATED_RUNS:,}. Pass fewer.")
    return int(runs)


@dataclass(frozen=True, eq=False)
class _Evaluator:
    """Finds each design's errors by the method that was asked for, or by the first quick one."""

    columns: Columns
    targets: list[Target]
    method: str | None
    runs: int | None
    rng: Generator
    ranked: bool

    def of_all(self, designs: Designs) -> dict[Hashable, DesignResult]:
        results: dict[Hashable, DesignResult] = {}
        framed = None
        with progress("Comparing", total=len(designs)) as bar:

            def report(share: float) -> None:
                bar.update(len(results) + share - bar.n)

            for name, design in designs.items():
                report(0)
                try:
                    previous, framed = framed, FramedDesign.read(self.columns, design)
                    if self.ranked and previous is not None:
                        framed = framed.reusing(previous)
                    results[name] = self._of_one(framed, str(name), report)
                except SurveyError as error:
                    # What stops a simple random sample is a fault of the input, not of a scheme.
                    if self.ranked and not results:
                        raise _of_design(name, error) from None
                    results[name] = self._cannot_run(error)
        if all(result.failure for result in results.values()):
            name, result = next(iter(results.items()))
            raise _of_design(name, result.failure)
        return results

    def _of_one(
        self, design: FramedDesign, name: str, report: Callable[[float], None]
    ) -> DesignResult:
        rows = expected_rows(design, self.targets[0].domains)
        start, errors = self.rng.bit_generator.state, []
        for target in self.targets:
            self.rng.bit_generator.state = start  # so that all are simulated on the same samples
            errors.append(self._errors(design, target, rows, name, report))
        first = design.stages[0]
        return DesignResult(
            errors,
            rows,
            estimator_of(first),
            depends_on_order=self.ranked and first.scheme.ordered,
            lacks_unbiased_variance=self.ranked and design.lacks_unbiased_variance,
        )

    def _errors(
        self,
        design: FramedDesign,
        target: Target,
        rows: ExpectedRows,
        name: str,
        report: Callable[[float], None],
    ) -> Errors:
        few_rows = target.is_mean and rows.by_domain.min() < ROWS_FOR_SERIES - 1e-9
        errors = None
        if self.method in ("exact", "series"):
            errors = errors_by_formula(
                design, target, Effort(self.method, _PASSES_ON_REQUEST, report)
            )
            if errors is None:
                raise SurveyError(
                    f"There is no {self.method} result for this design: it has no such formula, or "
                    "too many samples or domains to list. Leave method out, and it will be "
                    "simulated."
                )
        elif self.method is None and not (few_rows and design.can_be_drawn):
            passes = _PASSES_IN_RANKING if self.ranked else _PASSES_BY_DEFAULT
            errors = errors_by_formula(design, target, Effort(None, passes, report))
        if errors is None:
            simulation = Simulation(design, target.domains, self.rng, report)
            usual = ranking_runs(simulation) if self.ranked else simulation.usual_runs()
            errors = simulation.errors(target, self.runs or usual, name)
        # A design that estimates y without error is left with rounding, which must not rank it.
        rounding = 1e-14 * target.magnitude
        return errors._replace(
            variance=np.where(errors.variance <= rounding**2, 0.0, errors.variance),
            bias=np.where(np.abs(errors.bias) <= rounding, 0.0, errors.bias),
        )

    def _cannot_run(self, error: SurveyError) -> DesignResult:
        unknown = np.full(self.targets[0].domains.count, np.nan)
        errors = Errors(unknown, unknown, "cannot run")
        return DesignResult([errors] * len(self.targets), ExpectedRows(unknown), failure=str(error))

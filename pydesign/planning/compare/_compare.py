"""Designs side by side: the true error of each on a frame, by formula or else by simulation."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from pydesign._arrays import divide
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
from pydesign.design._stage import Stage
from pydesign.design._survey import SurveyDesign
from pydesign.planning._population import FrameDomains, frame_columns
from pydesign.planning.compare._designs import FramedDesign, estimator_of
from pydesign.planning.compare._formulas import ROWS_FOR_SERIES, Effort, errors_by_formula
from pydesign.planning.compare._ranking import every_scheme, rank, ranking_runs
from pydesign.planning.compare._simulation import ExpectedRows, Simulation, expected_rows
from pydesign.planning.compare._target import Errors, Target, read_target

# A formula may pass over the frame once for each domain. Past these it gives way to simulation.
_PASSES_IN_RANKING = 12
_PASSES_BY_DEFAULT = 60
_PASSES_ON_REQUEST = 1_000

Designs = Mapping[Hashable, SurveyDesign | Stage]


class DesignResult(NamedTuple):
    errors: Errors
    rows: ExpectedRows
    estimator: str = ""
    # In a ranking only: what a small error does not show, and why a scheme cannot run.
    depends_on_order: bool = False
    lacks_unbiased_variance: bool = False
    failure: str | None = None


@dataclass(frozen=True, eq=False)
class DesignComparison:
    """Each design's errors, by name. If `ranked`, the designs are every scheme on one stage."""

    results: dict[Hashable, DesignResult]
    target: Target
    ranked: bool

    def table(self) -> pd.DataFrame:
        results, domains = self.results, self.target.domains
        errors = [result.errors for result in results.values()]
        variance = np.concatenate([found.variance for found in errors])
        mse = np.concatenate([found.mse for found in errors])
        baseline = np.tile(errors[0].mse, len(errors))
        design = np.repeat(np.arange(len(errors)), domains.count)

        def by_design(texts: list[str]) -> np.ndarray:
            return np.array(texts, dtype=object)[design]

        table = {
            "variance": variance,
            "bias": np.concatenate([found.bias for found in errors]),
            "mse": mse,
            "se": np.sqrt(variance),
            "efficiency": 100 * np.where(mse == baseline, 1, divide(baseline, mse, np.inf)),
            "method": by_design([found.method for found in errors]),
        }
        if any(found.mc_error is not None for found in errors):
            unknown = np.full(domains.count, np.nan)
            table["mc_error"] = np.concatenate(
                [unknown if found.mc_error is None else found.mc_error for found in errors]
            )
        table["rows"] = np.concatenate([result.rows.by_domain for result in results.values()])

        index = pd.Index(list(results), name="design", tupleize_cols=False)[design]
        if domains.given:
            labels = domains.labels.take(np.tile(np.arange(domains.count), len(errors)))
            index = pd.MultiIndex.from_arrays([index, *(keys for _, keys in labels.items())])
        if not self.ranked:
            return pd.DataFrame(table, index)
        order, ranks = rank(errors)
        table["estimator"] = by_design([result.estimator for result in results.values()])
        table["rank"] = by_design(ranks)
        shown = order[:, None] * domains.count + np.arange(domains.count)
        return pd.DataFrame(table, index).take(shown.ravel())


def compare(
    frame: pd.DataFrame,
    y: Label,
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
    target = read_target(columns, y, domains, statistic, size, gamma, correlation)
    ranked = designs is None
    if designs is None:
        if size is None or n is None:
            raise SurveyError("compare takes a mapping of names to designs, or else size= and n=.")
        designs = every_scheme(ids, strata, size, n)
    else:
        # Under the model, `size` names x and belongs to no design.
        _check_designs(designs, ids=ids, strata=strata, n=n, size=None if y is None else size)
    if len(designs) * domains.count > MOST_COMPARED_ROWS:
        raise SurveyError(
            f"{len(designs):,} designs in {domains.count:,} domains make too long a table; the "
            f"limit is {MOST_COMPARED_ROWS:,} rows. Choose fewer designs, or a coarser by."
        )
    evaluator = _Evaluator(
        columns, target, _read_method(method, target), _read_runs(runs), generator(rng), ranked
    )
    return DesignComparison(evaluator.of_all(designs), target, ranked)


def _check_designs(designs: object, **one_line: object) -> None:
    either = "compare takes either a mapping of names to designs, or size= and n="
    if not isinstance(designs, Mapping) or not designs:
        raise SurveyError(f"{either}.")
    extra = [argument for argument, value in one_line.items() if value is not None]
    if extra:
        raise SurveyError(f"{either}. Move {format_labels(extra)} into the designs' stages.")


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
    target: Target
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
                    if not self.ranked or not results:
                        raise SurveyError(f"Design {format_label(name)}: {error}") from None
                    results[name] = self._cannot_run(error)
        return results

    def _of_one(
        self, design: FramedDesign, name: str, report: Callable[[float], None]
    ) -> DesignResult:
        target = self.target
        rows = expected_rows(design, target.domains)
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
        elif self.method is None and not few_rows:
            passes = _PASSES_IN_RANKING if self.ranked else _PASSES_BY_DEFAULT
            errors = errors_by_formula(design, target, Effort(None, passes, report))
        if errors is None:
            simulation = Simulation(design, target.domains, self.rng, report)
            usual = ranking_runs(simulation) if self.ranked else simulation.usual_runs()
            errors = simulation.errors(target, self.runs or usual, name)
        # A design that estimates y without error is left with rounding, which must not rank it.
        rounding = 1e-14 * target.magnitude
        errors = errors._replace(
            variance=np.where(errors.variance <= rounding**2, 0.0, errors.variance),
            bias=np.where(np.abs(errors.bias) <= rounding, 0.0, errors.bias),
        )
        first = design.stages[0]
        return DesignResult(
            errors,
            rows,
            estimator_of(first),
            depends_on_order=self.ranked and first.scheme.ordered,
            lacks_unbiased_variance=self.ranked and design.lacks_unbiased_variance,
        )

    def _cannot_run(self, error: SurveyError) -> DesignResult:
        unknown = np.full(self.target.domains.count, np.nan)
        errors = Errors(unknown, unknown, "cannot run")
        return DesignResult(errors, ExpectedRows(unknown), failure=str(error))

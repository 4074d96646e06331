"""Designs side by side: the true error of each on a frame, by formula or else by simulation."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from pydesign._arrays import divide
from pydesign._errors import SurveyError, choose, generator, show, some, warn, whole
from pydesign._types import Amount, Groups, Label, Labels, Seed
from pydesign.columns._columns import Columns
from pydesign.design._stage import Stage
from pydesign.design._survey import SurveyDesign
from pydesign.display._comparison_plot import plot_comparison
from pydesign.display._progress import ProgressBar
from pydesign.display._tables import Captioned, captioned
from pydesign.planning._expected_rows import ExpectedRows, expected_rows
from pydesign.planning._formulas import errors_by_formula
from pydesign.planning._framed_design import FramedDesign, estimator_of
from pydesign.planning._population import FrameDomains, frame_columns
from pydesign.planning._ranking import cautions, every_scheme, rank, ranking_runs
from pydesign.planning._simulation import Simulation
from pydesign.planning._stage_moments import Effort
from pydesign.planning._target import Errors, Target, anticipated_target, known_target

USUAL_CORRELATION = 0.9
_ROWS_FOR_SERIES = 30  # in a domain, below which the series for a mean is too low
_MOST_RUNS = 100_000_000
_MOST_TABLE_ROWS = 5_000_000
# A formula may pass over the frame once for each domain. Past these it gives way to simulation.
_PASSES_IN_RANKING = 12
_PASSES_BY_DEFAULT = 60
_PASSES_ON_REQUEST = 1_000

Designs = Mapping[Hashable, SurveyDesign | Stage]


class _Result(NamedTuple):
    errors: Errors
    rows: ExpectedRows
    estimator: str = ""
    cautions: Sequence[str] = ()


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
) -> Captioned:
    columns = frame_columns(frame, "compare")
    domains = FrameDomains.read(columns, "by", by)
    target = _read_target(columns, y, domains, statistic, size, gamma, correlation)
    ranked = designs is None
    if designs is None:
        if size is None or n is None:
            raise SurveyError("compare takes a mapping of names to designs, or else size= and n=.")
        designs = every_scheme(ids, strata, size, n)
    else:
        # Under the model, `size` names x and belongs to no design.
        _check_designs(designs, ids=ids, strata=strata, n=n, size=None if y is None else size)
    if len(designs) * domains.count > _MOST_TABLE_ROWS:
        raise SurveyError(
            f"{len(designs):,} designs in {domains.count:,} domains make too long a table; the "
            f"limit is {_MOST_TABLE_ROWS:,} rows. Choose fewer designs, or a coarser by."
        )
    comparison = _Comparison(
        columns, target, _read_method(method, target), _read_runs(runs), generator(rng), ranked
    )
    results = comparison.of_all(designs)

    table = _table(results, domains, ranked)
    notes = _notes(results, target, ranked)
    if target.model_variance is not None:
        notes.insert(0, _model_note(target, gamma, correlation))
    return captioned(table, _title(target), notes, plot_comparison)


def _read_target(
    columns: Columns,
    y: Label,
    domains: FrameDomains,
    statistic: str,
    size: Label,
    gamma: float | None,
    correlation: float,
) -> Target:
    is_mean = choose("statistic", statistic, ("total", "mean")) == "mean"
    if y is not None:
        if gamma is not None:
            raise SurveyError(
                f"gamma describes a y that is not known yet, and y={show(y)} is. Leave gamma out, "
                "or pass y=None."
            )
        if not np.array_equal(correlation, USUAL_CORRELATION):
            warn("correlation is not used when y is known. It goes with y=None and gamma.")
        return known_target(columns, y, domains, is_mean)
    if gamma is None:
        raise SurveyError(
            "With y=None, compare needs gamma: the power of size that y's variance is expected to "
            "grow with, usually between 1 and 2. Or name a column as y."
        )
    if is_mean:
        raise SurveyError(
            "The variance anticipated with gamma is for totals. Leave statistic out, or name a y."
        )
    return anticipated_target(columns, size, domains, gamma, correlation)


def _check_designs(designs: object, **one_line: object) -> None:
    either = "compare takes either a mapping of names to designs, or size= and n="
    if not isinstance(designs, Mapping) or not designs:
        raise SurveyError(f"{either}.")
    extra = [argument for argument, value in one_line.items() if value is not None]
    if extra:
        raise SurveyError(f"{either}. Move {some(extra)} into the designs' stages.")


def _read_method(method: str | None, target: Target) -> str | None:
    if not method:
        return None
    if choose("method", method, ("exact", "series", "simulated")) == "exact" and target.is_mean:
        raise SurveyError(
            "A mean is a ratio, and there is no exact result for it. Pass method='series' or "
            "'simulated', or leave method out."
        )
    return method


def _read_runs(runs: int | None) -> int | None:
    if runs is None:
        return None
    if whole("runs", runs, 2) > _MOST_RUNS:
        raise SurveyError(f"runs is limited to {_MOST_RUNS:,}. Pass fewer.")
    return int(runs)


@dataclass(frozen=True, eq=False)
class _Comparison:
    columns: Columns
    target: Target
    method: str | None
    runs: int | None
    rng: Generator
    ranked: bool

    def of_all(self, designs: Designs) -> dict[Hashable, _Result]:
        results: dict[Hashable, _Result] = {}
        with ProgressBar(len(designs)) as bar:
            for name, design in designs.items():
                bar.begin_step(f"Comparing {name}")
                try:
                    framed = FramedDesign.read(self.columns, design)
                    results[name] = self._of_one(framed, str(name), bar.report)
                except SurveyError as error:
                    # What stops a simple random sample is a fault of the input, not of a scheme.
                    if not self.ranked or not results:
                        raise SurveyError(f"Design {show(name)}: {error}") from None
                    results[name] = self._cannot_run(error)
        return results

    def _of_one(self, design: FramedDesign, name: str, report: Callable[[float], None]) -> _Result:
        target = self.target
        rows = expected_rows(design, target.domains)
        few_rows = target.is_mean and rows.by_domain.min() < _ROWS_FOR_SERIES - 1e-9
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
        warnings = cautions(design) if self.ranked else []
        return _Result(errors, rows, estimator_of(design.stages[0]), warnings)

    def _cannot_run(self, error: SurveyError) -> _Result:
        unknown = np.full(self.target.domains.count, np.nan)
        if self.target.domains.given:  # the reason is given once, and not in every domain
            errors = Errors(unknown, unknown, "cannot run", note=f"cannot run: {error}")
        else:
            errors = Errors(unknown, unknown, f"cannot run: {error}")
        return _Result(errors, ExpectedRows(unknown))


def _table(results: dict[Hashable, _Result], domains: FrameDomains, ranked: bool) -> pd.DataFrame:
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
    if not ranked:
        return pd.DataFrame(table, index)
    order, ranks = rank(errors)
    table["estimator"] = by_design([result.estimator for result in results.values()])
    table["rank"] = by_design(ranks)
    shown = order[:, None] * domains.count + np.arange(domains.count)
    return pd.DataFrame(table, index).take(shown.ravel())


def _title(target: Target) -> str:
    statistic = "mean" if target.is_mean else "total"
    if target.model_variance is None:
        title = f"True error of the {statistic} of {target.name}"
    else:
        title = f"Anticipated error of the total of a y that follows {target.name}"
    if target.domains.given:
        return f"{title}, by {', '.join(map(str, target.domains.labels))}"
    digits = 6 if target.is_mean else 10
    link = "which" if target.model_variance is None else "whose total"
    return f"{title}, {link} is {target.truth[0]:,.{digits}g}"


def _model_note(target: Target, gamma: float | None, correlation: float) -> str:
    return (
        f"The model is y = {target.name} + error. The error's variance grows as {target.name} to "
        f"the power {show(gamma)}, and the correlation of y with {target.name} is "
        f"{show(correlation)}."
    )


def _notes(results: dict[Hashable, _Result], target: Target, ranked: bool) -> list[str]:
    methods = {result.errors.method for result in results.values()}
    where = ", in the same domain" if target.domains.given else ""
    notes = [
        f"Efficiency is 100 × the mse of {show(next(iter(results)))} over the row's{where}. Rows "
        "is the expected number measured."
    ]
    counted = [name for name, result in results.items() if result.rows.simulated]
    if counted:
        notes[0] += f" For {some(counted)} that number is simulated."
    if "simulated" in methods:
        runs = [result.errors.runs for result in results.values() if result.errors.runs]
        span = " to ".join(f"{count:,}" for count in sorted({min(runs), max(runs)}))
        notes.append(
            f"Simulations have {span} runs. mc_error is the standard error of a simulated mse; "
            "that of a simulated bias is se over the root of the runs."
        )
    if ranked:
        basis = "the mean over the domains of the mse relative to the first design's"
        notes.append(
            f"Rank goes by {basis if target.domains.given else 'mse'}. A range of ranks means a "
            "tie, or a gap within twice its Monte Carlo error: the order there tells nothing."
        )
    if target.is_mean and "series" in methods:
        notes.append(
            "The series for a mean is a large-sample approximation, which tends to be too low in a "
            f"domain that expects under {_ROWS_FOR_SERIES} rows."
        )
    for caution in dict.fromkeys(text for result in results.values() for text in result.cautions):
        names = [name for name, result in results.items() if caution in result.cautions]
        notes.append(f"{caution}: {some(names, 10)}.")
    for name, result in results.items():
        if result.errors.note:
            notes.append(f"{show(name)} {result.errors.note.rstrip('.')}.")
    return notes

"""A frame, read for a design: each stage's units, sizes, n and other columns, as arrays.

A later stage is read for the whole frame, with a stratum for each unit above and each of its own
labels. To draw it, the strata under the units that were selected are cut out.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from pydesign._arrays import Array, Bools, Floats, Ints, group_order, runs, starts
from pydesign._errors import SurveyError, format_label, format_labels, warn
from pydesign.columns._columns import Columns, name_of
from pydesign.design._stage import Stage, size_parts
from pydesign.formula._references import Expression, crossed
from pydesign.sample._stages import SampledStage
from pydesign.schemes._base import Scheme
from pydesign.schemes._frame import (
    FrameArrays,
    Picks,
    RandomNumbers,
    Request,
    SortKeys,
    Start,
    Subframe,
    TotalsRequest,
)
from pydesign.schemes._variances import SUCCESSIVE
from pydesign.schemes.groups._rao_hartley_cochran import number_within
from pydesign.schemes.ordered._in_order import sorted_places
from pydesign.selection.stages._codes import (
    StageCodes,
    differ,
    read_n,
    read_population,
    read_probs,
    read_shares,
    read_sizes,
    read_stage_codes,
    unit_values,
)
from pydesign.values._advice import refuse_line_of_totals

# ----- reading the columns that a scheme asks for, as a value for each unit or each stratum

_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def _references(columns: Columns, request: Request) -> list[Any]:
    """The request's labels, and the terms of any formulas among them."""
    found: list[Any] = []
    for label in request.columns:
        found += [label] if columns.has(label) else columns.variables(request.argument, label)
    if isinstance(request, SortKeys):  # "a:b" sorts by a and then b, and not by their product
        found = [part for term in found for part in crossed(term)]
    return list(dict.fromkeys(found))


def _ranks(codes: StageCodes, reference: Any) -> Ints:
    """Each unit's rank in a column, from 0. A missing value is greatest."""
    columns = codes.columns
    series = columns.series(reference)
    if isinstance(series.dtype, pd.CategoricalDtype):
        rank = series.cat.codes.to_numpy(dtype=int)
    elif series.dtype.kind == "f":  # nearly all distinct, as a rule, so sorting beats hashing
        values = columns.numbers(reference)
        rank = np.where(np.isnan(values), -1, np.unique(values, return_inverse=True)[1])
    else:
        rank = columns.key(reference).codes
    if (missing := rank < 0).any():
        warn(
            f"The sort column {format_label(name_of(reference))} is missing in "
            f"{columns.rows(missing)}. A missing value is sorted as the greatest."
        )
        rank = np.where(missing, rank.max() + 1, rank)
    return codes.by_unit(reference, rank, "Sort by columns that describe whole units.")


def _places(codes: StageCodes, request: SortKeys, in_sample: bool) -> Ints:
    references = _references(codes.columns, request)
    ranks = [_ranks(codes, reference) for reference in references]
    if in_sample and pd.DataFrame(np.column_stack([codes.stratum, *ranks])).duplicated().any():
        warn(
            f"Some sampled units tie on {format_labels([name_of(r) for r in references])}, and are "
            "taken to have been selected in the order of their rows. If they were not, pass frame= "
            "to declare, or name a column that holds the order in Stage(draw=...)."
        )
    return sorted_places(codes.stratum, ranks, request.serpentine)


def _random_numbers(codes: StageCodes, request: Request) -> Floats:
    columns = codes.columns
    reference = columns.variable(request.argument, _references(columns, request))
    numbers = columns.complete(reference, signed=True)
    remedy = f"{request.argument} takes random numbers, drawn uniformly from 0 to 1."
    columns.refuse(reference, (numbers < 0) | (numbers > 1), "is outside 0 to 1", remedy)
    return codes.by_unit(reference, numbers, "Give each unit one random number.")


def _coordinates(codes: StageCodes, request: Request) -> Floats:
    axes = []
    for reference in _references(codes.columns, request):
        values = codes.columns.complete(reference, signed=True)
        codes.columns.refuse(reference, np.abs(values) > 1e100, "is too large", "Rescale it.")
        axes.append(codes.by_unit(reference, values, "Give each unit one position."))
    return np.column_stack(axes)


def _holds_labels(series: pd.Series) -> bool:
    if series.dtype == object:
        return pd.api.types.infer_dtype(series) not in _NUMERIC
    return isinstance(series.dtype, pd.CategoricalDtype) or pd.api.types.is_string_dtype(series)


def _label_numbers(codes: StageCodes, reference: Any) -> Ints | None:
    """For labels, plain or crossed: each unit's, numbered from 0 within its stratum."""
    columns = codes.columns
    if size_parts(reference, columns.data.columns)[0] != "column":
        return None
    if not all(_holds_labels(columns.series(part)) for part in crossed(reference)):
        return None
    (key,) = columns.complete_keys(reference)
    return number_within(codes.stratum, codes.by_unit(reference, key.codes))[0]


def _totals(codes: StageCodes, request: TotalsRequest) -> Floats:
    references = _references(codes.columns, request)
    labels = [_label_numbers(codes, reference) for reference in references]
    width = sum(1 if numbers is None else int(numbers.max()) + 1 for numbers in labels)
    with codes.naming():
        request.check_shape(len(codes.stratum), width)
    blocks = []
    for reference, numbers in zip(references, labels, strict=True):
        if numbers is None:
            blocks.append(unit_values(codes, reference, request.argument, signed=True))
        else:
            blocks.append(numbers[:, None] == np.arange(numbers.max() + 1))
    return np.column_stack(blocks).astype(float, copy=False)


def _by_unit(codes: StageCodes, request: Request, in_sample: bool) -> Array:
    if isinstance(request, SortKeys):
        return _places(codes, request, in_sample)
    if isinstance(request, RandomNumbers):
        return _random_numbers(codes, request)
    if isinstance(request, TotalsRequest):
        return _totals(codes, request)
    return _coordinates(codes, request)


def read_from_frame(
    codes: StageCodes, requests: Iterable[Request]
) -> tuple[dict[str, Array], dict[str, Floats]]:
    """What the requests give by unit, and by stratum."""
    by_unit, by_stratum = {}, {}
    for request in requests:
        if isinstance(request, Start):
            by_stratum[request.argument] = read_shares(codes, request.argument, request.amount)
        else:
            by_unit[request.argument] = _by_unit(codes, request, in_sample=False)
    return by_unit, by_stratum


def has_columns(columns: Columns, request: Request) -> bool:
    """Whether the table has every column that the request names."""
    parts = (size_parts(label, columns.data.columns) for label in _references(columns, request))
    return all(
        column is None or isinstance(column, Expression) or columns.has(column)
        for _, column in parts
    )


def _sample_shows(codes: StageCodes, request: Request) -> bool:
    """Whether a sample's own rows give the values that the frame's would have given."""
    columns = codes.columns
    if request.fixes_the_draw or not has_columns(columns, request):
        return False
    if isinstance(request, SortKeys):
        # The turns of a serpentine depend on groups that the sample may have missed.
        return not request.serpentine and codes.stage.draw is None
    kinds = {size_parts(label, columns.data.columns)[0] for label in _references(columns, request)}
    return kinds == {"column"} or not codes.subsampled


def read_from_sample(codes: StageCodes, requests: Iterable[Request]) -> dict[str, Array]:
    """As much as a sample without its frame can give. The scheme says if that is too little."""
    return {
        request.argument: _by_unit(codes, request, in_sample=True)
        for request in requests
        if _sample_shows(codes, request)
    }


# ----- a stage's units, sizes and n, and drawing from them


@dataclass(frozen=True, eq=False)
class StageFrame:
    """One stage of a frame. If the stage gives no n, its frame has n = 0."""

    codes: StageCodes
    scheme: Scheme
    frame: FrameArrays
    strict: Bools  # by stratum: n must be met as it stands, and not by taking the stratum whole

    @classmethod
    def read(
        cls,
        codes: StageCodes,
        whole_if_small: bool = False,
        drawn_already: bool = False,
        planning: bool = False,
    ) -> StageFrame:
        """Later stages take a stratum smaller than n whole. With `whole_if_small` a first does too.

        For a sample that was `drawn_already`, starts and permanent random numbers are not read.
        In `planning`, a design may leave units without a chance, so that its bias can be seen.
        """
        scheme = codes.stage._scheme(counted=True)
        requests = [r for r in scheme.requests() if not (drawn_already and r.fixes_the_draw)]
        frame = FrameArrays(_read_size(codes, scheme), codes.count, np.zeros(codes.strata))
        n, whole = _planned_n(codes, scheme, frame)
        _check_stated_totals(codes, frame, n)
        strict = ~whole & (codes.above is None and not whole_if_small)
        _check_undrawable(codes, scheme, frame, planning)
        n = _within_reach(codes, scheme, frame, n, strict)
        by_unit, by_stratum = read_from_frame(codes, requests)
        frame = replace(frame, n=n, by_unit=by_unit, by_stratum=by_stratum)
        return cls(codes, scheme, frame, strict)

    def for_simulation(self) -> StageFrame:
        """The stage without a start or permanent random numbers, so that its draws vary."""
        fixed = {request.argument for request in self.scheme.requests() if request.fixes_the_draw}
        if not fixed:
            return self
        by_unit = {name: v for name, v in self.frame.by_unit.items() if name not in fixed}
        by_stratum = {name: v for name, v in self.frame.by_stratum.items() if name not in fixed}
        return replace(self, frame=replace(self.frame, by_unit=by_unit, by_stratum=by_stratum))

    def naming(self) -> AbstractContextManager[None]:
        return self.codes.naming()

    def check(self) -> None:
        self.check_part(self.frame, self.strict)

    def check_part(self, frame: FrameArrays, strict: Bools) -> None:
        with self.naming():
            if strict.any():
                self.scheme.check_first_stage(replace(frame, n=frame.n * strict))
            self.scheme.check(frame)

    @cached_property
    def _children(self) -> Ints:
        return np.bincount(self.codes.parent)

    def first_stratum(self, parents: Ints) -> Ints:
        return starts(self._children)[parents]

    def under(self, parents: Ints) -> tuple[Subframe, Ints]:
        """The strata within these units of the stage above, and which of them each is in."""
        count = self._children[parents]
        strata = runs(self.first_stratum(parents), count)
        parent = np.repeat(np.arange(len(parents)), count)
        if np.array_equal(strata, np.arange(self.codes.strata)):
            return Subframe(self.frame, np.arange(len(self.frame.size)), strata), parent
        return self.frame.take(strata), parent

    def sampled_stage(self, part: Subframe, parent: Ints, picks: Picks) -> SampledStage:
        """The sampled stage that these picks from `part` make."""
        stage = self.codes.stage
        draw = self.scheme.facts_of(part.frame, picks, sized=stage.size is not None)
        labels = self.codes.labels.iloc[part.strata].reset_index(drop=True)
        choice = self.scheme.name if stage.scheme is None else stage.scheme
        return SampledStage(draw, parent, labels, choice, stage.estimator, stage.variance)

    def draw(self, parents: Ints, rng: Generator) -> tuple[SampledStage, Ints]:
        """Draw within these units of the stage above. Also returns the frame's units drawn."""
        part, parent = self.under(parents)
        with self.naming():
            picks = self.scheme.draw(part.frame, rng)
        return self.sampled_stage(part, parent, picks), part.units[picks.position]

    @cached_property
    def _rows_by_unit(self) -> tuple[Ints, Ints]:
        unit, count = self.codes.unit, len(self.frame.size)
        return group_order(unit, count), np.bincount(unit, minlength=count)

    def rows(self, units: Ints) -> tuple[Ints, Ints]:
        """The rows of these units, and which of them each row is in."""
        if self.codes.row_unit is None:
            return self.codes.first_rows(units), np.arange(len(units))
        order, count = self._rows_by_unit
        owner = np.repeat(np.arange(len(units)), count[units])
        return order[runs(starts(count)[units], count[units])], owner


def _read_size(codes: StageCodes, scheme: Scheme) -> Floats:
    stage = codes.stage
    if stage.size is not None:
        return read_sizes(codes)
    if stage.probs is not None:
        return codes.by_unit(stage.probs, read_probs(codes, scheme))
    with codes.naming():
        return scheme.sizes_if_none(int(codes.count.sum()))


def _planned_n(codes: StageCodes, scheme: Scheme, frame: FrameArrays) -> tuple[Floats, Bools]:
    """The n that the stage asks for, and the strata in which it asks for every unit."""
    stage = codes.stage
    n, whole = np.zeros(codes.strata), np.zeros(codes.strata, dtype=bool)
    if stage.n is not None:
        n, whole = read_n(codes, scheme)
        n = np.where(whole, frame.count, n)
    elif stage.fraction is not None:
        fraction = read_shares(codes, "fraction", stage.fraction)
        n, whole = scheme.n_for_fraction(fraction, frame.count), fraction == 1
    if stage.size is None and stage.probs is not None:
        if not stage._has_n:
            n = scheme.as_sample_size(frame.total)
        problem = (
            f"The probabilities in {format_label(stage.probs)} do not add up to a sample size n"
        )
        codes.refuse(differ(frame.total, n, 1e-6), problem, "Pass the column as size, with n.")
    return n, whole


def _check_stated_totals(codes: StageCodes, frame: FrameArrays, n: Floats) -> None:
    """Hold what the stage says of the population against the frame."""
    stage = codes.stage
    if stage.population is not None:
        population = read_population(codes, n)
        codes.refuse(
            # Sampling fractions say nothing of N until n is known.
            differ(population, frame.count, 1e-6) & (population > 0),
            "The stage's population is not the number of units in the frame",
            "Leave population out, or pass the whole frame.",
        )
    if stage.total_size is not None:
        codes.refuse(
            differ(codes.by_stratum("total_size", stage.total_size), frame.total, 1e-6),
            f"The stage's total_size is not the frame's total of {format_label(stage.size)}",
            "Leave total_size out, or pass the whole frame.",
        )


def _check_undrawable(
    codes: StageCodes, scheme: Scheme, frame: FrameArrays, planning: bool
) -> None:
    if (scheme.drawable(frame) == frame.count).all():
        return
    message = (
        f"The size {format_label(codes.stage.size)} is 0 in the {codes.columns.title} for "
        f"{codes.name_units(np.flatnonzero(frame.size == 0))}. Such a unit is never drawn, so "
        "every estimate leaves it out. Give it a small positive size, or drop its rows if it is "
        "outside the population."
    )
    if not planning:
        raise SurveyError(message)
    warn(message)


def _within_reach(
    codes: StageCodes, scheme: Scheme, frame: FrameArrays, n: Floats, strict: Bools
) -> Floats:
    drawable = scheme.drawable(frame)
    most = scheme.most_draws(drawable)
    codes.refuse(
        (n > most) & strict,
        "n is more than the units that can be drawn"
        + (f", of which there are {drawable[0]:,}" if len(n) == 1 else ""),
        "Lower n there, with a mapping by stratum, or join small strata.",
    )
    return scheme.as_sample_size(np.minimum(n, most))


def require_drawable(stage: Stage) -> None:
    """Refuse a stage that describes a sample, and does not say how to draw one."""
    if stage.scheme is None and stage.variance == SUCCESSIVE:
        raise SurveyError(
            "Successive differences suit a sample drawn along the frame. To draw one, name "
            "scheme='systematic' or 'pivotal'."
        )
    if stage.probs is not None and stage.size is None:
        if stage.scheme is None or not stage._scheme(counted=True).proportional:
            raise SurveyError(
                "Probabilities alone do not say how to draw. Name a scheme that reaches them, such "
                "as scheme='sampford' or 'poisson'."
            )
    elif not stage._has_n:
        raise SurveyError(f"To draw, each stage needs n or fraction, and {stage!r} has none.")
    elif stage.probs is not None:
        raise SurveyError("To draw, give a stage either size and n, or probs, and not both.")
    if stage.joint is not None:
        raise SurveyError("joint= describes a sample drawn elsewhere. To draw, leave it out.")


def read_stage_frames(
    columns: Columns, stages: Sequence[Stage], planning: bool = True
) -> list[StageFrame]:
    """Every stage of the whole frame, so that a fault is found whatever the draw."""
    for stage in stages:
        require_drawable(stage)
    refuse_line_of_totals(columns.data, columns.title)
    by_stage = read_stage_codes(columns, stages, grouped=True)
    stage_frames = [StageFrame.read(codes, planning=planning) for codes in by_stage]
    for stage_frame in stage_frames:
        stage_frame.check()
    return stage_frames


def draw_stages(
    stage_frames: Sequence[StageFrame], parents: Ints, rng: Generator
) -> tuple[list[SampledStage], Ints, Ints]:
    """The stages of a sample, its rows of the frame, and each row's unit in the last stage."""
    sampled = []
    for stage_frame in stage_frames:
        stage, parents = stage_frame.draw(parents, rng)
        sampled.append(stage)
    rows, unit = stage_frames[-1].rows(parents)
    return sampled, rows, unit

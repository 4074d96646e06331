"""From a call on `ddf.svy` to its result.

A call's `Request` is served by a pass over the partitions. What that returns becomes a small
stand-in sample, on which the statistic is worked out as on any other. Two calls have different
stand-ins, so arithmetic on their results reads the data again, into one stand-in for both.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple
from warnings import catch_warnings

import numpy as np

from pydesign._arrays import Floats
from pydesign._errors import SurveyError, check_choice
from pydesign.dask._distribution import BinnedDistribution, Membership, cut_up
from pydesign.dask._reduction import DaskFrame, Reduction, Request
from pydesign.dask._requests import (
    mask_label,
    model_request,
    reduction_of,
    request_of,
    stages_that_count,
)
from pydesign.dask._stand_in import CountedSample, stand_ins
from pydesign.design._survey import SurveyDesign
from pydesign.estimation._domains import Options, TableDomains
from pydesign.formula._references import name_of
from pydesign.inference._description import Note
from pydesign.inference._estimate_data import EstimateData
from pydesign.inference._hypothesis import HypothesisTestData
from pydesign.inference._sample_source import SampleSource
from pydesign.inference._statistic import Statistic
from pydesign.models import _fitting
from pydesign.models._fitted import ModelData
from pydesign.models.likelihoods._glm import Family

Named = Sequence[tuple[str, Any]]  # columns, each with the argument that names it

_RANK_NOT_KEPT = Note(
    "With so many domains, each one's degrees of freedom are approximate: the rank of all the "
    "replicate weights, or its number of rows if that is less, less 1."
)


def read_options(given: dict[str, Any]) -> Options:
    for name in given:
        check_choice("option", name, [option.name for option in fields(Options)])
    return Options(**given)


@dataclass(frozen=True, eq=False)
class Call:
    """What a call reads, and how it makes its statistics from a stand-in."""

    request: Request
    options: Options
    make: Callable[[CountedSample], Sequence[Statistic]]


def _statistics(result: EstimateData) -> Sequence[Statistic]:
    return result.samples[0].statistics


def _rank_notes(sample: CountedSample) -> tuple[Note, ...]:
    counts, stated = sample.counts, sample.record.design.df
    is_approximate = counts.products is not None and counts.group is None and stated is None
    return (_RANK_NOT_KEPT,) * is_approximate


@dataclass(frozen=True, eq=False)
class DaskSample:
    """A Dask DataFrame under a design. Its methods give what pandas' statistics give."""

    frame: DaskFrame
    design: SurveyDesign

    def _prepared(self, calls: Sequence[tuple[Request, Options]]) -> tuple[DaskFrame, Reduction]:
        """The table with the calls' masks as columns, and the reduction that serves them."""
        masks = {label: o.where for _, o in calls if (label := mask_label(o.where)) is not None}
        requests, plain = (
            tuple(request for request, _ in calls),
            reduction_of(self.frame, self.design),
        )
        frame = self.frame.assign(**masks) if masks else self.frame
        return frame, replace(plain, requests=requests, masks=tuple(masks))

    def read(self, *calls: tuple[Request, Options], spread: bool = False) -> list[CountedSample]:
        """Each call's stand-in, from one pass. With `spread`, they serve design effects only."""
        frame, reduction = self._prepared(calls)
        reduction = reduction.for_design_effects() if spread else reduction
        stages = stages_that_count(self.design)
        return stand_ins(self.design, stages, reduction, reduction.run(frame))

    def _combinable(self, result: EstimateData, call: Call, sample: CountedSample) -> EstimateData:
        """The result, with a way back to the data for design effects and for arithmetic."""
        (source,), options = result.samples, call.options
        if call.request.variables:
            again = partial(self.read, (call.request, options), spread=True)
            SecondReading(lambda: call.make(again()[0])).serve(source.statistics)
        key = self.frame._name, self.design, options.estimator, options.variance
        origins = {each: Origin(call, place) for place, each in enumerate(source.statistics)}
        own = DaskSource(source.jacobian, source.statistics, source.namings, self, origins, key=key)
        result = replace(result, uncertainty=replace(result.uncertainty, sources=(own,)))
        return result.described(notes=(*result.description.notes, *_rank_notes(sample)))

    def _estimate(
        self, statistic: Callable[[TableDomains], EstimateData], request: Request, options: Options
    ) -> EstimateData:
        (sample,) = self.read((request, options))
        call = Call(request, options, lambda other: _statistics(statistic(other.domains(options))))
        return self._combinable(statistic(sample.domains(options)), call, sample)

    def estimate(
        self,
        statistic: Callable[[TableDomains], EstimateData],
        options: Options,
        variables: Named = (),
        categories: Named = (),
    ) -> EstimateData:
        """A statistic that needs only totals of `variables`, within `categories`."""
        request = request_of(self.frame, options, variables, categories)
        return self._estimate(statistic, request, options)

    def test(
        self,
        test: Callable[[TableDomains], HypothesisTestData],
        options: Options,
        categories: Named,
    ) -> HypothesisTestData:
        (sample,) = self.read((request_of(self.frame, options, (), categories), options))
        result = test(sample.domains(options))
        notes = (*result.description.notes, *_rank_notes(sample))
        return replace(result, description=replace(result.description, notes=notes))

    def quantiles(
        self, statistic: Callable[..., EstimateData], options: Options, y: Any
    ) -> EstimateData:
        """The quantiles come from bins of `y`, and their errors from F's at those values."""
        request = request_of(self.frame, options, [("y", y)])
        (sample,) = self.read((request, options), spread=True)
        frame, reduction = self._prepared([(request, options)])
        domains, reduction = sample.domains(options), replace(reduction, replicates=())
        membership = Membership.of(domains, reduction.design_keys)
        distributions = [
            BinnedDistribution(domains, partial(cut_up, frame, reduction, reference, membership))
            for reference in request.variables
        ]
        statistic = partial(statistic, distributions=distributions)
        found = [each.estimate for each in _statistics(statistic(domains))]
        by_variable = np.split(np.array(found), len(distributions))
        rounded = {
            name_of(reference): partial(membership.rounded_up, reference, quantiles)
            for reference, quantiles in zip(request.variables, by_variable, strict=True)
            if reference not in request.categories
        }
        return self._estimate(statistic, replace(request, variables=(), rounded=rounded), options)

    def glm(
        self, options: Options, text: str, family: object, link: object, offset: Any, df: object
    ) -> ModelData:
        request = model_request(self.frame, options, text, Family.read(family, link), offset)

        def fit(sample: CountedSample) -> ModelData:
            return _fitting.glm(sample, sample.asking(options), text, family, link, offset, df)

        def fit_again(other: CountedSample) -> Sequence[Statistic]:
            # A formula sees its caller's variables, so this caller has those of the first.
            return _statistics(
                eval("_fit()", {**request.names, "_fit": partial(fit, other)}).coefficients
            )

        (sample,) = self.read((request, options))
        model, call = fit(sample), Call(request, options, fit_again)
        notes = (*model.description.notes, *_rank_notes(sample))
        noted = replace(model, description=replace(model.description, notes=notes))
        vars(noted)["coefficients"] = self._combinable(model.coefficients, call, sample)
        return noted


class SecondReading:
    """Design effects need other moments than variances do, so they read the data again if asked."""

    def __init__(self, read_again: Callable[[], Sequence[Statistic]]) -> None:
        self._read_again = read_again

    @cached_property
    def _simple_variances(self) -> list[Floats]:
        with catch_warnings(action="ignore"):  # the first reading gave them
            return [statistic.simple_variance for statistic in self._read_again()]

    def simple_variance(self, place: int) -> Floats:
        return self._simple_variances[place]

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the numbers, and no way back to the data."""
        return {"_simple_variances": self._simple_variances}

    def serve(self, statistics: Sequence[Statistic]) -> None:
        """Make these statistics ask this reading for their simple random variances."""
        for place, statistic in enumerate(statistics):
            statistic.read_simple_variance = partial(self.simple_variance, place)


# ----- arithmetic across calls


class Origin(NamedTuple):
    """The call that made a statistic, and its place among that call's."""

    call: Call
    place: int


def _is_unchanged(old: Statistic, new: Statistic) -> bool:
    """Whether the values differ by no more than rounding, or a fit's last step, can explain."""
    if new.size != old.size:
        return False
    allowed = 1e-4 * np.nan_to_num(np.sqrt(np.abs(old.variances))) + 1e-12
    return bool(np.isclose(new.values, old.values, 1e-7, allowed, equal_nan=True).all())


@dataclass(frozen=True, eq=False)
class DaskSource(SampleSource):
    """The sampling error of results from one Dask DataFrame, which can be read again."""

    sample: DaskSample | None = None
    origins: Mapping[Statistic, Origin] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has no way back to the data, and so combines only with its own call."""
        return vars(self) | {"sample": None, "origins": {}, "key": self.context.key}

    def _on(
        self, made: Mapping[Call, Sequence[Statistic]], origins: dict[Statistic, Origin]
    ) -> DaskSource:
        """This source, with its statistics as they were `made` again, which join `origins`."""
        statistics, namings = [], {}
        for old in self.statistics:
            origin = self.origins[old]
            new = made[origin.call][origin.place]
            if not _is_unchanged(old, new):
                raise SurveyError(
                    "These estimates were read again to find their covariance, and one of them "
                    "changed. If the files did, make both again."
                )
            new.read_simple_variance = old.read_simple_variance or partial(
                getattr, old, "simple_variance"
            )
            statistics.append(new)
            origins[new] = origin
            if old in self.namings:
                namings[new] = self.namings[old]
        return replace(self, statistics=tuple(statistics), namings=namings, origins=origins)

    def plus(self, other: SampleSource) -> SampleSource:  # type: ignore[override]
        assert isinstance(other, DaskSource)
        if self.context.record is other.context.record or self.sample is None:
            return SampleSource.plus(
                replace(self, origins={**self.origins, **other.origins}), other
            )
        origins = (source.origins[each] for source in (self, other) for each in source.statistics)
        calls = list(dict.fromkeys(origin.call for origin in origins))
        samples = self.sample.read(*((call.request, call.options) for call in calls))
        with catch_warnings(action="ignore"):  # the first reading gave them
            made = {call: call.make(sample) for call, sample in zip(calls, samples, strict=True)}
        shared: dict[Statistic, Origin] = {}
        return SampleSource.plus(self._on(made, shared), other._on(made, shared))

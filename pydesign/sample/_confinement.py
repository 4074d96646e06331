"""Confining a record to the rows of one table, before it is saved or pickled.

A record knows of units that are not among its table's rows: the rest of the frame, and rows that
were filtered out, lost, or left behind by a later draw. A *confined* record has none of their
sizes, ids or measured values. It keeps what the variance needs: weights, anonymous codes, strata's
totals, and each stage's variance formula, worked out for the units that were drawn.

`Withheld` stands where something was left out, so whatever call comes to need it says so.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd

from pydesign._arrays import Bools, Floats, Ints, group_order, starts
from pydesign._errors import SurveyError
from pydesign._limits import MOST_SAVED_PAIRS
from pydesign.design._post_cluster import PostCluster
from pydesign.design._stage import Stage
from pydesign.formula._references import members
from pydesign.sample._parts import Parts
from pydesign.sample._phases import Phase
from pydesign.sample._record import Record
from pydesign.sample._stages import DrawnStage, SampledStage, Stages
from pydesign.schemes._auxiliary import BUILT_ON_HT
from pydesign.schemes._catalogue import rule_for, suitable_estimator
from pydesign.schemes._forms import Form, Pairs, Residuals, StageEstimator, Term
from pydesign.schemes._frame import Refusal
from pydesign.schemes._options import ByStratum
from pydesign.variance._history import Event
from pydesign.variance._influence import compose
from pydesign.variance._matrices import dense, entries
from pydesign.variance._steps import FittedStep

_FEW_CATEGORIES = 8
_Part = TypeVar("_Part")


@dataclass(frozen=True)
class Withheld:
    """Stands for an array, a frame or a function that was left out. Any use of it is refused."""

    what: str

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise SurveyError(
            f"This needs {self.what}, which was left out when the sample was saved or pickled. Go "
            "back to the sample that has it, and save that with svy.save(path, full=True)."
        )

    __array__ = __call__ = __getitem__ = __len__ = __abs__ = __eq__ = _refuse
    __mul__ = __rmul__ = __matmul__ = __rmatmul__ = _refuse

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):  # pickle and NumPy look for optional hooks
            raise AttributeError(name)
        self._refuse()


_FRAME: Any = Withheld("the frame that the sample was drawn from")
_SIZES: Any = Withheld("the sizes or balancing values of sampled units that are not in the table")
_REGRESSORS: Any = Withheld("the weighting variables of rows that are not in the table")
_PAIRS: Any = Withheld(
    f"the frame, for the probabilities of over {MOST_SAVED_PAIRS:,} pairs of units"
)


# ----- a stage's formulas, without the frame that they came from


@dataclass(frozen=True, eq=False)
class PairTable:
    """A function of two units of one group, as each group's square matrix, row after row."""

    values: Floats
    row: Ints  # by unit: where its row starts
    column: Ints  # by unit: its place in its group

    @classmethod
    def of(cls, term: Pairs) -> PairTable:
        count = np.bincount(term.group)
        order = group_order(term.group, len(count))
        column = np.empty(len(order), dtype=int)
        column[order] = np.arange(len(order)) - starts(count)[term.group[order]]
        row = starts(count * count)[term.group] + (column * count[term.group]).astype(int)
        values = np.zeros(term.count)
        for i, j, block in term.blocks():
            values[row[i][:, :, None] + column[j][:, None, :]] = block
        return cls(values, row, column)

    def __call__(self, i: Ints, j: Ints) -> Floats:
        return self.values[self.row[i][:, :, None] + self.column[j][:, None, :]]


@dataclass(frozen=True, eq=False)
class KeptForm:
    """A stored variance formula, or else the problem and remedy of its refusal."""

    form: Form | None
    refusal: tuple[str, str] | None = None

    def __call__(self) -> Form:
        if self.form is None:
            assert self.refusal is not None
            raise Refusal(*self.refusal)
        return self.form


def _kept_terms(terms: list[Term], whole: bool) -> list[Term]:
    if isinstance(terms, Withheld):
        return terms
    if sum(term.count for term in terms if isinstance(term, Pairs)) > MOST_SAVED_PAIRS:
        return _PAIRS
    if not whole and any(isinstance(term, Residuals) for term in terms):
        return _SIZES
    return [replace(t, g=PairTable.of(t)) if isinstance(t, Pairs) else replace(t) for t in terms]


def _as_data(rule: StageEstimator, whole: bool) -> StageEstimator:
    """The rule with arrays in place of functions. `whole` says that no sampled unit is absent."""
    try:
        form = rule.form()
        kept = KeptForm(form._replace(terms=_kept_terms(form.terms, whole)))
    except Refusal as refusal:
        kept = KeptForm(None, (refusal.problem, refusal.remedy))
    if rule.plain is None:
        return replace(rule, form=kept)
    return replace(rule, form=kept, residuals=_SIZES, plain=_as_data(rule.plain, whole))


@dataclass(frozen=True, eq=False, kw_only=True)
class ConfinedStage(SampledStage):
    """A stage that keeps its rule in place of the facts that the rule was worked out from."""

    kept_rule: StageEstimator
    kept_for: tuple[str, str | None]  # the estimator and the variance formula
    kept_probabilities: Floats
    kept_groups: Ints | None
    kept_undrawable: Ints

    @property
    def probabilities(self) -> Floats:
        return self.kept_probabilities

    @property
    def groups(self) -> Ints | None:
        return self.kept_groups

    @property
    def undrawable(self) -> Ints:
        return self.kept_undrawable

    def _rule_for(self, estimator: str | None, variance: str | None) -> StageEstimator:
        name, scheme = suitable_estimator(self.scheme, estimator), self.scheme
        if (name, variance) == self.kept_for:
            return self.kept_rule
        frameless = replace(self.draw, frame=None, probs=self.probabilities)
        if name in BUILT_ON_HT:
            return BUILT_ON_HT[name](scheme, frameless, self._rule_for("ht", variance), variance)
        needs_no_pairs = name == self.kept_for[0] == "ht" and variance in ("brewer", "wr")
        return rule_for(scheme, frameless if needs_no_pairs else self.draw, name, variance)


def _anonymous(labels: pd.DataFrame, named: Bools) -> pd.DataFrame:
    """The strata's labels, without unused categories, and missing where they are not `named`."""
    if not named.all():
        labels = labels.astype(object).where(np.broadcast_to(named[:, None], labels.shape))
    categorical = [name for name, dtype in labels.dtypes.items() if dtype == "category"]
    if categorical:
        labels = labels.copy()
    for name in categorical:
        labels[name] = labels[name].cat.remove_unused_categories()
    return labels


def _confined_stage(stage: SampledStage, present: Bools, is_first: bool) -> SampledStage:
    """`present` marks the sampled units that have a row in the table."""
    draw, whole = stage.draw, bool(present.all())
    # Below the first stage, a stratum's labels hold the id of the unit that it lies in.
    named = is_first | (np.bincount(draw.stratum[present], minlength=len(stage.parent)) > 0)
    if (labels := _anonymous(stage.labels, named)) is not stage.labels:
        stage = replace(stage, labels=labels)
    gone = {}
    if draw.frame is not None and not isinstance(draw.frame, Withheld):
        sizes = draw.frame.size
        if draw.groups is not None or (sizes != sizes[:1]).any():
            gone = {"frame": _FRAME, "groups": _FRAME, "position": _FRAME}
    if not whole:
        gone |= {"size": _SIZES, "covariates": _SIZES, "position": _FRAME}
    gone = {name: mark for name, mark in gone.items() if getattr(draw, name) is not None}
    if not gone:
        return stage
    # While every size is at hand, an estimator that uses them is built again on the plain rule.
    rule, name = stage.rule, stage.estimator_name
    if whole and name in BUILT_ON_HT:
        rule, name = stage.with_formulas("ht", stage.variance).rule, "ht"
    return ConfinedStage(
        *(replace(draw, **gone), stage.parent, labels, stage.choice),
        *(stage.estimator, stage.variance),
        kept_rule=_as_data(rule, whole),
        kept_for=(name, stage.variance),
        kept_probabilities=stage.probabilities,
        kept_groups=stage.groups,
        kept_undrawable=stage.undrawable,
    )


# ----- the description of a stage, which may list units by id


def _without_other_ids(
    described: Stage | PostCluster, stage: SampledStage, whole: bool, is_first: bool
) -> Any:
    changes: dict[str, Any] = {}
    joint = described.joint if isinstance(described, Stage) else None
    if isinstance(joint, pd.DataFrame) and not (whole and len(joint) == len(stage.draw.stratum)):
        changes["joint"] = pd.DataFrame()
    for name, value in described._given().items():
        if isinstance(value, ByStratum) and not is_first:
            known = set(stage.labels.to_numpy(object).ravel())
            own = {k: v for k, v in value.items() if known >= set(k if type(k) is tuple else [k])}
            if len(own) < len(value):
                changes[name] = ByStratum(own, value.names)
    return _with(described, **changes)


def _with(part: _Part, **changes: Any) -> _Part:
    """A part of a design with other values, which are not checked again."""
    if changes:
        part = copy(part)
        vars(part).update(changes)
    return part


# ----- the events


def _present(unit: Ints | None, rows: Bools, count: int) -> Bools:
    """Which units have one of these rows. A row in no unit has −1."""
    return rows if unit is None else np.bincount(unit[rows] + 1, minlength=count + 1)[1:] > 0


def _holds_measurements(x: Any, present: Bools, weighted: Bools) -> bool:
    """Whether x has more for its absent rows than indicators, or the values of a present row."""
    absent = np.flatnonzero(weighted & ~present)
    if x is None or isinstance(x, Withheld) or not len(absent):
        return False
    if np.isin(entries(x[absent])[0], (0, 1)).all():
        return False
    kind = np.unique(dense(x).astype(np.float32), axis=0, return_inverse=True)[1].ravel()
    return not np.isin(kind[absent], kind[present]).all()


def _holds_sizes(size: Floats, present: Bools, weighted: Bools) -> bool:
    """Whether an absent row has a size that no present row has."""
    return isinstance(size, Withheld) or not np.isin(size[weighted & ~present], size[present]).all()


def _confined_step(step: FittedStep, present: Bools) -> FittedStep:
    """Without the names of classes, or the values of x, that only absent rows have."""
    if present.all():
        return step
    regressors, weighted = step.regressors, step.before != 0
    if step.size is not None and _holds_sizes(step.size, present, weighted):
        step = replace(step, size=_REGRESSORS)
    if isinstance(regressors.x, Withheld):
        return step
    used, weighted = (
        _present(regressors.cell, rows, regressors.cells) for rows in (present & weighted, weighted)
    )
    x, changes = regressors.x, dict[str, Any]()
    named = used if x is None else abs(x).T @ (1.0 * used) > 0
    names = vars(step).get("names", ())  # by class or total; Ghosh's ratio step has none
    if len(names) == len(named):
        changes["names"] = np.where(named, names, "a class with no row in the table").tolist()
    if _holds_measurements(x, used, weighted):
        changes["regressors"] = replace(regressors, x=_REGRESSORS)
    return replace(step, **changes)


def _confined_draw(drawn: DrawnStage, present: Bools, is_first: bool) -> DrawnStage:
    unit = drawn.unit_of_row()
    units = _present(unit, present, len(drawn.stage.draw.stratum))
    if isinstance(drawn.described, PostCluster):  # an empty one has nothing to hide
        units |= ~_present(unit, np.ones(len(present), dtype=bool), len(units))
    stage = _confined_stage(drawn.stage, units, is_first)
    described = _without_other_ids(drawn.described, stage, bool(units.all()), is_first)
    return drawn._replace(described=described, stage=stage)


def _confined_event(event: Event, present: Bools, earlier: Bools, is_first: bool) -> Event:
    """`present` marks the table's rows just after the event, and `earlier` just before it."""
    draws = [
        _confined_draw(drawn, present, is_first and depth == 0)
        for depth, drawn in enumerate(event.drawn_stages())
    ]
    match event:
        case Stages():
            described: Any = tuple(drawn.described for drawn in draws)
            return replace(event, described=described, stages=tuple(d.stage for d in draws))
        case Phase():
            x = _REGRESSORS if _holds_measurements(event.x, earlier, event.before != 0) else event.x
            return replace(event, described=draws[0].described, stage=draws[0].stage, x=x)
        case Parts():
            held = event.split(np.flatnonzero(present))
            return replace(event, records=tuple(confined(part, rows) for part, _, rows in held))
        case FittedStep():
            return _confined_step(event, present)
    return event


def require_errors(record: Record, remedy: str) -> Record:
    """Return a confined record, unless it can no longer give standard errors."""
    for part in () if record.parts is None else record.parts.records:
        require_errors(part, remedy)
    stages = [drawn.stage for drawn in record.drawn_stages]
    rules = [stage.kept_rule for stage in stages if isinstance(stage, ConfinedStage)]
    needed: list[Any] = [rule.residuals for rule in rules]
    needed += [r.form.form.terms for r in rules if isinstance(r.form, KeptForm) and r.form.form]
    needed += [phase.x for phase in record.phases]
    fitted = [step for step in record.steps if isinstance(step, FittedStep)]
    needed += [part for step in fitted for part in (step.regressors.x, step.size)]
    lacking = [part.what for part in needed if isinstance(part, Withheld)]
    if lacking and record.replicates is None:
        raise SurveyError(
            f"The standard errors of this sample need {lacking[0]}. That would tell of units "
            f"other than the table's rows, so it is not written unasked. {remedy}"
        )
    return record


def confined(record: Record, position: Ints | None) -> Record:
    """The record for a table that holds the rows at `position`, or else all of them."""
    present = np.full(len(record.weights), position is None)
    if position is not None:
        present[position[position >= 0]] = True
    events: list[Event] = []
    for place, event in reversed(list(enumerate(record.history))):
        earlier = present
        if event.earlier_row is not None:
            earlier = _present(event.earlier_row, present, len(record.history[place - 1].weights))
        events.insert(0, _confined_event(event, present, earlier, is_first=place == 0))
        present = earlier
    described = [drawn.described for e in events if e.stage_count for drawn in e.drawn_stages()]
    design = _with(record.design, stages=(*described, *record.design.stages[len(described) :]))
    return replace(record, design=design, history=tuple(events))


# ----- the table itself


def _lie_within_units(codes: Ints, record: Record, position: Ints) -> bool:
    """Whether each code is in one first-stage unit: of each part, if the sample is combined."""
    if record.parts is not None:
        held = record.parts.split(position)
        return all(_lie_within_units(codes[places], part, rows) for part, places, rows in held)
    owner = pd.Series(compose(record.state.all_draws[0].unit, position))[codes >= 0]
    return bool((owner.groupby(codes[codes >= 0]).nunique() == 1).all())


def without_unused_ids(data: pd.DataFrame, record: Record, position: Ints | None) -> pd.DataFrame:
    """The table without the unused categories and index levels that would name other units.

    Categories are taken for ids if the design says so, or if there are enough of them to name the
    first-stage units, and each that is used lies within one of those.
    """
    draws = [stage for each in record.uncombined for stage in each.described_draws]
    ids = {column for stage in draws for column in members(stage.ids)}
    if record.parts is not None:
        ids |= {columns[-1] for columns in record.parts.on}
    units = min(len(each.stages[0].draw.stratum) for each in record.uncombined)

    def are_ids(codes: Ints) -> bool:
        return _lie_within_units(codes, record, record.positions if position is None else position)

    def pruned(values: Any, name: Any) -> Any:
        if values.dtype != "category":
            return values
        used = values.remove_unused_categories()
        count = len(values.categories)
        may_be_ids = count > len(used.categories) and count >= max(units, _FEW_CATEGORIES)
        return used if name in ids or (may_be_ids and are_ids(used.codes)) else values

    result = data.copy(deep=False)
    for place, (name, dtype) in enumerate(data.dtypes.items()):
        if isinstance(dtype, pd.CategoricalDtype):
            result.isetitem(place, pruned(data.iloc[:, place].array, name))
    if isinstance(index := data.index, pd.MultiIndex):
        unnamed = index.set_names([None] * index.nlevels)  # a level's name may be another's number
        levels = [pruned(unnamed.get_level_values(k), name) for k, name in enumerate(index.names)]
        result.index = pd.MultiIndex.from_arrays(levels, names=index.names)
    else:
        result.index = pruned(index, index.name)
    return result

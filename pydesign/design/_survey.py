"""A whole design, from stages or from R's shorthand."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from pydesign._errors import SurveyError, check_choice, is_number, plural
from pydesign._types import Amount, Labels
from pydesign.design._described import Described
from pydesign.design._post_cluster import PostCluster
from pydesign.design._replicates import METHODS, Replicates
from pydesign.design._stage import Stage
from pydesign.design._words import listed, post_cluster_words, stage_words
from pydesign.formula._references import Expression, is_formula, is_list, key_of, terms
from pydesign.schemes._options import SchemeOptions, set_fields

LONELY = ("raise", "remove", "adjust", "average", "collapse", "certainty")


def _checked_df(df: Any) -> float | None:
    if df is not None and not ((is_number(df) and df > 0) or (isinstance(df, float) and df == inf)):
        raise SurveyError(
            f"df={df!r:.40} is not usable. Pass the degrees of freedom, a positive number, or "
            "np.inf for normal limits."
        )
    return None if df is None else float(df)


def _per_stage(value: Any) -> list[Any]:
    return [] if value is None else terms(value) if is_formula(value) else [value]


def _refuse_list_by_stage(name: str, value: Any) -> None:
    if is_list(value) and len(value) > 1:
        raise SurveyError(
            f"{name} takes one column at each stage, not the list {value!r:.60}. For several "
            f'stages, write formulas with a term for each: ids="~a + b", {name}="~first + second". '
            "For a value in each row, pass a column's label."
        )


def _from_shorthand(ids: Any, first: dict[str, Any], **by_stage: Any) -> list[Stage]:
    for name in ("probs", "fpc"):
        _refuse_list_by_stage(name, by_stage[name])
    units = _per_stage(ids) or [None]
    given = {name: _per_stage(value) for name, value in by_stage.items()}
    for name, values in given.items():
        if len(values) > len(units):
            raise SurveyError(
                f"{name}={by_stage[name]!r} has {len(values)} terms, one for each stage, and ids "
                f"has {plural(len(units), 'stage')}. For one key of several columns, pass a list."
            )
        if name == "probs" and 1 < len(values) < len(units):
            raise SurveyError(
                f"probs={by_stage[name]!r} needs one term in all, or one for each stage."
            )
        values += [None] * (len(units) - len(values))
    return [
        Stage(
            unit,
            strata=given["strata"][k],
            probs=given["probs"][k],
            population=given["fpc"][k],
            _is_fpc=True,
            **(first if k == 0 else {}),
        )
        for k, unit in enumerate(units)
    ]


@dataclass(frozen=True, eq=False, repr=False, init=False)
class SurveyDesign(Described):
    """How a sample is, or was, drawn. Immutable and comparable; it holds no data.

    Parameters
    ----------
    *stages : Stage or PostCluster
        The stages, from the first to the last. Only the last may be a `PostCluster`.
    weights : label, optional
        The final weights of a sample that was drawn elsewhere.
    lonely : {"raise", "remove", "adjust", "average", "collapse"}, default "raise"
        What a variance does with a stratum that has a single random draw. R's ``"certainty"``
        is read as ``"remove"``.
    replicates : Replicates, optional
        Replicate weights, which then give every variance.
    df : float, optional
        The degrees of freedom of every result, as a survey's documentation may prescribe. By
        default they are counted from the design, in each domain.
    inference : {"adjusted", "textbook"}, default "adjusted"
        ``"textbook"`` gives the limits and tests of R's ``survey``. Limits are then never widened
        for leverage or skewness, and Wald's F is not adjusted for the number of restrictions.
    ids, strata, probs, fpc : formula, label or list, optional
        R's shorthand, in place of stages. ``"~a + b"`` has one term for each stage, and a list
        in `ids` or `strata` is one composite key. `fpc` is a population size or, if none exceeds
        1, a fraction.
    scheme, joint, variance : as for Stage, optional
        In the shorthand, these go to the first `Stage`.

    Examples
    --------
    >>> pds.SurveyDesign(pds.Stage("CL", strata="REG", size="sum(P75)", n=2), pds.Stage(n=3))
    Survey design in 2 stages
      1. 2 CL units in each stratum of REG, by Sampford's PPS scheme (size: the sum of P75)
      2. 3 rows within each unit above, by simple random sampling
    """

    stages: tuple[Stage | PostCluster, ...]
    weights: Labels | None
    lonely: str
    replicates: Replicates | None
    df: float | None
    inference: str

    def __init__(
        self,
        *stages: Stage | PostCluster,
        weights: Labels | None = None,
        lonely: str = "raise",
        replicates: Replicates | None = None,
        df: float | None = None,
        inference: str = "adjusted",
        ids: Labels | None = None,
        strata: Labels | None = None,
        probs: Labels | None = None,
        fpc: Amount | Sequence[Amount] | None = None,
        scheme: str | SchemeOptions | None = None,
        joint: ArrayLike | pd.DataFrame | None = None,
        variance: str | None = None,
    ) -> None:
        first = {"scheme": scheme, "joint": joint, "variance": variance}
        for place, stage in enumerate(stages, 1):
            if not isinstance(stage, Stage | PostCluster):
                raise SurveyError(
                    f"A design is made of Stage objects, and {stage!r:.60} is not one. Write "
                    "SurveyDesign(Stage(...), ...), or use keywords: SurveyDesign(ids=...)."
                )
            if isinstance(stage, PostCluster) and place < len(stages):
                raise SurveyError("A PostCluster must be the last stage, and the only one.")
        if not any(isinstance(stage, Stage) for stage in stages):
            given = _per_stage(probs)
            if len(given) == 1 < len(_per_stage(fpc)) and given[0] is not None:
                # As in R, one term of probs covers every stage, and fpc only corrects the variance.
                code = given[0].code if isinstance(given[0], Expression) else f"Q({given[0]!r})"
                weights = Expression(f"I(1 / {code})") if weights is None else weights
                probs = None
            stages = (*_from_shorthand(ids, first, strata=strata, probs=probs, fpc=fpc), *stages)
        elif any(value is not None for value in (ids, strata, probs, fpc, *first.values())):
            raise SurveyError(
                "Give either stages or the shorthand (ids, strata, probs, fpc, scheme, joint, "
                "variance). Move those arguments into the Stage they belong to."
            )
        if replicates is not None and not isinstance(replicates, Replicates):
            raise SurveyError("replicates takes pds.Replicates(columns, method=...).")
        if replicates is not None and isinstance(stages[-1], PostCluster):
            raise SurveyError("Replicate weights cannot go with a PostCluster. Leave one out.")
        set_fields(self, stages=stages, weights=key_of("weights", weights), replicates=replicates)
        lonely = check_choice("lonely", lonely, LONELY)
        set_fields(self, lonely="remove" if lonely == "certainty" else lonely, df=_checked_df(df))
        set_fields(self, inference=check_choice("inference", inference, ("adjusted", "textbook")))

    @property
    def _nested(self) -> list[Stage]:
        return [stage for stage in self.stages if isinstance(stage, Stage)]

    @property
    def _post(self) -> PostCluster | None:
        return self.stages[-1] if isinstance(self.stages[-1], PostCluster) else None

    def _with(self, *stages: Stage | PostCluster, **changes: Any) -> SurveyDesign:
        options = {name: value for name, value in self._given().items() if name != "stages"}
        return SurveyDesign(*stages, **(options | changes))

    def __repr__(self) -> str:
        lines = [f"Survey design in {plural(len(self.stages), 'stage')}"]
        for k, stage in enumerate(self._nested):
            lines.append(f"{k + 1}. {stage_words(stage, k == 0)}")
        if self._post is not None:
            lines.append(f"{len(self.stages)}. {post_cluster_words(self._post)}")
        if self.weights is not None:
            lines.append(f"Weights: {listed(self.weights)}")
        if self.replicates is not None:
            lines.append(f"Variances: replicate weights, by {METHODS[self.replicates.method]}")
        if self.lonely != "raise":
            lines.append(f"Lonely strata: {self.lonely}")
        if self.df is not None:
            lines.append(f"Degrees of freedom: {self.df:g}")
        if self.inference != "adjusted":
            lines.append(f"Inference: {self.inference}")
        return "\n  ".join(lines)


def require_design(design: Any) -> SurveyDesign:
    if isinstance(design, Stage):
        return SurveyDesign(design)
    if not isinstance(design, SurveyDesign):
        raise SurveyError(
            f"Expected a SurveyDesign, not {design!r:.60}. Write SurveyDesign(Stage(...), ...)."
        )
    return design

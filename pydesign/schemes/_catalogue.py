"""The schemes and estimators by name."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pydesign._errors import SurveyError, choose, some, whole
from pydesign.schemes._auxiliary import BUILT_ON_HT
from pydesign.schemes._base import Scheme
from pydesign.schemes._forms import StageEstimator
from pydesign.schemes._frame import Draw
from pydesign.schemes.coordinated._poisson import Poisson
from pydesign.schemes.draw_by_draw._midzuno import Midzuno, MidzunoRevised, RaoTwoDraws
from pydesign.schemes.draw_by_draw._sen_pairs import SenPairs
from pydesign.schemes.draw_by_draw._successive import Inverse, Quadratic, Successive, YatesGrundy
from pydesign.schemes.groups._random_groups import OneOfThree, TwoOfThree
from pydesign.schemes.groups._rao_hartley_cochran import RaoHartleyCochran
from pydesign.schemes.groups._stevens import Stevens
from pydesign.schemes.ordered._hartley_rao import RandomSystematic
from pydesign.schemes.ordered._systematic import Systematic
from pydesign.schemes.proportional._des_raj_optimal import DesRajOptimal
from pydesign.schemes.proportional._sampford import Durbin, MaxEntropy, Sampford
from pydesign.schemes.simple._replacement import WithReplacement
from pydesign.schemes.simple._srs import SimpleRandom, Unnamed

SCHEMES: dict[str, Scheme] = {
    kind.name: kind()
    for kind in (
        SimpleRandom,
        Systematic,
        Poisson,
        WithReplacement,
        Sampford,
        Durbin,
        MaxEntropy,
        RandomSystematic,
        Successive,
        YatesGrundy,
        Quadratic,
        Inverse,
        Midzuno,
        MidzunoRevised,
        RaoTwoDraws,
        DesRajOptimal,
        RaoHartleyCochran,
        OneOfThree,
        TwoOfThree,
        Stevens,
        SenPairs,
    )
}
ESTIMATORS = tuple(dict.fromkeys(name for s in SCHEMES.values() for name in s.estimators))
FIXED_WEIGHTS = ("ht", "hansen_hurwitz", "unweighted")  # a unit's does not depend on the others
VARIANCES = Scheme.variances
UNNAMED = Unnamed()


@dataclass(frozen=True)
class HartleyRao:
    """Systematic PPS sampling after a random shuffle, with a choice of variance formula.

    Parameters
    ----------
    order : {1, 2, "exact"}, optional
        The order of Hartley and Rao's series, or exact joint probabilities. Left out, it is
        exact where that is quick, else 2, and 1 for a sample declared without its frame.

    Examples
    --------
    >>> pds.Stage(scheme=pds.schemes.HartleyRao(order=2), size="x", n=3)
    Stage(scheme=HartleyRao(order=2), size='x', n=3)
    """

    order: int | str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.order, bool) or self.order not in (None, 1, 2, "exact"):
            raise SurveyError(f"order must be 1, 2 or 'exact', not {self.order!r}.")


@dataclass(frozen=True)
class RandomGroups:
    """Keep two of three random groups, `depth` times over, and draw within those left.

    Parameters
    ----------
    inner : str or HartleyRao, default "durbin"
        The scheme that draws n / 2**depth units in each group that is kept.
    depth : int, optional
        Left out, it is log2(n) − 1 around Durbin's scheme, and 1 around any other.

    Examples
    --------
    >>> pds.schemes.RandomGroups(inner="sampford", depth=1)
    RandomGroups(inner='sampford', depth=1)
    """

    inner: str | HartleyRao = "durbin"
    depth: int | None = None

    def __post_init__(self) -> None:
        if not _can_be_inner(scheme_of(self.inner)):
            suitable = [name for name, scheme in SCHEMES.items() if _can_be_inner(scheme)]
            raise SurveyError(
                f"inner={self.inner!r} cannot run within random groups, which need a fixed n and "
                f"no groups of its own. Choose from {some(suitable, 30)}."
            )
        if self.depth is not None and whole("depth", self.depth, 0) > 15:
            raise SurveyError(f"depth={self.depth} needs more units than any frame has.")


def _can_be_inner(scheme: Scheme) -> bool:
    return scheme.fixed_size and "groups" not in scheme.records and not scheme.lists_repeats


def scheme_of(choice: Any) -> Scheme:
    if isinstance(choice, HartleyRao):
        return RandomSystematic(choice.order)
    if isinstance(choice, RandomGroups):
        return TwoOfThree(
            scheme_of(choice.inner), None if choice.depth is None else int(choice.depth)
        )
    return SCHEMES[choose("scheme", choice, SCHEMES)]


def default_scheme(*, sized: bool, counted: bool) -> Scheme:
    return SCHEMES["sampford"] if sized else SCHEMES["srs"] if counted else UNNAMED


def suitable_estimator(scheme: Scheme, estimator: str | None) -> str:
    if estimator is None:
        return scheme.estimators[0]
    if choose("estimator", estimator, ESTIMATORS) not in scheme.estimators:
        raise SurveyError(
            f"estimator={estimator!r} does not suit {scheme.words}. Those that do: "
            f"{some(scheme.estimators, 10)}."
        )
    return estimator


def is_unbiased(scheme: Scheme, estimator: str | None) -> bool:
    if estimator == "ratio":
        return scheme.sample_proportional
    return estimator not in ("regression", "unweighted")


def rule_for(
    scheme: Scheme, draw: Draw, estimator: str | None, variance: str | None
) -> StageEstimator:
    name = suitable_estimator(scheme, estimator)
    if variance is not None:
        choose("variance", variance, VARIANCES)
    if name in BUILT_ON_HT:
        return BUILT_ON_HT[name](scheme, draw, scheme.rule(draw, "ht", variance), variance)
    return scheme.rule(draw, name, variance)

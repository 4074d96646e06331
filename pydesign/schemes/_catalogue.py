"""The schemes and estimators by name."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pydesign._errors import SurveyError, check_choice, check_integer, format_labels
from pydesign.schemes._auxiliary import BUILT_ON_HT
from pydesign.schemes._base import Scheme
from pydesign.schemes._forms import StageEstimator
from pydesign.schemes._frame import Draw
from pydesign.schemes._options import SchemeOptions
from pydesign.schemes._variances import SUCCESSIVE
from pydesign.schemes.balanced._cube import CubeScheme
from pydesign.schemes.balanced._local_pivotal import LocalPivotalScheme
from pydesign.schemes.coordinated._order_sampling import ParetoScheme, SequentialPoissonScheme
from pydesign.schemes.coordinated._poisson import PoissonScheme
from pydesign.schemes.draw_by_draw._brewer import Brewer
from pydesign.schemes.draw_by_draw._midzuno import Midzuno, MidzunoRevised, RaoTwoDraws
from pydesign.schemes.draw_by_draw._sen_pairs import SenPairs
from pydesign.schemes.draw_by_draw._successive import Inverse, Quadratic, Successive, YatesGrundy
from pydesign.schemes.groups._random_groups import OneOfThree, TwoOfThree
from pydesign.schemes.groups._rao_hartley_cochran import RaoHartleyCochran
from pydesign.schemes.groups._stevens import Stevens
from pydesign.schemes.ordered._hartley_rao import HartleyRao, RandomSystematic
from pydesign.schemes.ordered._pivotal import Pivotal
from pydesign.schemes.ordered._systematic import SystematicScheme
from pydesign.schemes.proportional._des_raj_optimal import DesRajOptimal
from pydesign.schemes.proportional._sampford import Durbin, MaxEntropy, Sampford
from pydesign.schemes.proportional._tille import Tille
from pydesign.schemes.simple._replacement import WithReplacement
from pydesign.schemes.simple._srs import SimpleRandom, Unnamed

# A new scheme goes last, so that a seed gives the others the same simulations in a ranking.
_KINDS: tuple[type[Scheme], ...] = (
    SimpleRandom,
    SystematicScheme,
    PoissonScheme,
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
    ParetoScheme,
    SequentialPoissonScheme,
    Brewer,
    Tille,
    Pivotal,
    CubeScheme,
    LocalPivotalScheme,
)
SCHEMES = {kind.name: kind() for kind in _KINDS if kind.usage is None}
NEED_OPTIONS = {kind.name: kind.usage for kind in _KINDS if kind.usage is not None}
ESTIMATORS = tuple(dict.fromkeys(name for kind in SCHEMES.values() for name in kind.estimators))
FIXED_WEIGHTS = ("ht", "hansen_hurwitz", "unweighted")  # a unit's does not depend on the others
VARIANCES = tuple(dict.fromkeys(name for kind in _KINDS for name in kind.variances))
UNNAMED = Unnamed()


@dataclass(frozen=True)
class RandomGroups(SchemeOptions):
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
                f"no groups or columns of its own. Choose from {format_labels(suitable, 30)}."
            )
        if self.depth is not None and check_integer("depth", self.depth, 0) > 15:
            raise SurveyError(f"depth={self.depth} needs more units than any frame has.")

    def _scheme(self) -> Scheme:
        return TwoOfThree(scheme_of(self.inner), None if self.depth is None else int(self.depth))


def _can_be_inner(scheme: Scheme) -> bool:
    plain = "groups" not in scheme.records and not scheme.lists_repeats and not scheme.requests()
    return plain and scheme.fixed_size and scheme.meets_targets


def scheme_of(choice: Any) -> Scheme:
    """The scheme that a name or an object of options stands for."""
    if isinstance(choice, SchemeOptions):
        return choice._scheme()
    if isinstance(choice, type) and issubclass(choice, SchemeOptions):
        raise SurveyError(f"scheme is the class itself. Call it, as in {choice.__name__}(...).")
    name = check_choice("scheme", choice, [*SCHEMES, *NEED_OPTIONS])
    if name in NEED_OPTIONS:
        raise SurveyError(
            f"Scheme {name!r} needs columns to work on. Write "
            f"scheme=pds.schemes.{NEED_OPTIONS[name]}."
        )
    return SCHEMES[name]


def default_scheme(*, sized: bool, counted: bool, variance: str | None = None) -> Scheme:
    """The scheme of a stage that names none. `counted` says that n and N are known."""
    if variance == SUCCESSIVE:
        return SCHEMES["systematic"]
    if sized:
        return SCHEMES["sampford"]
    return SCHEMES["srs"] if counted else UNNAMED


def suitable_estimator(scheme: Scheme, estimator: str | None) -> str:
    if estimator is None:
        return scheme.estimators[0]
    if check_choice("estimator", estimator, ESTIMATORS) not in scheme.estimators:
        raise SurveyError(
            f"estimator={estimator!r} does not suit {scheme.words}. Those that do: "
            f"{format_labels(scheme.estimators, 10)}."
        )
    return estimator


def is_unbiased(scheme: Scheme, estimator: str | None) -> bool:
    if not scheme.meets_targets:
        return False
    if estimator == "ratio":
        return scheme.sample_proportional
    return estimator not in ("regression", "unweighted")


def rule_for(
    scheme: Scheme, draw: Draw, estimator: str | None, variance: str | None
) -> StageEstimator:
    name = suitable_estimator(scheme, estimator)
    if variance is not None:
        check_choice("variance", variance, VARIANCES)
    if name in BUILT_ON_HT:
        return BUILT_ON_HT[name](scheme, draw, scheme.rule(draw, "ht", variance), variance)
    return scheme.rule(draw, name, variance)

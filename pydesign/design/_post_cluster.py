"""`PostCluster`: a last stage whose clusters are formed from the sampled rows."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

from pydesign._errors import SurveyError, check_choice, check_integer
from pydesign._types import Label, Labels
from pydesign.design._described import Described
from pydesign.formula._references import column_of, key_of
from pydesign.schemes._catalogue import scheme_of
from pydesign.schemes._options import ByStratum as ByStratum
from pydesign.schemes._options import SchemeOptions, set_fields


@dataclass(frozen=True, eq=False, repr=False)
class PostCluster(Described):
    """A last stage that sorts the sampled rows into groups, and draws groups (Ghosh 1963).

    Parameters
    ----------
    ids : label or list of labels
        Columns that name the groups.
    n : int
        Groups to draw.
    population : int, optional
        Draw from this many groups, empty ones included. By default, from those that appear.
    scheme : str or object from pydesign.schemes, default "srs"
        A PPS scheme draws in proportion to the number of sampled rows, and ignores `population`.
    hits : label, optional
        For `declare`: how often each row's group was drawn, 0 if it was not.
    estimator : str, optional
        ``"ratio"`` makes a total N times the mean.
    variance : {"nonnegative", "unbiased"}, default "nonnegative"
        The first form, which is this package's own, always gives a standard error. The unbiased
        estimate of a variance can be negative.

    Examples
    --------
    >>> pds.PostCluster("CL", n=10, population=50)
    PostCluster(ids='CL', n=10, population=50, scheme='srs')
    """

    ids: Labels
    _: KW_ONLY
    n: int
    population: int | None = None
    scheme: str | SchemeOptions = "srs"
    hits: Label | None = None
    estimator: str | None = None
    variance: str = "nonnegative"

    def _given(self) -> dict[str, Any]:
        given = super()._given()
        if self.variance == "nonnegative":
            del given["variance"]
        return given

    def __post_init__(self) -> None:
        check_choice("variance", self.variance, ("nonnegative", "unbiased"))
        set_fields(self, ids=key_of("ids", self.ids), hits=column_of("hits", self.hits))
        set_fields(
            self, n=check_integer("n", self.n), scheme="srs" if self.scheme is None else self.scheme
        )
        scheme = scheme_of(self.scheme)
        if self.ids is None:
            raise SurveyError("A PostCluster needs ids: the column that names the groups.")
        scheme.check_drawing_rows("post-clusters")
        scheme.check_alone("post-clusters")
        if self.estimator is not None:
            check_choice("estimator", self.estimator, (scheme.estimators[0], "ratio"))
        if self.population is not None:
            set_fields(self, population=check_integer("population", self.population))
            if scheme.equal and self.n > self.population:
                raise SurveyError(
                    f"n = {self.n} groups cannot be drawn from population = {self.population}. "
                    "Lower n."
                )

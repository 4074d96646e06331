"""`Models`: one fitted model for each domain."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

from pydesign._errors import SurveyError, format_label, format_labels
from pydesign._sameness import as_written
from pydesign.api._model import Model, ModelBase
from pydesign.inference._indexing import places_of
from pydesign.models._fitted import ModelData


class _NoSuchDomain(SurveyError, KeyError):
    __str__ = SurveyError.__str__


class Models(Mapping[Hashable, Model], ModelBase):
    """The result of a model with `by`: a mapping from each domain's label to its `Model`.

    Its own members are indexed by domain and then by term. The response and each reference level
    are the same in every domain, so coefficients can be compared across them.

    After ``by=pds.each(...)`` the labels are pairs of a grouping and a domain. A grouping's label
    alone gives its own `Models`, and ``"All"`` the `Model` without `by`.

    Examples
    --------
    >>> nhanes = pds.datasets.nhanes()
    >>> sample = nhanes.svy.declare(ids="SDMVPSU", strata="SDMVSTRA", weights="WTMEC2YR")
    >>> models = sample.svy.glm("HI_CHOL ~ C(race)", family="binomial", by="RIAGENDR")
    >>> list(models), len(models[1].coefficients - models[2].coefficients)
    ([1, 2], 4)
    """

    def __init__(self, model: ModelData) -> None:
        super().__init__(model)
        self._models = {label: Model(each) for label, each in model.by_domain.items()}

    def __getitem__(self, label: Hashable) -> Any:
        if label in self._model.groupings:
            return model_or_models(self._model.groupings[label])
        if label in self._models:
            return self._models[label]
        try:  # as an estimate is found, so that 0.1 finds the float32 nearest to it
            (place,) = places_of(self._model.fitted_domains, [label])
        except SurveyError:
            asked, fitted = as_written(label), [as_written(each) for each in self]
            raise _NoSuchDomain(
                f"There is no model for {format_label(asked)}, only for {format_labels(fitted)}."
            ) from None
        return self._models[self._model.fitted_domains[place]]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._models)

    def __len__(self) -> int:
        return len(self._models)


def model_or_models(model: ModelData) -> Model | Models:
    """The public result of a fit, which is `Models` if the call had `by`."""
    return Model(model) if model.domains is None else Models(model)

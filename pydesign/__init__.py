"""Survey sampling on pandas. Importing the package adds the `svy` accessor to DataFrames."""

# The rest of the package is imported when it is first used.
import importlib as _importlib
import typing as _typing

import pandas as _pd

from pydesign._errors import SurveyError, SurveyWarning

if _typing.TYPE_CHECKING:
    from pydesign import datasets, schemes
    from pydesign._report import report
    from pydesign.accessor import SurveyAccessor
    from pydesign.design._post_cluster import PostCluster
    from pydesign.design._replicates import Replicates
    from pydesign.design._stage import Stage
    from pydesign.design._survey import SurveyDesign
    from pydesign.display._table import Table
    from pydesign.models._model import Model
    from pydesign.models._models import Models
    from pydesign.planning._sample_size import sample_size
    from pydesign.results._estimate import Estimate
    from pydesign.results._hypothesis import HypothesisTest
    from pydesign.results._pooling import pool
    from pydesign.schemes._probabilities import (
        inclusion_probabilities,
        joint_probabilities,
        revised_sizes,
    )
    from pydesign.storage._parquet import load

__version__ = "0.2.0"

__all__ = [
    "Estimate",
    "HypothesisTest",
    "Model",
    "Models",
    "PostCluster",
    "Replicates",
    "Stage",
    "SurveyAccessor",
    "SurveyDesign",
    "SurveyError",
    "SurveyWarning",
    "Table",
    "datasets",
    "inclusion_probabilities",
    "joint_probabilities",
    "load",
    "pool",
    "report",
    "revised_sizes",
    "sample_size",
    "schemes",
]

_HOMES = {
    "Estimate": "results._estimate",
    "HypothesisTest": "results._hypothesis",
    "Model": "models._model",
    "Models": "models._models",
    "PostCluster": "design._post_cluster",
    "Replicates": "design._replicates",
    "Stage": "design._stage",
    "SurveyAccessor": "accessor",
    "SurveyDesign": "design._survey",
    "Table": "display._table",
    "inclusion_probabilities": "schemes._probabilities",
    "joint_probabilities": "schemes._probabilities",
    "load": "storage._parquet",
    "pool": "results._pooling",
    "report": "_report",
    "revised_sizes": "schemes._probabilities",
    "sample_size": "planning._sample_size",
}


def __getattr__(name: str) -> _typing.Any:
    if name not in __all__:
        raise AttributeError(f"module 'pydesign' has no attribute {name!r}")
    module = _importlib.import_module(f"pydesign.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


class _LateAccessor:
    def __get__(self, data: _pd.DataFrame | None, owner: type) -> _typing.Any:
        accessor = __getattr__("SurveyAccessor")
        return accessor if data is None else accessor(data)


_pd.api.extensions.register_dataframe_accessor("svy")(_LateAccessor)
_pd.DataFrame.svy = _LateAccessor()  # type: ignore[attr-defined]

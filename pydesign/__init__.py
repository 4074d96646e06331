"""Survey sampling on pandas. Importing the package adds the `svy` accessor to DataFrames."""

import pandas as _pd

from pydesign import datasets, schemes
from pydesign._errors import SurveyError, SurveyWarning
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

_pd.api.extensions.register_dataframe_accessor("svy")(SurveyAccessor)

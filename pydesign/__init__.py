"""Survey sampling on pandas. Importing the package adds the `svy` accessor to DataFrames."""

import pandas as _pd

from pydesign import datasets, schemes
from pydesign._errors import SurveyError, SurveyWarning
from pydesign.api._accessor import SurveyAccessor
from pydesign.api._combine import combine
from pydesign.api._estimate import Estimate, pool
from pydesign.api._hypothesis import HypothesisTest
from pydesign.api._model import Model
from pydesign.api._models import Models
from pydesign.api._report import report
from pydesign.api._table import Table
from pydesign.design._post_cluster import PostCluster
from pydesign.design._replicates import Replicates
from pydesign.design._stage import Stage
from pydesign.design._survey import SurveyDesign
from pydesign.estimation._groupings import each
from pydesign.planning._sample_size import sample_size
from pydesign.schemes._probabilities import (
    inclusion_probabilities,
    joint_probabilities,
    revised_sizes,
)
from pydesign.storage._parquet import load
from pydesign.storage._reading import read

__version__ = "0.3.0"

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
    "combine",
    "datasets",
    "each",
    "inclusion_probabilities",
    "joint_probabilities",
    "load",
    "pool",
    "read",
    "report",
    "revised_sizes",
    "sample_size",
    "schemes",
]

_pd.api.extensions.register_dataframe_accessor("svy")(SurveyAccessor)

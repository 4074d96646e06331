"""Survey sampling on pandas. Importing the package adds the `svy` accessor to DataFrames."""

from pydesign import datasets, schemes
from pydesign._errors import SurveyError, SurveyWarning
from pydesign._report import report
from pydesign.accessor import SurveyAccessor
from pydesign.design._replicates import Replicates
from pydesign.design._stage import PostCluster, Stage
from pydesign.design._survey import SurveyDesign
from pydesign.estimation._estimate import Estimate
from pydesign.estimation._hypotheses import HypothesisTest
from pydesign.estimation._model import Model
from pydesign.sample._storage import load
from pydesign.schemes._probabilities import inclusion_probabilities, joint_probabilities

__version__ = "0.1.0"

__all__ = [
    "Estimate",
    "HypothesisTest",
    "Model",
    "PostCluster",
    "Replicates",
    "Stage",
    "SurveyAccessor",
    "SurveyDesign",
    "SurveyError",
    "SurveyWarning",
    "datasets",
    "inclusion_probabilities",
    "joint_probabilities",
    "load",
    "report",
    "schemes",
]

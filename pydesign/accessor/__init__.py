"""`df.svy`. Its methods only forward, and are kept in one file for each job."""

from pydesign.accessor._distributions import Distributions as _Distributions
from pydesign.accessor._estimating import Estimating as _Estimating
from pydesign.accessor._imputing import Imputing as _Imputing
from pydesign.accessor._judging import Judging as _Judging
from pydesign.accessor._modelling import Modelling as _Modelling
from pydesign.accessor._planning import Planning as _Planning
from pydesign.accessor._plotting import Plotting as _Plotting
from pydesign.accessor._publishing import Publishing as _Publishing
from pydesign.accessor._sampling import Sampling as _Sampling
from pydesign.accessor._testing import Testing as _Testing
from pydesign.accessor._weighting import Weighting as _Weighting

__all__ = ["SurveyAccessor"]


class SurveyAccessor(
    _Sampling,
    _Estimating,
    _Distributions,
    _Testing,
    _Modelling,
    _Plotting,
    _Publishing,
    _Weighting,
    _Imputing,
    _Judging,
    _Planning,
):
    """``df.svy``: draw, declare, weight, estimate and plan. No method changes its input.

    A variable is a column label, a list of labels, or a formula such as ``"~y + np.log(x)"``.

    Parameters
    ----------
    data : DataFrame
        ``SurveyAccessor(df)`` is the same as ``df.svy``, and an editor can complete its methods.

    Examples
    --------
    >>> design = pds.SurveyDesign(pds.Stage(size="P75", n=40))
    >>> sample = pds.datasets.mu284().svy.select(design, rng=1)
    >>> round(float(sample.svy.total("P75").estimate.iloc[0]))
    8182
    """

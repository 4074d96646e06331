"""Selection schemes that take options. Every other scheme is given by its name."""

from pydesign.schemes._catalogue import RandomGroups
from pydesign.schemes.balanced._cube import Cube
from pydesign.schemes.balanced._local_pivotal import LocalPivotal
from pydesign.schemes.coordinated._order_sampling import Pareto, SequentialPoisson
from pydesign.schemes.coordinated._poisson import Poisson
from pydesign.schemes.ordered._hartley_rao import HartleyRao
from pydesign.schemes.ordered._systematic import Systematic

__all__ = [
    "Cube",
    "HartleyRao",
    "LocalPivotal",
    "Pareto",
    "Poisson",
    "RandomGroups",
    "SequentialPoisson",
    "Systematic",
]

"""What is assumed of the measurement errors.

A noise model gives the σ of each measurement and the shape of its error, and says what of that is
to be estimated. Covariances, intervals and tests all follow from it.
"""

from pyestim.likelihood.correlated import Correlated
from pyestim.likelihood.families import Gamma, NegativeBinomial, Poisson
from pyestim.likelihood.independent import Combined, Constant, Known, LogNormal, Relative
from pyestim.likelihood.multiresponse import Multiresponse
from pyestim.likelihood.per_output import PerOutput
from pyestim.likelihood.power import Power
from pyestim.likelihood.wrappers import Robust, Serial

__all__ = [
    "Combined",
    "Constant",
    "Correlated",
    "Gamma",
    "Known",
    "LogNormal",
    "Multiresponse",
    "NegativeBinomial",
    "PerOutput",
    "Poisson",
    "Power",
    "Relative",
    "Robust",
    "Serial",
]

"""What is assumed of the measurement errors.

A noise model gives the σ of each measurement up to a common factor, and says whether that factor
is known. Covariances, intervals and tests all follow from those two things.
"""

from pyestim.likelihood.correlated import Correlated
from pyestim.likelihood.independent import Constant, Known, Relative
from pyestim.likelihood.per_output import PerOutput
from pyestim.likelihood.power import Power

__all__ = ["Constant", "Correlated", "Known", "PerOutput", "Power", "Relative"]

"""Parameter estimation for Pyomo and IDAES models, with honest uncertainty."""

from pyestim.errors import PyestimError, PyestimWarning

__all__ = ["PyestimError", "PyestimWarning"]

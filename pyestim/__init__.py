"""Parameter estimation for Pyomo and IDAES models, with honest uncertainty.

The names listed here, `pyestim.noise` and `pyestim.parmest` are the public interface. The other
modules are internal.
"""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from pyestim import noise
from pyestim.api.comparison import compare
from pyestim.api.designing import design, discriminate
from pyestim.api.fit import Fit
from pyestim.api.fitting import fit
from pyestim.api.load import load
from pyestim.api.multistart import multistart
from pyestim.api.simulate import simulate
from pyestim.compat.plugin.stand_in import register_ipopt
from pyestim.frontend.experiment import Experiment
from pyestim.frontend.labels import label_design, label_outputs, label_unknowns
from pyestim.frontend.schedules import dose, schedule
from pyestim.likelihood.prior import Prior
from pyestim.records import Diagnostic
from pyestim.support.censored import Above, Below
from pyestim.support.errors import (
    ArgumentError,
    DataError,
    FitError,
    ModelError,
    PyestimError,
    PyestimWarning,
)
from pyestim.tables import read_table
from pyestim.version import __version__

__all__ = [
    "Above",
    "ArgumentError",
    "Below",
    "DataError",
    "Diagnostic",
    "Experiment",
    "Fit",
    "FitError",
    "ModelError",
    "Prior",
    "PyestimError",
    "PyestimWarning",
    "__version__",
    "compare",
    "design",
    "discriminate",
    "dose",
    "fit",
    "label_design",
    "label_outputs",
    "label_unknowns",
    "load",
    "multistart",
    "noise",
    "read_table",
    "register_ipopt",
    "schedule",
    "simulate",
]


def __getattr__(name: str) -> _ModuleType:
    if name == "parmest":  # Imported on first use, as most programs never need it.
        return _import_module("pyestim.parmest")
    raise AttributeError(f"module 'pyestim' has no attribute {name!r}")

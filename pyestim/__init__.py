"""Parameter estimation for Pyomo and IDAES models, with honest uncertainty.

The names listed here, `pyestim.noise` and `pyestim.parmest` are the public interface. The other
modules are internal.
"""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from pyestim import noise
from pyestim.errors import (
    ArgumentError,
    DataError,
    FitError,
    ModelError,
    PyestimError,
    PyestimWarning,
)
from pyestim.fitting.fit import fit, multistart
from pyestim.fitting.load import load
from pyestim.inference.diagnostics import Diagnostic
from pyestim.interop.stand_in import register_ipopt
from pyestim.model.experiment import Experiment
from pyestim.model.labels import label_outputs, label_unknowns
from pyestim.model.tables import read_table
from pyestim.prior import Prior
from pyestim.results.comparison import compare
from pyestim.results.fit import Fit
from pyestim.version import __version__

__all__ = [
    "ArgumentError",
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
    "fit",
    "label_outputs",
    "label_unknowns",
    "load",
    "multistart",
    "noise",
    "read_table",
    "register_ipopt",
]


def __getattr__(name: str) -> _ModuleType:
    if name == "parmest":  # Imported on first use, as most programs never need it.
        return _import_module("pyestim.parmest")
    raise AttributeError(f"module 'pyestim' has no attribute {name!r}")

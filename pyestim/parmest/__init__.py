"""The interface of Pyomo's parmest, on pyestim's solvers: `from pyestim import parmest`.

Modules whose names start with an underscore are internal.
"""

from pyestim.frontend.experiment import Experiment
from pyestim.parmest import graphics, scenariocreator, utils
from pyestim.parmest._covariance import CovarianceMethod
from pyestim.parmest._estimator import Estimator
from pyestim.parmest._functions import compute_covariance_matrix, validate_experiment_outputs
from pyestim.parmest._model_function import group_data
from pyestim.parmest._objectives import SSE, ObjectiveType, SSE_weighted
from pyestim.parmest._regularization import L2_regularized_objective, RegularizationType

parmest_available = True

__all__ = [
    "SSE",
    "CovarianceMethod",
    "Estimator",
    "Experiment",
    "L2_regularized_objective",
    "ObjectiveType",
    "RegularizationType",
    "SSE_weighted",
    "compute_covariance_matrix",
    "graphics",
    "group_data",
    "parmest_available",
    "scenariocreator",
    "utils",
    "validate_experiment_outputs",
]

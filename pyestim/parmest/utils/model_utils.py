"""Pyomo's own functions. They only edit a model, so they need no solver and no counterpart here."""

from pyomo.contrib.parmest.utils.model_utils import convert_params_to_vars, update_model_from_suffix

__all__ = ["convert_params_to_vars", "update_model_from_suffix"]

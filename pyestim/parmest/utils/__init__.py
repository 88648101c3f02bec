"""The model utilities that parmest scripts import."""

from pyestim.parmest.utils.model_utils import convert_params_to_vars

__all__ = ["convert_params_to_vars"]

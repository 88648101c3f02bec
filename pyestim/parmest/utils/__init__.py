"""The model utilities that parmest scripts import."""

__all__ = ["convert_params_to_vars"]

"""`Experiment`, where parmest scripts import it from."""

from pyestim.frontend.experiment import Experiment

__all__ = ["Experiment"]

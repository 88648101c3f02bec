"""`Experiment`, where parmest scripts import it from."""

from pyestim.model.experiment import Experiment

__all__ = ["Experiment"]

"""The class that users subclass."""

from typing import Any

from pyomo.core.base.block import BlockData

from pyestim.frontend.closures import freeze_rules
from pyestim.support.errors import ModelError


class Experiment:
    """One run of a campaign: a Pyomo model with its unknowns and measurements labelled.

    Override `get_labeled_model`, or pass a model that is labelled already. Any other object with
    a `get_labeled_model` method serves as well, so classes written for parmest work unchanged.

    Attributes:
        name: What messages and tables call the experiment. Without it, they use its position.
    """

    name: str | None = None

    def __init__(self, model: Any = None, name: str | None = None) -> None:
        self.model = model
        if isinstance(model, BlockData):
            freeze_rules(model)
        if name is not None:
            self.name = name

    def get_labeled_model(self) -> Any:
        """Return the Pyomo block, discretised and labelled."""
        model = getattr(self, "model", None)
        if model is None:
            raise ModelError(
                f"{type(self).__name__} has no model. Override get_labeled_model() to build, "
                "label and return one."
            )
        return model

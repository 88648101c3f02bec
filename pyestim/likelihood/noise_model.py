"""What a noise model has to supply. Its methods are internal, though its subclasses are public."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

from pyestim.arrays import Floats
from pyestim.likelihood.terms import ErrorTerm
from pyestim.records import Data, Diagnostic

Sigma = float | dict[str, float]  # what `Fit.sigma` shows


class NoiseModel:
    """A subclass is a frozen dataclass whose fields are its arguments. Only `_term` is required."""

    _by_name: ClassVar[dict[str, type[NoiseModel]]] = {}
    _reweights: ClassVar[bool] = False  # `_term` depends on the predictions of an earlier fit
    _uses_labels: ClassVar[bool] = False  # its weights are the labelled σ

    def __init_subclass__(cls) -> None:
        NoiseModel._by_name.setdefault(cls.__name__, cls)

    @property
    def _scale_known(self) -> bool:
        """Whether the term's σ are exact. If not, a common factor s on them is estimated."""
        return False

    def _term(self, data: Data, predicted: Floats | None) -> ErrorTerm:
        """How to score the data, given the predictions of an earlier fit if there was one."""
        raise NotImplementedError

    def _variance_design(self, term: ErrorTerm, data: Data, predicted: Floats) -> Floats | None:
        """Columns that log σ² was fitted as a combination of. None if it has one factor at most."""
        return None

    def _for_data(self, data: Data) -> NoiseModel:
        """The same, with whatever it gives by label put in the order of these measurements."""
        return self

    def _new_sigma(self, term: ErrorTerm, output: str, predicted: Floats) -> Floats | None:
        """The σ of further measurements, divided by s. None if only labels can say."""
        return None

    def _sigma(self, term: ErrorTerm, scale: float) -> Sigma:
        """What was estimated, given s."""
        return scale

    def _describe(self, sigma: Any, given: str) -> str:
        """The result of `_sigma` in words. `given` says where the labelled σ came from."""
        if self._scale_known:
            return "sigma as given"
        if math.isnan(sigma):
            return "sigma cannot be estimated"
        return f"sigma = {sigma:.4g} times {given}"

    def _doubts(self, data: Data, white: Floats, leverage: Floats) -> Iterator[Diagnostic]:
        """Reasons to distrust what it estimated, from the whitened residuals of the fit."""
        return iter(())


def record_noise(noise: NoiseModel) -> dict[str, Any]:
    """Its kind and its arguments."""
    return {"kind": type(noise).__name__, **vars(noise)}


def recorded_noise(settings: Mapping[str, Any]) -> NoiseModel:
    """The noise model in the settings of a fit."""
    arguments = dict(settings["noise"])
    return NoiseModel._by_name[arguments.pop("kind")](**arguments)


def describe_noise(noise: NoiseModel, sigma: Sigma, custom_objective: bool) -> str:
    """A line for the summary of a fit."""
    given = "what the objective's weights imply" if custom_objective else "as given"
    return f"{type(noise).__name__}, {noise._describe(sigma, given)}"


def uses_labels(noise: NoiseModel) -> bool:
    return noise._uses_labels

"""What a noise model has to supply. Its methods are internal, though its subclasses are public."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

from pyestim.likelihood.joint import JointNoise
from pyestim.likelihood.terms import ErrorTerm
from pyestim.records import Data, Diagnostic, NoiseEstimates, symmetric_band
from pyestim.support.arrays import Floats, Indices
from pyestim.support.errors import ArgumentError

Sigma = float | dict[str, float]  # what `Fit.sigma` shows
_MOST_SHOWN = 8


class Residuals(NamedTuple):
    """What the precision of estimated weights depends on."""

    output: list[str]
    relative_sigma: Floats
    spare: Floats  # one less the leverage
    dof: float


class NoiseModel:
    """A subclass is a frozen dataclass whose fields are its arguments.

    One that is weighted least squares gives `_term`. One whose parameters are estimated jointly
    gives `_contribute`, as must any that is to go with others, limits or random parameters.
    """

    _by_name: ClassVar[dict[str, type[NoiseModel]]] = {}
    _reweights: ClassVar[bool] = False  # `_term` depends on the predictions of an earlier fit
    _is_joint: ClassVar[bool] = False  # It has no `_term`.
    _uses_labels: ClassVar[bool] = False  # its weights are the labelled σ
    _can_be_wrapped: ClassVar[bool] = True  # Its errors have a σ for `Serial` or `Robust` to use.
    # What to do if it has nothing to estimate, and the data scatter more than it allows:
    _if_poor: ClassVar[str] = (
        "Check the model and the σ. To take σ as relative, use noise=pyestim.noise.Relative()."
    )

    def __init_subclass__(cls) -> None:
        NoiseModel._by_name.setdefault(cls.__name__, cls)

    @property
    def _scale_known(self) -> bool:
        """Whether the term's σ are exact. If not, a common factor s on them is estimated."""
        return False

    def _term(self, data: Data, predicted: Floats | None) -> ErrorTerm:
        """How to score the data, given the predictions of an earlier fit if there was one."""
        raise NotImplementedError

    def _contribute(self, noise: JointNoise, rows: Indices) -> None:
        """Add its parts to a joint likelihood, for these measurements."""
        raise ArgumentError(f"{self._title()} can only be the noise of all outputs, on its own.")

    def _inner(self) -> Iterator[NoiseModel]:
        """All the models that it is made of."""
        return iter(())

    def _of_output(self, output: str, outputs: list[str]) -> NoiseModel:
        """The innermost model that one of the outputs has."""
        return self

    def _band(self, mean: Floats, variances: Floats, q: Floats) -> Floats:
        """The lower and upper ends for new readings, from a variance for each side."""
        return symmetric_band(mean, variances, q)

    def _rounded(self, ends: Floats) -> Floats:
        """Such ends, widened to values that a reading can have."""
        return ends

    def _title(self) -> str:
        return type(self).__name__

    def _parameters(self, sigma: Any, rows: Residuals) -> NoiseEstimates:
        """What `_term` and s amount to, with standard errors."""
        if self._scale_known:
            return {}
        return {"sigma": (sigma, sigma / math.sqrt(2 * rows.dof) if rows.dof > 0 else math.nan)}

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


def record_noise(thing: Any) -> Any:
    """A noise model's kind and its arguments, which may hold other noise models."""
    if isinstance(thing, NoiseModel):
        fields = {name: record_noise(value) for name, value in vars(thing).items()}
        return {"kind": type(thing).__name__, **fields}
    return [record_noise(each) for each in thing] if isinstance(thing, tuple) else thing


def recorded_noise(settings: Mapping[str, Any]) -> NoiseModel:
    """The noise model in the settings of a fit."""
    return _from_record(settings["noise"])


def _from_record(record: Mapping[str, Any]) -> NoiseModel:
    arguments = dict(record)
    if arguments.get("base") is not None:
        arguments["base"] = _from_record(arguments["base"])
    if "models" in arguments:
        arguments["models"] = tuple((tuple(k), _from_record(m)) for k, m in arguments["models"])
    return NoiseModel._by_name[arguments.pop("kind")](**arguments)


def describe_noise(noise: NoiseModel, sigma: Sigma, custom_objective: bool) -> str:
    """A line for the summary of a fit."""
    given = "what the objective's weights imply" if custom_objective else "as given"
    return f"{type(noise).__name__}, {noise._describe(sigma, given)}"


def describe_joint_noise(noise: NoiseModel, estimates: NoiseEstimates) -> str:
    """The same under a joint likelihood. The scatter between runs has a line of its own."""
    of_noise = (item for item in estimates.items() if not item[0].startswith("between["))
    each = [f"{name} = {value:.4g}" for name, (value, _) in of_noise]
    if not each and not can_be_wrapped(noise):
        return noise._title()
    each = each or ["sigma as given"]
    return f"{noise._title()}, {', '.join(each[:_MOST_SHOWN])}{', ...' * (len(each) > _MOST_SHOWN)}"


def band_of(noise: NoiseModel, output: str, outputs: Iterable[str]) -> Callable[..., Floats]:
    """The function that gives the band for new readings of one output; see `NoiseModel._band`."""
    return noise._of_output(output, list(dict.fromkeys(outputs)))._band


def can_be_wrapped(noise: NoiseModel) -> bool:
    return all(model._can_be_wrapped for model in (noise, *noise._inner()))

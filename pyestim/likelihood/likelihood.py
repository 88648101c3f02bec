"""The sum of an error term and any priors."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyestim.likelihood.independent import Relative
from pyestim.likelihood.joint import Joint, JointNoise
from pyestim.likelihood.noise_model import NoiseModel
from pyestim.likelihood.random_effects import NO_RANDOM_EFFECTS, RandomEffects
from pyestim.likelihood.terms import ErrorTerm, PriorTerm, PriorValues
from pyestim.likelihood.weights import Weights
from pyestim.records import Data
from pyestim.support.arrays import Floats, Mask, distinct
from pyestim.support.errors import DataError
from pyestim.support.tolerances import ROUND_OFF


@dataclass(frozen=True, eq=False)
class Likelihood:
    """S plus s² times the priors' terms: s² times -2 log-posterior, up to a constant.

    If it is `joint`, it is -2 log-posterior itself, and `errors` is least squares that stands in
    for it: before the fit a rough one, and afterwards one that agrees with it at the optimum.
    """

    noise: NoiseModel
    errors: ErrorTerm
    priors: tuple[Any, ...] = ()  # `PriorTerm`, or terms with its methods
    joint: Joint | None = None
    formula_term: PriorTerm | None = None  # what σ as a formula says, beside a stand-in `errors`

    @classmethod
    def before_fitting(
        cls, noise: NoiseModel, data: Data, random: RandomEffects = NO_RANDOM_EFFECTS
    ) -> Likelihood:
        has_formula = noise._uses_labels and data.has_formula.any()
        if not (noise._is_joint or len(random) or has_formula or data.side.any()):
            return cls(noise, noise._term(data, None))
        if data.side.all():
            raise DataError(
                f"Experiment '{data.experiments[0]}': here and in any other, every measurement is "
                "a limit. They bound the parameters, but give no estimate. Add measurements that "
                "are within range."
            )
        noise._contribute(parts := JointNoise(data), np.arange(len(data)))
        return cls(noise, ErrorTerm(Weights(parts.first_sigma())), joint=Joint(parts, random))

    def least_squares(self, errors: ErrorTerm | None = None) -> Likelihood:
        """The stand-in for a joint likelihood, or another one, as a likelihood of its own."""
        formula = self.formula_term if errors is None else None
        return Likelihood(Relative(), errors or self.errors, self.priors, formula_term=formula)

    def with_noise_held(self) -> Likelihood:
        """For refits that must score their data with the present weights."""
        return self if self.joint is None else self.least_squares(self.errors)

    def __add__(self, prior: Any) -> Likelihood:
        return replace(self, priors=(*self.priors, prior))

    @property
    def random(self) -> RandomEffects:
        return NO_RANDOM_EFFECTS if self.joint is None else self.joint.random

    def dense_slopes(self, measurements: int, variables: int) -> int:
        """How many derivatives scoring it takes, beside the sparse ones of the model."""
        return 0 if self.joint is None else measurements * (variables + len(self.joint.parameters))

    def estimated_apart(self) -> set[str]:
        """The outputs whose noise could shrink to nothing, if the model matched them exactly."""
        return set() if self.joint is None else self.joint.noise.estimated_apart()

    def require_describable(self, data: Data, predicted: Floats, is_optimum: bool) -> None:
        """Refuse data that it cannot describe, now that there are predictions."""
        if self.joint is None:
            return
        noise = self.joint.noise
        for mixer, _ in noise.mixers:
            mixer.check((data.value - predicted)[mixer.rows])
        vanishing = noise.in_logs & (data.side >= 0) & (predicted <= ROUND_OFF * data.value)
        for family, _ in noise.families:
            vanishing[family.rows] = family.unexplained(data.value, predicted, is_optimum)
        for i in np.flatnonzero(vanishing)[:1]:
            model = self.noise._of_output(data.output[i], distinct(data.output)[0])
            raise DataError(
                f"{data.locate(i)} is {data.value[i]:g} where the model gives {predicted[i]:.3g}, "
                f"which no factor explains, so {model._title()} cannot describe it. Give "
                "Below(limit) for a reading that is only the instrument's floor, add a background "
                "to the model, or use Combined()."
            )

    @property
    def without_formula(self) -> Likelihood:
        return replace(self, formula_term=None)

    @property
    def scale_known(self) -> bool:
        return self.noise._scale_known if self.joint is None else not self.joint.parameters

    @property
    def weighs_priors(self) -> bool:
        """Whether the balance of priors and data depends on an estimate of s²."""
        has_scale = not (self.scale_known or self.joint)
        return has_scale and any(not prior.is_penalty for prior in self.priors)

    @property
    def depends_on_fit(self) -> bool:
        """Whether it has to be calibrated on the residuals, and minimised again."""
        return bool(self.joint) or self.noise._reweights or self.weighs_priors

    def reweighted(self, data: Data, predicted: Floats, damped: bool = False) -> Likelihood:
        """With the noise estimated from these predictions; if `damped`, half the way there."""
        if not self.noise._reweights:
            return self
        errors = self.noise._term(data, predicted)
        if damped:
            sigma = np.sqrt(errors.weights.sigma * self.errors.weights.sigma)
            errors = replace(errors, weights=replace(errors.weights, sigma=sigma))
        return replace(self, errors=errors)

    def widened(self, count: int) -> Likelihood:
        """For that many more decision variables, of which only the data say anything."""
        priors, term = tuple(prior.widened(count) for prior in self.priors), self.formula_term
        return replace(self, priors=priors, formula_term=term and term.widened(count))

    def with_variance(self, variance: float) -> Likelihood:
        """With the priors weighed for that s²."""
        priors = (p if p.is_penalty else replace(p, variance=variance) for p in self.priors)
        return replace(self, priors=tuple(priors))

    @property
    def calibration(self) -> Floats:
        """The standard deviations that calibrating can change."""
        return np.append(self.errors.weights.sigma, np.sqrt([p.variance for p in self.priors]))

    def expand_priors(self, decisions: Floats) -> PriorValues:
        """All priors together. Without any, the arrays are empty."""
        nothing = decisions[..., :0]
        parts = [PriorValues(nothing, nothing, np.empty((0, decisions.shape[-1])))]
        parts += [term.expand(decisions) for term in (*self.priors, self.formula_term) if term]
        values, residuals, jacobians = zip(*parts, strict=True)
        lead = max((jacobian.shape[:-2] for jacobian in jacobians), key=len)
        stacked = [np.broadcast_to(each, (*lead, *each.shape[-2:])) for each in jacobians]
        return PriorValues(np.hstack(values), np.hstack(residuals), np.concatenate(stacked, -2))

    def in_priors(self, count: int) -> Mask:
        """Which of that many decision variables a prior says something of."""
        chosen = np.zeros(count, dtype=bool)
        for term in filter(None, (*self.priors, self.formula_term)):
            chosen[term.positions] = True
        return chosen

    def log_density(self, sse: float, count: int) -> float:
        """Of `count` measurements with that S, at the maximum-likelihood value of an unknown s²."""
        constant = count * self.errors.loss.normaliser + self.errors.weights.log_determinant
        if self.scale_known:
            return -(constant + sse) / 2
        return -(constant + count * (math.log(sse / count) + 1)) / 2 if sse else math.inf

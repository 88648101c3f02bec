"""The noise of a fit as it was estimated: all that an analysis may ask about it.

`FittedNoise` is the fast case of weighted least squares, and `FittedJointNoise` is every other.
Further readings are described as being *like* some fitted measurements, given by their rows.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pyestim.likelihood.independent import Constant
from pyestim.likelihood.joint import Joint, JointNoise, Response
from pyestim.likelihood.likelihood import Likelihood
from pyestim.likelihood.losses import draw_beyond, draw_white, robust_weights
from pyestim.likelihood.mixing import GivenMixer, like_a_fitted_run
from pyestim.likelihood.noise_model import Residuals, band_of, describe_joint_noise, describe_noise
from pyestim.likelihood.per_output import PerOutput
from pyestim.likelihood.random_effects import NO_RANDOM_EFFECTS
from pyestim.likelihood.scales import SQUARED
from pyestim.likelihood.scores import Scores
from pyestim.records import Data, Diagnostic, NoiseEstimates, Scale
from pyestim.support.arrays import Floats, Mask, distinct, ratio

_RESTS_ON = 0.25  # the slope of log σ in the logarithm of a variance; a half if it is all of σ²


@dataclass(frozen=True, eq=False)
class FittedNoise:
    """Gaussian errors whose σ are s times the weights of the likelihood."""

    likelihood: Likelihood
    data: Data
    scale: Scale
    predicted: Floats
    white: Floats  # residuals that are independent and of one size, if the model is right

    is_refitted: ClassVar[bool] = False  # whether each refit estimates it anew

    @cached_property
    def joint(self) -> Joint:
        """With its parameters laid open, for its log-density and score at any values of them."""
        self.likelihood.noise._contribute(parts := JointNoise(self.data), np.arange(len(self.data)))
        return Joint(parts, NO_RANDOM_EFFECTS)

    @property
    def labels(self) -> Floats:
        """The σ of each measurement as it was given, where that counts."""
        return self.likelihood.errors.weights.sigma

    def is_labelled(self, row: int) -> bool:
        return self._modelled(row, np.ones(1)) is None

    def _modelled(self, row: int, predicted: Floats) -> Floats | None:
        likelihood = self.likelihood
        return likelihood.noise._new_sigma(likelihood.errors, self.data.output[row], predicted)

    def factor(self, row: int, predicted: Floats) -> Floats:
        """The σ of readings like that row with these means, over s and over any label."""
        modelled = self._modelled(row, predicted)
        return np.ones(len(predicted)) if modelled is None else modelled

    def student_dof(self, row: int) -> float:
        """Infinite unless the errors like that row have heavy tails."""
        return math.inf

    def limits(self, output: str) -> Iterator[tuple[float, float, bool]]:
        """Each kind of limit that an output had: its side, value, and if it is in logarithms."""
        rows = np.flatnonzero(np.array(self.data.output) == output)
        values, sides = self.data.value[rows], self.data.side[rows]
        for side in np.unique(sides[sides != 0]).tolist():
            in_logs = bool(self.joint.noise.in_logs[rows].any())
            yield side, float(np.median(values[sides == side])), in_logs

    def band(self, row: int) -> Callable[..., Floats]:
        """The quantiles of readings like that row, as in `NoiseModel._band`."""
        return band_of(self.likelihood.noise, self.data.output[row], self.data.output)

    def rounded(self, row: int, ends: Floats) -> Floats:
        outputs = distinct(self.data.output)[0]
        return self.likelihood.noise._of_output(self.data.output[row], outputs)._rounded(ends)

    @property
    def scale_of_bands(self) -> Scale:
        return self.scale

    def correlation(self, planned: Data) -> tuple[Floats | None, Floats]:
        """Of the errors of a further run, or None; and the σ that it gives them, or NaN."""
        matrix, sigma = np.eye(len(planned)), np.full(len(planned), np.nan)
        if not (weights := self.likelihood.errors.weights).is_correlated:
            return None, sigma
        rows, places, theirs = like_a_fitted_run(self.data, np.arange(len(self.data)), planned)
        root = weights.colour(theirs[None], np.eye(len(theirs))[None])[0][places]
        sigma[rows] = np.linalg.norm(root, axis=1)
        matrix[np.ix_(rows, rows)] = root @ root.T / np.outer(sigma[rows], sigma[rows])
        return matrix, sigma

    def redrawn(
        self,
        size: int,
        from_residuals: bool,
        random: np.random.Generator,
        response: Response | None,
    ) -> Data:
        """A batch of data sets like the fitted one. `response` is that of redrawn runs."""
        term, white = self.likelihood.errors, self.white
        if from_residuals:
            pool = (white - white.mean()) * math.sqrt(len(white) / self.scale.dof)
            errors = pool[random.integers(len(pool), size=(size, len(pool)))]
        else:
            errors = math.sqrt(self.scale.variance) * term.loss.draw(random, (size, len(white)))
        coloured = term.weights.colour(np.arange(len(white)), errors.T).T
        return replace(self.data, value=self.predicted + coloured)

    @property
    def variances_between_runs(self) -> Floats:
        return np.empty(0)

    @property
    def is_known(self) -> Mask:
        """The measurements whose noise has nothing in it that was estimated."""
        return np.full(len(self.data), self.scale.known)

    def remedies_if_poor(self) -> dict[str, Mask]:
        """What to do if measurements whose noise is known scatter more, and for which of them."""
        (outputs, which), model = distinct(self.data.output), self.likelihood.noise
        remedies = np.array([model._of_output(x, outputs)._if_poor for x in outputs], str)[which]
        return {str(text): self.is_known & (remedies == text) for text in np.unique(remedies)}

    @property
    def has_independent_normal_residuals(self) -> bool:
        return not self.likelihood.errors.weights.is_correlated

    @property
    def has_one_sigma(self) -> bool:
        return isinstance(self.likelihood.noise, Constant)

    @property
    def scales_each_output(self) -> bool:
        return isinstance(self.likelihood.noise, PerOutput)

    def summary(self, leverage: Floats) -> dict[str, Any]:
        """The fields of a `Snapshot` that say what it found. `n_estimated` counts only its own."""
        likelihood, scale, model = self.likelihood, self.scale, self.likelihood.noise
        sigma = model._sigma(likelihood.errors, math.sqrt(scale.variance))
        rows = Residuals(self.data.output, self.labels, 1 - leverage, scale.dof)
        return {
            "white": self.white,
            "weight": None,
            "sigma": sigma,
            "noise_estimates": model._parameters(sigma, rows),
            "noise": describe_noise(model, sigma, self.data.weighted_by_objective),
            "n_estimated": likelihood.errors.n_estimated + (not scale.known),
            "is_joint": False,
        }

    def doubts(self, leverage: Floats) -> Iterator[Diagnostic]:
        """Reasons to distrust what it estimated."""
        return self.likelihood.noise._doubts(self.data, self.white, leverage)

    @property
    def collapsed(self) -> Mask:
        """The measurements whose σ only its floor keeps from zero."""
        return np.zeros(len(self.data), dtype=bool)


@dataclass(frozen=True, eq=False)
class FittedJointNoise(FittedNoise):
    """Noise whose parameters were estimated along with the model's."""

    scores: Scores  # at the estimates
    values: Floats  # its parameters, corrected for having been estimated
    estimates: NoiseEstimates
    has_unknown_formula: bool  # Some parameter sets only a σ.
    formula_factors: Any  # what the correction does to each σ that is a formula

    is_refitted: ClassVar[bool] = True

    @cached_property
    def joint(self) -> Joint:
        assert self.likelihood.joint is not None
        return self.likelihood.joint

    @property
    def labels(self) -> Floats:
        formula = self.scores.response.formula
        return self.joint.noise.labels * (1.0 if formula is None else formula[0])

    def is_labelled(self, row: int) -> bool:
        return bool(self.joint.noise.is_labelled[row])

    def factor(self, row: int, predicted: Floats) -> Floats:
        noise = self.joint.noise
        factors = noise.factors(self.values[None], np.full(len(predicted), row), predicted[None])[0]
        return factors * (np.abs(predicted) if noise.in_logs[row] else 1.0)

    def student_dof(self, row: int) -> float:
        return math.inf if self.joint.noise.dof is None else float(self.joint.noise.dof[row])

    @property
    def scale_of_bands(self) -> Scale:
        """Each band has its own degrees of freedom, even if σ is known."""
        return replace(self.scale, known=False)

    def correlation(self, planned: Data) -> tuple[Floats | None, Floats]:
        noise, matrix, sigma = self.joint.noise, np.eye(len(planned)), np.full(len(planned), np.nan)
        for mixer, span in reversed(noise.mixers):
            matrix = mixer.carried(self.values[span], self.data, planned, matrix)
            if isinstance(mixer, GivenMixer):
                rows, places, theirs = like_a_fitted_run(self.data, mixer.rows, planned)
                sigma[rows] = noise.labels[theirs[places]]
        return (matrix if noise.mixers else None), sigma

    def redrawn(
        self,
        size: int,
        from_residuals: bool,
        random: np.random.Generator,
        response: Response | None,
    ) -> Data:
        noise, response = self.joint.noise, response or self.scores.response
        shape = (size, len(self.data))
        predicted = np.broadcast_to(response.predicted, shape)
        values = np.tile(self.values, (size, 1))
        sigma = np.exp(noise.log_sigma(values, predicted)[0])
        if response.formula is not None:
            sigma *= response.formula * self.formula_factors
        if from_residuals:
            white = self._resampled(shape, random)
        else:
            white = draw_white(random, noise.dof, shape)
        for mixer, span in reversed(noise.mixers):
            white = mixer.at(values[:1, span]).undo(white.T).T
        drawn = noise.readings(values, np.arange(shape[1]), predicted, sigma, white)
        low, high = _ranges(self.data)
        side = 1.0 * (drawn > high) - (drawn < low)
        return replace(self.data, value=drawn.clip(low, high), side=side)

    def _resampled(self, shape: tuple[int, int], random: np.random.Generator) -> Floats:
        """Whitened residuals, each from those of its own kind. A limit gives one from beyond it."""
        noise, side = self.joint.noise, self.data.side
        white, is_limit = np.tile(self.scores.residuals, (shape[0], 1)), side != 0
        dof = np.full(shape[1], np.inf) if noise.dof is None else noise.dof
        white[:, is_limit] = draw_beyond(random, white[:, is_limit], dof[is_limit], side[is_limit])
        kinds, kind = distinct(zip(dof.tolist(), noise.is_known.tolist(), strict=True))
        for k, (row_dof, is_known) in enumerate(kinds):
            pool = white[:, kind == k]
            if is_known:
                pool = pool * math.sqrt(shape[1] / self.scale.dof)
            if math.isinf(row_dof):
                pool = pool - pool.mean()
                pool = pool if is_known else ratio(pool, pool.std())
            else:  # A mean would follow the outliers, so these are made symmetric instead.
                pool = pool * random.choice([-1, 1], pool.shape)
            picks = random.integers(pool.shape[1], size=pool.shape)
            white[:, kind == k] = np.take_along_axis(pool, picks, 1)
        return white

    @property
    def variances_between_runs(self) -> Floats:
        return self.joint.split(self.values)[1]

    @property
    def is_known(self) -> Mask:
        noise = self.joint.noise
        return noise.is_known & ~(noise.has_formula & self.has_unknown_formula)

    @property
    def has_independent_normal_residuals(self) -> bool:
        return super().has_independent_normal_residuals and self.joint.noise.dof is None

    def summary(self, leverage: Floats) -> dict[str, Any]:
        parameters, dof, white = self.joint.parameters, self.joint.noise.dof, self.scores.residuals
        sizes = {p.sigma_name: self.estimates[p.name][0] for p in parameters if p.sigma_name}
        is_observed = self.data.side == 0
        return {
            "white": np.where(is_observed, white, 0.0),
            "weight": None
            if dof is None
            else np.where(is_observed, robust_weights(white, dof), np.nan),
            "sigma": sizes.get("sigma", 1.0) if set(sizes) <= {"sigma"} else sizes,
            "noise_estimates": self.estimates,
            "noise": describe_joint_noise(self.likelihood.noise, self.estimates),
            "n_estimated": len(parameters),
            "is_joint": True,
        }

    def doubts(self, leverage: Floats) -> Iterator[Diagnostic]:
        return iter(())

    @property
    def collapsed(self) -> Mask:
        assert self.joint.settled is not None
        parameters, slopes = self.joint.noise.parameters, self.scores.scale_slopes[0]
        pairs = zip(parameters, self.joint.settled.parameters, strict=False)
        floors = [p.lower * (p.form == SQUARED and value == p.lower) for p, value in pairs]
        rests = slopes[:, slopes.shape[1] - len(parameters) :] @ floors > _RESTS_ON
        return rests & (self.data.side == 0)


def _ranges(data: Data) -> tuple[Floats, Floats]:
    """What each measurement could have shown: the nearest limits of its output."""
    low, high = np.full(len(data), -np.inf), np.full(len(data), np.inf)
    output = distinct(data.output)[1]
    for k in np.unique(output[data.side != 0]):
        rows = output == k
        values, side = data.value[rows], data.side[rows]
        floors = np.append(-np.inf, np.sort(values[side < 0]))
        ceilings = np.append(np.sort(values[side > 0]), np.inf)
        low[rows] = floors[np.searchsorted(floors, values, "right") - 1]
        high[rows] = ceilings[np.searchsorted(ceilings, values)]
    return low, high

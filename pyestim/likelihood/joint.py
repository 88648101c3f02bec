"""Noise whose parameters are estimated jointly with the model's, by maximum likelihood.

Every such model is put together from the same parts. An error is y - ŷ, or that of the logarithms.
It is divided by σ, which is a label or a formula times any `scales`. Any `mixers` then remove its
correlations, and what is left is Gaussian or Student's. Counts and the like are of `families`,
which have a density of their own.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyestim.likelihood.losses import draw_white
from pyestim.likelihood.mixing import Mixer
from pyestim.likelihood.random_effects import RandomEffects
from pyestim.likelihood.scales import Factor, NoiseParameter, ScaleTerm, means_by
from pyestim.records import Data, NoiseValues
from pyestim.support.arrays import Floats, Indices, Mask, distinct
from pyestim.support.errors import ArgumentError

_FIRST_NOISE = 0.03  # the σ that a search sets out with, as a share of the data
_VAGUE = 3.0  # times that, for a limit that stands in for a value


class Response(NamedTuple):
    """What the model says of each measurement, for each member of a batch."""

    predicted: Floats
    jacobian: Floats
    formula: Floats | None = None  # σ where it is a formula, and else one
    formula_jacobian: Floats | None = None


class JointNoise:
    """The noise of some data. A noise model's `_contribute` fills it in."""

    def __init__(self, data: Data) -> None:
        self.data = data
        self.labels = np.ones(len(data))  # the labelled σ, where it counts
        self.is_labelled, self.has_formula, self.in_logs = np.zeros((3, len(data)), dtype=bool)
        self.dof: Floats | None = None  # Student's, if any error has them
        self.scales: list[tuple[ScaleTerm, slice]] = []
        self.families: list[tuple[Any, slice]] = []  # those of the scales that are a `FamilyTerm`
        self.mixers: list[tuple[Mixer, slice]] = []
        self.parameters: list[NoiseParameter] = []

    def _place(self, parameters: list[NoiseParameter]) -> slice:
        self.parameters += parameters
        return slice(len(self.parameters) - len(parameters), len(self.parameters))

    def add_scale(self, term: ScaleTerm) -> None:
        self.scales.append((term, self._place(term.parameters)))

    def add_family(self, term: Any) -> None:
        self.add_scale(term)
        self.families.append((term, self.scales[-1][1]))

    def add_factor(self, rows: Indices, by_output: bool) -> None:
        """An unknown factor on whatever σ these rows have so far."""
        sizes = np.where(self.in_logs, 1.0, self.data.value / self.labels)[rows]
        self.add_scale(Factor(self.data, rows, sizes, by_output))

    def add_mixer(self, mixer: Mixer) -> None:
        for i in mixer.rows[self.data.side[mixer.rows] != 0][:1]:
            raise ArgumentError(
                f"{self.data.locate(i)} is censored, and {mixer.name} correlates it with other "
                "measurements, whose likelihood would need its value. Give that output "
                "independent noise, as in noise={output: model}; covariance('sandwich') then "
                "allows for the correlation."
            )
        self.mixers.append((mixer, self._place(mixer.parameters)))

    @cached_property
    def is_known(self) -> Mask:
        """The measurements whose σ has no parameter of the noise model in it."""
        known = np.ones(len(self.data), dtype=bool)
        for term, _ in self.scales:
            known[term.rows] &= not term.parameters
        return known

    @property
    def has_only_factors(self) -> bool:
        """Whether it is least squares with unknown σ, which is customarily given on its dof."""
        plain = self.dof is None and not (self.mixers or self.data.side.any())
        return plain and all(isinstance(term, Factor) for term, _ in self.scales)

    def plain_sigma(self) -> Floats:
        """The weights of a fit without a noise model."""
        data = self.data
        size = _FIRST_NOISE * np.sqrt(np.mean(data.value**2)) or 1.0
        return data.sigma if np.isfinite(data.sigma).all() else np.full(len(data), size)

    def first_sigma(self) -> Floats:
        """Weights like its own for a search by least squares, which need no prediction."""
        data, output = self.data, distinct(self.data.output)[1]
        sizes = np.sqrt(means_by(output, data.value**2))
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)[output]
        sigma = _FIRST_NOISE * np.where(self.in_logs, data.value, sizes)
        sigma = np.where(self.is_labelled & ~self.has_formula, self.labels, sigma)
        for term, _ in self.scales:
            if isinstance(term, Factor) and term.is_pooled and not self.in_logs[term.rows].any():
                labels = self.labels[term.rows]
                size = np.sqrt(np.mean((data.value[term.rows] / labels) ** 2)) or 1.0
                sigma[term.rows] = _FIRST_NOISE * size * labels
        for family, _ in self.families:
            sigma[family.rows] = family.first_sigma
        return sigma * np.where(data.side != 0, _VAGUE, 1.0)

    def first_guess(self, errors: Floats, predicted: Floats) -> Floats:
        """Its parameters, from one set of errors that are divided by any label or formula."""
        values, errors = np.empty(len(self.parameters)), errors.copy()
        lower, upper = np.reshape([(p.lower, p.upper) for p in self.parameters], (-1, 2)).T
        for term, span in self.scales:
            guess = term.first_guess(errors[term.rows], predicted[term.rows])
            values[span] = np.clip(guess, lower[span], upper[span])
            log_sigma = term(values[None, span], predicted[None, term.rows]).value[0]
            errors[term.rows] /= np.exp(log_sigma)
        for mixer, span in self.mixers:
            values[span] = np.clip(mixer.first_guess(errors[mixer.rows]), lower[span], upper[span])
            errors = mixer.at(values[None, span]).apply(errors[None, :, None])[0, :, 0]
        return values

    def log_sigma(
        self, values: Floats, predicted: Floats, slopes: Any = None
    ) -> tuple[Floats, Any]:
        """Without any formula, and its derivative in ŷ. Those in `values` go into `slopes`."""
        logs, by_prediction = np.tile(np.log(self.labels), (len(values), 1)), 0 * predicted
        for term, span in self.scales:
            rows = slice(None) if len(term.rows) == len(self.labels) else term.rows
            factor = term(values[:, span], predicted[:, rows])
            logs[:, rows] += factor.value
            by_prediction[:, rows] += factor.by_prediction
            if slopes is not None:
                slopes[:, rows, span] = factor.by_parameters()
        return logs, by_prediction

    def factors(self, values: Floats, like: Indices, predicted: Floats) -> Floats:
        """What multiplies any label in the σ of readings like those rows, by member and reading."""
        factors = np.ones(predicted.shape)
        for term, span, mine, places in _shares(self.scales, like):
            factors[:, mine] *= np.exp(term(values[:, span], predicted[:, mine], places).value)
        return factors

    def readings(
        self, values: Floats, like: Indices, predicted: Floats, sigma: Floats, white: Floats
    ) -> Floats:
        """Like those rows, from errors of unit size. `sigma` may be that of a logarithm."""
        errors, in_logs = sigma * white, self.in_logs[like]
        found = np.where(in_logs, predicted * np.exp(errors * in_logs), predicted + errors)
        for term, span, mine, places in _shares(self.families, like):
            of_term = (values[:, span], predicted[:, mine], white[:, mine])
            found[:, mine] = term.from_white(*of_term, places)
        return found

    def drawn(
        self,
        values: Floats,
        like: Indices,
        labels: Floats,
        predicted: Floats,
        random: np.random.Generator,
    ) -> Floats:
        """Independent readings like those rows, for each member."""
        counted = np.where(self.is_labelled[like], labels, 1.0)
        sigma = counted * self.factors(values, like, predicted)
        white = draw_white(random, None if self.dof is None else self.dof[like], sigma.shape)
        return self.readings(values, like, predicted, sigma, white)

    def estimated_apart(self) -> set[str]:
        """The outputs whose noise has parameters that not all measurements share."""
        parts: list[tuple[Any, slice]] = [*self.scales, *self.mixers]
        return {
            self.data.output[i]
            for term, _ in parts
            if term.parameters
            and not (getattr(term, "is_pooled", False) and len(term.rows) == len(self.data))
            for i in term.rows
        }


def _shares(
    terms: list[tuple[Any, slice]], like: Indices
) -> Iterator[tuple[Any, slice, Mask, Indices]]:
    """Each term that has some of these rows, with which those are and where it has them."""
    for term, span in terms:
        if (mine := np.isin(like, term.rows)).any():
            order = np.argsort(term.rows)
            yield term, span, mine, order[np.searchsorted(term.rows[order], like[mine])]


@dataclass(frozen=True, eq=False)
class Joint:
    """All that a joint likelihood has beside the decision variables."""

    noise: JointNoise
    random: RandomEffects
    settled: NoiseValues | None = None  # at the optimum, once that is known

    @cached_property
    def parameters(self) -> list[NoiseParameter]:
        return self.noise.parameters + self.random.parameters

    @cached_property
    def bounds(self) -> Floats:
        """The lower and the upper ones."""
        return np.reshape([(p.lower, p.upper) for p in self.parameters], (-1, 2)).T

    def step_limits(self, before: int) -> tuple[Floats, Mask]:
        """The longest steps, and which must stay positive, after that many other variables."""
        longest = [np.nan] * before + [p.longest_step for p in self.parameters]
        positive = [False] * before + [p.must_be_positive for p in self.parameters]
        return np.array(longest, dtype=float), np.array(positive, dtype=bool)

    def split(self, values: Floats) -> tuple[Floats, Floats]:
        """The noise model's parameters, and the variances between runs."""
        return values[..., : len(self.noise.parameters)], values[..., len(self.noise.parameters) :]

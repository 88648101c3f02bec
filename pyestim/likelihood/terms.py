"""The terms of an objective. Each is on the scale of -2 log-likelihood, and zero at best.

The optimiser sees a term as iteratively reweighted least squares does: a value, *working
residuals* ρ and a Jacobian J, such that -2 Jᵀρ is its gradient and 2 JᵀJ a positive curvature.
For a sum of squares, ρ is the whitened residual itself.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pyestim.likelihood.weights import Weights
from pyestim.support.arrays import Floats, Indices, ratio


class LossValues(NamedTuple):
    """A loss at each whitened residual, with half its derivatives."""

    value: Floats
    derivative: Floats
    curvature: Floats  # exact, and so of either sign
    weight: Floats  # a positive stand-in for `curvature`


class Loss:
    """The square of each whitened residual. Errors that are not Gaussian get a subclass."""

    normaliser = math.log(2 * math.pi)  # -2 log-density at zero

    def __call__(self, white: Floats, measured: Floats, rows: Indices) -> LossValues:
        """`measured` and `rows` say which measurement each residual is of."""
        ones = np.ones(white.shape)
        return LossValues(white * white, white, ones, ones)

    def draw(self, random: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        """Whitened residuals from this distribution."""
        return random.standard_normal(shape)


@dataclass(frozen=True, eq=False)
class ErrorTerm:
    """S: the loss of the whitened residuals y - ŷ, summed over the measurements."""

    weights: Weights
    loss: Loss = field(default_factory=Loss)
    estimates: Any = None  # whatever the noise model found from an earlier fit
    n_estimated: int = 0  # how many numbers that is, beyond a common factor on σ

    def expand(self, measured: Floats, predicted: Floats, rows: Indices | None = None) -> Errors:
        """The term near some predictions: of all measurements, or of those at `rows`."""
        rows = np.arange(len(measured)) if rows is None else rows
        white = self.weights.whiten(rows, measured - predicted)
        return Errors(self.weights, rows, white, self.loss(white, measured, rows))

    def size(self, values: Floats, counts: Any = 1.0) -> Any:
        """The whitened length of a vector over all measurements, or of each row of a matrix."""
        white = self.weights.whiten(np.arange(values.shape[-1]), values.T).T
        return np.sqrt((white**2 * counts).sum(axis=-1))


class Errors:
    """The error term expanded about some predictions. Its arrays have the shape of `rows`."""

    def __init__(self, weights: Weights, rows: Indices, white: Floats, loss: LossValues) -> None:
        self._weights, self._rows, self._loss = weights, rows, loss
        self._root = np.sqrt(loss.weight)
        self.white, self.values, self.residuals = white, loss.value, loss.derivative / self._root

    def weigh(self, jacobian: Floats) -> Floats:
        """J, from the derivatives of the predictions."""
        return self._weights.whiten(self._rows, jacobian) * self._root[..., None]

    def weigh_transposed(self, vector: Floats) -> Floats:
        """The multipliers of the predictions whose gradient is Jᵀ·vector."""
        return self._weights.whiten_transposed(self._rows, vector * self._root)

    def exact_hessian(self, weighed: Floats) -> Floats:
        """JᵀJ with the loss's own curvature in place of the positive one."""
        share = self._loss.curvature / self._loss.weight
        return weighed.swapaxes(-1, -2) @ (weighed * share[..., None])


class PriorValues(NamedTuple):
    """Priors expanded about some decision variables. A batch adds a first axis to the vectors.

    It adds one to the Jacobian too, unless that is the same for all members.
    """

    values: Floats
    residuals: Floats
    jacobian: Floats

    @property
    def gradient(self) -> Floats:
        """Half that of the sum of the values."""
        return -(self.residuals[..., None, :] @ self.jacobian)[..., 0, :]

    def hessians(self, count: int) -> Floats:
        """Half a positive curvature for each of that many members."""
        return np.zeros((count, 1, 1)) + self.jacobian.swapaxes(-1, -2) @ self.jacobian


@dataclass(frozen=True, eq=False)
class PriorTerm:
    """A Gaussian prior: `variance` · ‖root (mean - decisions)‖².

    S is s² times a -2 log-likelihood, so a prior needs that `variance` to be weighed against it.
    In a batch, `mean` may have a row for each member.
    """

    root: Floats
    mean: Floats
    variance: float = 1.0
    is_penalty: bool = False  # Its weight stays as given, whatever s² turns out to be.

    @property
    def positions(self) -> Indices:
        """The decision variables that it depends on."""
        return np.flatnonzero(self.root.any(axis=0))

    def expand(self, decisions: Floats) -> PriorValues:
        jacobian = math.sqrt(self.variance) * self.root
        residuals = (self.mean - decisions) @ jacobian.T
        return PriorValues(residuals**2, residuals, jacobian)

    def values(self, decisions: Floats) -> Floats:
        return np.asarray(self.expand(decisions).values.sum(axis=-1))

    def surprise(self, decisions: Floats) -> float:
        """The squared distance from the mean, in standard deviations."""
        return float(self.values(decisions)) / self.variance

    def near(self, decisions: Floats) -> PriorTerm:
        """The Gaussian prior that is like it at a point."""
        return self

    def members(self, rows: Any) -> PriorTerm:
        return self if self.mean.ndim == 1 else replace(self, mean=self.mean[rows])

    def widened(self, count: int) -> PriorTerm:
        """For that many more decision variables, of which it says nothing."""
        root = np.pad(self.root, [(0, 0), (0, count)])
        return replace(self, root=root, mean=np.pad(self.mean, (0, count)))

    def drawn(self, random: np.random.Generator, size: int, about: Floats | None) -> PriorTerm:
        """A batch of priors whose means scatter as this one does, about its own mean by default."""
        unit = ratio(1.0, np.linalg.norm(self.root, axis=0))
        white = random.standard_normal((size, len(self.root)))
        shifts = unit * (white @ np.linalg.pinv(self.root * unit).T)
        return replace(self, mean=(self.mean if about is None else about) + shifts)

"""What to minimise on a compiled problem, and the answer."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyestim.arrays import Array
from pyestim.compiler.problem import Group, Problem


@dataclass(frozen=True, eq=False)
class Weights:
    """Turns residuals into independent ones of equal variance.

    The errors of an experiment are `sigma * (factor @ white noise)`. An infinite σ leaves a
    measurement out.
    """

    sigma: Array
    factors: dict[Group, tuple[Array, Array]] | None = None

    def factor(self, group: Group, which: Array, inverse: bool = False) -> Array:
        """Cholesky factors of the correlations: one for each instance, or one for all."""
        assert self.factors is not None
        stack = self.factors[group][inverse]
        return stack if len(stack) == 1 else stack[which]

    def whiten(self, group: Group, which: Array, values: Array) -> Array:
        """For an array over instances, measurements and columns."""
        scaled = values / self.sigma[group.measurements[which], None]
        return scaled if self.factors is None else self.factor(group, which, True) @ scaled

    def precision_times(self, group: Group, which: Array, whitened: Array) -> Array:
        """W r from the whitened r, for an array over instances and measurements."""
        if self.factors is not None:
            whitened = (whitened[:, None, :] @ self.factor(group, which, True))[:, 0]
        return whitened / self.sigma[group.measurements[which]]

    def whiten_all(self, values: Array) -> Array:
        """For an array whose last axis runs over all measurements."""
        return self._mix(values / self.sigma, 1)

    def colour_all(self, white: Array) -> Array:
        """The inverse of `whiten_all`."""
        return self._mix(white, 0) * self.sigma

    def _mix(self, values: Array, side: int) -> Array:
        mixed = values.copy() if self.factors else values
        for group, pair in (self.factors or {}).items():
            own = values[..., group.measurements, None]
            mixed[..., group.measurements] = (pair[side] @ own)[..., 0]
        return mixed

    @property
    def log_determinant(self) -> float:
        """Of the covariance matrix of the errors."""
        diagonals = [
            np.broadcast_to(np.einsum("eii->ei", factor), group.measurements.shape)
            for group, (factor, _) in (self.factors or {}).items()
        ]
        return 2 * float(sum(np.log(part).sum() for part in [self.sigma, *diagonals]))


@dataclass(frozen=True, eq=False)
class Task:
    """Minimise S + ‖penalty (inputs - centre)‖² within bounds. Equal bounds hold an input.

    In a *batch*, the first five arrays have a leading axis with one entry per member.
    """

    measured: Array
    counts: Array  # how often each experiment counts in S
    lower: Array
    upper: Array
    centre: Array
    weights: Weights
    penalty: Array
    logs: Array  # which inputs move in proportion to their size

    def batch(self, size: int, **varying: Array) -> Task:
        """A batch whose members differ from this task in the given arrays."""
        arrays = {name: varying.get(name, getattr(self, name)) for name in _PER_MEMBER}
        stacked: dict[str, Any] = {
            name: np.broadcast_to(a, (size, a.shape[-1])) for name, a in arrays.items()
        }
        return replace(self, **stacked)

    def member(self, index: int | list[int]) -> Task:
        """One member as a task, or several as a batch."""
        return replace(self, **{name: getattr(self, name)[index] for name in _PER_MEMBER})

    def holding(self, positions: Array | list[int], values: Array) -> Task:
        """A batch in which each member holds those inputs at one row of `values`."""
        lower, upper = (np.tile(bound, (len(values), 1)) for bound in (self.lower, self.upper))
        lower[:, positions] = upper[:, positions] = values
        return self.batch(len(values), lower=lower, upper=upper)


_PER_MEMBER = ("measured", "counts", "lower", "upper", "centre")


@dataclass(frozen=True, eq=False)
class Point:
    """Values of the inputs, and for each group the states of its experiments."""

    inputs: Array
    states: tuple[Array, ...]

    def columns(self, problem: Problem, g: int) -> Array:
        """The `z` of group `g`."""
        return np.hstack([self.states[g], self.inputs[problem.groups[g].inputs]])


SOLVED = "Solve_Succeeded"
ACCEPTABLE = "Solved_To_Acceptable_Level"
UNSETTLED = "Maximum_Iterations_Exceeded"
OUT_OF_LIMITS = "Infeasible_Problem_Detected"


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a solve ended. `status` is in IPOPT's terms, whoever decided it."""

    point: Point
    objective: float
    status: str
    gradient: Array | None = None  # of the objective in the inputs, if it is known
    pulls: tuple[Array, ...] | None = None  # multipliers of the state bounds and the checks
    regular: bool = True  # False if the data were found not to determine the inputs
    idle: Array | tuple[()] = ()  # the inputs that have lost their effect here, as on a plateau
    blocked: bool = False  # the model can be solved, but not within its bounds and checks
    on_kink: bool = False  # found without slopes, because they jump there
    objection: str = ""  # IPOPT's status, if it failed at a point that passed its test here

    @property
    def converged(self) -> bool:
        return self.status in (SOLVED, ACCEPTABLE)

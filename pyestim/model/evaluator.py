"""What the solvers and the analyses may ask of the equations, however they are solved.

Every method works on a batch of *instances*. `z` has a row for each, with the states and then the
decision variables, and `which` says which of the group's experiments each is.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyestim.model.equations import BOUND_TOLERANCE, MESH_TOLERANCE, Equations
from pyestim.records import Deviations
from pyestim.support.arrays import Floats, Indices, Mask, any_along, ratio


class Persistence(Enum):
    """What `follow` tries for an instance that its prediction does not lead to a solution."""

    NOTHING = auto()  # The caller has a shorter step to try.
    OLD_STATES = auto()
    EVERYTHING = auto()


class Traits(NamedTuple):
    size: int  # the equations and results of one experiment, as a measure of its work
    on_mesh: Mask | bool  # the states that run along a ContinuousSet
    can_run_out: Indices  # the states that are amounts, and are raised to a power
    is_coupled: bool  # Some state depends on another.
    has_kinks: bool  # Some derivative can jump.


class Results(NamedTuple):
    """The *checks* are inequalities, and equations among parameters.

    The *extras* are the σ that are formulas, or else the *cost* of a custom objective.
    """

    checks: Floats
    outputs: Floats
    extras: Floats


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """Values for each instance after one Newton correction of its states, and their Jacobians."""

    states: Floats
    state_jacobian: Floats  # instance, state, decision variable
    checks: Floats
    check_jacobian: Floats
    outputs: Floats
    output_changes: Floats  # what the correction did to them, followed by their Jacobian
    extras: Floats
    extra_jacobian: Floats
    infeasibility: Floats  # the worst relative residual of an equation, before the correction
    correction: Floats  # the largest relative correction of a state
    usable: Mask

    @property
    def output_jacobian(self) -> Floats:
        return self.output_changes[:, :, 1:]

    def predicted(self, step: Floats) -> Floats:
        """The states after a `tangent_step`."""
        return self.states + (self.state_jacobian @ step[:, :, None])[:, :, 0]

    def take(self, instances: Indices) -> Sensitivities:
        return Sensitivities(**{name: part[instances] for name, part in vars(self).items()})


class Tangent(Protocol):
    """Some instances of a group, linearised at `z`."""

    group: Evaluator
    z: Floats
    which: Indices
    sensitivities: Sensitivities

    def corrected(self, z: Floats) -> tuple[Floats, Floats]:
        """The states and outputs at a nearby `z`, right to second order in the distance."""

    def curvature(self, outputs: Floats, limits: Any = 0.0, cost: float = 0.0) -> Floats:
        """The Hessian of a sum with these weights. `limits` are of the states and the checks."""

    def second_derivatives(self, steps: Floats) -> tuple[Floats, Floats]:
        """Of the states and of the outputs, from the Jacobian after a step in each variable."""


class Adjoint(Protocol):
    """Solved instances, differentiated in their first few decision variables.

    `results` has the checks, outputs and extras side by side, and `jacobian` their derivatives.
    """

    results: Floats
    jacobian: Floats
    usable: Mask

    def along(self, columns: Indices) -> tuple[Floats, Floats]:
        """The derivatives of `z` and of `results` in any of the decision variables."""

    def gradient(self, by_results: Floats, by_jacobian: Floats) -> Floats:
        """In all decision variables, of a function with those slopes."""


@dataclass(frozen=True, eq=False)
class Evaluator(ABC):
    """Evaluates a *group*: experiments of one structure. Its arrays have a row for each."""

    experiments: Indices
    decisions: Indices  # positions among all decision variables: parameters first, then free ones
    n_free: int
    outputs: Indices  # positions among all outputs
    guess: Floats  # these three are of the states
    lower: Floats
    upper: Floats
    check_lower: Floats
    check_upper: Floats
    n_anchors: int  # the last free variables and the last checks; see `anchors.py`
    has_cost: bool

    @abstractmethod
    def solve(self, z: Floats, which: Indices, is_quick: bool = False) -> tuple[Floats, Mask]:
        """The solved `z` from any guess, and who converged. A quick one may be out of bounds."""

    @abstractmethod
    def correct(self, z: Floats, which: Indices) -> tuple[Floats, Mask]:
        """The same, but only if the guess leads straight to a solution."""

    @abstractmethod
    def follow(
        self,
        old: Floats,
        predicted: Floats,
        which: Indices,
        accuracy: float = 0.0,
        persistence: Persistence = Persistence.NOTHING,
    ) -> tuple[Floats, Mask]:
        """The same from a `predicted` z, on the branch of the `old` states."""

    @abstractmethod
    def results(self, z: Floats, which: Indices) -> Results:
        """At `z` as it stands."""

    @abstractmethod
    def result_sizes(self, z: Floats, which: Indices, at_peak: bool = False) -> Results:
        """Of the terms in each result; `at_peak`, if the states were as large as they ever get."""

    @abstractmethod
    def linearize(self, z: Floats, which: Indices, refine: bool = False) -> Tangent:
        """`refine` spends more on the last digits, for badly scaled models."""

    @abstractmethod
    def adjoint(self, z: Floats, which: Indices, count: int) -> Adjoint:
        """For a function of the derivatives in the first `count` decision variables."""

    @abstractmethod
    def typical(self, states: Floats) -> Floats:
        """For each state, the largest size that its component has."""

    @abstractmethod
    def as_in_run(self, z: Floats, which: Indices) -> Floats:
        """`z` with the values that random parameters have in each instance's run."""

    @abstractmethod
    def deviating(self, deviations: Deviations | None) -> Evaluator:
        """With the random parameters at their values in each run; for None, at their means."""

    @property
    @abstractmethod
    def traits(self) -> Traits:
        """What a search has to know of the equations."""

    @property
    @abstractmethod
    def equations(self) -> Equations:
        """All rows at once: for IPOPT, for adapting meshes, and for the way back to Pyomo."""

    @property
    def n_states(self) -> int:
        return int(self.guess.shape[1])

    @property
    def n_decisions(self) -> int:
        return int(self.decisions.shape[1])

    @property
    def n_parameters(self) -> int:
        return self.n_decisions - self.n_free

    @property
    def n_limits(self) -> int:
        """The states' bounds and the checks are numbered together."""
        return self.n_states + int(self.check_lower.shape[1])

    @property
    def users_free(self) -> slice:
        """Among the decision variables, the free ones that are no anchors."""
        return slice(self.n_parameters, self.n_decisions - self.n_anchors)

    @property
    def equality_checks(self) -> Mask:
        return self.check_lower == self.check_upper

    @property
    def everyone(self) -> Indices:
        """The `which` that takes each experiment of the group once."""
        return np.arange(len(self.experiments))

    def only(self, rows: Indices) -> Evaluator:
        """The group of some of its experiments."""
        names = ("experiments", "decisions", "outputs", "guess", "lower", "upper")
        parts = {name: getattr(self, name)[rows] for name in (*names, "check_lower", "check_upper")}
        return replace(self, **parts)

    def bounds(self, which: Indices) -> tuple[Floats, Floats]:
        return self.lower[which], self.upper[which]

    def natural_limits(self, which: Any = ...) -> tuple[Mask, Mask]:
        """Which lower and which upper bounds `MESH_TOLERANCE` applies to."""
        (lower, upper), on_mesh = self.bounds(which), self.traits.on_mesh
        return on_mesh & (lower == 0), on_mesh & (upper == 1)

    def with_exact_bounds(self, row: int, states: Mask) -> Evaluator:
        """With those limits of one experiment moved by the last digit, so that it does not."""
        (low, high), lower, upper = self.natural_limits(row), self.lower.copy(), self.upper.copy()
        lower[row, states & low] = -np.finfo(float).tiny
        upper[row, states & high] = np.nextafter(1.0, 2.0)
        return replace(self, lower=lower, upper=upper)

    def overshoot(self, states: Floats, which: Any = ...) -> Floats:
        """How far each state is outside its bounds, as a share of its typical size."""
        lower, upper = self.bounds(which)
        excess = np.maximum(np.maximum(lower - states, states - upper), 0.0)
        return ratio(excess, np.maximum(self.typical(states), excess))

    def within_bounds(self, states: Floats, which: Any = ...) -> Mask:
        """Whether each state is inside its bounds, to the tolerance that applies to them."""
        lenient = np.where(states < self.lower[which], *self.natural_limits(which))
        return self.overshoot(states, which) <= np.where(lenient, MESH_TOLERANCE, BOUND_TOLERANCE)

    def breaks_limits(self, z: Floats, which: Indices, checks: Floats | None = None) -> Mask:
        """Which instances have a state outside its bounds, or fail a check."""
        if checks is None:
            checks = self.results(z, which).checks if self.check_lower.size else z[:, :0]
        inside = self.within_bounds(z[:, : self.n_states], which)
        return any_along(~inside, 1) | self.fails_checks(z, which, checks, BOUND_TOLERANCE)

    def fails_checks(self, z: Floats, which: Indices, checks: Floats, tolerance: float) -> Mask:
        """Which instances fail a check by more than that share of its terms."""
        excess = np.maximum(self.check_lower[which] - checks, checks - self.check_upper[which])
        if (excess > 0).any():
            excess -= tolerance * self.result_sizes(z, which).checks
        return any_along(excess > 0, 1)


def tangent_step(old: Floats, new: Floats, logs: Mask) -> Floats:
    """The change of the decision variables along which to extrapolate the states."""
    curved = logs & (old > 0) & (new > 0)
    if not curved.any():
        return new - old
    return np.where(curved, old * np.log(np.where(curved, new / old, 1.0)), new - old)

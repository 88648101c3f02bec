"""How hard a solve is to try, and what it has found so far."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyestim.model.anchors import TAME
from pyestim.model.evaluator import Sensitivities
from pyestim.model.model import Point
from pyestim.model.taylor import Taylor
from pyestim.optimize.branches import amplified, follows_data
from pyestim.optimize.effect import NOTHING, runaways, weak_variables
from pyestim.optimize.linearization import Linearization
from pyestim.optimize.objective import Objective
from pyestim.optimize.solution import Attempt, Method, Solution, Status
from pyestim.support.arrays import Mask
from pyestim.support.budget import meter
from pyestim.support.tolerances import SAME_OBJECTIVE, SOLVER_ERROR


@dataclass(frozen=True)
class Effort:
    """What is known of a start, and how much work its solve deserves."""

    near: bool  # The start is the optimum of a similar objective, with its states solved.
    iterations: int  # the budget of one search; none means that nothing is recovered
    restarts: int = 0  # searches from other scales and signs, if it ends on a plateau
    thorough: bool = False  # Try every method, and have IPOPT confirm the optimum.
    racing: bool = False  # The members of the batch are starts of one objective.
    is_final: bool = True  # Otherwise its optimum is only a start, and needs no confirmation.
    in_bulk: bool = False  # It is one of many resamples, of which only the estimates are wanted.


STEPS_ONLY = Effort(near=True, iterations=0)  # for a check that can take a failure as its answer
REFIT = Effort(near=True, iterations=200, restarts=2)
RESAMPLE = replace(REFIT, in_bulk=True)
ONE_START = Effort(near=False, iterations=200)  # a second opinion, or the answer of another solver
ONE_OF_MANY = Effort(near=False, iterations=300, restarts=2, racing=True)
FIRST_FIT = Effort(near=False, iterations=1000, restarts=8, thorough=True)


class WarmStart(NamedTuple):
    """What is known at an optimum that makes refits faster. It never changes where they end."""

    logs: Mask  # the variables whose valley is straighter in logarithms
    sensitivities: Sequence[Sensitivities] | None = None  # if all refits start at that optimum
    is_ill_conditioned: bool = False  # or too flat for Gauss-Newton steps to settle
    taylors: Sequence[Taylor] = ()  # about that optimum, for each group


class Progress:
    """The solve of one member of a batch."""

    def __init__(self, batch: Objective, member: int, start: Point, effort: Effort) -> None:
        self.batch, self.member, self.start, self.effort = batch, member, start, effort
        self.spent_before = meter.spent
        self.stepped_in_logs = False  # of variables that the user did not log-scale
        self.is_ill_conditioned = False  # Gauss-Newton steps are known not to settle it.
        self.rival = math.inf  # in a race, the lowest value of any member
        self.attempts: list[Attempt] = []
        self.best: Solution | None = None  # the lowest that has converged
        self.lowest: Solution | None = None  # the lowest that has not, with its states solved
        self.beyond: Solution | None = None  # the last minimum that broke the limits
        self.failure: Solution | None = None  # the one that says why, if nothing converges
        self._simulation: tuple[Point, bool] | None = None
        self._end: Linearization | None = None

    @cached_property
    def objective(self) -> Objective:
        return self.batch.members(self.member)

    @cached_property
    def is_displaced(self) -> bool:
        """Whether the objective holds some variables away from the start, and refits others."""
        variables, decisions = self.objective.variables, self.start.decisions
        return bool((variables.clip(decisions) != decisions).any() and variables.movable.any())

    @cached_property
    def is_unstable_refit(self) -> bool:
        """Whether it starts on a trajectory that a small change of some variable would upset."""
        if not (self.effort.near and self.batch.is_reducible):
            return False
        return bool(amplified(Linearization(self.objective, self.start), TAME).any())

    @property
    def is_lost_by_simulating(self) -> bool:
        """Whether it is such a refit, and solving the states at its start leaves the trajectory."""
        if not self.is_unstable_refit:
            return False
        point, solved = self.simulation
        return not solved or bool(follows_data(self.objective, self.given, point).any())

    @property
    def given(self) -> Point:
        """The start within the bounds, with its states as they were given."""
        return Point(self.objective.variables.clip(self.start.decisions), self.start.states)

    @property
    def simulation(self) -> tuple[Point, bool]:
        """That point with its states solved, and whether they could be."""
        simulate_starts([self])
        assert self._simulation is not None
        return self._simulation

    @cached_property
    def origin(self) -> Linearization:
        return Linearization(self.objective, self.simulation[0])

    @property
    def is_evaluable(self) -> bool:
        """Whether the start is in the model's domain. If not, the user is to hear of that."""
        (point, solved), model = self.simulation, self.batch.model
        return model.is_finite(point if solved else model.nudged(point))

    @property
    def can_descend(self) -> bool:
        """Whether the methods that eliminate the states can set out from the start."""
        return self.batch.is_reducible and self.simulation[1]

    @property
    def converged(self) -> bool:
        """Whether there is a minimum, and no point that was met is clearly lower."""
        if self.best is None or self.lowest is None:
            return self.best is not None
        return not self.is_lower(self.lowest.value, self.best.value, share=1.0)

    @property
    def reached(self) -> Solution | None:
        """The best point so far, whether or not it is a minimum."""
        return self.best if self.converged else self.lowest

    @property
    def end(self) -> Linearization:
        assert self.reached is not None
        if self._end is None or self._end.point is not self.reached.point:
            self._end = Linearization(self.objective, self.reached.point)
        return self._end

    @property
    def weak(self) -> Mask:
        """The variables that the data say little about at the best point."""
        end, objective = self.end, self.objective
        if not np.isfinite(end.jacobian.values**2).all():
            return objective.variables.movable
        s = max(math.sqrt(end.value / objective.dof), SOLVER_ERROR * objective.data_size)
        weak = weak_variables(objective.variables, end.point.decisions, end.jacobian, s)
        return weak & objective.involved

    @property
    def ran_away(self) -> bool:
        """Whether it converged with some variable out on a plateau."""
        if self.best is None or not (np.count_nonzero(self.best.flat) and self.converged):
            return False
        variables, decisions = self.objective.variables, self.best.point.decisions
        away = runaways(variables, decisions, self.best.flat)
        if self.effort.near:  # One that its own experiment never sees stays where the fit left it.
            away &= variables.shared | (decisions != self.start.decisions)
        return bool(away.any())

    def is_lower(self, value: float, other: float, share: float = NOTHING) -> bool:
        """Whether the difference is more than that share of s², and more than round-off."""
        if math.isinf(other) or self.batch.model.has_cost:
            return value < other - SAME_OBJECTIVE * abs(value)
        floor = (SOLVER_ERROR * self.objective.data_size) ** 2
        return bool(other - value > share * value / self.objective.dof + floor)

    def tried(self, *methods: Method) -> bool:
        return any(attempt.method in methods for attempt in self.attempts)

    def record(self, method: Method, found: Solution, is_solved: bool = False) -> None:
        """Note an attempt. `is_solved` says that its states are solved, even if it has failed."""
        self.attempts.append(Attempt(method, found.status, found.value))
        if self.batch.options.verbose and not self.effort.near:
            print(f"{method.value}: objective {found.value:.10g}, {found.status.value}")
        if found.converged:
            if self.best is None or self._improves(found, self.best):
                self.best = found
            return
        if found.status is Status.OUTSIDE_LIMITS:
            self.beyond = found
        elif is_solved and found.value < (self.lowest.value if self.lowest else math.inf):
            within = math.isfinite(Linearization(self.objective, found.point).constrained_value)
            self.lowest, self.beyond = (found, self.beyond) if within else (self.lowest, found)
        says_more = found.ipopt_status or math.isfinite(found.value)
        if self.failure is None or (says_more and not self.failure.ipopt_status):
            self.failure = found

    def _improves(self, found: Solution, best: Solution) -> bool:
        """Of two minima that are level, the one with all its digits; or else the earlier."""
        if self.is_lower(best.value, found.value):
            return False
        is_sharper = best.status is Status.LEVEL and found.status is Status.OPTIMAL
        return self.is_lower(found.value, best.value) or (is_sharper and found.is_isolated)

    def result(self) -> Solution:
        """The best minimum; or the best point met, with the reason that it is none."""
        found = self.best if self.converged else self.failure
        found = found or Solution(self.simulation[0], math.inf, Status.NOT_EVALUABLE)
        if not self.converged and self.lowest is not None:
            found = replace(self.lowest, status=found.status, ipopt_status=found.ipopt_status)
        is_solved = self.reached is not None
        changes: dict[str, Any] = {"attempts": tuple(self.attempts), "is_solved": is_solved}
        return Solution(**vars(found) | changes)  # as `replace`, in half the time


def simulate_starts(solves: Sequence[Progress]) -> None:
    """Solve the states at the starts of several solves together, unless that has been done."""
    if todo := [solve for solve in solves if solve._simulation is None]:
        batch = todo[0].batch
        counts = batch.data.counts[[solve.member for solve in todo]]
        found = batch.model.simulate_all([solve.given for solve in todo], counts)
        for solve, simulation in zip(todo, found, strict=True):
            solve._simulation = simulation

"""How hard a solve is to try, and what it has found so far."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyestim.model.model import Point
from pyestim.optimize.effect import runaways
from pyestim.optimize.linearization import Linearization
from pyestim.optimize.objective import Objective
from pyestim.optimize.solution import Attempt, Solution, Status

_CLEARLY_LOWER = 1e-6  # a relative fall of the objective that no solver's tolerance explains


@dataclass(frozen=True)
class Effort:
    """What is known of a start, and how much work its solve deserves."""

    near: bool  # The start is the optimum of a similar objective, with its states solved.
    iterations: int  # the budget of one search; none means that nothing is recovered
    thorough: bool = False  # Distrust a ridge or plateau, and have IPOPT confirm the optimum.


GLANCE = Effort(near=True, iterations=0)  # for a check that can take a failure as its answer
REFIT = Effort(near=True, iterations=200)
ONE_START = Effort(near=False, iterations=200)  # one of many, or the answer of another solver
FIRST_FIT = Effort(near=False, iterations=1000, thorough=True)


class Progress:
    """The solve of one member of a batch."""

    def __init__(self, batch: Objective, member: int, start: Point, effort: Effort) -> None:
        self.batch, self.member, self.start, self.effort = batch, member, start, effort
        self.stepped_in_logs = False  # of variables that the user did not log-scale
        self.lowest: Point | None = None  # the last lead
        self.attempts: list[Attempt] = []
        self.best: Solution | None = None  # converged, or else a lead for IPOPT to follow
        self.failure: Solution | None = None  # the one to report if nothing converges

    @cached_property
    def objective(self) -> Objective:
        return self.batch.members(self.member)

    @cached_property
    def is_displaced(self) -> bool:
        """Whether the objective holds some variables away from the start, and refits others."""
        variables, decisions = self.objective.variables, self.start.decisions
        return bool((variables.clip(decisions) != decisions).any() and variables.movable.any())

    @cached_property
    def simulation(self) -> tuple[Point, bool]:
        """The start within the bounds with its states solved, and whether they could be."""
        start = Point(self.objective.variables.clip(self.start.decisions), self.start.states)
        return self.objective.model.simulate(start, self.objective.data.counts)

    @cached_property
    def origin(self) -> Linearization:
        return Linearization(self.objective, self.simulation[0])

    @property
    def can_descend(self) -> bool:
        """Whether the methods that eliminate the states can set out from the start."""
        return self.batch.is_reducible and self.simulation[1]

    @property
    def converged(self) -> bool:
        return self.best is not None and self.best.converged

    @property
    def ran_away(self) -> bool:
        """Whether it converged with some variable out on a plateau."""
        if self.best is None or not (self.converged and np.any(self.best.flat)):
            return False
        variables, decisions = self.objective.variables, self.best.point.decisions
        away = runaways(variables, decisions, self.best.flat)
        if self.effort.near:  # One that its own experiment never sees stays where the fit left it.
            away &= variables.shared | (decisions != self.start.decisions)
        return bool(away.any())

    @property
    def met_limits(self) -> bool:
        return any(attempt.status is Status.OUTSIDE_LIMITS for attempt in self.attempts)

    def tried(self, method: str) -> bool:
        """Whether a method whose name starts so has been tried."""
        return any(attempt.method.startswith(method) for attempt in self.attempts)

    def record(self, method: str, found: Solution, is_lead: bool) -> None:
        """Note an attempt. One that failed can become the best only if it `is_lead`."""
        self.attempts.append(Attempt(method, found.status, found.value))
        if self.batch.options.verbose and not self.effort.near:
            print(f"{method}: objective {found.value:.10g}, {found.status.value}")
        if not (found.converged or (self.failure and self.failure.ipopt_status)):
            self.failure = found
        if found.converged or is_lead or found.status is Status.OUTSIDE_LIMITS:
            self.best = found if self.best is None else _better(found, self.best)

    def take_lead(self) -> Point:
        """Hand over the best point. Whatever comes of it replaces it, even if that is higher."""
        assert self.best is not None
        self.lowest, self.best = self.best.point, None
        return self.lowest

    def result(self) -> Solution:
        found = self.best if self.converged else self.failure
        assert found is not None
        return replace(found, attempts=tuple(self.attempts))


def _better(found: Solution, best: Solution) -> Solution:
    """The lower one; or if they are level, the one that has converged, or else the earlier."""
    margin = -_CLEARLY_LOWER if found.converged and not best.converged else _CLEARLY_LOWER
    is_lower = math.isfinite(found.value) and not found.value >= best.value * (1 - margin)
    return found if is_lower else best

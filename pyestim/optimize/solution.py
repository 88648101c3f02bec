"""Where a solve ended, and how."""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from pyestim.model.model import Point
from pyestim.records import OK
from pyestim.support.arrays import Floats, Mask

_ANY_ADVICE = "Try another start=, bounds on the parameters, log_scale=, or pyestim.multistart."


class Status(Enum):
    """How a solve ended. The value of a failure is its cause, as tables show it."""

    OPTIMAL = "optimal"
    LEVEL = "level"  # What is left to gain is statistically nothing.
    ACCEPTABLE = "acceptable"  # by IPOPT's looser tolerance only
    UNCONFIRMED = "unconfirmed"  # passes the optimality test, but IPOPT failed there
    ON_KINK = "on a kink"  # found without derivatives, because they jump there
    OUTSIDE_LIMITS = "outside limits"  # a minimum, but a state bound or a check fails there
    INFEASIBLE = "infeasible"
    ITERATION_LIMIT = "iteration limit"
    STALLED = "stalled"  # S still falls, but every step towards that fails.
    OUTRUN = "dropped"  # too far behind another start to catch up
    OVER_BUDGET = "over budget"  # It took far more work than the search that it was added to.
    TIME_LIMIT = "time limit"
    DIVERGED = "diverged"
    NOT_EVALUABLE = "model not evaluable"
    RESTORATION_FAILED = "restoration failed"
    NUMERICAL_FAILURE = "numerical failure"

    @property
    def converged(self) -> bool:
        return self in _CONVERGED

    @property
    def cause(self) -> str:
        """In a word or two: "ok", or why it failed."""
        if self.converged:
            return OK
        return (Status.INFEASIBLE if self is Status.OUTSIDE_LIMITS else self).value

    @property
    def advice(self) -> str:
        return {
            "infeasible": "Look for constraints or bounds that contradict each other; in a DAE, a "
            "coarse mesh can push a state across its bound.",
            "iteration limit": "Start closer, or allow more with options={'max_iter': ...}.",
            "diverged": "Give the parameters bounds, and check that the objective has a minimum.",
        }.get(self.cause, _ANY_ADVICE)


_CONVERGED = (Status.OPTIMAL, Status.LEVEL, Status.ACCEPTABLE, Status.UNCONFIRMED, Status.ON_KINK)


class Method(Enum):
    """The solvers and the recoveries, with their names in a verbose fit."""

    GAUSS_NEWTON = "Gauss-Newton"
    NEWTON = "Newton"
    SCORING = "Scoring"
    NEAR_START = "Gauss-Newton from a near start"
    USERS_SCALES = "Gauss-Newton in the user's scales"
    OFF_PLATEAU = "Gauss-Newton off the plateau"
    CONTINUATION = "Continuation"
    TRUST_REGION = "Trust region"
    RESTARTS = "Restarts"
    NELDER_MEAD = "Nelder-Mead"
    IPOPT_FROM_STATES = "IPOPT from the user's states"
    IPOPT_FROM_OPTIMUM = "IPOPT from the nearby optimum"
    IPOPT_IN_LIMITS = "IPOPT within the limits"
    IPOPT_FROM_START = "IPOPT from the start"
    IPOPT_FROM_BEST = "IPOPT from the best point"
    CONFIRMATION = "IPOPT's confirmation"


BY_IPOPT = (
    Method.IPOPT_FROM_STATES, Method.IPOPT_FROM_OPTIMUM, Method.IPOPT_IN_LIMITS,
    Method.IPOPT_FROM_START, Method.IPOPT_FROM_BEST, Method.CONFIRMATION,
)  # fmt: skip


class Attempt(NamedTuple):
    """One method that was tried."""

    method: Method
    status: Status
    value: float


@dataclass(frozen=True, eq=False)
class Solution:
    """A point, the objective's value there, and what the solver that found it knows about it."""

    point: Point
    value: float
    status: Status
    attempts: tuple[Attempt, ...] = ()
    is_solved: bool = False  # Even if it failed, the point satisfies the equations and the limits.
    # From the solvers that eliminate the states:
    gradient: Floats | None = None
    flat: Mask | bool = False  # the variables that could move, but have no effect here
    singular: bool = False  # some of the others can change together without effect
    # From IPOPT:
    multipliers: tuple[Floats, ...] | None = None  # by group, of the states' bounds and the checks
    ipopt_status: str = ""

    @property
    def converged(self) -> bool:
        return self.status.converged

    @property
    def is_isolated(self) -> bool:
        """Whether the point is neither on a ridge nor on a plateau."""
        return not (self.singular or np.any(self.flat))

    @property
    def is_blocked(self) -> bool:
        """Whether the equations could be solved, but not within the model's limits."""
        limited = any(attempt.status is Status.OUTSIDE_LIMITS for attempt in self.attempts)
        return limited and not self.converged

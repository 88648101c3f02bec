"""Improves one design: by SciPy's L-BFGS-B or SLSQP in the inputs, and by exchanges."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from pyestim.designs.criteria import Criterion
from pyestim.designs.goal import Goal, Trial
from pyestim.designs.response import LIMIT_TOLERANCE
from pyestim.support.arrays import Floats, Indices, Mask, any_along

GAIN = 1e-7  # the least fall of the criterion, which is a logarithm, that counts
_ITERATIONS, _ROUNDS = 200, 6
_UNSOLVED = 30.0  # added to the criterion where the model has no solution, so that steps shorten
_NEAR = 0.02  # of its quantity: a limit this close is watched along with those that are broken


@dataclass(frozen=True, eq=False)
class Candidate:
    """A design, judged from the model's own initial values and not by the way that led to it."""

    shares: Floats
    chosen: Indices | None
    value: float
    excess: float  # by how much it breaks its worst limit; zero if it is feasible

    @classmethod
    def at(cls, goal: Goal, shares: Floats, chosen: Indices | None) -> Candidate:
        trial = Trial(goal, goal.box.inputs(shares))
        excess = trial.excess[trial.broken].max(initial=0.0) if trial.solved.all() else np.inf
        return cls(shares, chosen, trial.value(goal.measured(chosen)), float(excess))

    @property
    def rank(self) -> tuple[float, float]:
        return self.excess, self.value


def improved(goal: Goal, start: Candidate, watched: Mask) -> Candidate:
    """Alternate between the inputs and the times. `watched` are the limits known to matter."""
    shares, chosen = start.shares, start.chosen
    for round_ in range(_ROUNDS):
        if chosen is not None:
            before, chosen = chosen, _exchange_times(goal, shares, chosen)
            if round_ and np.array_equal(before, chosen):
                break
        shares, watched = _best_inputs(goal, shares, chosen, watched)
        if chosen is None:
            break
    return min(Candidate.at(goal, shares, chosen), start, key=lambda candidate: candidate.rank)


def _exchange_times(goal: Goal, shares: Floats, chosen: Indices) -> Indices:
    """Move one sample at a time to the best free time, until none gains (Fedorov's exchange)."""
    assert goal.times is not None
    scaled, chosen = Trial(goal, goal.box.inputs(shares)).scaled, chosen.copy()
    added, every = goal.informations(scaled, goal.measured(chosen)), np.arange(len(goal.times.rows))
    for _ in range(_ITERATIONS):
        before = chosen.copy()
        for run, place in np.ndindex(*chosen.shape):
            options = np.tile(chosen[run], (len(every) - chosen.shape[1] + 1, 1))
            options[1:, place] = np.setdiff1d(every, chosen[run])
            gains = goal.informations(scaled[:, run, None], goal.measured(options))
            values = goal.values(gains + np.delete(added, run, axis=1).sum(axis=1, keepdims=True))
            if values[best := values.argmin()] < values[0] - GAIN:
                chosen[run], added[:, run] = options[best], gains[:, best]
        if np.array_equal(before, chosen):
            break
    return np.sort(chosen, axis=1)


def _best_inputs(
    goal: Goal, shares: Floats, chosen: Indices | None, watched: Mask
) -> tuple[Floats, Mask]:
    """Most limits never matter, so one is handed to the solver only once it has been broken."""
    for criterion in goal.criterion.stages if shares.size else ():
        problem = _ScipyGoal(goal, criterion, goal.measured(chosen), shares)
        for round_ in range(_ROUNDS):
            trial = problem.trial
            if (new := any_along(trial.broken, 0) & ~watched).any():
                is_near = any_along(trial.excess > -_NEAR, 0) & (goal.tolerances <= LIMIT_TOLERANCE)
                watched = watched | new | is_near
            elif round_:
                break
            shares = problem.solve(shares, watched)
    return shares, watched


class _ScipyGoal:
    """The goal as SciPy sees it, over the shares of all runs in one vector."""

    def __init__(
        self, goal: Goal, criterion: Criterion, rows: Indices | None, shares: Floats
    ) -> None:
        self._goal, self._criterion, self._rows, self._shape = goal, criterion, rows, shares.shape
        self._x, self.trial = shares.ravel().copy(), Trial(goal, goal.box.inputs(shares))
        self._sizes = self.trial.margins[1].max(axis=0)

    def _at(self, x: Floats) -> Trial:
        if not np.array_equal(x, self._x):
            inputs = self._goal.box.inputs(np.nan_to_num(x).reshape(self._shape))
            self._x, self.trial = x.copy(), Trial(self._goal, inputs, self.trial)
        return self.trial

    def solve(self, shares: Floats, watched: Mask) -> Floats:
        """The best point met within the watched limits, or the last if there is none."""
        box, first = self._goal.box, self._at(shares.ravel()).value(self._rows)
        if not np.isfinite(first):
            return shares
        met: list[tuple[float, Floats]] = []

        def objective(x: Floats) -> tuple[float, Floats]:
            trial = self._at(x)
            value, gradient = trial.value_and_gradient(self._rows, self._criterion)
            if np.isfinite(value) and (trial.excess[:, watched] <= LIMIT_TOLERANCE).all():
                met.append((value, x.copy()))
            return min(value - first, _UNSOLVED), (gradient * box.slopes(trial.inputs)).ravel()

        settings: dict[str, object] = {"method": "L-BFGS-B"}
        options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": 1e-10, "gtol": 1e-6}
        if watched.any():
            # An equation among the parameters alone would make SLSQP's matrix singular.
            moves = watched.copy()
            moves[watched] = any_along(any_along(self.trial.margin_slopes(watched), 0), 1)
            equal = self._goal.is_equality
            kinds = {"ineq": watched & ~equal, "eq": moves & equal}
            limits = [self._constraint(kind, mask) for kind, mask in kinds.items() if mask.any()]
            settings = {"method": "SLSQP", "constraints": limits}
            options = {"maxiter": _ITERATIONS, "ftol": 1e-9}
        bounds = [(0.0, 1.0)] * shares.size
        settings |= {"jac": True, "bounds": bounds, "options": options}
        last = optimize.minimize(objective, shares.ravel(), **settings).x
        best = np.nan_to_num(min(met, key=lambda pair: pair[0])[1] if met else last).clip(0, 1)
        # A solver may leave a bound by round-off.
        best = np.where(np.abs(best - best.round()) < 1e-12, best.round(), best)
        self._at(best)
        return best.reshape(self._shape)

    def _constraint(self, kind: str, chosen: Mask) -> dict[str, object]:
        sizes = self._sizes[chosen]

        def margins(x: Floats) -> Floats:
            trial = self._at(x)
            shares = np.nan_to_num(trial.margins[0][:, chosen] / sizes)
            return np.where(trial.solved[:, None], shares, -1.0).ravel()

        def slopes(x: Floats) -> Floats:
            trial = self._at(x)
            by_run = trial.margin_slopes(chosen) * self._goal.box.slopes(trial.inputs)[:, None, :]
            return np.asarray(linalg.block_diag(*by_run / sizes[:, None]))

        return {"type": kind, "fun": margins, "jac": slopes}

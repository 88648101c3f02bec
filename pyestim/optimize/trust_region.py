"""The search from a distant start: a trust-region method on solved states, for a whole batch.

Steps are Levenberg and Marquardt's, bent along the valley by geodesic acceleration (Transtrum and
Sethna). Once S falls slowly, the exact Hessian is used wherever it has predicted better. A search
ends when what is left to gain is nothing against the noise, however far the variables might drift.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyestim.model.model import Point
from pyestim.optimize.effect import NOTHING, has_no_effect, is_singular
from pyestim.optimize.objective import Objective
from pyestim.optimize.reduced import Reduced
from pyestim.optimize.solution import Solution, Status
from pyestim.optimize.squares import squares_of
from pyestim.optimize.steps import step_bounds, take_step
from pyestim.optimize.trust_step import TrustStep, local_model, trust_step
from pyestim.support.arrays import Floats, Indices, Mask, ratio
from pyestim.support.budget import note_points
from pyestim.support.tolerances import PREDICTION_ROUND_OFF

# The radius is relative to each variable's size. It follows the share of the predicted gain that a
# step achieves, by the usual factors.
_FIRST_RADIUS, _SMALLEST_RADIUS, _NO_RADIUS = 1.0, 1e-11, 1e30
_POOR, _GOOD, _AFTER_REJECTION, _AFTER_POOR, _AFTER_GOOD = 0.25, 0.75, 0.3, 0.5, 2.0
_PROBE = 0.1  # the share of a step at which its bend is measured
_MOST_BEND = 0.3  # of a step's length; a step that bends more tends to end on a plateau
_SLOW = 0.02  # a relative fall of S from which the exact Hessian is worth its cost
# S is level if this many steps gained nothing, and a step of this radius promises this share of s².
_WINDOW, _NEARBY, _PROMISE = 10, 0.1, 1e-2
# Where an amount runs out under a power, S has a small kink for each point of the mesh.
_ROUGH_PROMISE = 0.1
_SETTLING = 1e-3  # a radius that leaves the flat directions alone
_AT_MINIMUM = 1e-7  # the share of s² that a full step may still promise
_FAINT = 1e-2  # the share of s by which a variable on a plateau moves the residuals at most
_GRACE = 25  # steps that no search is dropped before, in which most reach an optimum of their own
_HORIZON = 10  # windows that a search may need, at its present pace, to catch up with its rival
_CLEAR_LEAD = 2.0  # a factor on S; a search that is nearer may be about to find a new way down


class Race(NamedTuple):
    """Members of one `heat` solve the same objective, so those far behind can be dropped."""

    heat: Indices
    rival: Floats  # for each member, the lowest value that was known before


def trust_region(
    batch: Objective,
    starts: Sequence[Point],
    iterations: int,
    race: Race | None = None,
    near: bool = False,
) -> list[Solution]:
    """Search from starts whose states are solved. Each solution is the lowest point that it met."""
    search = _TrustRegions(Reduced(batch, starts), race, near)
    for remaining in range(iterations, -1, -1):
        search.linearise()
        if not search.alive.any():
            break
        local = _Local(search)
        search.judge(local, remaining)
        if search.alive.any():
            search.advance(local)
    return search.solutions()


class _Local:
    """The living members at their present points, in variables of unit size."""

    def __init__(self, search: "_TrustRegions") -> None:
        reduced, every = search.reduced, search.reduced.batch.variables
        self.members = members = np.flatnonzero(search.alive)
        self.variables = replace(every, lower=every.lower[members], upper=every.upper[members])
        self._everyone, self.here = reduced.decisions, reduced.decisions[members]
        self.value, leaps = reduced.value[members], search.leaps[members]
        jacobian = reduced.jacobian.with_values(reduced.jacobian.values[members])
        squares = squares_of(jacobian, reduced.residuals[members])
        self.sensitivity = squares.sensitivity

        # Near zero, a variable's size is the change that would matter, but no more than its start.
        logs, first = every.logs & (self.here > 0), search.first_size[members]
        telling = ratio(np.sqrt(self.value)[:, None], self.sensitivity, np.inf)
        otherwise = np.where(np.isinf(telling), 1, np.inf)
        least = np.minimum(telling, np.where(first > 0, first, otherwise))
        size = np.where(logs, self.here, np.maximum(np.abs(self.here), least))
        size = np.where(leaps[:, None] & np.isfinite(telling), telling, size)
        self.size = size = np.where(size > 0, size, 1.0)
        self._unit = np.where(logs, size / self.here, size)
        self._bounds = step_bounds(self.variables, self.here)

        squares, curvature, slow = squares.scaled(size), None, search.slow[members] & ~leaps
        if slow.any():
            of_logs = logs * squares.descent * self._unit
            curvature = reduced.curvature()[members].scaled(size).plus_diagonal(-of_logs)
            slow &= curvature.is_finite
            curvature.values[~slow] = 0.0
        below, above = (bound / self._unit for bound in self._bounds)
        exact = slow & search.prefers_exact[members]
        self.model = local_model(squares, curvature, exact, below, above)
        self.radius = np.where(leaps, _NO_RADIUS, search.radius[members])
        self.proposal: TrustStep = trust_step(self.model, self.radius)

    def after(self, step: Floats) -> Floats:
        """The decision variables of all members, once the living ones have taken that step."""
        (below, above), model, decisions = self._bounds, self.model, self._everyone.copy()
        inside = np.where(step >= model.above, above, step * self._unit)
        unscaled = np.where(step <= model.below, below, inside)
        decisions[self.members] = take_step(self.variables, self.here, unscaled)
        return decisions


class _TrustRegions:
    """The state of every member.

    Before a member ends, it *leaps*: it tries the full Gauss-Newton step. In an ill-conditioned
    model that step can gain much, though every short one gains nothing.
    """

    def __init__(self, reduced: Reduced, race: Race | None, near: bool) -> None:
        self.reduced, self.race, batch = reduced, race, reduced.batch
        shape, size = reduced.decisions.shape, len(reduced.decisions)
        self.dof, self.round_off = batch.dof, PREDICTION_ROUND_OFF * batch.data_size
        self.first_size, self.radius = np.abs(reduced.decisions), np.full(size, _FIRST_RADIUS)
        self.alive, self.leaps = np.ones(size, dtype=bool), np.full(size, near)
        self.slow, self.prefers_exact, self.is_level, self.singular = np.zeros((4, size), bool)
        self.status = np.full(size, Status.NOT_EVALUABLE)
        self.gradient, self.flat = np.zeros(shape), np.zeros(shape, dtype=bool)
        self.history: deque[Floats] = deque(maxlen=_WINDOW + 1)
        self._changed, self._steps = self.alive.copy(), 0
        self._last_length, self._leaps_next = np.zeros(size), np.zeros(size, dtype=bool)

    def linearise(self) -> None:
        """A point without derivatives is taken back, like a step that did not gain."""
        reduced = self.reduced
        if self._changed.any():
            reduced.linearise(self.alive)
            if self.history and (broken := self.alive & self._changed & ~reduced.usable).any():
                reduced.retreat(broken)
                self.radius[broken] = _AFTER_REJECTION * self._last_length[broken]
                self.leaps[broken] = self.is_level[broken] = False
                reduced.linearise(self.alive)
        self.alive &= reduced.usable
        self.history.append(reduced.value.copy())
        note_points(np.where(self.alive, reduced.value, np.inf), reduced.decisions)

    def _share_of_noise(self, share: Floats | float, local: _Local) -> Floats:
        """That share of s², or the round-off in S if it is more."""
        value, round_off = local.value, self.round_off[local.members]
        of_round_off = round_off * (2 * np.sqrt(value) + round_off)
        return share * value / self.dof[local.members] + of_round_off

    def judge(self, local: _Local, remaining: int) -> None:
        """End the searches that are done, and have those that seem so leap first."""
        members, model, step = local.members, local.model, local.proposal.step
        promise, leaps = model.gain(step), self.leaps[members]
        nothing = self._share_of_noise(NOTHING, local)
        is_full = np.linalg.norm(step, axis=1) < local.radius / 2
        level = is_full & (np.abs(promise) <= self._share_of_noise(_AT_MINIMUM, local))
        recent = self.history[0][members] - local.value
        recent[:] = recent if len(self.history) > _WINDOW else np.inf
        collapsed = self.radius[members] < _SMALLEST_RADIUS
        if (idle := ((recent <= nothing) | collapsed) & ~level & ~leaps).any():
            nearby = model.gain(trust_step(model, np.full(len(members), _NEARBY)).step)
            share = np.where(self.reduced.runs_dry()[members], _ROUGH_PROMISE, _PROMISE)
            level |= idle & (np.abs(nearby) <= self._share_of_noise(share, local))

        was_level = self.is_level[members]
        status = np.full(len(members), None)
        status[np.full(len(members), remaining == 0)] = Status.ITERATION_LIMIT
        status[self._is_outrun(local, recent) & ~level] = Status.OUTRUN
        status[collapsed & ~level & ~was_level] = Status.STALLED
        status[was_level & (~leaps | (promise <= nothing) | (remaining == 0))] = Status.LEVEL
        status[level & (leaps | (remaining == 0))] = Status.LEVEL
        self.is_level[members] |= level
        self._leaps_next = level & ~was_level
        if len(done := np.flatnonzero(status)):
            self.status[members[done]], self.alive[members[done]] = status[done], False
            self._describe(local, done)

    def _is_outrun(self, local: _Local, recent: Floats) -> Mask:
        if self.race is None or self._steps < _GRACE:
            return np.zeros(len(recent), dtype=bool)
        heat, best = self.race.heat, np.full(self.race.heat.max() + 1, np.inf)
        np.fmin.at(best, heat, np.fmin(self.race.rival, self.reduced.value))
        rival = _CLEAR_LEAD * best[heat[local.members]]
        return (local.value - _HORIZON * recent > rival) & ~self.is_level[local.members]

    def _describe(self, local: _Local, done: Indices) -> None:
        members, variables, model = local.members[done], local.variables, local.model
        # The gradient of a held variable depends on a last, short step in the steep directions.
        plain = replace(model, exact=np.zeros_like(model.exact))
        last_step = trust_step(plain, np.full(len(local.members), _SETTLING)).step
        self.gradient[members] = -2 * (model.squares.descent_after(last_step) / local.size)[done]
        faint = _FAINT * np.sqrt(local.value / self.dof[local.members])[:, None]
        flat = has_no_effect(variables, local.here, local.sensitivity, faint) & variables.movable
        self.flat[members] = flat[done] & self.reduced.batch.involved[members]
        ignored = variables.at_bounds(local.here)[done]
        self.singular[members] = is_singular(model.squares.hessian[done], ignored)

    def advance(self, local: _Local) -> None:
        """Try a step for each living member, and adapt its radius and its model."""
        reduced, members, model = self.reduced, local.members, local.model
        step, leaps = local.proposal.step, self.leaps[members]
        self._steps += 1
        bend = reduced.bend(local.after(_PROBE * step), _PROBE)[members]
        along = model.squares.project(bend)
        acceleration = np.nan_to_num(-local.proposal.solve(along), posinf=0.0, neginf=0.0)
        acceleration[leaps] = 0.0
        length, sharpness = np.linalg.norm(step, axis=1), np.linalg.norm(acceleration, axis=1)
        share = np.minimum(ratio(_MOST_BEND * length, sharpness, 1.0), 1.0)
        step, length = step * share[:, None], length * share
        acceleration[model.exact] = 0.0  # The exact Hessian has the bend in it already.
        trial = local.after(step + acceleration * share[:, None] ** 2)

        bent = np.zeros(len(self.alive))
        bent[members] = share**2
        gain = local.value - reduced.attempt(self.alive, trial, bent)[members]
        is_probe = leaps & self.is_level[members]
        accepted = gain > np.where(is_probe, self._share_of_noise(NOTHING, local), 0.0)
        self._changed = np.zeros(len(self.alive), dtype=bool)
        self._changed[members] = accepted
        reduced.accept(self._changed, trial)

        if model.curvature is not None:
            gauss_newton, newton = (np.abs(gain - expected) for expected in model.gains(step))
            informed = np.isfinite(gain) & self.slow[members] & ~leaps
            self.prefers_exact[members[informed]] = (newton < gauss_newton)[informed]
        self.slow[members[accepted]] = (gain < _SLOW * local.value)[accepted]
        promise, radius = model.gain(step), self.radius[members]
        achieved = np.where(promise > 0, gain / promise, -1.0)
        shorter = np.where(accepted, _AFTER_POOR, _AFTER_REJECTION) * np.minimum(length, radius)
        longer = np.where(achieved > _GOOD, np.maximum(radius, _AFTER_GOOD * length), radius)
        adapted = np.where(achieved > _POOR, longer, shorter)
        after_leap = np.where(accepted, _FIRST_RADIUS, radius)
        self.radius[members] = np.where(leaps, after_leap, adapted)
        self._last_length[members] = np.minimum(length, radius)
        self.is_level[members[is_probe & accepted]] = False
        self.leaps[members] = self._leaps_next | (leaps & accepted)

    def solutions(self) -> list[Solution]:
        reduced, status = self.reduced, self.status
        status[reduced.breaks_limits(status == Status.LEVEL)] = Status.OUTSIDE_LIMITS
        values = np.where(reduced.usable, reduced.value, np.inf).tolist()
        return [
            Solution(
                point,
                values[b],
                status[b],
                gradient=self.gradient[b],
                flat=self.flat[b],
                singular=bool(self.singular[b]),
            )
            for b, point in enumerate(reduced.points())
        ]

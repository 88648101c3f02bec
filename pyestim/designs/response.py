"""One model's outputs, sensitivities and limits at many settings of the inputs."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyestim.likelihood.planned import PlannedNoise
from pyestim.model.equations import MESH_TOLERANCE
from pyestim.model.evaluator import Evaluator
from pyestim.support.arrays import Floats, Indices, Mask, any_along
from pyestim.support.tolerances import SOLVER_ERROR

LIMIT_TOLERANCE = 1e-7  # of the size of a limited quantity
_ASTRAY = 0.1  # of an amount's largest value


class Limits(NamedTuple):
    """Each is sign · (quantity - bound) >= 0. The quantities are states, and then checks."""

    quantity: Indices
    sign: Floats
    bound: Floats
    is_equality: Mask
    tolerance: Floats  # larger where a mesh lets a concentration dip below zero


@dataclass(frozen=True, eq=False)
class PlannedModel:
    """It adds `jacobian @ by_slopes + predicted ⊗ by_value` to the columns of a `Goal`."""

    group: Evaluator
    noise: PlannedNoise
    formula_rows: Indices  # the outputs whose σ the model gives
    decisions: Floats  # A first row has the estimates, and any others are draws.
    input_columns: Indices
    order: Indices  # of its outputs, to match those of a rival
    by_slopes: Floats
    by_value: Floats
    is_compared: bool = True  # If not, it is there for its limits alone.

    @cached_property
    def limits(self) -> Limits:
        group = self.group
        lower = np.append(group.lower, group.check_lower)
        upper = np.append(group.upper, group.check_upper)
        is_equality = np.append(np.zeros(group.n_states, dtype=bool), group.equality_checks)
        natural = group.natural_limits(0)
        lenient = np.pad(natural, [(0, 0), (0, group.check_lower.shape[1])])
        side, quantity = np.nonzero([np.isfinite(lower), np.isfinite(upper) & ~is_equality])
        tolerance = np.where(lenient[side, quantity], MESH_TOLERANCE, LIMIT_TOLERANCE)
        bound = np.array([lower, upper])[side, quantity]
        return Limits(quantity, 1 - 2.0 * side, bound, is_equality[quantity], tolerance)


class PlannedRuns:
    """A response at each row of `inputs`. Its instances are by draw, and within that by row."""

    def __init__(
        self, response: PlannedModel, inputs: Floats, draws: int, guess: Floats | None
    ) -> None:
        group, self.response, self._runs = response.group, response, len(inputs)
        decisions = response.decisions[:draws].repeat(len(inputs), axis=0)
        decisions[:, response.input_columns] = np.tile(inputs, (draws, 1))
        z, solved = _solve(group, decisions, guess)
        self.states = np.where(solved[:, None], z[:, : group.n_states], group.guess)
        self._z, self._which = z, np.zeros(len(z), dtype=np.intp)
        self._local = local = group.adjoint(z, self._which, len(response.by_slopes))

        first = group.check_lower.shape[1]
        self._outputs = slice(first, first + group.outputs.shape[1])
        self._predicted = local.results[:, self._outputs]
        self._formulas = np.ones(self._predicted.shape)
        self._formulas[:, response.formula_rows] = local.results[:, self._outputs.stop :]
        sigma = response.noise.sigma(self._predicted, self._formulas)
        self.solved, self.is_astray = solved & local.usable, _is_astray(group, z)
        self.predicted, self.sigma = self._predicted[:, response.order], sigma[:, response.order]
        self.columns = local.jacobian[:, self._outputs][:, response.order] @ response.by_slopes
        self.columns += self.predicted[:, :, None] * response.by_value

    def gradient(self, by_columns: Floats, by_log_sigma: Floats) -> Floats:
        """In the inputs of each instance, of a function with these slopes."""
        response, local = self.response, self._local
        rows = self._outputs.start + self.response.order
        by_prediction, by_formula = response.noise.slopes(self._predicted, self._formulas)
        by_log_sigma = by_log_sigma[:, np.argsort(response.order)]
        by_rows, by_jacobian = np.zeros(local.results.shape), np.zeros(local.jacobian.shape)
        by_jacobian[:, rows] = by_columns @ response.by_slopes.T
        by_rows[:, rows] = by_columns @ response.by_value
        by_rows[:, self._outputs] += by_log_sigma * by_prediction
        by_rows[:, self._outputs.stop :] = (by_log_sigma * by_formula)[:, response.formula_rows]
        gradient = local.gradient(np.nan_to_num(by_rows), by_jacobian)[:, response.input_columns]
        return np.where(self.solved[:, None] & np.isfinite(gradient), gradient, 0.0)

    @cached_property
    def margins(self) -> tuple[Floats, Floats]:
        """How far each run is inside each limit at the estimates, and the size of its quantity."""
        group, limits, local = self.response.group, self.response.limits, self._local
        z, count = self._z[: self._runs], self._outputs.start
        states = z[:, : group.n_states]
        sizes = typical = group.typical(states)
        if count:
            sizes = np.hstack([typical, group.result_sizes(z, self._which[: self._runs]).checks])
        values = np.hstack([states, local.results[: self._runs, :count]])[:, limits.quantity]
        sizes = np.maximum(sizes[:, limits.quantity], np.abs(limits.bound))
        return limits.sign * (values - limits.bound), np.where(sizes > 0, sizes, 1.0)

    def margin_slopes(self, chosen: Mask) -> Floats:
        """By run, chosen limit and input."""
        group, limits, local = self.response.group, self.response.limits, self._local
        if len(self._z) > self._runs:
            z, which = self._z[: self._runs], self._which[: self._runs]
            local = group.adjoint(z, which, len(self.response.by_slopes))
        moves, changes = local.along(self.response.input_columns)
        slopes = np.hstack([moves[:, : group.n_states], changes])[:, limits.quantity[chosen]]
        return limits.sign[chosen, None] * slopes


def _is_astray(group: Evaluator, z: Floats) -> Mask:
    """An amount that is far below zero has stepped over the pole of a rate such as Monod's."""
    states = z[:, : group.n_states]
    is_amount = group.natural_limits()[0]
    largest = np.abs(states).max(axis=1, keepdims=True, initial=0.0)
    floor = -_ASTRAY * group.typical(states.clip(0)) - SOLVER_ERROR * largest
    return any_along(is_amount & (states < floor), 1)


def _solve(group: Evaluator, decisions: Floats, guess: Floats | None) -> tuple[Floats, Mask]:
    """From `guess` if there is one, and failing that from the states that the model has."""
    which = np.zeros(len(decisions), dtype=np.intp)
    if guess is None:
        return group.solve(np.hstack([group.guess[which], decisions]), which, is_quick=True)
    z, solved = group.correct(np.hstack([guess, decisions]), which)
    if (lost := ~solved | _is_astray(group, z)).any():
        z[lost], solved[lost] = _solve(group, decisions[lost], None)
    return z, solved

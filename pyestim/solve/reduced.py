"""The problem as a function of its inputs alone, with the states eliminated."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyestim.arrays import Array, any_along
from pyestim.compiler.problem import Group, Problem
from pyestim.solve.equations import BOUND_TOLERANCE, equations_of
from pyestim.solve.newton import newton
from pyestim.solve.simulate import simulate
from pyestim.solve.tangent import Tangent
from pyestim.solve.task import Point, Task


def output_rows(group: Group) -> slice:
    """Where the outputs are among the rows that follow the equations."""
    return slice(group.outputs.start - group.n_states, group.outputs.stop - group.n_states)


def first_guess(problem: Problem, inputs: Array) -> Point:
    """The states as the user's models have them."""
    return Point(inputs, tuple(group.guess for group in problem.groups))


def simulate_all(problem: Problem, point: Point, counts: Array | None = None) -> tuple[Point, bool]:
    """Solve for the states of every experiment that counts, and say whether all converged."""
    states, solved = [], True
    for g, group in enumerate(problem.groups):
        which = group.everyone if counts is None else np.flatnonzero(counts[group.experiments])
        z = point.columns(problem, g)
        if len(which):
            bounds = (group.lower[which], group.upper[which])
            z[which], converged = simulate(equations_of(group), z[which], which, bounds)
            solved &= bool(converged.all())
        states.append(z[:, : group.n_states])
    return Point(point.inputs, tuple(states)), solved


def predictions(problem: Problem, point: Point) -> Array:
    """The model's value of every measurement."""
    predicted = np.empty(len(problem.measurements.value))
    for g, group in enumerate(problem.groups):
        values = group.system.values(point.columns(problem, g), group.everyone)
        predicted[group.measurements] = values[:, group.outputs]
    return predicted


def breaks_limits(group: Group, z: Array, which: Array, rows: Array) -> Array:
    """Which instances have a state outside its bounds, or fail a check."""
    states = z[:, : group.n_states]
    inside = equations_of(group).within_bounds(states, group.lower[which], group.upper[which])
    return any_along(~inside, 1) | fails_checks(group, z, which, rows, BOUND_TOLERANCE)


def fails_checks(group: Group, z: Array, which: Array, rows: Array, tolerance: float) -> Array:
    """Which instances fail a check by more than that share of its terms."""
    lower, upper = group.check_lower[which], group.check_upper[which]
    checks = rows[:, : lower.shape[1]]
    excess = np.maximum(lower - checks, checks - upper)
    if (excess > 0).any():
        equations, entries = equations_of(group), group.system.linearize(z, which)[1]
        typical = equations.typical(z[:, : group.n_states])
        excess -= tolerance * equations.term_sizes(z, which, entries, typical)[:, group.checks]
    return any_along(excess > 0, 1)


class Linearized:
    """A task at one point whose states are solved."""

    def __init__(self, problem: Problem, task: Task, point: Point, refine: bool = False) -> None:
        self.problem, self.task, self.point, self._refine = problem, task, point, refine
        self._counted = [np.flatnonzero(task.counts[g.experiments]) for g in problem.groups]
        self._root = np.sqrt(task.counts[problem.measurements.experiment])

    @cached_property
    def tangents(self) -> dict[int, Tangent]:
        """For each group that has an experiment that counts."""
        return {
            g: Tangent(group, self.point.columns(self.problem, g)[which], which, self._refine)
            for g, (group, which) in enumerate(zip(self.problem.groups, self._counted, strict=True))
            if len(which)
        }

    @cached_property
    def residuals(self) -> Array:
        """The whitened ŷ - y of each measurement, then the rows of the penalty."""
        task = self.task
        errors = np.where(self._root > 0, predictions(self.problem, self.point) - task.measured, 0)
        white = task.weights.whiten_all(errors) * self._root
        return np.concatenate([white, task.penalty @ (self.point.inputs - task.centre)])

    @property
    def objective(self) -> float:
        return float(self.residuals @ self.residuals)

    @cached_property
    def jacobian(self) -> Array:
        """The derivative of `residuals` in the inputs."""
        count = len(self._root)
        jacobian = np.zeros((count + len(self.task.penalty), self.problem.n_inputs))
        jacobian[count:] = self.task.penalty
        for tangent in self.tangents.values():
            group, which = tangent.group, tangent.which
            slopes = tangent.slopes.row_slopes[:, output_rows(group)]
            rows = group.measurements[which, :, None]
            white = self.task.weights.whiten(group, which, slopes) * self._root[rows]
            jacobian[rows, group.inputs[which, None, :]] = white
        return jacobian

    def moved_to(self, inputs: Array) -> Linearized | None:
        """The task at nearby inputs, or None if the states cannot follow."""
        states = list(self.point.states)
        for g, tangent in self.tangents.items():
            group, which, slopes = tangent.group, tangent.which, tangent.slopes
            new, old = inputs[group.inputs[which]], self.point.inputs[group.inputs[which]]
            step = tangent_step(old, new, self.task.logs[group.inputs[which]])
            guess = slopes.states + (slopes.state_slopes @ step[:, :, None])[:, :, 0]
            z, solved = newton(equations_of(group), np.hstack([guess, new]), which)
            if not solved.all():
                # Over a long step, the tangent can be a worse guess than the old states.
                old_states = np.hstack([slopes.states, new])[~solved]
                z[~solved], solved = newton(equations_of(group), old_states, which[~solved])
            if not solved.all():
                return None
            states[g] = states[g].copy()
            states[g][which] = z[:, : group.n_states]
        return Linearized(self.problem, self.task, Point(inputs, tuple(states)))


def tangent_step(old: Array, new: Array, logs: Array) -> Array:
    """The change of the inputs along which to extrapolate the states."""
    curved = logs & (old > 0) & (new > 0)
    if not curved.any():
        return new - old
    return np.where(curved, old * np.log(np.where(curved, new / old, 1.0)), new - old)

"""The multi-experiment NLP that IPOPT solves.

Its variables are the inputs, the states of each experiment, and one whitened residual for each
measurement. With the residuals as variables, the Hessian of S is diagonal whatever the noise.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyestim.arrays import Array, any_along, sum_by
from pyestim.compiler.problem import Group, Problem
from pyestim.solve.equations import equations_of
from pyestim.solve.reduced import predictions
from pyestim.solve.task import Point, Task


@dataclass(frozen=True, eq=False)
class Part:
    """Where the experiments of a group are in the NLP. A row at -1 is not a constraint."""

    g: int
    group: Group
    which: Array
    counts: Array
    columns: Array
    rows: Array

    @property
    def state_columns(self) -> Array:
        return self.columns[:, : self.group.n_states]


class ExtensiveForm:
    """A task as an `ipopt.Program`."""

    def __init__(self, problem: Problem, task: Task, point: Point) -> None:
        self.problem, self.task = problem, task
        counts = task.counts[problem.measurements.experiment]
        self.used = np.flatnonzero((counts > 0) & np.isfinite(task.weights.sigma))
        self._residual_counts = counts[self.used]
        self.residuals = slice(problem.n_inputs, problem.n_inputs + len(self.used))
        # The first rows tie each residual to its output, in the same order.
        self._row_of = np.full(len(counts), -1)
        self._row_of[self.used] = np.arange(len(self.used))

        self.parts: list[Part] = []
        unlimited = np.full(len(self.used), np.inf)
        lower, upper = [task.lower.copy(), -unlimited], [task.upper.copy(), unlimited]
        row_lower, row_upper = [task.measured[self.used]], [task.measured[self.used]]
        n, m = self.residuals.stop, len(self.used)
        seen: set[bytes] = set()
        involved = any_along(task.penalty, 0)
        for g, group in enumerate(problem.groups):
            which = np.flatnonzero(task.counts[group.experiments])
            if not len(which):
                continue
            states = n + np.arange(len(which) * group.n_states).reshape(len(which), -1)
            zeros = np.zeros(states.shape)
            kept = np.hstack([zeros == 0, _needed_checks(group, which, task, point.inputs, seen)])
            rows = np.full((len(which), group.system.n_rows), -1)
            rows[:, : group.checks.stop][kept] = m + np.arange(kept.sum())
            rows[:, group.outputs] = self._row_of[group.measurements[which]]
            columns = np.hstack([states, group.inputs[which]])
            counted = task.counts[group.experiments[which]]
            self.parts.append(Part(g, group, which, counted, columns, rows))
            low, high = equations_of(group).tolerant_bounds(
                point.states[g][which], group.lower[which], group.upper[which]
            )
            lower.append(low.ravel())
            upper.append(high.ravel())
            row_lower.append(np.hstack([zeros, group.check_lower[which]])[kept])
            row_upper.append(np.hstack([zeros, group.check_upper[which]])[kept])
            used = group.system.jacobian_columns
            involved[columns[:, used[used >= group.n_states]]] = True
            n, m = n + states.size, m + int(kept.sum())
        # The barrier would push an input that is in no equation away from its bounds.
        lower[0][~involved] = upper[0][~involved] = point.inputs[~involved]
        self.lower, self.upper = np.concatenate(lower), np.concatenate(upper)
        self.row_lower, self.row_upper = np.concatenate(row_lower), np.concatenate(row_upper)
        self._lay_out_derivatives()

    def _lay_out_derivatives(self) -> None:
        task, first = self.task, self.residuals.start
        if task.weights.factors is None:
            rows = columns = np.arange(len(self.used))
            entries = np.ones(len(self.used))
        else:
            pieces = []
            for part in self.parts:
                own = self._row_of[part.group.measurements[part.which]]
                factor = task.weights.factor(part.group, part.which)
                factor = np.broadcast_to(factor, (len(own), *factor.shape[1:]))
                e, i, j = np.nonzero(factor)
                pieces.append((own[e, i], own[e, j], factor[e, i, j]))
            rows, columns, entries = map(np.concatenate, zip(*pieces, strict=True))
        self._colour = (rows, columns, entries * task.weights.sigma[self.used][rows])

        all_rows = [rows, *(p.rows[:, p.group.system.jacobian_rows].ravel() for p in self.parts)]
        all_columns = [
            first + columns,
            *(p.columns[:, p.group.system.jacobian_columns].ravel() for p in self.parts),
        ]
        self._constrains = np.concatenate(all_rows) >= 0
        self.jacobian_pattern = (
            np.concatenate(all_rows)[self._constrains],
            np.concatenate(all_columns)[self._constrains],
        )

        precision = (
            np.tril(task.penalty.T @ task.penalty) if len(task.penalty) else np.empty((0, 0))
        )
        pairs = np.nonzero(precision)
        self._objective_hessian = 2 * np.concatenate([self._residual_counts, precision[pairs]])
        diagonal = np.arange(first, self.residuals.stop)
        one, other = (
            np.concatenate(
                [diagonal, pairs[side]]
                + [p.columns[:, p.group.system.hessian_pattern[side]].ravel() for p in self.parts]
            )
            for side in (0, 1)
        )
        self.hessian_pattern = (one, other)

    def pack(self, point: Point) -> Array:
        """The variables at a point."""
        errors = self.task.measured - predictions(self.problem, point)
        white = self.task.weights.whiten_all(np.where(np.isfinite(errors), errors, 0.0))
        states = [point.states[part.g][part.which].ravel() for part in self.parts]
        return np.concatenate([point.inputs, white[self.used], *states])

    def unpack(self, x: Array, others: Point) -> Point:
        """The point at `x`, with experiments that do not count as in `others`."""
        states = [s.copy() for s in others.states]
        for part in self.parts:
            states[part.g][part.which] = x[part.state_columns]
        return Point(x[: self.problem.n_inputs].copy(), tuple(states))

    def _prior_residuals(self, x: Array) -> Array:
        return self.task.penalty @ (x[: self.problem.n_inputs] - self.task.centre)

    def values(self, x: Array) -> tuple[float, Array]:
        white, pull = x[self.residuals], self._prior_residuals(x)
        f = self._residual_counts @ white**2 + pull @ pull
        rows, columns, entries = self._colour
        g = sum_by(rows, entries * white[columns], len(self.row_lower) + 1)
        for part in self.parts:
            values = part.group.system.values(x[part.columns], part.which)
            g[part.rows] += values  # The spare last entry takes the rows at -1.
            if part.group.has_objective:
                f += part.counts @ values[:, -1]
        return float(f), g[:-1]

    def slopes(self, x: Array) -> tuple[Array, Array]:
        gradient = np.zeros(len(x))
        gradient[: self.problem.n_inputs] = 2 * self._prior_residuals(x) @ self.task.penalty
        gradient[self.residuals] = 2 * self._residual_counts * x[self.residuals]
        pieces = [self._colour[2]]
        for part in self.parts:
            system = part.group.system
            entries = system.linearize(x[part.columns], part.which)[1]
            pieces.append(entries.ravel())
            if part.group.has_objective:
                own = system.jacobian_rows == system.n_rows - 1
                where = part.columns[:, system.jacobian_columns[own]]
                gradient += sum_by(where, entries[:, own] * part.counts[:, None], len(x))
        return gradient, np.concatenate(pieces)[self._constrains]

    def hessian(self, x: Array, weight: float, multipliers: Array) -> Array:
        pieces, padded = [weight * self._objective_hessian], np.append(multipliers, 0.0)
        for part in self.parts:
            weights = padded[part.rows]
            if part.group.has_objective:
                weights[:, -1] = weight * part.counts
            pieces.append(part.group.system.hessian(x[part.columns], part.which, weights).ravel())
        return np.concatenate(pieces)


def _needed_checks(
    group: Group, which: Array, task: Task, inputs: Array, seen: set[bytes]
) -> Array:
    """Which checks to keep, so that IPOPT's Jacobian has full rank.

    Each experiment repeats an equation among shared parameters, and one among held parameters is
    beyond the solver's reach.
    """
    kept = np.ones(group.check_lower[which].shape, dtype=bool)
    equations = group.check_lower[which] == group.check_upper[which]
    if equations.any():
        system, own = group.system, group.inputs[which]
        generic = inputs + (0.01 * np.abs(inputs) + 1e-9) * np.cos(np.arange(len(inputs))) ** 2
        values, entries = system.linearize(np.hstack([group.guess[which], generic[own]]), which)
        for e, check in np.argwhere(equations):
            row = group.checks.start + check
            at = np.flatnonzero(system.jacobian_rows == row)
            columns = own[e, system.jacobian_columns[at] - group.n_states]
            numbers = np.append(entries[e, at][np.argsort(columns)], values[e, row])
            key = np.sort(columns).tobytes() + numbers.astype(np.float32).tobytes()
            kept[e, check] = key not in seen and (task.lower < task.upper)[columns].any()
            seen.add(key)
    return kept

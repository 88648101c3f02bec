"""The multi-experiment NLP that IPOPT solves.

Its variables are the decision variables, one whitened residual for each measurement, and the
states of each experiment. With the residuals as variables, the Hessian of S is diagonal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyestim.likelihood.terms import LossValues, PriorValues
from pyestim.likelihood.weights import Weights
from pyestim.model.equations import MESH_TOLERANCE
from pyestim.model.evaluator import Evaluator
from pyestim.model.model import Point
from pyestim.model.sensitivities import RowTangent
from pyestim.optimize.objective import Objective
from pyestim.records import Variables
from pyestim.support.arrays import Floats, Indices, Mask, any_along, sum_by
from pyestim.support.budget import note_points
from pyestim.support.tolerances import TRIAL_ACCURACY

_HOLDS = 1e-4  # in the rows' own units: an iterate whose objective means something
_SHAKE, _SHAKE_AT_ZERO = 0.01, 1e-9  # Equations are compared at a point that is no special one.


@dataclass(frozen=True, eq=False)
class Part:
    """Where the experiments of a group are in the NLP. A row at -1 is not a constraint."""

    g: int
    group: Evaluator
    which: Indices
    counts: Floats
    columns: Indices
    rows: Indices

    @property
    def state_columns(self) -> Indices:
        return self.columns[:, : self.group.n_states]


class ExtensiveForm:
    """An objective as an `ipopt.Program`. Its first rows tie each residual to its output."""

    def __init__(self, objective: Objective, point: Point) -> None:
        self.objective = objective
        data, variables, errors = objective.data, objective.variables, objective.likelihood.errors
        counts = data.measurement_counts
        self.used = used = np.flatnonzero((counts > 0) & np.isfinite(errors.weights.sigma))
        self._counts, self._measured = counts[used], data.value[used]
        self._colouring = errors.weights.colouring_matrix()[used][:, used].tocoo()
        # Weights that mix neighbours go into the objective, where they stay sparse.
        mixing = errors.weights.mixing_matrix
        self._squares = None
        if mixing is not None:
            self._mixing = mixing[used][:, used]
            squares = self._mixing.T @ (self._mixing * self._counts[:, None])
            self._squares = sparse.tril(squares).tocoo()
        self.decisions = slice(len(variables))
        self.residuals = slice(len(variables), len(variables) + len(used))
        self.states = slice(self.residuals.stop, None)
        row_of = np.full(len(data), -1)
        row_of[used] = np.arange(len(used))

        self.parts: list[Part] = []
        unlimited = np.full(len(used), np.inf)
        lower, upper = [variables.lower.copy(), -unlimited], [variables.upper.copy(), unlimited]
        row_lower, row_upper = [self._measured], [self._measured]
        n, m = self.residuals.stop, len(used)
        seen: set[bytes] = set()
        prior = self._priors(point.decisions).jacobian != 0
        involved = any_along(prior, 0)
        for g, group in enumerate(objective.model.groups):
            which = np.flatnonzero(data.counts[group.experiments])
            if not len(which):
                continue
            states = n + np.arange(len(which) * group.n_states).reshape(len(which), -1)
            zeros = np.zeros(states.shape)
            needed = _needed_checks(group, which, variables, point.decisions, seen)
            idle = _idle_states(group, objective.model.columns(point, g)[which], which)
            kept = np.hstack([~idle, needed])
            rows = np.full((len(which), group.equations.system.n_rows), -1)
            rows[:, : group.equations.check_rows.stop][kept] = m + np.arange(kept.sum())
            rows[:, group.equations.output_rows] = row_of[group.outputs[which]]
            columns = np.hstack([states, group.decisions[which]])
            counted = data.counts[group.experiments[which]]
            self.parts.append(Part(g, group, which, counted, columns, rows))
            low, high = _tolerant_bounds(group, point.states[g][which], which)
            as_it_is = point.states[g][which].clip(low, high)
            lower.append(np.where(idle, as_it_is, low).ravel())
            upper.append(np.where(idle, as_it_is, high).ravel())
            row_lower.append(np.hstack([zeros, group.check_lower[which]])[kept])
            row_upper.append(np.hstack([zeros, group.check_upper[which]])[kept])
            appearing = group.equations.system.jacobian_columns
            involved[columns[:, appearing[appearing >= group.n_states]]] = True
            n, m = n + states.size, m + int(kept.sum())
        # The barrier would push a variable that is in no equation away from its bounds.
        lower[0][~involved] = upper[0][~involved] = point.decisions[~involved]
        self.lower, self.upper = np.concatenate(lower), np.concatenate(upper)
        self.row_lower, self.row_upper = np.concatenate(row_lower), np.concatenate(row_upper)
        pattern = sparse.csr_array(prior)
        self._prior_pairs = sparse.tril(pattern.T @ pattern).nonzero()
        self._lay_out_derivatives()

    def _lay_out_derivatives(self) -> None:
        first, parts = self.residuals.start, self.parts
        of_rows = (p.rows[:, p.group.equations.system.jacobian_rows] for p in parts)
        rows = np.concatenate([self._colouring.row, *of_rows], None)
        of_groups = (p.columns[:, p.group.equations.system.jacobian_columns] for p in parts)
        columns = np.concatenate([first + self._colouring.col, *of_groups], None)
        self._constrains = rows >= 0
        self.jacobian_pattern = (rows[self._constrains], columns[self._constrains])

        def hessian_side(side: int) -> Indices:
            entries = (p.columns[:, p.group.equations.system.hessian_pattern[side]] for p in parts)
            diagonal = np.arange(first, self.residuals.stop)
            if self._squares is not None:
                diagonal = first + (self._squares.row, self._squares.col)[side]
            return np.concatenate([diagonal, self._prior_pairs[side], *entries], None)

        self.hessian_pattern = (hessian_side(0), hessian_side(1))

    def pack(self, point: Point) -> Floats:
        """The NLP's variables at a point."""
        measured, predicted = self.objective.data.value, self.objective.model.outputs(point)
        finite = np.where(np.isfinite(predicted), predicted, measured)
        weights = self.objective.likelihood.errors.weights
        white = Weights.whiten(weights, np.arange(len(measured)), measured - finite)
        states = [point.states[part.g][part.which].ravel() for part in self.parts]
        return np.concatenate([point.decisions, white[self.used], *states])

    def unpack(self, x: Floats, others: Point) -> Point:
        """The point at `x`, with experiments that do not count as in `others`."""
        states = [states.copy() for states in others.states]
        for part in self.parts:
            states[part.g][part.which] = x[part.state_columns]
        return Point(x[self.decisions].copy(), tuple(states))

    def _priors(self, x: Floats) -> PriorValues:
        return self.objective.likelihood.expand_priors(x[self.decisions])

    def _loss(self, x: Floats) -> LossValues:
        white = x[self.residuals] if self._squares is None else self._mixing @ x[self.residuals]
        return self.objective.likelihood.errors.loss(white, self._measured, self.used)

    def values(self, x: Floats) -> tuple[float, Floats]:
        f = self._counts @ self._loss(x).value + self._priors(x).values.sum()
        g = np.zeros(len(self.row_lower) + 1)  # The spare last entry takes the rows at -1.
        g[: len(self.used)] = self._colouring @ x[self.residuals]
        for part in self.parts:
            values = part.group.equations.system.values(x[part.columns], part.which)
            g[part.rows] += values
            if part.group.has_cost:
                f += part.counts @ values[:, -1]
        if not (np.abs(g[:-1] - g[:-1].clip(self.row_lower, self.row_upper)) > _HOLDS).any():
            note_points(np.array([f]), x[None, self.decisions])
        return float(f), g[:-1]

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        gradient, priors = np.zeros(len(x)), self._priors(x)
        gradient[self.decisions] = -2 * priors.residuals @ priors.jacobian
        slopes = 2 * self._counts * self._loss(x).derivative
        gradient[self.residuals] = slopes if self._squares is None else self._mixing.T @ slopes
        pieces = [self._colouring.data]
        for part in self.parts:
            system = part.group.equations.system
            entries = system.linearize(x[part.columns], part.which)[1]
            pieces.append(entries.ravel())
            if part.group.has_cost:
                of_cost = system.jacobian_rows == system.n_rows - 1
                where = part.columns[:, system.jacobian_columns[of_cost]]
                gradient += sum_by(where, entries[:, of_cost] * part.counts[:, None], len(x))
        return gradient, np.concatenate(pieces)[self._constrains]

    def hessian(self, x: Floats, weight: float, multipliers: Floats) -> Floats:
        used, pairs = np.unique(np.concatenate(self._prior_pairs), return_inverse=True)
        prior = self._priors(x).jacobian[:, used]
        precision = (prior.T @ prior)[tuple(pairs.reshape(2, -1))]
        squares = self._squares
        of_data = self._counts * self._loss(x).curvature if squares is None else squares.data
        entries = (of_data, precision)
        pieces, padded = [2 * weight * np.concatenate(entries)], np.append(multipliers, 0.0)
        for part in self.parts:
            weights = padded[part.rows]
            if part.group.has_cost:
                weights[:, -1] = weight * part.counts
            system = part.group.equations.system
            pieces.append(system.hessian(x[part.columns], part.which, weights).ravel())
        return np.concatenate(pieces)


def _needed_checks(
    group: Evaluator, which: Indices, variables: Variables, decisions: Floats, seen: set[bytes]
) -> Mask:
    """Which checks to keep, so that IPOPT's Jacobian has full rank.

    Each experiment repeats an equation among shared parameters, and one among held parameters is
    beyond the solver's reach.
    """
    equations = group.equality_checks[which]
    equations[:, equations.shape[1] - group.n_anchors :] = False  # These are each one's own.
    kept = ~equations
    if equations.any():
        system, positions = group.equations.system, group.decisions[which]
        uneven = np.cos(np.arange(len(decisions))) ** 2
        generic = decisions + (_SHAKE * np.abs(decisions) + _SHAKE_AT_ZERO) * uneven
        z = np.hstack([group.guess[which], generic[positions]])
        values, entries = system.linearize(z, which)
        for e, check in np.argwhere(equations):
            row = group.equations.check_rows.start + check
            at = np.flatnonzero(system.jacobian_rows == row)
            columns = positions[e, system.jacobian_columns[at] - group.n_states]
            numbers = np.append(entries[e, at][np.argsort(columns)], values[e, row])
            key = np.sort(columns).tobytes() + numbers.astype(np.float32).tobytes()
            kept[e, check] = key not in seen and variables.movable[columns].any()
            seen.add(key)
    return kept


def _idle_states(group: Evaluator, z: Floats, which: Indices) -> Mask:
    """Of solved instances. With their equations in it, IPOPT's Jacobian would lack full rank."""
    equations, none = group.equations, np.zeros((len(z), group.n_states), dtype=bool)
    if equations.idle(z, *equations.system.linearize(z, which)) is None:
        return none
    tangent = RowTangent(group, z, which)
    is_solved = tangent.sensitivities.usable & (
        tangent.sensitivities.infeasibility < TRIAL_ACCURACY
    )
    return none if tangent.idle is None else tangent.idle & is_solved[:, None]


def _tolerant_bounds(group: Evaluator, states: Floats, which: Indices) -> tuple[Floats, Floats]:
    """The bounds of the states, widened for the families that pass theirs only as the mesh does."""
    (lower, upper), equations = group.bounds(which), group.equations
    if not group.n_states:
        return lower, upper
    worst = equations.largest_in_family(group.overshoot(states, which))[:, equations.square.family]
    is_slight = (worst > 0) & (worst <= MESH_TOLERANCE)
    slack = np.where(is_slight, MESH_TOLERANCE * group.typical(states), 0.0)
    low, high = group.natural_limits(which)
    return lower - slack * low, upper + slack * high

"""The criterion of a design as a function of its inputs and sampling times, with its gradient.

It holds arrays and no Pyomo object, so that it can be sent to other processes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyestim.designs.criteria import Criterion
from pyestim.designs.response import PlannedModel, PlannedRuns
from pyestim.designs.space import Box, Times
from pyestim.model.evaluator import Evaluator
from pyestim.support.arrays import Floats, Indices, Mask, any_along, diagonals
from pyestim.support.tolerances import SOLVER_ERROR


class Whitened(NamedTuple):
    """For each draw and run. `root` times itself is what the run says of the shared columns."""

    root: Floats
    following: Floats  # how all columns move with the shared ones, once the run's own are refitted
    whitening: Floats | None


@dataclass(frozen=True, eq=False)
class Goal:
    """Its columns are first those that all runs share, and then those that each has of its own."""

    responses: tuple[PlannedModel, ...]
    prior: Floats  # a root of what is known of the shared columns
    local_prior: Floats  # one for a random deviation, and zero for a local parameter
    correlation: Floats | None
    criterion: Criterion
    box: Box
    times: Times | None

    @property
    def n_shared(self) -> int:
        return int(self.prior.shape[1])

    @property
    def n_draws(self) -> int:
        return len(self.responses[0].decisions)

    @cached_property
    def known(self) -> Floats:
        return self.prior.T @ self.prior

    @cached_property
    def is_equality(self) -> Mask:
        return np.concatenate([response.limits.is_equality for response in self.responses])

    @cached_property
    def tolerances(self) -> Floats:
        return np.concatenate([response.limits.tolerance for response in self.responses])

    def on(self, groups: Sequence[Evaluator]) -> Goal:
        """With the models on other meshes."""
        pairs = zip(self.responses, groups, strict=True)
        return replace(self, responses=tuple(replace(each, group=group) for each, group in pairs))

    def along(self, basis: Floats, criterion: Criterion) -> Goal:
        """With the shared columns combined as those of `basis` say."""

        def turned(columns: Floats) -> Floats:
            shared, local = np.split(columns, [self.n_shared], axis=-1)
            return np.concatenate([shared @ basis, local], axis=-1)

        responses = tuple(
            replace(each, by_slopes=turned(each.by_slopes), by_value=turned(each.by_value))
            for each in self.responses
        )
        return replace(self, responses=responses, prior=self.prior @ basis, criterion=criterion)

    def measured(self, chosen: Indices | None) -> Indices | None:
        """None stands for all that is labelled."""
        return None if chosen is None or self.times is None else self.times.measured(chosen)

    @cached_property
    def _whitening_of_all(self) -> Floats | None:
        matrix = self.correlation
        return None if matrix is None else np.linalg.inv(np.linalg.cholesky(matrix))

    def _whitening(self, rows: Indices | None) -> Floats | None:
        if rows is None or self.correlation is None:
            return self._whitening_of_all
        matrices = np.pad(self.correlation, (0, 1))[rows[:, :, None], rows[:, None, :]]
        diagonals(matrices)[rows == len(self.correlation)] = 1.0
        return np.linalg.inv(np.linalg.cholesky(matrices))

    def picked(self, scaled: Floats, rows: Indices | None) -> tuple[Floats, Floats | None]:
        """Those rows of each run without their correlations, and the matrices that do that."""
        if rows is not None:
            runs = np.arange(len(rows)) if scaled.shape[1] > 1 else np.zeros(len(rows), dtype=int)
            scaled = np.pad(scaled, [(0, 0), (0, 0), (0, 1), (0, 0)])[:, runs[:, None], rows]
        whitening = self._whitening(rows)
        return (scaled if whitening is None else whitening @ scaled), whitening

    def whitened(self, scaled: Floats, rows: Indices | None) -> Whitened:
        """`scaled` is by draw, run, measurement and column. One run may serve for many `rows`."""
        white, whitening = self.picked(scaled, rows)
        shared, local = np.split(white, [self.n_shared], axis=-1)
        if not local.size:
            return Whitened(shared, np.eye(self.n_shared), whitening)
        normal = local.swapaxes(-1, -2) @ local
        diagonals(normal)[:] = diagonals(normal) * (1 + 1e-13) + self.local_prior + 1e-200
        refitted = -np.linalg.solve(normal, local.swapaxes(-1, -2) @ shared)
        size = self.n_shared
        unmoved = np.broadcast_to(np.eye(size), (*refitted.shape[:2], size, size))
        of_prior = self.local_prior[:, None] * refitted
        root = np.concatenate([shared + local @ refitted, of_prior], axis=2)
        return Whitened(root, np.concatenate([unmoved, refitted], axis=2), whitening)

    def informations(self, scaled: Floats, rows: Indices | None) -> Floats:
        """What each run adds, by draw and run."""
        root = self.whitened(scaled, rows).root
        return root.swapaxes(-1, -2) @ root

    def values(self, added: Floats) -> Floats:
        """The criterion for each design, given the information that it adds under each draw."""
        return self.criterion.averaged(self.criterion(self.known + added)[0])[0]


class Trial:
    """Some runs at given inputs, solved and differentiated.

    Attributes:
        scaled: The columns over σ, by draw, run and measurement. It is zero where unsolved.
        solved: Which runs have a solution at the estimates.
        is_sound: Which of those are no false root. The others count as saying nothing.
    """

    def __init__(
        self, goal: Goal, inputs: Floats, near: Trial | None = None, with_draws: bool = True
    ) -> None:
        """The states start from those of a `near` trial."""
        self.goal, self.inputs, draws = goal, inputs, goal.n_draws if with_draws else 1
        guesses = [part.states for part in near.parts] if near else [None] * len(goal.responses)
        pairs = zip(goal.responses, guesses, strict=True)
        self.parts: list[PlannedRuns] = [PlannedRuns(x, inputs, draws, guess) for x, guess in pairs]
        self._compared = [part for part in self.parts if part.response.is_compared]
        self.sigma = np.sqrt(sum(part.sigma**2 for part in self._compared))
        solved = np.all([part.solved for part in self.parts], axis=0)
        # A prediction of zero has no σ in logarithms, and no sensitivity either.
        is_sound = np.all([part.solved & ~part.is_astray for part in self.parts], axis=0)
        usable = is_sound[:, None] & (self.sigma > 0)
        self._weights = np.where(usable, 1 / self.sigma, 0.0)[:, :, None]
        columns = np.where(usable[:, :, None], sum(part.columns for part in self._compared), 0.0)
        self.scaled = (columns * self._weights).reshape(draws, len(inputs), *columns.shape[1:])
        self.solved, self.is_sound = solved[: len(inputs)], is_sound[: len(inputs)]

    def root(self, rows: Indices | None) -> Floats:
        """Of what each run says at the estimates, with round-off taken for the zero that it is."""
        root = self.goal.whitened(self.scaled[:1], rows).root[0]
        signal = (np.nan_to_num(self._compared[0].predicted) * self._weights[:, :, 0])[: len(root)]
        least = SOLVER_ERROR * np.linalg.norm(signal, axis=1)[:, None]
        is_seen = np.linalg.norm(root, axis=1) > least
        is_seen &= np.linalg.norm(root, axis=1) > SOLVER_ERROR**2
        return root * (is_seen | any_along(self.goal.prior, 0))[:, None, :]

    def value(self, rows: Indices | None) -> float:
        if not self.solved.all():
            return np.inf
        return float(self.goal.values(self.goal.informations(self.scaled, rows).sum(axis=1)))

    def value_and_gradient(
        self, rows: Indices | None, criterion: Criterion
    ) -> tuple[float, Floats]:
        """The gradient is in the inputs of each run."""
        root, following, whitening = self.goal.whitened(self.scaled, rows)
        values, slopes = criterion(self.goal.known + (root.swapaxes(-1, -2) @ root).sum(axis=1))
        value, shares = criterion.averaged(values)
        if not (self.solved.all() and np.isfinite(value)):
            return np.inf, 0 * self.inputs
        draws, runs, count, width = self.scaled.shape
        measured = root[:, :, : count if rows is None else rows.shape[1]]
        back = 2 * measured @ (shares[:, None, None] * slopes)[:, None] @ following.swapaxes(-1, -2)
        back = back if whitening is None else whitening.swapaxes(-1, -2) @ back
        if rows is not None:
            back, picked = np.zeros((draws, runs, count + 1, width)), back
            back[:, np.arange(runs)[:, None], rows] = picked
        back = back[:, :, :count].reshape(-1, count, width)
        by_log_sigma = -(back * self.scaled.reshape(back.shape)).sum(axis=2)
        gradient: Any = 0
        for part in self._compared:
            share = np.nan_to_num(part.sigma / self.sigma) ** 2
            gradient += part.gradient(back * self._weights, by_log_sigma * share)
        return float(value), np.reshape(gradient, (draws, *self.inputs.shape)).sum(axis=0)

    @cached_property
    def margins(self) -> tuple[Floats, Floats]:
        """By run and limit of any model: how far it is inside, and the size of the quantity."""
        margins, sizes = zip(*(part.margins for part in self.parts), strict=True)
        return np.hstack(margins), np.hstack(sizes)

    @cached_property
    def excess(self) -> Floats:
        """By run and limit, how far it is broken as a share of its quantity; negative if inside."""
        shares = np.nan_to_num(np.divide(*self.margins)) * self.solved[:, None]
        return np.where(self.goal.is_equality, np.abs(shares), -shares)

    @property
    def broken(self) -> Mask:
        return self.excess > self.goal.tolerances

    @property
    def feasible(self) -> Mask:
        return self.solved & ~any_along(self.broken, 1)

    def margin_slopes(self, chosen: Mask) -> Floats:
        """By run, chosen limit and input."""
        ends = np.cumsum([len(part.response.limits.bound) for part in self.parts])[:-1]
        pairs = zip(self.parts, np.split(chosen, ends), strict=True)
        return np.nan_to_num(np.hstack([part.margin_slopes(weight) for part, weight in pairs]))

"""What is minimised."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyestim.likelihood.likelihood import Likelihood
from pyestim.likelihood.terms import PriorTerm
from pyestim.matrices import Blocks
from pyestim.model.model import Model, Point
from pyestim.records import Data, Variables
from pyestim.support.arrays import Floats, Mask

MOST_FREE_VARIABLES = 200  # The reduced problem is dense, so beyond this IPOPT is faster.


@dataclass(frozen=True)
class SolverOptions:
    """The `options` and `verbose` of a fit."""

    ipopt: Mapping[str, Any] = field(default_factory=dict)
    verbose: bool = False

    def limit(self, iterations: int) -> int:
        """IPOPT's `max_iter` limits the other solvers too."""
        try:
            return min(iterations, max(int(float(self.ipopt.get("max_iter", iterations))), 0) + 1)
        except (TypeError, ValueError, OverflowError):
            return iterations  # IPOPT refuses such a value, and says why.


@dataclass(frozen=True, eq=False)
class Objective:
    """The likelihood of the data under the model, as a function of the decision variables.

    A *batch* is several objectives, its *members*, that share their model. They differ in their
    bounds, data or priors, which then have a row for each.
    """

    model: Model
    variables: Variables
    data: Data
    likelihood: Likelihood
    options: SolverOptions = field(default_factory=SolverOptions)

    @property
    def is_reducible(self) -> bool:
        """Whether the states are best eliminated, which leaves residuals and bounds alone."""
        return self.eliminates_states and not self.model.has_cost

    @property
    def eliminates_states(self) -> bool:
        """The same for any objective, whether or not it has residuals."""
        few = len(self.variables) - self.variables.n_parameters <= MOST_FREE_VARIABLES
        return few and not self.model.has_anchors

    @property
    def data_size(self) -> Any:
        """The whitened length of the data, against which round-off in S is judged."""
        return self.likelihood.errors.size(self.data.value, self.data.measurement_counts)

    @property
    def dof(self) -> Any:
        """Roughly the degrees of freedom, so that S over it is s². For a batch, by member."""
        count = self.data.measurement_counts.sum(axis=-1) - self.variables.movable.sum(axis=-1)
        return np.maximum(count, 1.0)

    @property
    def involved(self) -> Mask:
        """The variables that are shared, or belong to an experiment that counts."""
        return self.variables.shared | (self.data.counts[..., self.variables.owner] > 0)

    @property
    def work(self) -> int:
        """About how many numbers one linearisation handles."""
        groups = self.model.groups
        per_group = (len(g.experiments) * g.traits.size * (5 + g.n_decisions) for g in groups)
        return sum(per_group) // 8 + len(self.variables) * self.blocks.width // 8 + 1

    @cached_property
    def blocks(self) -> Blocks:
        """The decision variables by run. A prior may tie any of its own together."""
        variables, likelihood = self.variables, self.likelihood
        is_dense = likelihood.joint is not None or self.model.has_cost or self.model.has_anchors
        if not Blocks.would_pay(variables.owner) or is_dense:
            return Blocks.whole(len(variables))
        in_priors = likelihood.in_priors(len(variables))
        return Blocks.by_owner(variables.owner, len(variables.experiments), in_priors)

    def as_at(self, point: Point) -> Objective:
        """With the random parameters as each run has them at that point."""
        if self.likelihood.joint is None or point.noise is None:
            return self
        deviations = self.likelihood.joint.random.deviations(point.noise)
        return replace(self, model=self.model.deviating(deviations))

    def with_variables(self, **changes: Any) -> Objective:
        return replace(self, variables=replace(self.variables, **changes))

    def with_data(self, **changes: Any) -> Objective:
        return replace(self, data=replace(self.data, **changes))

    def with_priors(self, priors: Iterable[PriorTerm]) -> Objective:
        return replace(self, likelihood=replace(self.likelihood, priors=tuple(priors)))

    def holding(self, positions: Any, values: Floats) -> Objective:
        """A batch whose members each hold some variables at one row of `values`.

        `positions` says which: one list for all members, or a row for each.
        """
        batch = self.batch(len(values))
        lower, upper = batch.variables.lower.copy(), batch.variables.upper.copy()
        held = (np.arange(len(values))[:, None], np.asarray(positions, dtype=np.intp))
        lower[held] = upper[held] = values
        return batch.with_variables(lower=lower, upper=upper)

    def batch(self, size: int) -> Objective:
        """A batch of that size, in which whatever does not vary is repeated."""
        return self._map(lambda values: np.broadcast_to(values, (size, values.shape[-1])))

    def members(self, rows: int | list[int]) -> Objective:
        """One member of a batch as a plain objective, or several as a batch."""
        priors = (prior.members(rows) for prior in self.likelihood.priors)
        return self._map(lambda values: values[rows]).with_priors(priors)

    def _map(self, change: Callable[[Floats], Floats]) -> Objective:
        variables, data = self.variables, self.data
        changed = self.with_variables(lower=change(variables.lower), upper=change(variables.upper))
        value, side, counts = map(change, (data.value, data.side, data.counts))
        return changed.with_data(value=value, side=side, counts=counts)

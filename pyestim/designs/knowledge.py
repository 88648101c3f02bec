"""What is known of the parameters: before the planned runs, and once they have been made."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from pyestim.designs.goal import Goal, Trial
from pyestim.estimation.decomposition import RANK_TOLERANCE, decompose, upper_triangle
from pyestim.estimation.estimate import Estimate
from pyestim.frontend.reading import Unknown
from pyestim.records import SHARED, Variables
from pyestim.support.arrays import Floats, Indices, Mask, any_along, ratio
from pyestim.support.errors import ArgumentError, ModelError, listing
from pyestim.support.tolerances import TAKES_PART

_DRAWN_PAIRS = 16
_NEAREST = 0.01  # A draw keeps this share of the estimate's distance from a bound.


@dataclass(frozen=True, eq=False)
class Knowledge:
    """The parameters are `theta + directions @ x`.

    The first `n_known` entries of x have unit variance, and nothing is known of the others. A
    parameter that the fit holds, at a given value or at a bound, is in no direction.
    """

    variables: Variables
    theta: Floats
    directions: Floats
    n_known: int
    between_runs: Floats  # the standard deviation of a random parameter, in its own units
    local_values: dict[str, float] = field(default_factory=dict)  # of the fitted runs, by name

    @property
    def sizes(self) -> Floats:
        """What relative errors are relative to."""
        return np.where(self.theta == 0, 1.0, np.abs(self.theta))

    @property
    def shared(self) -> dict[str, int]:
        names = self.variables.parameters
        return {name: j for j, name in enumerate(names) if self.variables.shared[j]}

    def draws(self, seed: int) -> Floats:
        """Rows that stand for the fit's uncertainty: Sobol points, and their opposites."""
        from scipy.stats import qmc

        uniform = qmc.Sobol(self.n_known, seed=np.random.default_rng(seed)).random(_DRAWN_PAIRS)
        normal = special.ndtri(uniform.clip(1e-3, 1 - 1e-3))
        normal /= np.sqrt(np.mean(normal**2, axis=0))
        steps = np.vstack([normal, -normal]) @ self.directions[:, : self.n_known].T
        theta, variables = self.theta, self.variables
        in_logs = theta * np.exp(ratio(steps, theta) * variables.logs)
        bounds = np.array([variables.lower, variables.upper])
        lower, upper = theta + (1 - _NEAREST) * (bounds - theta)
        return np.clip(np.where(variables.logs, in_logs, theta + steps), lower, upper)


def knowledge_of(estimate: Estimate | None, unknowns: list[Unknown]) -> Knowledge:
    """From a fit, if there is one. Any further shared unknowns of the planned run are added."""
    nothing = np.empty(0)
    if estimate is None:
        none = Variables([], [], 0, np.empty(0, int), [], nothing, nothing, nothing, nothing > 0)
        known = Knowledge(none, nothing, np.empty((0, 0)), 0, nothing)
    else:
        known = _from_fit(estimate)
    shared = known.shared
    new = [unknown for unknown in unknowns if not unknown.local and unknown.name not in shared]
    if shared and new and len(new) == sum(not unknown.local for unknown in unknowns):
        raise ModelError(
            f"none of its unknowns ({listing(u.name for u in new)}) is a parameter of the fit "
            f"({listing(shared)}). Give them the same names as in the fitted models."
        )
    if blank := [u.name for u in unknowns if math.isnan(u.start) and u.name not in shared]:
        raise ModelError(
            f"{listing(blank)} has no value to design at. Initialise it, or give a fit."
        )
    return _extended(known, new)


def _from_fit(estimate: Estimate) -> Knowledge:
    if estimate.model.has_cost:
        raise ArgumentError(
            "A design needs the noise of the measurements, and this fit has a custom objective "
            "that is no sum of squares. Fit labelled outputs with a noise model instead."
        )
    information, theta = estimate.information, estimate.theta
    variables = estimate.variables.only_parameters()
    is_local = ~variables.shared
    local = dict(zip(estimate.names(is_local), theta[is_local].tolist(), strict=True))
    if information.root.blocks.is_whole:
        known = estimate.covariance_root
        unknown = information.unit[:, None] * information.null.dense
    else:  # So many local parameters would be most of the work, and no new run measures them.
        known, unknown = _of_shared(estimate, variables.shared)
        theta, variables = theta[variables.shared], variables.only(variables.shared)
    if (variance := estimate.scale.variance) > 0:  # The fit may have been unable to estimate it.
        known = known * math.sqrt(variance)
    sizes, between = np.where(theta == 0, 1.0, np.abs(theta)), np.zeros(len(theta))
    unknown /= np.linalg.norm(unknown / sizes[:, None], axis=0)
    if (deviations := estimate.model.deviations) is not None:
        unit = np.where(deviations.logs | deviations.relative, sizes[deviations.positions], 1)
        between[deviations.positions] = np.sqrt(estimate.noise.variances_between_runs) * unit
    return Knowledge(variables, theta, np.hstack([known, unknown]), known.shape[1], between, local)


def _of_shared(estimate: Estimate, shared: Mask) -> tuple[Floats, Floats]:
    """The known and the unknown directions of the shared parameters, with the local ones free."""
    information, unit = estimate.information, estimate.information.unit[shared, None]
    null = information.null.values[shared, : information.null.blocks.shared]
    null = linalg.orth(null, TAKES_PART) if np.any(np.abs(null) > TAKES_PART) else null[:, :0]
    root = estimate.border_root[shared] / unit
    left, values, _ = np.linalg.svd(root - null @ (null.T @ root), full_matrices=False)
    kept = values > RANK_TOLERANCE * np.linalg.norm(root)
    return unit * (left * values)[:, kept], unit * null


def _extended(known: Knowledge, new: list[Unknown]) -> Knowledge:
    old, count = known.variables, len(new)
    start, lower, upper = np.reshape([(u.start, u.lower, u.upper) for u in new], (-1, 3)).T
    variables = replace(
        old.with_free([unknown.name for unknown in new], [], start),
        units=old.units + [unknown.unit for unknown in new],
        n_parameters=len(old) + count,
        owner=np.append(old.owner, np.full(count, SHARED)),
        lower=np.append(old.lower, lower),
        upper=np.append(old.upper, upper),
    )
    directions = np.pad(known.directions, (0, count))
    if count:
        directions[-count:, -count:] = np.diag(np.where(start == 0, 1.0, np.abs(start)))
    theta, between = np.append(known.theta, start), np.pad(known.between_runs, (0, count))
    return replace(
        known, variables=variables, theta=theta, directions=directions, between_runs=between
    )


@dataclass(frozen=True, eq=False)
class Precision:
    """`root` is that of the information along the directions of `knowledge`."""

    knowledge: Knowledge
    root: Floats

    @classmethod
    def before(cls, known: Knowledge) -> Precision:
        return cls(known, np.eye(known.n_known, known.directions.shape[1]))

    @classmethod
    def after(
        cls, known: Knowledge, goal: Goal, inputs: Floats, chosen: Indices | None
    ) -> Precision:
        roots = Trial(goal, inputs, with_draws=False).root(goal.measured(chosen))
        return cls(known, np.vstack([goal.prior, *roots]))

    @cached_property
    def _parts(self) -> tuple[Floats, Floats, Floats]:
        return split_directions(self.root)

    @property
    def basis(self) -> Floats:
        return self._parts[0]

    def variances(self, gradients: Floats) -> Floats:
        """Of quantities with these gradients in the parameters. Infinite if undetermined."""
        return variances_along(gradients @ self.knowledge.directions, *self._parts)

    @cached_property
    def covariance(self) -> Floats:
        """Marked as a fit's is: infinite if undetermined, NaN at a bound, and zero if fixed."""
        root = self.knowledge.directions @ self.basis
        matrix, undetermined = root @ root.T, np.isinf(self.variances(np.eye(len(root))))
        is_held = ~any_along(self.knowledge.directions, 1)
        absent = undetermined | (is_held & self.knowledge.variables.movable)
        matrix[absent], matrix[:, absent] = np.nan, np.nan
        matrix[undetermined, undetermined] = np.inf
        return matrix

    @property
    def stderr(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    @property
    def information(self) -> Floats:
        """In the parameters' own units. It is zero for those that are held."""
        directions = self.knowledge.directions
        unit = ratio(1.0, np.linalg.norm(directions, axis=1))
        root = self.root @ np.linalg.pinv(directions * unit[:, None]) * unit
        return root.T @ root


def split_directions(root: Floats) -> tuple[Floats, Floats, Floats]:
    """As `decompose`, for a root of any height."""
    return decompose(upper_triangle(root), np.ones(root.shape[1], dtype=bool))


def variances_along(gradients: Floats, basis: Floats, null: Floats, unit: Floats) -> Floats:
    scaled = gradients * unit
    is_hidden = np.linalg.norm(scaled @ null, axis=1) > TAKES_PART * np.linalg.norm(scaled, axis=1)
    return np.where(is_hidden, np.inf, ((gradients @ basis) ** 2).sum(axis=1))


def separation(goal: Goal, inputs: Floats, chosen: Indices | None) -> float:
    """dᵀ(Σ₁ + Σ₂)⁻¹d, for a goal of discrimination in its first coordinates."""
    root = np.vstack([goal.prior, *Trial(goal, inputs).root(goal.measured(chosen))])
    return float(1 / variances_along(goal.criterion.gradients, *split_directions(root))[0])

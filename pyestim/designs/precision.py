"""How well the parameters will be known once a design has been run."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyestim.designs.goal import Goal, Trial
from pyestim.designs.knowledge import Knowledge
from pyestim.estimation.decomposition import decompose
from pyestim.support.arrays import Floats, Indices, Mask, any_along, ratio
from pyestim.support.tolerances import TAKES_PART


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

    @property
    def moves(self) -> Mask:
        """The parameters that the fit does not hold."""
        return any_along(self.knowledge.directions, 1)

    def variances(self, gradients: Floats) -> Floats:
        """Of quantities with these gradients in the parameters. Infinite if undetermined."""
        return variances_along(gradients @ self.knowledge.directions, *self._parts)

    @cached_property
    def covariance(self) -> Floats:
        """Marked as a fit's is: infinite if undetermined, NaN at a bound, and zero if fixed."""
        root = self.knowledge.directions @ self.basis
        matrix, undetermined = root @ root.T, np.isinf(self.variances(np.eye(len(root))))
        absent = undetermined | (~self.moves & self.knowledge.variables.movable)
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
    square = np.linalg.qr(np.vstack([root, 0 * np.eye(root.shape[1])]), mode="r")
    return decompose(np.asarray(square), np.ones(root.shape[1], dtype=bool))


def variances_along(gradients: Floats, basis: Floats, null: Floats, unit: Floats) -> Floats:
    scaled = gradients * unit
    is_hidden = np.linalg.norm(scaled @ null, axis=1) > TAKES_PART * np.linalg.norm(scaled, axis=1)
    return np.where(is_hidden, np.inf, ((gradients @ basis) ** 2).sum(axis=1))


def separation(goal: Goal, inputs: Floats, chosen: Indices | None) -> float:
    """dᵀ(Σ₁ + Σ₂)⁻¹d, for a goal of discrimination in its first coordinates."""
    root = np.vstack([goal.prior, *Trial(goal, inputs).root(goal.measured(chosen))])
    return float(1 / variances_along(goal.criterion.gradients, *split_directions(root))[0])

"""Proposals that do not depend on where a walker is: a mixture that is fitted to earlier draws.

Where the posterior is near that mixture, nearly every draw is independent of the last.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pyestim.support.arrays import Floats

_MOST_PARTS, _ITERATIONS, _MOST_POINTS = 6, 20, 3000
_PER_ENTRY = 12  # distinct draws that a part needs for each entry of its covariance
_LEAST_DOF = 7.0  # of Student's t, whose tails cover what the draws have missed


@dataclass(frozen=True, eq=False)
class Mixture:
    """Of multivariate t distributions."""

    weights: Floats
    means: Floats
    roots: Floats  # Cholesky's

    @classmethod
    def standard(cls, size: int) -> Mixture:
        return cls(np.ones(1), np.zeros((1, size)), np.eye(size)[None])

    @property
    def _dof(self) -> float:
        return max(_LEAST_DOF, 2.0 * self.means.shape[1])

    def _by_part(self, points: Floats) -> Floats:
        white = np.linalg.solve(self.roots, (points - self.means[:, None]).transpose(0, 2, 1))
        sizes = np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)
        falls = (self._dof + points.shape[1]) / 2 * np.log1p((white**2).sum(axis=1) / self._dof)
        return np.asarray((np.log(self.weights) - sizes)[:, None] - falls)

    def __call__(self, points: Floats, random: Any) -> tuple[Floats, Floats]:
        """As emcee's `MHMove` wants it: new points, and the log-ratio of the two densities."""
        part = random.choice(len(self.weights), len(points), p=self.weights)
        white = random.standard_normal(points.shape)
        white /= np.sqrt(random.chisquare(self._dof, (len(points), 1)) / self._dof)
        new = self.means[part] + (self.roots[part] @ white[:, :, None])[:, :, 0]
        densities = np.logaddexp.reduce(self._by_part(np.vstack([points, new])), axis=0)
        return new, densities[: len(points)] - densities[len(points) :]


def fitted_mixture(draws: Floats, random: np.random.Generator) -> Mixture:
    """By expectation-maximisation, with as many parts as the draws can support."""
    size, distinct = draws.shape[1], len(np.unique(draws[:, 0]))
    points = draws[random.permutation(len(draws))[:_MOST_POINTS]]
    spread = points.std(axis=0) + 1e-9
    whole = np.atleast_2d(np.cov(points.T))
    # In many dimensions the draws say less of the correlations than the fit's covariance did.
    trust = distinct / (distinct + 6.0 * size**2)
    spread = spread**trust * np.exp(np.log(spread).mean() * (1 - trust))
    diagonal = np.diag(spread**2)
    whole = trust * whole + (1 - trust) * diagonal if size > 6 else whole + 1e-9 * diagonal
    count = int(np.clip(distinct // (_PER_ENTRY * size * (size + 1)), 1, _MOST_PARTS))
    root = np.linalg.cholesky(whole)
    if count == 1:
        return Mixture(np.ones(1), points.mean(axis=0)[None], root[None])
    mixture = Mixture(np.full(count, 1 / count), points[:count], np.tile(root, (count, 1, 1)))
    for _ in range(_ITERATIONS):
        shares = special.softmax(mixture._by_part(points), axis=0) + 1e-12
        totals = shares.sum(axis=1)
        means = shares @ points / totals[:, None]
        gaps = points - means[:, None]
        scatter = (gaps * shares[:, :, None]).transpose(0, 2, 1) @ gaps + (size + 2) * whole
        roots = np.linalg.cholesky(scatter / (totals + size + 2)[:, None, None])
        mixture = Mixture(totals / totals.sum(), means, roots)
    # One wide part gives every walker a way back, wherever it is.
    weights = np.append(0.9 * mixture.weights, 0.1)
    means = np.vstack([mixture.means, points.mean(axis=0)])
    return Mixture(weights, means, np.concatenate([mixture.roots, 1.3 * root[None]]))

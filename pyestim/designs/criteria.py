"""What makes one information matrix better than another."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from pyestim.estimation.decomposition import RANK_TOLERANCE
from pyestim.support.arrays import Floats, finite_rows, ratio
from pyestim.support.tolerances import TAKES_PART

# Added to information whose usual size is one, so that a singular design has a value and a slope.
_RIDGE = 1e-11
# E is a maximum, which has kinks. It is approached by norms of the eigenvalues, of these orders.
_NORMS = (8.0, 128.0, 4096.0)


@dataclass(frozen=True, eq=False)
class Criterion:
    """A function of the covariance C = L·M⁻¹·Lᵀ of some quantities, whose gradients L has.

    Its value is the logarithm of C's determinant for "D", of its trace for "A", and of its largest
    eigenvalue for "E". For "T" it is that of the one variance, whose inverse is the statistic.
    """

    kind: str
    gradients: Floats
    offset: float = 0.0
    norm: float = _NORMS[-1]

    @property
    def stages(self) -> list[Criterion]:
        """What to minimise in turn."""
        return [replace(self, norm=norm) for norm in _NORMS] if self.kind == "E" else [self]

    def within(self, basis: Floats, null: Floats, unit: Floats) -> Criterion | None:
        """In the coordinates of `basis`, without what `null` hides. None if nothing is left."""
        gradients = self.gradients
        lengths = np.linalg.norm(gradients * unit, axis=1)
        hidden = ratio((gradients * unit) @ null, lengths[:, None])
        if self.kind != "D":
            kept = gradients[(np.linalg.norm(hidden, axis=1) <= TAKES_PART) & (lengths > 0)]
            return replace(self, gradients=kept @ basis) if len(kept) else None
        if hidden.size and (largest := np.linalg.norm(hidden, 2)) > TAKES_PART:
            seen = linalg.null_space(hidden.T, TAKES_PART / largest)
            gradients = seen.T @ ratio(gradients, lengths[:, None])
        if not (gradients := gradients @ basis).any():
            return None
        lengths = np.linalg.norm(gradients, axis=1)
        _, values, rows = np.linalg.svd(ratio(gradients, lengths[:, None]), full_matrices=False)
        kept = values > RANK_TOLERANCE * values[0]
        offset = 2 * (np.log(values[kept]).sum() + np.log(lengths[lengths > 0]).sum())
        return replace(self, gradients=rows[kept], offset=float(offset))

    def _solved(self, information: Floats) -> Floats:
        size = information.shape[-1]
        largest = np.trace(information, axis1=-2, axis2=-1)[..., None, None]
        ridge = (_RIDGE + 1e-15 * largest) * np.eye(size)
        wanted = np.broadcast_to(self.gradients.T, (*information.shape[:-1], len(self.gradients)))
        return np.linalg.solve(information + ridge, wanted)

    def __call__(self, information: Floats) -> tuple[Floats, Floats]:
        """The values for a stack of matrices, and their derivatives in those matrices."""
        flat = information.reshape(-1, *information.shape[-2:])
        finite = finite_rows(flat)
        solved = self._solved(np.where(finite[:, None, None], flat, 0.0))
        variances, axes = np.linalg.eigh(self.gradients @ solved)
        largest = variances[:, -1:]
        variances = np.maximum(variances, 1e-16 * largest)
        if self.kind == "D":
            values, weights = np.log(variances).sum(axis=1) + self.offset, 1 / variances
        else:
            order = self.norm if self.kind == "E" else 1.0
            total = ((variances / largest) ** order).sum(axis=1, keepdims=True)
            values = (np.log(largest) + np.log(total) / order)[:, 0]
            weights = (variances / largest) ** (order - 1) / (total * largest)
        along = solved @ axes
        slopes = -(along * weights[:, None, :]) @ along.transpose(0, 2, 1)
        values = np.where(finite & np.isfinite(values), values, np.inf)
        return values.reshape(information.shape[:-2]), slopes.reshape(information.shape)

    def averaged(self, values: Floats) -> tuple[Floats, Floats]:
        """Over a first axis of draws, with its slopes. The estimates count only if alone."""
        if len(values) == 1:
            return values[0], np.ones(values.shape)
        drawn, top = values[1:], values[1:].max(axis=0)
        shares = np.ones(drawn.shape) if self.kind == "D" else np.exp(drawn - top)
        mean = drawn.mean(axis=0) if self.kind == "D" else top + np.log(shares.mean(axis=0))
        return mean, np.concatenate([0 * shares[:1], shares / shares.sum(axis=0)])

    def is_singular(self, information: Floats) -> Floats:
        """Whether only the ridge keeps some of its quantities determined."""
        solved = self._solved(np.nan_to_num(information))
        variances = (self.gradients.T * solved).sum(axis=-2)
        return np.asarray((_RIDGE * (solved**2).sum(axis=-2) > variances / 2).any(axis=-1))

    def shown(self, values: Floats) -> Floats:
        """As users know it: log₁₀ det of the information, the variance, or the statistic."""
        if self.kind == "D":
            return -values / math.log(10)
        return np.exp(-values if self.kind == "T" else values)

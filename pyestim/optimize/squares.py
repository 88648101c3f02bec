"""‖residuals - J·d‖² for a batch, reduced to the size of the variables in one of two ways."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyestim.matrices import Arrowhead, Bordered
from pyestim.support.arrays import Floats, times, transposed_times


class Triangular(NamedTuple):
    """By the QR factors of J, since squaring it would halve its digits."""

    basis: Floats
    root: Floats
    residuals: Floats  # along the basis

    @property
    def hessian(self) -> Arrowhead:
        return Arrowhead.product(Bordered.whole(self.root))

    @property
    def descent(self) -> Floats:
        """Jᵀ·residuals."""
        return transposed_times(self.root, self.residuals)

    @property
    def sensitivity(self) -> Floats:
        """The length of each column of J."""
        return np.asarray(np.linalg.norm(self.root, axis=1))

    def scaled(self, size: Floats) -> Triangular:
        return self._replace(root=self.root * size[:, None, :])

    def gain(self, step: Floats) -> Floats:
        change = times(self.root, step)
        return np.asarray((change * (2 * self.residuals - change)).sum(axis=1))

    def descent_after(self, step: Floats) -> Floats:
        return transposed_times(self.root, self.residuals - times(self.root, step))

    def project(self, vector: Floats) -> Floats:
        """Jᵀ·vector."""
        return transposed_times(self.root, transposed_times(self.basis, vector))


class Normal(NamedTuple):
    """By the normal equations, which keep the blocks of J. It has the methods of `Triangular`."""

    jacobian: Bordered
    hessian: Arrowhead
    descent: Floats

    @property
    def sensitivity(self) -> Floats:
        return np.sqrt(self.hessian.diagonal)

    def scaled(self, size: Floats) -> Normal:
        return Normal(self.jacobian.scaled(size), self.hessian.scaled(size), self.descent * size)

    def gain(self, step: Floats) -> Floats:
        change = self.jacobian.times(step)
        return np.asarray(2 * (self.descent * step).sum(axis=1) - (change**2).sum(axis=1))

    def descent_after(self, step: Floats) -> Floats:
        return self.descent - self.hessian.times(step)

    def project(self, vector: Floats) -> Floats:
        return self.jacobian.transposed_times(vector)


def squares_of(jacobian: Bordered, residuals: Floats) -> Triangular | Normal:
    if not jacobian.blocks.is_whole:
        return Normal(jacobian, Arrowhead.product(jacobian), jacobian.transposed_times(residuals))
    basis, root = np.linalg.qr(jacobian.values)
    return Triangular(basis, root, transposed_times(basis, residuals))

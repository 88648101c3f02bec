"""Parameters that vary between runs, and the values of the noise that go with a point."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyestim.arrays import Floats, Indices, Mask


@dataclass(frozen=True, eq=False)
class Deviations:
    """How far the random parameters are from their means in each experiment."""

    positions: Indices  # of those parameters among the decision variables
    logs: Mask  # which of them deviate in their logarithm
    values: Floats  # by experiment and random parameter

    def affine(self, experiments: Indices, decisions: Indices) -> tuple[Floats, Floats]:
        """Factors and offsets that take variables from their means to their values in a run.

        `decisions` has a row of positions for each of the `experiments`.
        """
        matches = (decisions[:, :, None] == self.positions) * self.values[experiments, None, :]
        return np.exp(matches[:, :, self.logs].sum(axis=2)), matches[:, :, ~self.logs].sum(axis=2)

    def in_runs(self, decisions: Floats) -> Floats:
        """The value of each random parameter, by experiment."""
        means = decisions[self.positions]
        return np.where(self.logs, means * np.exp(self.values * self.logs), means + self.values)


class NoiseValues(NamedTuple):
    """What is estimated along with the decision variables under a joint likelihood."""

    parameters: Floats  # the noise model's own, and then the variances between runs
    deviations: Floats  # by experiment and random parameter

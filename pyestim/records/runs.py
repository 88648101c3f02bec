"""Parameters that vary between runs, and the values of the noise that go with a point."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyestim.support.arrays import Floats, Indices, Mask


class RunValues(NamedTuple):
    """A random parameter's value in a run, which is `by_mean` times its mean plus any offset."""

    value: Floats
    by_mean: Floats
    by_deviation: Floats


def run_values(means: Floats, deviations: Floats, logs: Mask, relative: Mask) -> RunValues:
    """A deviation is one of the logarithm, a share of the mean, or else one of the value."""
    by_mean = np.exp(deviations * logs) + deviations * relative
    value = means * by_mean + deviations * ~(logs | relative)
    return RunValues(value, by_mean, np.where(logs, value, np.where(relative, means, 1.0)))


@dataclass(frozen=True, eq=False)
class Deviations:
    """How far the random parameters are from their means in each experiment."""

    positions: Indices  # of those parameters among the decision variables
    logs: Mask
    relative: Mask
    values: Floats  # by experiment and random parameter

    def affine(self, experiments: Indices, decisions: Indices) -> tuple[Floats, Floats]:
        """Factors and offsets that take variables from their means to their values in a run.

        `decisions` has a row of positions for each of the `experiments`.
        """
        of_runs = self.values[experiments]
        offsets, factors, _ = run_values(np.zeros(1), of_runs, self.logs, self.relative)
        matches = decisions[:, :, None] == self.positions
        factors = 1 + (matches * (factors - 1)[:, None]).sum(axis=2)
        return factors, (matches * offsets[:, None]).sum(axis=2)

    def in_runs(self, decisions: Floats) -> Floats:
        """The value of each random parameter, by experiment."""
        return run_values(decisions[self.positions], self.values, self.logs, self.relative).value


class NoiseValues(NamedTuple):
    """What is estimated along with the decision variables under a joint likelihood."""

    parameters: Floats  # the noise model's own, and then the variances between runs
    deviations: Floats  # by experiment and random parameter
    relative: Mask  # which of them are shares of their mean

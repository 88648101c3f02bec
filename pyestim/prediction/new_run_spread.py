"""Carries the spread of random parameters through the model of a new run, which may be far from
linear over that spread, however well the fit knows their means.
"""

from dataclasses import dataclass

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.prediction.subjects import CompiledTargets
from pyestim.records import run_values
from pyestim.support.arrays import Floats, Mask, ratio
from pyestim.support.runner import chunks

_BATCH = 64
_FAR = 2.0  # standard deviations


@dataclass(frozen=True, eq=False)
class NewRunSpread:
    compiled: CompiledTargets
    means: Floats  # of the subject's variables
    by_deviation: Floats  # their slopes in each deviation
    logs: Mask  # the deviations that are of a logarithm
    variances: Floats

    def far_inputs(self) -> Floats:
        """The subject's variables in runs that lie far out, on each side of each deviation."""
        deviations = _FAR * np.vstack([roots := np.diag(np.sqrt(self.variances)), -roots])
        unit = run_values(np.ones(1), deviations, self.logs, ~self.logs)
        return self.means + (unit.value - 1) @ self.by_deviation.T

    @np.errstate(all="ignore")
    def bent(self, reach: Floats, share: Floats) -> Floats:
        """The true distance of each end of a band, where it would be `reach` in a linear model.

        Both have a row for each side. The deviations account for `share` of that distance, and go
        where they do so most probably. The rest is scaled by how the slope has changed there.
        """
        slopes = self.compiled.gradient @ self.by_deviation
        directions = ratio(slopes * self.variances, (slopes**2 @ self.variances)[:, None])
        found = reach.copy()
        sides, rows = np.nonzero(np.isfinite(reach) & (reach > 0) & (share > 0))
        for part in map(list, chunks(len(rows), _BATCH)):
            side, row = sides[part], rows[part]
            sign, reached, linear = 2.0 * side - 1, share[side, row], reach[side, row]
            deviations = (sign * reached * linear)[:, None] * directions[row]
            # For a mean of one, since `by_deviation` has the size of each already.
            unit = run_values(np.ones(1), deviations, self.logs, ~self.logs)
            steps = (unit.value - 1) @ self.by_deviation.T
            values, gradients = self.compiled.at(self.means + steps, with_slopes=True)
            mine = (np.arange(len(row)), row)
            along = unit.by_deviation * directions[row] @ self.by_deviation.T
            steepening = np.maximum((gradients[mine] * along).sum(axis=1), 0.0)
            moved = sign * (values[mine] - self.compiled.values[row])
            found[side, row] = moved + steepening * (1 - reached) * linear
        # Beyond a turning point, or where the model has no solution, only the line is left.
        return np.where(found > 0, found, reach)


def new_run_spread(
    estimate: Estimate, compiled: CompiledTargets, means: Floats, by_deviation: Floats
) -> NewRunSpread | None:
    """None if no parameter is random."""
    if (deviations := estimate.model.deviations) is None:
        return None
    variances = estimate.noise.variances_between_runs
    return NewRunSpread(compiled, means, by_deviation, deviations.logs, variances)

"""What a further run adds to a prediction: its noise, and the spread of random parameters."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyestim.accuracy.refinement import Fitted
from pyestim.estimation.estimate import Estimate
from pyestim.frontend.reading import Reading
from pyestim.likelihood.fitted import FittedNoise
from pyestim.prediction.subjects import CompiledTargets, Subject, evaluate
from pyestim.records import run_values
from pyestim.support.arrays import Floats, Indices, Mask, ratio
from pyestim.support.runner import chunks

_BATCH = 64
_FAR = 2.0  # standard deviations


class NewErrors(NamedTuple):
    """For each target. σ is NaN for one that is no measured output, or whose label is unknown."""

    sigma: Floats
    dof: Floats  # the most that its band can have
    labels: Floats  # what σ is labelled as, or would be
    like: Indices  # a fitted measurement of the same output, or -1
    noise: FittedNoise

    def by_output(self) -> Iterator[tuple[int, Mask]]:
        """For each measured output, a fitted row and the targets that are like it."""
        return ((row, self.like == row) for row in np.unique(self.like[self.like >= 0]).tolist())


def _family(reading: Reading) -> str:
    return reading.family.replace("[*]", "")


def new_errors(
    fitted: Fitted, subject: Subject, about: Floats, targets: list[Reading], values: Floats
) -> NewErrors:
    """For targets that have these `values` where the subject's variables are at `about`."""
    estimate, campaign, experiment = fitted.estimate, fitted.campaign, subject.experiment
    data, noise, scale = estimate.data, estimate.noise, estimate.scale
    measured = (reading for recording in campaign.recordings for reading in recording.measured)
    outputs = {_family(reading): reading.output for reading in measured}
    families, fitted_labels = np.array([_family(target) for target in targets]), noise.labels
    if experiment is None:
        readings = subject.labeled.readings
        labelled = [(_family(r), r.place, r.sigma) for r in readings if r.sigma > 0]
        if formulas := [reading for reading in readings if reading.formula is not None]:
            asked = [r._replace(expression=r.formula, value=0.0, formula=None) for r in formulas]
            evaluated = zip(asked, evaluate(subject, asked, about)[0], strict=True)
            labelled += [(_family(reading), reading.place, x) for reading, x in evaluated]
    else:
        readings = campaign.recordings[experiment].measured
        pairs = zip(readings, fitted_labels[data.experiment == experiment], strict=True)
        labelled = [(_family(r), r.place, sigma) for r, sigma in pairs]

    sigma = np.full(len(targets), np.nan)
    dof = np.full(len(targets), math.inf if scale.known else float(scale.dof))
    every_label, like = np.full(len(targets), np.nan), np.full(len(targets), -1)
    for family in set(families) & set(outputs):
        chosen, output = np.flatnonzero(families == family), outputs[family]
        # Labels give σ only where they are, unless they all agree.
        here = {place: value for f, place, value in labelled if f == family}
        levels = set(here.values()) or set(fitted_labels[np.array(data.output) == output])
        usual = levels.pop() if len(levels) == 1 else np.nan
        labels = np.array([here.get(targets[i].place, usual) for i in chosen])
        every_label[chosen], like[chosen] = labels, (row := data.output.index(output))
        counted = labels if noise.is_labelled(row) else 1.0
        sigma[chosen] = noise.factor(row, values[chosen]) * counted
        dof[chosen] = np.minimum(dof[chosen], noise.student_dof(row))
    sigma = np.where(np.isinf(sigma), np.nan, sigma) * math.sqrt(scale.variance)
    return NewErrors(sigma, dof, every_label, like, noise)


@dataclass(frozen=True, eq=False)
class NewRunSpread:
    """The model may be far from linear over this spread, however well the means are known."""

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

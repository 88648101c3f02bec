"""The noise that further measurements of predicted quantities would have."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyestim.accuracy.refinement import Fitted
from pyestim.frontend.reading import Reading
from pyestim.likelihood.fitted import FittedNoise
from pyestim.prediction.subjects import Subject, evaluate
from pyestim.support.arrays import Floats, Indices, Mask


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

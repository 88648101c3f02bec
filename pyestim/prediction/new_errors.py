"""The noise that further measurements of predicted quantities would have."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pyestim.estimation.estimate import Estimate
from pyestim.frontend.campaign import Campaign
from pyestim.frontend.reading import LabeledModel, Reading
from pyestim.likelihood.fitted import FittedNoise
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
    estimate: Estimate,
    campaign: Campaign,
    labeled: LabeledModel,
    experiment: int | None,
    targets: list[Reading],
    values: Floats,
    evaluate: Callable[[list[Reading]], Floats],
) -> NewErrors:
    """`labeled` is the model that is predicted in, and `experiment` its place in the fit."""
    data, noise, scale = estimate.data, estimate.noise, estimate.scale
    measured = (reading for recording in campaign.recordings for reading in recording.measured)
    outputs = {_family(reading): reading.output for reading in measured}
    families, fitted = np.array([_family(target) for target in targets]), noise.labels
    if experiment is None:
        labelled = [(_family(r), r.place, r.sigma) for r in labeled.readings if r.sigma > 0]
        with_formula = (reading for reading in labeled.readings if reading.formula is not None)
        if noise.is_refitted and (formulas := list(with_formula)):
            asked = [r._replace(expression=r.formula, value=0.0, formula=None) for r in formulas]
            evaluated = zip(asked, evaluate(asked), strict=True)
            labelled += [(_family(reading), reading.place, x) for reading, x in evaluated]
    else:
        readings = campaign.recordings[experiment].measured
        pairs = zip(readings, fitted[data.experiment == experiment], strict=True)
        labelled = [(_family(r), r.place, sigma) for r, sigma in pairs]

    sigma = np.full(len(targets), np.nan)
    dof = np.full(len(targets), math.inf if scale.known else float(scale.dof))
    every_label, like = np.full(len(targets), np.nan), np.full(len(targets), -1)
    for family in set(families) & set(outputs):
        chosen, output = np.flatnonzero(families == family), outputs[family]
        # Labels give σ only where they are, unless they all agree.
        here = {place: value for f, place, value in labelled if f == family}
        levels = set(here.values()) or set(fitted[np.array(data.output) == output])
        usual = levels.pop() if len(levels) == 1 else np.nan
        labels = np.array([here.get(targets[i].place, usual) for i in chosen])
        every_label[chosen], like[chosen] = labels, (row := data.output.index(output))
        counted = labels if noise.is_labelled(row) else 1.0
        sigma[chosen] = noise.factor(row, values[chosen]) * counted
        dof[chosen] = np.minimum(dof[chosen], noise.student_dof(row))
    sigma = np.where(np.isinf(sigma), np.nan, sigma) * math.sqrt(scale.variance)
    return NewErrors(sigma, dof, every_label, like, noise)
